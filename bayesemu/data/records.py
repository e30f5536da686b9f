"""Observations, in a table or in a NetCDF file."""

import difflib
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from bayesemu.data import netcdf
from bayesemu.data.cells import is_number
from bayesemu.data.files import PathLike
from bayesemu.data.labels import check_unique
from bayesemu.data.tables import SUMMARY, Sheet, read_sheet
from bayesemu.errors import InputError, listing, warn

_NUMBERS = ("value", "sd", "low", "high", "discrepancy", "discrepancy_sd")
_SYNONYMS = {
    "best": "value",
    "name": "output",
    "variable": "output",
    "latitude": "lat",
    "longitude": "lon",
}
_LABELS = ("output", "time", "year", "date", "site", "lat", "lon")
_AXES = (
    "depth",
    "level",
    "lev",
    "plev",
    "height",
    "x",
    "y",
    "z",
    "t",
    "month",
    "day",
    "station",
    "component",
)
_REMARKS = ("unit", "units", "note", "notes", "remarks", "comment", "source", "")


_ERROR = re.compile(r"(.*[_-])?(sd|std|stdev|stddev|stderr|sigma|err|error|unc|uncertainty)")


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
    own = [each for each in errors if each.startswith(name) or each in ancillary]
    own = own or errors * (len(values) == 1)
    if len(own) > 1:
        raise InputError(f"{file} has several errors for {name}: {listing(own)}. Keep one.")
    return value, numeric[own[0]].variable.set_dims(dict(value.sizes)) if own else None


def _without_totals(sheet: Sheet, labels: list[int]) -> Sheet:
    """An output may be named "total" too, but then its row has all that the others have."""
    last = sheet.body[-1]
    named = any(SUMMARY.fullmatch(last.cells[at].casefold()) for at in labels)
    pairs = zip(sheet.body[0].cells, last.cells, strict=True)
    if named and any(first and not cell for first, cell in pairs):
        warn(f"{sheet.file}, line {last.line}: left out what looks like a total.")
        return replace(sheet, body=sheet.body[:-1])
    return sheet


def read_records(
    path: PathLike, has_sd: bool = False
) -> tuple[pd.DataFrame, dict[str, np.ndarray]]:
    """Each row's labels, and the columns of numbers that are present."""
    sheet = read_sheet(path, role="observations")
    plain = [_SYNONYMS.get(name.casefold(), name.casefold()) for name in sheet.header]
    check_unique(pd.Index([name for name in plain if name]), f"column names in {sheet.file}")
    if "value" not in plain or not (has_sd or {"sd", "low", "high"} & set(plain)):
        raise InputError(
            f"{sheet.file} needs a column `value`, and either `sd` or `low` and `high`. It has "
            f"{listing(sheet.header, 20)}."
        )
    sheet = _without_totals(sheet, [at for at, name in enumerate(plain) if name in _LABELS])
    for at, name in enumerate(plain):
        known = name in (*_NUMBERS, *_LABELS, *_AXES, *_REMARKS)
        if not known and any(map(is_number, sheet.texts(at))):
            near = difflib.get_close_matches(name, _NUMBERS, 1)
            warn(
                f"{sheet.file}: the numbers in {sheet.header[at]!r} are taken for labels, and set "
                f"no error." + (f" Did you mean {near[0]!r}?" if near else "")
            )
    names = [name for name in _NUMBERS if name in plain]
    numbers = dict(zip(names, sheet.numbers([plain.index(name) for name in names]).T, strict=True))
    if blank := [sheet.body[at].line for at in np.flatnonzero(~np.isfinite(numbers["value"]))]:
        warn(f"{sheet.file}: left out line {listing(blank)}, with no value.")
    if "discrepancy_sd" in numbers and "discrepancy" in numbers:
        raise InputError(f"{sheet.file} has both discrepancy and discrepancy_sd. Keep one.")
    if "discrepancy_sd" in numbers:
        root = numbers.pop("discrepancy_sd")
        numbers["discrepancy"] = root * np.abs(root)  # One that is negative is refused later.
    if "discrepancy" in numbers:
        numbers["discrepancy"] = np.nan_to_num(numbers["discrepancy"])
    labels = {}
    for at, name in enumerate(plain):
        if name not in (*_NUMBERS, *_REMARKS):
            texts = [one.replace(",", ".") if is_number(one) else one for one in sheet.texts(at)]
            labels[name if name in _LABELS else sheet.header[at]] = [one or None for one in texts]
    return pd.DataFrame(labels, dtype=object), numbers
