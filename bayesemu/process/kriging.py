"""Columns of outputs that share one covariance over the runs, each with its own trend and scale.

One column is the classical emulator. Its variance is either integrated out under an inverse
gamma prior (Domingo 2019, chapter 2), or is part of the covariance.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bayesemu.kernels import product
from bayesemu.kernels.kernel import Kernel, between, variances, with_noise
from bayesemu.numerics import gaussian
from bayesemu.numerics.anchored import Anchored
from bayesemu.numerics.gaussian import Conditional, Dense, is_normal
from bayesemu.numerics.kronecker import Kronecker
from bayesemu.numerics.mixture import variance_factor
from bayesemu.numerics.records import Array
from bayesemu.process.process import Joint, Marginals, Process, Summary
from bayesemu.process.regression import Regression


class IntegratedT(Process):
    """y ~ N(Hβ, σ²K) with β and σ² integrated out, which is a multivariate t."""

    runs: Regression

    def __init__(self, kernel: Kernel, runs: Regression, *others: Any) -> None:
        super().__init__(runs, kernel, *others)

    @property
    def kernel(self) -> Kernel:
        return self.given[0]

    def _covariance(self) -> Dense | Kronecker | Anchored:
        runs, grid = self.runs, self.runs.grid
        if runs.near:
            return self._anchored()
        if grid is None:
            return Dense(with_noise(self.kernel, runs.x, runs.jitter, runs.known_variance))
        smooth, noise = variances(self.kernel, runs.x[:1])
        level = noise[0] + runs.known_variance[0] + runs.jitter * smooth[0]
        return Kronecker(product.factors(self.kernel, grid.levels, grid.levels), level, grid.order)

    def _anchored(self) -> Anchored:
        runs, x, known = self.runs, jnp.asarray(self.runs.x), jnp.asarray(self.runs.known_variance)
        assert runs.near

        def among(rows: Array) -> Array:
            return with_noise(self.kernel, x[rows], runs.jitter, known[rows])

        return Anchored(among, runs.near, x, partial(between, self.kernel))

    def terms(self, standard: Array) -> tuple[Array, Array]:
        """The log determinant, and each of these columns' quadratic form."""
        return self._covariance().terms(*self.runs.least_squares_of(standard))

    def varying_part(self, log_determinant: Array, quadratic: Array) -> Array:
        runs = self.runs
        if is_normal(runs.freedom):
            return -(log_determinant + quadratic) / 2
        freedom = runs.freedom - runs.held.sum()
        return -(log_determinant + freedom * jnp.log((runs.prior_sum + quadratic) / 2)) / 2

    def _total(self, log_determinant: Array, quadratic: Array) -> Array:
        each = self.varying_part(log_determinant, quadratic) + self.runs.constant
        return (self.runs.weights * each).sum()

    def _squared_scale(self, solved: Conditional) -> Array:
        runs = self.runs
        if is_normal(runs.freedom):
            return runs.scale**2
        return (
            runs.scale**2 * (runs.prior_sum + solved.quadratic) / (runs.freedom - runs.held.sum())
        )

    def log_density(self, runs: Regression) -> Array:
        return self._total(*self.terms(runs.standard))

    def _white_columns(self, key: Array, count: int) -> Array:
        """(runs, count, columns), independent between runs."""
        runs, columns = self.runs.standard.shape
        return jax.random.normal(key, (runs, count, columns))

    def draw(self, key: Array, count: int) -> Array:
        runs, (first, second, third) = self.runs, jax.random.split(key, 3)
        white = self._white_columns(first, count)
        values = self._covariance().colour(white.reshape(len(white), -1))
        if runs.proper:
            root = gaussian.whiten(runs.precision)[0].T
            values += (
                runs.regressors @ root @ jax.random.normal(second, (len(root), values.shape[1]))
            )
        values = values.reshape(white.shape).swapaxes(0, 1)
        if runs.proper and not is_normal(runs.freedom):
            shape = (runs.freedom - len(white)) / 2
            values *= jnp.sqrt(runs.prior_sum / 2 / jax.random.gamma(third, shape, (count, 1, 1)))
        return runs.regressors @ runs.offset + runs.scale * values

    def condition(self) -> Conditional:
        return self._covariance().condition(*self.runs.least_squares_of(self.runs.standard))

    def _inputs(self, points: Array) -> Array:
        """Without any rows of neighbours that follow them."""
        return points[:, : self.runs.x.shape[1]] if self.runs.near else points

    def _at(self, solved: Conditional, points: Array) -> tuple[Array, Any, Array]:
        """The mean at the points, their covariances with the runs, and their regressors."""
        runs, regressors = self.runs, self.runs.basis(self._inputs(points))
        cross: Any
        if runs.near:
            cross = self._anchored().cross(solved.whitener, points)
        elif runs.grid:
            cross = product.factors(self.kernel, [*points.T], runs.grid.levels)
        else:
            cross = between(self.kernel, points, runs.x)
        departure = solved.mean(cross, runs.unknown(regressors))
        return regressors @ runs.offset + runs.scale * departure, cross, runs.unknown(regressors)

    def marginals(self, solved: Conditional, points: Array, noise: Array) -> Marginals:
        mean, cross, regressors = self._at(solved, points)
        smooth, nugget = variances(self.kernel, self._inputs(points))
        left = jnp.maximum(smooth + solved.variance_change(cross, regressors), 0)
        squared_scale = self.runs.widening**2 * self._squared_scale(solved)
        return Marginals(mean, (left + noise * nugget)[:, None] * squared_scale)

    def location(self, solved: Conditional, points: Array) -> Array:
        return self._at(solved, points)[0]

    def joint(self, solved: Conditional, points: Array, noise: Array) -> tuple[Array, ...]:
        mean, cross, regressors = self._at(solved, points)
        points = self._inputs(points)
        if self.runs.near:  # With each point's own variance, which the other points cannot change.
            own = variances(self.kernel, points)[0] - cross.explained
            shared = self._anchored().covariance(solved.whitener, points, cross)
            added = solved.added(cross, regressors)
            smooth = gaussian.with_variances(shared, own) + added @ added.T
        else:
            smooth = between(self.kernel, points, points)
            smooth += solved.covariance_change(cross, regressors)
        nugget = jnp.diag(noise * variances(self.kernel, points)[1])
        return (
            mean,
            gaussian.tidy(smooth) + nugget,
            self.runs.widening * jnp.sqrt(self._squared_scale(solved)),
        )

    def _precision(self, solved: Conditional) -> tuple[Array, Array]:
        """The diagonal of Q, and QY."""
        if not self.runs.near:
            return solved.precision_diagonal(), solved.weights
        columns = jnp.hstack([solved.trend_weights, solved.weights])
        diagonal, product = self._anchored().precision(solved.whitener, columns)
        trend, weights = jnp.split(product, [len(solved.coefficients)], axis=1)
        # The trend comes from the scored runs, which need not include this one.
        taken = ((trend @ solved.trend_whitener.T) ** 2).sum(axis=1)
        return diagonal - (1 - self.runs.held[self.runs.left_out_rows]) * jnp.minimum(
            taken, 0.999 * diagonal
        ), weights

    def leave_one_out(self, solved: Conditional) -> tuple[Marginals, Array]:
        runs, rows, (diagonal, weights) = (
            self.runs,
            self.runs.left_out_rows,
            self._precision(solved),
        )
        variance = 1 / diagonal[:, None]
        error = weights * variance
        if not is_normal(runs.freedom):
            # Given its nearest runs, a run can be a far greater surprise than in its block.
            own = error * weights * (runs.held.sum() == 0)
            least = (0.01 if runs.near else 1e-15) * solved.quadratic
            others = jnp.maximum(runs.prior_sum + solved.quadratic - own, least)
            variance *= others / (runs.left_out_freedom - runs.held.sum())
        mean = runs.regressors[rows] @ runs.offset + runs.scale * (runs.standard[rows] - error)
        variance *= runs.widening**2
        varies = runs.scale > 0
        density = gaussian.log_student(error, variance, runs.left_out_freedom)
        density = jnp.where(varies, density - jnp.log(jnp.where(varies, runs.scale, 1.0)), 0.0)
        return Marginals(mean, variance * runs.scale**2), density.sum(axis=1)

    def summarise(self, solved: Conditional, cells: Array) -> Summary:
        mean = self.runs.offset
        root: Array = jnp.zeros((len(mean), 0))
        if self.runs.treatment != "known":
            mean, root = mean + self.runs.scale * solved.coefficients, solved.trend_whitener.T
        total = self._total(solved.log_determinant, solved.quadratic)
        return Summary(
            total, solved.pivot, (mean[:, cells], root, self._squared_scale(solved)[cells])
        )

    def recover(self, integrated: Any, generator: np.random.Generator | None) -> dict[str, Any]:
        mean, root, squared_scale = integrated
        variance = squared_scale * variance_factor(self.runs.freedom)
        if generator is not None:
            variance = (
                squared_scale * heavy_tails(self.runs.freedom, squared_scale.shape, generator) ** 2
            )
            normal = generator.standard_normal((len(mean), root.shape[-1], mean.shape[-1]))
            mean = mean + np.sqrt(variance)[:, None, :] * (root @ normal)
        return {"beta": self.runs.basis.to_data_units() @ mean, "variance": variance}

    def precision_between_runs(self, solved: Conditional, rows: np.ndarray) -> np.ndarray:
        if not self.runs.near:
            return solved.precision(rows)
        # As if there were no other runs. Those would only weaken the correlations.
        few = replace(self.runs.taking(rows), near=None)
        return jax.jit(IntegratedT(self.kernel, few).condition)().precision(np.arange(len(rows)))

    def cell_correlation(self, solved: Conditional) -> np.ndarray:
        return np.eye(len(self.runs.scale))

    def covariance(self, solved: Conditional, joint: tuple[np.ndarray, ...]) -> Joint:
        _, between_points, scale = joint
        between_cells = np.outer(scale, scale) * self.cell_correlation(solved)
        return Joint([between_points], [variance_factor(self.runs.freedom) * between_cells])

    def predictive_draws(
        self, solved: Any, joint: tuple[np.ndarray, ...], count: int, generator: np.random.Generator
    ) -> np.ndarray:
        mean, between_points, scale = joint
        white = generator.standard_normal((count, *mean.shape))
        normal = self.correlate_cells(solved, white, generator)
        tails = heavy_tails(self.runs.freedom, (count, 1, 1), generator)
        return np.asarray(mean + tails * scale * gaussian.correlate(between_points, normal))


class IntegratedNormal(IntegratedT):
    """y ~ N(Hβ, K) with β integrated out, for a kernel in the output's own units."""

    def __init__(self, kernel: Kernel, runs: Regression) -> None:
        super().__init__(kernel / jnp.where(runs.scale > 0, runs.scale, 1.0)[0] ** 2, runs)


def heavy_tails(
    freedom: float, shape: tuple[int, ...], generator: np.random.Generator
) -> np.ndarray:
    """The random factor that turns a normal draw into a t draw."""
    if np.isinf(freedom):
        return np.ones(shape)
    return np.sqrt(freedom / generator.chisquare(freedom, shape))
