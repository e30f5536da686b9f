"""Tables that do not have one row for each run: long ones, and those with times down the side."""

import difflib
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesemu.data.attributes import in_one_unit
from bayesemu.data.cells import TextRow, is_number, is_value
from bayesemu.data.labels import (
    as_times,
    check_unique,
    locate,
    matching,
    plain_spelling,
)
from bayesemu.data.outputs import TIME_NAMES
from bayesemu.data.units import SAME, conversion
from bayesemu.errors import InputError, counted, listing, warn
from bayesemu.io.rows import OUTPUT_NAMES, STEP_NAME, UNIT_NAMES, column_named, time_column
from bayesemu.io.tables import Sheet


def _times(sheet: Sheet, column: int) -> pd.Index:
    others = [at for at in sheet.columns if at != column]
    texts = pd.Index(sheet.labels(sheet.take(column), others))
    if (times := as_times(texts)) is None:
        timeless = (at for at, text in enumerate(texts) if as_times(pd.Index([text])) is None)
        row = sheet.body[next(timeless, 0)]
        raise InputError(
            f"{sheet.file}, line {row.line}, column {sheet.header[column]!r}: "
            f"{row.cells[column]!r} is "
            "not a time. Write them all as numbers, or all as dates like 2030-12-31, whose "
            "day and month cannot be confused."
        )
    return times


def _one_spelling(labels: dict[str, pd.Index], dim: str) -> pd.Index:
    """Each name in its commonest spelling. Two that share a place, as T and t may, stay apart."""
    codes, names = pd.factorize(labels[dim])
    plain = pd.Index([plain_spelling(name) for name in names])
    if not plain.has_duplicates:
        return labels[dim]
    places = pd.DataFrame(labels | {dim: plain[codes]})
    # A row that is repeated to the letter is an error, and no sign of two names.
    apart = places[dim][places.duplicated() & ~pd.DataFrame(labels).duplicated()]
    commonest = pd.Series(np.bincount(codes)).groupby(plain).transform("idxmax")
    return names[np.where(plain.isin(apart), np.arange(len(names)), commonest)[codes]]


def _refuse_slips(sheet: Sheet, names: pd.Index, wanted: Sequence[str]) -> None:
    counts = names.value_counts()
    for name, count in counts[4 * counts <= counts.max()].items():
        near = difflib.get_close_matches(name, counts.index[counts >= 4 * count], 1, 0.8)
        if near and name not in wanted:
            raise InputError(
                f"{sheet.file}: {name!r} is in only {counted(count, 'row')}, and is close to "
                f"{near[0]!r}. Correct it, or if it is an output of its own, name it in "
                "`output_columns`."
            )


def _value_columns(sheet: Sheet, columns: list[int], one: bool) -> list[int]:
    """Keep the numeric columns. A table that names each row's output has just `one`."""
    worded = [at for at in columns if not any(map(is_number, sheet.texts(at)))]
    numeric = [
        at
        for at in columns
        if at not in worded or (not one and all(map(is_value, sheet.texts(at))))
    ] or columns
    if one and len(numeric) > 1:
        raise InputError(
            f"{sheet.file} names each row's output, so it needs just one column of values. "
            f"Keep one of {listing([sheet.header[at] for at in numeric])}."
        )
    if remarks := [sheet.header[at] for at in columns if at not in numeric]:
        warn(f"{sheet.file}: ignored the text in {listing(remarks)}.")
    return numeric


def _from_years_across(sheet: Sheet, output: int, units: int | None) -> xr.DataArray | None:
    """Read IAMC's form: a row for each run and variable, and a column for each time."""
    dated = [at for at in sheet.columns if as_times(pd.Index([sheet.header[at]])) is not None]
    if not dated or (times := as_times(pd.Index([sheet.header[at] for at in dated]))) is None:
        return None
    keys, names = sheet.keys(unique=False), pd.Series(sheet.take(output))
    for at in (at for at in sheet.columns if at not in (*dated, output, units)):
        labels = pd.Series(sheet.texts(at))
        if labels.groupby([keys, names]).nunique().max() > 1:  # Such as the region.
            names = names + " | " + sheet.take(at)
    numbers, stated = _in_one_unit(sheet, sheet.numbers(dated), names, units)
    values = pd.DataFrame(numbers, pd.MultiIndex.from_arrays([keys, names]))
    check_unique(values.index, f"pairs of run and output in {sheet.file}")
    coords = {"run": keys.unique(), "output": names.unique(), "time": times}
    whole = values.reindex(pd.MultiIndex.from_product([coords["run"], coords["output"]]))
    array = xr.DataArray(
        whole.to_numpy().reshape([*map(len, coords.values())]),
        {dim: np.asarray(each) for dim, each in coords.items()},
    )
    return _with_units(array, stated)


