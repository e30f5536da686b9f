"""The full-scale approximation: a prediction given the inducing points and its nearest other runs.

The inducing points are runs that carry the broad shape, and are factorised once, as LLᵀ. With V the
runs' covariances with them times L⁻ᵀ, what they leave of the covariance is S = K - VVᵀ. Each point
solves with its neighbours' part of S. The farthest neighbours fade out, so the mean has no jumps.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve, solve_triangular

from bayesemu.numerics.gaussian import Conditional, add_diagonal, factorise, whiten
from bayesemu.numerics.neighbours import NOBODY
from bayesemu.numerics.records import Array, record
from bayesemu.numerics.vecchia import Vecchia

ROWS_AT_ONCE = 512
FADING = 4  # One in so many of the neighbours.
MOST_SHARED = 2048  # Neighbours that a set of points is conditioned on, for its correlations.


class Cross(NamedTuple):
    """How some points depend on the runs."""

    white: Array  # Their rows of V.
    rows: Array  # Their neighbours.
    weights: Array  # On what the inducing points leave of the neighbours.
    explained: Array


@record
class Inducing:
    """The whitener of a `Conditional`, whose weights are then columns as `reduced` gives them."""

    rows: Array
    inverse_root: Array
    projected: Array  # V, with spare rows at the end.

    def whiten(self, columns: Array) -> Array:
        return self.inverse_root @ columns[self.rows]

    def reduced(self, columns: Array) -> Array:
        """Whiten the inducing points' rows. The others keep what those leave of them."""
        columns = jnp.asarray(columns)
        white = self.whiten(columns)
        if len(self.projected):
            columns -= (self.projected @ white)[: len(columns)]
        return columns.at[self.rows].set(white)

    def times(self, cross: Cross, columns: Array) -> Array:
        local = jnp.einsum("pn,pnc->pc", cross.weights, columns[cross.rows])
        return cross.white @ columns[self.rows] + local

    def explained(self, cross: Cross) -> Array:
        return cross.explained


