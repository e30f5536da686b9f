"""`MultiFidelity` against SMT's MFK, on nested designs, since MFK asks for them."""

import warnings
from functools import partial

import numpy as np
import pandas as pd

import bayesemu as be
from benchmarks.measure import report

DESIGNS = 10


def forrester(x: np.ndarray, cheap: bool = False) -> np.ndarray:
    """Forrester, Sóbester and Keane (2007)."""
    dear = (6 * x[:, 0] - 2) ** 2 * np.sin(12 * x[:, 0] - 4)
    return dear / 2 + 10 * (x[:, 0] - 0.5) - 5 if cheap else dear


def currin(x: np.ndarray, cheap: bool = False) -> np.ndarray:
    """With the cheap version of Xiong, Qian and Wu (2013)."""
    if cheap:
        steps = [(a, b) for a in (-0.05, 0.05) for b in (-0.05, 0.05)]
        return np.mean([currin(x + step) for step in steps], axis=0)
    a, b = x[:, 0], np.maximum(x[:, 1], 1e-9)
    ratio = np.polyval([2300, 1900, 2092, 60], a) / np.polyval([100, 500, 4, 20], a)
    return (1 - np.exp(-1 / (2 * b))) * ratio


def unrelated(x: np.ndarray) -> np.ndarray:
    return np.sin(9 * x[:, 0] + 1) * np.cos(7 * x[:, -1] - 2)


CASES = {forrester: (1, 6, 15), currin: (2, 10, 40)}  # Inputs, dear runs and cheap runs.


def _ours(x: np.ndarray, cheap: np.ndarray, dear: np.ndarray, new: np.ndarray) -> np.ndarray:
    Y = pd.DataFrame({"cheap": pd.Series(cheap), "dear": pd.Series(dear)})
    emulator = be.MultiFidelity(levels=["cheap", "dear"]).fit(x, Y, method="laplace")
    return emulator.predict(new).mean.sel(output="dear").values


def _smt(x: np.ndarray, cheap: np.ndarray, dear: np.ndarray, new: np.ndarray) -> np.ndarray:
    from smt.applications.mfk import MFK

    model = MFK(theta0=[1.0] * x.shape[1], print_global=False, seed=0)
    model.set_training_values(x, cheap, name=0)
    model.set_training_values(x[: len(dear)], dear)
    model.train()
    return model.predict_values(new)[:, 0]


def _alone(x: np.ndarray, cheap: np.ndarray, dear: np.ndarray, new: np.ndarray) -> np.ndarray:
    """The same kernel and trend, without the cheap runs."""
    model = be.TProcess(kernel=be.MultiFidelity().kernel, trend="constant")
    return model.fit(x[: len(dear)], dear, method="laplace").predict(new).mean.values


def main() -> None:
    for function, (inputs, few, many) in CASES.items():
        bounds, errors = {f"x{at}": (0, 1) for at in range(inputs)}, []
        new, related = be.design.sobol(bounds, 512).to_numpy(), partial(function, cheap=True)
        fits = (_ours, related), (_smt, related), (_ours, unrelated), (_alone, unrelated)
        for seed in range(DESIGNS):
            first = be.design.sobol(bounds, few, seed=seed)
            x = pd.concat([first, be.design.extend(first, bounds, many - few, seed=seed)]).values
            with warnings.catch_warnings(action="ignore"):
                means = [fit(x, cheap(x), function(x[:few]), new) for fit, cheap in fits]
            errors.append(np.sqrt(np.mean((means - function(new)) ** 2, axis=1)))
        own, peer, misled, alone = np.exp(np.log(errors).mean(axis=0))
        print(f"{function.__name__}: RMSE {own:.3g}, SMT {peer:.3g}, dear runs alone {alone:.3g}")
        report("RMSE over SMT's", own / peer, "at most 1")
        report("with an unrelated cheap level, over ignoring it", misled / alone, "at most 1.1")
