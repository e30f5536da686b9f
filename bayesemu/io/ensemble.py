"""Read an ensemble from files."""

import glob
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesemu.data.cells import is_number
from bayesemu.data.fills import blanked, is_among
from bayesemu.data.inputs import as_table
from bayesemu.data.labels import as_numbers, matching
from bayesemu.data.levels import Levels, find_slip
from bayesemu.data.outputs import read_outputs, run_keys
from bayesemu.data.times import last_times, stop_early
from bayesemu.errors import InputError, check_choice, listing, noting_warnings, warn
from bayesemu.io.files import PathLike, check_readable
from bayesemu.io.joining import join_runs, join_waves, output_names
from bayesemu.io.sources import (
    Choices,
    FileSource,
    TextSource,
    left_out,
    open_outputs,
    open_source,
    which_outputs,
)

Names = str | Sequence[str] | None


def read_ensemble(
    inputs: PathLike | Sequence[PathLike],
    outputs: PathLike | Sequence[PathLike] | None = None,
    *,
    output_columns: Names = None,
    input_columns: Names = None,
    key: str | None = None,
    fill_values: float | Sequence[float] = (),
    finished: Any = (),
    short_runs: str | None = None,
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
        finished: The statuses of the runs that finished, if a column such as `status` has words
            or codes of your own. Runs with any other status have crashed.
        short_runs: What to do with series that stop early. "trim" keeps the times that every run
            reaches, and "crashed" takes those runs to have crashed. By default they are read as
            they are.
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
    fills = (*np.ravel(as_numbers(fill_values, "fill_values")),)
    statuses = (*np.ravel(np.array(finished, object)),)
    choices = Choices(named[0], named[1], named[2], named[3], key, run_dimension, statuses, fills)
    if short_runs is not None:
        check_choice("short_runs", short_runs, ("trim", "crashed"))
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
    for name, column in X.select_dtypes(exclude=["number", "category"]).items():
        if slip := find_slip(column.dropna(), str(name)):
            warn(slip)
    return X, Y if short_runs is None else _without_short_runs(Y, short_runs)


def _without_short_runs(Y: xr.DataArray, how: str) -> xr.DataArray:
    if not (time := read_outputs(Y, series=False)[2].time):
        return Y
    if how == "crashed":
        return Y.where(xr.DataArray(~stop_early(Y, time), dims="run"))
    last = last_times(Y, time)
    return Y.sortby(time).isel({time: slice(last[last >= 0].min(initial=last.max()) + 1)})


def _read(first: Path, outputs: Any, choices: Choices) -> tuple[pd.DataFrame, xr.DataArray]:
    files = [first] if outputs is None else expand(outputs)
    one_table = outputs is None and choices.outputs is not None and len(choices.sheets or ()) < 2
    if files == [first] and not one_table and len(choices.sheets or ()) == 1:
        choices = replace(choices, sheets=["", *(choices.sheets or ())])  # It is the outputs'.
    given = open_source(first, "inputs", choices)
    if one_table:
        chosen = matching(given.names(), choices.outputs or (), first)
        given, Y = given.split(chosen)
        sources, X = [given], given.inputs(chosen)
    else:
        other = open_outputs(files, choices, count := len(given.keys()))
        if (
            isinstance(other, TextSource) and len(other.keys()) == count + 1
        ):  # 0, 1, 2 may be a run.
            given = open_source(first, "inputs", choices, count + 1)
            other = open_outputs(files, choices, len(given.keys()))
        given, other = given.beside(other)
        Y = other.outputs(given.keys())
        given = given.keyed_like(run_keys(Y))
        sources, X = [given, other], given.inputs(output_names(Y) * (files == [first]))
    if X.columns.empty:
        raise which_outputs(first)
    read = {*X, *output_names(Y)}
    X, Y = join_runs(X, Y, (str(first), str(files[0] if len(files) == 1 else "the set of files")))
    Y = Y.copy(data=blanked(Y.values, choices.fills))
    Y.values[given.failed()] = np.nan
    for name, column in X.select_dtypes("number").items():
        X[name] = column.mask(is_among(column, choices.fills))
    key = _key_name(sources)
    X.attrs |= {"key": X.attrs["key"] and key, "unused": left_out(sources, read)}
    return X, Y


def _key_name(sources: list[FileSource]) -> str:
    asked = sources[0].choices.key
    sheets = [each.data for each in sources if isinstance(each, TextSource) and each.data.named]
    if asked and sheets and all(each.position(asked) is None for each in sheets):
        raise InputError(
            f"{sheets[0].file} has no column {asked!r}. It has {listing(sheets[0].header, 40)}."
        )
    return next(filter(None, (each.key_name() for each in sources)), asked or "run")


def expand(outputs: PathLike | Sequence[PathLike]) -> list[Path]:
    files = []
    for each in [outputs] if isinstance(outputs, str | os.PathLike) else outputs:
        pattern = os.path.expanduser(each)
        found: list[Any] = [] if Path(each).exists() else sorted(glob.glob(pattern))
        files += [check_readable(file) for file in found or [each]]
    if not files:
        raise InputError("The list of output files is empty. Check the pattern that made it.")
    return files


def read_inputs_file(
    path: PathLike, wanted: pd.Index, levels: Levels | None = None
) -> pd.DataFrame:
    """Read a table by run. If it has all the `wanted` columns, the others may hold anything.

    Text that is known to be `levels` stays text, though it may look like numbers.
    """
    source = open_source(check_readable(path), "inputs", Choices(finished=None))
    if not isinstance(source, TextSource):
        table, named = as_table(source.data, len(wanted))
        return table if named else table.set_axis(range(table.shape[1]), axis=1)
    sheet = source.data
    found = {name: at for name in wanted if (at := sheet.position(name)) is not None}
    sheet = sheet.keyed_by(None) if sheet.key in found.values() else sheet
    categories = dict(sheet.categories)
    for name, at in found.items():
        if isinstance((levels or {}).get(name, [0])[0], str):
            categories[sheet.header[at]] = {text: text for text in sheet.texts(at) if text}
    names = [sheet.header[at] for at in found.values()]
    words = [sheet.header[at] for at in found.values() if not any(map(is_number, sheet.texts(at)))]
    complete = len(found) == len(wanted)
    return replace(sheet, categories=categories).table(
        names if complete else None, [*words, *categories]
    )


def input_names(path: Path) -> set[Any]:
    """List the inputs that the file would give, or none if it cannot be a file of inputs."""
    try:
        with noting_warnings(silent=True):
            return {*open_source(check_readable(path), "inputs", Choices(finished=None)).names()}
    except InputError:
        return set()
