"""Known series, such as a radiative forcing, that a trend over time may use."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesemu.data.labels import as_numbers, as_times, check_unique, is_default, time_axis
from bayesemu.data.runs import Runs
from bayesemu.errors import InputError, listing

Forcing = Mapping[str, pd.Series]


def clean_forcing(forcing: Any) -> dict[str, pd.Series]:
    """Return each forcing by its name, indexed by time."""
    if isinstance(forcing, pd.Series | xr.DataArray):
        forcing = {"forcing" if forcing.name is None else forcing.name: forcing}
    if not isinstance(forcing, Mapping | pd.DataFrame):
        raise InputError(
            'forcing must be a dict of series by name, such as {"co2": pd.Series(values, times)}.'
        )
    cleaned = {}
    for name, given in forcing.items():
        if isinstance(given, xr.DataArray) and given.ndim == 1:
            given = given.to_series()
        given = pd.Series(given) if isinstance(given, Mapping) else given
        values = as_numbers(given, f"The forcing {name!r}")
        labelled = isinstance(given, pd.Series)
        times = as_times(given.index) if labelled else pd.RangeIndex(values.size)
        if values.ndim != 1 or times is None:
            raise InputError(f"The forcing {name!r} must be one series, labelled by its times.")
        check_unique(times, f"times in the forcing {name!r}")
        cleaned[str(name)] = pd.Series(values, times.to_numpy())
    return cleaned


def forcing_to_tree(forcing: Forcing) -> dict[str, Any]:
    return {name: [each.to_numpy(), each.index.to_numpy()] for name, each in forcing.items()}


def forcing_from_tree(tree: Mapping[str, Any]) -> dict[str, pd.Series]:
    return {name: pd.Series(*each) for name, each in tree.items()}


def over_time(runs: Runs, forcing: Forcing) -> dict[str, np.ndarray]:
    """The time and each forcing, at the times of a piece of the ensemble."""
    labels = runs.layout.cells.get_index(runs.layout.time)
    found = {"time": time_axis(labels)[0]}
    for name, series in forcing.items():
        if name in (*runs.inputs.names, "time"):
            raise InputError(
                f"The forcing {name!r} has the name of an input, or of time. Rename it."
            )
        unlabelled = is_default(series.index) and len(series) == len(labels)
        unlabelled = unlabelled and not labels.isin(series.index).all()
        found[name] = (series if unlabelled else series.reindex(labels)).to_numpy()
        if (lacking := ~np.isfinite(found[name])).any():
            raise InputError(
                f"The forcing {name!r} has no value at time {listing(labels[lacking])}. Give it as "
                "a pandas Series with every time of Y in its index."
            )
    return found
