"""Observations once they are matched to an emulator's values and inputs."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesemu.data.labels import time_axis
from bayesemu.emulator.emulator import runs_of
from bayesemu.errors import counted
from bayesemu.observations.emulator_set import EmulatorSet, Places, Source


class Located(NamedTuple):
    """The finite observations, in order. A saved match holds these fields by position."""

    places: Places
    labels: list[str]
    value: np.ndarray  # Of a range, any one number within it.
    below: np.ndarray  # The record's variance, where a prediction falls below the value.
    above: np.ndarray
    discrepancy: np.ndarray
    covariance: np.ndarray | None
    ranges: np.ndarray | None = None  # (observations, 2), with NaN for those that are values.
    settings: Mapping[str, np.ndarray] = {}  # By control, with levels as their numbers.
    has_error: bool = True  # Whether any was given.

    @property
    def is_range(self) -> np.ndarray:
        return (
            np.zeros(self.value.size, bool) if self.ranges is None else ~np.isnan(self.ranges[:, 0])
        )

    @property
    def is_closed(self) -> np.ndarray:
        """Mark the values whose errors are finite on both sides."""
        return np.asarray(np.isfinite(self.below + self.above) & ~self.is_range)

    def ends(self) -> np.ndarray:
        """Return each range (2, observations). A value is both its ends."""
        ranges = self.value if self.ranges is None else self.ranges.T
        return np.where([self.is_range] * 2, ranges, self.value)

    def setting_numbers(self) -> np.ndarray:
        return numbered(*self.settings.values(), np.zeros(self.value.size))

    def point_numbers(self) -> np.ndarray:
        """Repeats of one value at one setting have the same number."""
        owners, cells, shares = self.places
        return numbered(self.setting_numbers(), owners, *cells.T, *shares.T)

    def take(self, rows: np.ndarray) -> "Located":
        by_row = ("value", "below", "above", "discrepancy")
        return self._replace(
            **{name: getattr(self, name)[rows] for name in by_row},
            places=self.places.take(rows),
            labels=[self.labels[at] for at in rows],
            covariance=None if self.covariance is None else self.covariance[np.ix_(rows, rows)],
            ranges=None if self.ranges is None else self.ranges[rows],
            settings={name: each[rows] for name, each in self.settings.items()},
        )

    def counts(self) -> str:
        words = counted(self.value.size, "observation")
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


def sources_of(emulator_set: EmulatorSet, seen: Located) -> list[Source]:
    """Return a source for each piece of an emulator, at each setting."""
    numbers = seen.setting_numbers()
    found = []
    for first in firsts_of(numbers):
        rows = np.flatnonzero(numbers == numbers[first])
        setting = {name: each[first] for name, each in seen.settings.items()}
        own = emulator_set.sources(seen.places.take(rows))
        found += [each._replace(places=rows[each.places], setting=setting) for each in own]
    return found


def series_of(emulator_set: EmulatorSet, places: Places) -> tuple[pd.Categorical, np.ndarray]:
    """Return the output or series of each value, and its time, or NaN."""
    names = []
    times = np.full(places.owners.size, np.nan)
    for at, (owner, cells, shares) in enumerate(zip(*places, strict=True)):
        layout = runs_of(emulator_set.emulators[owner]).layout
        place = layout.place_of(cells)
        named = [dim for dim in ("output", "site") if dim in place]
        words = [str(layout.cells.get_index(dim)[place[dim][0]]) for dim in named]
        names.append(", ".join(words if "output" in place else [emulator_set.names[owner], *words]))
        if layout.time is not None and layout.cells.sizes[layout.time] > 1:
            clock = time_axis(layout.cells.get_index(layout.time))[0]
            times[at] = clock[place[layout.time]] @ shares
    return pd.Categorical(names, list(dict.fromkeys(names))), times


def run_variances(emulator_set: EmulatorSet, places: Places) -> np.ndarray:
    """Return the variance of each value over the runs."""
    variances = np.zeros(places.owners.size)
    for source in emulator_set.sources(places):
        variances[source.places] = np.nanvar(source.of_runs(), axis=0)
    return variances


def with_repeats_averaged(emulator_set: EmulatorSet, seen: Located) -> Located:
    """Put their weighted mean in the place of repeats. Without errors, their scatter gives one."""
    count = seen.value.size
    plain = seen.is_closed & (seen.below == seen.above) & (seen.covariance is None)
    points = numbered(seen.point_numbers(), np.where(plain, -1, np.arange(count)))
    counts = np.bincount(points)[points]
    if counts.max() == 1:
        return seen
    variance = np.where(plain, seen.below, 0)
    if not seen.has_error:
        series = series_of(emulator_set, seen.places)[0].codes
        squares = (seen.value - np.bincount(points, seen.value)[points] / counts) ** 2
        df = np.bincount(series, 1 - 1 / counts)
        variance = plain * (np.bincount(series, squares) / np.maximum(df, 1))[series]
    weights = 1 / (variance + 1e-200)
    total = np.bincount(points, weights)[points]
    errors = {side: np.where(plain, 1 / total, getattr(seen, side)) for side in ("below", "above")}
    value = np.bincount(points, weights / total * seen.value)[points]
    return seen._replace(value=value, has_error=True, **errors).take(firsts_of(points))
