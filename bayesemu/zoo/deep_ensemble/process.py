"""The distribution of the networks' errors, whose size is learned from runs that they never saw.

Its variance is that of the kriged residuals, which may change with the output's level, plus a
multiple of the variance between the networks. The likelihood is the product of the runs' held-out t
densities. Predictions are normal, at a width that recalibration sets.
"""

from dataclasses import replace
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from bayesemu.kernels import Matern32
from bayesemu.kernels.kernel import between
from bayesemu.numerics import gaussian
from bayesemu.numerics.padding import padded_rows
from bayesemu.numerics.records import Array, record
from bayesemu.process.process import Factored, Marginals, Prepared, Process, Summary
from bayesemu.zoo.deep_ensemble.ensemble import Ensemble

ERROR_DF = 5.0  # So that a few wild runs do not decide where the errors are large.
MOST_LEVEL = 5.0  # In sds of the output.


@record
class NetworkRuns(Prepared):
    ensemble: Ensemble
    # The kriging of the residuals:
    metric: Array
    lengthscale: Array  # The same for each input, in its own units, for users to read.
    nugget: Array
    anchors: Array  # Their features, times the metric.
    whitener: Array
    white_residuals: Array
    # Each run as it is predicted without itself:
    present: Array
    mean: Array  # (runs, cells)
    unexplained: Array
    spread: Array
    typical_unexplained: Array
    scale: Array  # Each cell's root mean square error, which is 0 if the cell is constant.
    judged: Array  # The cells whose spread counts.

    by_run: ClassVar = ("y", "mean", "unexplained", "spread")

    def observing(self, y: Array) -> Self:
        return replace(self, y=y)

    def counted(self) -> np.ndarray:
        return np.asarray(self.scale) > 0

    def padded(self) -> Self:
        rows, present = padded_rows(len(self.y))
        anchors = padded_rows(len(self.anchors))[0]
        more = 0, len(anchors) - len(self.anchors)
        return replace(
            self,
            **{name: getattr(self, name)[rows] for name in self.by_run},
            present=self.present[rows] * present,
            anchors=self.anchors[anchors],
            whitener=np.pad(self.whitener, more),
            white_residuals=np.pad(self.white_residuals, (more, (0, 0))),
        )

    @property
    def work(self) -> float:
        return len(self.anchors) / 16

    @property
    def likelihood_power(self) -> Array:
        """The cells of one run count as one value."""
        return 1 / jnp.maximum((self.scale > 0).sum(), 1)

    @property
    def divisor(self) -> Any:
        return self.scale + (self.scale == 0)

    def errors(self) -> Any:
        """Return the standardised held-out errors (runs, cells)."""
        return self.present[:, None] * (self.y.reshape(self.mean.shape) - self.mean) / self.divisor


