"""What the labels on rows and columns mean."""

import datetime
import fnmatch
import re
import unicodedata
from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import product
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
_OTHER_DATE = re.compile(
    r"(\d{4}[/.]\d\d?[/.]|\d\d?[-/. ]\w+[-/., ]+\d\d\d|[A-Za-z]+\.? \d\d?,? )\d"
)
_DAYS = ("%Y %m %d", "%d %m %Y", "%m %d %Y", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y")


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
    if (written := _as_dates(texts)) is not None:
        return written
    try:
        dates = [isinstance(label, datetime.date) for label in labels]
        if all(dates) or all(_ISO_DATE.fullmatch(text) for text in texts):
            parsed = pd.to_datetime(texts, format="ISO8601", utc=True)
            return pd.DatetimeIndex(parsed).tz_convert(None)
        numbers = pd.Index(pd.to_numeric(texts))
    except ValueError:
        return None
    return numbers if np.isfinite(numbers).all() else None


def _as_dates(texts: list[str]) -> pd.Index | None:
    """Read dates in other forms than ISO's, if the order of day and month is beyond doubt."""
    if not texts or not _OTHER_DATE.match(texts[0]):
        return None
    plain = [re.sub(r"[-/., ]+", " ", text) for text in texts]
    found = []
    for day, clock in product(_DAYS, ("", " %H:%M", " %H:%M:%S")):
        with suppress(ValueError):
            found.append(pd.DatetimeIndex(pd.to_datetime(plain, format=day + clock)))
    return found[0] if found and all(found[0].equals(each) for each in found) else None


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


def _holds_masks(values: Any) -> bool:
    """NumPy drops the masks of arrays that lie in nested lists."""
    first = values[0] if isinstance(values, list | tuple) and values else None
    return first is not None and (np.ma.isMaskedArray(first) or _holds_masks(first))


def as_numbers(values: Any, what: str) -> np.ndarray:
    """A float64 copy, with masked and missing values as NaN."""
    try:
        if isinstance(values, pd.DataFrame | pd.Series):
            kinds = {dtype.kind for dtype in np.atleast_1d(values.dtypes)}
            if not kinds & set("cmM"):
                return np.array(values.to_numpy(dtype=float, na_value=np.nan), order="C")
        elif _holds_masks(values):
            return np.array([as_numbers(each, what) for each in values])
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
    """A table or a column of polars, pyarrow or the like, or a quantity of pint's as a DataArray.

    All else is left as it is.
    """
    library = type(data).__module__.partition(".")[0]
    if library == "pint":
        dims = ("run", "output", "time")[: np.ndim(data.magnitude)]
        return xr.DataArray(data.magnitude, dims=dims, attrs={"units": f"{data.units:~}"})
    if isinstance(data, xr.DataArray) and hasattr(inner := data.data, "magnitude"):
        return data.copy(data=inner.magnitude).assign_attrs(units=f"{inner.units:~}")
    if library in ("builtins", "numpy", "pandas", "xarray", "jaxlib"):
        return data
    if getattr(
        getattr(data, "schema", None) if library == "pyarrow" else None, "pandas_metadata", None
    ):
        return from_arrow(data)
    import narwhals

    def values(column: Any) -> Any:
        has_levels = column.dtype in (narwhals.Categorical, narwhals.Enum)
        return pd.Categorical(column.to_list()) if has_levels else column.to_numpy()

    found = narwhals.from_native(data, pass_through=True, allow_series=True)
    found = found.collect() if isinstance(found, narwhals.LazyFrame) else found
    if isinstance(found, narwhals.Series):
        return pd.Series(values(found), positions(len(found)), name=found.name or None)
    if isinstance(found, narwhals.DataFrame):
        names = [name for name in found.columns if not name.startswith("__index_level_")]
        return pd.DataFrame({name: values(found[name]) for name in names}, positions(len(found)))
    return data


def _as_column(array: xr.DataArray) -> Any:
    return array.to_series() if array.ndim == 1 and array.indexes else array.values[()]


def table_of_columns(columns: Mapping[Any, Any]) -> pd.DataFrame:
    """Make a table of a dict, with any units that its values state. Single values are one row."""
    each = {name: as_pandas(column) for name, column in columns.items()}
    plain = {
        name: _as_column(column) if isinstance(column, xr.DataArray) else column
        for name, column in each.items()
    }
    table = pd.DataFrame(plain, None if any(map(np.ndim, plain.values())) else [0])
    stated = {name: getattr(column, "attrs", {}).get("units") for name, column in each.items()}
    # A column that was taken from a table has the units of all its columns.
    stated = {
        name: own.get(name) if isinstance(own, Mapping) else own for name, own in stated.items()
    }
    table.attrs = {"units": stated} if any(stated.values()) else {}
    return table


def from_arrow(table: Any) -> pd.DataFrame:
    """Restore what pandas stored: an index that can name the runs, and categories of numbers."""
    frame = table.to_pandas()
    for column in (table.schema.pandas_metadata or {}).get("columns", ()):
        if column["pandas_type"] == "categorical" and column["name"] in frame:
            frame[column["name"]] = frame[column["name"]].astype("category")
    if any(frame.index.names) and (frame.index.nlevels > 1 or frame.index.dtype.kind in "fmM"):
        frame = frame.rename_axis(index=[name or "" for name in frame.index.names]).reset_index()
    return frame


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


def rejoined(names: Sequence[str], present: Any) -> list[str]:
    """Mend the names that hold commas, in a list that was cut at every comma."""
    known = {re.sub(r"\s*,\s*", ",", str(each)): str(each) for each in present}
    found, rest = [], [*map(str, names)]
    while rest:
        fits = (count for count in range(1, len(rest) + 1) if ",".join(rest[:count]) in known)
        count = next(fits, 1) if known.keys() >= {*rest} else max(fits, default=1)
        found.append(known[",".join(rest[:count])] if count > 1 else rest[0])
        rest = rest[count:]
    return found


def matching(present: pd.Index, names: Sequence[str], file: Path) -> list[Any]:
    """The labels that have these names, or fit patterns such as "temp_*"."""
    chosen = []
    literal = any("[" in str(each) for each in present)  # Then brackets are no part of a pattern.
    for name in rejoined(names, present):
        at = locate(pd.Index([name]), present)[0]
        pattern = name.replace("[", "[[]") if literal else name
        found = (
            [present[at]]
            if at >= 0
            else [one for one in present if fnmatch.fnmatch(str(one), pattern)]
        )
        if not found:
            raise InputError(f"{file} has no column {name!r}. It has {listing(present, 40)}.")
        chosen += found
    return list(dict.fromkeys(chosen))


def in_order_of(given: Any, labels: pd.Index, what: str) -> Any:
    """Put the rows of a pandas object in the order of another's row labels.

    pandas' own numbers follow rows through a sort. They say nothing beside other labels.
    """
    if not isinstance(given, pd.Series | pd.DataFrame) or given.index.equals(labels):
        return given
    comparable = given.index.is_unique and labels.is_unique and len(given) == len(labels)
    if comparable and ((order := given.index.get_indexer(labels)) >= 0).all():
        return given.iloc[order]
    if is_default(given.index) or is_default(labels):
        return given
    raise InputError(f"{what} have different row labels. Take both from one table.")
