"""stilt's process: Cov = variance / (1 - ρ²) · A ⊗ R, for runs A and times R.

Each regressor is a product a(x) b(t), so that with C the runs x times matrix of residuals

    HᵀΣ⁻¹H = (aᵀA⁻¹a) ∘ (bᵀR⁻¹b),   HᵀΣ⁻¹y = diag(aᵀA⁻¹ CR⁻¹b),   yᵀΣ⁻¹y = tr(A⁻¹ CR⁻¹Cᵀ).

All three need only the Gram matrix of C and b under R⁻¹.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bayesemu.data.runs import Runs
from bayesemu.numerics import autoregression, gaussian
from bayesemu.numerics.autoregression import EvenSeries, UnevenSeries
from bayesemu.numerics.gaussian import LOG_TWO_PI
from bayesemu.numerics.kernels import Kernel
from bayesemu.numerics.records import Array, record, static
from bayesemu.numerics.trends import Basis
from bayesemu.process.kriging import ROUNDING
from bayesemu.process.process import Joint, Marginals, Process, Summary, Values


class State(NamedTuple):
    values: Values
    whitener: Array  # Of A.
    trend_weights: Array  # A⁻¹a
    trend_root: Array  # Times its transpose, (HᵀΣ⁻¹H)⁻¹. Zero unless β is integrated out.
    coefficients: Array
    weights: Array  # A⁻¹ times the residuals, (runs, times)
    log_likelihood: Array


@record
class ConstantSeries(Process):
    basis: Basis  # Over the inputs and then time.
    centre: Array
    x: Array  # Centred.
    clock: Array  # Times, in the unit of ρ.
    over_runs: Array  # a, (runs, terms)
    over_time: Array  # b, (times, terms)
    y: Array  # (outputs - the trend at `offset`) / scale
    moments: EvenSeries | UnevenSeries  # Of the rows of y, and then those of bᵀ.
    offset: Array
    scale: Array
    live: Array  # 0 if the trend fits exactly, and otherwise 1.
    constant: Array
    kernel: Kernel = static()
    treatment: str = static()

    def _matrix(self, values: Values) -> Array:
        nugget = (values["nugget"] + self.jitter) * jnp.eye(len(self.x))
        return self.kernel(self.x, self.x, values["lengthscale"]) + nugget

    def _variance(self, values: Values) -> Array:
        """The variance of y at one time."""
        return values["variance"] / ((1 - values["rho"]) * (1 + values["rho"]) * self.scale**2)

    def _solve(self, values: Values, inverse: Array, of_runs: Array) -> tuple[Array, Array, Array]:
        """The log likelihood, the coefficients and their root, given A⁻¹ and log |A|."""
        (runs, times), terms = self.y.shape, len(self.offset)
        gram, of_times = self.moments.gram(values["rho"])
        quadratic = (inverse * gram[:runs, :runs]).sum()
        determinant, counted = times * of_runs + runs * of_times, runs * times
        coefficients: Array = jnp.zeros(terms)
        root: Array = jnp.zeros((terms, terms))
        if self.treatment != "known":
            weights = inverse @ self.over_runs
            whitener, of_trend = gaussian.whiten(self.over_runs.T @ weights * gram[runs:, runs:])
            white = whitener @ (weights * gram[:runs, runs:]).sum(axis=0)
            quadratic, coefficients = quadratic - white @ white, whitener.T @ white
            if self.treatment == "integrate":
                determinant, counted, root = determinant + of_trend, counted - terms, whitener.T
        variance = self._variance(values)
        spread = counted * (LOG_TWO_PI + jnp.log(variance * self.scale**2))
        total = self.constant - (spread + determinant + quadratic / variance) / 2
        return self.live * total, coefficients, root

    def log_likelihood(self, values: Values) -> Array:
        return self._solve(values, *gaussian.invert(self._matrix(values)))[0]

    def condition(self, values: Values) -> State:
        whitener, determinant = gaussian.whiten(self._matrix(values))
        total, coefficients, root = self._solve(values, whitener.T @ whitener, determinant)
        residual = self.y - (self.over_runs * coefficients) @ self.over_time.T
        trend_weights, weights = (
            whitener.T @ (whitener @ each) for each in (self.over_runs, residual)
        )
        return State(values, whitener, trend_weights, root, coefficients, weights, total)

    def _at(self, state: State, points: Array) -> tuple[Array, Array, Array]:
        """The mean, the whitened correlations with the runs, and the unexplained regressors."""
        cross = self.kernel(points - self.centre, self.x, state.values["lengthscale"])
        regressors = self.basis.of_inputs(slice(-1))(points)
        trend = regressors * (self.offset + self.scale * state.coefficients) @ self.over_time.T
        mean = trend + self.scale * (cross @ state.weights)
        return mean, cross @ state.whitener.T, regressors - cross @ state.trend_weights

    def _data_variance(self, state: State) -> Array:
        return self.live * self._variance(state.values) * self.scale**2

    def _trend_variance(self, covariances: Array) -> Array:
        """b(t)ᵀ V b(t), (points, times), for a covariance V of the coefficients at each point."""
        return jnp.einsum(
            "pjk,tjk->pt", covariances, self.over_time[:, :, None] * self.over_time[:, None]
        )

    def marginals(self, state: State, points: Array, noise: Array) -> Marginals:
        mean, explained, unexplained = self._at(state, points)
        left = jnp.maximum(1 - (explained**2).sum(axis=1), 0) + noise * state.values["nugget"]
        outer = unexplained[:, :, None] * unexplained[:, None, :]
        trend = self._trend_variance(outer * (state.trend_root @ state.trend_root.T))
        return Marginals(mean, self._data_variance(state) * (left[:, None] + jnp.maximum(trend, 0)))

    def leave_one_out(self, state: State) -> tuple[Marginals, Array]:
        # With β known, run i has error eᵢ = (A⁻¹C)ᵢ / κᵢ and covariance R / κᵢ, where κᵢ = A⁻¹ᵢᵢ.
        # Otherwise β moves too: its precision G loses κᵢ (uuᵀ) ∘ (bᵀR⁻¹b), where u = (A⁻¹a)ᵢ / κᵢ.
        rho, gaps = state.values["rho"], jnp.diff(self.clock)
        precision = (state.whitener**2).sum(axis=0)
        error = state.weights / precision[:, None]
        white = autoregression.whiten_series(error, gaps, rho)
        quadratic = precision * (white**2).sum(axis=1)
        determinant = self.moments.gram(rho)[1] - len(self.clock) * jnp.log(precision)
        variance = jnp.broadcast_to(1 / precision[:, None], error.shape)
        if self.treatment == "integrate":
            white_time = autoregression.whiten_series(self.over_time.T, gaps, rho)
            time_gram = white_time @ white_time.T
            whole = self.over_runs.T @ state.trend_weights * time_gram
            lever = state.trend_weights / precision[:, None]
            pull = state.trend_weights * (white @ white_time.T)
            outer = lever[:, :, None] * lever[:, None, :]
            inverse, of_rest = jax.lax.map(
                gaussian.invert, whole - precision[:, None, None] * outer * time_gram
            )
            shift = jnp.einsum("ijk,ik->ij", inverse, pull)
            error += (lever * shift) @ self.over_time.T
            variance += self._trend_variance(outer * inverse)
            quadratic += (shift * pull).sum(axis=1)
            determinant += gaussian.whiten(whole)[1] - of_rest
        size = self._variance(state.values)
        spread = len(self.clock) * (LOG_TWO_PI + jnp.log(size * self.scale**2))
        mean = (self.over_runs * self.offset) @ self.over_time.T + self.scale * (self.y - error)
        density = -self.live * (spread + determinant + quadratic / size) / 2
        return Marginals(mean, self._data_variance(state) * variance), density

    def precision_between_runs(self, state: State) -> np.ndarray:
        return np.asarray(state.whitener).T @ np.asarray(state.whitener)

    def summarise(self, state: State, cells: Array) -> Summary:
        pivot = 1 / (state.whitener**2).sum(axis=0).max()
        root = jnp.sqrt(self._data_variance(state)) * state.trend_root
        return Summary(
            state.log_likelihood, pivot, (self.offset + self.scale * state.coefficients, root)
        )

    def recover(self, integrated: Any, generator: np.random.Generator | None) -> dict[str, Any]:
        mean, root = integrated
        if generator is not None:
            mean = mean + np.einsum("djk,dk->dj", root, generator.standard_normal(mean.shape))
        return {"beta": mean @ self.basis.to_data_units().T}

    def covariance(self, state: State, points: np.ndarray, noise: float) -> Joint:
        _, between, loadings = jax.device_get(_joint(self, state, points, noise))
        over_time = autoregression.correlation(np.asarray(self.clock), float(state.values["rho"]))
        return Joint([between], [over_time], loadings.reshape(len(points) * len(over_time), -1))

    def sample(
        self,
        state: State,
        points: np.ndarray,
        noise: float,
        count: int,
        generator: np.random.Generator,
    ) -> np.ndarray:
        mean, between, loadings = jax.device_get(_joint(self, state, points, noise))
        normal = generator.standard_normal((count, *mean.shape))
        paths = autoregression.colour(normal, np.asarray(self.clock), float(state.values["rho"]))
        trend = np.tensordot(
            generator.standard_normal((count, loadings.shape[-1])), loadings, (1, 2)
        )
        return np.asarray(mean + gaussian.correlate(between, paths) + trend)


@jax.jit
def _joint(process: ConstantSeries, state: State, points: Array, noise: Array) -> tuple[Array, ...]:
    mean, explained, unexplained = process._at(state, points)
    centred, variance = points - process.centre, process._data_variance(state)
    between = (
        process.kernel(centred, centred, state.values["lengthscale"]) - explained @ explained.T
    )
    between = gaussian.tidy(between) + noise * state.values["nugget"] * jnp.eye(len(points))
    loadings = (unexplained[:, None, :] * process.over_time) @ state.trend_root
    return mean, variance * between, jnp.sqrt(variance) * loadings


def _factors(basis: Basis, x: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return basis.of_inputs(slice(-1))(x, np), basis.of_inputs(slice(-1, None))(times[:, None], np)


def least_squares_over_time(
    basis: Basis, x: np.ndarray, times: np.ndarray, y: np.ndarray
) -> np.ndarray:
    over_runs, over_time = _factors(basis, x, times)
    gram, coefficients = (
        (over_runs.T @ over_runs) * (over_time.T @ over_time),
        np.zeros(len(basis.terms)),
    )
    for _ in range(2):  # The second pass recovers the digits that normal equations lose.
        residual = y - (over_runs * coefficients) @ over_time.T
        coefficients += np.linalg.solve(gram, (over_runs * (residual @ over_time)).sum(axis=0))
    return coefficients


def constant_series(
    kernel: Kernel,
    runs: Runs,
    times: np.ndarray,
    clock: np.ndarray,
    basis: Basis,
    offset: np.ndarray,
    treatment: str,
    variance_is_fixed: bool,
) -> ConstantSeries:
    over_runs, over_time = _factors(basis, runs.x, times)
    residual = runs.y - (over_runs * offset) @ over_time.T
    scale = np.sqrt(np.mean(residual**2))
    exact = scale <= ROUNDING * np.abs(runs.y).max()
    y, scale = (np.zeros_like(residual), 1.0) if exact else (residual / scale, scale)
    centre = np.mean(runs.bounds(), axis=0)
    return ConstantSeries(
        jitter=np.zeros(()),
        freedom=np.inf,
        basis=basis,
        centre=centre,
        x=runs.x - centre,
        clock=clock,
        over_runs=over_runs,
        over_time=over_time,
        y=y,
        moments=autoregression.summarise(np.concatenate([y, over_time.T]), clock),
        offset=offset,
        scale=np.array(scale),
        live=np.array(float(variance_is_fixed or not exact)),
        constant=np.array(basis.log_volume() if treatment == "integrate" else 0.0),
        kernel=kernel,
        treatment=treatment,
    )
