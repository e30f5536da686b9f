"""The sinh-arcsinh transform: z = sinh(asinh s - a), for the standardised output s.

It skews the output. Both tails stay linear, so unlike a logarithm it cannot explode, and it has no
special zero.
"""

from typing import Any

import numpy as np

from bayesemu.distributions.transform import Transform
from bayesemu.numerics.records import Array, namespace, record


def _hypotenuse(side: Array) -> Any:
    """√(1 + side²), without overflow and several times quicker than `hypot`."""
    xp = namespace(side)
    size = xp.abs(side)
    return xp.maximum(xp.sqrt(1 + xp.minimum(size, 1e9) ** 2), size)


def _cosh_and_sinh(amount: Array) -> tuple[Any, Any]:
    """JAX's own two compile to eight loops."""
    growth = namespace(amount).exp(amount)
    return (growth + 1 / growth) / 2, (growth - 1 / growth) / 2


@record
class Skew(Transform):
    """The latent values are in the data's units too."""

    amount: Array
    centre: Array
    unit: Array
    supported: Any = np.inf  # The most latent variance at which the mean is the exact one.

    def _shift(self, values: Array, amount: Array) -> Any:
        standard = (values - self.centre) / self.unit
        cosh, sinh = _cosh_and_sinh(amount)
        shifted = standard * cosh + _hypotenuse(standard) * sinh
        return self.centre + self.unit * shifted

    def to_output(self, latent: Array) -> Any:
        return self._shift(latent, self.amount)

    def to_latent(self, output: Array) -> Any:
        return self._shift(output, -self.amount)

    def moments(self, mean: Array, variance: Array) -> tuple[Any, Any]:
        """Where the prediction is wider than the runs themselves, the skew does not move the mean.

        The skew was learned from the runs, and says nothing of a tail far beyond them. Its steep
        side also magnifies an error in the median, which is undone by at most one latent sd.
        """
        xp = namespace(mean, variance, self.supported)
        whole, spread = super().moments(mean, variance)
        sd = xp.sqrt(variance + 1e-300)
        unmagnified = (self.to_output(mean) - self.centre) / xp.maximum(self.slope(mean), 1)
        ends = self.to_output(mean - sd), self.to_output(mean + sd)
        share = xp.maximum(variance / self.supported, 1) ** -2
        return whole + (1 - share) * (xp.clip(self.centre + unmagnified, *ends) - whole), spread

    def slope(self, latent: Array) -> Any:
        return namespace(latent, self.amount).exp(-self.log_jacobian(self.to_output(latent)))

    def log_jacobian(self, output: Array) -> Any:
        xp = namespace(output, self.amount)
        standard = (output - self.centre) / self.unit
        lean = standard / _hypotenuse(standard)
        cosh, sinh = _cosh_and_sinh(self.amount)
        return xp.log(cosh - lean * sinh)
