"""What the labels on rows and columns mean."""

import datetime
import fnmatch
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesemu.data.calendars import are_model_dates
from bayesemu.data.times import as_clock
from bayesemu.errors import InputError, listing, warn

# The name of the index that numbers the rows of data that came without run keys.
UNKEYED = "position"

_ISO_DATE = re.compile(r"\d{4}-\d\d(-\d\d([ T]\d\d:\d\d.*)?)?")


def is_default(labels: pd.Index) -> bool:
    """Whether the labels are just 0, 1, 2, ..., as pandas supplies when there are none."""
    return labels.dtype.kind in "iu" and np.array_equal(labels, np.arange(len(labels)))


def positions(count: int) -> pd.Index:
    return pd.RangeIndex(count, name=UNKEYED)


def as_times(labels: pd.Index) -> pd.Index | None:
    """The labels as numbers or dates, or None if they are names."""
    if isinstance(labels, pd.PeriodIndex):
        return labels.to_timestamp()
    if isinstance(labels, pd.DatetimeIndex):
        return labels.tz_convert(None) if labels.tz else labels
    if labels.dtype.kind in "iufm" or are_model_dates(labels):
        return labels
    texts = [str(label).strip() for label in labels]
    try:
        dates = [isinstance(label, datetime.date) for label in labels]
        if all(dates) or all(_ISO_DATE.fullmatch(text) for text in texts):
            parsed = pd.to_datetime(texts, format="ISO8601", utc=True)
            return pd.DatetimeIndex(parsed).tz_convert(None)
        numbers = pd.Index(pd.to_numeric(texts))
    except ValueError:
        return None
    return numbers if np.isfinite(numbers).all() else None


def check_unique(labels: pd.Index, what: str) -> None:
    if labels.has_duplicates:
        repeated = listing(labels[labels.duplicated()].unique())
        raise InputError(f"There are duplicate {what}: {repeated}. Make each one unique.")


def locate(wanted: pd.Index, present: pd.Index) -> np.ndarray:
    """The position of each wanted label, or -1. Exact matches win over other spellings."""
    found = present.get_indexer(wanted) if present.dtype.kind == wanted.dtype.kind else None
    if found is not None and (found >= 0).all():
        return np.asarray(found)
    exact = {str(label): position for position, label in enumerate(present)}
    loose: dict[str, int] = {}
    for position, label in enumerate(present):
        loose[plain_spelling(label)] = -1 if plain_spelling(label) in loose else position
    taken = {exact[str(label)] for label in wanted if str(label) in exact}
    guesses = [loose.get(plain_spelling(label), -1) for label in wanted]
    free = [-1 if guess in taken else guess for guess in guesses]
    return np.array(list(map(exact.get, map(str, wanted), free)), dtype=int)


def plain_spelling(label: Any) -> str:
    """Spell alike the labels that differ in case, stray spaces or how an accent is stored."""
    if isinstance(label, float) and label.is_integer():
        label = int(label)
    return unicodedata.normalize("NFC", str(label).strip().casefold())


def as_numbers(values: Any, what: str) -> np.ndarray:
    """A float64 copy, with masked and missing values as NaN."""
    try:
        if isinstance(values, pd.DataFrame | pd.Series):
            kinds = {dtype.kind for dtype in np.atleast_1d(values.dtypes)}
            if not kinds & set("cmM"):
                return np.array(values.to_numpy(dtype=float, na_value=np.nan), order="C")
        elif np.asarray(values).dtype.kind not in "cmM":
            return np.array(np.ma.filled(np.ma.asarray(values).astype(float), np.nan), order="C")
    except (TypeError, ValueError):
        pass
    if isinstance(values, pd.DataFrame):
        for name, column in values.items():
            as_numbers(column, f"Column {name!r} of {what}")
    raise InputError(
        f"{what} must hold only real numbers, in rows of equal length. Convert what is not a "
        "number, or leave it out."
    )


def time_axis(labels: pd.Index) -> tuple[np.ndarray, float]:
    """Sorted times as numbers, and the unit in which a correlation over time is stated.

    Dates count in days since 1970. The unit is 1, unless a correlation per unit would round to 0
    or 1, as it would for a yearly series in seconds. Then it is the median step.
    """
    times = as_clock(labels)
    if not np.isfinite(times).all() or labels.hasnans:
        raise InputError("A time in Y is missing or infinite. Label each column with its time.")
    step = float(np.median(np.diff(times)))
    return times, 1.0 if 0.02 <= step <= 1000 else step


def as_pandas(data: Any) -> Any:
    """A table or a column of polars, pyarrow or the like. All else is left as it is."""
    library = type(data).__module__.partition(".")[0]
    if library in ("builtins", "numpy", "pandas", "xarray", "jaxlib"):
        return data
    import narwhals

    found = narwhals.from_native(data, pass_through=True, allow_series=True)
    found = found.collect() if isinstance(found, narwhals.LazyFrame) else found
    if isinstance(found, narwhals.Series):
        return pd.Series(found.to_numpy(), positions(len(found)), name=found.name or None)
    if isinstance(found, narwhals.DataFrame):
        columns = {name: found[name].to_numpy() for name in found.columns}
        return pd.DataFrame(columns, positions(len(found)))
    return data


def without_slash(name: Any) -> str:
    return str(name).replace("/", "_")


def without_slashes(dataset: xr.Dataset) -> xr.Dataset:
    """NetCDF 4 and xarray's trees take a slash for the end of a group's name."""
    names = {*dataset.variables, *dataset.dims}
    renamed = {name: without_slash(name) for name in names if "/" in str(name)}
    if renamed:
        warn(
            f"A variable's name cannot hold a slash here, so see "
            f"{listing(sorted(renamed.values()))}."
        )
    return dataset.rename(renamed)


def matching(present: pd.Index, names: Sequence[str], file: Path) -> list[Any]:
    """The labels that have these names, or fit patterns such as "temp_*"."""
    chosen = []
    for name in map(str, names):
        at = locate(pd.Index([name]), present)[0]
        like = (each for each in present if fnmatch.fnmatch(str(each), name))
        found = [present[at]] if at >= 0 else list(like)
        if not found:
            raise InputError(f"{file} has no column {name!r}. It has {listing(present, 40)}.")
        chosen += found
    return list(dict.fromkeys(chosen))
