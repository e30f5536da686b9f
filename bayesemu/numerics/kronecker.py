"""A covariance K = A₀ ⊗ A₁ ⊗ ... + B ⊗ I, which is never formed.

There are square matrices Rⱼ that make every RⱼAⱼRⱼᵀ diagonal, and R₀BR₀ᵀ too. With R their
Kronecker product, RKRᵀ is then a diagonal S, and S^(-½) R whitens as L⁻¹ does.
"""

import math
from collections.abc import Sequence
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bayesemu.numerics import gaussian
from bayesemu.numerics.gaussian import Conditional
from bayesemu.numerics.records import Array, record

LEAST_GRID = 100  # Dense algebra is as quick for fewer runs.

Cross = Sequence[Array]  # Rows that are Kronecker products, as a matrix (rows, side) per factor.


@record
class Grid:
    """Runs at every combination of the inputs' levels, once each."""

    levels: tuple[Array, ...]
    order: Array  # The run at each combination, in C order.


def find_grid(x: np.ndarray) -> Grid | None:
    if len(x) < LEAST_GRID:
        return None
    levels, codes = zip(*(np.unique(each, return_inverse=True) for each in x.T), strict=True)
    sides = [each.size for each in levels]
    if math.prod(sides) != len(x) or max(sides) == len(x):
        return None
    places = np.ravel_multi_index(codes, sides)
    return Grid(levels, np.argsort(places)) if np.unique(places).size == len(x) else None


def _rotate(matrices: Sequence[Array], tensor: Array) -> Array:
    """Each matrix along its own axis of a tensor (*sides, columns)."""
    for axis, matrix in enumerate(matrices):
        tensor = jnp.moveaxis(jnp.tensordot(matrix, tensor, (1, axis)), 0, axis)
    return tensor


def _expand(cross: Cross) -> Array:
    def product(left: Array, right: Array) -> Array:
        return (left[:, :, None] * right[:, None]).reshape(len(left), -1)

    return reduce(product, cross)


