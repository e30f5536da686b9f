"""Draws of the simulator and the discrepancy, given the measurements (Matheron's rule).

The likelihood integrates both out. Here they are jointly normal, with the emulator's own
correlation. A range or an open-ended error does not inform them.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bayesemu.calibration.discrepancy import Discrepancy, Values
from bayesemu.calibration.emulator_error import Covariance, OwnCorrelation, own_correlation
from bayesemu.calibration.noise import Noise
from bayesemu.calibration.problem import Problem
from bayesemu.compilation.programs import compiled
from bayesemu.misfit.simulator import Simulator
from bayesemu.numerics import gaussian
from bayesemu.numerics.padding import to_multiple
from bayesemu.numerics.records import Array, record
from bayesemu.observations.table import Table

JITTER = 1e-9  # Of a diagonal, so that points may coincide.
DRAWS_AT_ONCE = 32


class Recovered(NamedTuple):
    simulator: Any  # By point. `Recovery` gives the emulator's error there, in its sds.
    discrepancy: Any
    log_densities: Any  # By observation, given the others (Bürkner, Gabry and Vehtari 2021).


@record
class Recovery:
    """A sampler for the observed points, followed by the points that are to be predicted."""

    simulator: Simulator
    emulator_error: OwnCorrelation
    discrepancy: Discrepancy
    noise: Noise
    given: Array  # The points that inform the draws.

    def __call__(self, x: Array, values: Values, white: Array) -> Recovered:
        """Turn white noise (3, points) into draws from the prior, and correct them."""
        given, noise_sd = self.given, values["noise_sd"]
        block = jnp.ix_(given, given)
        mean, variance = (each[0] for each in self.simulator.pooled(self.simulator(x[None])))
        priors = self.emulator_error.covariance(x, variance), self.discrepancy.covariance(values)
        pooled = self.noise.pooled(noise_sd)
        noise = Covariance(pooled.variance, self.noise.covariance).matrix()[block]
        inverse = gaussian.invert((priors[0] + priors[1])[block] + noise)[0]
        error, bias = _coloured(priors[0], white[0]), _coloured(priors[1], white[1])
        gaps = pooled.value[given] - mean[given]
        weights = inverse @ (gaps - (error + bias)[given] - _coloured(noise, white[2, given]))

        # Each point is predicted from the other points, and then from its other repeats too.
        whole = 1 / jnp.diagonal(inverse)
        left_out_mean = mean.at[given].set(pooled.value[given] - whole * (inverse @ gaps))
        left_out_variance = variance.at[given].set(jnp.maximum(whole - pooled.variance[given], 0))
        return Recovered(
            (error + priors[0][:, given] @ weights) / jnp.sqrt(variance + 1e-200),
            bias + priors[1][:, given] @ weights,
            self.noise.given_repeats(left_out_mean, left_out_variance, noise_sd),
        )


def _coloured(covariance: Array, white: Array) -> Array:
    if not white.size:
        return white
    jitter = JITTER * jnp.diagonal(covariance) + 1e-200
    return gaussian.factorise(gaussian.add_diagonal(covariance, jitter))[0] @ white


def recovery_of(problem: Problem, points: Table, typical: np.ndarray) -> Recovery:
    correlation = own_correlation(
        problem.emulator_set.sources(points), problem.space.names, typical
    )
    parts = problem.simulator(points, traced=True), correlation, problem.discrepancy(points)
    return Recovery(*parts, problem.noise, np.flatnonzero(points.is_closed))


@compiled
def _at_draws(recovery: Recovery, draws: Any) -> Recovered:
    return jax.lax.map(lambda each: recovery(*each), draws)


def recover(
    problem: Problem, points: Table, x: np.ndarray, values: Values, generator: np.random.Generator
) -> Recovered:
    """Draw once at each of these draws of the inputs and the parameters."""
    recovery = recovery_of(problem, points, x)

    def of_rows(rows: np.ndarray) -> Recovered:
        white = generator.standard_normal((rows.size, 3, points.size))
        return _at_draws(recovery, (*jax.tree.map(lambda leaf: leaf[rows], (x, values)), white))

    batches = map(of_rows, to_multiple(np.arange(len(x)), DRAWS_AT_ONCE).reshape(-1, DRAWS_AT_ONCE))
    scores, *rest = jax.tree.map(lambda *each: np.concatenate(each)[: len(x)], *batches)
    return Recovered(problem.simulator(points, traced=False).outputs(x, scores), *rest)
