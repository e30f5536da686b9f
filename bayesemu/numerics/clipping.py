"""Predictions that are held within limits: whatever would pass one lies on it."""

from collections.abc import Callable
from typing import Any

import jax.scipy.special
import numpy as np
from scipy import special

from bayesemu.numerics.mixture import Distribution
from bayesemu.numerics.records import Array
from bayesemu.numerics.shapes import (
    OfLogarithms,
    Stacked,
    crps_by_quadrature,
    log_normal_moments,
    mixed_moments,
    raised,
)

FAR, FARTHEST = 1e100, 40.0  # An open end, and the most sds at which a limit can matter.


def clipped_moments(
    mean: Array, variance: Array, ends: Array, of_logarithms: bool, library: Any = np
) -> tuple[Any, Any]:
    """Of a normal with these moments, or of its exponential, once it is clipped to the `ends`."""
    below = special.ndtr if library is np else jax.scipy.special.ndtr
    (low, high), sd = library.clip(ends, -FAR, FAR), library.sqrt(variance + 1e-200)
    own = [
        library.log(library.maximum(end, 1e-300)) if of_logarithms else end for end in (low, high)
    ]
    a, b = (library.clip(end - mean, -FARTHEST * sd, FARTHEST * sd) / sd for end in own)
    under, over = below(a), below(-b)
    if of_logarithms:
        plain, sd = log_normal_moments(mean, variance, library), library.minimum(sd, 7.0)
        first, second = (
            low**power * under
            + high**power * over
            + raised(power * mean + power**2 * sd**2 / 2, library)
            * (below(b - power * sd) - below(a - power * sd))
            for power in (1, 2)
        )
        clear = (a < -8) & (b > 8 + 2 * sd)  # There the difference of moments would lose digits.
        centre, spread = (
            library.where(clear, plain[0], first),
            library.where(clear, plain[1], second - first**2),
        )
    else:
        middle = library.clip(mean, low, high)  # Moments about it keep their digits.
        gap, inside = mean - middle, 1 - under - over
        at_a, at_b = (library.exp(-(end**2) / 2) / np.sqrt(2 * np.pi) for end in (a, b))
        first = (low - middle) * under + (high - middle) * over + gap * inside + sd * (at_a - at_b)
        second = (
            (low - middle) ** 2 * under + (high - middle) ** 2 * over + (gap**2 + variance) * inside
        )
        second += 2 * gap * sd * (at_a - at_b) + variance * (a * at_a - b * at_b)
        centre, spread = middle + first, second - first**2
    return library.clip(centre, low, high), library.maximum(spread, 0)


class Clipped(Distribution):
    """Quantiles are exact. Moments take each part as normal, or as log-normal.

    At a limit the density and the probability are those of the fit, which took that value as it is.
    """

    def __init__(self, inner: Distribution, ends: np.ndarray) -> None:
        self.inner, self.ends, self.freedom = inner, ends, inner.freedom

    def _moments(self, part: Distribution) -> tuple[np.ndarray, np.ndarray]:
        if isinstance(part, Stacked):
            return mixed_moments(part.weights, [*map(self._moments, part.members)])
        mean, sd = (part.inner if isinstance(part, OfLogarithms) else part).moments()
        return clipped_moments(mean, sd**2, self.ends, isinstance(part, OfLogarithms))

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        mean, variance = self._moments(self.inner)
        return mean, np.sqrt(variance)

    def quantile(self, probability: float) -> np.ndarray:
        return np.asarray(np.clip(self.inner.quantile(probability), *self.ends))

    def probability(self, actual: np.ndarray) -> np.ndarray:
        within = self.inner.probability(actual)
        return np.where(actual < self.ends[0], 0.0, np.where(actual > self.ends[1], 1.0, within))

    def log_density(self, actual: np.ndarray) -> np.ndarray:
        return self.inner.log_density(actual)

    def log_density_by_draw(self, actual: np.ndarray) -> np.ndarray:
        return self.inner.log_density_by_draw(actual)

    def crps(self, actual: np.ndarray) -> np.ndarray:
        within = np.clip(actual, *self.ends)
        return np.asarray(
            crps_by_quadrature(self.inner, within, self.ends) + np.abs(actual - within)
        )

    def rescaled(self, change: Callable[[np.ndarray], np.ndarray]) -> Distribution:
        return Clipped(self.inner.rescaled(change), self.ends)
