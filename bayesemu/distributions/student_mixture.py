"""Mixtures of many t distributions, whose quantiles and scores are worth compiling."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from bayesemu.compilation.programs import compiled
from bayesemu.distributions.distribution import Transformed
from bayesemu.distributions.mixture import Mixture
from bayesemu.distributions.student import StudentT, cdf_table, from_table, mean_distance
from bayesemu.distributions.transform import Identity, Transform
from bayesemu.numerics.records import Array, record
from bayesemu.runtime import in_threads

_BLOCK = 512  # Values solved at once. A fixed size compiles once and stays in the cache.


class _Block(NamedTuple):
    """Components (draws, values), shifted and scaled so that each mixture is near (0, 1)."""

    location: Array
    scale: Array
    weight: Array
    table: Array

    def cdf_and_density(self, at: Array) -> tuple[Array, Array]:
        value, density = from_table(self.table, (at - self.location) / self.scale)
        return (self.weight * value).sum(axis=0), (self.weight * density / self.scale).sum(axis=0)


@compiled
def _crps(block: _Block, actual: Array, inverse_df: Array) -> Array:
    """Return E|X - y| - ∫F(1 - F), by the trapezium rule in v, where x = sinh(v) / 2."""
    t = (actual - block.location) / block.scale
    distance = block.scale * mean_distance(t, *from_table(block.table, t), inverse_df)

    def add(node: Array, total: Array) -> Array:
        value, _ = block.cdf_and_density(jnp.sinh(0.3 * node) / 2)
        return total + value * (1 - value) * 0.3 * jnp.cosh(0.3 * node) / 2

    return (block.weight * distance).sum(axis=0) - jax.lax.fori_loop(-22, 23, add, 0 * actual)


@compiled
def _cdf(block: _Block, actual: Array) -> Array:
    return block.cdf_and_density(actual)[0]


@compiled
def _quantile(block: _Block, probability: Array, standard: Array) -> Array:
    """Solve by Newton's method, kept by bisection between the components' own quantiles."""
    own = block.location + block.scale * standard

    def improve(state: tuple[Any, ...]) -> tuple[Any, ...]:
        at, low, high, _, count = state
        value, density = block.cdf_and_density(at)
        low = jnp.where(value < probability, at, low)
        high = jnp.where(value < probability, high, at)
        newton = at - (value - probability) / density
        # Newton can also hop between two points for ever, so late steps alternate.
        trusted = (newton >= low) & (newton <= high) & ((count < 8) | (count % 2 == 0))
        found = jnp.abs(value - probability) < 1e-13
        moved = jnp.where(found, at, jnp.where(trusted, newton, (low + high) / 2))
        return moved, low, high, jnp.abs(moved - at).max(), count + 1

    middle = (block.weight * own).sum(axis=0)
    start: tuple[Any, ...] = middle, own.min(axis=0), own.max(axis=0), jnp.inf, 0
    return jax.lax.while_loop(lambda state: (state[3] > 1e-8) & (state[4] < 100), improve, start)[0]


@record
class StudentMixture(Mixture):
    components: StudentT

    def quantile(self, probability: float) -> np.ndarray:
        standard = special.stdtrit(self.components.df, probability)
        mean, variance = self.moments()
        level = np.array(probability)
        found = self._solve(lambda block, _: _quantile(block, level, standard), mean)
        return mean + np.sqrt(variance) * found

    def cdf(self, actual: np.ndarray) -> np.ndarray:
        return self._solve(_cdf, actual)

    def crps(self, actual: np.ndarray) -> np.ndarray:
        mean, variance = self.moments()
        inverse_df = np.array(1 / self.components.df)
        score = self._solve(lambda block, at: _crps(block, at, inverse_df), actual)
        return np.where(variance > 0, np.sqrt(variance) * score, np.abs(actual - mean))

    def _solve(self, function: Callable[[_Block, Array], Array], at: np.ndarray) -> np.ndarray:
        """Apply a compiled function to the standardised mixtures, a block at a time."""
        mean, variance = self.moments()
        sd = np.sqrt(np.where(variance > 0, variance, 1.0))
        scale = np.maximum(np.sqrt(self.components.squared_scale) / sd, 1e-12)
        arrays = (self.components.location - mean) / sd, scale, self.weights
        flat = [np.broadcast_to(array, scale.shape).reshape(-1, mean.size) for array in arrays]
        flat.append(((at - mean) / sd).reshape(1, -1))
        table = cdf_table(self.components.df)

        def solve(start: int) -> np.ndarray:
            padding = ((0, 0), (0, max(0, start + _BLOCK - mean.size)))
            blocks = (array[:, start : start + _BLOCK] for array in flat)
            location, scale, weight, points = (np.pad(each, padding, "edge") for each in blocks)
            return np.asarray(function(_Block(location, scale, weight, table), points[0]))

        solved = np.concatenate(in_threads(solve, range(0, mean.size, _BLOCK)))
        return solved[: mean.size].reshape(mean.shape)


def over_draws(latent: StudentT, transform: Transform, weights: Any = None) -> Mixture:
    """Mix t distributions (draws, points, cells), each under its own draw of the transform."""
    count = len(latent.location)
    weights = np.array(1 / count) if weights is None else weights
    if not isinstance(transform, Identity):
        return Mixture(Transformed(latent, transform), weights)
    return (StudentMixture if count > 1 else Mixture)(latent, weights)


def by_draw(transforms: Any) -> Transform:
    """Make one transform of a sequence, with the draws along the first of three axes."""
    return jax.tree.map(lambda *leaves: np.reshape(leaves, (-1, 1, 1)), *transforms)
