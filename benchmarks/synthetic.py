"""`be.fit` at its defaults against other emulators, on test functions and the simulator.

Each tool takes each family of problems in a new process, so its first fit includes compilation.
"""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.measure import in_new_process, report, timed
from benchmarks.problems import FAMILIES
from benchmarks.scoreboard import OURS, TOOLS

SCORES = ["rmse", "interval_score"]


def _score(tool: str, family: str) -> list[dict[str, Any]]:
    rows = []
    for per_input, make in FAMILIES[family].items():
        problem = make()
        seconds, predicted = timed(partial(TOOLS[tool], problem))
        name = f"{family} {per_input}"
        rows.append({"case": name, "tool": tool, **problem.scores(*predicted), "seconds": seconds})
    return rows


def score_family(family: str) -> pd.DataFrame:
    tables = []
    for tool in TOOLS:
        rows, peak = in_new_process(_score, tool, family)
        tables.append(pd.DataFrame(rows).assign(family=family, gigabytes=peak))
    return pd.concat(tables).set_index(["family", "case", "tool"]).sort_index()


def over_best_peer(table: pd.DataFrame) -> pd.DataFrame:
    """Each tool's scores over those of the best peer, which is chosen for each case and score."""
    best = table.drop(index=OURS, level="tool")[SCORES].groupby("case").min()
    return table[SCORES].div(best, level="case")


def summarise(table: pd.DataFrame) -> None:
    ratios = over_best_peer(table)
    summary = np.exp(np.log(ratios).groupby("tool").mean())
    totals = {"coverage": "mean", "seconds": "sum", "gigabytes": "max"}
    print("\nGeometric means over the best peer, mean coverage, total time and peak memory")
    print(summary.join(table.groupby("tool").agg(totals)).round(3).to_string())
    print("\nOurs over the best peer, by family")
    own = np.log(ratios.xs(OURS, level="tool"))
    print(np.exp(own.groupby("family").mean()).round(2).to_string())
    report("interval score over the best peer's", summary.loc[OURS].interval_score, "at most 0.9")
    report("RMSE over the best peer's", summary.loc[OURS].rmse, "at most 1")


def main() -> None:
    tables = []
    for family in FAMILIES:
        tables.append(score_family(family))
        print(tables[-1].droplevel("family").to_string(float_format="{:.4g}".format), flush=True)
    summarise(pd.concat(tables))
