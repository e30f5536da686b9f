"""What was observed, and how well, as users give it."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesemu.data.attributes import is_difference
from bayesemu.data.labels import as_numbers, in_order_of, is_default
from bayesemu.data.units import Conversion, conversion, of_difference, of_variance
from bayesemu.errors import InputError, counted, listing
from bayesemu.io.files import PathLike, check_readable
from bayesemu.io.netcdf import is_netcdf
from bayesemu.io.records import Records, read_field, read_records
from bayesemu.observations import controls, units
from bayesemu.observations.columns import arguments_of
from bayesemu.observations.emulator_set import EmulatorSet
from bayesemu.observations.labelling import ANY, flatten
from bayesemu.observations.table import Table

Converter = Callable[[str, str, str], Conversion]  # Takes a name, and the two units.


class Observations:
    """Observed values, labelled like one run of Y or like any part of one. NaN is not observed.

    Give their error as `sd`, as `covariance`, or as `low` and `high`. Each argument but the
    covariance is one number, an array like `value`, or labelled like it. Without any, `calibrate`
    estimates it. A label that is named after an input gives that input's setting. Units that are
    stated in `attrs` are converted to those of the runs.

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
        self._value = value = controls.as_values(value, at)
        self._at = None if at is None else controls.in_order(controls.as_settings(at, "at"), value)
        self._label_units = units.of_labels(value) | units.of_labels(self._at)
        self._is_change = hasattr(value, "attrs") and is_difference(value)
        self._beside = controls.other_coordinates(value)
        values, self._labels = np.zeros(0), None
        if value is not None:
            values, self._labels = self._flatten(value, "The observed value")
        self._units = self._units_of(value, values.size)
        self._ends = np.tile(np.where(np.isfinite(values), values, np.nan), (2, 1))
        if not self._seen.any() and within is None:
            raise InputError("No observed value is finite. Give at least one.")
        ways = (sd is not None) + (covariance is not None) + (low is not None or high is not None)
        if ways > 1:
            raise InputError("Give the error in one way only: sd, covariance, or low and high.")
        between = None
        if covariance is not None:
            matrix = self._matrix(covariance)
            sides = np.tile(matrix.diagonal(), (2, 1))
            between = np.nan_to_num(matrix - np.diag(sides[0]))
        elif low is not None or high is not None:
            sides = self._sides(low, high)
        else:
            sides = np.tile(
                self._checked(0.0 if sd is None else sd, "The sd", of_difference) ** 2, (2, 1)
            )
        if within is not None:
            self._add_ranges(within)
        more = 0, self._seen.size - values.size
        sides = np.where(self._ends[0] < self._ends[1], 0, np.pad(sides, ((0, 0), more)))
        between = np.pad(between, more) if between is not None and between.any() else None
        stated = self._checked(discrepancy, "The discrepancy variance", of_variance)
        self._table = Table(self._ends, sides, stated, between, has_error=ways > 0)

    @property
    def _seen(self) -> np.ndarray:
        return np.asarray(~np.isnan(self._ends[0]))

    def _flatten(self, value: Any, what: str) -> tuple[np.ndarray, pd.DataFrame | None]:
        return (
            flatten(value, what) if self._at is None else controls.flatten_at(value, self._at, what)
        )

    def _units_of(self, value: Any, size: int) -> np.ndarray:
        stated = units.of_rows(value, lambda twin: self._flatten(twin, "")[0])
        return np.full(size, "", object) if stated is None else stated.astype(object)

    def _sides(self, low: Any, high: Any) -> np.ndarray:
        """An interval is taken as uniform on each side, and an end that is left out is open."""
        lower = self._spread(np.nan if low is None else low, "low", conversion)
        upper = self._spread(np.nan if high is None else high, "high", conversion)
        gaps = np.array([self._ends[0] - lower, upper - self._ends[0]])
        cause = "The record's ends are reversed, or leave out its value"
        self._refuse((gaps < 0).any(axis=0), cause, "Give low ≤ value ≤ high.")
        return np.where(np.isnan(gaps), np.inf, gaps**2 / 3)

    def _add_ranges(self, within: Any) -> None:
        ends = [controls.as_values(_one_end(within, end), None) for end in (0, 1)]
        before = self._seen.size
        if isinstance(within, Mapping) or not before:  # The ranges are further rows.
            flat = [self._flatten(each, "A range") for each in ends]
            values, labels = max(flat, key=lambda each: (each[0].size, each[1] is not None))
            if before and (labels is None or self._labels is None):
                raise InputError("Beside a dict of ranges, give the values as a dict too.")
            self._labels = (
                pd.concat([self._labels, labels], ignore_index=True) if before else labels
            )
            self._ends = np.hstack([self._ends, np.full((2, values.size), np.nan)])
            self._units = np.append(self._units, np.full(values.size, "", object))
        if isinstance(within, Mapping):
            for end, (own, _) in enumerate(flat):
                stated = np.append(
                    [""] * before,
                    self._units_of(ends[end], own.size).repeat(values.size // own.size),
                )
                own = np.append([np.nan] * before, own + np.zeros(values.size))
                ends[end] = self._converted(own, stated, "A range", conversion)
        else:
            ends = [self._spread(each, "A range", conversion) for each in ends]
        given = np.asarray(np.isfinite(ends).any(axis=0))
        self._refuse(given, "A value has a range too", "Give one or the other.")
        opened = np.where(np.isnan(ends), [[-np.inf], [np.inf]], ends)
        self._ends = np.where(given, opened, self._ends)
        self._refuse(given & (opened[0] >= opened[1]), "A range is empty", "Give low < high.")
        if not self._seen.any():
            raise InputError("No observed value or range is finite. Give at least one.")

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
            return cls(value, sd=error if sd is None else sd)
        records = read_records(file, [ignore] if isinstance(ignore, str) else ignore)
        return _Read(records, sd)

    def to_frame(self) -> pd.DataFrame:
        """The observations as a table.

        Returns:
            A row for each, with its labels and settings, and its `value`. A range has no value, but
            a `low` and a `high` end. Errors are left out.

        Examples:
            >>> observed.to_frame()
        """
        table = pd.DataFrame() if self._labels is None else self._labels.infer_objects()
        is_range = self._table.is_range
        table = table.assign(value=np.where(is_range, np.nan, self._ends[0]))
        if is_range.any():
            table[["low", "high"]] = np.where(is_range, self._ends, np.nan).T
        return table[self._seen].reset_index(drop=True)

    def _name(self, at: Any, labels: pd.DataFrame | None = None) -> str:
        if (labels := self._labels if labels is None else labels) is None:
            return f"position {at}"
        return ", ".join(map(str, labels.astype(object).iloc[at].dropna()))

    def _refuse(self, wrong: Any, cause: str, remedy: str) -> None:
        if (places := np.flatnonzero(wrong & self._seen)).size:
            raise InputError(f"{cause}, at {listing(map(self._name, places))}. {remedy}")

    def _spread(self, given: Any, what: str, convert: Converter | None = None) -> np.ndarray:
        """Give one number for each row, in the units of its value."""
        values = self._by_row(given := controls.as_values(given, None), what)
        stated = convert and units.of_rows(given, lambda twin: self._by_row(twin, what))
        return values if stated is None else self._converted(values, stated, what, convert)

    def _converted(self, values: np.ndarray, stated: Any, what: str, convert: Any) -> np.ndarray:
        """A value with no units of its own takes those of its error."""
        if convert is not of_variance:
            self._units = np.where(self._units == "", stated, self._units)
        values = values.copy()
        for given, wanted in {*zip(stated, self._units, strict=True)}:
            rows = (stated == given) & (self._units == wanted)
            values[rows] = convert(what, given, wanted)(values[rows])
        return values

    def _like_value(self, given: Any, what: str) -> Any:
        """Order the rows and the dimensions as the values have them."""
        value = self._value
        if isinstance(given, xr.DataArray):
            if isinstance(value, xr.DataArray) and {*given.dims} == {*value.dims}:
                given = given.transpose(*value.dims)
            return given
        has_rows = isinstance(value, pd.Series | pd.DataFrame)
        if isinstance(given, pd.DataFrame) and isinstance(value, pd.DataFrame):
            given = in_order_of(given.T, value.columns, f"{what} and the values").T
        if self._at is not None and np.shape(given)[:1] == (len(self._at),) != (1,):
            return in_order_of(
                given, (value if has_rows else self._at).index, f"{what} and the values"
            )
        return in_order_of(given, value.index, what) if has_rows and self._labels is None else given

    def _by_row(self, given: Any, what: str) -> np.ndarray:
        columns = [] if self._labels is None else self._labels.get(ANY, [])
        by_column = isinstance(given, pd.Series) and given.index.isin(columns).all()
        given = given if by_column or isinstance(given, Mapping) else self._like_value(given, what)
        rows = 1 if self._at is None else len(self._at)
        if rows > 1 and not isinstance(given, Mapping) and np.shape(given)[:1] == (rows,):
            each = as_numbers(given, what).reshape(rows, -1)
            if not by_column and each.size in (rows, self._seen.size):
                return np.broadcast_to(each, (rows, self._seen.size // rows)).ravel()
        values, labels = flatten(given, what)
        scalar = isinstance(given, xr.DataArray) and not given.ndim
        # Labels that repeat say nothing of which is which.
        if labels is None or self._labels is None or scalar or labels.equals(self._labels):
            if values.size not in (1, self._seen.size):
                raise InputError(
                    f"{what} has {values.size} values for {self._seen.size} observed. Give one, "
                    "or one for each."
                )
            return np.broadcast_to(values, self._seen.shape)
        own = [set(map(str, row)) for row in self._labels.astype(object).values]
        dims = list(labels.attrs.get("dims", labels.columns))
        if set(dims) <= set(self._labels) and not labels[dims].isna().any(axis=None):
            table = dict(zip(map(tuple, labels[dims].astype(str).values), values, strict=True))
            wanted = self._labels[dims].astype(str).values
            return np.array([table.get(tuple(row), np.nan) for row in wanted])
        keys = [set(map(str, row.dropna())) for _, row in labels[dims].astype(object).iterrows()]
        pairs = list(zip(keys, values, strict=True))
        return np.array([next((each for key, each in pairs if key <= row), np.nan) for row in own])

    def _checked(self, given: Any, what: str, convert: Converter | None = None) -> np.ndarray:
        values = self._spread(given, what, convert)
        self._refuse(values < 0, f"{what} is negative", "It must be 0 or more.")
        self._refuse(
            ~np.isfinite(values), f"{what} is missing", "Give one for each observed value."
        )
        return values

    def _matrix(self, given: Any) -> np.ndarray:
        size = self._seen.size
        stated = getattr(given, "attrs", {}).get("units")
        if isinstance(given, xr.DataArray) and given.ndim == 2:
            given = given.to_pandas()
        labelled = isinstance(given, pd.DataFrame) and not is_default(given.index)
        if labelled and (self._labels is not None or isinstance(self._value, pd.Series)):
            numbered = [pd.Series(range(len(each)), each) for each in given.axes]
            rows, columns = (self._checked(each, "The covariance") for each in numbered)
            given = given.iloc[rows.astype(int), columns.astype(int)]
        matrix = np.atleast_2d(as_numbers(given, "The covariance"))
        if matrix.shape != (size, size):
            raise InputError(
                f"The covariance has shape {matrix.shape}. Give a row and a column for each of "
                f"{counted(size, 'value')}."
            )
        if isinstance(stated, str):
            scales = self._converted(
                np.ones(size), np.full(size, stated), "The covariance", of_variance
            )
            matrix = matrix * np.sqrt(np.outer(scales, scales))
        sd = np.sqrt(self._checked(matrix.diagonal(), "The variance"))[self._seen] + 1e-150
        unit = matrix[np.ix_(self._seen, self._seen)] / sd / sd[:, None]
        if not np.allclose(unit, unit.T) or np.linalg.eigvalsh(unit)[0] < -1e-8:
            raise InputError(
                "The covariance is not symmetric and positive semi-definite. Check it."
            )
        return matrix

    def _in_rows(self, emulator_set: EmulatorSet) -> "Observations":
        return self

    def __repr__(self) -> str:
        return f"Observations of {listing(map(self._name, np.flatnonzero(self._seen)))}"


class _Read(Observations):
    """A file's table. Only the emulator can tell the columns of outputs from those of inputs."""

    def __init__(self, records: Records, sd: float | None) -> None:
        self._records, self._sd = records, sd
        self._has_values = "value" in records.numbers
        if self._has_values:
            vars(self).update(vars(self._in_rows(None)))

    def _in_rows(self, emulator_set: EmulatorSet | None) -> Observations:
        arguments, stated = arguments_of(self._records, self._sd, emulator_set)
        observations = Observations(**arguments)
        observations._units, observations._label_units = stated, self._records.column_units
        return observations

    def to_frame(self) -> pd.DataFrame:
        return super().to_frame() if self._has_values else self._records.labels.copy()

    def __repr__(self) -> str:
        table = self._records.labels
        by_column = f"Observations in {counted(len(table), 'row')} of {listing(table)}"
        return super().__repr__() if self._has_values else by_column


def _one_end(within: Any, end: int) -> Any:
    """Take the low (0) or the high (1) end of each pair, and keep any dicts that hold them."""
    if isinstance(within, Mapping):
        return {key: _one_end(each, end) for key, each in within.items()}
    if not isinstance(within, tuple | list) or len(within) != 2:
        raise InputError(
            "A range is (low, high), with None for an open end, or a dict of those, not "
            f"{within!r}."
        )
    return (-np.inf, np.inf)[end] if within[end] is None else within[end]
