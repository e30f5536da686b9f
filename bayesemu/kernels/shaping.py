"""Kernels that are another kernel, seen through a function of the points."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp

from bayesemu.errors import InputError, only_jax
from bayesemu.kernels.kernel import Kernel, Wrapping, bind, of_both
from bayesemu.numerics.records import Array, record, static


def _shape(function: Callable[[Any], Any], what: str, count: int) -> tuple[int, ...]:
    with only_jax(f"The function of {what}"):
        return jax.eval_shape(function, jax.ShapeDtypeStruct((3, count), float)).shape


@record
class Warped(Wrapping):
    """kernel(f(x), f(x')), for an output that is stationary in other coordinates.

    Args:
        kernel: Of the new coordinates. They keep the inputs' names if they are as many.
        function: From an array (points, inputs) to one (points, coordinates), in `jax.numpy`.

    Examples:
        >>> import jax.numpy as jnp
        >>> be.kernels.Warped(be.kernels.Matern52(1.0), jnp.log)
    """

    kernel: Kernel
    function: Callable[[Any], Any] = static()

    def _between(self, left: Array, right: Array) -> Array:
        return self.kernel._between(*of_both(self.function, left, right))

    def _variances(self, points: Array) -> tuple[Array, Array]:
        return self.kernel._variances(self.function(points))

    def _bound(self, names: Sequence[str]) -> Self:
        shape = _shape(self.function, "Warped", len(names))
        if len(shape) != 2 or shape[0] != 3:
            raise InputError(
                f"The function of Warped gave shape {shape} for 3 points. Give a row each."
            )
        named = names if shape[1] == len(names) else [""] * shape[1]
        return replace(self, kernel=bind(self.kernel, named))


@record
class Modulated(Wrapping):
    """s(x) kernel(x, x') s(x'), for an output whose size of variation changes over the inputs.

    Args:
        kernel: Any noise in it is scaled too.
        function: s, from an array (points, inputs) to a number for each point, in `jax.numpy`.

    Examples:
        >>> be.kernels.Modulated(be.kernels.Matern52(1.0), lambda x: 1 + x[:, 0] ** 2)
    """

    kernel: Kernel
    function: Callable[[Any], Any] = static()

    def _between(self, left: Array, right: Array) -> Array:
        of_left, of_right = of_both(self.function, left, right)
        return jnp.outer(of_left, of_right) * self.kernel._between(left, right)

    def _variances(self, points: Array) -> tuple[Array, Array]:
        smooth, noise = self.kernel._variances(points)
        squared = self.function(points) ** 2
        return squared * smooth, squared * noise

    def _bound(self, names: Sequence[str]) -> Self:
        if (shape := _shape(self.function, "Modulated", len(names))) != (3,):
            raise InputError(
                f"The function of Modulated gave shape {shape} for 3 points. Give a number each."
            )
        return replace(self, kernel=bind(self.kernel, names))
