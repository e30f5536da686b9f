"""Thin edges of one input, beyond which a label is commoner: a change point in a binomial rate.

A smooth kernel would need a very short lengthscale to see one, and would then see little else.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

MOST_SHARE = 0.2  # Of the points, that lie beyond an edge.
MOST_EDGES = 4


class Edge(NamedTuple):
    column: int
    sign: float  # Times it, the edge is at the low end.
    knots: np.ndarray
    chances: np.ndarray  # That each knot lies beyond the edge, whose place is uncertain.
    log_bayes_factor: float  # Over one rate for all.
    penalty: float  # What choosing its column and its place cost that factor.

    def beyond(self, points: np.ndarray) -> np.ndarray:
        return np.asarray(np.interp(self.sign * points[:, self.column], self.knots, self.chances))


def one_rate(marked: np.ndarray, count: np.ndarray) -> np.ndarray:
    """Return the log marginal likelihood of labels that share a rate, whose prior is uniform."""
    return np.asarray(special.betaln(marked + 1, count - marked + 1))


def _edge(points: np.ndarray, labels: np.ndarray, column: int, sign: float) -> Edge | None:
    knots, places, counts = np.unique(
        sign * points[:, column], return_inverse=True, return_counts=True
    )
    count = np.cumsum(counts)
    count = count[count <= MOST_SHARE * len(points)]
    marked = np.cumsum(np.bincount(places, labels))[: count.size]
    commoner = marked / count > labels.mean()
    if not commoner.any():
        return None
    factors = one_rate(marked, count) + one_rate(labels.sum() - marked, len(points) - count)
    factors = np.where(commoner, factors - one_rate(labels.sum(), np.array(len(points))), -np.inf)
    # The prior is uniform over the sides, and over the logarithm of the edge's thickness.
    prior = 1 / count / (1 / count).sum() / (2 * points.shape[1])
    total = float(special.logsumexp(factors, b=prior))
    posterior = prior * np.exp(factors - total)
    chances = np.append(np.cumsum(posterior[::-1])[::-1], 0)
    penalty = float(factors.max() - total)
    return Edge(column, sign, knots[: chances.size], chances, total, penalty)


def find_edges(points: np.ndarray, labels: np.ndarray, least_gain: float) -> list[Edge]:
    """Take the likeliest edge, and look again among the points that it leaves."""
    found: list[Edge] = []
    for _ in range(MOST_EDGES):
        sides = [(column, sign) for column in range(points.shape[1]) for sign in (1.0, -1.0)]
        edges = [edge for side in sides if (edge := _edge(points, labels, *side))]
        best = max(edges, key=lambda edge: edge.log_bayes_factor, default=None)
        if best is None or best.log_bayes_factor < least_gain:
            break
        found.append(best)
        left = best.beyond(points) < 0.5
        points, labels = points[left], labels[left]
    return found
