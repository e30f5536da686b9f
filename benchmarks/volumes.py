"""Nested waves whose volumes are known: a thin shell, cut by thin slabs."""

import warnings

import numpy as np
import pandas as pd
from scipy.special import gamma

import bayesemu as be
from benchmarks.measure import report

SEEDS = 5
SQUARED_RADII = (0.2, 0.21)
SLABS = (1e-3, 1e-3, 1e-4)  # Their thickness. Each wave after the first adds one.


def shell(size: int) -> float:
    """Return its volume in so many dimensions."""
    return np.pi ** (size / 2) / gamma(size / 2 + 1) * np.diff(np.power(SQUARED_RADII, size / 2))[0]


def waves(size: int, seed: int) -> pd.DataFrame:
    """A quadratic trend makes the emulator exact, so the match allows just the true region."""
    bounds = {f"x{at}": (-0.5, 0.5) for at in range(size)}
    X = be.design.latin_hypercube(bounds, 15 * size, maximin=False)
    outputs = [(X**2).sum(axis=1), *(X[f"x{at}"] for at in range(len(SLABS)))]
    ranges = [SQUARED_RADII, *((-each / 2, each / 2) for each in SLABS)]
    match = None
    for y, ends in zip(outputs, ranges, strict=True):
        emulator = be.TProcess(trend="quadratic").fit(X, y.rename("y"), method="map", starts=1)
        observed = be.Observations(within={"y": ends})
        match = be.history_match(emulator, observed, bounds, previous=match, seed=seed)
    truths = [shell(size - at) * np.prod(SLABS[:at]) for at in range(len(ranges))]
    return match.history.assign(truth=truths)


def main() -> None:
    warnings.simplefilter("ignore")
    each = [waves(size, seed) for size in (5, 8) for seed in range(SEEDS)]
    table = pd.concat(each)
    gaps = (table["fraction"] - table["truth"]).abs() / table["fraction_error"]
    print(f"{len(table)} waves, from {table['truth'].max():.1e} to {table['truth'].min():.1e}")
    report("that grew", sum((one["fraction"].diff() > 0).sum() for one in each), "0")
    report("that were empty", (table["fraction"] == 0).sum(), "0")
    report("the greatest gap from the truth, in stated errors", gaps.max(), "at most 3")
    report("their root mean square", np.sqrt((gaps**2).mean()), "about 1")
    report("the greatest relative error", (table["fraction_error"] / table["truth"]).max(), "none")
