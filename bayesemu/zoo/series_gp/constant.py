"""stilt's process: Cov = variance / (1 - ρ²) · A ⊗ R, for runs A and times R.

Each regressor is a product a(x) b(t), so that with C the runs x times matrix of residuals

    HᵀΣ⁻¹H = (aᵀA⁻¹a) ∘ (bᵀR⁻¹b),   HᵀΣ⁻¹y = diag(aᵀA⁻¹ CR⁻¹b),   yᵀΣ⁻¹y = tr(A⁻¹ CR⁻¹Cᵀ).

All three need only the Gram matrix of C and b under R⁻¹.
"""

from dataclasses import replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from bayesemu.data.runs import Runs
from bayesemu.kernels.kernel import Kernel, between, variances, with_noise
from bayesemu.numerics import autoregression, gaussian
from bayesemu.numerics.autoregression import EvenSeries, UnevenSeries
from bayesemu.numerics.gaussian import LOG_TWO_PI, Dense
from bayesemu.numerics.padding import padded_rows
from bayesemu.numerics.records import Array, record, static
from bayesemu.numerics.trends import Basis
from bayesemu.process.process import Factored, Marginals, Prepared, Process, Summary
from bayesemu.process.regression import ROUNDING
from bayesemu.process.trend import Terms


class SeriesFactors(NamedTuple):
    whitener: Array  # Of A.
    trend_weights: Array  # A⁻¹a
    trend_root: Array  # Times its transpose, (HᵀΣ⁻¹H)⁻¹. Zero unless β is integrated out.
    coefficients: Array
    weights: Array  # A⁻¹ times the residuals, (runs, times)
    log_likelihood: Array


def _moments(standard: Array, over_time: Array, clock: Array) -> EvenSeries | UnevenSeries:
    return autoregression.summarise(np.concatenate([standard, over_time.T]), np.asarray(clock))


@record
class ConstantRuns(Prepared):
    basis: Basis  # Over the variables of the inputs, and then those of time.
    input_basis: Basis  # a
    x: Array
    present: Array  # 0 for padding.
    clock: Array  # Times, in the unit of ρ.
    over_runs: Array  # a, (runs, terms)
    over_time: Array  # b, (times, terms)
    standard: Array  # (y - the trend at `offset`) / scale
    moments: EvenSeries | UnevenSeries  # Of the rows of `standard`, and then those of bᵀ.
    offset: Array
    scale: Array
    varies: Array  # 0 if the trend fits exactly, and otherwise 1.
    constant: Array
    treatment: str = static()

    def trend(self) -> Array:
        return (self.over_runs * self.offset) @ self.over_time.T

    def observing(self, y: Array) -> Self:
        standard = self.present[:, None] * (y - self.trend()) / self.scale
        moments = UnevenSeries(jnp.vstack([standard, self.over_time.T]), jnp.diff(self.clock))
        return replace(self, standard=standard, moments=moments)

    def padded(self) -> Self:
        rows, present = padded_rows(len(self.y))
        standard = present[:, None] * self.standard[rows]
        return replace(
            self,
            y=self.y[rows],
            x=self.x[rows],
            present=present,
            over_runs=present[:, None] * self.over_runs[rows],
            standard=standard,
            moments=_moments(standard, self.over_time, self.clock),
        )

    def counted(self) -> np.ndarray:
        return np.full(len(self.clock), bool(self.varies))


