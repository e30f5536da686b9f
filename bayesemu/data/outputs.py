"""The simulator's outputs. Inside the package one run is a flat row of cells."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesemu.data.attributes import in_one_unit, in_units_of, labels_on, unpacked
from bayesemu.data.calendars import are_model_dates
from bayesemu.data.conventions import cell_measures, describing, with_areas
from bayesemu.data.keys import is_unkeyed
from bayesemu.data.labels import (
    as_numbers,
    as_pandas,
    as_times,
    check_unique,
    is_default,
    locate,
    positions,
    table_of_columns,
)
from bayesemu.data.sphere import attach_bounds, find_axis
from bayesemu.data.status import without_failed_runs, without_statuses
from bayesemu.errors import InputError, listing

TIME_NAMES = ("time", "t", "year", "years", "month", "day", "date")


@dataclass(frozen=True)
class Layout:
    """How the cells of one run are labelled."""

    cells: xr.DataArray  # Each cell's position in the row, with Y's coordinates and attributes.
    time: str | None  # The dimension that is time, if one is.
    named: bool  # False when the labels were made up for an unlabelled array.

    @property
    def dims(self) -> tuple[str, ...]:
        return tuple(map(str, self.cells.dims))

    def axes(self, dims: Sequence[str]) -> dict[str, pd.Index]:
        return {dim: self.cells.get_index(dim) for dim in dims}

    def by_output(self) -> dict[str, np.ndarray]:
        """The cells of each output. Where Y has no `output` dimension, all are under ""."""
        if "output" not in self.dims:
            return {"": self.cells.values.ravel()}
        each = self.cells.transpose("output", ...)
        names = map(str, each.get_index("output"))
        return {name: np.ravel(cells) for name, cells in zip(names, each.values, strict=True)}

    def place_of(self, cells: Any) -> dict[str, Any]:
        """The position of cells along each dimension."""
        found = np.unravel_index(cells if self.dims else 0, self.cells.shape)
        return dict(zip(self.dims, found, strict=True))

    def label(self, values: np.ndarray, keys: pd.Index, *leading: str) -> xr.DataArray:
        """Rows (*leading, runs, cells) as a DataArray shaped like Y."""
        shaped = values.reshape(values.shape[:-1] + self.cells.shape)
        coords = {"run": keys.rename("run"), **self.cells.coords}
        dims = (*leading, "run", *self.dims)
        return xr.DataArray(shaped, coords, dims, self.cells.name, self.cells.attrs)

    def match(self, Y: Any, like: np.ndarray | None = None) -> tuple[np.ndarray, pd.Index]:
        """Other runs' outputs (runs, cells) in this order and these units, and their run keys.

        `like` has some runs of this layout.
        """
        array, named = as_array(Y)
        reference = self.cells * np.nan if like is None else self.label(like, positions(len(like)))
        return self.arrange(in_units_of(array, reference.assign_attrs(self.cells.attrs)), named)

    def arrange(self, array: xr.DataArray, named: bool = True) -> tuple[np.ndarray, pd.Index]:
        """Put the values in this order, whatever their units."""
        if array.ndim == 1 and self.cells.size == 1:
            return array.values[:, None], run_keys(array)
        if array.ndim == 2 and not self.dims:
            wanted = locate(pd.Index([self.cells.name]), array.get_index(array.dims[1]))[0]
            if wanted >= 0 or array.shape[1] == 1:
                return array.values[:, [wanted]], run_keys(array)
        if array.ndim - 1 == len(self.dims):
            for kind in ("lat", "lon"):
                own = find_axis(self.cells, kind)
                given = find_axis(array, kind)
                array = array.rename({given: own}) if own and given and own != given else array
            if set(array.dims[1:]) == set(self.dims):
                array = array.transpose("run", *self.dims)
            if named and self.named:
                array = self._select(array)
        if array.shape[1:] != self.cells.shape:
            raise InputError(
                f"Each run of Y has shape {array.shape[1:]}, but the emulator's runs have shape "
                f"{self.cells.shape}. Give the same outputs that it was fitted to."
            )
        return array.values.reshape(len(array), -1), run_keys(array)

    def _select(self, array: xr.DataArray) -> xr.DataArray:
        for dim, (own, wanted) in zip(array.dims[1:], self.axes(self.dims).items(), strict=True):
            present = labels_on(array[dim], self.cells[own])
            longitudes = dim == find_axis(array, "lon") and wanted.dtype.kind in "iuf"
            if longitudes and not wanted.isin(present).all():
                wanted = pd.Index(np.round(wanted.astype(float) % 360, 4))
                present = pd.Index(np.round(present.astype(float) % 360, 4))
            distinct = np.flatnonzero(
                ~present.duplicated()
            )  # A map may have both ends of its seam.
            found = np.append(distinct, -1)[locate(wanted.to_flat_index(), present[distinct])]
            if (found < 0).any():
                raise InputError(
                    f"Y has no values for {listing(wanted[found < 0])}. Give every output that "
                    "the emulator has, with NaN where one is not known."
                )
            array = array.isel({dim: found})
        return array


def read_outputs(Y: Any, series: bool, field: bool = False) -> tuple[np.ndarray, pd.Index, Layout]:
    """Training outputs (runs, cells), their run keys and their layout.

    `series` says that the model needs a time axis, so that unlabelled columns are times.
    `field` says that unlabelled axes are those of a grid.
    """
    array, named = as_array(Y, series, field)
    if array.size == 0:
        raise InputError(f"Y is empty: its shape is {array.shape}. Give a row of outputs per run.")
    if clash := {"chain", "draw", "input", "term"}.intersection(array.dims):
        raise InputError(f"Y has a dimension named {clash.pop()!r}, which results use. Rename it.")
    coords = {name: coord for name, coord in array.coords.items() if "run" not in coord.dims}
    numbers = np.arange(array.size // len(array)).reshape(array.shape[1:])
    along = {name: coord.variable for name, coord in coords.items() if coord.ndim}
    cells = xr.DataArray(numbers, along, array.dims[1:], array.name, array.attrs)
    layout = Layout(cells, _time_dimension(cells, series), named)
    return array.values.reshape(len(array), -1), run_keys(array), layout


def as_array(Y: Any, series: bool = False, field: bool = False) -> tuple[xr.DataArray, bool]:
    """A float64 DataArray with runs first, and whether its other labels came with the data."""
    if isinstance(Y := as_pandas(Y), xr.Dataset | xr.DataArray):
        Y = without_failed_runs(Y)
    if isinstance(Y, xr.Dataset):
        Y = _from_dataset(attach_bounds(Y))
    if isinstance(Y, Mapping):
        Y = table_of_columns(Y)
    if isinstance(Y, pd.DataFrame | pd.Series):
        array, named = _from_pandas(Y, series)
        if is_unkeyed(Y.index) and "run" not in getattr(Y, "columns", ()):
            array["run"].encoding["numbered"] = Y.index.name
    elif isinstance(Y, xr.DataArray) and Y.ndim:
        array = Y.transpose("run", ...) if "run" in Y.dims else Y.rename({Y.dims[0]: "run"})
        array = unpacked(array)
        array = array.copy(data=as_numbers(array.values, "Y")).compute()  # Coordinates may be lazy.
        named = any(dim in array.coords for dim in array.dims[1:])
        # One output picked from several keeps its name and its units.
        picked = {name: each.item() for name, each in array.coords.items() if not each.ndim}
        array.name = picked.get("output", array.name)
        if picked.get("units"):
            array.attrs["units"] = picked["units"]
    else:
        values = as_numbers(Y, "Y")
        if not values.ndim:
            raise InputError(
                f"Y has shape {values.shape}. Give (run,), (run, output), (run, time) or "
                "(run, output, time), or else a DataArray with named dimensions."
            )
        one_series = series and values.ndim == 2
        dims: tuple[str, ...] = ("run", "time") if one_series else ("run", "output", "time")
        if values.ndim > 3 or (values.ndim == 3 and field):
            dims = ("run", *(f"axis_{at}" for at in range(1, values.ndim)))
        array = xr.DataArray(values, dims=dims[: values.ndim])
        named = False
    for dim in array.dims[1:]:
        labels = array.get_index(dim)
        if str(dim).lower() in TIME_NAMES and (times := as_times(labels)) is not None:
            labels = times
        check_unique(labels, f"{dim} labels in Y")
        if labels is not array.indexes.get(dim):
            attrs = array[dim].attrs
            array = array.assign_coords({dim: (dim, labels.to_numpy(), attrs)})
    return array, named


def run_keys(array: xr.DataArray) -> pd.Index:
    keys = array.indexes.get("run", positions(len(array)))
    return keys.rename(array["run"].encoding.get("numbered", keys.name))


def _from_dataset(dataset: xr.Dataset) -> xr.DataArray:
    dataset = with_areas(dataset, cell_measures(dataset))
    dataset = dataset.drop_vars({*dataset.data_vars} & describing(dataset))
    dataset = dataset.assign({name: unpacked(each) for name, each in dataset.items()})
    if not (variables := list(dataset.values())):
        raise InputError("Y has no variable that could be an output.")
    if len(variables) == 1 and variables[0].ndim > 2:
        return variables[0]
    units = [variable.attrs.get("units", "") for variable in variables]
    array = dataset.to_dataarray("output").assign_coords(units=("output", units))
    return array.transpose("run" if "run" in array.dims else array.dims[1], "output", ...)


def _from_pandas(Y: pd.DataFrame | pd.Series, series: bool) -> tuple[xr.DataArray, bool]:
    if isinstance(Y.index, pd.MultiIndex):
        Y = Y.set_axis(["/".join(map(str, key)) for key in Y.index])
    if isinstance(Y, pd.Series):
        array = xr.DataArray(as_numbers(Y, "Y"), {"run": Y.index.rename("run")}, name=Y.name)
        units = Y.attrs.get("units")
        units = units.get(Y.name) if isinstance(units, Mapping) else units
        return array.assign_attrs({"units": str(units)} if units else {}), True
    if isinstance(Y.columns, pd.MultiIndex):
        return _from_two_levels(Y), True
    if "run" in Y.columns:
        Y = Y.set_index("run")
    Y, failed = without_statuses(Y, "Y")
    named = not is_default(Y.columns) or _axis_name(Y.columns.name) != "time"
    times = as_times(Y.columns) if named or series else None
    dim, labels = ("output", Y.columns) if times is None else (_axis_name(Y.columns.name), times)
    coords = {"run": Y.index.rename("run"), dim: labels.to_numpy()}
    array = xr.DataArray(as_numbers(Y, "Y"), coords, dims=("run", dim))
    array.values[failed] = np.nan
    units = Y.attrs.get("units")
    if isinstance(units, Mapping) and times is not None:
        array = in_one_unit(array, [units.get(name) for name in Y.columns])
    elif isinstance(units, Mapping):
        array.coords["units"] = (dim, [str(units.get(name) or "") for name in Y.columns])
    elif units:
        array.attrs["units"] = str(units)
    return array, named


def _axis_name(name: Any) -> str:
    """A curve keeps the name of what it runs over. Years and dates are times."""
    is_own = isinstance(name, str) and name.casefold() not in ("", "run", "output", "variable")
    return name if is_own and name.casefold() not in ("time", "year", "date") else "time"


def _from_two_levels(Y: pd.DataFrame) -> xr.DataArray:
    """Columns by output and by time, in either order."""
    times = [as_times(Y.columns.get_level_values(level)) for level in range(Y.columns.nlevels)]
    if len(times) != 2 or (times[0] is None and times[1] is None):
        raise InputError(
            "Y's levels of column labels are not an output and a time. Give a DataArray."
        )
    level = int(times[1] is not None)
    columns = pd.MultiIndex.from_arrays([Y.columns.get_level_values(1 - level), times[level]])
    check_unique(columns, "column labels in Y")
    outputs, names = pd.factorize(columns.get_level_values(0))
    steps, labels = pd.factorize(columns.get_level_values(1))
    values = np.full((len(Y), len(names), len(labels)), np.nan)
    values[:, outputs, steps] = as_numbers(Y, "Y")
    coords = {"run": Y.index.rename("run"), "output": names.to_numpy()}
    return xr.DataArray(values, coords | {_axis_name(Y.columns.names[level]): labels.to_numpy()})


def _time_dimension(cells: xr.DataArray, series: bool) -> str | None:
    places = ("site", "component", find_axis(cells, "lat"), find_axis(cells, "lon"))
    if dated := [str(dim) for dim in cells.dims if are_model_dates(cells[dim].values)]:
        return dated[0]
    ordered = [dim for dim in cells.dims if cells[dim].dtype.kind in "iufmM"]
    candidates = [str(dim) for dim in ordered if dim not in places]
    for dim in candidates:
        if dim.lower() in TIME_NAMES or cells[dim].dtype.kind in "mM":
            return dim
    if series and candidates:
        return candidates[-1]
    others = [dim for dim in cells.dims if dim != "output"]
    if len(others) == 1 and (dim := str(others[0])) in candidates:
        return None if is_default(cells.get_index(dim)) else dim
    return None
