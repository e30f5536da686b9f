"""`be.fit` at its defaults on ten real ensembles, against the best peer that comes with the data.

Each ensemble has a new process, so that every time includes compilation.
"""

import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import bayesemu as be
from benchmarks.measure import DATA, in_new_process, report, timed
from benchmarks.peers import PEERS, emulate
from benchmarks.problems import ENSEMBLES, Problem, of_ensemble

OURS = "bayesemu"


def ours(problem: Problem, fit: Any = None, **options: Any) -> tuple[Any, ...]:
    with warnings.catch_warnings(action="ignore"):
        emulator = (fit or be.fit)(problem.X, problem.Y, progress=False, **options)
        prediction = emulator.predict(problem.new_X)
    return prediction.mean, *prediction.interval(0.95)


TOOLS = {OURS: ours, **{name: partial(emulate, peer) for name, peer in PEERS.items()}}


def _score(tool: str, name: str) -> dict[str, float]:
    problem = of_ensemble(name)
    seconds, predicted = timed(partial(TOOLS[tool], problem))
    return {**problem.scores(*predicted), "seconds": seconds}


def table_of(tool: str) -> pd.DataFrame:
    best = pd.read_csv(DATA / "peers.csv").groupby("ensemble")["interval_score"].min()
    rows = {}
    for name in ENSEMBLES:
        rows[name] = in_new_process(_score, tool, name)[0]
        rows[name]["ratio"] = rows[name]["interval_score"] / best[name]
        print(
            f"{tool} on {name}:",
            *(f"{key} {each:.4g}" for key, each in rows[name].items()),
            flush=True,
        )
    return pd.DataFrame(rows).T


def main() -> None:
    table = table_of(OURS)
    ratios, coverage = table["ratio"], table["coverage"]
    report(
        "interval score over the best peer's, geometric mean", np.exp(np.log(ratios).mean()), "0.62"
    )
    report("the median", ratios.median(), "at most 0.92")
    report("the worst", ratios.max(), "at most 1.05")
    report("mean coverage", coverage.mean(), "0.93 to 0.97")
    report("least coverage", coverage.min(), "at least 0.88")
    peer = table_of("scikit-learn")["seconds"].sum()
    report("time over scikit-learn's, from four starts", table["seconds"].sum() / peer, "at most 1")
