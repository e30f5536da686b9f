"""Tables in other forms than text: Excel workbooks, Parquet, and R data."""

import datetime
import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesemu.data.cells import TextRow
from bayesemu.data.labels import from_arrow
from bayesemu.errors import InputError, listing, quietly

_SHEET_NAMES = {
    "inputs": ("input", "design", "parameter", "param", "x"),
    "outputs": ("output", "result", "response", "y"),
}


def _extra(module: str, extra: str, file: Path) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f'Reading {file} needs {module}: pip install "bayesemu[{extra}]"'
        ) from None


@contextmanager
def reading(file: Path, form: str) -> Iterator[None]:
    try:
        with quietly():
            yield
    except InputError:
        raise
    except Exception as error:  # These libraries report damage through many kinds of exception.
        raise InputError(
            f"{file} cannot be read as {form} ({error}). Save it again, or as CSV."
        ) from None


def as_text(value: Any) -> str:
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        value = value.date()
    return "" if value is None else str(value).strip()


def workbook_rows(file: Path, sheet: str | None, role: str, beside: str | None) -> list[TextRow]:
    """The sheet that is asked for, is named for its role, or is the only one besides `beside`."""
    openpyxl = _extra("openpyxl", "excel", file)
    with reading(file, "an Excel workbook"), file.open("rb") as stream:
        sheets = {}
        for each in openpyxl.load_workbook(stream, read_only=True, data_only=True).worksheets:
            each.reset_dimensions()  # Some programs record them wrongly.
            rows = [
                TextRow(at, [*map(as_text, row)]) for at, row in enumerate(each.values, start=1)
            ]
            if rows := [row for row in rows if any(row.cells)]:
                width = max(len(row.cells) for row in rows)
                blank = min(next(at for at, cell in enumerate(row.cells) if cell) for row in rows)
                padded = [TextRow(at, (cells + [""] * width)[blank:width]) for at, cells in rows]
                sheets[each.title] = padded
    wanted = [sheet.lower().rstrip("s")] if sheet else _SHEET_NAMES.get(role, [role.rstrip("s")])
    named = [name for each in wanted for name in sheets if name.strip().lower().rstrip("s") == each]
    if not named and sheet is None and beside is not None and len(sheets) == 2:
        named = [name for name in sheets if name.strip().lower() != beside.lower()]
    if not named and (sheet is not None or len(sheets) != 1):
        raise InputError(
            f"Which sheet of {file} holds the {role}? It has "
            f"{listing(sheets, 20) or 'none in use'}. "
            f'Name the sheet "{role}", or give `sheet`, or --sheet.'
        )
    return sheets[(named or [*sheets])[0]]


def frame_rows(table: pd.DataFrame) -> list[TextRow]:
    """Write a frame as text, which keeps every digit, so that one reader knows all layouts."""
    counts = [[*map(str, range(first, first + len(table)))] for first in (0, 1)]
    numbered = table.index.name is None and [*map(str, table.index)] in counts
    if not numbered:
        table = table.rename_axis(index=[name or "" for name in table.index.names]).reset_index()
    cells = table.astype(object).where(table.notna(), None).to_numpy().tolist()
    return [
        TextRow(line, [*map(as_text, row)]) for line, row in enumerate([table.columns, *cells], 1)
    ]


def parquet_frame(file: Path) -> pd.DataFrame:
    parquet = _extra("pyarrow.parquet", "parquet", file)
    with reading(file, "Parquet"):
        return from_arrow(parquet.read_table(file))


def _r_objects(file: Path) -> dict[str, Any]:
    rdata = _extra("rdata", "r", file)
    with reading(file, "R data"):
        found = rdata.conversion.convert(rdata.parser.parse_file(file))
    return {"": found} | (found if isinstance(found, dict) else {})


def is_stilt(file: Path) -> bool:
    objects = _r_objects(file).values()
    return any(isinstance(each, dict) and {"par", "out"} & {*each} for each in objects)


def r_frame(file: Path, name: str | None, role: str) -> pd.DataFrame:
    """The data frame that is asked for, or is named for its role, or is the only one."""
    frames = {
        key: each.to_pandas() if isinstance(each, xr.DataArray) else each
        for key, each in _r_objects(file).items()
        if isinstance(each, pd.DataFrame | xr.DataArray) and each.ndim == 2
    }
    wanted = [name.lower().rstrip("s")] if name else _SHEET_NAMES.get(role, ())
    named = [key for key in frames if key.lower().rstrip("s") in wanted]
    if not named and (name is not None or len(frames) != 1):
        raise InputError(
            f"Which data frame of {file} holds the {role}? It has {listing(frames, 20) or 'none'}. "
            "Name it with `sheet`, or --sheet."
        )
    table = frames[(named or [*frames])[0]]
    return table.rename_axis(index=None) if table.index.name == "dim_0" else table


def read_stilt(file: Path, role: str) -> Any:
    """A list with `par` (input, run), or one with `out` (time, run)."""
    objects = _r_objects(file)
    key = "par" if role == "inputs" else "out"
    with reading(file, "R data"):
        lists = [each for each in objects.values() if isinstance(each, dict) and key in each]
        if len(lists) != 1:
            raise InputError(
                f"{file} needs one list with a matrix `{key}`, as stilt saves its {role}."
            )
        content = lists[0]
        masked: Any = np.ma.asarray(content[key], dtype=float)
        values: np.ndarray = np.atleast_2d(np.ma.filled(masked, np.nan)).T
        keys = pd.RangeIndex(1, len(values) + 1, name="run")  # As R counts them.

        def words(name: str) -> list[str]:
            return [str(each) for each in np.ravel(content.get(name, []))]

        if role == "inputs":
            table = pd.DataFrame(values, keys, words("parnames") or None)
            table.attrs["units"] = dict(zip(table.columns, words("parunits"), strict=False))
            return table
        times = np.ravel(content["t"])
        times = times.astype(int) if (times == times.astype(int)).all() else times
        output = [*words("outname"), None][0]
        array = xr.DataArray(values, {"run": keys, "time": times}, name=output)
        array.attrs |= dict(zip(["units"], words("outunits"), strict=False))
        array["time"].attrs |= dict(zip(["units"], words("tunits"), strict=False))
        return array
