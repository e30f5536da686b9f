"""Constrained optima and Pareto fronts beside BoTorch, from the same first runs."""

import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import moocore
import numpy as np
import pandas as pd

import bayesemu as be
from benchmarks.goals import branin, hartmann
from benchmarks.measure import report

SEEDS = 5


def gramacy(x: np.ndarray) -> list[np.ndarray]:
    """Gramacy and others 2016."""
    a, b = x.T
    return [a + b, 1.5 - a - 2 * b - np.sin(2 * np.pi * (a**2 - 2 * b)) / 2, a**2 + b**2 - 1.5]


def pressure_vessel(x: np.ndarray) -> list[np.ndarray]:
    """The cost of a vessel, with plates of any thickness (Sandgren 1990)."""
    shell, head, radius, length = ([0.0625, 0.0625, 10, 10] + x * [1.9375, 1.9375, 90, 190]).T
    cost = 0.6224 * shell * radius * length + 1.7781 * head * radius**2
    cost += 3.1661 * shell**2 * length + 19.84 * shell**2 * radius
    volume = np.pi * radius**2 * (length + 4 * radius / 3)
    return [cost, 0.0193 * radius - shell, 0.00954 * radius - head, 1 - volume / 1_296_000]


def hartmann_in_a_ball(x: np.ndarray) -> list[np.ndarray]:
    """Letham and others 2019."""
    return [hartmann(x), np.linalg.norm(x, axis=1) - 1]


def branin_currin(x: np.ndarray) -> list[np.ndarray]:
    a, b = x.T
    ratio = np.polyval([2300, 1900, 2092, 60], a) / np.polyval([100, 500, 4, 20], a)
    return [branin(15 * x - [5, 0]), -np.expm1(-0.5 / np.maximum(b, 1e-9)) * ratio]


def dtlz2(x: np.ndarray) -> list[np.ndarray]:
    """Its front is an eighth of the unit sphere (Deb and others 2005)."""
    radius = 1 + ((x[:, 2:] - 0.5) ** 2).sum(axis=1)
    up, around = np.pi / 2 * x[:, :2].T
    level = radius * np.cos(up)
    return [level * np.cos(around), level * np.sin(around), radius * np.sin(up)]


class Problem(NamedTuple):
    """The inputs span the unit cube. Objectives are minimised, and limits must not be positive."""

    outputs: Callable[[np.ndarray], list[np.ndarray]]  # The objectives, and then the limits.
    inputs: int
    first: int
    runs: int
    ideal: float  # The least objective, or the greatest hypervolume.
    reference: tuple[float, ...] = ()  # Of the hypervolume. Only BoTorch is told it.

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        return {f"x{at}": (0, 1) for at in range(self.inputs)}

    def __call__(self, X: Any) -> pd.DataFrame:
        return pd.DataFrame(np.column_stack(self.outputs(np.asarray(X)))).add_prefix("y")

    def regret(self, y: np.ndarray) -> float:
        if self.reference:
            return self.ideal - moocore.hypervolume(y, ref=self.reference)
        return y[(y[:, 1:] <= 0).all(axis=1), 0].min(initial=np.inf) - self.ideal


PROBLEMS = {
    "Gramacy": Problem(gramacy, 2, 10, 35, 0.599788052),
    "pressure vessel": Problem(pressure_vessel, 4, 12, 40, 5885.3328),
    "Hartmann in a ball": Problem(hartmann_in_a_ball, 6, 18, 60, -3.322368),
    "Branin-Currin": Problem(branin_currin, 2, 8, 40, 59.3601, (18, 6)),
    "DTLZ2": Problem(dtlz2, 4, 12, 40, 1.1**3 - np.pi / 6, (1.1, 1.1, 1.1)),
}


def ours(problem: Problem, seed: int) -> np.ndarray:
    names = [*problem(np.ones((1, problem.inputs)))]
    count = len(problem.reference) or 1
    study = be.explore(
        problem,
        problem.bounds,
        dict.fromkeys(names[:count], "minimum"),
        constraint=" and ".join(f"{name} <= 0" for name in names[count:]) or None,
        runs=problem.runs,
        first=problem.first,
        seed=seed,
    )
    return study.Y.values


def by_botorch(problem: Problem, seed: int) -> np.ndarray:
    """It has its default models, and the search of its tutorials. It maximises."""
    import torch
    from botorch.acquisition import analytic
    from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
    from botorch.fit import fit_gpytorch_mll
    from botorch.models import ModelListGP, SingleTaskGP
    from botorch.optim import optimize_acqf
    from gpytorch.mlls import SumMarginalLogLikelihood

    torch.manual_seed(seed)
    torch.set_num_threads(1)
    x = torch.tensor(be.design.latin_hypercube(problem.bounds, problem.first, seed=seed).values)
    cube = torch.tensor([*problem.bounds.values()], dtype=x.dtype).T
    while len(y := -torch.tensor(problem(x.numpy()).values)) < problem.runs:
        model = ModelListGP(*(SingleTaskGP(x, column[:, None]) for column in y.T))
        fit_gpytorch_mll(SumMarginalLogLikelihood(model.likelihood, model))
        limits = dict.fromkeys(range(1, y.shape[1]), (0.0, None))
        if problem.reference:
            worst = [-float(each) for each in problem.reference]
            gain = qLogNoisyExpectedHypervolumeImprovement(model, worst, x, prune_baseline=True)
        elif (feasible := (y[:, 1:] >= 0).all(dim=1)).any():
            best = y[feasible, 0].max()
            gain = analytic.LogConstrainedExpectedImprovement(model, best, 0, limits)
        else:
            gain = analytic.LogProbabilityOfFeasibility(model, limits)
        new = optimize_acqf(gain, cube, q=1, num_restarts=10, raw_samples=512)[0]
        x = torch.cat([x, new.detach()])
    return -y.numpy()


def measured(method: Callable[[Problem, int], np.ndarray], name: str) -> np.ndarray:
    """Return the median regret, and the CPU seconds of all the seeds."""
    began = time.process_time()
    regrets = [PROBLEMS[name].regret(method(PROBLEMS[name], seed)) for seed in range(SEEDS)]
    seconds = time.process_time() - began
    each = ", ".join(f"{one:.3g}" for one in sorted(regrets))
    print(f"{name}, {method.__name__}: {each} in {seconds:.0f} s", flush=True)
    return np.array([np.median(regrets), seconds])


def main() -> None:
    warnings.simplefilter("ignore")
    for name in PROBLEMS:
        ratios = measured(ours, name) / measured(by_botorch, name)
        for words, ratio in zip(("median regret", "CPU time"), ratios, strict=True):
            report(f"{words} over BoTorch's", ratio, "at most 1")
