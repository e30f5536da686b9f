"""The labels of observed values, and the cells of an emulator that they name."""

import itertools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayesemu.data.attributes import unpacked
from bayesemu.data.calendars import are_model_dates, as_dates, in_days, on_axis
from bayesemu.data.labels import as_numbers, as_times, is_default, locate
from bayesemu.data.outputs import Layout
from bayesemu.data.sphere import find_axis
from bayesemu.emulator.emulator import runs_of
from bayesemu.errors import InputError
from bayesemu.observations.emulator_set import EmulatorSet

ANY = "label"  # The dimension of labels that came without one.
PLACES = {"lat": "lat", "latitude": "lat", "lon": "lon", "longitude": "lon"}
TIMES = ("time", "year", "date")
MOST_CORNERS = 8  # Of a value between times, latitudes and longitudes.


def flatten(value: Any, what: str) -> tuple[np.ndarray, pd.DataFrame | None]:
    """Values, and a column of labels for each of their dimensions."""
    if isinstance(value, Mapping):
        parts = {key: flatten(each, what) for key, each in value.items()}
        if not parts:
            raise InputError(f"{what} is empty. Give at least one observation.")
        nested = any(labels is not None for _, labels in parts.values())
        rows = []
        for key, (each, labels) in parts.items():
            table = pd.DataFrame(index=range(each.size)) if labels is None else labels
            rows.append(table.assign(**{"output" if nested else ANY: [key] * each.size}))
        joined = pd.concat(rows, ignore_index=True).astype(object)
        return np.concatenate([each for each, _ in parts.values()]), joined
    if isinstance(value, xr.DataArray):
        value = unpacked(value)
        value = value.squeeze("run", drop=True) if value.sizes.get("run") == 1 else value
        if all(dim in value.coords for dim in value.dims):
            coords = {
                name: each
                for name, each in value.coords.items()
                if name in value.dims or not each.ndim or name in PLACES
            }
            columns = {
                name: as_dates(each.variable.set_dims(dict(value.sizes)).values.ravel(), each.attrs)
                for name, each in coords.items()
            }
            named = {} if "output" in columns or value.name is None else {"name": value.name}
            labels = pd.DataFrame(columns, range(value.size)).assign(**named)
            labels = labels.drop(columns=["run", "units"], errors="ignore")
            labels.attrs["dims"] = value.dims
            return as_numbers(value.values, what).ravel(), labels if labels.size else None
    if isinstance(value, pd.DataFrame) and len(value) == 1:
        value = value.iloc[0]
    if isinstance(value, pd.Series) and (value.index.name == "time" or not is_default(value.index)):
        labels = value.index.to_frame(index=False)
        headings = [name or ANY for name in value.index.names]
        return as_numbers(value, what), labels.set_axis(headings, axis=1)
    return as_numbers(value, what).ravel(), None


class _Between(NamedTuple):
    """Along one dimension: the positions on either side, or -1, and the second's share."""

    before: np.ndarray
    after: np.ndarray
    share: np.ndarray


def cells_of(
    labels: pd.DataFrame, emulator_set: EmulatorSet, owner: int
) -> tuple[np.ndarray, np.ndarray]:
    """Find one emulator's cells around each row of labels, or -1, and their shares."""
    layout = runs_of(emulator_set.emulators[owner]).layout
    axes = layout.axes(layout.dims)
    single = len(emulator_set.emulators) == 1
    blank = np.zeros(len(labels), int)
    positions = {dim: _Between(blank - (len(each) > 1), blank, blank) for dim, each in axes.items()}
    wrong = np.zeros(len(labels), bool)
    own = pd.Index([emulator_set.names[owner]])
    aliases = dict.fromkeys(TIMES, layout.time)
    aliases |= {name: find_axis(layout.cells, kind) for name, kind in PLACES.items()}
    kinds = {aliases[kind]: kind for kind in ("time", "lat", "lon") if aliases[kind]}
    labelled = {PLACES.get(str(each).lower()) for each in labels}
    on_map = {"lat", "lon"} <= {*kinds.values()} & labelled
    for column, values in labels.items():
        given = values.notna().to_numpy()
        kind = str(column).lower()
        dim = column if column in axes else aliases.get(kind)
        named = locate(pd.Index(values.astype(str)), own) >= 0
        if dim is None and column == "name":
            # A DataArray's name matters only to tell emulators apart.
            wrong |= ~named & (not single and "output" not in axes)
            dims = [each for each in ["output"] if each in axes]
        elif dim is None and on_map and kind not in (ANY, "output", *aliases):
            continue  # A station's name adds nothing to its place.
        elif dim is None and kind in PLACES and "site" in axes:
            continue
        else:
            possible = [*axes] if kind in (ANY, "output", "site") else []
            dims = [str(dim)] if dim else possible
        matched = named & (dim is None)
        for each in dims:
            # A bare label may lie between times, but could be anything between latitudes.
            between = dim is not None or (kinds.get(each), kind) == ("time", ANY)
            interpolated = between and each in kinds
            found = _positions(values, layout.cells[each], kinds.get(each), interpolated)
            pairs = zip(found, positions[each], strict=True)
            positions[each] = _Between(*(np.where(found.before >= 0, *pair) for pair in pairs))
            matched = matched | (found.before >= 0)
        # A label that the emulator has no dimension for may say where its one value was taken.
        constant = values.nunique() == 1
        optional = dim is None and (column == "name" or (kind not in (ANY, "output") and constant))
        nameless = single and layout.cells.name is None and "output" not in axes
        unnamed = nameless and kind == "output" and constant
        wrong |= given & ~matched & (not optional and not unnamed)
    return _corners(layout, [*positions.values()], wrong)


