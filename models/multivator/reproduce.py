"""Hankin's three examples. `--quick` skips NUTS and the full GENIE fit, and uses two designs."""

import json
import os
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import bayesemu as be

DATA = Path(
    os.environ.get("BAYESEMU_DATA", Path(__file__).resolve().parents[3] / "shared" / "data")
)
QUICK = "--quick" in sys.argv
METHOD = "map" if QUICK else "nuts"


def toy(entry):
    X, Y = be.read_ensemble(DATA / "toy3/inputs.csv", DATA / "toy3/outputs.csv")
    known = be.Multivator(trend=entry["trend"], fixed=entry["fixed"]).fit(X, Y)
    prediction = known.predict([0.3, 0.4, 0.5, 0.6])
    print("Section 5.1, mean:", prediction.mean.values[0].round(2), "(paper: 8.68 4.99 3.64)")
    print("  variance:", (prediction.sd.values[0] ** 2).round(3), "(paper: 0.781 0.570 0.743)")

    emulator = be.Multivator(trend=entry["trend"]).fit(X, Y, method=METHOD)
    draws = emulator.parameters["correlation"]
    table = draws.quantile([0.025, 0.5, 0.975], ("chain", "draw")).T.to_pandas()
    table["true"] = known.parameters["correlation"].values[0, 0]
    print(f"\nSection 5.2, correlations by {METHOD}:", emulator.convergence or "")
    print(table.round(2))


def two_functions(X):
    wave = np.sin(5 * (X["x"] + X["y"]))
    return pd.DataFrame({"a": wave, "b": 7 * wave + np.sin(20 * (X["x"] - X["y"]))})


def sparse_output():
    square, rows = {"x": (0, 1), "y": (0, 1)}, []
    X_test = be.design.sobol(square, 256)
    for seed in range(2 if QUICK else 10):
        X = be.design.latin_hypercube(square, 33, maximin=False, seed=seed)
        Y = two_functions(X)
        Y.loc[9:, "b"] = np.nan
        alone = be.TProcess(kernel="squared_exponential").fit(X[:9], Y["b"][:9], method=METHOD)
        joint = be.Multivator().fit(X, Y, method=METHOD)
        actual = two_functions(X_test)
        rows.append(
            {
                "univariate": alone.validate(X_test, actual["b"]).rmse,
                "multivariate": float(joint.validate(X_test, actual).scores("output")["rmse"][1]),
            }
        )
    table = pd.DataFrame(rows)
    wins = (table["multivariate"] < table["univariate"]).sum()
    print(
        f"\nSection 6, RMSE of the sparse output, which is lower in {wins} of {len(rows)} designs"
    )
    print(table.agg(["mean", "min", "max"]).round(2))


def genie(entry):
    X, Y = be.read_ensemble(DATA / "genie/inputs.csv", DATA / "genie/pc_scores.csv")
    theirs = entry["log_likelihood_of_staged_isotropic_fit"]
    print(f"Section 7, log likelihood (R, staged: {theirs:.2f})\n")
    for roughness, method in [("a", "staged"), ("a", "mle"), ("b", "mle")][: 3 - QUICK]:
        model, seconds = be.Multivator(roughness=roughness, fixed={"nugget": 0}), []
        for _ in range(2 - QUICK):
            began = time.perf_counter()
            emulator = model.fit(X, Y, method=method)
            seconds.append(f"{time.perf_counter() - began:.1f} s")
        print(
            f"  option {roughness}, {method}: {emulator.log_likelihood:.2f} in",
            ", then ".join(seconds),
        )


if __name__ == "__main__":
    for file in ("toy3/outputs.csv", "genie/pc_scores.csv", "reference.json"):
        if not (DATA / file).exists():
            sys.exit(
                f"This needs {file} in the folder that BAYESEMU_DATA names. The data are published "
                "in R's multivator package, on CRAN. docs/ensembles.md gives the layout."
            )
    warnings.simplefilter("ignore", be.EmulatorWarning)
    reference = json.loads((DATA / "reference.json").read_text())["multivator"]
    genie(reference["genie_pc_scores"])
    toy(reference["toy3"])
    sparse_output()
