"""Kernels that are not of a distance in lengthscales."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bayesemu.errors import InputError, only_jax
from bayesemu.kernels.kernel import OfInputs, check_values
from bayesemu.numerics import profiles
from bayesemu.numerics.records import Array, record, static


@record
class Periodic(OfInputs):
    """exp(-2 Σ sin²(πΔ / period) / lengthscale²), for outputs that repeat.

    Args:
        lengthscale: Without units. Below 1, there is detail within a period.
        period: In the inputs' units. Both may be one number, or one for each input.
        inputs: The names or positions of the inputs that it depends on. By default, all.

    Examples:
        >>> be.kernels.Periodic(1.0, period=365.0, inputs=["day"])
    """

    lengthscale: Any
    period: Any
    inputs: Any = static(default=None, kw_only=True)

    def _between(self, left: Array, right: Array) -> Array:
        def on_circles(points: Array) -> Array:
            angle = 2 * np.pi * points / jnp.asarray(self.period)
            radius = jnp.asarray(self.lengthscale)
            return jnp.hstack([jnp.cos(angle) / radius, jnp.sin(angle) / radius])

        chords = profiles.squared_distance(*map(on_circles, self._centred(left, right)))
        return profiles.squared_exponential(chords)

    def _check(self, count: int) -> None:
        self._check_positive("lengthscale", count)
        self._check_positive("period", count)


@record
class Linear(OfInputs):
    """Σ (x - centre)(x' - centre) / lengthscale², for planes through the centre.

    Args:
        lengthscale: The distance from the centre at which the variance is 1.
        centre: Both may be one number, or one for each input.
        inputs: The names or positions of the inputs that it depends on. By default, all.

    Examples:
        >>> be.kernels.Linear(10.0, centre=20.0, inputs=["a"])
    """

    lengthscale: Any = 1.0
    centre: Any = 0.0
    inputs: Any = static(default=None, kw_only=True)

    def _scaled(self, points: Array) -> Array:
        return (self._chosen(points) - jnp.asarray(self.centre)) / jnp.asarray(self.lengthscale)

    def _between(self, left: Array, right: Array) -> Array:
        # Without the spare row, a sum of kernels is compiled to write over this product in place,
        # and that loop gets no vector instructions: predictions take twice as long.
        return (jnp.pad(self._scaled(left), ((0, 1), (0, 0))) @ self._scaled(right).T)[:-1]

    def _variances(self, points: Array) -> tuple[Array, Array]:
        return (self._scaled(points) ** 2).sum(axis=1), jnp.zeros(len(points))

    def _check(self, count: int) -> None:
        self._check_positive("lengthscale", count)
        check_values("The centre of Linear", self.centre, [(), (count,)], "finite", np.isfinite)


@record
class Categorical(OfInputs):
    """A kernel for an input whose numbers only tell its levels apart.

    Args:
        correlation: One number, between any two different levels. Or a matrix over the levels,
            which are then numbered from 0. Its entries may be negative.
        inputs: The name or position of the one input.

    Examples:
        >>> be.kernels.Categorical(0.8, inputs=["scheme"]) * be.kernels.Matern52(2.0, inputs=["a"])
    """

    correlation: Any
    inputs: Any = static(default=None, kw_only=True)

    def _of_levels(self, left: Array, right: Array) -> Array:
        matrix = jnp.asarray(self.correlation, float)
        if not matrix.ndim:
            return jnp.where(left == right, 1.0, matrix)
        levels = jnp.arange(len(matrix))
        known = jnp.isin(left, levels) & jnp.isin(right, levels)
        return jnp.where(known, matrix[left.astype(int), right.astype(int)], jnp.nan)

    def _between(self, left: Array, right: Array) -> Array:
        return self._of_levels(self._chosen(left), self._chosen(right).T)

    def _variances(self, points: Array) -> tuple[Array, Array]:
        levels = self._chosen(points)[:, 0]
        return self._of_levels(levels, levels), jnp.zeros(len(points))

    def _check(self, count: int) -> None:
        if count != 1:
            raise InputError('Categorical takes one input. Name it, as in inputs=["scheme"].')
        listed = isinstance(self.correlation, list | tuple) or np.ndim(self.correlation)
        check_values(
            "The correlation of Categorical",
            self.correlation,
            [(), (len(self.correlation),) * 2] if listed else [()],
            "between -1 and 1",
            lambda each: np.abs(each) <= 1 + 1e-9,
        )


@record
class Function(OfInputs):
    """Any positive definite function of two points.

    Args:
        function: From two vectors of the inputs to one number, in `jax.numpy`. It may use sampled
            values from around it. Its gradient must be finite where the points are equal.
        inputs: The names or positions of the inputs in those vectors. By default, all.

    Examples:
        >>> be.kernels.Function(lambda p, q: 1 / (1 + ((p - q) ** 2).sum()), inputs=["a", "b"])
    """

    function: Callable[[Any, Any], Any] = static()
    inputs: Any = static(default=None, kw_only=True)

    def _one(self, left: Array, right: Array) -> Array:
        return jnp.asarray(self.function(left, right), float).reshape(())

    def _between(self, left: Array, right: Array) -> Array:
        each = jax.vmap(jax.vmap(self._one, (None, 0)), (0, None))
        return each(self._chosen(left), self._chosen(right))

    def _variances(self, points: Array) -> tuple[Array, Array]:
        chosen = self._chosen(points)
        return jax.vmap(self._one)(chosen, chosen), jnp.zeros(len(points))

    def _check(self, count: int) -> None:
        if not callable(self.function):
            raise InputError(f"Function needs a function of two points, not {self.function!r}.")
        point = jax.ShapeDtypeStruct((count,), float)
        with only_jax("The function of a Function kernel"):
            result = jax.eval_shape(lambda *both: jnp.asarray(self.function(*both)), point, point)
        if result.size != 1:
            raise InputError(
                f"The function of a Function kernel gave shape {result.shape} for two points. It "
                "must give one number."
            )
