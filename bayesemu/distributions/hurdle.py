"""A latent value that must clear a threshold, or else the output lies on its limit."""

from typing import Any

import jax
import numpy as np

from bayesemu.distributions.distribution import Censored, Limits
from bayesemu.distributions.numerical import crps_by_quadrature
from bayesemu.distributions.transform import FAR, IDENTITY, normal_cdf
from bayesemu.numerics.records import Array, namespace, record

GOLDEN_RATIO = (1 + np.sqrt(5)) / 2


@record
class Hurdle(Censored):
    """At a limit, the density is the chance of lying there, and the cdf is spread over its step.

    That makes the cdf of the runs uniform, if the model is right (a randomised PIT).
    """

    thresholds: Array  # Like `ends`. The output jumps from a limit to its threshold.

    @property
    def limits(self) -> Limits:
        return Limits(self.ends, self.thresholds)

    def moments(self) -> tuple[Any, Any]:
        xp = namespace(*jax.tree.leaves(self))
        ends, thresholds = (xp.clip(each, -FAR, FAR) for each in (self.ends, self.thresholds))
        centre, spread = self.inner.moments()
        median = xp.clip(centre, *thresholds)  # Moments about it keep their digits.
        about = centre - median, spread, xp.stack([each - median for each in thresholds])
        mean, variance = IDENTITY.censored_moments(*about)
        _, low, high = IDENTITY.standardised_ends(*about)
        shifts = []
        for z, jump, threshold in zip((low, -high), ends - thresholds, about[2], strict=True):
            shifts.append(jump * normal_cdf(z))
            variance += shifts[-1] * (jump * normal_cdf(-z) + 2 * (threshold - mean))
        variance -= 2 * shifts[0] * shifts[1]
        return xp.clip(median + mean + sum(shifts), *ends), xp.maximum(variance, 0)

    def quantile(self, probability: float) -> np.ndarray:
        return self.limits.applied(self.inner.quantile(probability))

    def _below(self, actual: np.ndarray) -> np.ndarray:
        return self.inner.cdf(np.clip(actual, *self.thresholds))

    def cdf(self, actual: np.ndarray) -> np.ndarray:
        below = self._below(actual)
        share = (np.arange(1, below.size + 1) * GOLDEN_RATIO % 1).reshape(below.shape)
        low, high = self.ends
        cases = [actual < low, actual == low, actual == high, actual > high]
        return np.select(cases, [0.0, share * below, below + share * (1 - below), 1.0], below)

    def log_density(self, actual: np.ndarray) -> np.ndarray:
        below = self._below(actual)
        chance = np.maximum(np.where(actual == self.ends[0], below, 1 - below), 1e-16)
        on_limit = (actual == self.ends[0]) | (actual == self.ends[1])
        return np.where(on_limit, np.log(chance), self.inner.log_density(actual))

    def crps(self, actual: np.ndarray) -> np.ndarray:
        """Across a jump the cdf is flat, so that part of the integral is exact."""
        score = crps_by_quadrature(self.inner, np.clip(actual, *self.thresholds), self.thresholds)
        for end, threshold in zip(*np.clip([self.ends, self.thresholds], -FAR, FAR), strict=True):
            if (end != threshold).any():
                below = self.inner.cdf(threshold + 0 * score)
                start, stop = np.minimum(end, threshold), np.maximum(end, threshold)
                split = np.clip(actual, start, stop)
                score += below**2 * (split - start) + (1 - below) ** 2 * (stop - split)
        return np.asarray(score + np.abs(actual - np.clip(actual, *self.ends)))
