"""Predictions that average over draws of the parameters: mixtures of t distributions."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from bayesemu.compiled_code import compiled
from bayesemu.numerics.records import Array
from bayesemu.runtime import in_threads

_BLOCK = 512  # Values solved at once. A fixed size compiles once and stays in the cache.
_INTERVALS = 4096
_SQUEEZE = 3.0


def variance_factor(freedom: float) -> float:
    """The variance of a t distribution over its squared scale."""
    return 1.0 if np.isinf(freedom) else freedom / (freedom - 2)


def _log_density(t: np.ndarray, freedom: float) -> np.ndarray:
    if np.isinf(freedom):
        return -(t**2 + np.log(2 * np.pi)) / 2
    constant = -special.betaln(0.5, freedom / 2) - np.log(freedom) / 2
    return constant - (freedom + 1) / 2 * np.log1p(t**2 / freedom)


def waic_terms(log_densities: np.ndarray) -> np.ndarray:
    """Each value's expected log density by WAIC, from its log density under each draw."""
    fit = special.logsumexp(log_densities, axis=0) - np.log(len(log_densities))
    return np.asarray(fit - log_densities.var(axis=0))


def _half_mean_difference(freedom: float) -> float:
    """E|T - T'| / 2 for two independent standard t variables."""
    if np.isinf(freedom):
        return float(1 / np.sqrt(np.pi))
    log_ratio = special.betaln(0.5, freedom - 0.5) - 2 * special.betaln(0.5, freedom / 2)
    return float(2 * np.sqrt(freedom) / (freedom - 1) * np.exp(log_ratio))


@lru_cache(maxsize=32)
def _table(freedom: float) -> np.ndarray:
    """Cubic pieces of the t distribution function over u = t / (3 + |t|), which spans (-1, 1).

    Quantiles of a long series need 10⁸ values of it, and SciPy takes a microsecond for each.
    """
    u = np.linspace(-1, 1, _INTERVALS + 1)[1:-1]
    t = _SQUEEZE * u / (1 - np.abs(u))
    value = np.concatenate([[0], special.stdtr(freedom, t), [1]])
    stretch = _SQUEEZE / (1 - np.abs(u)) ** 2 * 2 / _INTERVALS
    slope = np.pad(np.exp(_log_density(t, freedom)) * stretch, 1)
    rise, before, after = np.diff(value), slope[:-1], slope[1:]
    return np.stack([value[:-1], before, 3 * rise - 2 * before - after, before + after - 2 * rise])


class _Block(NamedTuple):
    """Components (draws, values), shifted and scaled so that each mixture is near (0, 1)."""

    location: Array
    scale: Array
    weight: Array
    table: Array

    def standard(self, t: Array) -> tuple[Array, Array]:
        """The distribution function and the density of the standard t distribution."""
        shrink = 1 / (_SQUEEZE + jnp.abs(t))
        position = (t * shrink + 1) * (_INTERVALS / 2)
        piece = jnp.clip(position.astype(jnp.int32), 0, _INTERVALS - 1)
        offset = position - piece
        a, b, c, d = (
            row.at[piece].get(mode="promise_in_bounds") for row in jnp.asarray(self.table)
        )
        slope = (b + offset * (2 * c + 3 * offset * d)) * shrink**2 * (_SQUEEZE * _INTERVALS / 2)
        return a + offset * (b + offset * (c + offset * d)), slope

    def distribution(self, at: Array) -> tuple[Array, Array]:
        value, density = self.standard((at - self.location) / self.scale)
        return (self.weight * value).sum(axis=0), (self.weight * density / self.scale).sum(axis=0)


def _mean_distance(t: Array, value: Array, density: Array, inverse_freedom: Array | float) -> Array:
    """E|T - t| for a standard t variable, given its distribution function and density at t."""
    return t * (2 * value - 1) + 2 * density * (1 + t**2 * inverse_freedom) / (1 - inverse_freedom)


@compiled
def _crps(block: _Block, actual: Array, inverse_freedom: Array) -> Array:
    """E|X - y| - ∫F(1 - F), the integral by the trapezium rule in v, where x = sinh(v) / 2."""
    t = (actual - block.location) / block.scale
    distance = block.scale * _mean_distance(t, *block.standard(t), inverse_freedom)

    def add(node: Array, total: Array) -> Array:
        value, _ = block.distribution(jnp.sinh(0.3 * node) / 2)
        return total + value * (1 - value) * 0.3 * jnp.cosh(0.3 * node) / 2

    return (block.weight * distance).sum(axis=0) - jax.lax.fori_loop(-22, 23, add, 0 * actual)


@compiled
def _probability(block: _Block, actual: Array) -> Array:
    return block.distribution(actual)[0]


@compiled
def _quantile(block: _Block, probability: Array, standard: Array) -> Array:
    """Newton's method, kept by bisection between the components' own quantiles."""
    own = block.location + block.scale * standard

    def improve(state: tuple[Any, ...]) -> tuple[Any, ...]:
        at, low, high, _, count = state
        value, density = block.distribution(at)
        low, high = (
            jnp.where(value < probability, at, low),
            jnp.where(value < probability, high, at),
        )
        newton = at - (value - probability) / density
        # Newton can also hop between two points for ever, so late steps alternate.
        trusted = (newton >= low) & (newton <= high) & ((count < 8) | (count % 2 == 0))
        found = jnp.abs(value - probability) < 1e-13
        moved = jnp.where(found, at, jnp.where(trusted, newton, (low + high) / 2))
        return moved, low, high, jnp.abs(moved - at).max(), count + 1

    start: tuple[Any, ...] = (
        (block.weight * own).sum(axis=0),
        own.min(axis=0),
        own.max(axis=0),
        jnp.inf,
        0,
    )
    return jax.lax.while_loop(lambda state: (state[3] > 1e-8) & (state[4] < 100), improve, start)[0]


