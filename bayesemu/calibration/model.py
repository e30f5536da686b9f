"""An observation is the simulator, plus the emulator's error, a discrepancy and noise.

This is the model of Kennedy and O'Hagan (2001). The three errors are integrated out. Points whose
errors correlate are scored together, as normal. Each of the others has its exact distribution.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax.scipy.special import logsumexp

from bayesemu.calibration.density import Targets, log_densities
from bayesemu.calibration.discrepancy import Discrepancy, Values
from bayesemu.calibration.emulator_error import Covariance, EmulatorError
from bayesemu.calibration.inputs import Unknowns
from bayesemu.calibration.noise import Noise
from bayesemu.misfit.normals import Normals, Simulator
from bayesemu.numerics.records import Array, record
from bayesemu.process.parameters import Parameter, Priors


def each_by_itself(simulator: Simulator, normals: list[Normals], targets: Targets) -> Array:
    """Return the log density (points, rows) of each row, whatever the other rows are."""
    pairs = zip(normals, simulator.rows, strict=True)
    return simulator.in_order([log_densities(own, targets.take(rows)) for own, rows in pairs])


@record
class CalibrationModel:
    unknowns: Unknowns
    parameters: tuple[Parameter, ...]  # Of the discrepancy and the noise.
    simulator: Simulator
    emulator_error: EmulatorError | None
    discrepancy: Discrepancy
    noise: Noise
    together: Array  # The points that the emulator's error is of,
    alone: Array  # and the others.

    def __call__(self) -> None:
        x = self.unknowns.sample()
        values = Priors(self.parameters).sample_all()
        numpyro.factor("observed", logsumexp(self.by_combination(x, values)))

    def by_combination(self, x: Array, values: Values) -> Array:
        """The log likelihood at each combination of the discrete inputs, with its log chance."""
        pooled = self.noise.pooled(values["noise_sd"])
        of_discrepancy = self.discrepancy.sd(values) ** 2
        targets = pooled.targets.plus(of_discrepancy)
        others = Covariance(pooled.variance + of_discrepancy, self.noise.covariance)
        if self.discrepancy.related is not None:
            dense = self.discrepancy.covariance(values)
            others = Covariance(
                pooled.variance, dense + (0 if others.dense is None else others.dense)
            )
        rows = self.together
        others = jax.tree.map(lambda each: each[jnp.ix_(*[rows] * np.ndim(each))], others)

        def log_likelihood(x: Array) -> Array:
            normals = self.simulator(jnp.asarray(x)[None])
            total = jnp.asarray(pooled.log_scatter)
            if self.alone.size:
                total += each_by_itself(self.simulator, normals, targets)[0, self.alone].sum()
            if self.emulator_error is not None:
                mean, variance = (each[0, rows] for each in self.simulator.pooled(normals))
                value = pooled.value[rows]
                total += self.emulator_error.log_density(x, value, mean, variance, others)
            return total

        return self.unknowns.by_combination(log_likelihood, x)
