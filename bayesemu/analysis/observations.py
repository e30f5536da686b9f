"""What was observed, how well, and which of an emulator's values it is."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayesemu.analysis.emulator_set import EmulatorSet, Places
from bayesemu.analysis.labelling import ANY, MOST_CORNERS, cells_of, flatten
from bayesemu.data.files import PathLike, check_readable
from bayesemu.data.labels import as_numbers, is_default
from bayesemu.data.netcdf import is_netcdf
from bayesemu.data.records import read_field, read_records
from bayesemu.emulator.emulator import runs_of
from bayesemu.errors import InputError, counted, listing, warn

LEAST_OF_MAP = 10


class Located(NamedTuple):
    """The finite observations, in order."""

    places: Places
    labels: list[str]
    value: np.ndarray
    below: np.ndarray  # The record's variance, where a prediction falls below the value.
    above: np.ndarray
    discrepancy: np.ndarray
    covariance: np.ndarray | None

    def take(self, rows: np.ndarray) -> "Located":
        covariance = None if self.covariance is None else self.covariance[np.ix_(rows, rows)]
        numbers = (each[rows] for each in (self.value, self.below, self.above, self.discrepancy))
        labels = [self.labels[at] for at in rows]
        return Located(self.places.take(rows), labels, *numbers, covariance)  # type: ignore[call-arg]

    def counts(self) -> str:
        between = int((self.places.shares.max(axis=1) < 1).sum())
        words = counted(self.value.size, "observation")
        return f"{words}, {between:,} of them between cells or times" if between else words


class Observations:
    """Observed values, labelled like one run of Y or like any part of one. NaN is not observed.

    Give their error as `sd`, as `covariance`, or as `low` and `high`. Each argument but the
    covariance is one number, an array like `value`, or labelled like it.

    Args:
        value: A number, a dict, a Series or a DataArray.
        sd: Of independent errors.
        covariance: Over the flattened values.
        low: The lower end of a record whose best estimate is `value`. It may be infinite.
        high: Its upper end.
        discrepancy: The variance of the simulator's own error.

    Examples:
        >>> be.Observations({1990: 0.45, 2000: 0.6}, sd=0.05)
    """

    def __init__(
        self,
        value: Any,
        *,
        sd: Any = None,
        covariance: Any = None,
        low: Any = None,
        high: Any = None,
        discrepancy: Any = 0.0,
    ) -> None:
        self._value, self._labels = flatten(value, "The observed value")
        self._seen = np.isfinite(self._value)
        self._covariance = None
        if not self._seen.any():
            raise InputError("No observed value is finite. Give at least one.")
        if (sd is not None) + (covariance is not None) + (low is not None or high is not None) > 1:
            raise InputError("Give the error in one way only: sd, covariance, or low and high.")
        self._discrepancy = self._checked(discrepancy, "The discrepancy variance")
        if covariance is not None:
            self._covariance = self._matrix(covariance)
            self._below = self._above = self._covariance.diagonal()
        elif low is not None or high is not None:
            lower = self._spread(-np.inf if low is None else low, "low")
            upper = self._spread(np.inf if high is None else high, "high")
            value = np.where(self._seen, self._value, 0)
            below = value - np.where(np.isnan(lower), -np.inf, lower)
            sides = (below, np.where(np.isnan(upper), np.inf, upper) - value)
            self._refuse(
                np.minimum(*sides) < 0,
                "The record's ends are reversed, or leave out its value",
                "Give low ≤ value ≤ high.",
            )
            self._below, self._above = (side**2 / 3 for side in sides)
        else:
            self._below = self._above = self._checked(0.0 if sd is None else sd, "The sd") ** 2

    @classmethod
    def read(
        cls, path: PathLike, *, variable: str | None = None, sd: float | None = None
    ) -> "Observations":
        """Read a table with a row for each observation, or a NetCDF file.

        Args:
            path: A table has the columns `value`, then `sd` or `low` and `high`, any
                `discrepancy`, and labels such as `output`, `time`, `site`, `lat` or `lon`.
                NetCDF has a map, a series or stations, and their standard error in a variable
                such as `tas_error`.
            variable: The one that was observed, if a NetCDF file has several.
            sd: One error for all the values, in place of any in the file.

        Returns:
            The observations.

        Examples:
            >>> Y_new[0].rename("warming").to_netcdf("observed.nc", engine="h5netcdf")
            >>> be.Observations.read("observed.nc", sd=0.05)
        """
        if is_netcdf(file := check_readable(path)):
            value, error = read_field(file, variable)
            if sd is None and error is None:
                raise InputError(
                    f"{file} has no error for {value.name}. Add a variable {value.name}_sd, or "
                    "give one number as `sd`, or --sd."
                )
            return cls(value, sd=np.asarray(error if sd is None else sd))
        labels, numbers = read_records(file, sd is not None)
        index = pd.MultiIndex.from_frame(labels) if labels.size else None
        if sd is not None:
            numbers = {name: numbers[name] for name in {"value", "discrepancy"} & {*numbers}}
            numbers["sd"] = np.array(sd)
        return cls(pd.Series(numbers.pop("value"), index), **numbers)

    def _name(self, at: Any) -> str:
        if self._labels is None:
            return f"position {at}"
        return ", ".join(map(str, self._labels.astype(object).iloc[at].dropna()))

    def _refuse(self, wrong: np.ndarray, cause: str, remedy: str) -> None:
        if (places := np.flatnonzero(wrong & self._seen)).size:
            raise InputError(f"{cause}, at {listing(map(self._name, places))}. {remedy}")

    def _spread(self, given: Any, what: str) -> np.ndarray:
        values, labels = flatten(given, what)
        scalar = isinstance(given, xr.DataArray) and not given.ndim
        if labels is None or self._labels is None or scalar:
            if values.size not in (1, self._value.size):
                raise InputError(
                    f"{what} has {values.size} values for {self._value.size} observed. Give one, "
                    "or one for each."
                )
            return np.broadcast_to(values, self._value.shape)
        own = [set(map(str, row)) for row in self._labels.astype(object).values]
        dims = list(labels.attrs.get("dims", labels.columns))
        if set(dims) <= set(self._labels) and not labels[dims].isna().any(axis=None):
            table = dict(zip(map(tuple, labels[dims].astype(str).values), values, strict=True))
            wanted = self._labels[dims].astype(str).values
            return np.array([table.get(tuple(row), np.nan) for row in wanted])
        keys = [set(map(str, row.dropna())) for _, row in labels[dims].astype(object).iterrows()]
        pairs = list(zip(keys, values, strict=True))
        return np.array([next((each for key, each in pairs if key <= row), np.nan) for row in own])

    def _checked(self, given: Any, what: str) -> np.ndarray:
        values = self._spread(given, what)
        self._refuse(values < 0, f"{what} is negative", "It must be 0 or more.")
        self._refuse(
            ~np.isfinite(values), f"{what} is missing", "Give one for each observed value."
        )
        return values

    def _matrix(self, given: Any) -> np.ndarray:
        size = self._value.size
        labelled = isinstance(given, pd.DataFrame) and not is_default(given.index)
        if labelled and self._labels is not None:
            numbered = [pd.Series(range(len(each)), each) for each in given.axes]
            rows, columns = (self._checked(each, "The covariance") for each in numbered)
            given = given.iloc[rows.astype(int), columns.astype(int)]
        matrix = np.atleast_2d(as_numbers(given, "The covariance"))
        if matrix.shape != (size, size):
            raise InputError(
                f"The covariance has shape {matrix.shape}. Give a row and a column for each of "
                f"{counted(size, 'value')}."
            )
        sd = np.sqrt(self._checked(matrix.diagonal(), "The variance"))[self._seen] + 1e-150
        unit = matrix[np.ix_(self._seen, self._seen)] / sd / sd[:, None]
        if not np.allclose(unit, unit.T) or np.linalg.eigvalsh(unit)[0] < -1e-8:
            raise InputError(
                "The covariance is not symmetric and positive semi-definite. Check it."
            )
        return matrix

    def _places(self, emulator_set: EmulatorSet) -> Places:
        sizes = [runs_of(each).width for each in emulator_set.emulators]
        count = self._value.size
        single = sum(sizes) == count == 1
        if self._labels is None or (single and not {ANY, "output"} & {*self._labels}):
            if sum(sizes) != count:
                raise InputError(
                    f"There are {count} unlabelled observations of {sum(sizes)} emulated values. "
                    "Label them, with a dict or a DataArray, or give NaN for those not observed."
                )
            cells = np.concatenate([np.arange(size) for size in sizes])
            return Places(np.repeat(range(len(sizes)), sizes), cells[:, None], np.ones((count, 1)))
        corners = (count, MOST_CORNERS)
        places = Places(np.full(count, -1), np.zeros(corners, int), np.zeros(corners))
        for at in range(len(sizes)):
            cells, shares = cells_of(self._labels, emulator_set, at)
            found = cells[:, 0] >= 0
            self._refuse(
                found & (places.owners >= 0),
                "Two emulators predict the same observation",
                "Give them as a dict by name, and label it with one.",
            )
            places.owners[found] = at
            places.cells[found] = cells[found]
            places.shares[found] = shares[found]
        return places

    def _locate(self, emulator_set: EmulatorSet) -> Located:
        places = self._places(emulator_set)
        self._refuse(
            places.owners < 0,
            "An observation matches no output",
            f"The emulated values have {emulator_set.extent()}.",
        )
        places = emulator_set.without_masked(places)
        seen = self._seen & places.shares.any(axis=1)
        # An observed map seldom has just the simulator's coasts.
        if seen.sum() >= LEAST_OF_MAP and (lost := np.flatnonzero(self._seen & ~seen)).size:
            warn(
                f"Left out {counted(lost.size, 'observation')} where the emulator predicts "
                f"nothing, at {listing(map(self._name, lost[:100]), 3)}."
            )
        else:
            self._refuse(
                ~seen,
                "The emulator predicts nothing",
                "Leave out what is masked or was not fitted.",
            )
        labels = [
            emulator_set.label(places.owners[at], places.cells[at, 0])
            if places.shares[at, 0] == 1
            else self._name(at)
            for at in np.flatnonzero(seen)
        ]
        columns = (self._value, self._below, self._above, self._discrepancy)
        value, below, above, discrepancy = (each[seen] for each in columns)
        covariance = None if self._covariance is None else self._covariance[np.ix_(seen, seen)]
        return Located(places.take(seen), labels, value, below, above, discrepancy, covariance)

    def __repr__(self) -> str:
        return f"Observations of {listing(map(self._name, np.flatnonzero(self._seen)))}"


def located(observations: Any, emulator_set: EmulatorSet) -> Located:
    if not isinstance(observations, Observations):
        raise InputError("Wrap what was observed in bayesemu.Observations(value, sd=...).")
    return observations._locate(emulator_set)
