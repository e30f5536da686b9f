"""A prediction of series, between the times at which the runs were saved."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from bayesemu.data.calendars import on_axis
from bayesemu.data.outputs import Layout
from bayesemu.data.runs import Runs
from bayesemu.data.times import as_clock, at_times, between_times
from bayesemu.emulator.prediction import Prediction
from bayesemu.errors import InputError

MOST_RUNS = 200
LEAST_RATIO = 1 / 64  # Of the interpolation's variance, when the steps are halved.


def read_times(times: Any, layout: Layout) -> pd.Index:
    """Label the times as the emulator labels its own."""
    if layout.time is None:
        raise InputError("The emulator's outputs have no times. Leave `times` out.")
    axis = layout.cells[layout.time]
    given = np.ravel(np.asarray(times, object))
    dates = [on_axis(each, axis) for each in given]
    try:
        pairs = zip(given, dates, strict=True)
        wanted = pd.Index([each if date is None else date for each, date in pairs])
        wanted = pd.Index(pd.to_numeric(wanted)) if axis.dtype.kind in "iuf" else wanted
        clock = as_clock(wanted)
        own = as_clock(axis)
    except (TypeError, ValueError):
        clock = own = np.array([np.nan])
    if not (clock.size and own.size > 1 and own.min() <= clock.min() and clock.max() <= own.max()):
        ends = axis.sortby(axis).values[[0, -1]]
        raise InputError(f"`times` must lie within those of the runs, from {ends[0]} to {ends[1]}.")
    return wanted


def _missed(y: np.ndarray, clock: np.ndarray, step: int) -> np.ndarray:
    """The mean square error (..., times) of interpolating the runs from every `step`-th time."""
    errors = np.full(y.shape, np.nan)
    places = np.arange(clock.size)
    for start in range(step):
        kept = places % step == start
        left = places % step == (start + step // 2) % step
        errors[..., left] = y[..., left] - between_times(y[..., kept], clock[kept], clock[left])
    return np.asarray(np.ma.masked_invalid(errors**2).mean(axis=0).filled(np.nan))


def _added_variance(y: np.ndarray, clock: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The interpolation's variance (..., wanted), from its errors at 2 and 4 times the step."""
    twice = _missed(y, clock, 2)
    four = _missed(y, clock, 4)
    both = np.isfinite(twice + four)
    sums = [np.where(both, each, 0).sum(axis=-1, keepdims=True) for each in (twice, four)]
    ratio = np.where(sums[1] > 0, np.clip(sums[0] / (sums[1] + 1e-300), LEAST_RATIO, 1), 1)
    before = np.clip(np.searchsorted(clock, wanted) - 1, 0, clock.size - 2)
    nearby = np.fmax(twice[..., before], twice[..., before + 1])
    # With too few times to leave one out, the whole step may be missed.
    steps = np.ma.masked_invalid(np.diff(y) ** 2).mean(axis=0).filled(0)[..., before] / 4
    along = (wanted - clock[before]) / np.diff(clock)[before]
    return np.asarray(np.where(np.isnan(nearby), steps, ratio * nearby) * 4 * along * (1 - along))


class AtOtherTimes(Prediction):
    """Neighbouring times err together, so their sds are interpolated as their means are."""

    def __init__(self, saved: Prediction, runs: Runs, wanted: pd.Index) -> None:
        self._saved = saved
        self._time = str(runs.layout.time)
        self._wanted = wanted
        time = self._time
        some = runs.at_most(MOST_RUNS, 0)
        ends = runs.layout.label(runs.ends(), pd.Index(["low", "high"])).isel({time: 0}, drop=True)
        self._ends = [ends.sel(run=end, drop=True).variable for end in ("low", "high")]
        self.mean = self._within(at_times(saved.mean, time, wanted))
        y = runs.layout.label(some.y, some.keys).sortby(time).transpose(..., time)
        last = self.mean.transpose(..., time)
        added = _added_variance(y.values, as_clock(y[time]), as_clock(wanted))
        self._added = xr.Variable(last.dims[1:], added)
        variance = at_times(saved.sd, time, wanted) ** 2 + self._added
        self.sd = self.mean.copy(data=(variance**0.5).values)
        cells = self.mean.isel(run=0, drop=True)
        numbered = cells.copy(data=np.arange(cells.size).reshape(cells.shape))
        self._layout = Layout(numbered, time, True)

    def _within(self, values: xr.DataArray) -> xr.DataArray:
        sizes = dict(values.sizes)
        low, high = (end.set_dims(sizes).transpose(*values.dims).values for end in self._ends)
        return values.copy(data=np.clip(values.values, low, high))

    def _quantiles(self, *probabilities: float) -> list[xr.DataArray]:
        saved = self._saved._quantiles(0.5, *probabilities)
        middle, *own = (at_times(each, self._time, self._wanted) for each in saved)
        found = []
        for each, z in zip(own, special.ndtri(probabilities), strict=True):
            reach = np.sqrt((each - middle) ** 2 + z**2 * self._added)
            found.append(self._within(middle.copy(data=(middle + np.sign(z) * reach).values)))
        return found
