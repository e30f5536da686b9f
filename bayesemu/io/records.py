"""Observations, in a table or in a NetCDF file."""

import difflib
import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayesemu.data.cells import is_number, is_value
from bayesemu.data.labels import check_unique
from bayesemu.data.units import conversion, of_difference, of_variance
from bayesemu.errors import InputError, check_choice, listing, warn
from bayesemu.io import netcdf, rows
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


_SD = (
    r"sd|std|std[ _.]?dev|st[ _.]?dev|std[ _.]?err(or)?|se|sem|sigma|σ|err|error|unc|uncertainty|±"
)
_ERROR = re.compile(rf"(.*[ _.-])?({_SD})|standard[ _.-](deviation|error)")
# An error of another kind than one standard deviation, in the values' own units.
_OTHER_ERROR = re.compile(
    r"(.*[ _.-])?(var|variance|ci_?\d*|\d+_?sigma|tol|tolerance|rmse|cv)"
    rf"|(rel|relative|frac|fractional|pct|percent|log|stat|sys|syst|\d+)[ _.-]?({_SD})"
    rf"|({_SD})[ _.(-](?!dev|err).*"
)


def is_error_name(name: str) -> bool:
    misspelt = difflib.get_close_matches(name, ("discrepancy", "discrepancy_sd"), 1, 0.75)
    return bool(misspelt or _ERROR.fullmatch(name) or _OTHER_ERROR.fullmatch(name))


class Records(NamedTuple):
    """A table of observations. Without a column of values, those are among the labels."""

    sheet: Sheet
    labels: pd.DataFrame  # As text.
    numbers: dict[str, Any]  # By the arguments of `Observations`, and in the values' units.
    row_units: np.ndarray
    column_units: dict[Any, str]

    def column(self, name: str) -> np.ndarray:
        return self.sheet.numbers([self.sheet.header.index(name)])[:, 0]

    def with_errors(self, data: Collection[Any]) -> "Records":
        """Take columns such as `sigma` or `rain_err` for the sd, unless `data` names them."""
        kinds = {name: name.casefold() for name in self.labels if name not in data}
        errors = [
            name
            for name, kind in kinds.items()
            if _ERROR.fullmatch(kind) and not _OTHER_ERROR.fullmatch(kind)
            if any(map(is_number, self.labels[name].dropna())) and not (self.column(name) < 0).any()
        ]
        if not errors or {"sd", "low", "high"} & {*self.numbers}:
            return self
        labels = self.labels.drop(columns=errors)
        if "value" in self.numbers:
            if len(errors) > 1:
                return self
            sd = _in_units(
                self.column(errors[0]), self.column_units[errors[0]], self.row_units, errors[0]
            )
            return self._replace(labels=labels, numbers=self.numbers | {"sd": sd})
        owners = {_owner(name, [*labels]): name for name in errors}
        if len(owners) < len(errors) or (None in owners and len(errors) > 1):
            return self
        if None in owners:
            return self._replace(
                labels=labels, numbers=self.numbers | {"sd": self.column(errors[0])}
            )
        by_output = {
            name: of_difference(error, self.column_units[error], self.column_units[name])(
                self.column(error)
            )
            for name, error in owners.items()
        }
        return self._replace(labels=labels, numbers=self.numbers | {"sd": pd.DataFrame(by_output)})


def _in_units(values: np.ndarray, given: str, wanted: np.ndarray, name: str) -> np.ndarray:
    """Convert a column beside the values to the units of each row's value."""
    kinds: dict[str, Any] = {"low": conversion, "high": conversion, "discrepancy": of_variance}
    result = values.copy()
    for units in {*wanted}:
        convert = kinds.get(name, of_difference)(name, given, units)
        result[wanted == units] = convert(values[wanted == units])
    return result


def _owner(error: str, variables: list[str]) -> str | None:
    """The longest name with which an error's own begins, as a whole word."""
    return max(
        (name for name in variables if re.match(rf"{re.escape(name)}[ _.-]", error)),
        key=len,
        default=None,
    )


def read_field(file: Path, variable: str | None) -> tuple[xr.DataArray, xr.DataArray | None]:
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
    return value, xr.DataArray(
        numeric[own[0]].variable.set_dims(dict(value.sizes))
    ) if own else None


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


def read_records(path: PathLike, ignore: Sequence[str] = ()) -> Records:
    sheet = read_sheet(path, role="observations")
    for name in ignore:
        check_choice(f"column of {sheet.file}", name, sheet.header)
    first, *rest = sheet.body
    if rest and not (sheet.units or any(first.cells[1:])) and is_number(rest[0].cells[0]):
        has_units = not is_value(first.cells[0])  # Only its first column has any.
        sheet = replace(sheet, units=first.cells, body=rest) if has_units else sheet
    sheet = rows.with_statuses(sheet, ignore, (), is_spare=False)
    folded = [
        "" if name in (*ignore, *sheet.statuses) else name.casefold() for name in sheet.header
    ]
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
    count = len(sheet.body)
    stated = dict(zip(sheet.header, map(sheet.unit_of, range(len(plain))), strict=True))
    names = {name: plain.index(name) for name in _NUMBERS if name in plain}
    ends = (sheet.unit_of(names[name]) for name in ("value", "low", "high", "sd") if name in names)
    row_units = np.full(
        count, next(filter(None, ends), "") * bool({"value", *has_ends} & {*names}), object
    )
    for at in (at for at, name in enumerate(plain) if name in rows.UNIT_NAMES):
        own = np.array(sheet.texts(at), object)
        row_units = np.where(own == "", row_units, own)
    numbers: dict[str, Any] = dict(zip(names, sheet.numbers([*names.values()]).T, strict=True))
    for name in {*names} - {"value"}:
        numbers[name] = _in_units(numbers[name], sheet.unit_of(names[name]), row_units, name)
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
    stated |= {name: sheet.unit_of(at) for at, name in enumerate(plain) if name in _LABELS}
    return Records(sheet, pd.DataFrame(labels, dtype=object), numbers, row_units, stated)


def _labels(sheet: Sheet, column: int) -> list[str | None]:
    others = [at for at in range(len(sheet.header)) if at != column]
    return [text or None for text in sheet.labels(sheet.texts(column), others)]


def read_settings(path: PathLike) -> pd.DataFrame:
    """Read a table of control inputs, as text. Any run keys are left out."""
    sheet = read_sheet(path, role="observations")
    named = [
        at for at, name in enumerate(sheet.header) if name.casefold() not in ("run", *_REMARKS)
    ]
    check_unique(pd.Index([sheet.header[at] for at in named]), f"column names in {sheet.file}")
    table = pd.DataFrame({sheet.header[at]: _labels(sheet, at) for at in named}, dtype=object)
    table.attrs["units"] = {sheet.header[at]: sheet.unit_of(at) for at in named}
    return table
