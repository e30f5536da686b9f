"""What `be.fit`, calibration and matching cost with many outputs, inputs or cells."""

import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import bayesemu as be
from benchmarks.measure import DATA, in_new_process, report
from benchmarks.problems import of_ensemble

BOUNDS = dict.fromkeys("abc", (0, 1))


def cpu_seconds(function: Callable[..., Any], *arguments: Any, **options: Any) -> float:
    began = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        function(*arguments, **options)
    return time.process_time() - began


def unrelated_outputs() -> float:
    generator = np.random.default_rng(0)
    x = generator.random((200, 10))
    Y = pd.DataFrame(np.sin(x @ generator.normal(size=(10, 200)) / 2) + 3).add_prefix("y")
    return cpu_seconds(be.fit, x, Y)


def many_inputs() -> float:
    x = np.random.default_rng(0).random((150, 300))
    return cpu_seconds(be.fit, x, 2 * x[:, 0] + np.sin(4 * x[:, 1]) + x[:, 2] * x[:, 3])


def jetscape() -> tuple[float, float]:
    """Time the real calibration. Then take each held-out run, with those errors, as observed."""
    problem = of_ensemble("jetscape")
    emulator = be.fit(problem.X, problem.Y)
    real = pd.read_csv(DATA / "jetscape" / "observed.csv", index_col=0)
    seconds = cpu_seconds(be.calibrate, emulator, be.Observations(real["value"], sd=real["sd"]))
    every = pd.concat([problem.X, problem.new_X])
    bounds = {name: (each.min(), each.max()) for name, each in every.items()}
    held = []
    for (_, truth), run in zip(problem.new_X.iterrows(), problem.new_Y, strict=True):
        observed = be.Observations(run.to_series(), sd=real["sd"])
        with warnings.catch_warnings(action="ignore"):
            posterior = be.calibrate(emulator, observed, bounds, draws=250).posterior
        ends = posterior.quantile([0.025, 0.975])
        held += [ends[name][0] <= value <= ends[name][1] for name, value in truth.items()]
    return seconds, float(np.mean(held))


def maps(X: pd.DataFrame, rows: int) -> xr.DataArray:
    a, b, c = X.to_numpy().T
    lat, lon = np.linspace(-88, 88, rows), np.arange(2 * rows) * 180 / rows
    north, east = np.meshgrid(np.radians(lat), np.radians(lon), indexing="ij")
    patterns = [np.cos(north), np.sin(north) * np.cos(east), np.sin(2 * east) * np.cos(north)]
    values = 280 + np.tensordot(np.c_[3 * a, np.sin(3 * b), a * c], patterns, 1)
    return xr.DataArray(values, {"lat": lat, "lon": lon}, ("run", "lat", "lon"))


def match_of_map(rows: int) -> float:
    X = be.design.latin_hypercube(BOUNDS, 60)
    observed = be.Observations(maps(be.design.sobol(BOUNDS, 8), rows)[0], sd=0.1)
    return cpu_seconds(be.history_match, be.fit(X, maps(X, rows)), observed, BOUNDS)


def main() -> None:
    seconds = in_new_process(unrelated_outputs)[0]
    report("CPU seconds for 200 unrelated outputs of 200 runs", seconds, "under 240")
    report("CPU seconds for 300 inputs of 150 runs", in_new_process(many_inputs)[0], "under 120")
    seconds, held = in_new_process(jetscape)[0]
    report("CPU seconds to calibrate jetscape", seconds, "under 120")
    report("share of true inputs within their 95% intervals", held, "at least 0.9")
    few, many = (in_new_process(match_of_map, rows)[0] for rows in (24, 76))
    print(f"A match takes {few:.1f} CPU seconds for 1,152 cells, and {many:.1f} for 11,552.")
    report("time of a match, for ten times the cells", many / few, "at most 2")
