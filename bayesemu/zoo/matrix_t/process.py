"""The matrix-t process: Cov = Σ ⊗ A ⊗ C, over outputs, runs and times.

The regressors are a product too, of one factor for runs and one for times. Whitening by A and by
C therefore turns generalised least squares into two projections, and nothing larger than the data
is ever formed. Arrays of data are (outputs, runs, times).
"""

from dataclasses import replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax.scipy.special import multigammaln

from bayesemu.distributions.student import variance_factor
from bayesemu.kernels.kernel import Kernel, between, variances, with_noise
from bayesemu.numerics import gaussian
from bayesemu.numerics.gaussian import Dense
from bayesemu.numerics.padding import padded_rows
from bayesemu.numerics.records import Array, record, static
from bayesemu.numerics.trends import Basis
from bayesemu.process.process import Factored, Marginals, Prepared, Process, Summary


class Factor(NamedTuple):
    """What one of the two matrices, K, makes of its regressors H."""

    matrix: Array
    whitener: Array
    directions: Array  # An orthonormal basis of the whitened regressors.
    trend_root: Array  # Times its transpose, (HᵀK⁻¹H)⁻¹.
    log_determinant: Array
    trend_determinant: Array


class MatrixFactors(NamedTuple):
    runs: Factor
    times: Factor
    coefficients: Array  # (outputs, terms of inputs, terms of time)
    residual: Array  # Whitened on both sides.
    weights: Array  # Whitened over runs alone, (runs, cells), in the data's units.
    squares: Array  # S


def _factor(matrix: Array, regressors: Array) -> Factor:
    whitener, log_determinant = gaussian.whiten(matrix)
    white = whitener @ regressors
    inverse_root, trend_determinant = gaussian.whiten(white.T @ white)
    root = inverse_root.T
    return Factor(matrix, whitener, white @ root, root, log_determinant, trend_determinant)


@record
class MatrixRuns(Prepared):
    basis: Basis  # Of the inputs.
    time_basis: Basis
    x: Array
    present: Array  # 0 for padding.
    times: Array  # (times, 1)
    over_runs: Array
    over_time: Array
    standard: Array  # The outputs are the trend at `offset`, plus `mixing` times these.
    offset: Array
    mixing: Array  # It has more rows than columns if some outputs follow from the others.
    independent: Array  # The rows of `mixing` that do not.
    log_scale: Array  # log |det| of those.
    log_volume: Array  # What the scaling of the regressors does to a flat prior.
    varies: Array  # 0 if the trend fits every output exactly, and otherwise 1.
    spare: Any  # N - q
    normal: bool = static()  # Whether Σ is fixed, so that `df` is infinite.

    @property
    def left_out_df(self) -> float:
        return self.df - len(self.times)

    def observing(self, y: Array) -> Self:
        by_output = y.reshape(len(y), -1, len(self.times)).swapaxes(0, 1)
        residual = (by_output - self.over_runs @ self.offset @ self.over_time.T)[self.independent]
        white = jnp.tensordot(jnp.linalg.inv(self.mixing[self.independent]), residual, 1)
        return replace(
            self, standard=jnp.where(self.varies > 0, self.present[:, None] * white, self.standard)
        )

    def padded(self) -> Self:
        rows, present = padded_rows(len(self.y))
        return replace(
            self,
            y=self.y[rows],
            x=self.x[rows],
            present=present,
            over_runs=present[:, None] * self.over_runs[rows],
            standard=present[:, None] * self.standard[:, rows],
        )

    def counted(self) -> np.ndarray:
        outputs = np.isin(np.arange(len(self.mixing)), self.independent) & bool(self.varies)
        return np.repeat(outputs, len(self.times))


