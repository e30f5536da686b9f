"""Observations, in a table or in a NetCDF file."""

import difflib
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesemu.data.cells import is_number
from bayesemu.data.labels import check_unique
from bayesemu.errors import InputError, check_choice, listing, warn
from bayesemu.io import netcdf
from bayesemu.io.files import PathLike
from bayesemu.io.tables import SUMMARY, Sheet, read_sheet

_NUMBERS = ("value", "sd", "low", "high", "discrepancy", "discrepancy_sd")
_SYNONYMS = {
    "best": "value",
    "name": "output",
    "variable": "output",
    "latitude": "lat",
    "longitude": "lon",
}
_LABELS = ("output", "time", "year", "date", "site", "lat", "lon")
_REMARKS = ("unit", "units", "note", "notes", "remarks", "comment", "source", "")


_ERROR = re.compile(r"(.*[_-])?(sd|std|stdev|stddev|stderr|sigma|err|error|unc|uncertainty)")


def _owner(error: str, variables: list[str]) -> str | None:
    """The longest name with which an error's own begins, as a whole word."""
    return max(
        (name for name in variables if re.match(rf"{re.escape(name)}[_-]", error)),
        key=len,
        default=None,
    )


def read_field(file: Path, variable: str | None) -> tuple[xr.DataArray, xr.Variable | None]:
    """The observed variable, and its standard error if the file has that."""
    dims, describing = netcdf.contents(file)
    dataset = netcdf.read(file, [name for name in dims if not name.endswith(("_bnds", "_bounds"))])
    numeric = {name: dataset[name] for name in dims if name in dataset.variables}
    errors = [
        name
        for name, each in numeric.items()
        if _ERROR.fullmatch(name.lower()) or "standard_error" in each.attrs.get("standard_name", "")
    ]
    places = [name for name in numeric if _SYNONYMS.get(name, name) in ("lat", "lon")]
    not_values = (*errors, *places, *describing)
    values = [name for name in numeric if name not in not_values and numeric[name].ndim]
    if (variable is None and len(values) != 1) or (variable and variable not in numeric):
        raise InputError(
            f"Which variable of {file} was observed? It has {listing(numeric, 30) or 'none'}. Name "
            "one with `variable`, or --variable."
        )
    name = variable or values[0]
    value = dataset.set_coords(places)[name]
    unlabelled = [dim for dim in value.dims if dim not in value.coords]
    value = value.assign_coords({dim: value[dim].values for dim in unlabelled})
    ancillary = value.attrs.get("ancillary_variables", "").split()
    own = [each for each in errors if each in ancillary]
    own = own or [each for each in errors if _owner(each, [name, *values]) == name]
    own = own or [each for each in errors if len(values) == 1 and not each.startswith(name)]
    if len(own) > 1:
        raise InputError(f"{file} has several errors for {name}: {listing(own)}. Keep one.")
    return value, numeric[own[0]].variable.set_dims(dict(value.sizes)) if own else None


def _without_totals(sheet: Sheet, labels: list[int]) -> Sheet:
    """An output may be named "total" too, but then its row has all that the others have."""
    last = sheet.body[-1]
    named = any(SUMMARY.fullmatch(last.cells[at].casefold()) for at in labels)
    first, own = (
        {at for at, cell in enumerate(row.cells) if cell} for row in (sheet.body[0], last)
    )
    if named and own < first:
        warn(f"{sheet.file}, line {last.line}: left out what looks like a total.")
        return replace(sheet, body=sheet.body[:-1])
    return sheet


def is_label(column: str) -> bool:
    """Whether a column's name is one that says which output, where or when."""
    return column in _LABELS


def _with_ranges(numbers: dict[str, Any], count: int) -> dict[str, Any]:
    """The ends of a row that has no value are a range."""
    blank = np.full(count, np.nan)
    value = numbers.get("value", blank)
    ends = np.array([numbers.get(name, blank) for name in ("low", "high")])
    within = np.where(np.isfinite(value), np.nan, ends)
    if not np.isfinite(within).any():
        return {**numbers, "value": value}
    unused = () if np.isfinite(ends + value).any() else ("low", "high")
    kept = {name: each for name, each in numbers.items() if name not in unused}
    return {**kept, "value": value, "within": (*within,)}


