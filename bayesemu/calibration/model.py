"""An observation is the simulator, plus the emulator's error, a discrepancy and noise.

This is the model of Kennedy and O'Hagan (2001). The three errors are integrated out. Points whose
errors correlate are scored together, as normal. Each of the others has its exact distribution.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax.scipy.special import logsumexp

from bayesemu.calibration.density import log_densities
from bayesemu.calibration.discrepancy import Discrepancy, Values
from bayesemu.calibration.emulator_error import Covariance, EmulatorError
from bayesemu.calibration.inputs import Unknowns
from bayesemu.calibration.noise import Noise
from bayesemu.misfit.normals import Normals
from bayesemu.numerics.records import Array, record
from bayesemu.process.parameters import Parameter, Priors


@record
class CalibrationModel:
    unknowns: Unknowns
    parameters: tuple[Parameter, ...]  # Of the discrepancy and the noise.
    simulator: Any  # A `Simulator`. Until it is sampled, it may be `Deferred`.
    emulator_error: EmulatorError | None
    discrepancy: Discrepancy
    noise: Noise
    together: Array  # The points whose errors correlate, and are scored jointly.
    alone: Array  # The points that are scored one by one.

    def __call__(self) -> None:
        x = self.unknowns.sample()
        values = Priors(self.parameters).sample_all()
        numpyro.factor("observed", logsumexp(self.by_combination(x, values)))

    @property
    def factorises(self) -> bool:
        """Whether each evaluation factorises a covariance."""
        return self.emulator_error is not None and self.emulator_error.factorises

    def by_combination(self, x: Array, values: Values) -> Array:
        """The log likelihood at each combination of the discrete inputs, with its log chance."""

        def at(x: Array) -> Array:
            return self.log_likelihood(x, values, self.simulator.whole(jnp.asarray(x)[None]))

        return self.unknowns.by_combination(at, x)

    def log_likelihood(self, x: Array, values: Values, normals: Normals) -> Array:
        """`normals` is the simulator's prediction at the one point x."""
        pooled = self.noise.pooled(values["noise_sd"])
        of_discrepancy = self.discrepancy.sd(values) ** 2
        total = jnp.asarray(pooled.log_scatter)
        if self.alone.size:
            total += log_densities(normals, pooled.targets.plus(of_discrepancy))[
                0, self.alone
            ].sum()
        if self.emulator_error is None:
            return total
        others = Covariance(pooled.variance + of_discrepancy, self.noise.covariance)
        if self.discrepancy.related is not None:
            dense = self.discrepancy.covariance(values)
            others = Covariance(
                pooled.variance, dense + (0 if others.dense is None else others.dense)
            )
        rows = self.together
        others = jax.tree.map(lambda each: each[jnp.ix_(*[rows] * np.ndim(each))], others)
        mean, variance = (each[0, rows] for each in normals.pooled())
        return total + self.emulator_error.log_density(
            x, pooled.value[rows], mean, variance, others
        )
