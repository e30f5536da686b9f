"""GENIE's explained variances, and held-out scores. `--quick` skips NUTS."""

import os
import sys
import warnings
from pathlib import Path

import pandas as pd

import bayesemu as be

DATA = Path(
    os.environ.get("BAYESEMU_DATA", Path(__file__).resolve().parents[3] / "shared" / "data")
)


def main():
    for file in ("genie/inputs.csv", "genie/temperature.nc"):
        if not (DATA / file).exists():
            sys.exit(
                f"This needs {file} in the folder that BAYESEMU_DATA names. The data are published "
                "in R's multivator package, on CRAN. docs/ensembles.md gives the layout."
            )
    warnings.filterwarnings("ignore", "Extrapolating")
    X, Y = be.read_ensemble(DATA / "genie/inputs.csv", DATA / "genie/temperature.nc")
    for weights in ("area", None):
        shares = be.WeightedPCA(4, weights).fit(Y).explained_variance
        print(f"Explained variance with weights={weights}:", shares.values.round(5))

    held, rows = X.index % 4 == 0, {}
    spread = float(Y[~held].var("run").mean()) ** 0.5
    for method in ["map"] if "--quick" in sys.argv else ["map", "nuts"]:
        emulator = be.FieldPCA().fit(X[~held], Y[~held], method=method)
        scores = emulator.validate(X[held], Y[held])
        rows[method] = {
            "components": emulator.pca().sd.size,
            "rmse": scores.rmse / spread,
            "interval score": scores.interval_score / spread,
            "coverage": scores.coverage,
        }
    print("\nEvery fourth run held out, over the spread of the others")
    print(pd.DataFrame(rows).T.round(3).to_string())


if __name__ == "__main__":
    main()
