"""Tables that do not have one row for each run: long ones, and those with times down the side."""

import difflib
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesemu.data.cells import Row, is_number, is_value
from bayesemu.data.labels import (
    as_times,
    check_unique,
    locate,
    matching,
    plain_spelling,
    warn_of_units,
)
from bayesemu.data.outputs import TIME_NAMES
from bayesemu.errors import InputError, counted, listing, warn
from bayesemu.io.tables import Sheet

OUTPUT_NAMES = ("output", "variable", "name", "quantity")
# Of a column that tells the rows of one run apart, as in "Step", "[step]" or "time (s)".
STEP_NAME = re.compile(
    r"\[?(time|time_?steps?|steps?|ticks?|hours?|days|weeks?|months)\]?( *[(\[].*|_\w{1,5})?"
)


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


def _find(sheet: Sheet, names: tuple[str, ...]) -> int | None:
    return next((at for at, name in enumerate(sheet.header) if name.casefold() in names), None)


def time_column(sheet: Sheet) -> int | None:
    """Find it by its name. Only if a run has several rows is a name such as "step" enough."""
    if (found := _find(sheet, TIME_NAMES)) is not None or sheet.key is None:
        return found
    keys = sheet.texts(sheet.key)
    for at in (at for at, name in enumerate(sheet.header) if STEP_NAME.fullmatch(name.casefold())):
        places = len({*zip(keys, sheet.texts(at), strict=True)})
        # An output such as a run's duration would differ in every row.
        if len({*keys}) < places and 2 * len({*sheet.texts(at)}) <= places:
            return at
    return None


def is_tall(sheet: Sheet) -> bool:
    return time_column(sheet) is not None or _find(sheet, OUTPUT_NAMES) is not None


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


def _warn_of_slips(sheet: Sheet, names: pd.Index) -> None:
    counts = names.value_counts()
    for name, count in counts[4 * counts <= counts.max()].items():
        if near := difflib.get_close_matches(name, counts.index[counts >= 4 * count], 1, 0.8):
            warn(
                f"{sheet.file}: {name!r} is in only {counted(count, 'row')}, and is close to "
                f"{near[0]!r}. It is read as an output of its own, so correct it if it is a slip."
            )


def _value_columns(sheet: Sheet, columns: list[int], one: bool) -> list[int]:
    """Keep those of numbers. A table that names each row's output has just `one`."""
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
    values = pd.DataFrame(sheet.numbers(dated), pd.MultiIndex.from_arrays([keys, names]))
    check_unique(values.index, f"pairs of run and output in {sheet.file}")
    coords = {"run": keys.unique(), "output": names.unique(), "time": times}
    whole = values.reindex(pd.MultiIndex.from_product([coords["run"], coords["output"]]))
    array = xr.DataArray(
        whole.to_numpy().reshape([*map(len, coords.values())]),
        {dim: np.asarray(each) for dim, each in coords.items()},
    )
    return _with_units(array, sheet, names, units)


def _with_units(array: xr.DataArray, sheet: Sheet, names: Any, column: int | None) -> xr.DataArray:
    if column is None:
        return array
    by_output = pd.Series(sheet.take(column)).replace("", None).groupby(np.asarray(names))
    for name, units in by_output.unique().items():
        for other in (stated := [*filter(pd.notna, units)])[1:]:
            warn_of_units(f"{name} in {sheet.file}", other, stated[0])
    first = by_output.first().fillna("")[array["output"].values]
    return array.assign_coords(units=("output", first.to_numpy(str)))


def from_long(sheet: Sheet, wanted: Sequence[str] | None = None) -> xr.DataArray | None:
    """Read columns of run, time or output or both, and values. None if no run has two rows."""
    if sheet.key is None:
        return None
    time, output, units = (
        time_column(sheet),
        _find(sheet, OUTPUT_NAMES),
        _find(sheet, ("units", "unit")),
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
    columns = [at for at in sheet.columns if at not in (time, output, units)]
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
        _warn_of_slips(sheet, labels["output"])
    index = pd.MultiIndex.from_arrays(list(labels.values()))
    if index.has_duplicates:
        again = int(index.duplicated().argmax())
        place = ", ".join(f"{dim} {each[again]}" for dim, each in labels.items())
        raise InputError(
            f"{sheet.file}, line {sheet.body[again].line}: a duplicate of {place}. Remove one."
        )

    coded = {dim: pd.factorize(each, sort=dim == "time") for dim, each in labels.items()}
    values = np.full((*(len(names) for _, names in coded.values()), len(columns)), np.nan)
    values[tuple(codes for codes, _ in coded.values())] = sheet.numbers(columns)
    coords = {dim: np.asarray(names) for dim, (_, names) in coded.items()}
    names = [sheet.header[at] for at in columns]
    if len(columns) > 1 or (wanted and output is None):
        return xr.DataArray(values, coords | {"output": names}).transpose("run", "output", ...)
    array = xr.DataArray(values[..., 0], coords, name=names[0])
    return array if output is None else _with_units(array, sheet, labels["output"], units)


def keyed_by_point(sheet: Sheet, inputs: list[int]) -> Sheet:
    """Add a last column of keys, which is the same wherever the inputs are."""
    numbers = dict[tuple[str, ...], int]()
    body = []
    for line, cells in sheet.body:
        number = numbers.setdefault(tuple(cells[at] for at in inputs), len(numbers))
        body.append(Row(line, [*cells, str(number)]))
    return replace(sheet, header=[*sheet.header, "run"], body=body, key=len(sheet.header))


def first_rows(sheet: Sheet, inputs: list[int]) -> Sheet:
    """Keep one row of each run, whose other rows must repeat its inputs."""
    firsts = dict[str, Row]()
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
    if counts.median() > 2 and (lone := [firsts[key].line for key in counts.index[counts == 1]]):
        warn(f"{sheet.file}: line {listing(lone)} is the only row of its run. Check its key.")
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
    values = sheet.numbers(list(range(1, len(sheet.header))))
    return xr.DataArray(values.T, {"run": labels.rename("run"), "time": _times(sheet, 0)})


def of_one_run(sheet: Sheet, wanted: Sequence[str] | None) -> xr.DataArray:
    """Read a row of outputs, a row for each time, or a row for each output's name and value."""
    time = _find(sheet, TIME_NAMES)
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
    if time is None:
        return xr.DataArray(values[0], {"output": names})
    check_unique(times := _times(sheet, time), f"times in {sheet.file}")
    return xr.DataArray(values.T, {"output": names, "time": times})
