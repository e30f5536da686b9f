"""A measurement is the simulator, plus a discrepancy, plus noise (Kennedy and O'Hagan 2001).

Given the inputs and the parameters, all three are normal. So the discrepancy and the emulator's own
error are integrated out, and are recovered for predictions. A point is one value at one setting.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
from jax.scipy.special import logsumexp

from bayesemu.calibration.emulator_error import Simulator
from bayesemu.calibration.sampling import Unknowns
from bayesemu.kernels.family import Family
from bayesemu.kernels.kernel import with_noise
from bayesemu.numerics import gaussian
from bayesemu.numerics.records import Array, record
from bayesemu.observations.ranges import log_chance
from bayesemu.process.parameters import Parameter, Priors

JITTER = 1e-9  # Of a diagonal, so that points may coincide.


def kennedy_ohagan(experiment: "Experiment", priors: Priors) -> None:
    """The measurements are jointly normal. Any discrete inputs are summed over."""
    x = experiment.unknowns.sample()
    discrepancy = experiment.discrepancy(
        priors.sample("discrepancy_sd"), priors.sample("discrepancy_lengthscale")
    )
    noise_sd = priors.sample("noise_sd")

    def log_likelihood(x: Array) -> Array:
        mean, covariance = experiment.simulator(x)
        return experiment.measurements.log_density(mean, covariance + discrepancy, noise_sd)

    numpyro.factor("observed", logsumexp(experiment.unknowns.by_combination(log_likelihood, x)))


@record
class Discrepancy:
    series: Array  # Each point's.
    size: Array  # Times its series' sd.
    related: Array  # (points, points): 1 where the kernel applies, and otherwise 0.
    family: Family | None
    numbers: Array  # (points, coordinates), and then:
    levels: Array

    def __call__(self, sd: Array, lengthscale: Array | None) -> Array:
        """Return its covariance. Levels that differ are a distance of 1 apart."""
        correlation = self.related
        count = self.numbers.shape[1]
        if self.family is not None and lengthscale is not None:
            if count:
                correlation *= with_noise(self.family(lengthscale[:count]), self.numbers)
            differ = self.levels[:, None] != self.levels
            correlation *= jnp.exp(-(differ / lengthscale[count:]).sum(axis=-1))
        own = self.size * sd[self.series]
        return own[:, None] * correlation * own


class Pooled(NamedTuple):
    weights: Array  # The precision of each value.
    precision: Array  # Of each point's weighted mean.
    mean: Array


@record
class Measurements:
    """Repeats enter by their mean and their scatter. Their points come first, and then ranges'."""

    value: Array
    repeats: Array  # (points, values): 1 where a value is of that point.
    series: Array
    known_variance: Array
    known_covariance: Array  # (points, points), off the diagonal.
    ends: Array  # (2, ranges)
    edge_variance: Array

    def pooled(self, noise_sd: Array) -> Pooled:
        weights = 1 / (self.known_variance + noise_sd[self.series] ** 2)
        precision = self.repeats @ weights
        return Pooled(weights, precision, self.repeats @ (weights * self.value) / precision)

    def noise(self, pooled: Pooled) -> Array:
        """Return the covariance of the errors of the points' means."""
        return self.known_covariance + jnp.diag(1 / pooled.precision)

    def of_ranges(self, mean: Array, covariance: Array) -> Array:
        """Return the log chance of each. Ranges count one by one, as if they were independent."""
        own = slice(len(self.repeats), len(self.repeats) + self.ends.shape[1])
        sd = jnp.sqrt(jnp.diagonal(covariance)[own] + self.edge_variance)
        return log_chance(mean[own], sd, self.ends)

    def log_density(self, mean: Array, covariance: Array, noise_sd: Array) -> Array:
        count = len(self.repeats)
        pooled = self.pooled(noise_sd)
        inverse, log_determinant = gaussian.invert(covariance[:count, :count] + self.noise(pooled))
        gaps = pooled.mean - mean[:count]
        scatter = pooled.weights @ (self.value - pooled.mean @ self.repeats) ** 2
        sizes = log_determinant + jnp.log(pooled.precision).sum() - jnp.log(pooled.weights).sum()
        total = gaps @ inverse @ gaps + scatter + sizes + self.value.size * gaussian.LOG_TWO_PI
        return self.of_ranges(mean, covariance).sum() - total / 2

    def left_out(self, gaps: Array, inverse: Array, pooled: Pooled) -> Array:
        """Return each value's log density given the others (Bürkner, Gabry and Vehtari 2021)."""
        # First each point is predicted from the other points, and then from its other repeats too.
        whole = 1 / jnp.diagonal(inverse)
        variance = jnp.maximum(whole - 1 / pooled.precision, 0) @ self.repeats
        mean = (pooled.mean - whole * (inverse @ gaps)) @ self.repeats
        others = pooled.precision @ self.repeats - pooled.weights
        pulls = pooled.weights * (self.value - mean)
        variance /= 1 + variance * others
        mean += variance * (self.repeats @ pulls @ self.repeats - pulls)
        return gaussian.log_student(self.value - mean, variance + 1 / pooled.weights, np.inf)


