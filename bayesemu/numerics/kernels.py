"""Stationary correlation functions of r, the distance between two points in lengthscales."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp

from bayesemu.numerics.records import Array


@jax.custom_jvp
def squared_distance(left: Array, right: Array) -> Array:
    """(left points, right points), from differences: |a|² + |b|² - 2ab would lose digits."""
    total = jnp.zeros((left.shape[0], right.shape[0]))
    for left_column, right_column in zip(left.T, right.T, strict=True):
        total += (left_column[:, None] - right_column[None, :]) ** 2
    return total


@squared_distance.defjvp
def _squared_distance_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    # 2 (a - b)(da - db), multiplied out so that the gradient is two matrix products.
    (left, right), (left_change, right_change) = primals, tangents
    own = (left * left_change).sum(1)[:, None] + (right * right_change).sum(1)[None, :]
    return squared_distance(left, right), 2 * (own - left_change @ right.T - left @ right_change.T)


def _root(squared: Array) -> Array:
    """The square root, with a gradient of 0 rather than NaN where two points coincide."""
    apart = squared > 0
    return jnp.where(apart, jnp.sqrt(jnp.where(apart, squared, 1.0)), 0.0)


@jax.custom_jvp
def _matern52(squared: Array) -> Array:
    scaled = jnp.sqrt(5 * squared)
    return (1 + scaled + scaled**2 / 3) * jnp.exp(-scaled)


@_matern52.defjvp
def _matern52_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # The slope in r² is finite at 0, and needs no division by r.
    scaled = _root(5 * primals[0])
    decay = jnp.exp(-scaled)
    return (1 + scaled + scaled**2 / 3) * decay, -5 / 6 * (1 + scaled) * decay * tangents[0]


def _matern32(squared: Array) -> Array:
    scaled = _root(3 * squared)
    return (1 + scaled) * jnp.exp(-scaled)


def _power_exponential(squared: Array, power: float) -> Array:
    """exp(-rᵖ / p): the exponential at p = 1 and the squared exponential at p = 2."""
    apart = squared > 0
    raised = jnp.where(apart, squared, 1.0) ** (power / 2)
    return jnp.where(apart, jnp.exp(-raised / power), 1.0)


PROFILES: dict[str, Callable[[Array, float], Array]] = {
    "squared_exponential": lambda squared, _: jnp.exp(-squared / 2),
    "matern52": lambda squared, _: _matern52(squared),
    "matern32": lambda squared, _: _matern32(squared),
    "exponential": lambda squared, _: jnp.exp(-_root(squared)),
    "power_exponential": _power_exponential,
}


@dataclass(frozen=True)
class Kernel:
    name: str
    power: float

    def __call__(self, left: Array, right: Array, lengthscale: Array) -> Array:
        """Correlations (left points, right points) between centred inputs."""
        squared = squared_distance(left / lengthscale, right / lengthscale)
        return PROFILES[self.name](squared, self.power)
