"""Dense Gaussian algebra for columns Y ~ N(Hβ, K), with β ~ N(0, P⁻¹). P = 0 is a flat prior.

Throughout, B = P + HᵀK⁻¹H and Q = K⁻¹ - K⁻¹H B⁻¹ HᵀK⁻¹.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve, solve_triangular
from jax.scipy.special import gammaln

from bayesemu.numerics.records import Array, namespace, record

LOG_TWO_PI = float(np.log(2 * np.pi))
# Below these sizes, LAPACK's own solvers beat a split into halves.
_LEAF = 64
_INVERSE_LEAF = 256
_MANY_POINTS = 128


def add_diagonal(matrix: Array, diagonal: Array) -> Array:
    return jnp.asarray(matrix).at[np.diag_indices(len(matrix))].add(diagonal, unique_indices=True)


def factorise(matrix: Array) -> tuple[Array, Array]:
    # The transpose is the same matrix, already in the column order that LAPACK wants.
    factor = jax.lax.linalg.cholesky(jnp.asarray(matrix).T, symmetrize_input=False)
    return factor, 2 * jnp.log(jnp.diagonal(factor)).sum()


def _inverse(factor: Array) -> Array:
    """(LLᵀ)⁻¹ by halves, in place of LAPACK's potri, which JAX lacks."""
    size = factor.shape[0]
    if size <= _INVERSE_LEAF:
        return cho_solve((factor, True), jnp.eye(size)).T
    half = size // 2
    first = factor[:half, :half]
    below = factor[half:, :half]
    top = _inverse(first)
    bottom = _inverse(factor[half:, half:])
    slope = jax.lax.linalg.triangular_solve(first, below, lower=True).T
    corner = slope @ bottom
    return jnp.block([[top + corner @ slope.T, -corner], [-corner.T, bottom]])


def _invert_lower(factor: Array) -> Array:
    """Invert by halves, since solving against the identity spends most of its time on zeros."""
    size = factor.shape[0]
    if size <= _LEAF:
        return solve_triangular(factor, jnp.eye(size), lower=True)
    half = size // 2
    top = _invert_lower(factor[:half, :half])
    bottom = _invert_lower(factor[half:, half:])
    corner = -bottom @ (factor[half:, :half] @ top)
    return jnp.block([[top, jnp.zeros((half, size - half))], [corner, bottom]])


@jax.custom_jvp
def whiten(matrix: Array) -> tuple[Array, Array]:
    """L⁻¹ and log |matrix|, where matrix = LLᵀ. Both are NaN if it is not positive definite."""
    if matrix.shape[0] == 0:
        return matrix, jnp.zeros(())
    factor, log_determinant = factorise(matrix)
    return _invert_lower(factor), log_determinant


@whiten.defjvp
def _whiten_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    # With W = L⁻¹ and G = W dK Wᵀ: dW = -(G's lower triangle, with half its diagonal) W.
    whitener, log_determinant = whiten(primals[0])
    change = whitener @ tangents[0] @ whitener.T
    size = len(whitener)
    lower = change * (jnp.tri(size) - jnp.eye(size) / 2)
    return (whitener, log_determinant), (-lower @ whitener, jnp.trace(change))


@jax.custom_vjp
def invert(matrix: Array) -> tuple[Array, Array]:
    """The inverse and the log determinant, with a gradient that reuses the inverse."""
    whitener, log_determinant = whiten(matrix)
    return whitener.T @ whitener, log_determinant


def _invert_forward(matrix: Array) -> tuple[tuple[Array, Array], Array]:
    result = invert(matrix)
    return result, result[0]


def _invert_backward(inverse: Array, cotangents: tuple[Array, Array]) -> tuple[Array]:
    return (cotangents[1] * inverse - inverse @ cotangents[0] @ inverse,)


invert.defvjp(_invert_forward, _invert_backward)


@record
class Triangle:
    """The whitener L⁻¹ of a dense matrix. A `cross` is covariances (points, runs)."""

    matrix: Array

    def whiten(self, columns: Array) -> Array:
        return self.matrix @ columns

    def transposed(self, white: Array) -> Array:
        return self.matrix.T @ white

    def times(self, cross: Array, columns: Array) -> Array:
        return cross @ columns

    def whiten_rows(self, cross: Array) -> Array:
        return cross @ self.matrix.T

    def explained(self, cross: Array) -> Array:
        if len(cross) < _MANY_POINTS:
            return (self.whiten_rows(cross) ** 2).sum(axis=1)
        half = len(self.matrix) // 2  # A quarter of the triangle's matrix is zeros.
        parts = cross[:, :half] @ self.matrix[:half, :half].T, cross @ self.matrix[half:].T
        return (parts[0] ** 2).sum(axis=1) + (parts[1] ** 2).sum(axis=1)

    def inverse_diagonal(self) -> Array:
        return (self.matrix**2).sum(axis=0)

    def of_runs(self, rows: np.ndarray) -> np.ndarray:
        """The whitened unit vectors of these runs, as rows, outside compiled code."""
        return np.asarray(self.matrix).T[rows]