def _in_one_unit(
    sheet: Sheet, values: np.ndarray, names: Any, column: int | None
) -> tuple[np.ndarray, dict[str, str]]:
    """Convert each row to the first units that are stated for its output, and return those."""
    stated = dict[str, str]()
    if column is None:
        return values, stated
    rows = pd.DataFrame({"name": np.asarray(names), "units": sheet.take(column)})
    for (name, units), own in rows[rows["units"] != ""].groupby([*rows], sort=False):
        first = stated.setdefault(name, units)
        like = values[(rows["name"] == name) & (rows["units"] == first)]
        convert = conversion(f"{name} in {sheet.file}", units, first, values[own.index], like)
        values[own.index] = convert(values[own.index])
        unstated = (rows["name"] == name) & (rows["units"] == "") & np.isfinite(values).any(axis=1)
        if convert != SAME and unstated.any():
            raise InputError(
                f"{sheet.file}, line {sheet.body[unstated.argmax()].line}: {name} has no units "
                f"here, and is in both {first} and {units} elsewhere. Give its units."
            )
    return values, stated


def _with_units(array: xr.DataArray, units: dict[str, str]) -> xr.DataArray:
    if not any(units.values()):
        return array
    if "output" not in array.dims:
        return array.assign_attrs(units=units[str(array.name)])
    each = [units.get(name, "") for name in array["output"].values]
    return array.assign_coords(units=("output", each))


def _axis(sheet: Sheet, dim: str, labels: Any, column: int | None) -> tuple[Any, ...]:
    units = "" if column is None else sheet.unit_of(column)
    return dim, np.asarray(labels), {"units": units} if units else {}


def from_long(
    sheet: Sheet, wanted: Sequence[str] | None, counting: Sequence[str]
) -> xr.DataArray | None:
    """Read columns of labels and of values. None if no run has two rows.

    The labels are the run, and any of the output, the time and the columns that are `counting`.
    """
    if sheet.key is None:
        return None
    time, output, units = (
        time_column(sheet),
        column_named(sheet, OUTPUT_NAMES),
        column_named(sheet, UNIT_NAMES),
    )
    if time is None and output not in (None, sheet.key):
        across = _from_years_across(sheet, output, units)
        if across is not None:
            return across
    if len(set(sheet.texts(sheet.key))) == len(sheet.body):
        return None
    labels = {"run": sheet.keys(unique=False)}
    if output is not None:
        labels["output"] = pd.Index(sheet.take(output))
    if time is not None:
        labels["time"] = _times(sheet, time)
    axes = {"time": time} | {name: sheet.header.index(name) for name in counting}
    for name in counting:
        texts = pd.Index(sheet.take(at := sheet.header.index(name)))
        labels[name] = _times(sheet, at) if any(map(is_number, texts)) else texts
    columns = [at for at in sheet.columns if at not in (output, units, *axes.values())]
    if len(labels) == 1 or not columns:
        return None
    if output is None and wanted:
        names = matching(pd.Index([sheet.header[at] for at in columns]), wanted, sheet.file)
        columns = [sheet.header.index(name) for name in names]
    else:
        columns = _value_columns(sheet, columns, one=output is not None)
    if output is not None and "" in labels["output"]:
        line = sheet.body[sheet.texts(output).index("")].line
        raise InputError(
            f"{sheet.file}, line {line}, column {sheet.header[output]!r}: the output has no name. "
            "Give it one."
        )
    for dim in ("output", "run"):
        if dim in labels:
            labels[dim] = _one_spelling(labels, dim)
    if output is not None:
        _refuse_slips(sheet, labels["output"], wanted or ())
    index = pd.MultiIndex.from_arrays(list(labels.values()))
    if index.has_duplicates:
        again = int(index.duplicated().argmax())
        place = ", ".join(f"{dim} {each[again]}" for dim, each in labels.items())
        raise InputError(
            f"{sheet.file}, line {sheet.body[again].line}: a duplicate of {place}. Remove one."
        )

    names = [sheet.header[at] for at in columns]
    stated = {sheet.header[at]: sheet.unit_of(at) for at in columns}
    numbers = sheet.numbers(columns)
    if len(columns) == 1:
        by_row = labels.get("output", names * len(numbers))
        numbers, own = _in_one_unit(sheet, numbers, by_row, units)
        stated = dict.fromkeys(by_row, stated[names[0]]) | own
    elif units is not None and len({*sheet.take(units)} - {""}) > 1:
        raise InputError(
            f"{sheet.file}: which of {listing(names)} are the units in {sheet.header[units]!r} of? "
            "Name that one in `output_columns`."
        )
    coded = {dim: pd.factorize(each, sort=dim in axes) for dim, each in labels.items()}
    values = np.full((*(len(own) for _, own in coded.values()), len(columns)), np.nan)
    values[tuple(codes for codes, _ in coded.values())] = numbers
    coords = {dim: _axis(sheet, dim, own, axes.get(dim)) for dim, (_, own) in coded.items()}
    if len(columns) > 1 or (wanted and output is None):
        array = xr.DataArray(values, coords | {"output": names}, [*coords, "output"])
        return _with_units(array.transpose("run", "output", ...), stated)
    return _with_units(xr.DataArray(values[..., 0], coords, [*coords], names[0]), stated)


