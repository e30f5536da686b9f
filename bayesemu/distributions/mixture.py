"""Mixtures over draws of the parameters, and over the members of a stack.

Their intervals come from the mixture's own quantiles, since averaged quantiles would cover less.
"""

from typing import Any

import jax
import numpy as np
from scipy import special

from bayesemu.distributions.distribution import Distribution, Part, mixed_moments, weighted_moments
from bayesemu.distributions.numerical import quantile_by_newton
from bayesemu.numerics.records import record


@record
class Mixture(Distribution):
    components: Distribution  # The draws lie along its first axis.
    weights: Any  # They broadcast against the components, and sum to 1 over draws.

    def moments(self) -> tuple[Any, Any]:
        return mixed_moments(self.weights, *self.components.moments())

    def quantile(self, probability: float) -> np.ndarray:
        return quantile_by_newton(self, probability, self.components.quantile(probability))

    def cdf(self, actual: np.ndarray) -> np.ndarray:
        return (self.weights * self.components.cdf(actual)).sum(axis=0)

    def log_density(self, actual: np.ndarray) -> np.ndarray:
        each = self.components.log_density(actual)
        peak = each.max(axis=0)
        return peak + np.log(np.maximum((self.weights * np.exp(each - peak)).sum(axis=0), 1e-300))

    def log_density_by_draw(self, actual: np.ndarray) -> np.ndarray:
        return self.components.log_density(actual)

    def crps(self, actual: np.ndarray) -> np.ndarray:
        if len(jax.tree.leaves(self.components)[0]) == 1:
            return self.components.crps(actual)[0]
        return super().crps(actual)


@record
class Stacked(Distribution):
    members: list[Distribution]
    weights: Any

    def moments(self) -> tuple[Any, Any]:
        return weighted_moments(self.weights, [member.moments() for member in self.members])

    def quantile(self, probability: float) -> np.ndarray:
        bracket = np.array([member.quantile(probability) for member in self.members])
        return quantile_by_newton(self, probability, bracket)

    def cdf(self, actual: np.ndarray) -> np.ndarray:
        return np.tensordot(self.weights, [member.cdf(actual) for member in self.members], 1)

    def log_density(self, actual: np.ndarray) -> np.ndarray:
        each = [np.log(weight) + member.log_density(actual) for weight, member in self._pairs()]
        return np.logaddexp.reduce(each)

    def crps(self, actual: np.ndarray) -> np.ndarray:
        return self.members[0].crps(actual) if len(self.members) == 1 else super().crps(actual)

    def parts(self) -> list[Part]:
        weighted = [(weight, part) for weight, member in self._pairs() for part in member.parts()]
        return [part._replace(weight=weight * part.weight) for weight, part in weighted]

    def _pairs(self) -> Any:
        return zip(self.weights, self.members, strict=True)


def waic_terms(log_densities: np.ndarray) -> np.ndarray:
    """Return each value's expected log density by WAIC, from its log density under each draw."""
    fit = special.logsumexp(log_densities, axis=0) - np.log(len(log_densities))
    return np.asarray(fit - log_densities.var(axis=0))
