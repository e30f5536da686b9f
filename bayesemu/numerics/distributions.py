"""The family of every default prior: a standard normal, warped onto a parameter's range.

Samplers and optimisers then work on the standard normal itself, whatever the data's units.
"""

from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist
from numpyro.distributions import biject_to, constraints, transforms

from bayesemu.numerics.records import Array


class _Image(constraints.Constraint):
    """The values that a transform reaches. It tells NumPyro to unconstrain by that transform."""

    def __init__(self, transform: transforms.Transform) -> None:
        self.transform = transform

    def __call__(self, value: Array) -> Array:
        return ~jnp.isnan(self.transform.inv(value))

    def feasible_like(self, prototype: Array) -> Array:
        return self.transform(jnp.zeros_like(prototype))

    def tree_flatten(self) -> tuple[Any, Any]:
        return (self.transform,), (("transform",), {})


biject_to.register(_Image, lambda image: image.transform)


class WarpedNormal(dist.TransformedDistribution):
    def __init__(self, loc: Array, scale: Array, warps: list[transforms.Transform]) -> None:
        standard = dist.Normal(jnp.zeros(jnp.shape(loc)), 1.0, validate_args=False)
        steps = [transforms.AffineTransform(loc, scale), *warps]
        super().__init__(standard, steps, validate_args=False)

    @property
    def support(self) -> _Image:
        return _Image(transforms.ComposeTransform(self.transforms))


class ScaledNormal(WarpedNormal):
    """value ~ N(loc, scale)."""

    def __init__(self, loc: Array, scale: Array) -> None:
        super().__init__(loc, scale, [])


class FlooredLogNormal(WarpedNormal):
    """log(value - floor) ~ N(loc, scale)."""

    def __init__(self, loc: Array, scale: Array, floor: Array) -> None:
        shift = transforms.AffineTransform(floor, 1.0, domain=constraints.positive)
        super().__init__(loc, scale, [transforms.ExpTransform(), shift])


class StepLogitNormal(WarpedNormal):
    """logit(value^step) ~ N(loc, scale): a correlation per unit time, judged over one step."""

    def __init__(self, loc: Array, scale: Array, step: Array) -> None:
        warps = [transforms.SigmoidTransform(), transforms.PowerTransform(1 / step)]
        super().__init__(loc, scale, warps)


class InnovationLogNormal(FlooredLogNormal):
    """An AR(1) innovation variance per unit time, which is log-normal over one step."""

    def __init__(self, loc: Array, scale: Array, step: Array, rho: Array) -> None:
        per_unit = jnp.expm1(2 * jnp.log(rho)) / jnp.expm1(2 * step * jnp.log(rho))
        super().__init__(loc + jnp.log(per_unit), scale, jnp.zeros(()))