def student_probability(t: np.ndarray, freedom: float) -> np.ndarray:
    """The distribution function, from the table."""
    position = (t / (_SQUEEZE + np.abs(t)) + 1) * (_INTERVALS / 2)
    piece = np.clip(np.nan_to_num(position).astype(int), 0, _INTERVALS - 1)
    (a, b, c, d), offset = (row[piece] for row in _table(freedom)), position - piece
    return np.asarray(a + offset * (b + offset * (c + offset * d)))


class Distribution(ABC):
    """Independent distributions, one for each value."""

    freedom: float  # The least of the t distributions within it.

    @abstractmethod
    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the standard deviation."""

    @abstractmethod
    def quantile(self, probability: float) -> np.ndarray: ...

    @abstractmethod
    def probability(self, actual: np.ndarray) -> np.ndarray:
        """The distribution function."""

    @abstractmethod
    def log_density(self, actual: np.ndarray) -> np.ndarray: ...

    def log_density_by_draw(self, actual: np.ndarray) -> np.ndarray:
        return self.log_density(actual)[None]

    @abstractmethod
    def crps(self, actual: np.ndarray) -> np.ndarray:
        """The continuous ranked probability score (Gneiting and Raftery 2007)."""

    @abstractmethod
    def rescaled(self, change: Callable[[np.ndarray], np.ndarray]) -> "Distribution":
        """With this change to the scale of each t distribution within it."""


@dataclass(frozen=True)
class Mixture(Distribution):
    """Independent mixtures, one for each value. A scale of 0 means that the value is known."""

    location: np.ndarray  # (draws, ...)
    scale: np.ndarray  # (draws, ...)
    freedom: float
    weight: np.ndarray  # Broadcasts against `location`, and sums to 1 over draws.

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        first = self.location[0]
        if len(self.location) == 1:
            return first, np.sqrt(variance_factor(self.freedom)) * self.scale[0]
        mean = first + (self.weight * (self.location - first)).sum(axis=0)
        variance = variance_factor(self.freedom) * self.scale**2 + (self.location - mean) ** 2
        return mean, np.sqrt((self.weight * variance).sum(axis=0))

    def quantile(self, probability: float) -> np.ndarray:
        standard = special.stdtrit(self.freedom, probability)
        if len(self.location) == 1:
            return self.location[0] + self.scale[0] * standard
        mean, sd = self.moments()
        return mean + sd * self._solve(
            lambda block, _: _quantile(block, np.array(probability), standard), mean
        )

    def probability(self, actual: np.ndarray) -> np.ndarray:
        if len(self.location) == 1:
            return student_probability(self._standardise(actual)[0], self.freedom)
        return self._solve(_probability, actual)

    def log_density_by_draw(self, actual: np.ndarray) -> np.ndarray:
        return _log_density(self._standardise(actual), self.freedom) - np.log(self._safe_scale())

    def log_density(self, actual: np.ndarray) -> np.ndarray:
        each = self.log_density_by_draw(actual)
        peak = each.max(axis=0)
        return peak + np.log(np.maximum((self.weight * np.exp(each - peak)).sum(axis=0), 1e-300))

    def crps(self, actual: np.ndarray) -> np.ndarray:
        mean, sd = self.moments()
        inverse = 1 / self.freedom
        if len(self.location) > 1:
            score = sd * self._solve(lambda block, at: _crps(block, at, np.array(inverse)), actual)
        else:
            t = self._standardise(actual)[0]
            density = np.exp(_log_density(t, self.freedom))
            distance = _mean_distance(t, special.stdtr(self.freedom, t), density, inverse)
            score = self.scale[0] * (np.asarray(distance) - _half_mean_difference(self.freedom))
        return np.where(sd > 0, score, np.abs(actual - mean))

    def rescaled(self, change: Callable[[np.ndarray], np.ndarray]) -> Self:
        return replace(self, scale=change(self.scale))

    def means(self) -> np.ndarray:
        """Each draw's."""
        return self.location

    def _safe_scale(self) -> np.ndarray:
        return np.where(self.scale > 0, self.scale, 1.0)

    def _standardise(self, actual: np.ndarray) -> np.ndarray:
        return (actual - self.location) / self._safe_scale()

    def _solve(self, function: Callable[[_Block, Array], Array], at: np.ndarray) -> np.ndarray:
        """Apply a compiled function to the standardised mixtures, a block at a time."""
        mean, sd = self.moments()
        sd = np.where(sd > 0, sd, 1.0)
        arrays = ((self.location - mean) / sd, np.maximum(self.scale / sd, 1e-12), self.weight)
        flat = [np.broadcast_to(array, self.scale.shape).reshape(-1, mean.size) for array in arrays]
        flat.append(((at - mean) / sd).reshape(1, -1))
        table = _table(self.freedom)

        def solve(start: int) -> np.ndarray:
            padding = ((0, 0), (0, max(0, start + _BLOCK - mean.size)))
            location, scale, weight, points = (
                np.pad(array[:, start : start + _BLOCK], padding, "edge") for array in flat
            )
            return np.asarray(function(_Block(location, scale, weight, table), points[0]))

        solved = np.concatenate(in_threads(solve, range(0, mean.size, _BLOCK)))
        return solved[: mean.size].reshape(mean.shape)
