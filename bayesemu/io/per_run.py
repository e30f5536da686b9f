"""Outputs in a file for each run, matched to the runs by the name or the number in its own name."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesemu.data.attributes import in_units_of, labels_on
from bayesemu.data.calendars import calendar_of, in_terms_of
from bayesemu.data.fills import blanked
from bayesemu.data.keys import is_unkeyed, numbers_in
from bayesemu.data.labels import locate
from bayesemu.data.status import unfinished
from bayesemu.data.times import as_clock
from bayesemu.errors import InputError, counted
from bayesemu.io import long, netcdf, rows
from bayesemu.io.tables import Sheet, read_sheet
from bayesemu.limits import check_size


def read_files(
    files: Sequence[Path],
    keys: pd.Index,
    variables: Sequence[str] | None,
    finished: Sequence[Any] | None,
    fills: tuple[float, ...],
) -> xr.DataArray:
    """`variables` chooses among a NetCDF file's, or among a table's columns."""

    def read(file: Path) -> xr.DataArray:
        if netcdf.is_netcdf(file):
            array = netcdf.read_variables(file, variables, 0).squeeze(drop=True)
            failed = unfinished(netcdf.status_of_file(file, array.name), file, finished).any()
            return array.copy(data=np.where(failed, np.nan, blanked(array.values, fills)))
        sheet = replace(read_sheet(file, role="one run"), fills=fills)
        sheet = rows.with_statuses(sheet, variables or (), finished)
        return long.of_one_run(sheet, variables).where(not sheet.failed)

    labels = _keys(files, keys)
    first = read(files[0])
    check_size(f"The {len(files):,} files", len(files) * first.size, "Cut them down first.")
    others = [_on_axes_of(in_units_of(read(file), first), first) for file in files[1:]]
    if any(_has_own_times(first, each) for each in others):
        axes = [each["time"].values for each in (first, *others) if "time" in each.dims]
        times = np.unique(np.concatenate(axes))
        size = len(files) * first.size // len(first["time"]) * times.size
        check_size(f"The {len(files):,} files", size, "Give them the same times.")
        for at, each in enumerate(others):
            if _has_own_times(first, each) or each["time"].equals(first["time"]):
                others[at] = each.reindex(time=times)
        first = first.reindex(time=times)
    later = zip(others, files[1:], strict=True)
    values = [first.values, *(_like(first, each, file, files[0]) for each, file in later)]
    stacked = first.expand_dims(run=np.asarray(labels)).copy(data=np.stack(values))
    # Inputs without keys can only be meant in the order of the files' numbers.
    return stacked.sortby("run") if is_unkeyed(keys) else stacked


def as_outputs(files: Sequence[Path], count: int) -> list[Sheet]:
    """Return the tables if each is of one output, with a row for each run. EMA workbench's are."""
    if 2 * len(files) >= count or any(map(netcdf.is_netcdf, files)):
        return []
    sheets = [read_sheet(file, role="outputs", runs=count) for file in files]
    return (
        sheets if all(len(each.body) == count and not rows.is_tall(each) for each in sheets) else []
    )


def _on_axes_of(array: xr.DataArray, first: xr.DataArray) -> xr.DataArray:
    """Put its coordinates in the first file's units. Dates are compared later."""
    for dim in {*array.indexes} & {*first.indexes}:
        if not (calendar_of(array[dim]) or calendar_of(first[dim])):
            labels = labels_on(array[dim], first[dim])
            array = array.assign_coords({dim: (dim, labels.to_numpy(), first[dim].attrs)})
    return array


def _has_own_times(first: xr.DataArray, array: xr.DataArray) -> bool:
    """Whether it was saved at other times, on the same clock and over much the same span."""
    timed = "time" in first.indexes and "time" in array.indexes
    if not timed or first["time"].equals(array["time"]):
        return False
    axes = (first["time"], array["time"])
    clocks = [(one.dtype.kind in "iuf", one.attrs.get("units"), calendar_of(one)) for one in axes]
    if clocks[0] != clocks[1] or not array.indexes["time"].is_unique:
        return False
    ours = as_clock(first["time"])
    theirs = as_clock(array["time"])
    if ours.min() == theirs.min():  # One of them may have stopped early.
        return True
    shared = min(ours.max(), theirs.max()) - max(ours.min(), theirs.min())
    return bool(shared > min(np.ptp(ours), np.ptp(theirs)) / 2)


def _like(first: xr.DataArray, array: xr.DataArray, file: Path, first_file: Path) -> np.ndarray:
    different = f"{file} has other coordinates than {first_file}."
    if {*array.dims} != {*first.dims}:
        raise InputError(f"{different} Regrid it.")
    for dim in first.dims:
        dated = calendar_of(first[dim]) or calendar_of(array[dim])
        present = in_terms_of(array[dim], first[dim])
        wanted = pd.Index(first[dim].values)
        found = locate(wanted, present) if present.is_unique else np.array([-1])
        alike = calendar_of(first[dim]) == calendar_of(array[dim])
        if not alike or (found < 0).any() or len(present) != first.sizes[dim]:
            remedy = "Give every run the same dates, in one calendar." if dated else "Regrid it."
            raise InputError(f"{different} Its {dim} differs. {remedy}")
        array = array.isel({dim: found})
    return array.transpose(*first.dims).values


def _keys(files: Sequence[Path], keys: pd.Index) -> pd.Index:
    paths = [str(file.with_suffix("")) for file in files]
    stems = pd.Index([file.stem for file in files])
    if stems.is_unique and not is_unkeyed(keys) and (locate(stems, keys) >= 0).all():
        return stems
    if keys.dtype.kind not in "iuf":
        words = {key: re.compile(rf"(?<![^\W_]){re.escape(key)}(?![^\W_])") for key in keys}
        named = [[key for key in keys if words[key].search(path)] for path in paths]
        if all(len(each) == 1 for each in named):
            return pd.Index([each[0] for each in named])
    if (numbers := numbers_in(paths)) is not None:
        return numbers
    raise InputError(
        f"Which of the {counted(len(files), 'file')}, such as {files[0]}, holds which run? Put "
        f"each run's key, such as {keys[0]}, in its file's name."
    )