@dataclass(frozen=True)
class FullScale(Vecchia):
    x: Array
    between: Callable[[Array, Array], Array]  # The kernel, without its noise.

    def condition(
        self, regressors: Array, y: Array, precision: Array, integrate: bool
    ) -> Conditional:
        trend, pivot = self._fit(regressors, y, precision, integrate)
        rows = jnp.asarray(self.near.inducing)
        inverse_root = whiten(self.among(rows))[0] if len(rows) else jnp.zeros((0, 0))
        inducing = Inducing(rows, inverse_root, jnp.zeros((0, len(rows))))
        if self.near.nearest:
            size = min(ROWS_AT_ONCE, len(self.x))
            x = jnp.pad(self.x, ((0, -len(self.x) % size), (0, 0)), "edge")
            batches = x.reshape(-1, size, x.shape[1])
            each = jax.lax.map(lambda some: self._white(inducing, some), batches)
            inducing = Inducing(rows, inverse_root, each.reshape(len(x), -1))
        return Conditional(
            whitener=inducing,
            trend_whitener=trend.whitener,
            trend_weights=inducing.reduced(regressors),
            coefficients=trend.coefficients,
            weights=inducing.reduced(y - regressors @ trend.coefficients),
            quadratic=trend.quadratic,
            log_determinant=trend.log_determinant,
            pivot=pivot,
        )

    def _white(self, inducing: Inducing, points: Array) -> Array:
        return self.between(points, self.x[inducing.rows]) @ inducing.inverse_root.T

    def _remainder(self, inducing: Inducing, rows: Array) -> tuple[Array, Array]:
        """Return these runs' parts of V and of S."""
        own = jnp.where(rows[:, None] != NOBODY, inducing.projected[rows], 0)
        matrix = self.padded(rows)
        rounding = 1e-15 * len(inducing.rows) * jnp.diagonal(matrix)
        return own, add_diagonal(matrix - own @ own.T, rounding)

    def _distances(self, point: Array, coordinates: Array) -> jax.Array:
        apart = jnp.asarray(coordinates - self.near.metric(jnp.asarray(point)[None]))
        return (apart**2).sum(axis=1)

    def _nearest(self, point: Array) -> Array:
        """Try every run, where no k-d tree can be asked."""
        distances = self._distances(jax.lax.stop_gradient(point), self.near.coordinates)
        return jax.lax.top_k(-distances.at[self.near.inducing].set(jnp.inf), self.near.nearest)[1]

    def _solve(self, remainder: Array, point: Array, rows: Array, cross: Array) -> Array:
        if len(rows) + len(self.near.inducing) < len(self.x):
            # Noise that is nothing inside, and endless where one neighbour gives way to another.
            distances = self._distances(point, jnp.asarray(self.near.coordinates)[rows])
            inner = distances[max(len(rows) - 2 - len(rows) // FADING, 0)]
            out = jnp.clip((distances - inner) / (distances[-1] - inner + 1e-100), 0, 1)
            noise = jnp.diagonal(remainder) * out**6 / (1 + 1e-9 - out) ** 2
            remainder = add_diagonal(remainder, noise)
        return cho_solve((factorise(remainder)[0], True), jnp.where(rows != NOBODY, cross, 0))

    def cross(self, inducing: Inducing, points: Array) -> Cross:
        given = self.near.of_points
        if given is None:
            given = jnp.zeros((len(points), 0), int)
        white = self._white(inducing, points)
        if not self.near.nearest:
            return Cross(white, given, jnp.zeros(given.shape), (white**2).sum(axis=1))

        def of_point(each: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            point, own_white, rows = each
            rows = rows if len(rows) else self._nearest(point)
            projected, remainder = self._remainder(inducing, rows)
            left = self.between(point[None], self.x[rows])[0] - projected @ own_white
            weights = self._solve(remainder, point, rows, left)
            return rows, weights, weights @ left

        rows, weights, explained = jax.lax.map(of_point, (points, white, given))
        return Cross(white, rows, weights, (white**2).sum(axis=1) + explained)

    def covariance(self, inducing: Inducing, points: Array, cross: Cross) -> Array:
        """Condition on the inducing points, and on the nearest of all the points' neighbours."""
        left = self.between(points, points) - cross.white @ cross.white.T
        if not self.near.nearest:
            return left
        listed = cross.rows.T.ravel()  # The nearest to each point come first.
        rows, first = jnp.unique(listed, return_index=True, size=listed.size, fill_value=NOBODY)
        count = min(MOST_SHARED, listed.size, len(self.x) - len(inducing.rows))
        rows = rows[jnp.argsort(jnp.where(rows == NOBODY, listed.size, first))[:count]]
        projected, remainder = self._remainder(inducing, rows)
        shared = self.between(self.x[rows], points) - projected @ cross.white.T
        shared = jnp.where(rows[:, None] != NOBODY, shared, 0)
        white = solve_triangular(factorise(remainder)[0], shared, lower=True)
        return left - white.T @ white

    def precision(self, inducing: Inducing, reduced: Array) -> tuple[Array, Array]:
        """Return the diagonal of K⁻¹ and the rows of K⁻¹ columns, at the runs to be left out.

        K is that of the run, the inducing points and its neighbours.
        """
        left_out = jnp.asarray(self.near.left_out)
        runs = left_out[:, 0]
        neighbours = left_out[:, 1:]
        numbers = np.arange(len(inducing.rows))
        place = jnp.full(len(self.x), NOBODY).at[inducing.rows].set(numbers)[runs]
        units = inducing.inverse_root.T[place]
        diagonal = (units**2).sum(axis=1)
        product = units @ reduced[inducing.rows]
        if not self.near.nearest:
            return diagonal, product

        def of_run(each: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array]:
            run, rows, unit, is_inducing = each
            projected, remainder = self._remainder(inducing, jnp.append(rows, run))
            left = jnp.where(is_inducing, projected[:-1] @ unit, remainder[-1, :-1])
            weights = self._solve(remainder[:-1, :-1], self.x[run], rows, left)
            return weights @ reduced[rows], weights @ left, remainder[-1, -1]

        is_inducing = place != NOBODY
        fitted, explained, whole = jax.lax.map(of_run, (runs, neighbours, units, is_inducing))
        inverse = 1 / jnp.where(is_inducing, 1, whole - explained)
        precision = jnp.where(is_inducing, diagonal + explained, inverse)
        of_others = (reduced[runs] - fitted) * inverse[:, None]
        return precision, jnp.where(is_inducing[:, None], product - fitted, of_others)
