"""Runs whose values show that they did not finish: by a fill value, a code, or an early stop."""

from dataclasses import replace
from typing import Any

import numpy as np

from bayesemu.data.fills import failure_codes, is_among, penalties, usual_fills
from bayesemu.data.runs import Runs
from bayesemu.data.times import last_times
from bayesemu.errors import InputError, listing, warn


def suspect_values(y: np.ndarray, outputs: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Mark the values that are surely fill values, and those that may be codes for a failure."""
    certain, doubtful = usual_fills(y)
    codes = failure_codes(rest := np.where(certain | doubtful, np.nan, y), outputs)
    certain |= penalties(rest, codes) if codes.any() else False
    return certain, (doubtful | codes) & ~certain


def declared_fills(y: np.ndarray, fill_values: Any) -> np.ndarray:
    """Mark the declared numbers and the usual fill values. If none is declared, all are data."""
    marked = is_among(y, fill_values)
    if not np.isfinite(np.asarray(fill_values, float)).any():
        return marked
    return np.asarray(marked | usual_fills(np.where(marked, np.nan, y))[0])


def without_fills(runs: Runs, fill_values: Any, earlier: Runs | None = None) -> Runs:
    """Make the fill values missing. If none are declared, they are recognised among all the runs.

    What the `earlier` runs hold was settled when they were fitted.
    """
    if fill_values is not None:
        _refuse_inputs(runs, is_among(runs.x, fill_values))
        return replace(runs, y=np.where(declared_fills(runs.y, fill_values), np.nan, runs.y))
    x, y = runs.x, runs.y
    if earlier is not None:
        x, y = np.vstack([earlier.x, x]), np.vstack([earlier.y, y])

    def of_new_runs(marked: np.ndarray) -> np.ndarray:
        before = len(marked) - runs.count
        return np.asarray(marked[before:] & ~marked[:before].any(axis=0))

    _refuse_inputs(runs, of_new_runs(np.any(usual_fills(x), axis=0) & (np.ptp(x, axis=0) > 0)))
    certain, doubtful = map(of_new_runs, suspect_values(y, [*runs.layout.by_output().values()]))
    certain, doubtful = certain & ~runs.on_limits(), doubtful & ~runs.on_limits()
    if doubtful.any():
        code = runs.y[doubtful][0]
        raise InputError(
            f"Y holds {code:g} at run {listing(runs.keys[doubtful.any(axis=1)])}, far from the "
            f"other runs. If that marks a failure, give fill_values=[{code:g}]. If it is a real "
            "result, give fill_values=[]."
        )
    if not certain.any():
        return runs
    warn(
        f"Y holds the fill value {runs.y[certain][0]:g} at run "
        f"{listing(runs.keys[certain.any(axis=1)])}, so it is taken as missing. If it is a real "
        "result, give fill_values=[]."
    )
    return replace(runs, y=np.where(certain, np.nan, runs.y))


def _refuse_inputs(runs: Runs, marked: np.ndarray) -> None:
    if (marked := marked & ~runs.inputs.categorical).any():
        raise InputError(
            f"X holds the fill value {runs.x[marked][0]:g} in "
            f"{listing(np.array(runs.inputs.names)[marked.any(axis=0)])}, at run "
            f"{listing(runs.keys[marked.any(axis=1)])}. Fill in those inputs, or remove those "
            "runs. If it is a real setting, give fill_values=[]."
        )


def refuse_short_runs(runs: Runs, unused: np.ndarray) -> None:
    """Refuse to leave out a series that stops early, since what stops it would bias the fit."""
    if not (time := runs.layout.time):
        return
    last = last_times(runs.layout.label(runs.y, runs.keys), time)
    if (short := unused & (last >= 0) & (last < last.max())).any():
        times = runs.layout.cells.get_index(time).sort_values()
        raise InputError(
            f"Run {listing(runs.keys[short])} stopped before {time} "
            f"{times[last.max()]}{runs.subject}. Either cut Y after {time} "
            f"{times[last[short].min()]}, which all of them reach, or make all their values NaN "
            'if they crashed. For files, read with short_runs="trim" or short_runs="crashed".'
        )