class ConstantSeries(Process):
    runs: ConstantRuns

    def __init__(self, kernel: Kernel, rho: Array, variance: Array, runs: ConstantRuns) -> None:
        """`variance` is that of the innovations."""
        super().__init__(runs, kernel, rho, variance)

    @property
    def kernel(self) -> Kernel:
        return self.given[0]

    @property
    def rho(self) -> Array:
        return self.given[1]

    def _matrix(self) -> Array:
        return with_noise(self.kernel, self.runs.x, self.runs.jitter, present=self.runs.present)

    def _variance(self) -> Array:
        """The variance of the standardised outputs at one time."""
        return self.given[2] / ((1 - self.rho) * (1 + self.rho) * self.runs.scale**2)

    def _solve(
        self, runs: ConstantRuns, inverse: Array, of_runs: Array
    ) -> tuple[Array, Array, Array]:
        """The log likelihood, the coefficients and their root, given A⁻¹ and log |A|."""
        count, times = runs.standard.shape
        terms = len(runs.offset)
        gram, of_times = runs.moments.gram(self.rho)
        quadratic = (inverse * gram[:count, :count]).sum()
        determinant = times * of_runs + runs.present.sum() * of_times
        counted = runs.present.sum() * times
        coefficients: Array = jnp.zeros(terms)
        root: Array = jnp.zeros((terms, terms))
        if runs.treatment != "known":
            weights = inverse @ runs.over_runs
            whitener, of_trend = gaussian.whiten(runs.over_runs.T @ weights * gram[count:, count:])
            white = whitener @ (weights * gram[:count, count:]).sum(axis=0)
            quadratic = quadratic - white @ white
            coefficients = whitener.T @ white
            if runs.treatment == "integrate":
                determinant = determinant + of_trend
                counted = counted - terms
                root = whitener.T
        variance = self._variance()
        normaliser = counted * (LOG_TWO_PI + jnp.log(variance * runs.scale**2))
        total = runs.constant - (normaliser + determinant + quadratic / variance) / 2
        return runs.varies * total, coefficients, root

    def log_density(self, runs: ConstantRuns) -> Array:
        return self._solve(runs, *gaussian.invert(self._matrix()))[0]

    def draw(self, key: Array, count: int) -> Array:
        runs = self.runs
        size, times = self.runs.standard.shape
        white = jax.random.normal(key, (size * count, times))
        paths = autoregression.colour_traced(white, runs.clock, self.rho).reshape(size, -1)
        values = Dense(self._matrix()).colour(paths).reshape(size, count, times).swapaxes(0, 1)
        return runs.trend() + jnp.sqrt(self._data_variance()) * values

    def condition(self) -> SeriesFactors:
        whitener, determinant = gaussian.whiten(self._matrix())
        total, coefficients, root = self._solve(self.runs, whitener.T @ whitener, determinant)
        residual = self.runs.standard - (self.runs.over_runs * coefficients) @ self.runs.over_time.T
        trend_weights = whitener.T @ (whitener @ self.runs.over_runs)
        weights = whitener.T @ (whitener @ residual)
        return SeriesFactors(whitener, trend_weights, root, coefficients, weights, total)

    def _at(self, solved: SeriesFactors, points: Array) -> tuple[Array, Array, Array]:
        """The mean, the whitened correlations with the runs, and the unexplained regressors."""
        cross = self.runs.present * between(self.kernel, points, self.runs.x)
        regressors = self.runs.input_basis(points)
        coefficients = self.runs.offset + self.runs.scale * solved.coefficients
        trend = regressors * coefficients @ self.runs.over_time.T
        mean = trend + self.runs.scale * (cross @ solved.weights)
        return mean, cross @ solved.whitener.T, regressors - cross @ solved.trend_weights

    def _data_variance(self) -> Array:
        return self.runs.varies * self._variance() * self.runs.scale**2

    def _trend_variance(self, covariances: Array) -> Array:
        """b(t)ᵀ V b(t), (points, times), for a covariance V of the coefficients at each point."""
        products = self.runs.over_time[:, :, None] * self.runs.over_time[:, None]
        return jnp.einsum("pjk,tjk->pt", covariances, products)

    def marginals(self, solved: SeriesFactors, points: Array, noise: Array) -> Marginals:
        mean, explained, unexplained = self._at(solved, points)
        smooth, nugget = variances(self.kernel, points)
        left = jnp.maximum(smooth - (explained**2).sum(axis=1), 0) + noise * nugget
        outer = unexplained[:, :, None] * unexplained[:, None, :]
        trend = self._trend_variance(outer * (solved.trend_root @ solved.trend_root.T))
        return Marginals(mean, self._data_variance() * (left[:, None] + jnp.maximum(trend, 0)))

    def joint(self, solved: SeriesFactors, points: Array, noise: Array) -> tuple[Array, ...]:
        mean, explained, unexplained = self._at(solved, points)
        variance = self._data_variance()
        smooth = gaussian.tidy(between(self.kernel, points, points) - explained @ explained.T)
        nugget = jnp.diag(noise * variances(self.kernel, points)[1])
        loadings = (unexplained[:, None, :] * self.runs.over_time) @ solved.trend_root
        return mean, variance * (smooth + nugget), jnp.sqrt(variance) * loadings

    def leave_one_out(self, solved: SeriesFactors) -> tuple[Marginals, Array]:
        # With β known, run i has error eᵢ = (A⁻¹C)ᵢ / κᵢ and covariance R / κᵢ, where κᵢ = A⁻¹ᵢᵢ.
        # Otherwise β moves too: its precision G loses κᵢ (uuᵀ) ∘ (bᵀR⁻¹b), where u = (A⁻¹a)ᵢ / κᵢ.
        rho = self.rho
        gaps = jnp.diff(self.runs.clock)
        precision = (solved.whitener**2).sum(axis=0)
        error = solved.weights / precision[:, None]
        white = autoregression.whiten_series(error, gaps, rho)
        quadratic = precision * (white**2).sum(axis=1)
        determinant = self.runs.moments.gram(rho)[1] - len(self.runs.clock) * jnp.log(precision)
        variance = jnp.broadcast_to(1 / precision[:, None], error.shape)
        if self.runs.treatment == "integrate":
            white_time = autoregression.whiten_series(self.runs.over_time.T, gaps, rho)
            time_gram = white_time @ white_time.T
            whole = self.runs.over_runs.T @ solved.trend_weights * time_gram
            lever = solved.trend_weights / precision[:, None]
            pull = solved.trend_weights * (white @ white_time.T)
            outer = lever[:, :, None] * lever[:, None, :]
            without = whole - precision[:, None, None] * outer * time_gram
            inverse, of_rest = jax.lax.map(gaussian.invert, without)
            shift = jnp.einsum("ijk,ik->ij", inverse, pull)
            error += (lever * shift) @ self.runs.over_time.T
            variance += self._trend_variance(outer * inverse)
            quadratic += (shift * pull).sum(axis=1)
            determinant += gaussian.whiten(whole)[1] - of_rest
        size = self._variance()
        normaliser = len(self.runs.clock) * (LOG_TWO_PI + jnp.log(size * self.runs.scale**2))
        mean = self.runs.trend() + self.runs.scale * (self.runs.standard - error)
        density = -self.runs.varies * (normaliser + determinant + quadratic / size) / 2
        return Marginals(mean, self._data_variance() * variance), self.runs.present * density

    def precision_between_runs(self, solved: SeriesFactors, rows: np.ndarray) -> np.ndarray:
        white = np.asarray(solved.whitener)[:, rows]
        return np.asarray(white.T @ white)

    def summarise(self, solved: SeriesFactors, cells: Array) -> Summary:
        diagonal = sum(variances(self.kernel, self.runs.x))
        pivot = 1 / ((solved.whitener**2).sum(axis=0) * diagonal).max()
        root = jnp.sqrt(self._data_variance()) * solved.trend_root
        coefficients = self.runs.offset + self.runs.scale * solved.coefficients
        return Summary(solved.log_likelihood, pivot, (coefficients, root))

    def recover(self, integrated: Any, generator: np.random.Generator | None) -> dict[str, Any]:
        mean, root = integrated
        if generator is not None:
            mean = mean + np.einsum("djk,dk->dj", root, generator.standard_normal(mean.shape))
        return {"beta": mean @ self.runs.basis.to_data_units().T}

    def of_first_points(self, joint: tuple[np.ndarray, ...], count: int) -> tuple[np.ndarray, ...]:
        mean, between_points, loadings = joint
        return mean[:count], between_points[:count, :count], loadings[:count]

    def covariance(self, solved: SeriesFactors, joint: tuple[np.ndarray, ...]) -> Factored:
        mean, between_points, loadings = joint
        over_time = autoregression.correlation(np.asarray(self.runs.clock), float(self.rho))
        return Factored([between_points], [over_time], loadings.reshape(mean.size, -1))

    def dense_covariance(self, joint: tuple[Array, ...], between_cells: list[Array]) -> Array:
        loadings = joint[2].reshape(joint[0].size, -1)
        return super().dense_covariance(joint, between_cells) + loadings @ loadings.T

    def correlate_cells(
        self, solved: SeriesFactors, white: np.ndarray, generator: np.random.Generator
    ) -> np.ndarray:
        return autoregression.colour(white, np.asarray(self.runs.clock), float(self.rho))

    def predictive_errors(
        self, solved: Any, joint: tuple[np.ndarray, ...], count: int, generator: np.random.Generator
    ) -> np.ndarray:
        mean, between_points, loadings = joint
        white = generator.standard_normal((count, *mean.shape))
        paths = self.correlate_cells(solved, white, generator)
        normal = generator.standard_normal((count, loadings.shape[-1]))
        trend = np.tensordot(normal, loadings, (1, 2))
        return np.asarray(gaussian.correlate(between_points, paths) + trend)


