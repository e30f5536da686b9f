"""A covariance over many runs, of which only small blocks are ever formed.

The density is the product of each block's given its nearest earlier runs (Vecchia 1988; in blocks,
Pan and others, arXiv 2504.12004). With every earlier run as a neighbour, it is exact.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular

from bayesemu.numerics.gaussian import FittedTrend, add_diagonal, factorise, fit_trend
from bayesemu.numerics.neighbours import NOBODY, Neighbourhoods
from bayesemu.numerics.records import Array


@partial(jax.custom_vjp, nondiff_argnums=(2,))
def _innovations(matrix: Array, columns: Array, own: int) -> tuple[Array, Array]:
    """W, the last `own` rows of L⁻¹ columns, and their part of log |matrix|.

    The gradient holds for any use of W that depends on WᵀW alone.
    """
    return _innovations_forward(matrix, columns, own)[0]


def _innovations_forward(
    matrix: Array, columns: Array, own: int
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    factor = factorise(matrix)[0]
    white = solve_triangular(factor, columns, lower=True)
    return (white[-own:], 2 * jnp.log(jnp.diagonal(factor)[-own:]).sum()), (factor, white)


def _innovations_backward(
    own: int, saved: tuple[Array, Array], cotangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    # With U the last columns of L⁻ᵀ, UUᵀ is K⁻¹ less the inverse of the neighbours' own matrix.
    # That is the determinant's slope.
    # d(WᵀW) = NᵀdK N - AᵀdK A, where A = N + UW is K⁻¹ columns.
    factor, white = saved
    of_white, of_determinant = cotangents
    size = len(factor)
    doubled = white * jnp.where(jnp.arange(size) < size - own, 2, 1)[:, None]
    both = jnp.hstack([jnp.eye(size, own, own - size), doubled])
    last, summed = jnp.split(solve_triangular(factor, both, lower=True, trans="T"), [own], axis=1)
    return last @ (of_determinant * last.T - of_white @ summed.T / 2), last @ of_white


_innovations.defvjp(_innovations_forward, _innovations_backward)


@dataclass(frozen=True)
class Vecchia:
    """Vecchia's approximation, with the methods of `Dense`. It lives within compiled code."""

    among: Callable[[Array], Array]  # From rows to the covariance of those runs, with its noise.
    near: Neighbourhoods

    def padded(self, rows: Array) -> Array:
        """Padding is independent of all else, with a variance of 1."""
        real = rows != NOBODY
        return jnp.where(real & real[:, None], self.among(rows), jnp.eye(len(rows)))

    def _whitened(self, columns: Array) -> tuple[Array, Array, Array]:
        """Whiten the scored runs. Give the columns, the log determinant, and the least pivot."""

        def of_block(rows: Array) -> tuple[Array, Array, Array]:
            matrix = self.padded(rows)
            own = jnp.where(rows[:, None] != NOBODY, columns[rows], 0)
            pivot = (jnp.diagonal(factorise(matrix)[0]) ** 2 / jnp.diagonal(matrix)).min()
            return *_innovations(matrix, own, self.near.own), jax.lax.stop_gradient(pivot)

        columns = jnp.asarray(columns)
        blocks = jnp.asarray(self.near.blocks)[self.near.scored]
        # Computing a block again for the gradient is faster than keeping its matrices.
        white, parts, pivots = jax.lax.map(jax.checkpoint(of_block), blocks)
        return white.reshape(-1, white.shape[-1]), parts.sum(), pivots.min()

    def _fit(
        self, regressors: Array, y: Array, precision: Array, integrate: bool
    ) -> tuple[FittedTrend, Array]:
        """Fit the trend, and give the whole log determinant and the least pivot."""
        white, log_determinant, pivot = self._whitened(jnp.hstack([regressors, y]))
        terms = len(precision)
        trend = fit_trend(white[:, :terms], white[:, terms:], precision, integrate)
        return trend._replace(log_determinant=log_determinant + trend.log_determinant), pivot

    def terms(
        self, regressors: Array, y: Array, precision: Array, integrate: bool
    ) -> tuple[Array, Array]:
        trend = self._fit(regressors, y, precision, integrate)[0]
        return trend.log_determinant, trend.quadratic

    def colour(self, white: Array) -> Array:
        white = jnp.asarray(white)
        own = self.near.own

        def extend(values: jax.Array, rows: jax.Array) -> tuple[jax.Array, None]:
            matrix = self.padded(rows)
            factor = factorise(add_diagonal(matrix, 1e-13 * len(rows) * jnp.diagonal(matrix)))[0]
            before = jnp.where(rows[:-own, None] != NOBODY, values[rows[:-own]], 0)
            before = solve_triangular(factor[:-own, :-own], before, lower=True)
            drawn = factor[-own:] @ jnp.vstack([before, white[rows[-own:]]])
            return values.at[rows[-own:]].set(drawn), None

        # The last row takes what is drawn for the padding.
        blank = jnp.zeros((len(white) + 1, white.shape[1]))
        return jax.lax.scan(extend, blank, jnp.asarray(self.near.blocks))[0][:-1]
