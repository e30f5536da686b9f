"""Results as CSV, or as NetCDF that follows the CF conventions."""

import sys
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesemu import __version__
from bayesemu.data.calendars import calendar_of
from bayesemu.data.cells import FORMULA
from bayesemu.data.labels import without_slashes
from bayesemu.data.sphere import find_axis
from bayesemu.io.files import PathLike, replacing

# Attributes that described the source, and would be wrong on results.
_STALE = (
    *(
        "bounds",
        "climatology",
        "grid_mapping",
        "cell_measures",
        "ancillary_variables",
        "formula_terms",
    ),
    *("valid_range", "valid_min", "valid_max", "actual_range"),
)
_AXES = {"lat": ("latitude", "degrees_north"), "lon": ("longitude", "degrees_east")}
_MEANINGS = {
    "mean": "predicted mean",
    "sd": "predicted standard deviation",
    "lower": "lower end of the interval",
    "upper": "upper end of the interval",
}


def write_csv(table: pd.DataFrame, path: PathLike | None) -> None:
    """Write the columns to a file, or without a path to standard output."""
    texts = [name for name, column in table.items() if column.dtype.kind in "OSUT"]
    table = table.copy()
    for name in texts:
        table[name] = table[name].map(_inert)
    table = table.rename(columns=_inert)
    if path is None:
        table.to_csv(sys.stdout, index=False, lineterminator="\n")
        return
    with replacing(path) as temporary:
        table.to_csv(temporary, index=False, lineterminator="\n", compression=None)


def _inert(label: Any) -> Any:
    """A leading apostrophe stops a spreadsheet from running a name as a formula."""
    return f"'{label}" if isinstance(label, str) and FORMULA.match(label) else label


def _storable(dataset: xr.Dataset) -> xr.Dataset:
    stacked = [dim for dim in dataset.dims if isinstance(dataset.indexes.get(dim), pd.MultiIndex)]
    dataset = without_slashes(dataset.reset_index(stacked).drop_encoding()).copy()
    for variable in dataset.variables.values():
        variable.attrs = {name: each for name, each in variable.attrs.items() if name not in _STALE}
    return dataset


def _write(groups: Mapping[str, xr.Dataset], path: PathLike) -> None:
    # Built in memory, because HDF5 does not fail cleanly on a full disk.
    content = xr.DataTree.from_dict(dict(groups)).to_netcdf(engine="h5netcdf")
    with replacing(path) as temporary:
        temporary.write_bytes(content)


def write_groups(groups: Mapping[str, xr.Dataset], path: PathLike) -> None:
    _write({name: _storable(each) for name, each in groups.items()}, path)


def write_prediction(results: xr.Dataset, path: PathLike) -> None:
    dataset = _storable(results)
    described = results["mean"].attrs
    for name, meaning in _MEANINGS.items():
        dataset[name].attrs["long_name"] = (
            f"{meaning} of {described.get('long_name', 'the output')}"
        )
        if name in ("lower", "upper"):
            dataset[name].attrs.pop("standard_name", None)
    if "standard_name" in described:
        dataset["sd"].attrs["standard_name"] += " standard_error"
    dataset["mean"].attrs["ancillary_variables"] = "sd lower upper"
    for kind, (standard, units) in _AXES.items():
        if (dim := find_axis(results["mean"], kind)) is None:
            continue
        dataset[dim].attrs |= {"standard_name": standard, "units": units}
        if (ends := [f"{dim}_start", f"{dim}_end"])[0] in dataset.coords:
            bounds = np.column_stack([dataset[each] for each in ends])
            dataset = dataset.drop_vars(ends).assign({f"{dim}_bnds": ((dim, "bnds"), bounds)})
            dataset[dim].attrs["bounds"] = f"{dim}_bnds"
            dataset[f"{dim}_bnds"].encoding["_FillValue"] = None
    for label, coordinate in dataset.coords.items():
        coordinate.encoding["_FillValue"] = None
        if calendar_of(coordinate):
            coordinate.attrs["standard_name"] = "time"
        coordinate.attrs.setdefault("long_name", str(label))
    made = f"Predicted by bayesemu {__version__}"
    attributes = {"Conventions": "CF-1.11", "title": "Emulator predictions", "history": made}
    _write({"/": dataset.assign_attrs(attributes)}, path)
