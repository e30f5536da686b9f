"""Series between their saved times."""

from typing import Any

import numpy as np
import pandas as pd
import scipy
import xarray as xr

from bayesemu.data.calendars import are_model_dates, in_days
from bayesemu.errors import InputError, counted, warn

LEAST_SPAN = 0.7  # Of the usual one. A run that is shorter has stopped early.


def as_clock(labels: Any) -> np.ndarray:
    """Times as numbers. Dates count in days."""
    values = np.asarray(labels)
    if values.dtype.kind in "mM":
        return np.asarray(values.astype(f"{values.dtype.kind}8[us]").astype(np.int64) / 86_400e6)
    return in_days(values) if are_model_dates(values) else values.astype(float)


def between_times(values: np.ndarray, clock: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Along the last axis, by Akima's cubics, which do not swing at a kink. NaN beyond the ends."""
    rows = values.reshape(-1, clock.size)
    result = np.full((values.size // clock.size, wanted.size), np.nan)
    whole = np.isfinite(rows).all(axis=1)
    for chosen in [np.flatnonzero(whole), *np.flatnonzero(~whole)[:, None]]:
        known = np.flatnonzero(np.isfinite(rows[chosen]).all(axis=0))
        known = known[np.argsort(clock[known])]
        if chosen.size and known.size > 1:
            own = rows[np.ix_(chosen, known)]
            middles = clock[known].mean(keepdims=True), own.mean(axis=1, keepdims=True)
            # Akima needs three times, and two have a straight line.
            at = clock[known]
            if known.size <= 2:
                at = np.insert(at, 1, middles[0])
                own = np.hstack([own[:, :1], middles[1], own[:, 1:]])
            unit = np.ptp(own, axis=1, keepdims=True) + 1e-300  # So that no row sways another.
            spline = scipy.interpolate.Akima1DInterpolator(
                at, (own - own[:, :1]) / unit, 1, method="makima"
            )
            result[chosen] = own[:, :1] + unit * spline(wanted)
    return result.reshape(*values.shape[:-1], wanted.size)


def _saved(array: xr.DataArray, time: str) -> np.ndarray:
    """(runs, times), of the runs that have any value."""
    saved = (abs(array) < np.inf).any([dim for dim in array.dims if dim not in ("run", time)])
    return np.asarray(saved[saved.any(time)].transpose("run", time))


def have_own_times(array: xr.DataArray, time: str) -> bool:
    """Whether most runs lack some of the times that lie within their span."""
    saved = _saved(array.sortby(time), time)
    saved = saved[:, saved.any(axis=0)]
    begun = np.logical_or.accumulate(saved, 1)
    within = begun & np.logical_or.accumulate(saved[:, ::-1], 1)[:, ::-1]
    return bool(2 * (within & ~saved).any(axis=1).sum() > len(saved))


def at_times(array: xr.DataArray, time: str, wanted: pd.Index) -> xr.DataArray:
    last = array.transpose(..., time)
    values = between_times(last.values, as_clock(array[time]), as_clock(wanted))
    timed = [name for name, each in last.coords.items() if time in each.dims]
    blank = last.isel({time: np.zeros(len(wanted), int)}).drop_vars(timed)
    axis = (time, np.asarray(wanted), array[time].attrs)
    return blank.copy(data=values).assign_coords({time: axis}).transpose(*array.dims)


def on_common_times(array: xr.DataArray, time: str) -> xr.DataArray:
    """Runs that were each saved at their own times, on as many times as a usual run has."""
    array = array.sortby(time)
    clock = as_clock(array[time])
    saved = _saved(array, time)
    first = saved.argmax(axis=1)
    last = clock.size - 1 - saved[:, ::-1].argmax(axis=1)
    finished = (spans := clock[last] - clock[first]) >= LEAST_SPAN * np.median(spans)
    if (start := first[finished].max()) >= (end := last[finished].min()):
        raise InputError(
            "The runs were saved at different times, and share no stretch of time. Give all the "
            "same span."
        )
    pooled = start + np.nonzero(saved[finished, start : end + 1])[1]
    shared = 2 * saved[:, start : end + 1].sum(axis=0) > len(saved)
    count = max(round(pooled.size / finished.sum()), 2)
    chosen = np.unique(np.quantile(pooled, np.linspace(0, 1, count), method="nearest"))
    if 2 * shared.sum() > count:
        chosen = np.union1d(start + np.flatnonzero(shared), [start, end])
    wanted = array.get_index(time)[chosen]
    warn(
        f"The runs were saved at different times, so each was interpolated to a common grid of "
        f"{counted(len(wanted), 'time')}, from {wanted[0]} to {wanted[-1]}."
    )
    return at_times(array, time, wanted)


def last_times(array: xr.DataArray, time: str) -> np.ndarray:
    """Give each run's last time with a value, as its place among the sorted times, or else -1."""
    finite = np.isfinite(array.sortby(time).transpose("run", time, ...).values)
    saved = finite.reshape(*finite.shape[:2], -1).any(axis=2)
    return np.where(saved.any(axis=1), saved.shape[1] - 1 - saved[:, ::-1].argmax(axis=1), -1)


def stop_early(array: xr.DataArray, time: str) -> np.ndarray:
    """Mark the runs that end before the others. Those saved at their own times may differ a bit."""
    last = last_times(array, time)
    if not have_own_times(array, time):
        return np.asarray((last >= 0) & (last < last.max()))
    spans = (clock := np.sort(as_clock(array[time])))[last] - clock[0]
    return np.asarray((last >= 0) & (spans < LEAST_SPAN * np.median(spans[last >= 0])))
