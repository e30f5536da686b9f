"""Read an ensemble from files."""

import fnmatch
import glob
import os
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesemu.data import long, netcdf, sheets
from bayesemu.data.files import PathLike, check_readable, check_size
from bayesemu.data.inputs import as_table
from bayesemu.data.labels import as_numbers, locate
from bayesemu.data.outputs import as_array, read_outputs, run_keys
from bayesemu.data.runs import align
from bayesemu.data.tables import read_sheet
from bayesemu.errors import InputError, listing, warn

_NUMPY, _R = (".npy", ".npz"), (".rdata", ".rda", ".rds")


def read_ensemble(
    inputs: PathLike | Sequence[PathLike],
    outputs: PathLike | Sequence[PathLike] | None = None,
    *,
    output_columns: str | Sequence[str] | None = None,
    fill_values: float | Sequence[float] = (),
    variable: str | None = None,
    run_dimension: str | None = None,
    sheet: str | None = None,
) -> tuple[pd.DataFrame, xr.DataArray]:
    """Read X (run, input) and Y (run, ...), joined by the runs' keys.

    Files may be text tables, Excel, NumPy, stilt's R data or NetCDF. `outputs` may be a list or a
    pattern of NetCDF files, one for each run. Without it, `inputs` holds both, and
    `output_columns` names the outputs, or gives patterns such as "temp_*". `fill_values` mark
    what is missing. `variable`, `run_dimension` and `sheet` choose within a file. For several
    waves of runs, give a list of inputs and a list of outputs.
    """
    if not isinstance(inputs, str | os.PathLike):
        others: Any = [None] * len(inputs) if outputs is None else outputs
        if isinstance(others, str | os.PathLike) or not 0 < len(others) == len(inputs):
            raise InputError("Give a file of outputs for each file of inputs.")
        read = partial(
            read_ensemble,
            output_columns=output_columns,
            fill_values=fill_values,
            variable=variable,
            run_dimension=run_dimension,
            sheet=sheet,
        )
        return _waves([read(*each) for each in zip(inputs, others, strict=True)], inputs)
    first = check_readable(inputs)
    names = [output_columns] if isinstance(output_columns, str) else output_columns
    X = read_inputs_file(first, sheet=sheet)
    if outputs is None and names is not None:
        chosen = _matching(X.columns, names, first)
        X, Y, files = X.drop(columns=chosen), X[chosen], [first]
    else:
        files = [first] if outputs is None else expand(outputs)
        Y = _read_outputs(files, X.index, variable, run_dimension, sheet)
        if (
            files == [first]
            and not isinstance(Y, xr.DataArray)
            and np.array_equal(X, Y, equal_nan=True)
        ):
            raise InputError(
                f"Which columns of {first} are outputs? Name them with `output_columns`, or "
                "--output-columns, or give a second file."
            )
    Y = as_array(Y)[0]
    if outputs is not None and names is not None:
        if "output" not in Y.dims:
            raise InputError(
                f"{files[0]} has no named outputs to choose from. Leave output_columns out."
            )
        Y = Y.sel(output=_matching(Y.get_index("output"), names, files[0]))
    for fill in np.ravel(as_numbers(fill_values, "fill_values")):
        # A fill value may have passed through single precision.
        X, Y = (
            X.mask(np.isclose(X, fill, rtol=2e-7, atol=0)),
            Y.where(~np.isclose(Y, fill, rtol=2e-7, atol=0)),
        )
    order, keys = align(
        X.index, run_keys(Y), (str(first), str(files[0] if len(files) == 1 else "the outputs"))
    )
    keys = keys.rename("run")
    return X.set_axis(keys), Y.isel(run=order).assign_coords(run=keys)


def _waves(
    each: list[tuple[pd.DataFrame, xr.DataArray]], files: Sequence[PathLike]
) -> tuple[pd.DataFrame, xr.DataArray]:
    (X, Y), keys = each[0], [inputs.index for inputs, _ in each]
    for (inputs, outputs), file in zip(each[1:], files[1:], strict=True):
        same = inputs.shape[1] == X.shape[1] and (locate(X.columns, inputs.columns) >= 0).all()
        if not same or outputs.shape[1:] != Y.shape[1:]:
            raise InputError(
                f"The wave of {file} has other inputs or outputs than that of {files[0]}. Give "
                "all the same."
            )
    every = keys[0].append(keys[1:])
    if every.has_duplicates:
        warn("The waves share run keys, so each key now starts with its wave's number, as in 2/7.")
        every = pd.Index(
            [f"{wave}/{key}" for wave, own in enumerate(keys, 1) for key in own], name="run"
        )
    layout = read_outputs(Y, series=False)[2]
    table = pd.DataFrame(
        np.vstack([inputs.iloc[:, locate(X.columns, inputs.columns)] for inputs, _ in each]),
        every,
        X.columns,
    )
    table.attrs = X.attrs
    return table, layout.label(np.vstack([layout.match(outputs)[0] for _, outputs in each]), every)


def expand(outputs: PathLike | Sequence[PathLike]) -> list[Path]:
    files = []
    for each in [outputs] if isinstance(outputs, str | os.PathLike) else outputs:
        found: list[Any] = (
            [] if Path(each).exists() else sorted(glob.glob(os.path.expanduser(each)))
        )
        files += [check_readable(file) for file in found or [each]]
    if not files:
        raise InputError("The list of output files is empty. Check the pattern that made it.")
    return files


def read_inputs_file(
    path: PathLike, wanted: pd.Index | None = None, sheet: str | None = None
) -> pd.DataFrame:
    """A table by run. If it has all the `wanted` columns, the others may hold anything."""
    file = check_readable(path)
    if netcdf.is_netcdf(file):
        dataset = netcdf.open_dataset(file)
        return as_table(dataset[[name for name in dataset if dataset[name].ndim == 1]], 1)[0]
    if file.suffix.lower() in _R:
        return sheets.read_stilt(check_size(file), "inputs")
    if file.suffix.lower() in _NUMPY:
        table, named = as_table(
            sheets.read_numpy(file, "inputs", None), 1 if wanted is None else len(wanted)
        )
        return table if named or wanted is None else table.set_axis(range(table.shape[1]), axis=1)
    return read_sheet(file, sheet, "inputs").table(wanted)


def _read_outputs(
    files: list[Path], keys: pd.Index, variable: str | None, dimension: str | None, name: str | None
) -> Any:
    file = files[0]
    if len(files) > 1:
        return netcdf.read_fields(files, keys, variable)
    if netcdf.is_netcdf(file):
        return netcdf.read_field(file, len(keys), variable, dimension)
    if file.suffix.lower() in _R:
        return sheets.read_stilt(check_size(file), "outputs")
    if file.suffix.lower() in _NUMPY:
        return sheets.read_numpy(file, "outputs", variable)
    sheet = read_sheet(file, name, "outputs")
    for array in (long.from_long(sheet), long.from_columns_of_runs(sheet, keys)):
        if array is not None:
            return array
    return sheet.table()


def _matching(present: pd.Index, names: Sequence[str], file: Path) -> list[Any]:
    chosen = []
    for name in map(str, names):
        at = locate(pd.Index([name]), present)[0]
        found = (
            [present[at]]
            if at >= 0
            else [each for each in present if fnmatch.fnmatch(str(each), name)]
        )
        if not found:
            raise InputError(f"{file} has no column {name!r}. It has {listing(present, 40)}.")
        chosen += found
    return list(dict.fromkeys(chosen))
