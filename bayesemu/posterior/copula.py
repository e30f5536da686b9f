"""Outputs that were fitted apart, with errors that correlate as their left-out errors do.

Each output keeps its own distribution over the points. Its errors are the symmetric root of their
correlation times white noise, and the outputs' white noises correlate (a Gaussian copula).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np
from scipy import special

from bayesemu.numerics.gaussian import square_root, unit_diagonal
from bayesemu.numerics.records import Array, namespace
from bayesemu.posterior.joined import Joined, JoinedJoint
from bayesemu.posterior.predictive import Joint

LEAST_DRAWS = 256  # Of each output, that the copula's ranks choose among.
WORST_SCORE = 3.5  # So that no one run decides.


def shrunk_correlation(scores: np.ndarray) -> np.ndarray:
    """Estimate that of columns, shrunk towards 0 by its own noise (Schäfer and Strimmer 2005)."""
    count = len(scores)
    standard = scores / np.sqrt((scores**2).mean(axis=0) + 1e-300)
    found = standard.T @ standard / count
    noise = ((standard**2).T @ standard**2 / count - found**2) / (count - 1)
    apart = ~np.eye(len(found), dtype=bool)
    kept = max(1 - noise[apart].sum() / ((found[apart] ** 2).sum() + 1e-300), 0)
    return np.where(apart, kept * found, 1.0)


@dataclass(frozen=True, eq=False, repr=False)
class Coupled(Joined):
    """It couples the pieces that are one number each."""

    @cached_property
    def _cells(self) -> np.ndarray:
        alone = [cells[0] for _, cells, one in self.pieces if cells.size == 1 and one.counted()[0]]
        return np.array(alone, int)

    @cached_property
    def _correlation(self) -> np.ndarray:
        y = self.runs.y
        probability = self.leave_one_out().distribution.cdf(np.nan_to_num(y))[:, self._cells]
        scores = np.nan_to_num(special.ndtri(probability)).clip(-WORST_SCORE, WORST_SCORE)
        return shrunk_correlation(scores)

    def joint(self, points: np.ndarray, noise: bool) -> Joint:
        apart: Any = super().joint(points, noise)
        if self._cells.size < 2:
            return apart
        with jax.ensure_compile_time_eval():
            return _CoupledJoint(apart, self._cells, self._correlation)


def _decomposed(matrices: Array) -> tuple[Any, Any]:
    xp = namespace(matrices)
    values, vectors = xp.linalg.eigh(matrices)
    return xp.sqrt(xp.maximum(values, 0)), vectors


def _root(matrices: Array) -> Any:
    roots, vectors = _decomposed(matrices)
    return vectors * roots[..., None, :] @ vectors.mT


_traced_root = jax.custom_jvp(_root)


@_traced_root.defjvp
def _root_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """That of `eigh` fails at equal eigenvalues, which points far apart have."""
    roots, vectors = _decomposed(jax.lax.stop_gradient(primals[0]))
    sums = roots[..., None] + roots[..., None, :] + 1e-8
    change = vectors.mT @ tangents[0] @ vectors / sums
    return _traced_root(primals[0]), vectors @ change @ vectors.mT


@dataclass(frozen=True)
class _CoupledJoint(Joint):
    apart: JoinedJoint
    cells: np.ndarray
    correlation: np.ndarray  # Between those cells.

    def _coupled(self, covariance: Array) -> Any:
        xp = namespace(covariance)
        shape = len(self.apart.points), self.apart.width
        own = xp.einsum("pcqc->cpq", covariance.reshape(shape * 2))[self.cells]
        sd = xp.sqrt(xp.einsum("cpp->cp", own) + 1e-200)[..., None]
        correlations = own / sd / sd.mT
        roots = sd * (_root(correlations) if xp is np else jax.lax.map(_traced_root, correlations))
        chosen = np.eye(self.apart.width)[self.cells]
        between = chosen.T @ (self.correlation - np.eye(self.cells.size)) @ chosen
        rows = xp.einsum("cd,cpq->pdq", chosen, roots).reshape(len(covariance), -1)
        products = (rows @ rows.T).reshape(shape * 2) * between[:, None]
        return covariance + products.reshape(covariance.shape)

    def moments(self) -> tuple[Any, Any]:
        mean, covariance = self.apart.moments()
        return mean, self._coupled(covariance)

    def by_cell(self) -> np.ndarray:
        return self.apart.by_cell()

    def pooled(self, weights: np.ndarray) -> np.ndarray:
        return self.apart.pooled(weights)

    def sample(self, count: int, generator: np.random.Generator) -> np.ndarray:
        """Put each output's own draws in the order of the copula's."""
        values = self.apart.sample(max(count, LEAST_DRAWS), generator)
        white = generator.standard_normal((*values.shape[:2], self.cells.size))
        white = white @ square_root(self.correlation).T
        joints = {cells[0]: joint for cells, joint in self.apart.joints}
        for at, cell in enumerate(self.cells):
            normal = white[..., at] @ _root(unit_diagonal(joints[cell].moments()[1]))
            ranks = normal.argsort(axis=0).argsort(axis=0)
            values[..., cell] = np.take_along_axis(np.sort(values[..., cell], axis=0), ranks, 0)
        return values[:count]
