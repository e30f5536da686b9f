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
# The interval scores of the last release, d6bab64.
RELEASE = {
    **{"antarctic": 0.05998, "ato": 0.4965, "cam6": 3.158, "citycovid": 0.3106, "e3mg": 0.2590},
    **{"fish": 1.042, "framed": 2.87, "gadget": 0.1276, "genie": 1.353, "jetscape": 0.5209},
    **{"jules": 1.735, "lgbb": 0.09935, "metawards": 0.6144, "mhd": 0.09508, "mitr": 0.1178},
    **{"naca0012": 0.5829, "onera": 1.708, "parflow": 0.4712, "pbx9501_gold": 0.4464},
    **{"pbx9501_nickel": 0.09970, "pulmonary": 0.4422, "qv500": 1.578, "sicopolis": 0.3878},
    **{"sims": 1.05, "solar_cell": 8.017e-5, "spotweld": 2.275, "tsunami": 0.1008},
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
    rows = {}
    for name, peer in peers.items():
        row = rows[name] = in_new_process(score, name)[0]
        row["over_peer"] = row["interval_score"] / peer
        row["over_release"] = row["interval_score"] / RELEASE[name]
        print(f"{name}:", *(f"{key} {each:.4g}" for key, each in row.items()), flush=True)
    table = pd.DataFrame(rows).T
    means = np.exp(np.log(table).mean())
    report("interval score over the best peer's, geometric mean", means["over_peer"], "0.62")
    report("the median", table["over_peer"].median(), "at most 0.92")
    report("over the release's, geometric mean", means["over_release"], "at most 0.96")
    report("the worst", table["over_release"].max(), "at most 1.05")
    report("mean coverage", table["coverage"].mean(), "0.94 to 0.97")
    report("CPU seconds in all", table["cpu_seconds"].sum(), "at most the release's")
    report("least coverage", table["coverage"].min(), "at least 0.88")
