"""Dense Gaussian algebra for columns Y ~ N(Hβ, K), with β ~ N(0, P⁻¹). P = 0 is a flat prior.

Throughout, B = P + HᵀK⁻¹H and Q = K⁻¹ - K⁻¹H B⁻¹ HᵀK⁻¹.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import gammaln

from bayesemu.numerics.records import Array

LOG_TWO_PI = float(np.log(2 * np.pi))
_LEAF = 64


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
    factor = jax.lax.linalg.cholesky(jnp.asarray(matrix), symmetrize_input=False)
    return _invert_lower(factor), 2 * jnp.log(jnp.diagonal(factor)).sum()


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


def condition(
    covariance: Array, regressors: Array, y: Array, precision: Array, integrate: bool = True
) -> Conditional:
    """Condition on Y. β is integrated out, or else taken as known at its best value."""
    whitener, log_determinant = whiten(covariance)
    white_regressors, white_y = whitener @ regressors, whitener @ y
    trend_whitener, trend_determinant = whiten(precision + white_regressors.T @ white_regressors)
    coefficients = trend_whitener.T @ (trend_whitener @ (white_regressors.T @ white_y))
    residual = white_y - white_regressors @ coefficients
    return Conditional(
        whitener=whitener,
        trend_whitener=trend_whitener if integrate else jnp.zeros_like(trend_whitener),
        trend_weights=whitener.T @ white_regressors,
        coefficients=coefficients,
        weights=whitener.T @ residual,
        quadratic=(residual**2).sum(axis=0) + (coefficients * (precision @ coefficients)).sum(0),
        log_determinant=log_determinant + trend_determinant if integrate else log_determinant,
    )


@partial(jax.custom_vjp, nondiff_argnums=(4,))
def likelihood_terms(
    covariance: Array, regressors: Array, y: Array, precision: Array, integrate: bool
) -> tuple[Array, Array]:
    """The log determinant and the quadratics of `condition`, differentiable in K alone."""
    return _terms_forward(covariance, regressors, y, precision, integrate)[0]


def _terms_forward(
    covariance: Array, regressors: Array, y: Array, precision: Array, integrate: bool
) -> tuple[tuple[Array, Array], Conditional]:
    conditional = condition(covariance, regressors, y, precision, integrate)
    return (conditional.log_determinant, conditional.quadratic), conditional


def _terms_backward(
    _: bool, conditional: Conditional, cotangents: tuple[Array, Array]
) -> tuple[Array, None, None, None]:
    # d(log |K| + log |B|) = tr(Q dK) and d(yᵀQy) = -(Qy)ᵀ dK (Qy). This is several times
    # cheaper than differentiating through the Cholesky factor. One product holds all three
    # parts, so that no further runs x runs matrix is made.
    of_determinant, of_quadratic = cotangents
    trend = conditional.trend_whitener @ conditional.trend_weights.T
    rows = jnp.concatenate([conditional.whitener, trend, conditional.weights.T])
    signs = jnp.concatenate(
        [
            jnp.full(conditional.whitener.shape[0], of_determinant),
            jnp.full(trend.shape[0], -of_determinant),
            -of_quadratic,
        ]
    )
    return (rows.T * signs) @ rows, None, None, None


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
