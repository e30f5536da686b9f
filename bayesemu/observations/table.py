"""The table of observations, with a row for each value or range."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesemu.errors import counted


class Places(NamedTuple):
    """The sparse operator from cells to rows. A row is a weighted mean of one emulator's cells."""

    owners: np.ndarray  # (rows,): which emulator.
    cells: np.ndarray  # (rows, corners)
    shares: np.ndarray

    @classmethod
    def of_cells(cls, owners: Any, cells: np.ndarray) -> "Places":
        return cls(owners + 0 * cells, cells[:, None], np.ones((cells.size, 1)))

    def take(self, rows: np.ndarray) -> "Places":
        return Places(*(each[rows] for each in self))

    def followed_by(self, more: "Places") -> "Places":
        """The further rows are of one cell each."""
        corners = (0, 0), (0, self.cells.shape[1] - 1)
        padded = more.owners, np.pad(more.cells, corners, "edge"), np.pad(more.shares, corners)
        return Places(*map(np.concatenate, zip(self, padded, strict=True)))


class Table(NamedTuple):
    """The observations, by row. `located` fills in `places`, `labels` and `settings`."""

    ends: np.ndarray  # (2, rows). A value is both of its ends, and NaN if it was not observed.
    # (2, rows): the variance of the error, where a prediction falls below and above the ends.
    sides: np.ndarray
    discrepancy: np.ndarray  # The variance that was stated.
    covariance: np.ndarray | None  # Of the errors, off the diagonal. None if they are independent.
    has_error: bool  # Whether any was given.
    places: Any = None
    labels: Any = None
    settings: Mapping[str, np.ndarray] = {}  # By control, with levels as their numbers.

    @property
    def size(self) -> int:
        return self.ends.shape[1]

    @property
    def is_range(self) -> np.ndarray:
        return np.asarray(self.ends[0] < self.ends[1])

    @property
    def is_closed(self) -> np.ndarray:
        """Mark the values whose errors are finite on both sides."""
        return np.asarray(np.isfinite(self.sides).all(axis=0) & ~self.is_range)

    @property
    def is_normal(self) -> np.ndarray:
        """Mark the values whose errors are the same on both sides."""
        return np.asarray(self.is_closed & np.isclose(self.sides[0], self.sides[1], atol=0))

    @property
    def value(self) -> np.ndarray:
        """For a range, this is its middle, or else its one finite end, or else 0."""
        return np.asarray(np.ma.masked_invalid(self.ends).mean(axis=0).filled(0))

    @property
    def variance(self) -> np.ndarray:
        """The variance of a split normal error, or of the finite side if the other is open."""
        below, above = np.sqrt(np.where(self.is_closed, self.sides, 0))
        both = below * above + (1 - 2 / np.pi) * (above - below) ** 2
        return np.where(self.is_closed, both, self.sides.min(axis=0))

    def setting_numbers(self) -> np.ndarray:
        return numbered(*self.settings.values(), np.zeros(self.size))

    def value_numbers(self) -> np.ndarray:
        """Rows of one emulated value at one setting have the same number."""
        owners, cells, shares = self.places
        return numbered(self.setting_numbers(), owners, *cells.T, *shares.T)

    def point_numbers(self) -> np.ndarray:
        """Number the points. A point is a set of repeats that can be replaced by their mean."""
        pooled = self.is_normal & (self.covariance is None)
        return numbered(self.value_numbers(), np.where(pooled, -1, np.arange(self.size)))

    def take(self, rows: np.ndarray) -> "Table":
        return Table(
            self.ends[:, rows],
            self.sides[:, rows],
            self.discrepancy[rows],
            None if self.covariance is None else self.covariance[np.ix_(rows, rows)],
            self.has_error,
            self.places.take(rows),
            [self.labels[at] for at in rows],
            {name: each[rows] for name, each in self.settings.items()},
        )

    def pooled(self) -> "Table":
        """Return a row for each point, with the weighted mean of its repeats."""
        points = self.point_numbers()
        table = self.take(firsts_of(points))
        if table.size == self.size:
            return self
        weights = 1 / (np.where(self.is_normal, self.sides[0], 0) + 1e-200)
        total = np.bincount(points, weights)
        mean = np.bincount(points, weights / total[points] * self.value)
        repeated = np.bincount(points) > 1
        sides = np.where(repeated, 1 / total, table.sides)
        return table._replace(ends=np.where(repeated, mean, table.ends), sides=sides)

    def with_unobserved(self, places: Places, settings: pd.DataFrame) -> "Table":
        """Add rows that are to be predicted, as ranges that every value lies within."""
        count = len(settings)
        return Table(
            np.hstack([self.ends, np.tile([[-np.inf], [np.inf]], count)]),
            np.pad(self.sides, ((0, 0), (0, count))),
            np.pad(self.discrepancy, (0, count), constant_values=np.nan),
            None,
            self.has_error,
            self.places.followed_by(places),
            [*self.labels, *[""] * count],
            {name: np.append(own, settings[name]) for name, own in self.settings.items()},
        )

    def in_words(self) -> str:
        words = counted(self.size, "observation")
        if self.settings:
            words += f" at {counted(int(self.setting_numbers().max()) + 1, 'setting')}"
        between = int((self.places.shares.max(axis=1) < 1).sum())
        return f"{words}, {between:,} of them between cells or times" if between else words


def numbered(*columns: np.ndarray) -> np.ndarray:
    """Number the distinct rows, in the order in which they first appear."""
    _, firsts, which = np.unique(np.column_stack(columns), True, True, axis=0)
    return np.asarray(firsts.argsort().argsort()[which.ravel()])


def firsts_of(numbers: np.ndarray) -> np.ndarray:
    return np.unique(numbers, return_index=True)[1]