class Recovered(NamedTuple):
    simulator: Array  # A draw at each point, given the measurements.
    discrepancy: Array
    log_densities: Array  # Of the values, and then of the ranges.
    mean: Array  # The emulator's, at each point.
    variance: Array
    discrepancy_variance: Array


@record
class Experiment:
    unknowns: Unknowns
    simulator: Simulator
    discrepancy: Discrepancy
    measurements: Measurements
    parameters: tuple[Parameter, ...]

    def __call__(self) -> None:
        kennedy_ohagan(self, Priors(self.parameters))

    def _given(self, sites: dict[str, Array]) -> tuple[Array, Array]:
        """Return the discrepancy's covariance, and the noise's sd."""
        values = {each.name: jnp.asarray(each.assemble(sites, ())) for each in self.parameters}
        lengthscale = values.get("discrepancy_lengthscale")
        return self.discrepancy(values["discrepancy_sd"], lengthscale), values["noise_sd"]

    def by_combination(self, x: Array, sites: dict[str, Array]) -> Array:
        discrepancy, noise_sd = self._given(sites)

        def log_likelihood(x: Array) -> Array:
            mean, covariance = self.simulator(x)
            return self.measurements.log_density(mean, covariance + discrepancy, noise_sd)

        return self.unknowns.by_combination(log_likelihood, x)

    def recover(self, x: Array, sites: dict[str, Array], white: Array) -> Recovered:
        """Turn white noise (3, points) into prior draws, and correct them (Matheron's rule)."""
        measurements = self.measurements
        count = len(measurements.repeats)
        discrepancy, noise_sd = self._given(sites)
        mean, covariance = self.simulator(x)
        pooled = measurements.pooled(noise_sd)
        noise = measurements.noise(pooled)
        total = covariance + discrepancy
        inverse = gaussian.invert(total[:count, :count] + noise)[0]
        errors, bias = _coloured(covariance, white[0]), _coloured(discrepancy, white[1])
        gaps = pooled.mean - mean[:count]
        weights = inverse @ (gaps - (errors + bias)[:count] - _coloured(noise, white[2, :count]))
        densities = (
            measurements.left_out(gaps, inverse, pooled),
            measurements.of_ranges(mean, total),
        )
        return Recovered(
            mean + errors + covariance[:, :count] @ weights,
            bias + discrepancy[:, :count] @ weights,
            jnp.concatenate(densities),
            mean,
            jnp.diagonal(covariance),
            jnp.diagonal(discrepancy),
        )


def _coloured(covariance: Array, white: Array) -> Array:
    if not white.size:
        return white
    jitter = JITTER * jnp.diagonal(covariance) + 1e-200
    return gaussian.factorise(gaussian.add_diagonal(covariance, jitter))[0] @ white