class MatrixVariateT(Process):
    runs: MatrixRuns

    def __init__(self, over_runs: Kernel, over_time: Kernel | None, runs: MatrixRuns) -> None:
        super().__init__(runs, over_runs, over_time)

    @property
    def kernel(self) -> Kernel:
        return self.given[0]

    def _matrices(self) -> tuple[Array, Array]:
        """A and C"""
        runs = self.runs
        over_time = self.given[1]
        between_runs = with_noise(self.kernel, runs.x, runs.jitter, present=runs.present)
        if over_time is None:
            return between_runs, jnp.ones((1, 1))
        return between_runs, with_noise(over_time, runs.times, runs.jitter)

    def draw(self, key: Array, count: int) -> Array:
        outputs, size, times = self.runs.standard.shape
        over_runs, over_time = self._matrices()
        paths = Dense(over_time).colour(jax.random.normal(key, (times, size * count * outputs)))
        coloured = Dense(over_runs).colour(paths.T.reshape(size, -1))
        values = coloured.reshape(size, count, outputs, times)
        mixed = jnp.einsum("or,pcrt->cpot", self.runs.mixing, values).reshape(count, size, -1)
        return self._trend(self.runs.over_runs, self.runs.offset) + mixed

    def condition(self) -> MatrixFactors:
        return self._solve(self.runs.standard)

    def _solve(self, standard: Array) -> MatrixFactors:
        runs, times = map(_factor, self._matrices(), (self.runs.over_runs, self.runs.over_time))
        half_white = runs.whitener @ standard
        white = half_white @ times.whitener.T
        projected = runs.directions.T @ white @ times.directions
        residual = white - runs.directions @ projected @ times.directions.T
        directions = self.runs.over_time @ times.trend_root
        weights = half_white - runs.directions @ projected @ directions.T
        flat = residual.reshape(len(residual), -1)
        coefficients = runs.trend_root @ projected @ times.trend_root.T
        return MatrixFactors(
            runs, times, coefficients, residual, self._cells(weights), flat @ flat.T
        )

    def _cells(self, values: Array) -> Array:
        """(independent outputs, points, times) as (points, cells)."""
        return jnp.einsum("or,rpt->pot", self.runs.mixing, values).reshape(values.shape[1], -1)

    def _of_squares(self, squares: Array, spare: Any) -> Array:
        """The log density of `spare` white rows with these sums of squares and products."""
        outputs = len(squares)
        if self.runs.normal:
            return -(jnp.trace(squares) + spare * outputs * gaussian.LOG_TWO_PI) / 2
        constant = multigammaln(spare / 2, outputs) - spare * outputs / 2 * np.log(np.pi)
        return constant - spare / 2 * gaussian.whiten(squares)[1]

    def _total(self, solved: MatrixFactors) -> Array:
        outputs, _, times = self.runs.standard.shape
        runs = self.runs.present.sum()
        _, of_inputs, of_time = self.runs.offset.shape
        determinant = times * solved.runs.log_determinant + runs * solved.times.log_determinant
        determinant += of_time * solved.runs.trend_determinant
        determinant += of_inputs * solved.times.trend_determinant
        volume = outputs * (self.runs.log_volume - determinant / 2)
        total = self._of_squares(solved.squares, self.runs.spare) + volume
        return self.runs.varies * (total - self.runs.spare * self.runs.log_scale)

    def log_density(self, runs: MatrixRuns) -> Array:
        return self._total(self._solve(runs.standard))

    def _scales(self, squares: Array, df: float) -> Array:
        """The t distribution's scale matrix between the outputs."""
        inner = jnp.eye(squares.shape[-1]) + 0 * squares if self.runs.normal else squares / df
        return self.runs.mixing @ inner @ self.runs.mixing.T

    def _coefficients(self, solved: MatrixFactors) -> Array:
        return self.runs.offset + jnp.tensordot(self.runs.mixing, solved.coefficients, 1)

    def _trend(self, regressors: Array, coefficients: Array) -> Array:
        values = regressors @ coefficients @ self.runs.over_time.T
        return values.swapaxes(0, 1).reshape(len(regressors), -1)

    def _at(self, solved: MatrixFactors, points: Array) -> tuple[Array, Array, Array]:
        """The mean, the whitened correlations with the runs, and the root of what β adds."""
        cross = self.runs.present * between(self.kernel, points, self.runs.x)
        explained = cross @ solved.runs.whitener.T
        regressors = self.runs.basis(points)
        mean = self._trend(regressors, self._coefficients(solved)) + explained @ solved.weights
        unexplained = regressors @ solved.runs.trend_root - explained @ solved.runs.directions
        return mean, explained, unexplained

    def _squared_scales(
        self, solved: MatrixFactors, left: Array, added: Array, scales: Array
    ) -> Array:
        """Squared scales (points, cells), from each point's share of both Kronecker products."""
        of_trend = ((self.runs.over_time @ solved.times.trend_root) ** 2).sum(axis=1)
        by_time = left[:, None] * jnp.diagonal(solved.times.matrix) + added[:, None] * of_trend
        by_output = jnp.diagonal(scales, axis1=-2, axis2=-1)
        return (by_output[..., None] * by_time[:, None, :]).reshape(len(left), -1)

    def marginals(self, solved: MatrixFactors, points: Array, noise: Array) -> Marginals:
        mean, explained, added = self._at(solved, points)
        smooth, nugget = variances(self.kernel, points)
        left = jnp.maximum(smooth - (explained**2).sum(axis=1), 0) + noise * nugget
        scales = self._scales(solved.squares, self.runs.df)
        return Marginals(mean, self._squared_scales(solved, left, (added**2).sum(axis=1), scales))

    def joint(self, solved: MatrixFactors, points: Array, noise: Array) -> tuple[Array, ...]:
        mean, explained, added = self._at(solved, points)
        smooth = gaussian.tidy(between(self.kernel, points, points) - explained @ explained.T)
        nugget = jnp.diag(noise * variances(self.kernel, points)[1])
        return mean, smooth + nugget, added, self._scales(solved.squares, self.runs.df)

    def between_cells(
        self, solved: MatrixFactors, points: Array, noise: Array
    ) -> tuple[Array, Array]:
        """Return the joint of the cells at each point. Only outputs without times need it."""
        mean, squared = self.marginals(solved, points, noise)
        scales = self._scales(solved.squares, self.runs.df)
        share = squared.sum(axis=1) / (jnp.trace(scales) + 1e-300)
        return mean, variance_factor(self.runs.df) * share[:, None, None] * scales

    def leave_one_out(self, solved: MatrixFactors) -> tuple[Marginals, Array]:
        # In whitened time, run i's precision given the others is κI - pUUᵀ, where κ = A⁻¹ᵢᵢ, p is
        # what the trend takes from it, and U holds time's directions. Its inverse is I/κ + aUUᵀ.
        runs = solved.runs
        times = solved.times
        outputs, _, steps = self.runs.standard.shape
        whole = (runs.whitener**2).sum(axis=0)
        rest = whole - ((runs.whitener.T @ runs.directions) ** 2).sum(axis=1)
        added = 1 / rest - 1 / whole
        pull = runs.whitener.T @ solved.residual
        along = added[:, None] * (pull @ times.directions)
        white = pull / whole[:, None] + along @ times.directions.T
        others = solved.squares - jnp.einsum("rit,sit->irs", pull, white)
        error = (runs.whitener.T @ solved.weights) / whole[:, None]
        error += self._cells(along @ (self.runs.over_time @ times.trend_root).T)
        offset = self._trend(self.runs.over_runs, self.runs.offset)
        mean = offset + self._cells(self.runs.standard) - error

        terms = self.runs.offset.shape[2]
        determinant = times.log_determinant - (steps - terms) * jnp.log(whole)
        determinant -= terms * jnp.log(rest)
        without = jax.lax.map(lambda each: self._of_squares(each, self.runs.spare - steps), others)
        of_all = self._of_squares(solved.squares, self.runs.spare)
        density = of_all - without - outputs * determinant / 2
        scales = self._scales(others, self.runs.left_out_df)
        squared = jnp.maximum(self._squared_scales(solved, 1 / whole, added, scales), 0)
        density = self.runs.varies * self.runs.present * (density - steps * self.runs.log_scale)
        return Marginals(mean, squared), density

    def precision_between_runs(self, solved: MatrixFactors, rows: np.ndarray) -> np.ndarray:
        whitener = np.asarray(solved.runs.whitener)[:, rows]
        trend = whitener.T @ np.asarray(solved.runs.directions)
        of_trend = trend @ trend.T * self.runs.offset.shape[2] / len(self.runs.times)
        return np.asarray(whitener.T @ whitener - of_trend)

    def summarise(self, solved: MatrixFactors, cells: Array) -> Summary:
        greatest = [
            ((each.whitener**2).sum(axis=0) * jnp.diagonal(each.matrix)).max()
            for each in (solved.runs, solved.times)
        ]
        roots = solved.runs.trend_root, solved.times.trend_root
        coefficients = (self._coefficients(solved), *roots, solved.squares)
        return Summary(self._total(solved), 1 / jnp.maximum(*greatest), coefficients)

    def _output_roots(self, squares: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        """Roots of draws of Σ, one for each S. It is inverse Wishart, unless it was fixed."""
        count, size = squares.shape[:2]
        if self.runs.normal:
            return np.broadcast_to(self.runs.mixing, (count, *self.runs.mixing.shape))
        standard = scipy.stats.invwishart(self.runs.spare, np.eye(size)).rvs(count, generator)
        inner = np.linalg.cholesky(np.reshape(standard, squares.shape))
        return np.asarray(np.asarray(self.runs.mixing) @ np.linalg.cholesky(squares) @ inner)

    def recover(self, integrated: Any, generator: np.random.Generator | None) -> dict[str, Any]:
        mean, of_inputs, of_time, squares = integrated
        covariance = variance_factor(self.runs.df) * np.asarray(self._scales(squares, self.runs.df))
        if generator is not None:
            roots = self._output_roots(squares, generator)
            covariance = roots @ roots.swapaxes(1, 2)
            normal = generator.standard_normal((len(mean), roots.shape[2], *mean.shape[2:]))
            normal = of_inputs[:, None] @ normal @ of_time[:, None].swapaxes(2, 3)
            mean = mean + np.einsum("dor,drjk->dojk", roots, normal)
        beta = self.runs.basis.to_data_units() @ mean @ self.runs.time_basis.to_data_units().T
        return {"beta": beta.transpose(0, 3, 2, 1), "output_cov": covariance}

    def of_first_points(self, joint: tuple[np.ndarray, ...], count: int) -> tuple[np.ndarray, ...]:
        mean, between_points, added, scales = joint
        return mean[:count], between_points[:count, :count], added[:count], scales

    def covariance(self, solved: MatrixFactors, joint: tuple[np.ndarray, ...]) -> Factored:
        _, between_points, added, scales = joint
        of_trend = np.asarray(self.runs.over_time) @ np.asarray(solved.times.trend_root)
        outputs = variance_factor(self.runs.df) * scales
        over_time = np.asarray(solved.times.matrix), of_trend @ of_trend.T
        between_cells = [np.kron(outputs, each) for each in over_time]
        return Factored([between_points, added @ added.T], between_cells)

    def dense_covariance(self, joint: tuple[Array, ...], between_cells: list[Array]) -> Array:
        of_trend = jnp.kron(joint[2] @ joint[2].T, between_cells[1])
        return super().dense_covariance(joint, between_cells) + of_trend

    def correlate_cells(
        self, solved: MatrixFactors, white: np.ndarray, generator: np.random.Generator
    ) -> np.ndarray:
        def unit_rows(root: np.ndarray) -> np.ndarray:
            lengths = np.linalg.norm(root, axis=1, keepdims=True)
            return np.asarray(root / np.maximum(lengths, 1e-300))

        outputs = np.asarray(self.runs.mixing)
        times = np.asarray(solved.times.matrix)
        if not self.runs.normal:
            outputs = outputs @ gaussian.square_root(np.asarray(solved.squares))
        own = white.reshape(*white.shape[:2], len(outputs), -1)[:, :, : outputs.shape[1]]
        over_time = unit_rows(gaussian.square_root(times))
        return (unit_rows(outputs) @ own @ over_time.T).reshape(white.shape)

    def predictive_errors(
        self, solved: Any, joint: tuple[np.ndarray, ...], count: int, generator: np.random.Generator
    ) -> np.ndarray:
        mean, between_points, added, _ = joint
        outputs, _, steps = self.runs.standard.shape
        points = len(mean)
        normal = generator.standard_normal((count, points, outputs * steps))
        paths = gaussian.correlate(between_points, normal).reshape(count, points, outputs, steps)
        paths = np.tensordot(paths, gaussian.square_root(np.asarray(solved.times.matrix)), (3, 1))
        of_trend = np.asarray(self.runs.over_time) @ np.asarray(solved.times.trend_root)
        normal = generator.standard_normal((count, outputs, *self.runs.offset.shape[1:]))
        paths += (added @ normal @ of_trend.T).swapaxes(1, 2)
        roots = self._output_roots(np.tile(np.asarray(solved.squares), (count, 1, 1)), generator)
        return np.asarray((roots[:, None] @ paths).reshape(count, points, -1))
