"""Two published calibrations to real measurements, each from an empty cache."""

import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayesemu as be
from bayesemu.inference.arviz_bridge import import_arviz
from benchmarks.measure import DATA, ensemble, in_new_process, report

JETSCAPE = {"A_plus_C": (0, 1.5), "A_share": (0, 1), "B": (0, 20), "D": (0, 20), "Q": (1, 4)}


def _calibrated(name: str, path: Path, bounds: Any) -> tuple[Any, float]:
    table = pd.read_csv(DATA / name / "observed.csv", index_col="output")
    began = time.process_time()
    data = be.calibrate(be.load(path), be.Observations(table["value"], sd=table["sd"]), bounds)
    return data, time.process_time() - began


def calibrated(name: str, bounds: Any = None) -> tuple[tuple[Any, float], float]:
    """Return the result with its CPU seconds, and the peak memory in GB."""
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        be.fit(*ensemble(name)).save(path := Path(folder) / "emulator.nc")
        return in_new_process(_calibrated, name, path, bounds)


def main() -> None:
    (data, _), _ = calibrated("jetscape", JETSCAPE)
    report("jetscape: median χ²", float(data.posterior_predictive["chi_square"].median()), "550")
    width = np.ptp(np.quantile(data.posterior["B"], [0.05, 0.95])) / (0.9 * JETSCAPE["B"][1])
    report("jetscape: the 90% interval of B over the prior's", width, "0.45")
    middle = float((abs(data.posterior["A_share"] - 0.5) < 0.1).mean())
    report("jetscape: draws in the middle fifth of A_share", middle, "at least 0.2")

    (data, seconds), memory = calibrated("sims")
    report("sims: CPU seconds", seconds, "240")
    report("sims: GB", memory, "2")
    r_hat = max(float(import_arviz().rhat(each.values)) for each in data.posterior.values())
    report("sims: R-hat less 1", r_hat - 1, "0.01")
    best = pd.read_csv(DATA / "sims/published.csv", index_col="input")["map"]
    below = np.array([(data.posterior[name] < value).mean() for name, value in best.items()])
    print(f"sims: 99% intervals hold {(abs(below - 0.5) < 0.495).sum()} of {best.size} best values")
