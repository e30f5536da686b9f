"""Tables that do not have one row for each run: long ones, and those with times down the side."""

import difflib
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from bayesemu.data.cells import is_number
from bayesemu.data.labels import as_times, check_unique, locate, matching, plain_spelling
from bayesemu.data.outputs import TIME_NAMES
from bayesemu.data.tables import Sheet
from bayesemu.errors import InputError, counted, listing, warn

OUTPUT_NAMES = ("output", "variable", "name", "quantity")


def _times(sheet: Sheet, column: int) -> pd.Index:
    others = [at for at in sheet.columns if at != column]
    texts = pd.Index(sheet.labels(sheet.texts(column), others))
    if (times := as_times(texts)) is None:
        timeless = (at for at, text in enumerate(texts) if as_times(pd.Index([text])) is None)
        row = sheet.body[next(timeless, 0)]
        raise InputError(
            f"{sheet.file}, line {row.line}, column {sheet.header[column]!r}: "
            f"{row.cells[column]!r} is "
            "not a time. Write them all as numbers, or all as dates like 2030-12-31."
        )
    return times


def _find(sheet: Sheet, names: tuple[str, ...]) -> int | None:
    return next((at for at, name in enumerate(sheet.header) if name.casefold() in names), None)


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


def _value_column(sheet: Sheet, columns: list[int]) -> int:
    """The one column of numbers, in a table that names each row's output."""
    numeric = [at for at in columns if any(map(is_number, sheet.texts(at)))] or columns
    if len(numeric) > 1:
        raise InputError(
            f"{sheet.file} names each row's output, so it needs just one column of values. "
            f"Keep one of {listing([sheet.header[at] for at in numeric])}."
        )
    if remarks := [sheet.header[at] for at in columns if at not in numeric]:
        warn(f"{sheet.file}: ignored the text in {listing(remarks)}.")
    return numeric[0]


def from_long(sheet: Sheet, wanted: Sequence[str] | None = None) -> xr.DataArray | None:
    """Read columns of run, time or output or both, and values. None if no run has two rows."""
    if sheet.key is None or len(set(sheet.texts(sheet.key))) == len(sheet.body):
        return None
    time, output, units = (
        _find(sheet, names) for names in (TIME_NAMES, OUTPUT_NAMES, ("units", "unit"))
    )
    labels = {"run": sheet.keys(unique=False)}
    if output is not None:
        labels["output"] = pd.Index(sheet.texts(output))
    if time is not None:
        labels["time"] = _times(sheet, time)
    columns = [at for at in sheet.columns if at not in (time, output, units)]
    if len(labels) == 1 or not columns:
        return None
    if output is None and wanted:
        names = matching(pd.Index([sheet.header[at] for at in columns]), wanted, sheet.file)
        columns = [sheet.header.index(name) for name in names]
    if output is not None:
        columns = [_value_column(sheet, columns)]
        if "" in labels["output"]:
            line = sheet.body[sheet.texts(output).index("")].line
            raise InputError(
                f"{sheet.file}, line {line}, column {sheet.header[output]!r}: the output has no "
                "name. Give it one."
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
    if output is not None and units is not None:
        first = np.unique(coded["output"][0], return_index=True)[1]
        array.coords["units"] = ("output", np.array(sheet.texts(units))[first])
    return array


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
