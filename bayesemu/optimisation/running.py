"""Run a user's simulator, one run at a time, here or on an executor."""

from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import as_completed
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesemu.data.outputs import read_outputs
from bayesemu.errors import InputError, counted
from bayesemu.runtime import as_pool

Simulator = Callable[[pd.DataFrame], Any]
Outcome = xr.DataArray | str  # One run's outputs, or why it crashed.


def _attempt(simulator: Simulator, run: pd.DataFrame) -> tuple[Any, str]:
    try:
        return simulator(run), ""
    except Exception as error:
        return None, f"{type(error).__name__}: {error}"


def _as_one_run(Y: Any) -> xr.DataArray:
    """The simulator is given a table of one run, but may well leave out the axis of runs."""
    if isinstance(Y, Mapping) and not isinstance(Y, xr.Dataset):
        Y = pd.DataFrame({name: np.ravel(each) for name, each in Y.items()})
    elif isinstance(Y, xr.DataArray | xr.Dataset):
        Y = Y if "run" in Y.dims else Y.expand_dims("run")
    elif isinstance(Y, pd.Series):
        Y = Y if len(Y) == 1 else Y.to_frame().T
    elif not isinstance(Y, pd.DataFrame):
        Y = Y if np.shape(Y)[:1] == (1,) else np.asarray(Y)[None]
    y, keys, layout = read_outputs(Y, series=False)
    if len(y) != 1:
        raise InputError(f"The simulator gave {counted(len(y), 'run')} for one row of inputs.")
    return layout.label(y, keys).isel(run=0, drop=True)


def _outcome(Y: Any, error: str) -> Outcome:
    if error or Y is None:
        return error or "It returned None."
    one = _as_one_run(Y)
    return one if np.isfinite(one).any() else "It returned no finite value."


def outcomes(simulator: Simulator, X: pd.DataFrame, executor: Any) -> Iterator[tuple[int, Outcome]]:
    """Yield each run's key and outcome, as soon as it has finished."""
    if executor is None:
        for key in X.index:
            yield key, _outcome(*_attempt(simulator, X.loc[[key]]))
        return
    pool = as_pool(executor)
    futures = {pool.submit(_attempt, simulator, X.loc[[key]]): key for key in X.index}
    try:
        for future in as_completed(futures):
            yield futures[future], _outcome(*future.result())
    finally:
        for future in futures:
            future.cancel()
