"""The stilt paper's three fits and its coverage check, beside ours. `--quick` skips NUTS."""

import os
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import bayesemu as be

DATA = Path(
    os.environ.get("BAYESEMU_DATA", Path(__file__).resolve().parents[3] / "shared" / "data")
)
STILT = {"kernel": "squared_exponential", "time_scale": "constant"}
WITHHELD, SKIPPED = [3, 7, 26, 34, 37, 91, 93, 99, 100], [43]
# Each has the model's options, and the paper's log likelihood, rho, kappa, zeta and phi.
FITS = {
    "toy": (
        {"trend": ["1", "time"], "beta": "ols"},
        [-464.4824, 0.98242, 1076.06, 0.00240862, 3.93464],
    ),
    "korea": (
        {"trend": ["1", "sigma", "time"], "beta": "profile"},
        [-858.4463, 0.616698, 9.24879e-5, 1.10326, 6.45065, 4.396],
    ),
    "sicopolis": (
        {"trend": "linear", "beta": "ols"},
        [-485611.17, 0.999989, 5829746.77, 41528.99, 13.476, 20.1, 199.578, 5.723, 10.9015],
    ),
}


def ensemble(name):
    if name == "toy":
        theta = np.arange(21.0)
        return pd.DataFrame({"theta": theta}), np.outer(np.sin(theta), (1 + np.arange(11)) ** 2)
    return be.read_ensemble(DATA / name / "inputs.csv", DATA / name / "outputs.csv")


def in_paper_terms(emulator):
    found = emulator.parameters.isel(chain=0, draw=0)
    return {
        "log likelihood": emulator.log_likelihood,
        "rho": float(found["rho"]),
        "kappa": float(found["variance"]),
        "zeta": float(found["variance"] * found["nugget"]),
        **(np.sqrt(2) * found["lengthscale"].to_series().add_prefix("phi ")),
    }


def main():
    for file in ("sicopolis/outputs.csv", "korea/outputs.csv"):
        if not (DATA / file).exists():
            sys.exit(
                f"This needs {file} in the folder that BAYESEMU_DATA names. The data are published "
                "in R's stilt package, on CRAN. docs/ensembles.md gives the layout."
            )
    warnings.filterwarnings("ignore", "Extrapolating")
    for name, (options, published) in FITS.items():
        X, Y = ensemble(name)
        emulator = be.SeriesGP(**STILT, **options).fit(X, Y, method="mle")
        table = (
            pd.Series(in_paper_terms(emulator), name="bayesemu").to_frame().assign(paper=published)
        )
        print(table.rename_axis(columns=name).to_string(float_format="{:.9g}".format), end="\n\n")

    # As in the paper, the parameters stay at their values for the whole ensemble.
    kept = X.index.drop(WITHHELD + SKIPPED)
    same = be.SeriesGP(**STILT, fixed=dict(emulator.parameters)).fit(X.loc[kept], Y.loc[kept])
    coverage = same.validate(X.loc[WITHHELD], Y.loc[WITHHELD]).coverage
    print(f"Coverage of the nine withheld runs: {coverage:.4f} (paper: 0.9768)\n")

    held, rows = X.index % 4 == 0, {}
    spread = float(Y[~held].var("run").mean()) ** 0.5
    default = "map" if "--quick" in sys.argv else "nuts"
    for model, method in ((emulator.model, "mle"), (be.SeriesGP(), default)):
        scores = model.fit(X[~held], Y[~held], method=method).validate(X[held], Y[held])
        rows[f"{model.time_scale}, {method}"] = {
            "rmse": scores.rmse / spread,
            "interval score": scores.interval_score / spread,
            "coverage": scores.coverage,
        }
    print("SICOPOLIS with every fourth run held out, over the spread of the others")
    print(pd.DataFrame(rows).T.round(3).to_string())


if __name__ == "__main__":
    main()
