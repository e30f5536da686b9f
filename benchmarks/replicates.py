"""`be.fit` on a stochastic simulator, against hetGPy. Each fit has a new process."""

from functools import partial

import numpy as np
import xarray as xr

from benchmarks.measure import ensemble, in_new_process, report, timed
from benchmarks.peers import emulate, hetgpy
from benchmarks.problems import Problem
from benchmarks.scoreboard import ours

REPLICATES = 10


def of_ato(copies: int = 1, split: int = 0) -> Problem:
    """Every fourth point is held out. More copies are drawn about each point's mean and sd."""
    X, Y = ensemble("ato")
    held = np.arange(len(X)) // REPLICATES % 4 == split
    if copies == 1:
        return Problem(X[~held], Y[~held], X[held], Y[held], True)
    y = Y[~held].values.reshape(-1, REPLICATES, 1)
    drawn = np.random.default_rng(0).normal(y.mean(1), y.std(1), (len(y), copies * REPLICATES))
    more = X[~held].loc[X.index[~held].repeat(copies)].reset_index(drop=True)
    Y_more = xr.DataArray(drawn.reshape(-1, 1), {"run": more.index, "output": Y["output"]})
    return Problem(more, Y_more, X[held], Y[held], True)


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
