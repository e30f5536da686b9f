"""Runs chosen for a goal: an optimum beside SMT's EGO, and probabilities of failure."""

import time
import warnings

import numpy as np
import pandas as pd
from scipy import integrate, stats

import bayesemu as be
from benchmarks.measure import report

SEEDS = 10
NORMALS = {"u": stats.norm(), "v": stats.norm()}
HARTMANN_WEIGHTS = np.array([1, 1.2, 3, 3.2])
HARTMANN_RATES = np.array(
    [
        [10, 3, 17, 3.5, 1.7, 8],
        [0.05, 10, 17, 0.1, 8, 14],
        [3, 3.5, 1.7, 10, 17, 8],
        [17, 8, 0.05, 10, 0.1, 14],
    ]
)
HARTMANN_CENTRES = 1e-4 * np.array(
    [
        [1312, 1696, 5569, 124, 8283, 5886],
        [2329, 4135, 8307, 3736, 1004, 9991],
        [2348, 1451, 3522, 2883, 3047, 6650],
        [4047, 8828, 8732, 5743, 1091, 381],
    ]
)


def branin(X: pd.DataFrame | np.ndarray) -> np.ndarray:
    a, b = np.asarray(X).T
    valley = b - 5.1 * a**2 / (4 * np.pi**2) + 5 * a / np.pi - 6
    return valley**2 + 10 * (1 - 1 / (8 * np.pi)) * np.cos(a) + 10


def hartmann(X: pd.DataFrame | np.ndarray) -> np.ndarray:
    squares = HARTMANN_RATES * (np.asarray(X)[:, None] - HARTMANN_CENTRES) ** 2
    return -np.exp(-squares.sum(axis=-1)) @ HARTMANN_WEIGHTS


def four_branches(X: pd.DataFrame | np.ndarray) -> np.ndarray:
    """A series system, which fails above 0 (Echard, Gayton and Lemaire 2011, with k = 6)."""
    u, v = np.asarray(X).T
    curved = 3 + 0.1 * (u - v) ** 2 - np.abs(u + v) / np.sqrt(2)
    return -np.minimum(curved, 6 / np.sqrt(2) - np.abs(u - v))


# Each has its bounds, its minimum, the first runs and the budget.
PROBLEMS = {
    branin: ({"a": (-5, 10), "b": (0, 15)}, 5 / (4 * np.pi), 10, 30),
    hartmann: ({f"x{at}": (0, 1) for at in range(6)}, -3.322368, 24, 72),
}


def ours(function, seed: int) -> float:
    bounds, _, first, runs = PROBLEMS[function]
    study = be.explore(function, bounds, "minimum", runs=runs, first=first, seed=seed)
    return float(study.Y.min())


def by_smt(function, seed: int) -> float:
    """It starts from the same design, with its defaults: expected improvement, and kriging."""
    from smt.applications import EGO
    from smt.design_space import DesignSpace
    from smt.surrogate_models import KRG

    bounds, _, first, runs = PROBLEMS[function]
    start = be.design.latin_hypercube(bounds, first, seed=seed).to_numpy()
    space = DesignSpace(np.array([*bounds.values()], float), seed=seed)
    surrogate = KRG(design_space=space, print_global=False)
    search = EGO(n_iter=runs - first, criterion="EI", xdoe=start, surrogate=surrogate, seed=seed)
    return float(search.optimize(fun=lambda x: function(x)[:, None])[4].min())


def optima() -> None:
    for function, (_, minimum, *_) in PROBLEMS.items():
        found = []
        for method in (ours, by_smt):
            began = time.process_time()
            regret = np.median([method(function, seed) for seed in range(SEEDS)]) - minimum
            found.append(np.array([regret, time.process_time() - began]))
            print(f"{function.__name__}, {method.__name__}: {regret:.2g} in {found[-1][1]:.0f} s")
        for words, ratio in zip(("median regret", "CPU time"), found[0] / found[1], strict=True):
            report(f"{words} over SMT's", ratio, "at most 1")


def failure(seed: int, runs: int = 100) -> np.ndarray:
    """Return the probability, and the ends of its interval."""
    study = be.explore(four_branches, NORMALS, 0.0, runs=runs, batch=4, seed=seed)
    found = be.propagate(study.emulator, NORMALS, threshold=0.0, seed=seed)
    return np.array([found[f"exceedance{end}"] for end in ("", "_lower", "_upper")])


def reliability() -> None:
    truth = np.mean(four_branches(np.random.default_rng(0).standard_normal((2 * 10**7, 2))) > 0)
    middle, lower, upper = np.array([failure(seed) for seed in range(SEEDS)]).T / truth
    print(f"over the truth, {truth:.5f}:", *np.round([middle, lower, upper], 3), sep="\n")
    report("seeds within 5%", np.sum(np.abs(middle - 1) < 0.05), "9 of 10")
    report("intervals that hold it", np.sum((lower <= 1) & (upper >= 1)), "9 of 10")


def curved(X: pd.DataFrame | np.ndarray) -> np.ndarray:
    """A wavy parabola along the first two inputs' diagonal, which the others shift a little."""
    u, v, *others = np.asarray(X).T
    along, across = (u + v) / np.sqrt(2), (u - v) / np.sqrt(2)
    return along + 0.3 * np.sum(others, axis=0) - 0.1 * across**2 - 0.4 * np.sin(1.5 * across)


def rare_failure(inputs: int, seeds: range = range(SEEDS), runs: int = 60) -> None:
    """The truth is a quadrature across the diagonal."""
    sd = np.sqrt(1 + 0.09 * (inputs - 2))
    level, normals = 4.8 * sd, {f"x{at}": stats.norm() for at in range(inputs)}

    def given(across: float) -> float:
        bend = 0.1 * across**2 + 0.4 * np.sin(1.5 * across)
        return stats.norm.pdf(across) * stats.norm.sf((level + bend) / sd)

    truth, found = integrate.quad(given, -8, 8, epsabs=0)[0], []
    for seed in seeds:
        study = be.explore(curved, normals, level, runs=runs, batch=5, seed=seed)
        chance = be.propagate(study.emulator, normals, threshold=level, seed=seed)
        found.append([chance[f"exceedance{end}"] / truth for end in ("", "_lower", "_upper")])
    middle, lower, upper = np.transpose(found)
    print(f"{inputs} inputs, over the truth, {truth:.3g}:", *np.round(found, 3).T, sep="\n")
    report("seeds within 25%", np.sum(np.abs(middle - 1) < 0.25), "8 of 10")
    report("intervals that hold it", np.sum((lower <= 1) & (upper >= 1)), "9 of 10")


def exact_tails() -> None:
    X = be.design.latin_hypercube(dict.fromkeys(NORMALS, (-7, 7)), 16)
    emulator = be.fit(X, X.sum(axis=1) / np.sqrt(2))
    for truth in 10.0 ** -np.arange(3, 10):
        began = time.process_time()
        found = be.propagate(emulator, NORMALS, threshold=stats.norm.isf(truth))["exceedance"]
        report(f"a chance of {truth:g}, over the truth", found.item() / truth, "0.67 to 1.5")
        report("CPU seconds", time.process_time() - began, "10")


def main() -> None:
    warnings.simplefilter("ignore")
    optima()
    reliability()
    exact_tails()
    rare_failure(2)
    rare_failure(6)
