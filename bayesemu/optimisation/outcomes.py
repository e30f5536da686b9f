"""What a simulator returned: one run's outputs, or the reason why it counts as a crash."""

from collections import Counter
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesemu.data.attributes import in_units_of, labels_on, units_of
from bayesemu.data.gradients import by_column, with_gradients
from bayesemu.data.outputs import read_outputs
from bayesemu.data.runs import gather
from bayesemu.data.times import have_own_times, last_times, stop_early
from bayesemu.data.unfinished import declared_fills, suspect_values
from bayesemu.errors import InputError, counted, listing, noting_warnings

Outcome = xr.DataArray | str  # One run's outputs, or why it crashed.
GRADIENT = "gradient"
SHOWN = 60  # Characters of a result that cannot be read.


def _as_one_run(Y: Any) -> xr.DataArray:
    """The simulator is given a table of one run, but may well leave out the axis of runs."""
    if isinstance(Y, Mapping) and not isinstance(Y, xr.Dataset):
        Y = pd.DataFrame({name: np.ravel(each) for name, each in Y.items()})
    elif isinstance(Y, xr.DataArray | xr.Dataset):
        Y = Y if "run" in Y.dims else Y.expand_dims("run")
    elif isinstance(Y, pd.Series):
        Y = Y if len(Y) == 1 else Y.to_frame().T.infer_objects()
    elif not isinstance(Y, pd.DataFrame):
        Y = Y if np.shape(Y)[:1] == (1,) else np.ma.asarray(Y)[None]
    y, keys, layout = read_outputs(Y, series=False)
    if len(y) != 1:
        raise InputError(f"That is {counted(len(y), 'run')} for one row of inputs.")
    return layout.label(y, keys).isel(run=0, drop=True)


def outcome_of(Y: Any) -> Outcome:
    if Y is None:
        return "It returned None."
    try:
        with noting_warnings(silent=True) as statuses:
            one = _as_one_run(Y)
    except Exception as error:  # Anything at all may have been returned.
        return f"It returned {' '.join(repr(Y).split())[:SHOWN]}, which cannot be used. {error}"
    if statuses:
        return f"It returned a status of failure, in {' '.join(repr(Y).split())[:SHOWN]}."
    return one if np.isfinite(one).any() else "It returned no finite value."


def _as_one_row(gradient: Any) -> Any:
    """Give one run's gradient, or each output's, an axis of runs with no key."""
    if isinstance(gradient, pd.DataFrame):
        return gradient.reset_index(drop=True)
    if isinstance(gradient, xr.DataArray):
        return gradient.isel(run=0, drop=True, missing_dims="ignore").expand_dims("run")
    if not isinstance(gradient, Mapping | pd.Series):
        return np.atleast_1d(np.squeeze(np.asarray(gradient, float)))[None]
    named = dict(gradient.items())
    if any(isinstance(each, Mapping) or np.size(each) > 1 for each in named.values()):
        return {name: _as_one_row(each) for name, each in named.items()}
    return pd.DataFrame({name: np.ravel(each) for name, each in named.items()})


def outcome_with_gradient(run: pd.DataFrame, returned: Any) -> Outcome:
    """Read a pair of outputs and their gradient. The outcome carries the gradient in its attrs."""
    if not (isinstance(returned, tuple) and len(returned) == 2):
        return "It did not return a pair of the outputs and their gradient, as gradients=True asks."
    one = outcome_of(returned[0])
    if isinstance(one, str) or returned[1] is None:
        return one
    try:
        runs = gather(run.reset_index(drop=True), one.expand_dims("run"))
        return one.assign_attrs(
            {GRADIENT: by_column(with_gradients(runs, _as_one_row(returned[1])))}
        )
    except Exception as error:  # Anything at all may have been returned.
        return f"Its gradient cannot be used. {error}"


def _time_of(one: xr.DataArray) -> str | None:
    return read_outputs(one.expand_dims("run"), series=False)[2].time


def _form(one: xr.DataArray) -> frozenset[tuple[Hashable, Any]]:
    """Describe what runs must share to be joined. Their times may differ."""
    time = _time_of(one)
    return frozenset(
        (dim, one[dim].dtype.kind in "iuf" if dim == time else frozenset(one.get_index(dim)))
        for dim in one.dims
    )


