"""Dates in any calendar: NumPy's, cftime's, text, or numbers with CF's "days since" units."""

import datetime
import re
from collections.abc import Mapping
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr

_DATE = re.compile(r"(-?\d{1,4})-(\d\d)(?:-(\d\d)(?:[ T](\d\d):(\d\d)(?::(\d\d))?.*)?)?")
_FIELDS = ("year", "month", "day", "hour", "minute", "second")
_SYNONYMS = {
    "gregorian": "standard",
    "proleptic_gregorian": "standard",
    "365_day": "noleap",
    "366_day": "all_leap",
}
_LONG_UNITS = {"year": 360, "yr": 360, "common_year": 360, "month": 30}
DAYS = "days since 1970-01-01"


def are_model_dates(labels: Any) -> bool:
    has_objects = labels.dtype.kind == "O" and labels.size > 0
    return has_objects and isinstance(np.ravel(labels)[0], cftime.datetime)


def in_days(labels: Any) -> np.ndarray:
    """Count the days to model dates, since 1970 in their own calendar."""
    dates = np.asarray(labels)
    return np.asarray(cftime.date2num(dates, DAYS, dates.flat[0].calendar), float)


def from_days(days: np.ndarray, calendar: str) -> np.ndarray:
    return np.asarray(cftime.num2date(days, DAYS, calendar))


def calendar_of(axis: xr.DataArray) -> str | None:
    """Name the calendar of an axis, or give None if its labels are no dates."""
    if are_model_dates(axis.values):
        name = axis.values.flat[0].calendar
    elif axis.dtype.kind == "M" or " since " in str(axis.attrs.get("units", "")):
        name = str(axis.attrs.get("calendar", "standard")).lower()
    else:
        return None
    return _SYNONYMS.get(name, name)


class _Elapsed(float):
    """A count of years or months, which is that number on an axis that has no epoch."""

    date: cftime.datetime

    def __new__(cls, count: float, date: Any = None) -> "_Elapsed":
        self = super().__new__(cls, count)
        self.date = date
        return self


def _countable(attributes: Mapping[Any, Any]) -> tuple[str, str, int]:
    """Return units and a calendar for cftime, and how many of those make one of the axis's own.

    CF leaves a year and a month undefined. With twelve equal months, they are what people mean.
    """
    unit, _, epoch = str(attributes["units"]).partition(" since ")
    if step := _LONG_UNITS.get(unit.strip().lower().removesuffix("s")):
        epoch = "-".join([*epoch.split()[0].split("-"), "1", "1"][:3])
        return f"days since {epoch}", "360_day", step
    return str(attributes["units"]), str(attributes.get("calendar", "standard")), 1


def as_dates(values: np.ndarray, attributes: Mapping[Any, Any]) -> np.ndarray:
    """Numbers with CF's units as dates. All else is left as it is."""
    if values.dtype.kind not in "iuf" or " since " not in str(attributes.get("units", "")):
        return values
    units, calendar, step = _countable(attributes)
    try:
        dates = np.asarray(cftime.num2date(values * step, units, calendar))
    except (ValueError, OverflowError):
        return values
    return dates if step == 1 else np.array([*map(_Elapsed, values.flat, dates.flat)], object)


def _fields(label: Any) -> list[int] | None:
    label = label.date if isinstance(label, _Elapsed) else label
    label = pd.Timestamp(label) if isinstance(label, np.datetime64 | datetime.date) else label
    if isinstance(label, pd.Timestamp | cftime.datetime):
        return [getattr(label, name) for name in _FIELDS]
    found = _DATE.fullmatch(label.strip()) if isinstance(label, str) else None
    firsts = (0, 1, 1, 0, 0, 0)
    return found and [int(one or first) for one, first in zip(found.groups(), firsts, strict=True)]


def on_axis(label: Any, axis: xr.DataArray) -> Any:
    """A date as the axis labels it, or None if it is no date or the calendar lacks it."""
    if calendar_of(axis) is None or (fields := _fields(label)) is None:
        return None
    try:
        if axis.dtype.kind == "M":
            return pd.Timestamp(**dict(zip(_FIELDS, fields, strict=True)))
        if are_model_dates(axis.values):
            named = dict(zip(_FIELDS, fields, strict=True))
            return axis.values.flat[0].replace(**named, microsecond=0)
        units, calendar, step = _countable(axis.attrs)
        if step > 1:
            fields[2] = min(fields[2], 30)
        count = cftime.date2num(cftime.datetime(*fields, calendar=calendar), units, calendar)
        return count if step == 1 else round(count / step, 9)
    except (ValueError, OverflowError):
        return None


def in_terms_of(given: xr.DataArray, axis: xr.DataArray) -> pd.Index:
    """One axis's labels as another would have them, if both are dates."""
    kinds = [
        (one.dtype.kind in "iuf", one.dtype.kind == "M", one.attrs.get("units"), calendar_of(one))
        for one in (given, axis)
    ]
    if kinds[0] == kinds[1] or not (kinds[0][-1] and kinds[1][-1]):
        return pd.Index(given.values)
    found = [on_axis(each, axis) for each in as_dates(given.values, given.attrs)]
    return pd.Index([f"no date {at}" if each is None else each for at, each in enumerate(found)])


def for_plots(axis: xr.DataArray) -> np.ndarray:
    """Matplotlib has no model calendars, so their dates become years."""
    if not are_model_dates(axis.values):
        return axis.values
    return np.array([one.year + (one.month - 1 + (one.day - 1) / 31) / 12 for one in axis.values])
