"""`be.fit` on a stochastic simulator, against hetGPy. Each fit has a new process."""

from functools import partial

import numpy as np
import xarray as xr

from benchmarks.measure import in_new_process, report, timed
from benchmarks.peers import emulate, hetgpy
from benchmarks.problems import REPLICATES, Problem, of_ensemble
from benchmarks.scoreboard import ours


def of_ato(copies: int) -> Problem:
    """More copies of the replicates are drawn about each point's mean and sd."""
    problem = of_ensemble("ato")
    if copies == 1:
        return problem
    y = problem.Y.values.reshape(-1, REPLICATES["ato"], 1)
    drawn = np.random.default_rng(0).normal(
        y.mean(1), y.std(1), (len(y), copies * REPLICATES["ato"])
    )
    X = problem.X.loc[problem.X.index.repeat(copies)].reset_index(drop=True)
    Y = xr.DataArray(drawn.reshape(-1, 1), {"run": X.index, "output": problem.Y["output"]})
    return problem._replace(X=X, Y=Y)


def _score(peer: bool, copies: int) -> dict[str, float]:
    problem = of_ato(copies)
    seconds, predicted = timed(partial(partial(emulate, hetgpy) if peer else ours, problem))
    return {**problem.scores(*predicted), "seconds": seconds}


def main() -> None:
    cases = {"bayesemu": (False, 1), "with ten times as many": (False, 10), "hetGPy": (True, 1)}
    own, more, peer = rows = [in_new_process(_score, *each)[0] for each in cases.values()]
    for name, row in zip(cases, rows, strict=True):
        print(f"{name}:", *(f"{key} {each:.3g}" for key, each in row.items()))
    report("interval score", own["interval_score"], "at most 0.68")
    report("time over hetGPy's", own["seconds"] / peer["seconds"], "at most 1")
    report("time for ten times the replicates", more["seconds"] / own["seconds"], "at most 2")
