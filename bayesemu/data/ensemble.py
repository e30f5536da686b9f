"""Read an ensemble from files."""

import glob
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesemu.data import arrays, long, netcdf, per_run, replicates, sheets
from bayesemu.data.cells import is_number, is_value
from bayesemu.data.files import PathLike, check_readable, check_size
from bayesemu.data.header import LEVELS
from bayesemu.data.inputs import as_table
from bayesemu.data.joining import (
    by_keys_of_other,
    by_shared_keys,
    join_runs,
    join_waves,
    output_names,
)
from bayesemu.data.keys import are_consecutive
from bayesemu.data.labels import as_numbers, matching
from bayesemu.data.outputs import TIME_NAMES, as_array, run_keys
from bayesemu.data.tables import R_SUFFIXES, Sheet, read_sheet
from bayesemu.errors import InputError, listing, noting_warnings, warn

Names = str | Sequence[str] | None
REMARKS = re.compile(r"(note|remark|comment)s?|status|description")
LEAST_COUNTED = 8  # Runs, for a column 1, 2, 3 to look like their numbers.


@dataclass(frozen=True)
class _Choices:
    inputs: list[str] | None = None
    outputs: list[str] | None = None
    variables: list[str] | None = None
    sheets: list[str] | None = None
    key: str | None = None
    dimension: str | None = None


def read_ensemble(
    inputs: PathLike | Sequence[PathLike],
    outputs: PathLike | Sequence[PathLike] | None = None,
    *,
    output_columns: Names = None,
    input_columns: Names = None,
    key: str | None = None,
    fill_values: float | Sequence[float] = (),
    variable: Names = None,
    run_dimension: str | None = None,
    sheet: Names = None,
) -> tuple[pd.DataFrame, xr.DataArray]:
    """Read X (run, input) and Y (run, ...), joined by the runs' keys.

    Args:
        inputs: A table, NetCDF, or arrays. For several waves of runs, a list of them.
        outputs: A table, NetCDF, or arrays, or a list or a pattern of files, one for each run.
            Without it, `inputs` holds both.
        output_columns: Names, or patterns such as "temp_*". Other columns are not read.
        input_columns: The names of the inputs, or patterns that match them.
        key: The column or variable that names each run, if that is not found unasked.
        fill_values: Numbers that mark what is missing.
        variable: The outputs, in NetCDF or among arrays.
        run_dimension: The NetCDF dimension that counts the runs.
        sheet: A workbook's sheet or an R data frame, or the names of two: inputs, then outputs.

    Returns:
        X as a DataFrame, and Y as a DataArray.

    Examples:
        >>> X.to_csv("design.csv")
        >>> Y.to_pandas().to_csv("results.csv")
        >>> X, Y = be.read_ensemble("design.csv", "results.csv")
    """
    lists = (input_columns, output_columns, variable, sheet)
    named = [[each] if isinstance(each, str) else [*each] if each else None for each in lists]
    choices = _Choices(named[0], named[1], named[2], named[3], key, run_dimension)
    with noting_warnings():
        if isinstance(inputs, str | os.PathLike):
            X, Y = _read(check_readable(inputs), outputs, choices)
        else:
            others: Any = [None] * len(inputs) if outputs is None else outputs
            if isinstance(others, str | os.PathLike) or not 0 < len(others) == len(inputs):
                raise InputError("Give a file of outputs for each file of inputs.")
            pairs = zip(inputs, others, strict=True)
            waves = [_read(check_readable(one), other, choices) for one, other in pairs]
            X, Y = join_waves(waves, inputs)
    for fill in np.ravel(as_numbers(fill_values, "fill_values")):
        # A fill value may have passed through single precision.
        numbers = X.select_dtypes("number")
        close = np.isclose(numbers, fill, rtol=2e-7, atol=0)
        filled = pd.DataFrame(close, X.index, numbers.columns)
        X = X.mask(filled.reindex(columns=X.columns, fill_value=False))
        Y = Y.where(~np.isclose(Y, fill, rtol=2e-7, atol=0))
    return X, Y


def _source(file: Path, role: str, choices: _Choices, runs: int | None = None) -> Any:
    """A `Sheet`, whose numbers are not read yet, or else the data."""
    if file.suffix.lower() in R_SUFFIXES and sheets.is_stilt(check_size(file)):
        return sheets.read_stilt(file, role)
    if file.suffix.lower() in arrays.SUFFIXES:
        variables = choices.variables if role == "outputs" else None
        return arrays.read_arrays(file, role, variables, choices.key)
    if netcdf.is_netcdf(file):
        return (
            netcdf.read_inputs(file, choices.dimension, choices.key) if role == "inputs" else None
        )
    names: list[Any] = choices.sheets or [None]
    own, other = (names[0], names[-1]) if role == "inputs" else (names[-1], names[0])
    sheet = read_sheet(file, own or None, role, beside=other, runs=runs)
    at = None if choices.key is None else sheet.position(choices.key)
    return sheet if at is None else sheet.keyed_by(at)


