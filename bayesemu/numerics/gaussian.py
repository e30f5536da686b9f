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

from bayesemu.numerics.records import Array

LOG_TWO_PI = float(np.log(2 * np.pi))
# Below these sizes, LAPACK's own solvers beat a split into halves.
_LEAF, _INVERSE_LEAF = 64, 256


def add_diagonal(matrix: Array, diagonal: Array) -> Array:
    return jnp.asarray(matrix).at[np.diag_indices(len(matrix))].add(diagonal, unique_indices=True)


def _factorise(matrix: Array) -> tuple[Array, Array]:
    # The transpose is the same matrix, already in the column order that LAPACK wants.
    factor = jax.lax.linalg.cholesky(jnp.asarray(matrix).T, symmetrize_input=False)
    return factor, 2 * jnp.log(jnp.diagonal(factor)).sum()


def _inverse(factor: Array) -> Array:
    """(LLᵀ)⁻¹ by halves, in place of LAPACK's potri, which JAX lacks."""
    size = factor.shape[0]
    if size <= _INVERSE_LEAF:
        return cho_solve((factor, True), jnp.eye(size)).T
    half = size // 2
    first, below = factor[:half, :half], factor[half:, :half]
    top, bottom = _inverse(first), _inverse(factor[half:, half:])
    slope = jax.lax.linalg.triangular_solve(first, below, lower=True).T
    corner = slope @ bottom
    return jnp.block([[top + corner @ slope.T, -corner], [-corner.T, bottom]])


def _invert_lower(factor: Array) -> Array:
    """By halves, since solving against the identity would spend most of its time on zeros."""
    size = factor.shape[0]
    if size <= _LEAF:
        return solve_triangular(factor, jnp.eye(size), lower=True)
    half = size // 2
    top, bottom = _invert_lower(factor[:half, :half]), _invert_lower(factor[half:, half:])
    corner = -bottom @ (factor[half:, :half] @ top)
    return jnp.block([[top, jnp.zeros((half, size - half))], [corner, bottom]])


@jax.custom_jvp
def whiten(matrix: Array) -> tuple[Array, Array]:
    """L⁻¹ and log |matrix|, where matrix = LLᵀ. Both are NaN if it is not positive definite."""
    if matrix.shape[0] == 0:
        return matrix, jnp.zeros(())
    factor, log_determinant = _factorise(matrix)
    return _invert_lower(factor), log_determinant


@whiten.defjvp
def _whiten_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    # With W = L⁻¹ and G = W dK Wᵀ: dW = -(G's lower triangle, with half its diagonal) W.
    whitener, log_determinant = whiten(primals[0])
    change, size = whitener @ tangents[0] @ whitener.T, len(whitener)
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


class Conditional(NamedTuple):
    """One factorisation, from which every likelihood and prediction follows."""

    whitener: Array  # L⁻¹, (runs, runs)
    trend_whitener: Array  # The same for B, (terms, terms). Zero if β is treated as known.
    trend_weights: Array  # K⁻¹H, (runs, terms)
    coefficients: Array  # B⁻¹HᵀK⁻¹Y, (terms, columns)
    weights: Array  # QY, (runs, columns)
    quadratic: Array  # The diagonal of YᵀQY, (columns,)
    log_determinant: Array  # log |K| + log |B|

    def mean(self, cross: Array, regressors: Array) -> Array:
        """(points, columns), given the points' covariances with the runs and their regressors."""
        return regressors @ self.coefficients + cross @ self.weights

    def variance_change(self, cross: Array, regressors: Array) -> Array:
        """What to add to the prior variance: the runs explain some, and β adds some."""
        explained, added = self.projections(cross, regressors)
        return (added**2).sum(axis=1) - (explained**2).sum(axis=1)

    def covariance_change(self, cross: Array, regressors: Array) -> Array:
        explained, added = self.projections(cross, regressors)
        return added @ added.T - explained @ explained.T

    def precision_diagonal(self) -> Array:
        """The diagonal of Q: the inverse of each run's variance given all the others."""
        trend = self.trend_weights @ self.trend_whitener.T
        return (self.whitener**2).sum(axis=0) - (trend**2).sum(axis=1)

    def precision(self) -> np.ndarray:
        """Q itself, outside compiled code."""
        whitener = np.asarray(self.whitener)
        trend = np.asarray(self.trend_weights) @ np.asarray(self.trend_whitener).T
        return np.asarray(whitener.T @ whitener - trend @ trend.T)

    def projections(self, cross: Array, regressors: Array) -> tuple[Array, Array]:
        unexplained = regressors - cross @ self.trend_weights
        return cross @ self.whitener.T, unexplained @ self.trend_whitener.T


