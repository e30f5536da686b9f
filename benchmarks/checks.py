"""How often `emulator.check()` passes fits that are too sure, and fits whose model is right."""

import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import bayesemu as be
from benchmarks.measure import report

SEEDS = 20
NEW_RUNS = 256
POOR = 0.7  # The coverage of new runs below which a fit is too sure.

Problem = Callable[[pd.DataFrame, int], Any]


def noisy(X: pd.DataFrame, seed: int) -> Any:
    noise = np.random.default_rng(seed).normal(0, 0.15, len(X))
    return np.sin(4 * X["x0"]) + X["x1"] ** 2 + noise


def wavy(X: pd.DataFrame, seed: int) -> Any:
    return np.sin(1 / ((0.7 * X["x0"] + 0.3) * (0.7 * X["x1"] + 0.3)))


def sparse(X: pd.DataFrame, seed: int) -> Any:
    return np.sin(6 * X["x0"] * X["x1"]) + np.abs(X["x2"] - 0.5) + 0.3 * np.sin(9 * X["x3"])


def of_prior(X: pd.DataFrame, seed: int) -> Any:
    """A draw from the process that `TProcess` assumes."""
    return be.TProcess().simulate(X, {"lengthscale": 0.6, "nugget": 1e-3}, seed=seed).to_pandas()


def by(model: be.Model, method: str) -> Callable[..., be.Emulator]:
    return partial(model.fit, method=method)


SMOOTH = be.TProcess(kernel="squared_exponential")
# Each is a fit, a simulator, and the numbers of inputs and of runs.
FLEXIBLE = {
    "AdaptiveGP by MAP, noisy": (by(be.AdaptiveGP(), "map"), noisy, 2, 25),
    "AdaptiveGP by MAP, wavy": (by(be.AdaptiveGP(), "map"), wavy, 2, 25),
    "AdaptiveGP by MAP, 6 inputs": (by(be.AdaptiveGP(), "map"), sparse, 6, 30),
    "TProcess by MLE, 10 inputs": (by(SMOOTH, "mle"), sparse, 10, 30),
    "TProcess by LOO, 6 inputs": (by(SMOOTH, "loo"), sparse, 6, 25),
}
RIGHT = {
    "TProcess by MAP, 25 runs": (by(be.TProcess(), "map"), of_prior, 2, 25),
    "TProcess by MAP, 80 runs": (by(be.TProcess(), "map"), of_prior, 3, 80),
    "TProcess by Laplace, 40 runs": (by(be.TProcess(), "laplace"), of_prior, 3, 40),
    "TProcess by NUTS, 25 runs": (by(be.TProcess(), "nuts"), of_prior, 2, 25),
    "be.fit, 50 runs": (be.fit, of_prior, 3, 50),
}


def trials(fit: Any, simulator: Problem, inputs: int, runs: int) -> Iterator[dict[str, Any]]:
    bounds = {f"x{at}": (0, 1) for at in range(inputs)}
    for seed in range(SEEDS):
        designs = (
            be.design.latin_hypercube(bounds, runs, seed=seed),
            be.design.sobol(bounds, NEW_RUNS),
        )
        X = pd.concat(designs, ignore_index=True)
        y = simulator(X, seed)
        began = time.process_time()
        emulator = fit(X[:runs], y[:runs], seed=seed)
        fitted = time.process_time()
        validation = emulator.check(seed=seed)
        passed = validation.verdict().passed
        yield {
            "passed": passed,
            "refitted": validation.kind == "refitted",
            "time_ratio": (time.process_time() - fitted) / (fitted - began),
            "coverage": emulator.validate(X[runs:], y[runs:]).coverage,
        }


def table_of(cases: dict[str, Any]) -> pd.DataFrame:
    tables = {}
    for name, case in cases.items():
        with warnings.catch_warnings(action="ignore"):
            table = tables[name] = pd.DataFrame(trials(*case))
        poor = table[table["coverage"] < POOR]
        print(
            f"{name}: coverage {table['coverage'].mean():.2f}, passed {table['passed'].sum()} of "
            f"{SEEDS}, and {poor['passed'].sum()} of the {len(poor)} under {POOR}; refitted "
            f"{table['refitted'].sum()}; time over the fit's {table['time_ratio'].median():.1f}",
            flush=True,
        )
    return pd.concat(tables)


def main() -> None:
    flexible, right = table_of(FLEXIBLE), table_of(RIGHT)
    poor = flexible[flexible["coverage"] < POOR]
    report(
        f"share passed of the {len(poor)} that cover under {POOR}",
        poor["passed"].mean(),
        "at most 0.2",
    )
    report(
        f"share passed of the {len(right)} whose model is right",
        right["passed"].mean(),
        "at least 0.9",
    )
