"""Trends as polynomials: evaluated on well-scaled variables, reported in the data's units."""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from bayesemu.numerics.records import Array, namespace, record, static

Term = tuple[int, ...]  # The power of each variable in one monomial.

# A regressor closer than this to the span of the others would break the factorisation.
COLLINEAR = 1e-5


@record
class Basis:
    """Monomials of (x - centre) / scale, which span the same trends as monomials of x."""

    centre: Array
    scale: Array
    terms: tuple[Term, ...] = static()
    # From points to the variables x. Without it, they are the points' first columns.
    variables: Callable[[Array], Any] | None = static(default=None)

    def __call__(self, x: Array) -> Any:
        """Return the regressors (points, terms)."""
        xp = namespace(x, self.centre)
        x = x[:, : len(self.centre)] if self.variables is None else self.variables(x)
        scaled = (x - self.centre) / self.scale
        ones = xp.ones(x.shape[0])
        columns = [
            math.prod((scaled[:, k] ** power for k, power in enumerate(term) if power), start=ones)
            for term in self.terms
        ]
        return xp.stack(columns, axis=1) if columns else xp.zeros((x.shape[0], 0))

    def split(self, count: int) -> tuple["Basis", "Basis"]:
        """Each term's factor in the first variables, and in the rest, which are given."""
        first, rest = (
            Basis(self.centre[at], self.scale[at], tuple(term[at] for term in self.terms))
            for at in (slice(count), slice(count, None))
        )
        return replace(first, variables=self.variables), rest

    def to_data_units(self) -> np.ndarray:
        """The matrix that turns coefficients of this basis into those of plain monomials."""
        centre = np.asarray(self.centre)
        scale = np.asarray(self.scale)
        rows = {term: row for row, term in enumerate(self.terms)}
        matrix = np.zeros((len(rows), len(rows)))
        for term, column in rows.items():
            # The binomial theorem, for each variable that is centred.
            tops = zip(term, centre, strict=True)
            powers = [range(0 if at else top, top + 1) for top, at in tops]
            for lower in itertools.product(*powers):
                matrix[rows[lower], column] = math.prod(
                    math.comb(top, power) * (-centre[k]) ** (top - power) / scale[k] ** top
                    for k, (top, power) in enumerate(zip(term, lower, strict=True))
                )
        return matrix

    def log_volume(self) -> float:
        """log |det| of `to_data_units`, which is triangular once its terms are in order."""
        powers = np.reshape(self.terms, (len(self.terms), len(self.scale)))
        return -float(np.sum(powers * np.log(self.scale)))


def scaled_basis(
    terms: tuple[Term, ...], low: np.ndarray, high: np.ndarray, variables: Any = None
) -> Basis:
    """Centre a variable only where that keeps the span: it does for (1, a), not for (b, a*b)."""
    present = set(terms)
    movable = [
        all((*term[:k], term[k] - 1, *term[k + 1 :]) in present for term in terms if term[k])
        for k in range(low.size)
    ]
    centre = np.where(movable, (low + high) / 2, 0.0)
    reach = np.maximum(np.abs(high - centre), np.abs(low - centre))
    return Basis(centre, np.where(reach > 0, reach, 1.0), terms, variables)


def independent_columns(gram: np.ndarray) -> list[int]:
    """The columns, taken in order, that the earlier ones do not already span."""
    remainder = gram.copy()
    kept = []
    for column in range(len(gram)):
        pivot = remainder[column, column]
        if pivot > COLLINEAR**2 * gram[column, column]:
            remainder -= np.outer(remainder[column], remainder[column] / pivot)
            kept.append(column)
    return kept


def best_subset(candidates: np.ndarray, y: np.ndarray, size: int) -> tuple[int, ...]:
    """The `size` columns that, with an intercept, give the greatest R² (Domingo 2019, 4.7.1)."""
    centred = candidates - candidates.mean(axis=0)
    centred /= np.maximum(np.linalg.norm(centred, axis=0), np.finfo(float).tiny)
    # The ridge lets subsets with dependent columns be scored, and changes no other score.
    gram = centred.T @ centred + 1e-13 * np.eye(centred.shape[1])
    moment = centred.T @ (y - y.mean())
    subsets = np.array(list(itertools.combinations(range(centred.shape[1]), size)))
    explained = []
    for block in np.array_split(subsets, len(subsets) // 10_000 + 1):
        slopes = np.linalg.solve(gram[block[:, :, None], block[:, None, :]], moment[block, None])
        explained.append((slopes[..., 0] * moment[block]).sum(axis=1))
    return tuple(subsets[np.argmax(np.concatenate(explained))].tolist())
