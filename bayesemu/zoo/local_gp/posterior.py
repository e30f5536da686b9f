"""A posterior that finds each point's neighbours, and works through many points in small steps."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar

import jax
import numpy as np

from bayesemu.compiled_code import compiled
from bayesemu.data.runs import Runs
from bayesemu.errors import TooLarge
from bayesemu.inference.progress import progress_bar
from bayesemu.numerics.mixture import Mixture
from bayesemu.numerics.neighbours import Finder
from bayesemu.numerics.records import Array
from bayesemu.numerics.shapes import mixture_of
from bayesemu.posterior import marginals
from bayesemu.posterior.fitting import Draws
from bayesemu.posterior.laplace import Linearised
from bayesemu.posterior.marginals import Conditioned
from bayesemu.posterior.posterior import Block
from bayesemu.process.density import Density, Setup, State, Values, condition, summarise
from bayesemu.process.process import Marginals
from bayesemu.runtime import blas_threads, float64, in_threads, stop_if_cancelled
from bayesemu.zoo.adaptive_gp.model import AdaptivePosterior
from bayesemu.zoo.local_gp import plan

Result = TypeVar("Result")

STEP = 128  # Points in one call to compiled code, between which Ctrl-C gets through.
LONG = 2**13  # So many points get a progress bar.
MOST_LEFT_OUT = 2 * 10**6  # Runs times passes over them, for ArviZ.


@compiled
def _some_left_out(density: Density, state: State) -> tuple[Marginals, Array]:
    return density.at(state.values).leave_one_out(state.solved)


def _in_steps(
    function: Callable[[np.ndarray], Result], rows: np.ndarray, label: str
) -> list[Result]:
    """Every step has the same size, so the last is padded."""
    padded = np.concatenate([rows, rows[-1:].repeat(-len(rows) % STEP, axis=0)])
    first, *rest = np.split(padded, len(padded) // STEP)
    shown = None if len(rows) >= LONG else False
    with progress_bar(label, 1 + len(rest), shown) as advance, blas_threads(1):

        def step(some: np.ndarray) -> Result:
            stop_if_cancelled()
            result = function(some)
            advance(1)
            return result

        return [step(first), *in_threads(step, rest)]  # The first compiles for the others.


def _joined(each: Sequence[Any], count: int, axis: int = 0) -> Any:
    return jax.tree.map(lambda *parts: np.concatenate(parts, axis).take(range(count), axis), *each)


def _predicted(
    given: Conditioned, asked: np.ndarray, locate: Callable[[np.ndarray], np.ndarray], noise: bool
) -> Mixture:
    each = _in_steps(
        lambda some: marginals.mixture(given, locate(some), noise), asked, "Predicting"
    )
    location, scale = _joined([(one.location, one.scale) for one in each], len(asked), 1)
    return replace(each[0], location=location, scale=scale)


class LocalPosterior(AdaptivePosterior):
    """`setup` has the runs that the parameters were fitted to, and `whole` has them all."""

    _least_draws = 4
    _last: tuple[Density, Any, Mixture] | None = None

    def __init__(
        self,
        runs: Runs,
        setup: Setup,
        draws: Draws,
        seed: int,
        whole: Density,
        reserved: np.ndarray,
    ) -> None:
        super().__init__(runs, setup, draws, seed)
        self._whole, self._reserved = whole.without_priors().with_jitter(draws.jitter), reserved

    @cached_property
    @float64()
    def _plain(self) -> Density:
        return jax.device_put(self._whole)

    @property
    def _carried(self) -> Linearised | None:
        """The errors of reserved runs already include those of the parameters."""
        return None if self._reserved.size else self.linearised

    def _condition(self, values: Values) -> State:
        anchors = len(plan.neighbourhoods(self._whole).anchors)
        solve = condition.for_work(self.draws.count * self.runs.count * anchors / 4)
        with blas_threads(1):  # As in a fit, so that a loaded emulator rounds in the same way.
            return jax.block_until_ready(solve(self.density, values))

    @cached_property
    def _finder(self) -> Finder:
        return Finder(plan.neighbourhoods(self._whole))

    def _located(self, points: np.ndarray) -> np.ndarray:
        return np.hstack([points, self._finder.of_points(points)])

    def _mixture(self, given: Conditioned, points: np.ndarray, noise: bool) -> Mixture:
        if len(points) <= STEP // 4:
            return super()._mixture(given, points, noise)
        # An interval is usually asked for right after the mean.
        key, last = (noise, points.tobytes()), self._last
        if last and last[0] is given.density and given.cells is None and last[1] == key:
            return last[2]
        found = _predicted(given, points, self._located, noise)
        self._last = (given.density, key, found) if given.cells is None else None
        return found

    def _of_rows(self, density: Density, state: State, rows: np.ndarray) -> Any:
        def of_some(some: np.ndarray) -> Any:
            asked = plan.having(density, left_out=self._finder.of_runs(some))
            return jax.device_get(_some_left_out(asked, state))

        return _joined(_in_steps(of_some, rows, "Leaving runs out"), len(rows))

    def _leave_one_out(self, density: Density, values: Values) -> tuple[Marginals, np.ndarray]:
        if self.runs.count <= plan.MOST_UNRESERVED:
            return super()._leave_one_out(density, values)
        return self._of_rows(density, self._condition(values), np.arange(self.runs.count))

    def _unweighted(self, density: Density, rows: np.ndarray) -> Mixture:
        """Among so many runs, one hardly moves the parameters."""
        states = self.states[:: -(-len(self.states) // self._least_draws)]
        if not np.isin(rows, plan.neighbourhoods(self._whole).anchors).any():
            # A run that is no anchor is a new point, once it is not its own neighbour.
            def locate(some: np.ndarray) -> np.ndarray:
                return np.hstack([self.runs.x[some], self._finder.of_runs(some)[:, 1:]])

            return _predicted(Conditioned(density, states, None, None), rows, locate, True)
        each = [self._of_rows(density, state, rows)[0] for state in states]
        location, squared = (np.stack(both) for both in zip(*each, strict=True))
        skews, freedom = (
            [self._skew(state.values) for state in states],
            density.runs.left_out_freedom,
        )
        return mixture_of(location, np.sqrt(squared), freedom, np.array(1 / len(states)), skews)

    @cached_property
    def _of_reserved(self) -> Mixture:
        return self._unweighted(self._plain, self._reserved)

    def of_reserved(self) -> Mixture | None:
        return self._of_reserved if self._reserved.size else None

    @cached_property
    def _reweighted(self) -> Block:
        if not self._reserved.size:
            return super()._reweighted
        rows, point = np.arange(self.runs.count), self.draws.count == 1 and not self.linearised
        mixture = self._unweighted(self.density, rows)
        return Block(rows, np.arange(self.width), mixture, None if point else 0.0 * rows)

    def rough_errors(self) -> np.ndarray:
        return np.asarray(self.runs.y - self.left_out_moments()[0])

    def is_tuned(self) -> bool:
        return not self._reserved.size and super().is_tuned()

    def log_likelihood(self) -> float:
        density = plan.over_all_runs(self._whole)
        solve = condition.for_work(self.runs.count * density.runs.work)

        def at(state: State) -> float:
            summary, _ = summarise(density, solve(density, state.values), np.zeros(1, int))
            return float(summary.log_likelihood)

        return float(np.mean(in_threads(at, self.states)))

    def left_out_draws(
        self, predicted: np.ndarray, generator: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        passes = self.size if self.linearised else self.draws.count
        if self.runs.count > plan.MOST_UNRESERVED and passes * self.runs.count > MOST_LEFT_OUT:
            raise TooLarge(f"{self.runs.count:,} runs are too many to leave out at every draw")
        return super().left_out_draws(predicted, generator)

    def remarks(self) -> list[str]:
        near, said = plan.neighbourhoods(self._whole), super().remarks()
        if near.nearest:
            said.append(
                f"Each prediction rests on {len(near.anchors):,} runs from all over, and on the "
                f"{near.nearest} nearest of the others."
            )
        if self._reserved.size:
            said.append(
                f"The parameters were fitted to {near.scored_rows().size:,} runs, and the error "
                f"bars were set on {self._reserved.size:,} others."
            )
        return said

    def to_tree(self) -> dict[str, Any]:
        scales: Any = plan.neighbourhoods(self._whole).metric
        return super().to_tree() | {"scales": [scales.warp, scales.lengthscale]}
