"""`be.fit` at its defaults on every real ensemble, against the best peer and the last release.

Each ensemble has a new process, so that every time includes compilation.
"""

import time
import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayesemu import fit as default_fit  # Now, so that importing it is not timed.
from benchmarks.measure import DATA, in_new_process, report
from benchmarks.peers import PEERS, emulate
from benchmarks.problems import Problem, of_ensemble

OURS = "bayesemu"
# The interval scores in docs/benchmarks.md at 6df8081. Its others come with the data.
RELEASE = {
    **{"sicopolis": 0.401, "genie": 1.296, "citycovid": 0.312, "jules": 1.830, "mhd": 0.092},
    **{"onera": 1.621, "parflow": 0.485, "tsunami": 0.100, "pbx9501_gold": 0.452},
    **{"pbx9501_nickel": 0.100, "solar_cell": 0.00024, "naca0012": 0.55, "ato": 0.49},
}


def ours(problem: Problem, fit: Any = None, **options: Any) -> tuple[Any, ...]:
    with warnings.catch_warnings(action="ignore"):
        emulator = (fit or default_fit)(problem.X, problem.Y, progress=False, **options)
        prediction = emulator.predict(problem.new_X)
    return prediction.mean, *prediction.interval(0.95)


TOOLS = {OURS: ours, **{name: partial(emulate, peer) for name, peer in PEERS.items()}}


def score(name: str, split: int = 0) -> dict[str, float]:
    problem = of_ensemble(name, split)
    began = time.process_time()
    predicted = ours(problem)
    return {**problem.scores(*predicted), "cpu_seconds": time.process_time() - began}


def main() -> None:
    peers = pd.read_csv(DATA / "peers.csv").groupby("ensemble")["interval_score"].min()
    release = RELEASE | dict(pd.read_csv(DATA / "release.csv", index_col=0)["interval_score"])
    rows = {}
    for name, peer in peers.items():
        row = rows[name] = in_new_process(score, name)[0]
        row["over_peer"] = row["interval_score"] / peer
        row["over_release"] = row["interval_score"] / release[name]
        print(f"{name}:", *(f"{key} {each:.4g}" for key, each in row.items()), flush=True)
    table = pd.DataFrame(rows).T
    means = np.exp(np.log(table).mean())
    report("interval score over the best peer's, geometric mean", means["over_peer"], "0.62")
    report("the median", table["over_peer"].median(), "at most 0.92")
    report("over the release's, geometric mean", means["over_release"], "at most 0.95")
    report("the worst", table["over_release"].max(), "at most 1.15")
    report("mean coverage", table["coverage"].mean(), "0.94 to 0.97")
    report("least coverage", table["coverage"].min(), "at least 0.88")
