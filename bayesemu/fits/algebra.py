"""A process's compiled algebra, as NumPy code calls it at any value of the parameters."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from operator import itemgetter
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

from bayesemu.compilation.programs import compiled, on_device
from bayesemu.data.runs import Runs
from bayesemu.distributions.student import StudentT
from bayesemu.distributions.transform import Transform
from bayesemu.fits import marginals
from bayesemu.fits.marginals import Conditioned, stack_draws
from bayesemu.inference.target import Target
from bayesemu.numerics.padding import padded_rows
from bayesemu.numerics.records import Array, Recomputed
from bayesemu.process.density import (
    Density,
    Examined,
    LeftOutRuns,
    Setup,
    State,
    Values,
    examine,
    log_likelihood,
)
from bayesemu.process.process import Marginals, Process
from bayesemu.runtime import float64, in_threads

# Draws in one call to compiled code. Large ensembles take fewer, for memory and for Ctrl-C.
MOST_BATCH = 64
BATCH_VALUES = 2**21
FEW_DRAWS = 128  # So few are not worth a program of their own.

Use = Callable[[int, Any], Any]  # Takes a draw's place and its result, and returns what to keep.


@compiled
def _mapped(function: Partial, density: Density, values: Values) -> Any:
    return jax.lax.map(partial(function, density), values)


def _left_out(density: Density, values: Values) -> LeftOutRuns:
    process = density.at(values)
    return LeftOutRuns(*process.leave_one_out(process.condition()))


@compiled
def _joint(density: Density, state: State, points: Array, noise: Array) -> tuple[Array, ...]:
    return density.at(state.values).joint(state.solved, points, noise)


@dataclass(frozen=True, eq=False, repr=False)
class Algebra(Recomputed):
    """A process's linear algebra. `passes`, the number of calls to come, guides compilation."""

    runs: Runs
    setup: Setup
    jitter: float = 0.0

    least_draws = 16  # The fewest draws that predictions average over.

    @cached_property
    def fitted(self) -> Density:
        """The density that the parameters were fitted to, with their priors."""
        return self.setup.density.padded().with_jitter(self.jitter)

    @cached_property
    @float64()
    def bare(self) -> Density:
        return on_device(self.fitted.without_priors())

    @property
    def density(self) -> Density:
        """The density that predictions use."""
        return self.bare

    def target(self, **changes: Any) -> tuple[Target, np.ndarray]:
        """Return the `Density.target` of the fitted density, with these changes to it."""
        return replace(self.fitted, **changes).target(self.runs.pieces)

    @cached_property
    def _on_host(self) -> Density:
        return jax.device_get(self.density)

    def process(self, values: Values) -> Process:
        """Return the process for its NumPy methods. Arrays on a device would compile each step."""
        return self._on_host.at(jax.device_get(values))

    def work(self, passes: int) -> float:
        return passes * len(self.density.runs.y) * self.density.runs.work

    def transform(self, values: Values) -> Transform:
        return jax.device_get(self.setup.density.runs.transform(values))

    def examine(self, values: Values, passes: int) -> Examined:
        """Factorise the runs that the parameters were fitted to."""
        runs = self.bare.runs
        return examine.for_work(passes * len(runs.y) * runs.work)(self.bare, values)

    def condition(self, values: Values, passes: int) -> State:
        return State(values, self.examine(values, passes).solved)

    def leave_one_out(self, values: Values, passes: int) -> LeftOutRuns:
        return self.examine(values, passes).left_out.unpadded(self.runs.count)

    def over_draws(self, function: Partial, draws: Sequence[Values], use: Use) -> list[Any]:
        """Compute `function(density, values)` for each draw, within compiled code."""
        runs = self.bare.runs
        values_each = len(runs.y) * max(len(runs.y), self.runs.width)
        size = 1 if len(draws) == 1 else int(np.clip(BATCH_VALUES // values_each, 1, MOST_BATCH))
        compute = _mapped.for_work(len(draws) * len(runs.y) * runs.work)

        def of_batch(start: int) -> list[Any]:
            places = range(start, min(start + size, len(draws)))
            batch = stack_draws([draws[min(start + at, len(draws) - 1)] for at in range(size)])
            found = jax.device_get(compute(function, self.bare, batch))
            rows = [jax.tree.map(itemgetter(at - start), found) for at in places]
            return [*map(use, places, rows)]

        batches = in_threads(of_batch, range(0, len(draws), size))
        return [kept for batch in batches for kept in batch]

    def leave_one_out_singly(self, draws: Sequence[Values], use: Use) -> list[Any]:
        passes = len(draws)
        return in_threads(lambda at: use(at, self.leave_one_out(draws[at], passes)), range(passes))

    def leave_one_out_at(self, draws: Sequence[Values], use: Use) -> list[Any]:
        def unpadded(at: int, left_out: LeftOutRuns) -> Any:
            return use(at, left_out.unpadded(self.runs.count))

        if len(draws) <= FEW_DRAWS:
            return self.leave_one_out_singly(draws, use)
        return self.over_draws(Partial(_left_out), draws, unpadded)

    def left_out_student(self, marginals: Marginals) -> StudentT:
        return StudentT(*marginals, self.density.runs.left_out_df)

    def log_likelihood(self, state: State) -> float:
        return float(np.asarray(log_likelihood(self.density, state)))

    def steps(self, given: Conditioned, points: np.ndarray) -> tuple[Conditioned, np.ndarray]:
        """Return what compiled code needs in order to predict at these points."""
        return given, marginals.in_steps(given, points)

    def marginals(self, given: Conditioned, points: np.ndarray, noise: bool) -> Marginals:
        """Return the latent marginals (draws, points, cells)."""
        return marginals.of_draws(*self.steps(given, points), points, noise)

    def locate(self, density: Density, points: np.ndarray) -> Density:
        """Add whatever the solver needs to know of these points that only NumPy can find."""
        return density

    def joint(
        self, state: State, points: np.ndarray, noise: bool, passes: int
    ) -> tuple[np.ndarray, ...]:
        padded = points[padded_rows(len(points))[0]]
        density = self.locate(self.density, padded)
        compute = _joint.for_work(passes * len(padded) * (len(padded) + density.runs.work))
        features = marginals.features(density, padded)
        joint = jax.device_get(compute(density, state, features, np.array(float(noise))))
        joint = self.process(state.values).of_first_points(joint, len(points))
        marginals.check_finite(joint[0], points)
        return joint
