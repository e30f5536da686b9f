"""Outputs in a file for each run, matched to the runs by the name or the number in its own name."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from bayesemu.data import long, netcdf
from bayesemu.data.calendars import calendar_of, in_terms_of
from bayesemu.data.keys import is_unkeyed, numbers_in
from bayesemu.data.labels import locate
from bayesemu.data.tables import read_sheet
from bayesemu.errors import InputError, counted
from bayesemu.limits import check_size


def read_files(
    files: Sequence[Path], keys: pd.Index, variables: Sequence[str] | None
) -> xr.DataArray:
    """`variables` chooses among a NetCDF file's, or among a table's columns."""

    def read(file: Path) -> xr.DataArray:
        if netcdf.is_netcdf(file):
            return netcdf.read_variables(file, variables, 0).squeeze(drop=True)
        return long.of_one_run(read_sheet(file, role="one run"), variables)

    labels, first = _keys(files, keys), read(files[0])
    check_size(f"The {len(files):,} files", len(files) * first.size, "Cut them down first.")
    values = [first.values, *(_like(first, read(file), file, files[0]) for file in files[1:])]
    stacked = first.expand_dims(run=np.asarray(labels)).copy(data=np.stack(values))
    # Inputs without keys can only be meant in the order of the files' numbers.
    return stacked.sortby("run") if is_unkeyed(keys) else stacked


def _like(first: xr.DataArray, array: xr.DataArray, file: Path, first_file: Path) -> np.ndarray:
    different = f"{file} has other coordinates or units than {first_file}."
    units = [
        (each.attrs.get("units"), np.ravel(each.coords.get("units", [])).tolist())
        for each in (first, array)
    ]
    if {*array.dims} != {*first.dims} or units[0] != units[1]:
        raise InputError(f"{different} Regrid it.")
    for dim in first.dims:
        dated = calendar_of(first[dim]) or calendar_of(array[dim])
        present = in_terms_of(array[dim], first[dim])
        found = (
            locate(pd.Index(first[dim].values), present) if present.is_unique else np.array([-1])
        )
        alike = calendar_of(first[dim]) == calendar_of(array[dim]) and (
            dated or first[dim].attrs.get("units") == array[dim].attrs.get("units")
        )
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
        named = [
            [key for key in keys if re.search(rf"(?<![^\W_]){re.escape(key)}(?![^\W_])", path)]
            for path in paths
        ]
        if all(len(each) == 1 for each in named):
            return pd.Index([each[0] for each in named])
    if (numbers := numbers_in(paths)) is not None:
        return numbers
    raise InputError(
        f"Which of the {counted(len(files), 'file')}, such as {files[0]}, holds which run? Put "
        f"each run's key, such as {keys[0]}, in its file's name."
    )