def read_records(path: PathLike, ignore: Sequence[str] = ()) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Each row's labels, and the columns of numbers that are present.

    Without a column of values, they are among the labels.
    """
    sheet = read_sheet(path, role="observations")
    for name in ignore:
        check_choice(f"column of {sheet.file}", name, sheet.header)
    folded = ["" if name in ignore else name.casefold() for name in sheet.header]
    plain = [_SYNONYMS.get(name, name) for name in folded]
    check_unique(pd.Index([name for name in plain if name]), f"column names in {sheet.file}")
    sheet = _without_totals(sheet, [at for at, name in enumerate(plain) if name in _LABELS])
    others = [at for at, name in enumerate(plain) if name not in (*_NUMBERS, *_LABELS, *_REMARKS)]
    has_ends = {"low", "high"} & {*plain}
    if "value" not in plain and not has_ends and len(others) < 2:
        raise InputError(
            f"{sheet.file} needs a column `value`, or else columns that are named after inputs "
            f"and outputs. It has {listing(sheet.header, 20)}."
        )
    for at in others:
        near = difflib.get_close_matches(plain[at], _NUMBERS, 1, 0.75)
        if (near or _ERROR.fullmatch(plain[at])) and any(map(is_number, sheet.texts(at))):
            warn(
                f"{sheet.file}: the numbers in {sheet.header[at]!r} are taken for labels, and set "
                f"no error." + (f" Did you mean {near[0]!r}?" if near else "")
            )
    names = [name for name in _NUMBERS if name in plain]
    columns = sheet.numbers([plain.index(name) for name in names]).T
    numbers: dict[str, Any] = dict(zip(names, columns, strict=True))
    if has_ends:
        numbers = _with_ranges(numbers, len(sheet.body))
    given = np.isfinite(
        [numbers.get("value", np.zeros(len(sheet.body))), *numbers.get("within", ())]
    )
    if blank := [sheet.body[at].line for at in np.flatnonzero(~given.any(axis=0))]:
        warn(f"{sheet.file}: left out line {listing(blank)}, with no value.")
    if "discrepancy_sd" in numbers and "discrepancy" in numbers:
        raise InputError(f"{sheet.file} has both discrepancy and discrepancy_sd. Keep one.")
    if "discrepancy_sd" in numbers:
        root = numbers.pop("discrepancy_sd")
        numbers["discrepancy"] = root * np.abs(root)  # One that is negative is refused later.
    if "discrepancy" in numbers:
        numbers["discrepancy"] = np.nan_to_num(numbers["discrepancy"])
    labels = {
        name if name in _LABELS else sheet.header[at]: _labels(sheet, at)
        for at, name in enumerate(plain)
        if name not in (*_NUMBERS, *_REMARKS)
    }
    table = pd.DataFrame(labels, dtype=object)
    for units in (sheet.texts(at) for at, name in enumerate(plain) if name in ("unit", "units")):
        table.attrs["units"] = [*zip(labels.get("output", [""] * len(units)), units, strict=True)]
    if sheet.units:
        pairs = zip(sheet.header, sheet.units, strict=False)
        table.attrs["units"] = [
            ("" if name.casefold() == "value" else name, own) for name, own in pairs
        ]
    return table, numbers


def _labels(sheet: Sheet, column: int) -> list[str | None]:
    return [
        (one.replace(",", ".") if is_number(one) else one) or None for one in sheet.texts(column)
    ]


def read_settings(path: PathLike) -> pd.DataFrame:
    """Read a table of control inputs, as text. Any run keys are left out."""
    sheet = read_sheet(path, role="observations")
    named = [
        at for at, name in enumerate(sheet.header) if name.casefold() not in ("run", *_REMARKS)
    ]
    check_unique(pd.Index([sheet.header[at] for at in named]), f"column names in {sheet.file}")
    return pd.DataFrame({sheet.header[at]: _labels(sheet, at) for at in named}, dtype=object)
