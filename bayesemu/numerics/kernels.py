"""Stationary correlation functions of r, the distance between two points in lengthscales."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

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
    # 2 (a - b)(da - db), multiplied out so that the gradient is two matrix products and no more.
    def moving(points: Array, change: Array) -> Array:
        return 2 * jnp.column_stack([change, (points * change).sum(1)])

    def still(points: Array) -> Array:
        return jnp.column_stack([-points, jnp.ones(len(points))])

    (left, right), (left_change, right_change) = primals, tangents
    change = (
        moving(left, left_change) @ still(right).T + still(left) @ moving(right, right_change).T
    )
    return squared_distance(left, right), change


# Each profile gives the correlation and its slope in r², because differentiating √(r²) gives NaN
# where points coincide. The usual guard, a test for r² > 0 on both sides of the root, is unsafe:
# the compiler may round two copies of r² differently, and then the two tests disagree.


def _squared_exponential(squared: Array, _: float) -> tuple[Array, Array]:
    value = jnp.exp(-squared / 2)
    return value, -value / 2


def _matern52(squared: Array, _: float) -> tuple[Array, Array]:
    scaled = jnp.sqrt(5 * squared)
    decay = jnp.exp(-scaled)
    return (1 + scaled + scaled**2 / 3) * decay, -5 / 6 * (1 + scaled) * decay


def _matern32(squared: Array, _: float) -> tuple[Array, Array]:
    scaled = jnp.sqrt(3 * squared)
    decay = jnp.exp(-scaled)
    return (1 + scaled) * decay, -3 / 2 * decay


def _power_exponential(squared: Array, power: float) -> tuple[Array, Array]:
    """exp(-rᵖ / p): the exponential at p = 1 and the squared exponential at p = 2."""
    # Distances within rounding of 0 are 0, or a low power would magnify them.
    squared = jnp.maximum(squared - 1e-26, 0)
    raised = jnp.sqrt(squared) if power == 1 else squared ** (power / 2)
    value = jnp.exp(-raised / power)
    # At the cusp there is no slope. This one fades to 0 within 1e-7 lengthscales of it.
    return value, -value * raised * squared / (2 * (squared**2 + 1e-28))


PROFILES: dict[str, Callable[[Array, float], tuple[Array, Array]]] = {
    "squared_exponential": _squared_exponential,
    "matern52": _matern52,
    "matern32": _matern32,
    "exponential": lambda squared, _: _power_exponential(squared, 1.0),
    "power_exponential": _power_exponential,
}


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _profile(kernel: "Kernel", squared: Array) -> Array:
    return PROFILES[kernel.name](squared, kernel.power)[0]


@_profile.defjvp
def _profile_jvp(
    kernel: "Kernel", primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    value, slope = PROFILES[kernel.name](primals[0], kernel.power)
    return value, slope * tangents[0]


@dataclass(frozen=True)
class Kernel:
    name: str
    power: float

    def __call__(self, left: Array, right: Array, lengthscale: Array) -> Array:
        """Correlations (left points, right points) between centred inputs."""
        return self.profile(squared_distance(left / lengthscale, right / lengthscale))

    def profile(self, squared: Array) -> Array:
        """Correlations at these values of r²."""
        return _profile(self, squared)
