"""`be.fit` on thousands of runs and more, against GPBoost's Vecchia approximation.

Each fit has a new process, so that every time includes compilation.
"""

from functools import partial

from benchmarks.measure import in_new_process, report, timed
from benchmarks.peers import emulate, gpboost
from benchmarks.problems import of_ensemble, of_rough_function
from benchmarks.scoreboard import ours

GOALS = {"solar_cell": "0.006", 100_000: "the peer's"}


def _score(name: str | int, peer: bool) -> dict[str, float]:
    problem = of_ensemble(name) if isinstance(name, str) else of_rough_function(name)
    seconds, predicted = timed(partial(partial(emulate, gpboost) if peer else ours, problem))
    return {**problem.scores(*predicted), "seconds": seconds}


def measured(name: str | int, peer: bool = False) -> dict[str, float]:
    """On an ensemble, or on so many runs of the rough function."""
    row, peak = in_new_process(_score, name, peer)
    figures = (f"{key} {each:.3g}" for key, each in (row | {"GB": peak}).items())
    print(f"{'GPBoost' if peer else 'bayesemu'} on {name}:", *figures, flush=True)
    return row


def main() -> None:
    for name, goal in GOALS.items():
        own, peer = measured(name), measured(name, peer=True)
        report("interval score", own["interval_score"], f"at most {goal}")
        report("time over GPBoost's", own["seconds"] / peer["seconds"], "at most 0.33")
