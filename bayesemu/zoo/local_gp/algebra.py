"""Algebra that finds each point's neighbours, and works through many points in small steps."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np

from bayesemu import rules
from bayesemu.compilation.programs import compiled, on_device
from bayesemu.fits import marginals
from bayesemu.fits.algebra import Algebra, Use
from bayesemu.fits.marginals import Conditioned, stack_draws
from bayesemu.inference.progress import progress_bar
from bayesemu.numerics.neighbours import Finder
from bayesemu.numerics.padding import to_multiple
from bayesemu.process.density import Density, LeftOutRuns, State, Values, condition, log_likelihood
from bayesemu.process.process import Marginals
from bayesemu.runtime import blas_threads, float64, in_threads, stop_if_cancelled
from bayesemu.zoo.local_gp import plan

STEP = 128  # Points in one call to compiled code, between which Ctrl-C gets through.
FEW_POINTS = 16
LONG = 2**13  # So many points get a progress bar.


@compiled
def _some_left_out(density: Density, state: State) -> LeftOutRuns:
    return LeftOutRuns(*density.at(state.values).leave_one_out(state.solved))


def _in_steps(
    function: Callable[[np.ndarray], Any], rows: np.ndarray, label: str, axis: int
) -> Any:
    """Join the results along an axis. Every step has the same size, so the last is padded."""
    padded = to_multiple(rows, STEP)
    steps = np.split(padded, len(padded) // STEP)
    shown = None if len(rows) >= LONG else False
    with progress_bar(label, len(steps), shown) as advance, blas_threads(1):

        def step(some: np.ndarray) -> Any:
            stop_if_cancelled()
            result = function(some)
            advance(1)
            return result

        each = in_threads(step, steps)
    places = range(len(rows))
    return jax.tree.map(lambda *part: np.concatenate(part, axis).take(places, axis), *each)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LocalAlgebra(Algebra):
    """`setup` has the runs that the parameters were fitted to, and `whole` has them all."""

    whole: Density

    least_draws = 4

    @cached_property
    @float64()
    def density(self) -> Density:
        return on_device(self.whole.without_priors().with_jitter(self.jitter))

    @cached_property
    def _finder(self) -> Finder:
        return Finder(plan.neighbourhoods(self.whole))

    def condition(self, values: Values, passes: int) -> State:
        inducing = len(plan.neighbourhoods(self.whole).inducing)
        solve = condition.for_work(passes * self.runs.count * inducing / 4)
        with blas_threads(1):  # As in a fit, so that a loaded emulator rounds in the same way.
            return jax.block_until_ready(solve(self.density, values))

    def locate(self, density: Density, points: np.ndarray) -> Density:
        return plan.having(density, of_points=self._finder.of_points(points))

    def steps(self, given: Conditioned, points: np.ndarray) -> tuple[Conditioned, np.ndarray]:
        padded = to_multiple(points, STEP if len(points) > FEW_POINTS else FEW_POINTS)
        return given._replace(density=self.locate(given.density, padded)), padded[None, None]

    def marginals(self, given: Conditioned, points: np.ndarray, noise: bool) -> Marginals:
        predict = partial(super().marginals, given, noise=noise)
        if len(points) <= FEW_POINTS:
            return predict(points)
        return _in_steps(predict, points, "Predicting", 1)

    def _of_rows(self, state: State, rows: np.ndarray) -> LeftOutRuns:
        def of_some(some: np.ndarray) -> Any:
            asked = plan.having(self.density, left_out=self._finder.of_runs(some))
            return jax.device_get(_some_left_out(asked, state))

        return _in_steps(of_some, rows, "Leaving runs out", 0)

    def leave_one_out(self, values: Values, passes: int) -> LeftOutRuns:
        if self.runs.count <= rules.MOST_EXACT:
            return super().leave_one_out(values, passes)
        return self._of_rows(self.condition(values, 1), np.arange(self.runs.count))

    def leave_one_out_at(self, draws: Sequence[Values], use: Use) -> list[Any]:
        if self.runs.count <= rules.MOST_EXACT:
            return super().leave_one_out_at(draws, use)
        return self.leave_one_out_singly(draws, use)

    def given_others(self, states: list[State], rows: np.ndarray) -> Any:
        """Predict these runs from the others. Among so many, one hardly moves the parameters."""
        given = Conditioned(self.density, states, None, None).narrowed(None, self.least_draws)
        if np.isin(rows, plan.neighbourhoods(self.whole).inducing).any():
            each = stack_draws([self._of_rows(state, rows)[0] for state in given.states])
            return given.mixture(each, self.density.runs.left_out_df)

        def as_new_points(some: np.ndarray) -> Marginals:
            density = plan.having(self.density, of_points=self._finder.of_runs(some)[:, 1:])
            x = self.runs.x[some]
            return marginals.of_draws(given._replace(density=density), x[None, None], x, True)

        return given.mixture(_in_steps(as_new_points, rows, "Predicting", 1), self.density.runs.df)

    def log_likelihood(self, state: State) -> float:
        density = plan.over_all_runs(self.whole.without_priors().with_jitter(self.jitter))
        solved = condition.for_work(self.runs.count * density.runs.work)(density, state.values)
        return float(np.asarray(log_likelihood(density, solved)))
