"""The matrix-t process: Cov = Σ ⊗ A ⊗ C, over outputs, runs and times.

The regressors are a product too, of one factor for runs and one for times. Whitening by A and by
C therefore turns generalised least squares into two projections, and nothing larger than the data
is ever formed. Arrays of data are (outputs, runs, times).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats
from scipy.special import multigammaln

from bayesemu.numerics import gaussian
from bayesemu.numerics.kernels import Kernel
from bayesemu.numerics.mixture import variance_factor
from bayesemu.numerics.records import Array, record, static
from bayesemu.numerics.trends import Basis
from bayesemu.process.process import Joint, Marginals, Process, Summary, Values


class Factor(NamedTuple):
    """What one of the two matrices, K, makes of its regressors H."""

    matrix: Array
    whitener: Array
    directions: Array  # An orthonormal basis of the whitened regressors.
    trend_root: Array  # Times its transpose, (HᵀK⁻¹H)⁻¹.
    log_determinant: Array
    trend_determinant: Array


class State(NamedTuple):
    values: Values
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
class MatrixProcess(Process):
    basis: Basis  # Of the inputs.
    time_basis: Basis
    centre: Array
    x: Array  # Centred.
    times: Array  # Centred, (times, 1).
    over_runs: Array
    over_time: Array
    y: Array  # The outputs are the trend at `offset`, plus `mixing` times these.
    offset: Array
    mixing: Array  # It has more rows than columns if some outputs follow from the others.
    log_scale: Array  # log |det| of the rows of `mixing` that do not.
    log_volume: Array  # What the scaling of the regressors does to a flat prior.
    live: Array  # 0 if the trend fits every output exactly, and otherwise 1.
    kernel: Kernel = static()

    @property
    def spare(self) -> int:
        """N - q"""
        return self.y[0].size - self.offset[0].size

    @property
    def left_out_freedom(self) -> float:
        return self.freedom - len(self.times)

    def condition(self, values: Values) -> State:
        def matrix(points: Array, lengthscale: Array, nugget: Array) -> Array:
            diagonal = (nugget + self.jitter) * jnp.eye(len(points))
            return self.kernel(points, points, lengthscale) + diagonal

        over_time: Array = jnp.ones((1, 1))
        if len(self.times) > 1:
            over_time = matrix(self.times, values["time_lengthscale"], values["time_nugget"])
        runs = _factor(matrix(self.x, values["lengthscale"], values["nugget"]), self.over_runs)
        times = _factor(over_time, self.over_time)
        half_white = runs.whitener @ self.y
        white = half_white @ times.whitener.T
        projected = runs.directions.T @ white @ times.directions
        residual = white - runs.directions @ projected @ times.directions.T
        weights = half_white - runs.directions @ projected @ (self.over_time @ times.trend_root).T
        flat = residual.reshape(len(residual), -1)
        coefficients = runs.trend_root @ projected @ times.trend_root.T
        return State(
            values, runs, times, coefficients, residual, self._cells(weights), flat @ flat.T
        )

    def _cells(self, values: Array) -> Array:
        """(independent outputs, points, times) as (points, cells)."""
        return jnp.einsum("or,rpt->pot", self.mixing, values).reshape(values.shape[1], -1)

    def _of_squares(self, squares: Array, spare: int) -> Array:
        """The log density of `spare` white rows with these sums of squares and products."""
        outputs = len(squares)
        if np.isinf(self.freedom):
            return -(jnp.trace(squares) + spare * outputs * gaussian.LOG_TWO_PI) / 2
        constant = multigammaln(spare / 2, outputs) - spare * outputs / 2 * np.log(np.pi)
        return constant - spare / 2 * gaussian.whiten(squares)[1]

    def _total(self, state: State) -> Array:
        (outputs, runs, times), (_, of_inputs, of_time) = self.y.shape, self.offset.shape
        determinant = times * state.runs.log_determinant + runs * state.times.log_determinant
        determinant += of_time * state.runs.trend_determinant
        determinant += of_inputs * state.times.trend_determinant
        total = self._of_squares(state.squares, self.spare) + outputs * (
            self.log_volume - determinant / 2
        )
        return self.live * (total - self.spare * self.log_scale)

    def log_likelihood(self, values: Values) -> Array:
        return self._total(self.condition(values))

    def _scales(self, squares: Array, freedom: float) -> Array:
        """The t distribution's scale matrix between the outputs."""
        inner = jnp.eye(squares.shape[-1]) + 0 * squares if np.isinf(freedom) else squares / freedom
        return self.mixing @ inner @ self.mixing.T

    def _coefficients(self, state: State) -> Array:
        return self.offset + jnp.tensordot(self.mixing, state.coefficients, 1)

    def _trend(self, regressors: Array, coefficients: Array) -> Array:
        values = regressors @ coefficients @ self.over_time.T
        return values.swapaxes(0, 1).reshape(len(regressors), -1)

    def _at(self, state: State, points: Array) -> tuple[Array, Array, Array]:
        """The mean, the whitened correlations with the runs, and the root of what β adds."""
        cross = self.kernel(points - self.centre, self.x, state.values["lengthscale"])
        explained, regressors = cross @ state.runs.whitener.T, self.basis(points)
        mean = self._trend(regressors, self._coefficients(state)) + explained @ state.weights
        return (
            mean,
            explained,
            regressors @ state.runs.trend_root - explained @ state.runs.directions,
        )

    def _spread(self, state: State, left: Array, added: Array, scales: Array) -> Array:
        """Squared scales (points, cells), from each point's share of both Kronecker products."""
        of_trend = ((self.over_time @ state.times.trend_root) ** 2).sum(axis=1)
        by_time = left[:, None] * jnp.diagonal(state.times.matrix) + added[:, None] * of_trend
        by_output = jnp.diagonal(scales, axis1=-2, axis2=-1)
        return (by_output[..., None] * by_time[:, None, :]).reshape(len(left), -1)

    def marginals(self, state: State, points: Array, noise: Array) -> Marginals:
        mean, explained, added = self._at(state, points)
        left = jnp.maximum(1 - (explained**2).sum(axis=1), 0) + noise * state.values["nugget"]
        scales = self._scales(state.squares, self.freedom)
        return Marginals(mean, self._spread(state, left, (added**2).sum(axis=1), scales))

    def between_cells(self, state: State, points: Array, noise: Array) -> tuple[Array, Array]:
        """Without a time axis."""
        mean, squared = self.marginals(state, points, noise)
        scales = self._scales(state.squares, self.freedom)
        share = squared.sum(axis=1) / (jnp.trace(scales) + 1e-300)
        return mean, variance_factor(self.freedom) * share[:, None, None] * scales

    def leave_one_out(self, state: State) -> tuple[Marginals, Array]:
        # In whitened time, run i's precision given the others is κI - pUUᵀ, where κ = A⁻¹ᵢᵢ, p is
        # what the trend takes from it, and U holds time's directions. Its inverse is I/κ + aUUᵀ.
        runs, times, (outputs, _, steps) = state.runs, state.times, self.y.shape
        whole = (runs.whitener**2).sum(axis=0)
        rest = whole - ((runs.whitener.T @ runs.directions) ** 2).sum(axis=1)
        added = 1 / rest - 1 / whole
        pull = runs.whitener.T @ state.residual
        along = added[:, None] * (pull @ times.directions)
        white = pull / whole[:, None] + along @ times.directions.T
        others = state.squares - jnp.einsum("rit,sit->irs", pull, white)
        error = (runs.whitener.T @ state.weights) / whole[:, None]
        error += self._cells(along @ (self.over_time @ times.trend_root).T)
        mean = self._trend(self.over_runs, self.offset) + self._cells(self.y) - error

        terms = self.offset.shape[2]
        determinant = (
            times.log_determinant - (steps - terms) * jnp.log(whole) - terms * jnp.log(rest)
        )
        without = jax.lax.map(lambda each: self._of_squares(each, self.spare - steps), others)
        density = self._of_squares(state.squares, self.spare) - without - outputs * determinant / 2
        scales = self._scales(others, self.left_out_freedom)
        squared = jnp.maximum(self._spread(state, 1 / whole, added, scales), 0)
        return Marginals(mean, squared), self.live * (density - steps * self.log_scale)

    def precision_between_runs(self, state: State) -> np.ndarray:
        whitener = np.asarray(state.runs.whitener)
        trend = whitener.T @ np.asarray(state.runs.directions)
        return np.asarray(
            whitener.T @ whitener - trend @ trend.T * self.offset.shape[2] / len(self.times)
        )

    def summarise(self, state: State, cells: Array) -> Summary:
        greatest = [(each.whitener**2).sum(axis=0).max() for each in (state.runs, state.times)]
        roots = state.runs.trend_root, state.times.trend_root
        return Summary(
            self._total(state),
            1 / jnp.maximum(*greatest),
            (self._coefficients(state), *roots, state.squares),
        )

    def _output_roots(self, squares: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        """Roots of draws of Σ, one for each S. It is inverse Wishart, unless it was fixed."""
        count, size = squares.shape[:2]
        if np.isinf(self.freedom):
            return np.broadcast_to(self.mixing, (count, *self.mixing.shape))
        standard = stats.invwishart(self.spare, np.eye(size)).rvs(count, generator)
        inner = np.linalg.cholesky(np.reshape(standard, squares.shape))
        return np.asarray(np.asarray(self.mixing) @ np.linalg.cholesky(squares) @ inner)

    def recover(self, integrated: Any, generator: np.random.Generator | None) -> dict[str, Any]:
        mean, of_inputs, of_time, squares = integrated
        covariance = variance_factor(self.freedom) * np.asarray(self._scales(squares, self.freedom))
        if generator is not None:
            roots = self._output_roots(squares, generator)
            covariance = roots @ roots.swapaxes(1, 2)
            normal = generator.standard_normal((len(mean), roots.shape[2], *mean.shape[2:]))
            normal = of_inputs[:, None] @ normal @ of_time[:, None].swapaxes(2, 3)
            mean = mean + np.einsum("dor,drjk->dojk", roots, normal)
        beta = self.basis.to_data_units() @ mean @ self.time_basis.to_data_units().T
        return {"beta": beta.transpose(0, 3, 2, 1), "output_cov": covariance}

    def covariance(self, state: State, points: np.ndarray, noise: float) -> Joint:
        _, between, added, scales = jax.device_get(_joint(self, state, points, noise))
        of_trend = np.asarray(self.over_time) @ np.asarray(state.times.trend_root)
        outputs = variance_factor(self.freedom) * scales
        over_time = np.asarray(state.times.matrix), of_trend @ of_trend.T
        return Joint([between, added @ added.T], [np.kron(outputs, each) for each in over_time])

    def sample(
        self,
        state: State,
        points: np.ndarray,
        noise: float,
        count: int,
        generator: np.random.Generator,
    ) -> np.ndarray:
        mean, between, added, _ = jax.device_get(_joint(self, state, points, noise))
        outputs, _, steps = self.y.shape
        normal = generator.standard_normal((count, len(points), outputs * steps))
        paths = gaussian.correlate(between, normal).reshape(count, len(points), outputs, steps)
        paths = np.tensordot(paths, gaussian.square_root(np.asarray(state.times.matrix)), (3, 1))
        of_trend = np.asarray(self.over_time) @ np.asarray(state.times.trend_root)
        normal = generator.standard_normal((count, outputs, *self.offset.shape[1:]))
        paths += (added @ normal @ of_trend.T).swapaxes(1, 2)
        roots = self._output_roots(np.tile(np.asarray(state.squares), (count, 1, 1)), generator)
        return np.asarray(mean + (roots[:, None] @ paths).reshape(count, len(points), -1))


@jax.jit
def _joint(process: MatrixProcess, state: State, points: Array, noise: Array) -> tuple[Array, ...]:
    mean, explained, added = process._at(state, points)
    centred = points - process.centre
    between = (
        process.kernel(centred, centred, state.values["lengthscale"]) - explained @ explained.T
    )
    between = gaussian.tidy(between) + noise * state.values["nugget"] * jnp.eye(len(points))
    return mean, between, added, process._scales(state.squares, process.freedom)
