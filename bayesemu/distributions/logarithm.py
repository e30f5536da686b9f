"""Outputs whose logarithms are modelled.

Quantiles, densities and samples are exact. The exponential of a t distribution has no mean, so
moments and the CRPS are those of the log-normal with the same mean and sd of the logarithm.
"""

from typing import Any

import numpy as np

from bayesemu.distributions.transform import Transform, normal_cdf
from bayesemu.numerics.records import Array, namespace, record

LARGEST_POWER = 300.0
LARGEST_VARIANCE = 50.0
# Far from the runs a latent variance may be many times theirs, and no run shows the tail that far
# out. Only this multiple of the runs' own variance, or of 1 if that is more, raises the mean.
SUPPORTED = 2.0


@record
class Logarithm(Transform):
    supported: Any = np.inf  # The most latent variance that moves the mean.

    lowest = 0.0

    def for_runs(self, latent: np.ndarray) -> Transform:
        return Logarithm(np.array(SUPPORTED * max(np.ma.masked_invalid(latent).var(), 1)))

    def to_output(self, latent: Array) -> Any:
        xp = namespace(latent)
        return xp.exp(xp.minimum(latent, LARGEST_POWER))

    def to_latent(self, output: Array) -> Any:
        return namespace(output).log(output)

    def slope(self, latent: Array) -> Any:
        return self.to_output(latent)

    def moments(self, mean: Array, variance: Array) -> tuple[Any, Any]:
        xp = namespace(mean, variance)
        centre = self.to_output(mean + xp.minimum(variance, self.supported) / 2)
        return centre, centre**2 * xp.expm1(xp.minimum(variance, LARGEST_VARIANCE))

    def covariance(self, mean: Array, covariance: Array) -> Any:
        centre = self.moments(mean, covariance.diagonal(0, -2, -1))[0]
        relative = namespace(covariance).expm1(covariance.clip(max=LARGEST_VARIANCE))
        return relative * centre[..., None] * centre[..., None, :]

    def censored_moments(self, mean: Array, variance: Array, ends: Array) -> tuple[Any, Any]:
        xp = namespace(mean, ends)

        def moment(power: int, variance: Array) -> Any:
            sd, a, b = self.standardised_ends(mean, variance, ends)
            sd = xp.minimum(sd, 7.0)
            on_limits = ends[0] ** power * normal_cdf(a) + ends[1] ** power * normal_cdf(-b)
            inside = normal_cdf(b - power * sd) - normal_cdf(a - power * sd)
            return on_limits + self.to_output(power * mean + power**2 * sd**2 / 2) * inside

        sd, a, b = self.standardised_ends(mean, variance, ends)
        clear = (a < -8) & (b > 8 + 2 * sd)  # There the difference of moments would lose digits.
        centre = moment(1, xp.minimum(variance, self.supported))
        spread = moment(2, variance) - moment(1, variance) ** 2
        free = self.moments(mean, variance)
        return xp.where(clear, free[0], centre), xp.where(clear, free[1], spread)

    def crps(self, distribution: Any, actual: np.ndarray) -> np.ndarray:
        mean, variance = distribution.latent.moments()
        centre = self.to_output(mean + variance / 2)
        sd = np.sqrt(variance)
        z = (self.nearest_latent(actual) - mean) / np.where(sd > 0, sd, 1)
        below = normal_cdf(z - sd) - normal_cdf(-sd / np.sqrt(2))
        score = actual * (2 * normal_cdf(z) - 1) - 2 * centre * below
        return np.where(sd > 0, score, np.abs(actual - centre))