def least_squares_over_time(terms: Terms, y: np.ndarray) -> np.ndarray:
    over_runs, over_time = terms.factors(terms.basis())
    gram = (over_runs.T @ over_runs) * (over_time.T @ over_time)
    coefficients = np.zeros(len(terms.powers))
    for _ in range(2):  # The second pass recovers the digits that normal equations lose.
        residual = y - (over_runs * coefficients) @ over_time.T
        coefficients += np.linalg.solve(gram, (over_runs * (residual @ over_time)).sum(axis=0))
    return coefficients


def constant_runs(
    runs: Runs,
    terms: Terms,
    clock: np.ndarray,
    offset: np.ndarray,
    treatment: str,
    variance_is_fixed: bool,
) -> ConstantRuns:
    basis = terms.basis()
    over_runs, over_time = terms.factors(basis)
    residual = runs.y - (over_runs * offset) @ over_time.T
    scale = np.sqrt(np.mean(residual**2))
    exact = scale <= ROUNDING * np.abs(runs.y).max()
    y, scale = (np.zeros_like(residual), 1.0) if exact else (residual / scale, scale)
    return ConstantRuns(
        y=runs.y,
        jitter=np.zeros(()),
        df=np.inf,
        basis=basis,
        input_basis=basis.split(terms.width)[0],
        x=runs.x,
        present=np.ones(runs.count),
        clock=clock,
        over_runs=over_runs,
        over_time=over_time,
        standard=y,
        moments=_moments(y, over_time, clock),
        offset=offset,
        scale=np.array(scale),
        varies=np.array(float(variance_is_fixed or not exact)),
        constant=np.array(basis.log_volume() if treatment == "integrate" else 0.0),
        treatment=treatment,
    )