def _read(first: Path, outputs: Any, choices: _Choices) -> tuple[pd.DataFrame, xr.DataArray]:
    files = [first] if outputs is None else expand(outputs)
    one_table = outputs is None and choices.outputs is not None and len(choices.sheets or ()) < 2
    if files == [first] and not one_table and len(choices.sheets or ()) == 1:
        choices = replace(
            choices, sheets=["", *(choices.sheets or ())]
        )  # It is the outputs' sheet.
    given = _source(first, "inputs", choices)
    has_key = isinstance(given, Sheet) and given.key is not None
    repeated = has_key and replicates.are_repeated(given.keys(False))
    given = replicates.with_numbered_keys(given) if repeated else given
    count = len(given.body if isinstance(given, Sheet) else given)
    other = given if one_table else None
    if not one_table and len(files) == 1:
        other = _source(files[0], "outputs", choices, count)
    if repeated and isinstance(other, Sheet) and not one_table and other.key is not None:
        other = replicates.with_numbered_keys(other)
        counting = [at for at, name in enumerate(other.header) if replicates.is_replicate(name)]
        other = other.without(counting[0]) if counting else other
    if isinstance(given, Sheet) and isinstance(other, Sheet) and not one_table:
        if given == replace(other, of_inputs=True):
            raise _which_outputs(first)
        given, other = (given, other) if choices.key else by_shared_keys(given, other)
    if not isinstance(given, Sheet) and not isinstance(other, Sheet):
        given, other = arrays.runs_first(given, other)
    elif isinstance(other, Sheet) and not isinstance(given, Sheet):
        other = by_keys_of_other(other, as_table(given, 1)[0].index)

    if one_table:
        chosen = matching(_names(given), choices.outputs or (), first)
        whole = given.table(chosen) if isinstance(given, Sheet) else as_table(given, 1)[0]
        Y = as_array(whole[chosen])[0]
    else:
        keys = given.keys(False) if isinstance(given, Sheet) else as_table(given, 1)[0].index
        Y = _outputs(other, files, keys, choices)
        if isinstance(given, Sheet) and given.header[0] not in (choices.inputs or ()):
            given = by_keys_of_other(given, run_keys(Y))
    X = _inputs(given, first, choices, one_table, files == [first])
    if files == [first] and not one_table:
        X = X.drop(columns=[name for name in output_names(Y) if name in X])
        if X.empty:
            raise _which_outputs(first)
    X, Y = join_runs(X, Y, (str(first), str(files[0] if len(files) == 1 else "the set of files")))
    X.attrs |= _account(X, Y, given, other, choices)
    return X, Y


def _which_outputs(file: Path) -> InputError:
    return InputError(
        f"Which columns of {file} are outputs? Name them with `output_columns`, or "
        "--output-columns, or give a second file."
    )


def _names(given: Any) -> pd.Index:
    return given.names() if isinstance(given, Sheet) else as_table(given, 1)[0].columns


def _is_remarks(given: Any, name: str) -> bool:
    """Words under such a heading tell of a run, and must not become its levels."""
    if not isinstance(given, Sheet) or not REMARKS.fullmatch(name.casefold()):
        return False
    return not all(map(is_value, given.texts(given.header.index(name))))


def _inputs(
    given: Any, file: Path, choices: _Choices, one_table: bool, one_file: bool
) -> pd.DataFrame:
    if isinstance(given, Sheet) and not given.named:
        given = given.table()
    names = _names(given)
    outputs = (choices.variables or []) if one_file else []
    if one_table:
        outputs = matching(names, choices.outputs or (), file)
    wanted = matching(names, choices.inputs, file) if choices.inputs else names
    wanted = [name for name in wanted if name not in outputs]
    wanted = [name for name in wanted if choices.inputs or not _is_remarks(given, name)]
    if not isinstance(given, Sheet):
        return as_table(given, 1)[0][wanted]
    X = given.table(wanted, [name for name in wanted if given.has_levels(given.header.index(name))])
    seeds = [name for name in X if replicates.is_replicate(name) and not choices.inputs]
    if seeds and X.shape[1] > len(seeds) and X.drop(columns=seeds).duplicated().any():
        X = X.drop(columns=seeds)  # It only tells the replicates apart.
    unkeyed = given.key is None and not choices.inputs
    if unkeyed and len(X) >= LEAST_COUNTED and are_consecutive(X.iloc[:, 0]):
        warn(
            f"{X.columns[0]!r} in {file} numbers the rows, but is read as an input. If it names "
            f"the runs, give it as `key`, or --key."
        )
    return X


