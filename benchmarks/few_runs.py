"""`be.fit` on the ten real ensembles cut to five runs for each input, against the plain model."""

from functools import partial

import numpy as np
import pandas as pd

import bayesemu as be
from bayesemu.choice.choice import by_shape
from bayesemu.data.runs import gather
from benchmarks.measure import report
from benchmarks.problems import ENSEMBLES, of_ensemble
from benchmarks.scoreboard import ours


def main() -> None:
    rows = {}
    for name in ENSEMBLES:
        problem = of_ensemble(name, per_input=5)
        plain = by_shape(gather(problem.X, problem.Y))[0]
        fits = be.fit, partial(plain.fit, method="map")
        own, other = (pd.Series(problem.scores(*ours(problem, fit))) for fit in fits)
        rows[name] = own.add_prefix("our ").combine_first((own / other).drop("coverage"))
        print(name, len(problem.X), "runs:", rows[name].round(3).to_dict(), flush=True)
    table = pd.DataFrame(rows).T
    report("RMSE over the plain model's, at worst", table["rmse"].max(), "at most 1.3")
    report(
        "interval score over it, geometric mean",
        np.exp(np.log(table["interval_score"]).mean()),
        "none",
    )
    report("mean coverage", table["our coverage"].mean(), "none")