def keyed_by_point(sheet: Sheet, inputs: list[int]) -> Sheet:
    """Add a last column of keys, which is the same wherever the inputs are."""
    numbers = dict[tuple[str, ...], int]()
    body = []
    for line, cells in sheet.body:
        number = numbers.setdefault(tuple(cells[at] for at in inputs), len(numbers))
        body.append(TextRow(line, [*cells, str(number)]))
    units = sheet.units and [*sheet.units[: len(sheet.header)], ""]
    header = [*sheet.header, "run"]
    return replace(sheet, header=header, units=units, body=body, key=len(sheet.header))


def first_rows(sheet: Sheet, inputs: list[int]) -> Sheet:
    """Keep one row of each run, whose other rows must repeat its inputs."""
    firsts = dict[str, TextRow]()
    for key, row in zip(sheet.keys(False), sheet.body, strict=True):
        first = firsts.setdefault(key, row)
        if changed := [at for at in inputs if row.cells[at] != first.cells[at]]:
            at = changed[0]
            raise InputError(
                f"{sheet.file}, line {row.line}, column {sheet.header[at]!r}: an input changes "
                f"within run {key}. It is {row.cells[at]!r} here, and {first.cells[at]!r} on line "
                f"{first.line}. Correct it, or name the inputs with `input_columns`."
            )
    counts = sheet.keys(False).value_counts()
    points = Counter(tuple(row.cells[at] for at in inputs) for row in firsts.values())
    for row in (firsts[key] for key in counts.index[counts == 1] if counts.median() > 2):
        if points[tuple(row.cells[at] for at in inputs)] > 1:
            raise InputError(
                f"{sheet.file}: line {row.line} is the only row of its run, and has the inputs of "
                "another. Correct its key."
            )
    return replace(sheet, body=[*firsts.values()])


def from_columns_of_runs(sheet: Sheet, keys: pd.Index) -> xr.DataArray | None:
    """Read a first column of times, and a column for each run. None if it is not that."""
    unnamed = sheet.header[0] == "" and len(sheet.header) - 1 == len(keys) != len(sheet.body)
    if not (sheet.header[0].casefold() in TIME_NAMES and sheet.key is None) and not unnamed:
        return None
    labels = pd.Index(sheet.header[1:])
    if len(labels) != len(keys) == len(sheet.body):
        return None
    numbers = [re.fullmatch(r"\D*(\d+)", label) for label in labels]
    if (locate(labels, keys) < 0).any() and all(numbers):  # Such as run_1, or R's V1.
        labels = pd.Index([int(number[1]) for number in numbers if number])
    check_unique(labels, f"run keys in {sheet.file}")
    columns = [*range(1, len(sheet.header))]
    coords = {"time": _axis(sheet, "time", _times(sheet, 0), 0), "run": labels.rename("run")}
    array = xr.DataArray(sheet.numbers(columns), coords, [*coords])
    return in_one_unit(array, [*map(sheet.unit_of, columns)]).T


def of_one_run(sheet: Sheet, wanted: Sequence[str] | None) -> xr.DataArray:
    """Read a row of outputs, a row for each time, or a row for each output's name and value."""
    time = column_named(sheet, TIME_NAMES)
    steps = (at for at, name in enumerate(sheet.header) if STEP_NAME.fullmatch(name.casefold()))
    time = next(steps, None) if time is None and len(sheet.body) > 1 and sheet.key is None else time
    names = sheet.names()
    if time is None and sheet.key is not None and len(names) == 1 and len(sheet.body) > 1:
        outputs = {"output": sheet.keys().to_numpy()}
        array = xr.DataArray(sheet.table().iloc[:, 0].to_numpy(), outputs)
        return array.sel(output=matching(sheet.keys(), wanted, sheet.file)) if wanted else array
    names = names.drop(sheet.header[time], errors="ignore") if time is not None else names
    names = pd.Index(matching(names, wanted, sheet.file)) if wanted else names
    values = sheet.numbers([sheet.header.index(name) for name in names])
    if not sheet.named and 1 in values.shape:
        return xr.DataArray(values.ravel(), dims="output").squeeze()
    if time is None and len(values) > 1:
        raise InputError(f"{sheet.file} has several rows for one run. Add a column `time`.")
    stated = {name: sheet.unit_of(sheet.header.index(name)) for name in names}
    if time is None:
        return _with_units(xr.DataArray(values[0], {"output": names}), stated)
    check_unique(times := _times(sheet, time), f"times in {sheet.file}")
    coords = {"output": names, "time": _axis(sheet, "time", times, time)}
    return _with_units(xr.DataArray(values.T, coords, [*coords]), stated)
