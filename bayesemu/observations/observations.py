"""What was observed, how well, and which of an emulator's values it is."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesemu.data.labels import as_numbers, is_default
from bayesemu.emulator.emulator import runs_of
from bayesemu.errors import InputError, counted, listing, warn
from bayesemu.io.files import PathLike, check_readable
from bayesemu.io.netcdf import is_netcdf
from bayesemu.io.records import is_label, read_field, read_records
from bayesemu.observations import controls, ranges, units
from bayesemu.observations.emulator_set import EmulatorSet, Places
from bayesemu.observations.labelling import ANY, MOST_CORNERS, cells_of, flatten
from bayesemu.observations.table import Located

LEAST_OF_MAP = 10


class Observations:
    """Observed values, labelled like one run of Y or like any part of one. NaN is not observed.

    Give their error as `sd`, as `covariance`, or as `low` and `high`. Each argument but the
    covariance is one number, an array like `value`, or labelled like it. Without any, `calibrate`
    estimates it. A label that is named after an input gives that input's setting.

    Args:
        value: A number, a dict, a Series or a DataArray.
        sd: Of independent errors.
        covariance: Over the flattened values.
        low: The lower end of a record whose best estimate is `value`. It may be infinite.
        high: Its upper end.
        discrepancy: The variance of the simulator's own error.
        at: The settings of the control inputs, as a table with a row for each row of `value`, or
            one for them all. It may also have the time, the place or the output.
        within: Targets that are ranges: a dict of (low, high), with None for an open end. Or one
            such pair, whose ends are like `value`, and NaN where it has a number.

    Examples:
        >>> be.Observations({1990: 0.45, 2000: 0.6}, sd=0.05)
        >>> be.Observations([0.5, 0.7], at={"aerosol_scale": [0.5, 1.0], "time": 2000})
        >>> be.Observations({1990: 0.45}, sd=0.05, within={2000: (0.5, 0.7)})
    """

    _from_file = False

    def __init__(
        self,
        value: Any = None,
        *,
        sd: Any = None,
        covariance: Any = None,
        low: Any = None,
        high: Any = None,
        discrepancy: Any = 0.0,
        at: Any = None,
        within: Any = None,
    ) -> None:
        self._at = None if at is None else controls.as_settings(at, "at")
        self._units = units.stated_by(value)
        self._beside = controls.other_coordinates(value)
        self._value, self._labels = np.zeros(0), None
        if value is not None:
            self._value, self._labels = self._flatten(value, "The observed value")
        self._seen = np.isfinite(self._value)
        self._has_error = any(each is not None for each in (sd, covariance, low, high))
        self._covariance: np.ndarray | None = None
        self._ranges: np.ndarray | None = None
        if not self._seen.any() and within is None:
            raise InputError("No observed value is finite. Give at least one.")
        if (sd is not None) + (covariance is not None) + (low is not None or high is not None) > 1:
            raise InputError("Give the error in one way only: sd, covariance, or low and high.")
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
        if within is not None:
            self._add_ranges(within)
        self._discrepancy = self._checked(discrepancy, "The discrepancy variance")

    def _flatten(self, value: Any, what: str) -> tuple[np.ndarray, pd.DataFrame | None]:
        return (
            flatten(value, what) if self._at is None else controls.flatten_at(value, self._at, what)
        )

    def _add_ranges(self, within: Any) -> None:
        ends = [ranges.one_end(within, end) for end in (0, 1)]
        if isinstance(within, Mapping) or not self._value.size:
            flat = [self._flatten(each, "A range") for each in ends]
            values, labels = max(flat, key=lambda each: each[0].size)
            before = self._value.size
            if before and (labels is None or self._labels is None):
                raise InputError("Beside a dict of ranges, give the values as a dict too.")
            self._labels = (
                pd.concat([self._labels, labels], ignore_index=True) if before else labels
            )
            more = 0, values.size
            self._value = np.pad(self._value, more, constant_values=np.nan)
            self._below, self._above = np.pad(self._below, more), np.pad(self._above, more)
            self._covariance = None if self._covariance is None else np.pad(self._covariance, more)
            ends = [
                np.append(np.full(before, np.nan), each + np.zeros(values.size)) for each, _ in flat
            ]
        else:
            ends = [self._spread(each, "A range") for each in ends]
        given = np.asarray(np.isfinite(ends).any(axis=0))
        both = np.where(np.isnan(ends), [[-np.inf], [np.inf]], ends).T
        self._ranges = both = np.where(given[:, None], both, np.nan)
        self._seen = np.isfinite(self._value) | given
        self._refuse(
            given & np.isfinite(self._value), "A value has a range too", "Give one or the other."
        )
        self._refuse(given & (both[:, 0] >= both[:, 1]), "A range is empty", "Give low < high.")
        if not self._seen.any():
            raise InputError("No observed value or range is finite. Give at least one.")
        self._value = np.where(given, ranges.a_value_in(both), self._value)
        self._below, self._above = np.where(given, 0, [self._below, self._above])

    @classmethod
    def read(
        cls,
        path: PathLike,
        *,
        variable: str | None = None,
        sd: float | None = None,
        ignore: Sequence[str] = (),
    ) -> "Observations":
        """Read a table with a row for each observation, or a NetCDF file.

        Args:
            path: A table has the columns `value`, any `sd` or `low` and `high`, any
                `discrepancy`, and labels such as `output`, `time`, `site`, `lat`, `lon` or an
                input. A row with ends and no value is a range. Columns that are named after outputs
                may take the place of `value`.
                NetCDF has a map, a series or stations, and their standard error in a variable
                such as `tas_error`.
            variable: The one that was observed, if a NetCDF file has several.
            sd: One error for all the values, in place of any in the file.
            ignore: Columns of a table that are to be left out.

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
        labels, numbers = read_records(file, [ignore] if isinstance(ignore, str) else ignore)
        if sd is not None:
            numbers = {
                name: numbers[name] for name in {"value", "discrepancy", "within"} & {*numbers}
            }
            numbers["sd"] = np.array(sd)
        if "value" not in numbers:
            return _ByColumn(labels, numbers)
        index = pd.MultiIndex.from_frame(labels) if labels.size else None
        observations = cls(pd.Series(numbers.pop("value"), index), **numbers)
        observations._from_file = True
        observations._units = units.Stated(labels.attrs.get("units", []), [])
        return observations

    def to_frame(self) -> pd.DataFrame:
        """The observations as a table.

        Returns:
            A row for each, with its labels and settings, and its `value`. A range has no value, but
            a `low` and a `high` end. Errors are left out.

        Examples:
            >>> observed.to_frame()
        """
        table = pd.DataFrame() if self._labels is None else self._labels.infer_objects()
        table = table.assign(value=self._value)
        if self._ranges is not None:
            low, high = self._ranges.T
            table = table.assign(value=table["value"].where(np.isnan(low)), low=low, high=high)
        return table[self._seen].reset_index(drop=True)

    def _name(self, at: Any, labels: pd.DataFrame | None = None) -> str:
        if (labels := self._labels if labels is None else labels) is None:
            return f"position {at}"
        return ", ".join(map(str, labels.astype(object).iloc[at].dropna()))

    def _refuse(self, wrong: np.ndarray, cause: str, remedy: str) -> None:
        if (places := np.flatnonzero(wrong & self._seen)).size:
            raise InputError(f"{cause}, at {listing(map(self._name, places))}. {remedy}")

    def _spread(self, given: Any, what: str) -> np.ndarray:
        rows = 1 if self._at is None else len(self._at)
        if rows > 1 and not isinstance(given, Mapping) and np.shape(given)[:1] == (rows,):
            each = as_numbers(given, what).reshape(rows, -1)
            columns = [] if self._labels is None else self._labels.get(ANY, [])
            by_column = isinstance(given, pd.Series) and given.index.isin(columns).all()
            if not by_column and each.size in (rows, self._value.size):
                return np.broadcast_to(each, (rows, self._value.size // rows)).ravel()
        values, labels = flatten(given, what)
        scalar = isinstance(given, xr.DataArray) and not given.ndim
        # Labels that repeat say nothing of which is which.
        if labels is None or self._labels is None or scalar or labels.equals(self._labels):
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

    def _settings(self, emulator_set: EmulatorSet) -> tuple[pd.DataFrame, pd.DataFrame | None]:
        """Return the labels that are settings, by input, and the others."""
        labels = pd.DataFrame() if self._labels is None else self._labels
        every = labels.join(self._beside.drop(columns=labels.columns, errors="ignore"), how="outer")
        named = controls.controls_among([*every], emulator_set)
        others = labels.drop(columns=[*named], errors="ignore")
        controls.check_used(others, [] if self._at is None else [*self._at], emulator_set)
        return every[[*named]].rename(columns=named), others if others.size else None

    def _places(self, emulator_set: EmulatorSet, labels: pd.DataFrame | None, each: int) -> Places:
        """Unlabelled values are of every cell in turn, at `each` of so many settings."""
        sizes = [runs_of(each).width for each in emulator_set.emulators]
        count = self._value.size
        single = sum(sizes) == count == 1
        if labels is None or (single and not {ANY, "output"} & {*labels}):
            if sum(sizes) * each != count:
                raise InputError(
                    f"There are {count} unlabelled observations of {sum(sizes)} emulated values. "
                    "Label them, with a dict or a DataArray, or give NaN for those not observed."
                )
            cells = np.concatenate([np.arange(size) for size in sizes])
            owners = np.tile(np.repeat(range(len(sizes)), sizes), each)
            return Places(owners, np.tile(cells, each)[:, None], np.ones((count, 1)))
        corners = (count, MOST_CORNERS)
        places = Places(np.full(count, -1), np.zeros(corners, int), np.zeros(corners))
        for at in range(len(sizes)):
            cells, shares = cells_of(labels, emulator_set, at)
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
        table, others = self._settings(emulator_set)
        alone = table.size and sum(runs_of(each).width for each in emulator_set.emulators) == 1
        rows = self._value.size if alone else 1 if self._at is None else len(self._at)
        places = self._places(emulator_set, others, rows)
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
        kept = np.flatnonzero(seen)
        units.check(self._units, emulator_set, places.take(kept))
        table = table.iloc[kept] if table.size else table
        labels = [
            emulator_set.label(places.owners[at], places.cells[at, 0])
            if places.shares[at, 0] == 1
            else self._name(at, others)
            for at in kept
        ]
        columns = (self._value, self._below, self._above, self._discrepancy, self._covariance)
        whole = Located(places, [""] * seen.size, *columns, self._ranges, has_error=self._has_error)
        settings = controls.numbers_of(table, emulator_set)
        controls.warn_of_extrapolation(settings, emulator_set)
        return whole.take(kept)._replace(labels=_distinct(labels, table), settings=settings)

    def __repr__(self) -> str:
        return f"Observations of {listing(map(self._name, np.flatnonzero(self._seen)))}"


class _ByColumn(Observations):
    """A table with a column for each output. Only the emulator can tell those from its inputs."""

    _from_file = True

    def __init__(self, table: pd.DataFrame, numbers: dict[str, Any]) -> None:
        self._table = table
        self._numbers = numbers

    def to_frame(self) -> pd.DataFrame:
        return self._table.copy()

    def _locate(self, emulator_set: EmulatorSet) -> Located:
        table = self._table
        named = controls.controls_among([*table], emulator_set)
        at = [name for name in table if name in named or is_label(name)]
        outputs = table.drop(columns=at)
        if not outputs.size:
            raise InputError(
                f"The observations have only {listing(table.columns, 20)}. Add a column `value`, "
                "or one that is named after an output."
            )
        if not at:
            raise InputError(
                f"No column of the observations is named after an input, of "
                f"{listing(emulator_set.inputs, 20)}. Correct them, or add a column `value`."
            )
        values = outputs.apply(lambda column: as_numbers(column.fillna(np.nan), str(column.name)))
        observations = Observations(values, at=table[at], **self._numbers)
        observations._units = units.Stated(table.attrs.get("units", []), [])
        return observations._locate(emulator_set)

    def __repr__(self) -> str:
        return (
            f"Observations in {counted(len(self._table), 'row')} of {listing(self._table.columns)}"
        )


def _distinct(labels: list[str], settings: pd.DataFrame) -> list[str]:
    """Add any settings to the labels, and then number those that repeat."""
    if not settings.size:
        return labels
    words = [
        ", ".join([label, *(f"{name} {each}" for name, each in row.items())])
        for label, row in zip(labels, settings.to_dict("records"), strict=True)
    ]
    earlier = pd.Series(words).groupby(words).cumcount()
    return [f"{one} ({at + 1})" if at else one for one, at in zip(words, earlier, strict=True)]


def is_from_file(observations: Observations) -> bool:
    return observations._from_file


def located(observations: Any, emulator_set: EmulatorSet) -> Located:
    if not isinstance(observations, Observations):
        raise InputError("Wrap what was observed in bayesemu.Observations(value, sd=...).")
    return observations._locate(emulator_set)
