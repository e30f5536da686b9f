"""What a prediction is: a distribution for each value, made of t distributions."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import jax
import numpy as np

from bayesemu.distributions.numerical import crps_by_quadrature
from bayesemu.distributions.transform import FAR, IDENTITY, Identity, Transform
from bayesemu.errors import InputError
from bayesemu.numerics.records import Array, namespace, record


class Limits(NamedTuple):
    """Censoring: a value past a threshold is put on that end. Both arrays are (2, cells)."""

    ends: Array
    thresholds: Array  # They differ from the ends only if the output jumps.

    def applied(self, values: Array) -> Any:
        xp = namespace(values, self.ends)
        (low, high), (first, last) = self
        return xp.where(values < first, low, xp.where(values > last, high, values))


class Part(NamedTuple):
    """One member of a mixture, which is near to a normal before its transform."""

    weight: Any
    latent: "Distribution"
    transform: Transform
    limits: Limits | None = None

    def to_output(self, latent: Array) -> Any:
        free = self.transform.to_output(latent)
        return free if self.limits is None else self.limits.applied(free)


@record
class Distribution(ABC):
    """A pytree of marginals. `moments` and `parts` work in JAX too, and the rest in NumPy."""

    @abstractmethod
    def moments(self) -> tuple[Any, Any]:
        """Return the mean and the variance."""

    @abstractmethod
    def quantile(self, probability: float) -> np.ndarray: ...

    @abstractmethod
    def cdf(self, actual: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def log_density(self, actual: np.ndarray) -> np.ndarray: ...

    def log_density_by_draw(self, actual: np.ndarray) -> np.ndarray:
        """Return the log density under each draw of the parameters, as WAIC needs it."""
        return self.log_density(actual)[None]

    def crps(self, actual: np.ndarray) -> np.ndarray:
        """Return the continuous ranked probability score (Gneiting and Raftery 2007)."""
        return crps_by_quadrature(self, actual)

    def parts(self) -> list[Part]:
        return [Part(1.0, self, IDENTITY)]

    def least_df(self) -> float:
        """Return the fewest degrees of freedom of the t distributions within it."""
        return min(each.least_df() for each in self._flatten()[0] if isinstance(each, Distribution))

    def widened(self, factor: Any, added: Any = 0.0) -> "Distribution":
        """Multiply the scale of each t distribution within it, and then add to its square."""
        children, structure = self._flatten()
        return structure.unflatten(
            each.widened(factor, added) if isinstance(each, Distribution) else each
            for each in children
        )

    def of_rows(self, rows: slice, count: int) -> "Distribution":
        """Keep some of its `count` rows, which are the last axis but one."""

        def pick(each: Any) -> Any:
            if isinstance(each, Distribution):
                return each.of_rows(rows, count)
            return each[..., rows, :] if np.shape(each)[-2:-1] == (count,) else each

        children, structure = self._flatten()
        return structure.unflatten(map(pick, children))

    def _flatten(self) -> tuple[list[Any], Any]:
        return jax.tree.flatten(self, lambda at: at is not self and isinstance(at, Distribution))


class LeftOut(NamedTuple):
    distribution: Distribution  # (runs, cells)
    pareto_k: np.ndarray | None = None  # For each run, if the parameters were reweighted.


def with_variance(left_out: LeftOut, runs: int) -> Distribution:
    """Refuse leave-one-out predictions that have too few degrees of freedom for a variance."""
    if left_out.distribution.least_df() <= 2:
        raise InputError(
            f"With one of {runs} runs left out, too few remain for this trend. Use a simpler "
            "trend, or add runs."
        )
    return left_out.distribution


def mixed_moments(weights: Any, means: Any, variances: Any) -> tuple[Any, Any]:
    """Return a mixture's moments from its members', which lie along the first axis."""
    if len(means) == 1:
        return means[0], variances[0]
    mean = means[0] + (weights * (means - means[0])).sum(axis=0)  # Equal means stay exact.
    return mean, (weights * (variances + (means - mean) ** 2)).sum(axis=0)


def weighted_moments(weights: Any, each: list[tuple[Any, Any]]) -> tuple[Any, Any]:
    """Return a mixture's moments from a weight and a pair of moments for each member."""
    xp = namespace(*weights, *each[0])
    means, variances = (xp.stack(moment) for moment in zip(*each, strict=True))
    return mixed_moments(xp.asarray(weights).reshape(-1, *[1] * (means.ndim - 1)), means, variances)


@record
class Transformed(Distribution):
    latent: Distribution
    transform: Transform

    def moments(self) -> tuple[Any, Any]:
        return self.transform.moments(*self.latent.moments())

    def quantile(self, probability: float) -> np.ndarray:
        return self.transform.to_output(self.latent.quantile(probability))

    def cdf(self, actual: np.ndarray) -> np.ndarray:
        return self.latent.cdf(self.transform.nearest_latent(actual))

    def log_density(self, actual: np.ndarray) -> np.ndarray:
        latent = self.latent.log_density(self.transform.nearest_latent(actual))
        # Beside a heavy tail, the Jacobian would make impossible outputs look likely.
        impossible = actual <= self.transform.lowest
        return np.where(impossible, -1e3, latent + self.transform.log_jacobian(actual))

    def log_density_by_draw(self, actual: np.ndarray) -> np.ndarray:
        latent = self.latent.log_density_by_draw(self.transform.nearest_latent(actual))
        return latent + self.transform.log_jacobian(actual)

    def crps(self, actual: np.ndarray) -> np.ndarray:
        return self.transform.crps(self, actual)

    def parts(self) -> list[Part]:
        return [Part(1.0, self.latent, self.transform)]


def transformed(latent: Distribution, transform: Transform) -> Distribution:
    return latent if isinstance(transform, Identity) else Transformed(latent, transform)


@record
class Censored(Distribution):
    """A censored distribution. Quantiles are exact, and moments are summed over its parts.

    At a limit the density and the probability are those of the fit, which took that value as it is.
    """

    inner: Distribution
    ends: Array

    def moments(self) -> tuple[Any, Any]:
        xp = namespace(*jax.tree.leaves(self))
        ends = xp.clip(self.ends, -FAR, FAR)
        weights, latents, transforms, _ = zip(*self.inner.parts(), strict=True)
        each = []
        for latent, transform in zip(latents, transforms, strict=True):
            mean, variance = transform.censored_moments(*latent.moments(), ends)
            each.append((xp.clip(mean, *ends), xp.maximum(variance, 0)))
        mean, variance = weighted_moments(weights, each)
        return xp.clip(mean, *ends), variance

    def quantile(self, probability: float) -> np.ndarray:
        return np.clip(self.inner.quantile(probability), *self.ends)

    def cdf(self, actual: np.ndarray) -> np.ndarray:
        within = self.inner.cdf(actual)
        return np.where(actual < self.ends[0], 0.0, np.where(actual > self.ends[1], 1.0, within))

    def log_density(self, actual: np.ndarray) -> np.ndarray:
        return self.inner.log_density(actual)

    def crps(self, actual: np.ndarray) -> np.ndarray:
        return crps_by_quadrature(self.inner, actual, self.ends)

    @property
    def limits(self) -> Limits:
        return Limits(self.ends, self.ends)

    def parts(self) -> list[Part]:
        return [part._replace(limits=self.limits) for part in self.inner.parts()]


def censored(free: Distribution, ends: Array) -> Distribution:
    """Censor a distribution at these ends, unless it is censored already."""
    return free if free.parts()[0].limits else Censored(free, ends)
