"""Observations, in a table or in a NetCDF file."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from bayesemu.data import netcdf
from bayesemu.data.cells import is_number
from bayesemu.data.files import PathLike
from bayesemu.data.labels import check_unique
from bayesemu.data.tables import read_sheet
from bayesemu.errors import InputError, listing

_NUMBERS = ("value", "sd", "low", "high", "discrepancy")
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


def read_field(file: Path, variable: str | None) -> tuple[xr.DataArray, xr.Variable | None]:
    """The observed variable, and its standard error if the file has that."""
    dataset = netcdf.open_dataset(file)
    numeric = {str(name): each for name, each in dataset.items() if each.dtype.kind in "iuf"}
    errors = [
        name
        for name, each in numeric.items()
        if _ERROR.fullmatch(name.lower()) or "standard_error" in each.attrs.get("standard_name", "")
    ]
    places = [name for name in numeric if _SYNONYMS.get(name, name) in ("lat", "lon")]
    values = [name for name in numeric if name not in (*errors, *places) and numeric[name].ndim]
    if (variable is None and len(values) != 1) or (variable and variable not in numeric):
        raise InputError(
            f"Which variable of {file} was observed? It has {listing(numeric, 30) or 'none'}. Name "
            "one with `variable`, or --variable."
        )
    name = variable or values[0]
    value = dataset.set_coords(places)[name]
    value = value.assign_coords(
        {dim: value[dim].values for dim in value.dims if dim not in value.coords}
    )
    own = [
        each
        for each in errors
        if each.startswith(name) or each in value.attrs.get("ancillary_variables", "").split()
    ]
    own = own or errors * (len(values) == 1)
    if len(own) > 1:
        raise InputError(f"{file} has several errors for {name}: {listing(own)}. Keep one.")
    return value, numeric[own[0]].variable.set_dims(dict(value.sizes)) if own else None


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
    names = [name for name in _NUMBERS if name in plain]
    numbers = dict(zip(names, sheet.numbers([plain.index(name) for name in names]).T, strict=True))
    if "discrepancy" in numbers:
        numbers["discrepancy"] = np.nan_to_num(numbers["discrepancy"])
    labels = {
        name if name in _LABELS else sheet.header[at]: [
            (text.replace(",", ".") if is_number(text) else text) or None
            for text in sheet.texts(at)
        ]
        for at, name in enumerate(plain)
        if name not in (*_NUMBERS, *_REMARKS)
    }
    return pd.DataFrame(labels, dtype=object), numbers
