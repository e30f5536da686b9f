"""An increasing map from the latent values that a process models to the outputs.

A new transform gives the map, its inverse and its slope. The rest follows by quadrature, unless it
has closed forms to offer. Moments take the latent value as normal, and work in NumPy and JAX.
"""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import jax.scipy.special
import numpy as np
from scipy import special

from bayesemu.distributions.numerical import crps_by_quadrature
from bayesemu.numerics.gaussian import rescaled
from bayesemu.numerics.records import Array, namespace, record

FAR = 1e100  # It stands in for an open end.
FARTHEST = 40.0  # The most sds at which a limit can matter.
_HERMITE_NODES, _HERMITE_WEIGHTS = np.polynomial.hermite_e.hermegauss(7)
_LEGENDRE_NODES, _LEGENDRE_WEIGHTS = np.polynomial.legendre.leggauss(48)


def normal_cdf(z: Array) -> Any:
    return special.ndtr(z) if namespace(z) is np else jax.scipy.special.ndtr(z)


def normal_density(z: Array) -> Any:
    return namespace(z).exp(-(z**2) / 2) / np.sqrt(2 * np.pi)


@record
class Transform(ABC):
    lowest: ClassVar[float] = -np.inf  # Outputs lie above it.

    @abstractmethod
    def to_output(self, latent: Array) -> Any: ...

    @abstractmethod
    def to_latent(self, output: Array) -> Any: ...

    @abstractmethod
    def slope(self, latent: Array) -> Any:
        """Return the derivative of the output in the latent value."""

    def for_runs(self, latent: np.ndarray) -> "Transform":
        """Return the transform, adapted to runs with these latent values."""
        return self

    def nearest_latent(self, output: Array) -> Any:
        """Invert an output that may lie below the transform's range."""
        return self.to_latent(namespace(output).maximum(output, self.lowest + 1e-300))

    def log_jacobian(self, output: Array) -> Any:
        """Return what turns a latent log density into that of the output."""
        slope = self.slope(self.nearest_latent(output))
        return -namespace(slope).log(slope)

    def moments(self, mean: Array, variance: Array) -> tuple[Any, Any]:
        """Return the output's mean and variance, by Gauss-Hermite quadrature."""
        xp = namespace(mean, variance)
        sd = xp.sqrt(variance + 1e-300)
        median = self.to_output(mean)
        gaps = [self.to_output(mean + node * sd) - median for node in _HERMITE_NODES]
        shift, second = _power_sums(_HERMITE_WEIGHTS / _HERMITE_WEIGHTS.sum(), gaps)
        return median + shift, xp.where(variance > 0, xp.maximum(second - shift**2, 0), 0)

    def covariance(self, mean: Array, covariance: Array) -> Any:
        """Give the outputs their own variances, and the correlations of the latent values."""
        return rescaled(covariance, self.moments(mean, covariance.diagonal(0, -2, -1))[1])

    def standardised_ends(self, mean: Array, variance: Array, ends: Array) -> tuple[Any, ...]:
        """Return the latent sd, and how many of those each limit lies above the latent mean."""
        xp = namespace(mean, ends)
        sd = xp.sqrt(variance + 1e-200)
        gaps = [self.nearest_latent(end) - mean for end in ends]
        return sd, *(xp.clip(gap, -FARTHEST * sd, FARTHEST * sd) / sd for gap in gaps)

    def censored_moments(self, mean: Array, variance: Array, ends: Array) -> tuple[Any, Any]:
        """Return the moments of the output once it is clipped to the finite `ends`."""
        xp = namespace(mean, ends)
        ends = xp.maximum(ends, self.lowest)
        sd, a, b = self.standardised_ends(mean, variance, ends)
        median = xp.clip(self.to_output(mean), *ends)
        start, stop = xp.clip(xp.stack([a, b]), -8, 8)
        nodes = [(start + stop + node * (stop - start)) / 2 for node in _LEGENDRE_NODES]
        pairs = zip(_LEGENDRE_WEIGHTS, nodes, strict=True)
        weights = [weight * (stop - start) / 2 * normal_density(z) for weight, z in pairs]
        outputs = [*ends, *(self.to_output(mean + sd * z) for z in nodes)]
        masses = [normal_cdf(a), normal_cdf(-b), *weights]
        shift, second = _power_sums(masses, [output - median for output in outputs])
        return median + shift, second - shift**2

    def crps(self, distribution: Any, actual: np.ndarray) -> np.ndarray:
        """Score a `Transformed` distribution that has this transform."""
        return crps_by_quadrature(distribution, actual, (self.lowest, np.inf))


def _power_sums(weights: Any, gaps: list[Any]) -> list[Any]:
    pairs = [*zip(weights, gaps, strict=True)]
    return [sum(weight * gap**power for weight, gap in pairs) for power in (1, 2)]


@record
class Identity(Transform):
    def to_output(self, latent: Array) -> Any:
        return latent

    def to_latent(self, output: Array) -> Any:
        return output

    def slope(self, latent: Array) -> Any:
        return namespace(latent).ones_like(latent)

    def moments(self, mean: Array, variance: Array) -> tuple[Any, Any]:
        return mean, variance

    def censored_moments(self, mean: Array, variance: Array, ends: Array) -> tuple[Any, Any]:
        sd, a, b = self.standardised_ends(mean, variance, ends)
        median = namespace(mean, ends).clip(mean, *ends)  # Moments about it keep their digits.
        masses = normal_cdf(a), normal_cdf(-b)
        first, second = _power_sums(masses, [end - median for end in ends])
        gap = mean - median
        inside = 1 - masses[0] - masses[1]
        lean = sd * (normal_density(a) - normal_density(b))
        first += gap * inside + lean
        second += (gap**2 + variance) * inside + 2 * gap * lean
        second += variance * (a * normal_density(a) - b * normal_density(b))
        return median + first, second - first**2


IDENTITY = Identity()
