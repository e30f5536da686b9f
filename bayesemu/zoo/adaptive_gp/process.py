"""A t process of the output after a skew."""

from collections.abc import Mapping

import jax.numpy as jnp

from bayesemu.kernels.kernel import Kernel
from bayesemu.numerics.gaussian import Conditional
from bayesemu.numerics.records import Array, record
from bayesemu.numerics.skew import Skew
from bayesemu.process.kriging import IntegratedT
from bayesemu.process.process import Marginals, Summary
from bayesemu.process.regression import Regression


@record
class SkewedRuns(Regression):
    centre: Array
    unit: Array

    def skew(self, values: Mapping[str, Array]) -> Skew:
        return Skew(values["skew"], self.centre, self.unit)


class SkewedT(IntegratedT):
    """Its predictions are of the latent values. Its densities and draws are of the outputs."""

    def __init__(self, kernel: Kernel, skew: Array, runs: SkewedRuns) -> None:
        super().__init__(
            kernel, runs.observing(runs.skew({"skew": skew}).to_latent(runs.y, jnp)), skew
        )

    @property
    def skew(self) -> Skew:
        return self.runs.skew({"skew": self.given[1]})  # type: ignore[return-value]

    def _log_slopes(self, y: Array, of_all: bool = False) -> Array:
        return self.runs.weights[0] * (of_all or 1 - self.runs.held) * self.skew.log_slope(y, jnp)

    def log_prob(self, value: Array) -> Array:
        latent = value if value is self.runs.y else self.skew.to_latent(value, jnp)
        return super().log_prob(latent) + self._log_slopes(value).sum(axis=-1)

    def draw(self, key: Array, count: int) -> Array:
        return self.skew.to_output(super().draw(key, count), jnp)

    def leave_one_out(self, solved: Conditional) -> tuple[Marginals, Array]:
        marginals, density = super().leave_one_out(solved)
        return marginals, density + self._log_slopes(self.runs.y, True)[self.runs.left_out_rows]

    def summarise(self, solved: Conditional, cells: Array) -> Summary:
        latent = super().summarise(solved, cells)
        return latent._replace(
            log_likelihood=latent.log_likelihood + self._log_slopes(self.runs.y).sum()
        )
