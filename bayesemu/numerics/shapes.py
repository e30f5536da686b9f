"""Predictive distributions that are not plain mixtures of t: skewed, of logarithms, or stacked."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from bayesemu.numerics.mixture import Distribution, Mixture, student_probability, variance_factor
from bayesemu.numerics.records import Array
from bayesemu.numerics.skew import Skew

LARGEST_POWER = 300.0
_REACH = 6.6  # In v, where a value lies sinh(v) / 2 sds from the mean.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)


def _quantile(distribution: Distribution, probability: float, own: np.ndarray) -> np.ndarray:
    """Newton's method, kept by bisection between the components' `own` quantiles."""
    low, high = own.min(axis=0), own.max(axis=0)
    at, tolerance = np.median(own, axis=0), 1e-10 * (high - low)
    for step in range(200 if len(own) > 1 else 0):
        gap = distribution.probability(at) - probability
        low, high = np.where(gap < 0, at, low), np.where(gap < 0, high, at)
        with np.errstate(all="ignore"):
            newton = at - gap * np.exp(-distribution.log_density(at))
        # Newton can hop between two points for ever, so late steps alternate.
        trusted = (newton >= low) & (newton <= high) & (step < 8 or step % 2 == 0)
        moving = (np.abs(gap) > 1e-10) & (high - low > tolerance)
        if not moving.any():
            break
        at = np.where(moving, np.where(trusted, newton, (low + high) / 2), at)
    return np.asarray(at)


def crps_by_quadrature(
    distribution: Distribution, actual: np.ndarray, ends: Any = (-np.inf, np.inf)
) -> np.ndarray:
    """∫F² below the actual value and ∫(1 - F)² above it, as far as the `ends`."""
    mean, sd = distribution.moments()
    unit = np.where(sd > 0, sd, 1.0)
    split, total = np.arcsinh(2 * (actual - mean) / unit), np.zeros(mean.shape)
    for step, end in ((0, np.minimum(split, -_REACH)), (1, np.maximum(split, _REACH))):
        end = np.clip(end, *(np.arcsinh(2 * (each - mean) / unit) for each in ends))
        for node, weight in zip(_NODES, _WEIGHTS, strict=True):
            v = (split + end + node * (split - end)) / 2
            gap = distribution.probability(mean + unit * np.sinh(v) / 2) - step
            total += weight * np.abs(split - end) * gap**2 * np.cosh(v) / 4
    return np.where(sd > 0, sd * total, np.abs(actual - mean))


@dataclass(frozen=True)
class SkewMixture(Mixture):
    """The locations and scales are latent, and each draw has its own skew."""

    skew: Skew

    def _by_draw(self) -> tuple[np.ndarray, np.ndarray]:
        return self.skew.moments(self.location, variance_factor(self.freedom) * self.scale**2)

    def means(self) -> np.ndarray:
        return self._by_draw()[0]

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        means, variances = self._by_draw()
        sd = np.sqrt(np.maximum(variances, 0)) * (self.scale > 0)
        return Mixture(means, sd, np.inf, self.weight).moments()

    def _standardise(self, actual: np.ndarray) -> np.ndarray:
        return super()._standardise(self.skew.to_latent(actual))

    def quantile(self, probability: float) -> np.ndarray:
        latent = self.location + self.scale * special.stdtrit(self.freedom, probability)
        return _quantile(self, probability, self.skew.to_output(latent))

    def probability(self, actual: np.ndarray) -> np.ndarray:
        each = student_probability(self._standardise(actual), self.freedom)
        return np.asarray((self.weight * each).sum(axis=0))

    def log_density_by_draw(self, actual: np.ndarray) -> np.ndarray:
        return np.asarray(super().log_density_by_draw(actual) + self.skew.log_slope(actual))

    def crps(self, actual: np.ndarray) -> np.ndarray:
        return crps_by_quadrature(self, actual)


def mixture_of(
    location: np.ndarray,
    scale: np.ndarray,
    freedom: float,
    weight: Any,
    skews: Sequence[Skew | None],
) -> Mixture:
    """With the skew of each draw, if they have any."""
    if skews[0] is None:
        return Mixture(location, scale, freedom, weight)
    skew = Skew(*(np.reshape(each, (-1, 1, 1)) for each in zip(*skews, strict=True)))
    return SkewMixture(location, scale, freedom, weight, skew)


def raised(power: Array, library: Any = np) -> Any:
    return library.exp(library.minimum(power, LARGEST_POWER))


def log_normal_moments(mean: Array, variance: Array, library: Any = np) -> tuple[Any, Any]:
    centre = raised(mean + variance / 2, library)
    return centre, centre**2 * library.expm1(library.minimum(variance, 50))


def _log(actual: np.ndarray) -> np.ndarray:
    return np.asarray(np.log(np.maximum(actual, 1e-300)))


class OfLogarithms(Distribution):
    """The exponential of a t distribution has no mean.

    So moments and the CRPS are those of the log-normal with the same mean and sd of the logarithm.
    """

    def __init__(self, inner: Distribution) -> None:
        self.inner, self.freedom = inner, inner.freedom

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        mean, sd = self.inner.moments()
        mean, variance = log_normal_moments(mean, sd**2)
        return mean, np.sqrt(variance)

    def quantile(self, probability: float) -> np.ndarray:
        return np.asarray(raised(self.inner.quantile(probability)))

    def probability(self, actual: np.ndarray) -> np.ndarray:
        return self.inner.probability(_log(actual))

    def log_density(self, actual: np.ndarray) -> np.ndarray:
        # Beside a heavy tail, the Jacobian would make 0 and less look likely.
        return np.where(actual > 0, self.inner.log_density(_log(actual)) - _log(actual), -1e3)

    def log_density_by_draw(self, actual: np.ndarray) -> np.ndarray:
        return np.asarray(self.inner.log_density_by_draw(_log(actual)) - _log(actual))

    def crps(self, actual: np.ndarray) -> np.ndarray:
        (mean, sd), centre = self.inner.moments(), self.moments()[0]
        z = (_log(actual) - mean) / np.where(sd > 0, sd, 1)
        below = special.ndtr(z - sd) - special.ndtr(-sd / np.sqrt(2))
        score = actual * (2 * special.ndtr(z) - 1) - 2 * centre * below
        return np.where(sd > 0, score, np.abs(actual - centre))

    def rescaled(self, change: Callable[[np.ndarray], np.ndarray]) -> Distribution:
        return OfLogarithms(self.inner.rescaled(change))


def mixed_moments(weights: Any, each: Sequence[tuple[Any, Any]]) -> tuple[Any, Any]:
    """The mean and the variance of a mixture, from those of its members."""
    first, pairs = each[0][0], [*zip(weights, each, strict=True)]
    mean = first + sum(weight * (own - first) for weight, (own, _) in pairs)
    return mean, sum(weight * (variance + (own - mean) ** 2) for weight, (own, variance) in pairs)


class Stacked(Distribution):
    """A weighted mixture of distributions. Averaging their quantiles would cover less."""

    def __init__(self, members: Sequence[Distribution], weights: np.ndarray) -> None:
        self.members, self.weights = members, weights
        self.freedom = min(each.freedom for each in members)

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        each = [(mean, sd**2) for mean, sd in (member.moments() for member in self.members)]
        mean, variance = mixed_moments(self.weights, each)
        return mean, np.sqrt(variance)

    def quantile(self, probability: float) -> np.ndarray:
        own = np.array([each.quantile(probability) for each in self.members])
        return _quantile(self, probability, own)

    def probability(self, actual: np.ndarray) -> np.ndarray:
        return np.tensordot(self.weights, [each.probability(actual) for each in self.members], 1)

    def log_density(self, actual: np.ndarray) -> np.ndarray:
        each = [
            np.log(weight) + one.log_density(actual)
            for weight, one in zip(self.weights, self.members, strict=True)
        ]
        return np.asarray(np.logaddexp.reduce(each))

    def crps(self, actual: np.ndarray) -> np.ndarray:
        return (
            crps_by_quadrature(self, actual)
            if len(self.members) > 1
            else self.members[0].crps(actual)
        )

    def rescaled(self, change: Callable[[np.ndarray], np.ndarray]) -> Distribution:
        return Stacked([each.rescaled(change) for each in self.members], self.weights)


def distribution_to_tree(distribution: Distribution) -> dict[str, Any]:
    if isinstance(distribution, OfLogarithms):
        return {"of_logarithms": distribution_to_tree(distribution.inner)}
    return dict(vars(distribution))


def distribution_from_tree(tree: dict[str, Any]) -> Distribution:
    if "of_logarithms" in tree:
        return OfLogarithms(distribution_from_tree(tree["of_logarithms"]))
    if "skew" not in tree:
        return Mixture(**tree)
    given: dict[str, Any] = tree | {"skew": Skew(*tree["skew"])}
    return SkewMixture(**given)