def _in_words(one: xr.DataArray) -> str:
    return listing(f"{dim} {listing(one.get_index(dim), 3)}" for dim in one.dims) or "one number"


def _like_most(finished: Mapping[int, xr.DataArray]) -> dict[int, Outcome]:
    """Bring the runs to the form and units that most of them have, where that can be done."""
    forms = {key: _form(one) for key, one in finished.items()}
    usual = Counter(forms.values()).most_common(1)[0][0]
    alike = [one for key, one in finished.items() if forms[key] == usual]
    stated = [str(units_of(one)) for one in alike]
    like = alike[stated.index(Counter(stated).most_common(1)[0][0])]
    found = dict[int, Outcome]()
    for key, one in finished.items():
        if forms[key] != usual:
            found[key] = f"It returned {_in_words(one)}, where others have {_in_words(like)}."
            continue
        try:
            axes = {
                dim: (dim, labels_on(one[dim], like[dim]), like[dim].attrs) for dim in one.indexes
            }
            converted = in_units_of(one, like).assign_coords(axes).transpose(*like.dims)
        except InputError as error:
            found[key] = str(error)
            continue
        units = {name: like[name] for name in {"units"} & {*like.coords}}
        found[key] = converted.assign_coords(units).assign_attrs(like.attrs)
    return found


def _to_usual_end(Y: xr.DataArray, time: str) -> xr.DataArray:
    """Cut the series where most of them end, so that one long run makes no other short."""
    if have_own_times(Y, time):
        return Y
    end = np.quantile(last_times(Y, time), 0.5, method="higher")
    return Y if end + 1 == Y.sizes[time] else Y.sortby(time).isel({time: slice(end + 1)})


def joined(
    outcomes: Mapping[int, Outcome], fill_values: Any
) -> tuple[xr.DataArray | None, dict[int, str]]:
    """Return the outputs, with NaN for a crash, and the reason for each crash.

    Whether a result is odd shows only beside the others, so the folder keeps it as it came.
    """
    finished = {key: one for key, one in outcomes.items() if not isinstance(one, str)}
    judged = {**outcomes, **(_like_most(finished) if finished else {})}
    crashes = {key: one for key, one in judged.items() if isinstance(one, str)}
    if not (kept := {key: one for key, one in judged.items() if not isinstance(one, str)}):
        return None, crashes
    keys = pd.Index([*kept], name="run")
    Y = xr.concat([*kept.values()], keys, join="outer", coords="minimal", compat="override")
    Y = Y.where(np.isfinite(Y))
    y, _, layout = read_outputs(Y, series=False)
    if fill_values is None:
        marked, codes = suspect_values(y, [*layout.by_output().values()])
    else:
        marked, codes = declared_fills(y, fill_values), np.zeros(y.shape, bool)
    masked = (marked | np.isnan(y)).all(axis=0)  # Such as the land in a map of the sea.
    marked |= codes
    for at in np.flatnonzero((marked & ~masked).any(axis=1) | marked.all(axis=1)):
        crashes[int(keys[at])] = (
            f"It returned {y[at][marked[at]][0]:g}, which is taken to mark a failure. If that is a "
            "real result, give fill_values=[]."
        )
    Y = Y.where(~marked.reshape(Y.shape))
    if time := layout.time:
        Y = _to_usual_end(Y, time)
        ends = Y.get_index(time).sort_values()[last_times(Y, time)]
        for at in np.flatnonzero(_is_incomplete(Y, time)):
            crashes.setdefault(
                int(keys[at]), f"Its series has gaps, or stops early at {time} {ends[at]}."
            )
    Y = Y.drop_sel(run=keys.intersection([*crashes]))
    Y = Y.dropna(time, how="all") if time and len(Y) else Y
    Y = Y.reindex(run=pd.Index([*outcomes], name="run"))
    return Y, dict(sorted(crashes.items()))


def _is_incomplete(Y: xr.DataArray, time: str) -> np.ndarray:
    if have_own_times(Y, time):
        return stop_early(Y, time)
    present = Y.notnull().values.reshape(len(Y), -1)
    return np.asarray((~present & (2 * present.sum(axis=0) >= len(Y))).any(axis=1))
