"""A table of observations."""

import numpy as np
import pandas as pd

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


def read_records(path: PathLike) -> tuple[pd.DataFrame, dict[str, np.ndarray]]:
    """Each row's labels, and the columns of numbers that are present."""
    sheet = read_sheet(path, role="observations")
    plain = [_SYNONYMS.get(name.casefold(), name.casefold()) for name in sheet.header]
    check_unique(pd.Index([name for name in plain if name]), f"column names in {sheet.file}")
    if "value" not in plain or not {"sd", "low", "high"} & set(plain):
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
