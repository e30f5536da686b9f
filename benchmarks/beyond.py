"""Intervals beyond the runs: the top third of the leading input's range, from its bottom third."""

import warnings
from collections.abc import Iterator

import numpy as np
import xarray as xr

import bayesemu as be
from benchmarks.measure import ensemble, report
from benchmarks.problems import JULES_OUTPUTS, Problem

ENSEMBLES = (
    *("qv500", "spotweld", "antarctic", "jetscape", "e3mg", "lgbb", "mhd", "onera", "parflow"),
    *("tsunami", "pbx9501_gold", "pbx9501_nickel", "jules", "cam6", "mitr", "naca0012"),
    "solar_cell",
)
MOST_OUTPUTS = 3
MOST_RUNS = 600  # Before the thirds are taken.


def problems_of(name: str, upwards: bool = True) -> Iterator[Problem]:
    """Yield one for each of some outputs. The leading input has the greatest rank correlation."""
    X, Y = ensemble(name)
    Y = Y.sel(output=JULES_OUTPUTS) if name == "jules" else Y
    for output in Y["output"][:: -(-Y.sizes["output"] // MOST_OUTPUTS)].values:
        rows = np.flatnonzero(Y.sel(output=output).notnull())
        rows = np.sort(np.random.default_rng(0).permutation(rows)[:MOST_RUNS])
        inputs = X.iloc[rows].loc[:, X.nunique() > 1]
        y: xr.DataArray = Y.sel(output=[output])[rows]
        ordered = inputs.loc[:, inputs.nunique() > 2]
        leading = inputs[ordered.corrwith(y[:, 0].to_series(), method="spearman").abs().idxmax()]
        place = ((leading - leading.min()) / np.ptp(leading)).to_numpy()
        old, new = (place <= 1 / 3, place >= 2 / 3)[:: 1 if upwards else -1]
        yield Problem(inputs[old], y[old], inputs[new], y[new], True)


def coverage(problem: Problem) -> float:
    with warnings.catch_warnings(action="ignore"):
        prediction = be.fit(problem.X, problem.Y, progress=False).predict(problem.new_X)
    return problem.scores(prediction.mean, *prediction.interval(0.95))["coverage"]


def main() -> None:
    each = {}
    for name in ENSEMBLES:
        each[name] = np.mean([*map(coverage, problems_of(name))])
        print(f"{name}: coverage {each[name]:.2f}", flush=True)
    report("mean coverage beyond the runs", np.mean([*each.values()]), "at least 0.88")
