"""Kernels of r, the distance between two points in lengthscales."""

from abc import abstractmethod
from typing import Any

import jax.numpy as jnp

from bayesemu.errors import InputError
from bayesemu.kernels.kernel import OfInputs, check_values, of_both
from bayesemu.numerics import profiles
from bayesemu.numerics.profiles import squared_distance
from bayesemu.numerics.records import Array, record, static


class Radial(OfInputs):
    lengthscale: Any

    @abstractmethod
    def _profile(self, squared: Array) -> Array:
        """Correlations at these values of r²."""

    def _scaled(self, left: Array, right: Array) -> tuple[Array, Array]:
        lengthscale = jnp.asarray(self.lengthscale)
        return of_both(lambda points: points / lengthscale, *self._centred(left, right))

    def _between(self, left: Array, right: Array) -> Array:
        return self._profile(squared_distance(*self._scaled(left, right)))

    def _check(self, count: int) -> None:
        if self.lengthscale is None:
            raise InputError(
                f"{type(self).__name__} needs a lengthscale here. It can be left out only in a "
                "model's `kernel` option, where the model learns it."
            )
        self._check_positive("lengthscale", count)


@record
class SquaredExponential(Radial):
    """exp(-r²/2), for outputs that are smooth to every order.

    Args:
        lengthscale: One number, one for each input, or a dict by input. In a model's `kernel`
            option, leave it out for the model to learn.
        inputs: The names or positions of the inputs that it depends on. By default, all.

    Examples:
        >>> be.kernels.SquaredExponential([2.0, 0.5], inputs=["a", "b"])
    """

    lengthscale: Any = None
    inputs: Any = static(default=None, kw_only=True)

    def _profile(self, squared: Array) -> Array:
        return profiles.squared_exponential(squared)


@record
class Matern52(Radial):
    """(1 + √5 r + 5r²/3) exp(-√5 r), for outputs with two derivatives.

    Args:
        lengthscale: One number, one for each input, or a dict by input.
        inputs: The names or positions of the inputs that it depends on. By default, all.

    Examples:
        >>> be.kernels.Matern52([2.0, 0.5], inputs=["a", "b"])
    """

    lengthscale: Any = None
    inputs: Any = static(default=None, kw_only=True)

    def _profile(self, squared: Array) -> Array:
        return profiles.matern52(squared)


@record
class Matern32(Radial):
    """(1 + √3 r) exp(-√3 r), for outputs with one derivative.

    Args:
        lengthscale: One number, one for each input, or a dict by input.
        inputs: The names or positions of the inputs that it depends on. By default, all.

    Examples:
        >>> be.kernels.Matern32([2.0, 0.5], inputs=["a", "b"])
    """

    lengthscale: Any = None
    inputs: Any = static(default=None, kw_only=True)

    def _profile(self, squared: Array) -> Array:
        return profiles.matern32(squared)


@record
class Exponential(Radial):
    """exp(-r), for outputs that are continuous but have no slope.

    Args:
        lengthscale: One number, one for each input, or a dict by input.
        inputs: The names or positions of the inputs that it depends on. By default, all.

    Examples:
        >>> be.kernels.Exponential([2.0, 0.5], inputs=["a", "b"])
    """

    lengthscale: Any = None
    inputs: Any = static(default=None, kw_only=True)

    def _profile(self, squared: Array) -> Array:
        return profiles.exponential(squared)


@record
class PowerExponential(Radial):
    """exp(-rᵖ/p). With a power for each input, it is the product of that over the inputs.

    Args:
        lengthscale: As in `SquaredExponential`.
        power: Above 0 and at most 2. One number, one for each input, or a dict by input.
        inputs: As in `SquaredExponential`.

    Examples:
        >>> be.kernels.PowerExponential([2.0, 0.5], power=[2.0, 1.5])
    """

    lengthscale: Any = None
    power: Any = 1.9
    inputs: Any = static(default=None, kw_only=True)

    @property
    def _by_input(self) -> bool:
        return isinstance(self.power, list | tuple) or jnp.ndim(self.power) > 0

    def _profile(self, squared: Array) -> Array:
        return profiles.power_exponential(squared, jnp.asarray(self.power, float))

    def _between(self, left: Array, right: Array) -> Array:
        if not self._by_input:
            return super()._between(left, right)
        left, right = self._scaled(left, right)
        product = jnp.ones(())
        for at, power in enumerate(jnp.asarray(self.power, float)):
            product *= profiles.power_exponential((left[:, at, None] - right[:, at]) ** 2, power)
        return product

    def _check(self, count: int) -> None:
        super()._check(count)
        check_values(
            "The power of PowerExponential",
            self.power,
            [(), (count,)],
            "above 0 and at most 2",
            lambda each: (each > 0) & (each <= 2),
        )
