"""Calibration to experiments: against truths that it has not seen, and on the spot welds."""

import time
import warnings
from collections.abc import Iterable

import numpy as np
import pandas as pd

import bayesemu as be
from benchmarks.measure import DATA, ensemble, report

STUDIES = 50
BOUNDS = {"load": (0, 1), "rate": (1, 3), "gain": (0.5, 2)}
NOISE_SD = 0.05
QUICK = {"chains": 2, "draws": 250, "progress": False}
CONTROLS = ["load", "current", "thickness"]


def simulate(X: pd.DataFrame) -> pd.Series:
    return (X["gain"] * (1 - np.exp(-X["rate"] * X["load"])) + X["load"] ** 2 / X["rate"]).rename(
        "y"
    )


def studies(seeds: Iterable[int], wrong: bool) -> pd.DataFrame:
    """Return the share of reality's values, and of the true inputs, that the intervals hold.

    Each has eight settings with two repeats. A wrong simulator lacks a wave and a kink.
    """
    X = be.design.latin_hypercube(BOUNDS, 30)
    emulator = be.fit(X, simulate(X), method="map")
    rows = []
    for seed in seeds:
        generator = np.random.default_rng(seed)
        truth = {name: generator.uniform(*BOUNDS[name]) for name in ("rate", "gain")}
        load = np.append(((np.arange(8) + generator.random(8)) / 8).repeat(2), generator.random(10))
        size, phase, kink = wrong * generator.normal(0, 0.2), *generator.random(2)
        real = simulate(pd.DataFrame({"load": load, **truth})).to_numpy()
        real = real + size * (np.sin(5 * load + 7 * phase) + 2 * np.abs(load - kink))
        observed = be.Observations(generator.normal(real[:16], NOISE_SD), at={"load": load[:16]})
        with warnings.catch_warnings(action="ignore"):
            data = be.calibrate(
                emulator,
                observed,
                BOUNDS,
                discrepancy="gp",
                predict_at={"load": load[16:]},
                **QUICK,
            )
        lower, upper = data.predictions["y_real"].quantile([0.025, 0.975], ["chain", "draw"]).values
        ends = {name: np.quantile(data.posterior[name], [0.025, 0.975]) for name in truth}
        held = [ends[name][0] <= value <= ends[name][1] for name, value in truth.items()]
        rows.append([np.mean((lower <= real[16:]) & (real[16:] <= upper)), np.mean(held)])
    return pd.DataFrame(rows, columns=["reality", "inputs"])


def spot_welds() -> None:
    emulator = be.fit(*ensemble("spotweld"))
    welds = pd.read_csv(DATA / "spotweld" / "observed.csv")
    errors, covered = [], []
    for _, own in welds.groupby(CONTROLS):
        others = welds.drop(own.index)
        observed = be.Observations(others["diameter"], at=others[CONTROLS])
        # With short chains, the error of the intervals' ends moves the coverage by 0.05.
        data = be.calibrate(
            emulator, observed, discrepancy="gp", predict_at=own[CONTROLS][:1], progress=False
        )
        draws = data.predictions["diameter_measured"].values
        errors += [*(own["diameter"] - data.predictions["diameter_real"].mean().item())]
        covered += [*own["diameter"].between(*np.quantile(draws, [0.025, 0.975]))]
    report(
        "RMSE of welds at a setting left out", np.sqrt(np.mean(np.square(errors))), "at most 0.61"
    )
    report("coverage", np.mean(covered), "0.92 to 0.98")
    observed = be.Observations(welds["diameter"], at=welds[CONTROLS])
    for words, goal in (("with compilation", "none"), ("once compiled", "under 30")):
        began = time.process_time()
        data = be.calibrate(emulator, observed, discrepancy="gp", progress=False)
        report(f"CPU seconds for all the welds, {words}", time.process_time() - began, goal)
    report("the noise's sd", data.posterior["noise_sd"].mean().item(), "about 0.45")


def synthetic() -> None:
    for wrong, words in ((True, "wrong"), (False, "right")):
        held = studies(range(STUDIES), wrong).mean()
        report(f"coverage of reality, with a {words} simulator", held["reality"], "0.90 to 0.99")
        report("and of the true inputs", held["inputs"], "none" if wrong else "0.90 to 0.99")


def main() -> None:
    synthetic()
    spot_welds()
