"""`be.fit` against the plain model, on the test functions and on the ten ensembles cut short."""

from functools import partial

import numpy as np
import pandas as pd

from bayesemu.choice.choice import by_shape
from bayesemu.data.runs import gather
from benchmarks.functions import FUNCTIONS
from benchmarks.measure import report
from benchmarks.problems import ENSEMBLES, RUNS_PER_INPUT, Problem, of_ensemble, of_function
from benchmarks.scoreboard import ours


def _ratios(problem: Problem) -> pd.Series:
    plain = type(by_shape(gather(problem.X, problem.Y))[0])()
    fits = None, partial(plain.fit, method="map")
    own, other = (pd.Series(problem.scores(*ours(problem, fit))) for fit in fits)
    return (own / other).drop("coverage").combine_first(own[["coverage"]])


def main() -> None:
    ensembles = {name: of_ensemble(name, per_input=5) for name in ENSEMBLES}
    functions = {
        (name, each): of_function(name, each) for name in FUNCTIONS for each in RUNS_PER_INPUT
    }
    for problems in (ensembles, functions):
        table = pd.DataFrame({name: _ratios(each) for name, each in problems.items()}).T
        print(table.round(2).to_string())
        report("RMSE over the plain model's, at worst", table["rmse"].max(), "at most 1.3")
        report(
            "interval score over it, geometric mean",
            np.exp(np.log(table["interval_score"]).mean()),
            "none",
        )
        report("mean coverage", table["coverage"].mean(), "none")
