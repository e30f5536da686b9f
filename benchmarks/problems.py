"""The scoreboard's problems: runs to fit to, and runs to predict."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.stats import qmc

import bayesemu as be
from benchmarks.functions import FUNCTIONS, rough
from benchmarks.measure import ensemble

RUNS_PER_INPUT = (5, 10, 20)
TEST_RUNS = 1000
REPLICATES = {"ato": 10, "fish": 20}  # Consecutive runs at each point.
JULES_OUTPUTS = ["npp_nlim_lnd_sum", "cSoil_lnd_sum", "cVeg_lnd_sum"]


class Problem(NamedTuple):
    X: pd.DataFrame
    Y: xr.DataArray
    new_X: pd.DataFrame
    new_Y: xr.DataArray
    noisy: bool  # Peers whose docs say to switch noise on by hand are told.

    def scores(self, mean: Any, lower: Any, upper: Any) -> dict[str, float]:
        """Over the spread of each output's training runs, and then averaged over outputs."""
        error, below, above = (self.new_Y - np.asarray(each) for each in (mean, lower, upper))
        missed = (-below).clip(min=0) + above.clip(min=0)
        within = [dim for dim in self.Y.dims if dim != "output"]
        spread = np.sqrt(self.Y.var("run").mean(within[1:]))
        return {
            "rmse": float((np.sqrt((error**2).mean(within)) / spread).mean()),
            "interval_score": float(((below - above + 40 * missed).mean(within) / spread).mean()),
            "coverage": float((missed == 0).where(error.notnull()).mean()),
        }


def _designs(inputs: int, runs: int, test_runs: int, seed: int) -> list[np.ndarray]:
    bounds = {f"x{at}": (0, 1) for at in range(inputs)}
    design = be.design.latin_hypercube(bounds, runs, seed=seed).to_numpy()
    return [design, qmc.LatinHypercube(inputs, rng=seed + 1).random(test_runs)]


def of_function(name: str, per_input: int, seed: int = 0) -> Problem:
    function, generator = FUNCTIONS[name], np.random.default_rng([seed, per_input])
    designs = _designs(function.inputs, per_input * function.inputs, TEST_RUNS, seed + per_input)
    X, new_X = (pd.DataFrame(each).add_prefix("x") for each in designs)
    Y, new_Y = (xr.DataArray(function.run(each, generator), dims="run") for each in designs)
    return Problem(X, Y, new_X, new_Y, bool(np.any(function.noise_sd(designs[0]))))


def of_simulator(per_input: int, seed: int = 0) -> Problem:
    bounds = be.simulators.CLIMATE_BOUNDS
    low, high = np.transpose(list(bounds.values()))
    X, new_X = (
        pd.DataFrame(qmc.scale(each, low, high), columns=list(bounds))
        for each in _designs(len(bounds), per_input * len(bounds), 200, seed + per_input)
    )
    return Problem(X, be.simulators.climate(X), new_X, be.simulators.climate(new_X), False)


def of_ensemble(name: str, split: int = 0, per_input: int | None = None) -> Problem:
    """Every fourth run is held out. The peers' scores are of split 0, and tuning uses the others.

    Replicates are held out together. `per_input` cuts the runs that are fitted down to so many for
    each input that varies.
    """
    X, Y = ensemble(name, "temperature.nc" if name == "genie" else "outputs.csv")
    if name == "jules":
        Y = Y.sel(output=JULES_OUTPUTS)
    if name == "metawards":  # Its districts are a map of counts.
        Y = Y.rename(output="district")
    finished = Y.notnull().any(Y.dims[1:]).values
    X, Y = X[finished], Y[finished]
    numbers = np.arange(len(X)) // REPLICATES[name] if name in REPLICATES else X.index
    held = (numbers + (name == "fish")) % 4 == split  # The peer counted its points from 1.
    kept = np.flatnonzero(~held)
    if per_input is not None:
        count = per_input * int((X.nunique() > 1).sum())
        kept = np.sort(np.random.default_rng(0).permutation(kept)[:count])
    return Problem(X.iloc[kept], Y[kept], X[held], Y[held], True)


def of_rough_function(runs: int, test_runs: int = 5000) -> Problem:
    x = np.random.default_rng(0).random((test_runs + runs, 8))
    X, Y = pd.DataFrame(x).add_prefix("x"), xr.DataArray(rough(x), dims="run")
    new, old = slice(test_runs), slice(test_runs, None)
    return Problem(X[old].reset_index(drop=True), Y[old], X[new], Y[new], True)


ENSEMBLES = (
    *("sicopolis", "genie", "citycovid", "jules", "mhd", "onera", "parflow", "tsunami"),
    *("pbx9501_gold", "pbx9501_nickel"),
)
# Each family's problems by their runs per input.
FAMILIES: dict[str, dict[int, Callable[[], Problem]]] = {
    **{
        name: {each: partial(of_function, name, each) for each in RUNS_PER_INPUT}
        for name in FUNCTIONS
    },
    "climate": {each: partial(of_simulator, each) for each in RUNS_PER_INPUT},
}