class Conditional(NamedTuple):
    """One factorisation, from which every likelihood and prediction follows."""

    whitener: Any  # A `Triangle`, or what offers the same. It says what a `cross` is.
    trend_whitener: Array  # L⁻¹ for B, (terms, terms). Zero if β is treated as known.
    trend_weights: Array  # K⁻¹H, (runs, terms)
    coefficients: Array  # B⁻¹HᵀK⁻¹Y, (terms, columns)
    weights: Array  # QY, (runs, columns)
    quadratic: Array  # The diagonal of YᵀQY, (columns,)
    log_determinant: Array  # log |K| + log |B|
    # The least share of a run's variance that the others leave. Near 0, digits are lost.
    pivot: Array

    def mean(self, cross: Any, regressors: Array) -> Array:
        """(points, columns), given the points' covariances with the runs and their regressors."""
        return regressors @ self.coefficients + self.whitener.times(cross, self.weights)

    def added(self, cross: Any, regressors: Array) -> Array:
        """The root of the covariance that the uncertainty of β adds."""
        return (regressors - self.whitener.times(cross, self.trend_weights)) @ self.trend_whitener.T

    def variance(self, prior: Array, cross: Any, regressors: Array) -> Array:
        """The runs explain some of the prior's, and β adds some. In that order, digits are kept."""
        left = prior - self.whitener.explained(cross)
        return left + (self.added(cross, regressors) ** 2).sum(axis=1)

    def covariance(self, prior: Array, cross: Any, regressors: Array) -> Array:
        explained = self.whitener.whiten_rows(cross)
        added = self.added(cross, regressors)
        return prior - explained @ explained.T + added @ added.T

    def precision_diagonal(self) -> Array:
        """The diagonal of Q: the inverse of each run's variance given all the others."""
        trend = self.trend_weights @ self.trend_whitener.T
        return self.whitener.inverse_diagonal() - (trend**2).sum(axis=1)

    def precision(self, rows: np.ndarray) -> np.ndarray:
        """Q itself between these runs, outside compiled code."""
        white = self.whitener.of_runs(rows)
        trend = np.asarray(self.trend_weights)[rows] @ np.asarray(self.trend_whitener).T
        return np.asarray(white @ white.T - trend @ trend.T)


class FittedTrend(NamedTuple):
    whitener: Array
    coefficients: Array
    residual: Array
    quadratic: Array
    log_determinant: Array


def fit_trend(regressors: Array, y: Array, precision: Array, integrate: bool) -> FittedTrend:
    """Least squares on data that L⁻¹ has whitened."""
    whitener, log_determinant = whiten(precision + regressors.T @ regressors)
    coefficients = whitener.T @ (whitener @ (regressors.T @ y))
    residual = y - regressors @ coefficients
    quadratic = (residual**2).sum(axis=0) + (coefficients * (precision @ coefficients)).sum(0)
    if not integrate:
        whitener = jnp.zeros_like(whitener)
        log_determinant = jnp.zeros(())
    return FittedTrend(whitener, coefficients, residual, quadratic, log_determinant)


def condition(
    whitener: Any,
    log_determinant: Array,
    diagonal: Array,
    regressors: Array,
    y: Array,
    precision: Array,
    integrate: bool,
) -> Conditional:
    white_regressors = whitener.whiten(regressors)
    trend = fit_trend(white_regressors, whitener.whiten(y), precision, integrate)
    return Conditional(
        whitener=whitener,
        trend_whitener=trend.whitener,
        trend_weights=whitener.transposed(white_regressors),
        coefficients=trend.coefficients,
        weights=whitener.transposed(trend.residual),
        quadratic=trend.quadratic,
        log_determinant=log_determinant + trend.log_determinant,
        pivot=1 / (whitener.inverse_diagonal() * diagonal).max(),
    )


@record
class Dense:
    """A covariance K. β is integrated out, or else taken as known at its best value."""

    matrix: Array

    def terms(
        self, regressors: Array, y: Array, precision: Array, integrate: bool
    ) -> tuple[Array, Array]:
        """The log determinant and the quadratics of `condition`, differentiable in K and Y."""
        return _terms(self.matrix, regressors, y, precision, integrate)

    def condition(
        self, regressors: Array, y: Array, precision: Array, integrate: bool
    ) -> Conditional:
        whitener, of_matrix = whiten(self.matrix)
        diagonal = jnp.diagonal(self.matrix)
        return condition(
            Triangle(whitener), of_matrix, diagonal, regressors, y, precision, integrate
        )

    def colour(self, white: Array) -> Array:
        """Give white noise (runs, columns) this covariance, even if rounding makes it singular."""
        rounding = 1e-13 * len(self.matrix) * jnp.diagonal(self.matrix)
        return factorise(add_diagonal(self.matrix, rounding + 1e-300))[0] @ white