def _corners(
    layout: Layout, positions: list[_Between], wrong: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    sides = [[(each.before, 1 - each.share)] for each in positions]
    for side, each in zip(sides, positions, strict=True):
        if each.share.any():
            side.append((each.after, each.share))
    cells = np.zeros((len(wrong), MOST_CORNERS), int)
    shares = np.zeros((len(wrong), MOST_CORNERS))
    for at, corner in enumerate(itertools.product(*sides)):
        cells[:, at] = layout.cells.values[tuple(index for index, _ in corner)]
        shares[:, at] = math.prod(share for _, share in corner)
    cells[np.any([wrong, *(each.before < 0 for each in positions)], axis=0)] = -1
    return cells, shares


def _gaps(label: Any, axis: xr.DataArray) -> np.ndarray | None:
    """Each of the axis's labels less this one, if both are numbers or both are dates."""
    date = on_axis(label, axis)
    if are_model_dates(axis.values):
        return None if date is None else in_days(axis.values) - in_days([date])
    timed = axis.dtype.kind in "iufM"
    time = as_times(pd.Index([label if date is None else date])) if timed else None
    if time is None or time.dtype.kind not in ("M" if axis.dtype.kind == "M" else "iuf"):
        return None
    gaps = pd.Index(axis.values) - time[0]
    return np.asarray(gaps / pd.Timedelta(days=1) if axis.dtype.kind == "M" else gaps, float)


def _positions(values: pd.Series, axis: xr.DataArray, kind: str | None, between: bool) -> _Between:
    codes, wanted = pd.factorize(values.to_numpy())
    found = np.tile([-1.0, -1.0, 0.0], (len(wanted) + 1, 1))  # The last is for missing labels.
    for at, label in enumerate(wanted):
        if (gaps := _gaps(label, axis)) is None:
            present = pd.Index(axis.values, tupleize_cols=False)
            found[at, :2] = locate(pd.Index([label], tupleize_cols=False), present)[0]
        else:
            found[at] = _around(gaps, kind, between)
    return _Between(found[codes, 0].astype(int), found[codes, 1].astype(int), found[codes, 2])


def _around(gaps: np.ndarray, kind: str | None, between: bool) -> tuple[Any, Any, float]:
    """Find the two labels around the wanted one, given each label less that one."""
    gaps = (gaps + 180) % 360 - 180 if kind == "lon" else gaps
    steps = np.diff(np.unique(gaps)) if len(gaps) > 1 else [1e-3]
    nearest = np.abs(gaps).argmin()
    if abs(gaps[nearest]) <= 1e-3 * min(steps):
        return nearest, nearest, 0.0
    before = np.where(gaps < 0, gaps, -np.inf)
    after = np.where(gaps > 0, gaps, np.inf)
    # The gap that a regional grid leaves round the rest of the globe is no cell.
    widest = 3 * np.median(steps) if kind == "lon" else np.ptp(gaps)
    if between and (width := after.min() - before.max()) <= widest:
        return before.argmax(), after.argmin(), -before.max() / width
    # The outermost cells of a map reach beyond their centres.
    inside = between and kind != "time" and abs(gaps[nearest]) <= np.median(steps) / 2
    return (nearest, nearest, 0.0) if inside else (-1, -1, 0.0)
