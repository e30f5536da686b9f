"""What the labels on rows and columns mean."""

import datetime
import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd

from bayesemu.errors import InputError, listing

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
    if labels.dtype.kind in "iufm":
        return labels
    texts = [str(label).strip() for label in labels]
    try:
        dates = [isinstance(label, datetime.date) for label in labels]
        if all(dates) or all(_ISO_DATE.fullmatch(text) for text in texts):
            return pd.DatetimeIndex(pd.to_datetime(texts, format="ISO8601", utc=True)).tz_convert(
                None
            )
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
    return np.array(
        [
            exact.get(str(label), -1 if guess in taken else guess)
            for label, guess in zip(wanted, guesses, strict=True)
        ],
        dtype=int,
    )


def plain_spelling(label: Any) -> str:
    """The same for labels that differ in case, stray spaces or how an accent is stored."""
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
    if labels.dtype.kind in "mM":
        microseconds = labels.to_numpy().astype(f"{labels.dtype.kind}8[us]").astype(np.int64)
        times = microseconds / 86_400e6
    else:
        times = labels.to_numpy(dtype=float)
    if not np.isfinite(times).all() or labels.hasnans:
        raise InputError("A time in Y is missing or infinite. Label each column with its time.")
    step = float(np.median(np.diff(times)))
    return times, 1.0 if 0.02 <= step <= 1000 else step