class _Trend(NamedTuple):
    whitener: Array
    coefficients: Array
    residual: Array
    quadratic: Array
    log_determinant: Array


def _fit_trend(regressors: Array, y: Array, precision: Array, integrate: bool) -> _Trend:
    """Least squares on data that L⁻¹ has whitened."""
    whitener, log_determinant = whiten(precision + regressors.T @ regressors)
    coefficients = whitener.T @ (whitener @ (regressors.T @ y))
    residual = y - regressors @ coefficients
    quadratic = (residual**2).sum(axis=0) + (coefficients * (precision @ coefficients)).sum(0)
    if not integrate:
        whitener, log_determinant = jnp.zeros_like(whitener), jnp.zeros(())
    return _Trend(whitener, coefficients, residual, quadratic, log_determinant)


def condition(
    covariance: Array, regressors: Array, y: Array, precision: Array, integrate: bool = True
) -> Conditional:
    """Condition on Y. β is integrated out, or else taken as known at its best value."""
    whitener, log_determinant = whiten(covariance)
    white_regressors = whitener @ regressors
    trend = _fit_trend(white_regressors, whitener @ y, precision, integrate)
    return Conditional(
        whitener=whitener,
        trend_whitener=trend.whitener,
        trend_weights=whitener.T @ white_regressors,
        coefficients=trend.coefficients,
        weights=whitener.T @ trend.residual,
        quadratic=trend.quadratic,
        log_determinant=log_determinant + trend.log_determinant,
    )


@partial(jax.custom_vjp, nondiff_argnums=(4,))
def likelihood_terms(
    covariance: Array, regressors: Array, y: Array, precision: Array, integrate: bool
) -> tuple[Array, Array]:
    """The log determinant and the quadratics of `condition`, differentiable in K alone."""
    return _terms_forward(covariance, regressors, y, precision, integrate)[0]


def _terms_forward(
    covariance: Array, regressors: Array, y: Array, precision: Array, integrate: bool
) -> tuple[tuple[Array, Array], tuple[Array, Array, Array]]:
    factor, log_determinant = _factorise(covariance)
    white = solve_triangular(factor, jnp.hstack([regressors, y]), lower=True)
    white_regressors, white_y = jnp.split(white, [regressors.shape[1]], axis=1)
    trend = _fit_trend(white_regressors, white_y, precision, integrate)
    terms = log_determinant + trend.log_determinant, trend.quadratic
    return terms, (factor, white_regressors @ trend.whitener.T, trend.residual)


def _terms_backward(
    _: bool, saved: tuple[Array, Array, Array], cotangents: tuple[Array, Array]
) -> tuple[Array, None, None, None]:
    # d(log |K| + log |B|) = tr(Q dK) and d(yᵀQy) = -(Qy)ᵀ dK (Qy). This is several times
    # cheaper than differentiating through the Cholesky factor.
    (factor, trend, residual), (of_determinant, of_quadratic) = saved, cotangents
    columns = solve_triangular(factor, jnp.hstack([trend, residual]), lower=True, trans="T")
    weights = jnp.concatenate([jnp.full(trend.shape[1], of_determinant), of_quadratic])
    return of_determinant * _inverse(factor) - (columns * weights) @ columns.T, None, None, None


likelihood_terms.defvjp(_terms_forward, _terms_backward)


def log_student(error: Array, squared_scale: Array, freedom: float) -> Array:
    """The log density of a centred t distribution, which is normal at infinite freedom."""
    if np.isinf(freedom):
        return -(LOG_TWO_PI + jnp.log(squared_scale) + error**2 / squared_scale) / 2
    constant = gammaln((freedom + 1) / 2) - gammaln(freedom / 2) - np.log(freedom * np.pi) / 2
    tail = (freedom + 1) / 2 * jnp.log1p(error**2 / (freedom * squared_scale))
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
