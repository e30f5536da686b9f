"""Columns of outputs that share one covariance over the runs, each with its own trend and scale.

One column is the classical emulator. Its variance is either integrated out under an inverse
gamma prior (Domingo 2019, chapter 2), or is part of the covariance.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bayesemu.distributions.student import heavy_tails, variance_factor
from bayesemu.kernels.kernel import Kernel, variances
from bayesemu.numerics import gaussian
from bayesemu.numerics.gaussian import Conditional
from bayesemu.numerics.records import Array
from bayesemu.process.process import Factored, Marginals, Process, Summary
from bayesemu.process.regression import Regression
from bayesemu.solvers.solver import System


class IntegratedT(Process):
    """y ~ N(Hβ, σ²K) with β and σ² integrated out, which is a multivariate t.

    Args:
        kernel: K, which is a correlation, give or take a factor.
        runs: Those that the function was given, or `runs.about(mean)`.
        *others: Any parameters that a subclass has besides.

    Examples:
        >>> def model(runs, priors, correlation):
        ...     kernel = correlation(priors.sample("lengthscale")) + be.kernels.Nugget(1e-6)
        ...     numpyro.sample("y", be.parts.IntegratedT(kernel, runs), obs=runs.y)
    """

    runs: Regression

    def __init__(self, kernel: Kernel, runs: Regression, *others: Any) -> None:
        super().__init__(runs, kernel, *others)

    @property
    def kernel(self) -> Kernel:
        return self.given[0]

    @property
    def _system(self) -> System:
        return self.runs.system(self.kernel)

    def terms(self, standard: Array) -> tuple[Array, Array]:
        """Return the log determinant, and each of these columns' quadratic form."""
        return self.runs.solver.terms(self._system, standard)

    def varying_part(self, log_determinant: Array, quadratic: Array) -> Array:
        runs = self.runs
        if runs.normal:
            return -(log_determinant + quadratic) / 2
        df = runs.df - runs.held.sum()
        return -(log_determinant + df * jnp.log((runs.prior_sum + quadratic) / 2)) / 2

    def _total(self, log_determinant: Array, quadratic: Array) -> Array:
        each = self.varying_part(log_determinant, quadratic) + self.runs.constant
        return (self.runs.weights * each).sum()

    def _squared_scale(self, solved: Conditional) -> Array:
        runs = self.runs
        if runs.normal:
            return runs.scale**2
        return runs.scale**2 * (runs.prior_sum + solved.quadratic) / (runs.df - runs.held.sum())

    def log_density(self, runs: Regression) -> Array:
        return self._total(*self.terms(runs.standard))

    def _white_columns(self, key: Array, count: int) -> Array:
        """Draw (runs, count, columns), independent between runs."""
        runs, columns = self.runs.standard.shape
        return jax.random.normal(key, (runs, count, columns))

    def draw(self, key: Array, count: int) -> Array:
        runs = self.runs
        first, second, third = jax.random.split(key, 3)
        white = self._white_columns(first, count)
        values = runs.solver.matrix(self._system).colour(white.reshape(len(white), -1))
        if runs.proper:
            root = gaussian.whiten(runs.precision)[0].T
            standard = jax.random.normal(second, (len(root), values.shape[1]))
            values += runs.regressors @ root @ standard
        values = values.reshape(white.shape).swapaxes(0, 1)
        if runs.proper and not runs.normal:
            shape = (runs.df - runs.present.sum()) / 2
            values *= jnp.sqrt(runs.prior_sum / 2 / jax.random.gamma(third, shape, (count, 1, 1)))
        count = len(runs.x)  # Any further rows are of derivatives.
        return runs.mean_at(runs.x, runs.regressors[:count]) + runs.scale * values[:, :count]

    def condition(self) -> Conditional:
        return self.runs.solver.condition(self._system, self.runs.standard)

    def _at(self, solved: Conditional, points: Array) -> tuple[Array, Any, Array]:
        """Return the mean at the points, their covariances with the runs, and their regressors."""
        runs = self.runs
        regressors = runs.basis(points)
        cross = runs.solver.cross(self._system, solved, points)
        departure = solved.mean(cross, runs.unknown(regressors))
        mean = runs.mean_at(points, regressors) + runs.scale * departure
        return mean, cross, runs.unknown(regressors)

    def marginals(self, solved: Conditional, points: Array, noise: Array) -> Marginals:
        mean, cross, regressors = self._at(solved, points)
        smooth, nugget = variances(self.kernel, points)
        left = jnp.maximum(solved.variance(smooth, cross, regressors), 0)
        return Marginals(mean, (left + noise * nugget)[:, None] * self._squared_scale(solved))

    def location(self, solved: Conditional, points: Array) -> Array:
        return self._at(solved, points)[0]

    def joint(self, solved: Conditional, points: Array, noise: Array) -> tuple[Array, ...]:
        mean, cross, regressors = self._at(solved, points)
        smooth = self.runs.solver.covariance(self._system, solved, points, cross, regressors)
        nugget = jnp.diag(noise * variances(self.kernel, points)[1])
        return mean, gaussian.tidy(smooth) + nugget, jnp.sqrt(self._squared_scale(solved))

    def leave_one_out(self, solved: Conditional) -> tuple[Marginals, Array]:
        runs = self.runs
        rows = runs.solver.left_out_rows
        diagonal, weights = runs.solver.precision(self._system, solved)
        variance = 1 / diagonal[:, None]
        error = weights * variance
        if not runs.normal:
            own = error * weights * (runs.held.sum() == 0)
            least = runs.solver.least_left * solved.quadratic
            others = jnp.maximum(runs.prior_sum + solved.quadratic - own, least)
            variance *= others / (runs.left_out_df - runs.held.sum())
        centre = runs.mean_at(runs.x[rows], runs.regressors[rows])
        mean = centre + runs.scale * (runs.standard[rows] - error)
        varies = runs.scale > 0
        density = gaussian.log_student(error, variance, np.inf if runs.normal else runs.left_out_df)
        density = jnp.where(varies, density - jnp.log(jnp.where(varies, runs.scale, 1.0)), 0.0)
        return Marginals(mean, variance * runs.scale**2), runs.present[rows] * density.sum(axis=1)

    def summarise(self, solved: Conditional, cells: Array) -> Summary:
        mean = self.runs.offset
        root: Array = jnp.zeros((len(mean), 0))
        if self.runs.treatment != "known":
            mean = mean + self.runs.scale * solved.coefficients
            root = solved.trend_whitener.T
        total = self._total(solved.log_determinant, solved.quadratic)
        coefficients = (mean[:, cells], root, self._squared_scale(solved)[cells])
        return Summary(total, solved.pivot, coefficients)

    def recover(self, integrated: Any, generator: np.random.Generator | None) -> dict[str, Any]:
        mean, root, squared_scale = integrated
        variance = squared_scale * variance_factor(self.runs.df)
        if generator is not None:
            tails = heavy_tails(self.runs.df, squared_scale.shape, generator)
            variance = squared_scale * tails**2
            normal = generator.standard_normal((len(mean), root.shape[-1], mean.shape[-1]))
            mean = mean + np.sqrt(variance)[:, None, :] * (root @ normal)
        return {"beta": self.runs.basis.to_data_units() @ mean, "variance": variance}

    def precision_between_runs(self, solved: Conditional, rows: np.ndarray) -> np.ndarray:
        return self.runs.solver.precision_between(self._system, solved, rows)

    def cell_correlation(self, solved: Conditional) -> np.ndarray:
        return np.eye(len(self.runs.scale))

    def of_first_points(self, joint: tuple[np.ndarray, ...], count: int) -> tuple[np.ndarray, ...]:
        mean, between_points, scale = joint
        return mean[:count], between_points[:count, :count], scale

    def covariance(self, solved: Conditional, joint: tuple[np.ndarray, ...]) -> Factored:
        _, between_points, scale = joint
        between_cells = np.outer(scale, scale) * self.cell_correlation(solved)
        return Factored([between_points], [variance_factor(self.runs.df) * between_cells])

    def predictive_errors(
        self, solved: Any, joint: tuple[np.ndarray, ...], count: int, generator: np.random.Generator
    ) -> np.ndarray:
        mean, between_points, scale = joint
        white = generator.standard_normal((count, *mean.shape))
        normal = self.correlate_cells(solved, white, generator)
        tails = heavy_tails(self.runs.df, (count, 1, 1), generator)
        return np.asarray(tails * scale * gaussian.correlate(between_points, normal))


class IntegratedNormal(IntegratedT):
    """y ~ N(Hβ, K) with β integrated out, for a kernel in the output's own units.

    Args:
        kernel: K, with its variance and any noise.
        runs: Those that the function was given, or `runs.about(mean)`.

    Examples:
        >>> def model(runs, priors, correlation):
        ...     kernel = priors.sample("variance") * correlation(1.0) + be.kernels.Nugget(0.01)
        ...     numpyro.sample("y", be.parts.IntegratedNormal(kernel, runs), obs=runs.y)
    """

    def __init__(self, kernel: Kernel, runs: Regression) -> None:
        super().__init__(kernel / jnp.where(runs.scale > 0, runs.scale, 1.0)[0] ** 2, runs)