def white_terms(
    white: Array, log_determinant: Array, precision: Array, integrate: bool
) -> tuple[tuple[Array, Array], Array]:
    """Turn whitened H and Y, side by side, into the terms and the whitened u of their slopes.

    d(log |K| + log |B|) = tr(Q dK) and d(yᵀQy) = -(Qy)ᵀ dK (Qy), so that the slope in K is
    c K⁻¹ - Σ w uuᵀ. This is several times cheaper than differentiating through a factorisation.
    """
    regressors, y = jnp.split(white, [len(precision)], axis=1)
    trend = fit_trend(regressors, y, precision, integrate)
    terms = log_determinant + trend.log_determinant, trend.quadratic
    return terms, jnp.hstack([regressors @ trend.whitener.T, trend.residual])


def column_weights(count: int, of_determinant: Array, of_quadratic: Array) -> Array:
    """The w of `white_terms`."""
    return jnp.concatenate([jnp.full(count - len(of_quadratic), of_determinant), of_quadratic])


@partial(jax.custom_vjp, nondiff_argnums=(4,))
def _terms(
    covariance: Array, regressors: Array, y: Array, precision: Array, integrate: bool
) -> tuple[Array, Array]:
    return _terms_forward(covariance, regressors, y, precision, integrate)[0]


def _terms_forward(
    covariance: Array, regressors: Array, y: Array, precision: Array, integrate: bool
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    factor, log_determinant = factorise(covariance)
    white = solve_triangular(factor, jnp.hstack([regressors, y]), lower=True)
    terms, columns = white_terms(white, log_determinant, precision, integrate)
    return terms, (factor, columns)


def _terms_backward(
    _: bool, saved: tuple[Array, Array], cotangents: tuple[Array, Array]
) -> tuple[Array, None, Array, None]:
    factor, white = saved
    of_determinant, of_quadratic = cotangents
    columns = solve_triangular(factor, white, lower=True, trans="T")
    weighted = columns * column_weights(white.shape[1], *cotangents)
    of_y = 2 * weighted[:, white.shape[1] - len(of_quadratic) :]
    return of_determinant * _inverse(factor) - weighted @ columns.T, None, of_y, None


_terms.defvjp(_terms_forward, _terms_backward)


def is_normal(df: Any) -> bool:
    """Degrees of freedom that are an argument of compiled code are finite."""
    return isinstance(df, float) and np.isinf(df)


def log_student(error: Array, squared_scale: Array, df: float) -> Array:
    """The log density of a centred t distribution, which is normal at infinite freedom."""
    if is_normal(df):
        return -(LOG_TWO_PI + jnp.log(squared_scale) + error**2 / squared_scale) / 2
    constant = gammaln((df + 1) / 2) - gammaln(df / 2) - jnp.log(df * np.pi) / 2
    tail = (df + 1) / 2 * jnp.log1p(error**2 / (df * squared_scale))
    return constant - jnp.log(squared_scale) / 2 - tail


def square_root(covariance: np.ndarray) -> np.ndarray:
    """F with FFᵀ = covariance, also when it is singular, as it is at repeated points."""
    try:
        return np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(covariance)
        return vectors * np.sqrt(np.maximum(values, 0))


def correlate(covariance: np.ndarray, normal: np.ndarray) -> np.ndarray:
    """Give white noise (draws, points, columns) this covariance between its points."""
    return np.moveaxis(np.tensordot(square_root(covariance), normal, axes=(1, 1)), 0, 1)


def tidy(covariance: Array) -> Array:
    """Undo what rounding does to a covariance: make it symmetric, with no negative variance."""
    return (covariance + covariance.T) / 2 - jnp.diag(jnp.minimum(jnp.diagonal(covariance), 0))


def with_variances(covariance: Array, variances: Array) -> Array:
    """Keep the correlations. A variance that rounding has lost is made up as independent."""
    own = jnp.diagonal(covariance)
    variances = jnp.maximum(variances, 0)
    ratio = jnp.sqrt(variances / jnp.maximum(own, 1e-3 * variances + 1e-300))
    return add_diagonal(covariance * ratio * ratio[:, None], variances - own * ratio**2)


def rescaled(covariance: Array, variances: Array) -> Any:
    """Keep the correlations, whatever the new variances' units. Its gradient is finite at 0."""
    xp = namespace(covariance, variances)
    own = xp.diagonal(covariance, 0, -2, -1)
    varies = (own > 0) & (variances > 0)
    ratio = varies * xp.sqrt(xp.where(varies, variances, 1)) / xp.sqrt(xp.where(varies, own, 1))
    scaled = covariance * ratio[..., None]
    scaled *= ratio[..., None, :]
    return scaled


def unit_diagonal(covariance: np.ndarray) -> np.ndarray:
    """Scale each matrix on the last two axes to correlations."""
    scale = np.sqrt(np.maximum(np.diagonal(covariance, 0, -2, -1), np.finfo(float).tiny))
    return np.asarray(covariance / scale[..., None] / scale[..., None, :])