def _contract(cross: Cross, columns: Array) -> Array:
    """The rows times the columns. Each half of the factors is expanded, but never the whole."""
    first = _expand(cross[: len(cross) // 2])
    second = _expand(cross[len(cross) // 2 :])
    folded = columns.reshape(first.shape[1], second.shape[1], columns.shape[1])
    return (first[:, :, None] * jnp.tensordot(second, folded, (1, 1))).sum(axis=1)


def _outer(vectors: Sequence[Array]) -> Array:
    return reduce(lambda left, right: left[..., None] * right, vectors)


@record
class Spectrum:
    """The whitener. Whitened values are in the grid's order, and others in the runs'."""

    rotations: tuple[Array, ...]
    diagonals: tuple[Array, ...]  # Of each RARᵀ.
    values: Array  # S, with an axis for each factor.
    order: Array | None

    def _on_grid(self, columns: Array) -> Array:
        ordered = columns if self.order is None else jnp.asarray(columns)[self.order]
        return ordered.reshape(*self.values.shape, columns.shape[1])

    def _by_run(self, tensor: Array) -> Array:
        columns = jnp.reshape(tensor, (self.values.size, tensor.shape[-1]))
        return columns if self.order is None else columns.at[self.order].set(columns)

    def whiten(self, columns: Array) -> Array:
        white = _rotate(self.rotations, self._on_grid(columns)) / jnp.sqrt(self.values)[..., None]
        return white.reshape(columns.shape)

    def transposed(self, white: Array) -> Array:
        tensor = white.reshape(*self.values.shape, white.shape[1])
        tensor = tensor / jnp.sqrt(self.values)[..., None]
        return self._by_run(_rotate([each.T for each in self.rotations], tensor))

    def times(self, cross: Cross, columns: Array) -> Array:
        return _contract(cross, self._on_grid(columns).reshape(columns.shape))

    def _rotated(self, cross: Cross) -> list[Array]:
        return [rows @ each.T for rows, each in zip(cross, self.rotations, strict=True)]

    def whiten_rows(self, cross: Cross) -> Array:
        return _expand(self._rotated(cross)) / jnp.sqrt(self.values).ravel()

    def explained(self, cross: Cross) -> Array:
        squares = [each**2 for each in self._rotated(cross)]
        return _contract(squares, 1 / self.values.reshape(-1, 1))[:, 0]

    def inverse_diagonal(self) -> Array:
        squares = [each.T**2 for each in self.rotations]
        return self._by_run(_rotate(squares, 1 / self.values[..., None]))[:, 0]

    def inverse_blocks(self) -> Array:
        """Give K⁻¹ over the first of two factors, at each index of the second."""
        first, second = self.rotations
        return jnp.einsum("ar,as,ai->irs", first, first, (1 / self.values) @ second**2)

    def of_runs(self, rows: np.ndarray) -> np.ndarray:
        places = rows if self.order is None else np.argsort(np.asarray(self.order))[rows]
        indices = np.unravel_index(places, self.values.shape)
        picked = [np.asarray(each).T[at] for each, at in zip(self.rotations, indices, strict=True)]
        return np.asarray(_expand(picked) / np.sqrt(np.asarray(self.values)).ravel())


@record
class Kronecker:
    """What `gaussian.Dense` is for a whole matrix."""

    factors: tuple[Array, ...]
    noise: Array  # B's diagonal. If it is not one number, A₀ must be positive definite.
    order: Array | None = None

    def _spectrum(self) -> tuple[Spectrum, Array]:
        """Decompose K into eigenvalues and vectors, and give log |K|."""
        first = self.factors[0]
        noise = self.noise
        log_determinant: Array = jnp.zeros(())
        pairs = [_eigen(each) for each in self.factors[noise.ndim :]]
        if noise.ndim:
            whitener, log_determinant = gaussian.whiten(first)
            noise, rotation = _eigen(whitener * noise @ whitener.T)
            pairs.insert(0, (jnp.ones(len(first)), rotation @ whitener))
        diagonals, rotations = zip(*pairs, strict=True)
        values = _outer(diagonals) + noise.reshape(-1, *[1] * (len(pairs) - 1))
        total = jnp.log(values).sum() + log_determinant * (values.size // len(first))
        return Spectrum(rotations, diagonals, values, self.order), total

    def terms(
        self, regressors: Array, y: Array, precision: Array, integrate: bool
    ) -> tuple[Array, Array]:
        return _terms(self, regressors, y, precision, integrate)

    def condition(
        self, regressors: Array, y: Array, precision: Array, integrate: bool
    ) -> Conditional:
        spectrum, log_determinant = self._spectrum()
        smooth = _outer([jnp.diagonal(each) for each in self.factors])
        diagonal = smooth + self.noise.reshape(-1, *[1] * (smooth.ndim - 1))
        by_run = spectrum._by_run(diagonal[..., None])[:, 0]
        return gaussian.condition(
            spectrum, log_determinant, by_run, regressors, y, precision, integrate
        )

    def colour(self, white: Array) -> Array:
        spectrum = self._spectrum()[0]
        tensor = white.reshape(*spectrum.values.shape, -1) * jnp.sqrt(spectrum.values)[..., None]
        inverses = [each.T for each in spectrum.rotations]
        if self.noise.ndim:  # R₀A₀R₀ᵀ = I
            inverses[0] = self.factors[0] @ inverses[0]
        return spectrum._by_run(_rotate(inverses, tensor))


def _eigen(matrix: Array) -> tuple[Array, Array]:
    values, vectors = jnp.linalg.eigh(matrix, symmetrize_input=False)
    # Rounding may leave a value just below 0. One well below must fail, as a Cholesky factor does.
    return jnp.where(values < -1e-9 * values[-1], jnp.nan, jnp.maximum(values, 0)), vectors.T


@partial(jax.custom_vjp, nondiff_argnums=(4,))
def _terms(
    covariance: Kronecker, regressors: Array, y: Array, precision: Array, integrate: bool
) -> tuple[Array, Array]:
    return _terms_forward(covariance, regressors, y, precision, integrate)[0]


def _terms_forward(
    covariance: Kronecker, regressors: Array, y: Array, precision: Array, integrate: bool
) -> tuple[tuple[Array, Array], Any]:
    spectrum, log_determinant = covariance._spectrum()
    white = spectrum.whiten(jnp.hstack([regressors, y]))
    terms, columns = gaussian.white_terms(white, log_determinant, precision, integrate)
    return terms, (spectrum, covariance.noise, columns)


def _terms_backward(_: bool, saved: Any, cotangents: tuple[Array, Array]) -> tuple[Any, ...]:
    # As for a dense matrix the slope in K is c K⁻¹ - Σ w uuᵀ. After rotating, K⁻¹ and the other
    # factors are diagonal. Differentiating `eigh` instead would fail where eigenvalues are close.
    spectrum, noise, white = saved
    of_determinant = cotangents[0]
    values = spectrum.values
    weights = gaussian.column_weights(white.shape[1], *cotangents)
    columns = white.reshape(*values.shape, -1) / jnp.sqrt(values)[..., None]

    def slope(axis: int, others: Array) -> Array:
        rest = [at for at in range(values.ndim) if at != axis]
        summed = [*rest, values.ndim]
        inner = jnp.diag(of_determinant * (others / values).sum(axis=rest))
        inner -= jnp.tensordot(columns * weights * others[..., None], columns, (summed, summed))
        return spectrum.rotations[axis].T @ inner @ spectrum.rotations[axis]

    def without(axis: int) -> Array:
        each = enumerate(spectrum.diagonals)
        return _outer([jnp.ones_like(own) if at == axis else own for at, own in each])

    of_factors = tuple(slope(axis, without(axis)) for axis in range(values.ndim))
    of_noise = jnp.diagonal(slope(0, jnp.ones_like(values)))
    order = None if spectrum.order is None else np.zeros(spectrum.order.shape, jax.dtypes.float0)
    of_noise = of_noise if noise.ndim else of_noise.sum()
    of_y = 2 * spectrum.transposed(white[:, -len(cotangents[1]) :]) * cotangents[1]
    return Kronecker(of_factors, of_noise, order), None, of_y, None


_terms.defvjp(_terms_forward, _terms_backward)