class NetworkErrors(Process):
    runs: NetworkRuns

    def __init__(self, runs: NetworkRuns, *parameters: Array) -> None:
        super().__init__(runs, *parameters)

    def _variances(self, mean: Array, spread: Array) -> tuple[Array, Array]:
        """Return the factor on each point's kriging variance, and the variance of its noise."""
        runs = self.runs
        variance, spread_gain, level_slope, level_curvature = self.given
        level = (mean - runs.ensemble.centre).sum(axis=1) / (runs.ensemble.scale.sum() + 1e-300)
        level = jnp.clip(level, -MOST_LEVEL, MOST_LEVEL)
        logarithm = level_slope * jnp.arcsinh(level) + level_curvature * jnp.log1p(level**2) / 2
        own = variance * jnp.exp(logarithm) / (runs.typical_unexplained + runs.nugget)
        return own + spread_gain * spread / runs.typical_unexplained, own * runs.nugget

    def _held_out(self) -> tuple[Marginals, Array]:
        runs = self.runs
        smooth, noise = self._variances(runs.mean, runs.spread)
        variance = (smooth * runs.unexplained + noise)[:, None]
        density = gaussian.log_student(runs.errors(), variance, ERROR_DF) - jnp.log(runs.divisor)
        by_run = runs.present * (density * (runs.scale > 0)).sum(axis=1)
        return Marginals(runs.mean, variance * runs.scale**2), by_run

    def log_density(self, runs: NetworkRuns) -> Array:
        return runs.likelihood_power * NetworkErrors(runs, *self.given)._held_out()[1].sum()

    def draw(self, key: Array, count: int) -> Array:
        mean, variance = self._held_out()[0]
        return mean + jnp.sqrt(variance) * jax.random.t(key, ERROR_DF, (count, *mean.shape))

    def condition(self) -> Array:
        """No parameter changes the kriging, so there is nothing to factorise."""
        return jnp.zeros(())

    def _at(self, points: Array) -> tuple[Array, Array, Array, tuple[Array, Array]]:
        """Return the mean, the scaled features, the whitened covariances and the `_variances`."""
        runs = self.runs
        ensemble = runs.ensemble
        features = ensemble.encoder(points)
        units = ensemble.units(features)
        scaled = features * runs.metric
        cross = between(Matern32(1.0), scaled, runs.anchors) @ runs.whitener.T
        mean = ensemble.mean(units) + cross @ runs.white_residuals
        spread = (ensemble.spread(units, runs.judged) / runs.divisor[runs.judged] ** 2).mean(axis=1)
        return mean, scaled, cross, self._variances(mean, spread)

    def marginals(self, solved: Any, points: Array, noise: Array) -> Marginals:
        mean, _, cross, (smooth, nugget) = self._at(points)
        variance = smooth * jnp.maximum(1 - (cross**2).sum(axis=1), 0) + noise * nugget
        return Marginals(mean, variance[:, None] * self.runs.scale**2)

    def joint(self, solved: Any, points: Array, noise: Array) -> tuple[Array, ...]:
        mean, scaled, cross, (smooth, nugget) = self._at(points)
        left = gaussian.tidy(between(Matern32(1.0), scaled, scaled) - cross @ cross.T)
        return mean, jnp.sqrt(smooth[:, None] * smooth) * left + jnp.diag(noise * nugget)

    def leave_one_out(self, solved: Any) -> tuple[Marginals, Array]:
        return self._held_out()

    def summarise(self, solved: Any, cells: Array) -> Summary:
        return Summary(self.log_density(self.runs), jnp.ones(()), ())

    def recover(self, integrated: Any, generator: np.random.Generator | None) -> dict[str, Any]:
        return {}

    def precision_between_runs(self, solved: Any, rows: np.ndarray) -> np.ndarray:
        return np.eye(rows.size)

    def of_first_points(self, joint: tuple[np.ndarray, ...], count: int) -> tuple[np.ndarray, ...]:
        return joint[0][:count], joint[1][:count, :count]

    def _shapes(self) -> np.ndarray:
        """Return the root (runs, cells) of the correlation of the cells' held-out errors."""
        errors = np.asarray(self.runs.errors())
        return errors / np.maximum(np.linalg.norm(errors, axis=0), 1e-300)

    def covariance(self, solved: Any, joint: tuple[np.ndarray, ...]) -> Factored:
        root = self._shapes() * self.runs.scale
        return Factored([joint[1]], [root.T @ root])

    def correlate_cells(
        self, solved: Any, white: np.ndarray, generator: np.random.Generator
    ) -> np.ndarray:
        root = np.linalg.qr(self._shapes(), mode="r")
        return np.asarray(white[..., : len(root)] @ root)

    def predictive_errors(
        self, solved: Any, joint: tuple[np.ndarray, ...], count: int, generator: np.random.Generator
    ) -> np.ndarray:
        white = generator.standard_normal((count, *joint[0].shape))
        normal = self.correlate_cells(solved, white, generator)
        return np.asarray(self.runs.scale * gaussian.correlate(joint[1], normal))