def _outputs(given: Any, files: list[Path], keys: pd.Index, choices: _Choices) -> xr.DataArray:
    names = choices.outputs
    if isinstance(given, Sheet):
        tall = any(name.casefold() in (*TIME_NAMES, *long.OUTPUT_NAMES) for name in given.header)
        each = [_outputs(one, files, keys, choices) for one in replicates.by_replicate(given, tall)]
        if each:
            both = xr.concat(each, "replicate", join="outer", coords="minimal", compat="override")
            return both.transpose("run", ...)
    if len(files) > 1:
        given = per_run.read_files(files, keys, choices.variables or names)
        names = names if choices.variables else None
    elif given is None:
        given = netcdf.read_outputs(
            files[0], keys, choices.variables, choices.dimension, choices.key
        )
    elif isinstance(sheet := given, Sheet):
        given = long.from_long(sheet, names)
        given = long.from_columns_of_runs(sheet, keys) if given is None else given
        if given is None:
            plain = names and LEVELS not in sheet.header[-1]
            given = sheet.table(matching(sheet.names(), names or (), sheet.file) if plain else None)
        if not sheet.named:
            values = arrays.runs_first(keys, given.to_numpy())[1]
            given = values[:, 0] if values.shape[1] == 1 else values
    Y = as_array(given)[0]
    if Y.name is None and Y.ndim == 1 and choices.variables:
        Y.name = choices.variables[0]
    if names is None or [Y.name] == names:
        return Y
    if "output" not in Y.dims:
        raise InputError(
            f"{files[0]} has no named outputs to choose from. Leave output_columns out."
        )
    return Y.sel(output=matching(Y.get_index("output"), names, files[0]))


def _account(
    X: pd.DataFrame, Y: xr.DataArray, given: Any, other: Any, choices: _Choices
) -> dict[str, Any]:
    """The key's name, and the columns that were not used."""
    tables = [each for each in (given, other) if isinstance(each, Sheet) and each.named]
    keys = [each.header[each.key] or "the first column" for each in tables if each.key is not None]
    if choices.key and tables and all(each.position(choices.key) is None for each in tables):
        raise InputError(
            f"{tables[0].file} has no column {choices.key!r}. It has "
            f"{listing(tables[0].header, 40)}."
        )
    flat = Y.dims == ("run", "output")
    wide = [each for each in tables if each is given or (flat and each.keys(False).is_unique)]
    used = {*X, *output_names(Y), *keys, ""}
    headings = [name for each in wide for name in each.header if name not in used]
    unused = [name for name in headings if not (is_number(name) and "time" in Y.dims)]
    key = X.attrs["key"] and next(iter(keys), choices.key or "run")
    return {"key": key, "unused": [*dict.fromkeys(unused)]}


def expand(outputs: PathLike | Sequence[PathLike]) -> list[Path]:
    files = []
    for each in [outputs] if isinstance(outputs, str | os.PathLike) else outputs:
        pattern = os.path.expanduser(each)
        found: list[Any] = [] if Path(each).exists() else sorted(glob.glob(pattern))
        files += [check_readable(file) for file in found or [each]]
    if not files:
        raise InputError("The list of output files is empty. Check the pattern that made it.")
    return files


def read_inputs_file(path: PathLike, wanted: pd.Index) -> pd.DataFrame:
    """A table by run. If it has all the `wanted` columns, the others may hold anything."""
    given = _source(check_readable(path), "inputs", _Choices())
    if isinstance(given, Sheet):
        found = [given.position(name) for name in wanted]
        given = given.keyed_by(None) if given.key in found else given
        names = [given.header[at] for at in found if at is not None]
        present = [at for at in found if at is not None]
        words = [given.header[at] for at in present if not any(map(is_number, given.texts(at)))]
        return given.table(None if None in found else names, words)
    table, named = as_table(given, len(wanted))
    return table if named else table.set_axis(range(table.shape[1]), axis=1)


def input_names(path: Path) -> set[Any]:
    """List the inputs that the file would give, or none if it cannot be a file of inputs."""
    try:
        with noting_warnings(silent=True):
            return {*_names(_source(check_readable(path), "inputs", _Choices()))}
    except InputError:
        return set()
