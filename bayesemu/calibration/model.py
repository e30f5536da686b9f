"""The NumPyro model over a simulator's inputs."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax.scipy.linalg import block_diag
from jax.scipy.special import logsumexp

from bayesemu.calibration.sampling import Unknowns
from bayesemu.misfit.components import Reduction, TrailingComponents
from bayesemu.misfit.normals import Normals, ValuePredictor, in_order
from bayesemu.misfit.trials import FACTORS, LOG_WEIGHTS
from bayesemu.numerics import gaussian
from bayesemu.numerics.records import Array, record
from bayesemu.observations.ranges import log_chance
from bayesemu.process.priors import Prior


def log_densities(normals: Normals, ends: Any, below: Any, above: Any, more: Any) -> Array:
    """The log density of each value alone, or the log chance of a range. `more` is a variance."""
    # Unequal sides make a split normal, whose height must not jump at its peak.
    is_range = ends[0] < ends[1]
    gap = normals.mean - jnp.where(is_range, 0, ends[0])
    sides = [jnp.sqrt(side + normals.variance + more) for side in (below, above)]
    scale = jnp.where(gap > 0, sides[1], sides[0])
    height = (sides[0] + sides[1]) / 2
    each = -jnp.log(height) - ((gap / scale) ** 2 + gaussian.LOG_TWO_PI) / 2
    each = jnp.where(is_range, log_chance(normals.mean, height, ends), each)
    return logsumexp(jnp.log(normals.weights) + each, axis=0)


@record
class UnknownDiscrepancy:
    """What the components' likelihood needs when the discrepancy is estimated."""

    trailing: TrailingComponents
    record: Array  # Its covariance, in the components and then the trailing ones.
    lags: Array | None  # In steps, between the values.


@record
class CalibrationModel:
    unknowns: Unknowns
    predictors: tuple[ValuePredictor, ...]
    places: tuple[Array, ...]  # Each predictor's, among the observations.
    order: Array
    below: Array  # The record's variance on each side.
    above: Array
    discrepancy: Array  # The variance, where it is given.
    group: Array  # The series or output that each observation belongs to.
    alone: Array | None  # 1 for those that count each by itself.
    reduction: Reduction | None  # Of the others.
    unknown_discrepancy: UnknownDiscrepancy | None
    priors: dict[str, Prior]

    def __call__(self) -> None:
        x = self.unknowns.sample()
        drawn = {name: numpyro.sample(name, prior.build()) for name, prior in self.priors.items()}
        numpyro.factor("observed", logsumexp(self.by_combination(x, drawn)))

    def by_combination(self, x: Array, drawn: dict[str, Any]) -> Array:
        """The log likelihood at each combination of the discrete inputs, with its log chance."""

        def at(point: Array) -> Array:
            predicted = [predict.traced(point[None]) for predict in self.predictors]
            return self.log_likelihood(predicted, drawn)[0]

        return self.unknowns.by_combination(at, x)

    def discrepancy_at(self, drawn: dict[str, Any]) -> Array:
        """Noise of an unknown size is no different, for values that are measured once."""
        sd = drawn.get("discrepancy_sd", drawn.get("noise_sd"))
        return self.discrepancy if sd is None else sd[..., self.group] ** 2

    def each_by_itself(self, normals: list[Normals], discrepancy: Array) -> Array:
        each = [
            log_densities(own, one.ends, self.below[at], self.above[at], discrepancy[..., at])
            for own, one, at in zip(normals, self.predictors, self.places, strict=True)
        ]
        return jnp.hstack(each)[:, self.order]

    def log_likelihood(self, normals: list[Normals], drawn: dict[str, Any]) -> Array:
        """The log likelihood at each point. If any parameter is `drawn`, there is one point."""
        discrepancy = self.discrepancy_at(drawn)
        total = jnp.zeros(1)
        if self.alone is not None:
            total += self.each_by_itself(normals, discrepancy) @ self.alone
        if self.reduction is None:
            return total
        mean, variance = in_order(normals, self.order)
        if self.unknown_discrepancy is None:
            gap, own = self.reduction.misfit(mean, variance)
            squares, log_determinants = self.reduction.by_factor(gap, own)
            misfits = squares + log_determinants
        else:
            rho = drawn.get("rho")
            misfits = self._misfits_with_discrepancy(mean, variance, discrepancy, rho)[:, None]
        return total + logsumexp(LOG_WEIGHTS[:, None] - misfits / 2, axis=0)

    def _misfits_with_discrepancy(
        self, mean: Array, variance: Array, discrepancy: Array, rho: Any
    ) -> Array:
        assert self.reduction and self.unknown_discrepancy
        trailing = self.unknown_discrepancy.trailing
        used = self.reduction.used
        gap, own = (each[0] for each in self.reduction.misfit(mean, variance))
        gaps = jnp.concatenate([gap, trailing.gap])
        group = self.group[used]
        directions = jnp.vstack([self.reduction.projection, trailing.projection])
        roots = directions * jnp.sqrt(discrepancy[used])
        lagged = roots
        if self.unknown_discrepancy.lags is not None:
            lags = self.unknown_discrepancy.lags
            lagged = roots @ ((group[:, None] == group) * rho[group] ** lags)
        settled = self.unknown_discrepancy.record + lagged @ roots.T

        def misfit(factor: Array) -> Array:
            total = settled + block_diag(jnp.diag(factor * own), trailing.covariance)
            inverse, log_determinant = gaussian.invert(total * (1 + 1e-9 * np.eye(len(total))))
            return gaps @ inverse @ gaps + log_determinant

        correction = self.reduction.determinant_correction(own[None])[:, 0]
        return self.reduction.power * jax.lax.map(misfit, FACTORS) + correction
