"""`be.fit(method="map")` on larger ensembles, against the peers' point fits."""

import importlib
from functools import partial

from benchmarks import scoreboard
from benchmarks.measure import in_new_process, report, timed
from benchmarks.problems import of_function
from benchmarks.scoreboard import OURS
from benchmarks.synthetic import SCORES

FUNCTION = "Friedman"
RUNS = (300, 1000)
TOOLS = scoreboard.TOOLS | {OURS: partial(scoreboard.ours, method="map")}
MODULES = {
    OURS: "bayesemu.choice.choice",
    "scikit-learn": "sklearn.gaussian_process",
    "GPJax": "gpjax",
    "SMT": "smt.surrogate_models",
}


def _measure(tool: str, runs: int) -> dict[str, float]:
    """Seconds to fit and to predict the held-out runs, with compilation but without imports."""
    importlib.import_module(MODULES[tool])
    problem = of_function(FUNCTION, runs // 5)
    seconds, predicted = timed(partial(TOOLS[tool], problem))
    again = {"again": timed(partial(TOOLS[tool], problem))[0]} if tool == OURS else {}
    return {"seconds": seconds, **again, **problem.scores(*predicted)}


def main() -> None:
    for runs in RUNS:
        results = {tool: in_new_process(_measure, tool, runs)[0] for tool in TOOLS}
        for tool, result in results.items():
            print(
                f"{runs} runs, {tool}:",
                ", ".join(f"{key} {each:.3g}" for key, each in result.items()),
            )
        own = results.pop(OURS)
        faster = results["scikit-learn"]["seconds"] / own["again"]
        report("times faster than scikit-learn, once compiled", faster, "at least 5")
        for peer in ("GPJax", "SMT"):
            faster = results[peer]["seconds"] / own["seconds"]
            report(f"times faster than {peer}, with compilation", faster, "over 1")
        for score in SCORES:
            best = min(result[score] for result in results.values())
            report(f"{score} over the best peer's", own[score] / best, "at most 1")
