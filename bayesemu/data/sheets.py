"""Tables in other forms than text: Excel workbooks, NumPy files, and stilt's R data."""

import datetime
import importlib
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesemu.data.cells import Row
from bayesemu.data.labels import as_numbers, positions
from bayesemu.errors import InputError, listing


def _extra(module: str, extra: str, file: Path) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f'Reading {file} needs {module}: pip install "bayesemu[{extra}]"'
        ) from None


@contextmanager
def _reading(file: Path, form: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except Exception as error:  # These libraries report damage through many kinds of exception.
        raise InputError(
            f"{file} cannot be read as {form} ({error}). Save it again, or as CSV."
        ) from None


def _text(value: Any) -> str:
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        value = value.date()
    return "" if value is None else str(value).strip()


def workbook_rows(file: Path, sheet: str | None, role: str) -> list[Row]:
    """The sheet that is asked for, or is named for its role, or is the only one with content."""
    openpyxl = _extra("openpyxl", "excel", file)
    with _reading(file, "an Excel workbook"), file.open("rb") as stream:
        sheets = {}
        for each in openpyxl.load_workbook(stream, read_only=True, data_only=True).worksheets:
            each.reset_dimensions()  # Some programs record them wrongly.
            rows = [Row(at, [*map(_text, row)]) for at, row in enumerate(each.values, start=1)]
            if rows := [row for row in rows if any(row.cells)]:
                width = max(len(row.cells) for row in rows)
                blank = min(next(at for at, cell in enumerate(row.cells) if cell) for row in rows)
                sheets[each.title] = [
                    Row(at, (cells + [""] * width)[blank:width]) for at, cells in rows
                ]
    named = [
        name
        for name in sheets
        if name.strip().lower().rstrip("s") == (sheet or role).lower().rstrip("s")
    ]
    if not named and (sheet is not None or len(sheets) != 1):
        raise InputError(
            f"Which sheet of {file} holds the {role}? It has "
            f"{listing(sheets, 20) or 'none in use'}. "
            f'Name the sheet "{role}", or give `sheet`, or --sheet.'
        )
    return sheets[(named or [*sheets])[0]]


def read_numpy(file: Path, role: str, name: str | None) -> Any:
    """An array, or a table if its columns have names. Pickles are refused."""
    with _reading(file, "NumPy data without pickles"), file.open("rb") as stream:
        loaded = np.load(stream, allow_pickle=False)
        arrays = {"": loaded} if isinstance(loaded, np.ndarray) else dict(loaded)
    usual = (
        [name] if name else {"inputs": ["X", "x", "inputs"], "outputs": ["Y", "y", "outputs"]}[role]
    )
    found = [each for each in usual if each in arrays] or [*arrays] * (not name)
    if len(found) == 1 or (found and found[0] in usual):
        array = arrays[found[0]]
        if not array.dtype.names:
            return as_numbers(array, str(file))
        arrays = {column: array[column] for column in array.dtype.names}
    shapes = {each.shape for each in arrays.values()}
    if name or len(shapes) != 1 or len(shape := shapes.pop()) != 1:
        raise InputError(
            f"Which array of {file} holds the {role}? It has {listing(arrays, 20)}. Name them X "
            "and Y, or choose the outputs with `variable`, or --variable."
        )
    table = pd.DataFrame(arrays, positions(shape[0]))
    return table.set_index("run") if "run" in table else table


def read_stilt(file: Path, role: str) -> Any:
    """A list with `par` (input, run), or one with `out` (time, run)."""
    rdata, key = _extra("rdata", "r", file), "par" if role == "inputs" else "out"
    with _reading(file, "R data"):
        objects = rdata.conversion.convert(rdata.parser.parse_file(file))
        lists = [
            each for each in [objects, *objects.values()] if isinstance(each, dict) and key in each
        ]
        if len(lists) != 1:
            raise InputError(
                f"{file} needs one list with a matrix `{key}`, as stilt saves its {role}."
            )
        content = lists[0]
        values: np.ndarray = np.atleast_2d(
            np.ma.filled(np.ma.asarray(content[key], dtype=float), np.nan)
        ).T
        keys = pd.RangeIndex(1, len(values) + 1, name="run")  # As R counts them.

        def words(name: str) -> list[str]:
            return [str(each) for each in np.ravel(content.get(name, []))]

        if role == "inputs":
            table = pd.DataFrame(values, keys, words("parnames") or None)
            table.attrs["units"] = dict(zip(table.columns, words("parunits"), strict=False))
            return table
        times = np.ravel(content["t"])
        times = times.astype(int) if (times == times.astype(int)).all() else times
        array = xr.DataArray(
            values, {"run": keys, "time": times}, name=[*words("outname"), None][0]
        )
        array.attrs |= dict(zip(["units"], words("outunits"), strict=False))
        array["time"].attrs |= dict(zip(["units"], words("tunits"), strict=False))
        return array
