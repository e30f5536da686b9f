"""KernelMixture's defaults against one region, where regions should help and where they cannot."""

import warnings

import numpy as np
import pandas as pd

import bayesemu as be
from benchmarks.functions import FUNCTIONS, wavy
from benchmarks.measure import report
from benchmarks.mixture import DESIGNS


def with_and_without(x: np.ndarray, new: np.ndarray, function) -> np.ndarray:
    """(mixture or one region, interval score or RMSE or coverage)."""
    fits = (be.KernelMixture(regions=each).fit(x, function(x)) for each in ("auto", 1))
    checks = (each.validate(new, function(new)) for each in fits)
    return np.array([[each.interval_score, each.rmse, each.coverage] for each in checks])


def rough() -> None:
    grid = (np.indices((40, 40)).reshape(2, -1).T + 0.5) / 40
    designs = pd.read_csv(DESIGNS, index_col="design").groupby("design")
    ours, plain = np.mean([with_and_without(x.values, grid, wavy) for _, x in designs], axis=0)
    report("wavy, interval score", ours[0], "at most 0.55")
    report("wavy, interval score over one region's", ours[0] / plain[0], "at most 0.75")
    report("wavy, RMSE", ours[1], "at most 0.17")
    report("wavy, coverage", ours[2], "0.92 to 0.98")


def smooth(name: str) -> None:
    function, ratios = FUNCTIONS[name], []
    cube = {f"x{at}": (0, 1) for at in range(function.inputs)}
    for seed in range(3):
        x = be.design.latin_hypercube(cube, 60, seed=seed).values
        ours, plain = with_and_without(x, be.design.sobol(cube, 512).values, function.mean)
        ratios.append(ours[:2] / plain[:2])
    worse = np.mean(ratios, axis=0).max()
    report(f"{name}, the worse of both scores over one region's", worse, "at most 1.1")


def stationary() -> None:
    parameters, alone = {"lengthscale": [0.4, 0.5], "noise_variance": 1e-4}, 0
    for seed in range(12):
        x = be.design.latin_hypercube(dict.fromkeys("ab", (0, 1)), 24, seed=seed)
        y = be.NuggetGP().simulate(x, parameters, seed=seed)
        alone += be.KernelMixture().fit(x, y).parameters.sizes["region"] == 1
    report("of 12 stationary processes, those given one region", alone, "more than 6")


def main() -> None:
    warnings.simplefilter("ignore", be.EmulatorWarning)
    rough()
    for name in ("borehole", "piston"):
        smooth(name)
    stationary()
