"""Which runs each run, and each new point, is conditioned on."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from bayesemu.numerics.records import Array, record, static
from bayesemu.runtime import stop_if_cancelled

NOBODY = -1  # Pads a list of rows.

Metric = Callable[[Array], Array]  # From points to coordinates. It is a pytree.


@record
class Neighbourhoods:
    """All arrays but `coordinates` hold rows of the runs."""

    # For the likelihood: each block's earlier neighbours, and then its own runs.
    blocks: Array
    scored: Array  # Those of the blocks that the likelihood is over.
    # For predictions.
    inducing: Array
    metric: Metric
    coordinates: Array
    left_out: Array  # A run to leave out, and then its nearest runs.
    own: int = static()  # Runs in a block.
    nearest: int = static()  # Runs besides the inducing points, for one prediction.
    of_points: Array | None = None  # The nearest runs of the points in hand, if NumPy found them.

    def scored_rows(self) -> np.ndarray:
        rows = np.asarray(self.blocks)[np.asarray(self.scored), -self.own :]
        return np.asarray(rows[rows != NOBODY])

    def of_scored_alone(self) -> tuple[np.ndarray, np.ndarray, Self]:
        """Rows for the scored blocks, which of them are scored, and this for those rows."""
        rows = np.asarray(self.blocks)[np.asarray(self.scored)]
        own = (rows != NOBODY) & (np.arange(rows.shape[1]) >= rows.shape[1] - self.own)
        alone = replace(
            self,
            blocks=np.where(rows == NOBODY, NOBODY, np.arange(rows.size).reshape(rows.shape)),
            scored=np.arange(len(rows)),
            inducing=np.zeros(0, int),
            coordinates=self.coordinates[:0],
            left_out=np.zeros((0, 1), int),
            nearest=0,
        )
        return rows.ravel(), own.ravel(), alone


class Finder:
    """The nearest runs that are not inducing points."""

    def __init__(self, near: Neighbourhoods) -> None:
        self._near = near
        self._coordinates = np.asarray(near.coordinates)
        self._rows = np.setdiff1d(np.arange(len(self._coordinates)), near.inducing)
        self._tree = KDTree(self._coordinates[self._rows], leafsize=32)

    def _query(self, coordinates: np.ndarray, count: int) -> np.ndarray:
        if not count:
            return np.zeros((len(coordinates), 0), int)
        found = self._tree.query(coordinates, np.arange(1, count + 1))[1]
        return np.append(self._rows, NOBODY)[found]

    def of_points(self, points: np.ndarray) -> np.ndarray:
        return self._query(np.asarray(self._near.metric(points)), self._near.nearest)

    def of_runs(self, rows: np.ndarray) -> np.ndarray:
        """Find the neighbours of runs, in the form of `Neighbourhoods.left_out`."""
        count = self._near.nearest
        found = self._query(self._coordinates[rows], count + bool(count))
        others_first = np.argsort(found == rows[:, None], axis=1, kind="stable")
        return np.column_stack([rows, np.take_along_axis(found, others_first, 1)[:, :count]])


def _clusters(coordinates: np.ndarray, rows: np.ndarray, size: int) -> Iterator[np.ndarray]:
    """Cluster by halving across the widest side. All clusters but the last are full."""
    if len(rows) <= size:
        yield rows
        return
    own = coordinates[rows]
    rows = rows[np.argsort(own[:, own.var(axis=0).argmax()], kind="stable")]
    for half in np.split(rows, [-(-len(rows) // size) // 2 * size]):
        yield from _clusters(coordinates, half, size)


def _scales(count: int, size: int, growth: int) -> list[int]:
    ends = [0, min(size, count)]
    while ends[-1] < count:
        ends.append(min(ends[-1] * (2 if len(ends) == 2 else growth), count))
    return ends


def make_blocks(
    coordinates: np.ndarray, order: np.ndarray, tuning: int, own: int, neighbours: int, growth: int
) -> np.ndarray:
    """Make compact blocks from coarse to fine, each after its nearest earlier runs.

    `order` is a random one. Its first `tuning` runs are in blocks before all the others.
    """
    generator = np.random.default_rng(0)
    blocks = list[np.ndarray]()
    rank = np.full(len(order), len(order))  # Of each run's block.
    ends = sorted({*_scales(tuning, own, growth), len(order)})
    for start, end in pairwise(ends):
        clusters = [*_clusters(coordinates, order[start:end], own)]
        tree = KDTree(coordinates[order[:end]], leafsize=32)
        for at in generator.permutation(len(clusters)):
            stop_if_cancelled()
            rows = clusters[at]
            wanted = 2 * (own + neighbours)
            while True:
                nearest = tree.query(coordinates[rows].mean(axis=0), min(wanted, end))[1]
                found = order[np.atleast_1d(nearest)]
                earlier = found[rank[found] < len(blocks)][:neighbours]
                if len(earlier) == neighbours or wanted >= end:
                    break
                wanted *= 2
            rank[rows] = len(blocks)
            blocks.append(np.full(neighbours + own, NOBODY))
            blocks[-1][: len(earlier)] = earlier
            blocks[-1][neighbours : neighbours + len(rows)] = rows
    return np.array(blocks)
