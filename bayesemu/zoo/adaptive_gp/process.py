"""A t process of the output after a sinh-arcsinh transform."""

from collections.abc import Mapping
from dataclasses import replace

import jax.numpy as jnp

from bayesemu.distributions.skew import Skew
from bayesemu.kernels.kernel import Kernel
from bayesemu.numerics.gaussian import Conditional
from bayesemu.numerics.records import Array, record
from bayesemu.process.kriging import IntegratedT
from bayesemu.process.process import Marginals, Summary
from bayesemu.process.regression import Regression


@record
class SkewedRuns(Regression):
    centre: Array
    unit: Array
    supported: Array

    def transform(self, values: Mapping[str, Array]) -> Skew:
        return Skew(values["skew"], self.centre, self.unit, self.supported)


class SkewedT(IntegratedT):
    """`IntegratedT` of the output after a sinh-arcsinh transform.

    Its predictions are of the latent values. Its densities and draws are of the outputs.

    Args:
        kernel: A correlation, give or take a factor.
        skew: The parameter of that name. At 0 the output is left as it is.
        runs: Those that the function was given, or `runs.about(mean)`.

    Examples:
        >>> def model(runs, priors, correlation, shape):
        ...     kernel = correlation(priors.sample("lengthscale")) + be.kernels.Nugget(1e-6)
        ...     skew = priors.sample("skew")
        ...     numpyro.sample("y", be.parts.SkewedT(kernel, skew, runs), obs=runs.y)
    """

    def __init__(self, kernel: Kernel, skew: Array, runs: SkewedRuns) -> None:
        transform = runs.transform({"skew": skew})
        if runs.noise_known:  # By the delta method.
            stretch = jnp.exp(2 * transform.log_jacobian(runs.y))
            runs = replace(runs, known_variance=stretch * runs.known_variance)
        super().__init__(kernel, runs.observing(transform.to_latent(runs.y)), skew)

    @property
    def skew(self) -> Skew:
        return self.runs.transform({"skew": self.given[1]})  # type: ignore[return-value]

    def _log_jacobians(self, y: Array) -> Array:
        return self.runs.weights[0] * self.runs.present * self.skew.log_jacobian(y)

    def _total_jacobian(self, y: Array) -> Array:
        return ((1 - self.runs.held) * self._log_jacobians(y)).sum(axis=-1)

    def log_prob(self, value: Array) -> Array:
        latent = value if value is self.runs.y else self.skew.to_latent(value)
        return super().log_prob(latent) + self._total_jacobian(value)

    def draw(self, key: Array, count: int) -> Array:
        return self.skew.to_output(super().draw(key, count))

    def leave_one_out(self, solved: Conditional) -> tuple[Marginals, Array]:
        marginals, density = super().leave_one_out(solved)
        return marginals, density + self._log_jacobians(self.runs.y)[self.runs.solver.left_out_rows]

    def summarise(self, solved: Conditional, cells: Array) -> Summary:
        latent = super().summarise(solved, cells)
        jacobian = self._total_jacobian(self.runs.y)
        return latent._replace(log_likelihood=latent.log_likelihood + jacobian)
