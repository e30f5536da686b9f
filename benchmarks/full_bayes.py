"""The default beside `method="nuts"`, on the real ensembles of up to 150 runs."""

import warnings
from functools import partial

import numpy as np

import bayesemu as be
from benchmarks.measure import report, timed
from benchmarks.problems import Problem, of_ensemble

ENSEMBLES = (
    *("korea", "spotweld", "toy3", "gadget", "qv500", "pulmonary", "sicopolis", "genie"),
    *("jetscape", "antarctic"),
)
MOST_OUTPUTS = 6  # Evenly spaced, since each is sampled by itself.


def problem_of(name: str) -> Problem:
    problem = of_ensemble(name)
    if (count := problem.Y.sizes.get("output", 0)) <= MOST_OUTPUTS:
        return problem
    some = slice(None, None, -(-count // MOST_OUTPUTS))
    return problem._replace(Y=problem.Y.isel(output=some), new_Y=problem.new_Y.isel(output=some))


def interval_score(problem: Problem, method: str) -> float:
    seconds, emulator = timed(partial(be.fit, problem.X, problem.Y, method=method))
    prediction = emulator.predict(problem.new_X)
    scores = problem.scores(prediction.mean, *prediction.interval(0.95))
    chains = emulator.convergence
    print(
        f"  {method}: score {scores['interval_score']:.3f}, coverage {scores['coverage']:.2f}, "
        f"{seconds:.0f} s, R-hat {chains.r_hat:.3f}, "
        f"{chains.divergences} divergences, {emulator.model!r:.200}",
        flush=True,
    )
    return scores["interval_score"]


def main() -> None:
    ratios = []
    for name in ENSEMBLES:
        problem = problem_of(name)
        print(f"{name}, {len(problem.X)} runs", flush=True)
        with warnings.catch_warnings(action="ignore"):
            default, sampled = (interval_score(problem, method) for method in ("auto", "nuts"))
        ratios.append(sampled / default)
    report(
        "NUTS's interval score over the default's", np.exp(np.log(ratios).mean()), "at most 1.05"
    )
