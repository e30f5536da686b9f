"""The joint distribution of a process's predictions, as a mixture over draws of its parameters.

Its covariance is the mean of the draws' covariances, plus the covariance of their means.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

from bayesemu.distributions.predictor import Predictor
from bayesemu.distributions.transform import Identity
from bayesemu.fits import marginals
from bayesemu.fits.algebra import Algebra
from bayesemu.fits.marginals import Conditioned
from bayesemu.posterior.predictive import Joint
from bayesemu.process.density import State
from bayesemu.process.process import Factored

BATCH = 16  # Draws whose products are summed by one matrix product.
BATCH_VALUES = 2**22
POOLED_DRAWS = 16


@dataclass(frozen=True)
class ProcessJoint(Joint):
    algebra: Algebra
    given: Conditioned
    widening: float
    predictor: Predictor
    points: np.ndarray
    noise: bool

    @property
    def df(self) -> float | None:  # type: ignore[override]
        first, *others = self.given.states
        exact = isinstance(self.algebra.transform(first.values), Identity)
        return self.given.density.runs.df if exact and not (others or self.given.shifts) else None

    def _at(self, state: State) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
        """Return the joint at one draw of the parameters, and the delta method's loadings."""
        joint = self.algebra.joint(state, self.points, self.noise, len(self.given.states))
        if self.given.shifts is None:
            return joint, np.zeros((0, *joint[0].shape))
        return joint, marginals.loadings(*self.algebra.steps(self.given, self.points), joint[0])

    def _covariances(self, states: list[State]) -> Iterator[Factored]:
        for state in states:
            joint, loadings = self._at(state)
            own = self.algebra.process(state.values).covariance(state.solved, joint)
            columns = loadings.reshape(len(loadings), joint[0].size).T
            if own.loadings is not None:
                columns = np.hstack([own.loadings, columns])
            between_cells = [self.widening**2 * matrix for matrix in own.between_cells]
            latent = Factored(own.between_points, between_cells, self.widening * columns)
            transform = self.algebra.transform(state.values)
            if isinstance(transform, Identity):
                yield latent
            else:  # Only a process of one cell has one.
                covariance = transform.covariance(joint[0][:, 0], _pooled(latent, np.ones(1)))
                yield Factored([covariance], [np.ones((1, 1))], columns[:, :0])

    def _over_draws(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean, and each draw's departure from it (points, cells, draws)."""

        def of_draws(rows: slice, mixture: Any) -> np.ndarray:
            return mixture.components.moments()[0]

        means = self.predictor.tabulate(self.points, of_draws)  # type: ignore[arg-type]
        gaps = np.moveaxis(means - means[0], 0, -1)
        return means.mean(axis=0), gaps - gaps.mean(axis=-1, keepdims=True)

    def moments(self) -> tuple[Any, Any]:
        if isinstance(self.points, jax.Array):
            return self.as_function()(self.points)
        draws = len(self.given.states)
        mean, departures = self._over_draws()
        departures = departures.reshape(-1, draws)
        total = departures @ departures.T
        covariances = self._covariances(self.given.states)
        size = max(min(BATCH, BATCH_VALUES // len(self.points) ** 2), 1)
        while batch := list(islice(covariances, size)):
            if lefts := [matrix for each in batch for matrix in each.between_points]:
                _add_products(total, lefts, [one for each in batch for one in each.between_cells])
            loadings = np.hstack([each.loadings for each in batch])  # type: ignore[misc]
            if loadings.size:
                total += loadings @ loadings.T
        total /= draws
        return mean, total

    def by_cell(self) -> np.ndarray:
        departures = self._over_draws()[1]

        def squared(loadings: Any) -> np.ndarray:
            each = loadings.reshape(*departures.shape[:2], loadings.shape[-1]).swapaxes(0, 1)
            return each @ each.swapaxes(1, 2)

        total = squared(departures)
        for each in self._covariances(self.given.states):
            for left, right in zip(each.between_points, each.between_cells, strict=True):
                total += np.diagonal(right)[:, None, None] * left
            if np.size(each.loadings):  # type: ignore[arg-type]
                total += squared(each.loadings)
        return total / departures.shape[-1]

    def pooled(self, weights: np.ndarray) -> np.ndarray:
        """Leave out the spread of the draws' means, which one more run does little to reduce."""
        states = self.given.states[:: max(len(self.given.states) // POOLED_DRAWS, 1)]
        total = sum(_pooled(each, weights) for each in self._covariances(states))
        return np.asarray(total) / len(states)

    def sample(self, count: int, generator: np.random.Generator) -> np.ndarray:
        chosen = generator.integers(len(self.given.states), size=count)
        values = np.empty((count, len(self.points), self.algebra.runs.width))
        for index, repeats in zip(*np.unique(chosen, return_counts=True), strict=True):
            state = self.given.states[index]
            joint, loadings = self._at(state)
            process = self.algebra.process(state.values)
            latent = process.predictive_errors(state.solved, joint, repeats, generator)
            latent += np.tensordot(generator.standard_normal((repeats, len(loadings))), loadings, 1)
            latent *= self.widening
            latent += joint[0]
            values[chosen == index] = self.algebra.transform(state.values).to_output(latent)
        return values

    def as_function(self) -> Partial:
        if not isinstance(self.points, jax.Array):
            return super().as_function()

        def between_cells(state: State) -> list[np.ndarray]:
            """The covariances between cells are the same at every point, so one run gives them."""
            joint = self.algebra.joint(state, self.algebra.runs.x[:1], False, len(given.states))
            return self.algebra.process(state.values).covariance(state.solved, joint).between_cells

        given = self.given
        with jax.ensure_compile_time_eval():
            factors = marginals.stack_draws([*map(between_cells, given.states)])
            stacked = given.stacked()
        switch = np.array(float(self.noise))
        return Partial(marginals.traced_joint, stacked, factors, np.array(self.widening), switch)


def _pooled(covariance: Any, weights: np.ndarray) -> np.ndarray:
    lefts, rights, loadings = covariance
    pairs = zip(lefts, rights, strict=True)
    total = sum(left * (np.diagonal(right) @ weights) for left, right in pairs)
    roots = np.sqrt(np.resize(weights, len(loadings)))[:, None] * loadings
    roots = roots.reshape(len(loadings) // weights.size, weights.size * loadings.shape[1])
    return np.asarray(total + roots @ roots.T)


def _add_products(total: np.ndarray, lefts: list[np.ndarray], rights: list[np.ndarray]) -> None:
    """Add the sum of the Kronecker products, as one matrix product for each block of rows."""
    if rights[0].size == 1:  # Row by row, so that there is no second matrix.
        for matrix, factor in zip(lefts, rights, strict=True):
            for start in range(0, len(total), 256):
                total[start : start + 256] += factor.item() * matrix[start : start + 256]
        return
    left = np.stack(lefts, axis=-1)
    right = np.stack(rights)
    blocks = total.reshape(len(left), right.shape[1], len(left), right.shape[1])
    for rows, factors in zip(blocks, left, strict=True):
        rows += np.tensordot(factors, right, axes=1).swapaxes(0, 1)
