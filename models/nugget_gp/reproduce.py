"""The paper's stationary emulator of the wavy function. `--quick` uses two designs, not ten."""

import sys
import warnings
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pandas as pd

import bayesemu as be

DESIGNS = Path(__file__).parents[1] / "kernel_mixture" / "wavy_designs.csv"
GRID = (np.indices((40, 40)).reshape(2, -1).T + 0.5) / 40


def wavy(x):
    return np.sin(1 / np.prod(0.7 * x + 0.3, axis=1))


def paper_model(y):
    """Its priors are for inputs on [-1, 1] and a standardised output, and its δ is √2 of ours."""
    return be.NuggetGP(
        kernel="squared_exponential",
        priors={
            "lengthscale": dist.Gamma(4.0, 4 * 2 * np.sqrt(2)),
            "variance": dist.InverseGamma(2.0, y.var()),
        },
        fixed={"noise_variance": 1e-4 * y.var()},
    )


def main():
    warnings.simplefilter("ignore", be.EmulatorWarning)
    designs = pd.read_csv(DESIGNS, index_col="design")
    rows = {}
    for number in range(2 if "--quick" in sys.argv else 10):
        x = designs.loc[number].to_numpy()
        for name, model in {
            "paper's priors": paper_model(wavy(x)),
            "defaults": be.NuggetGP(),
        }.items():
            rows[name, number] = (
                model.fit(x, wavy(x)).validate(GRID, wavy(GRID)).scores().to_pandas()
            )
    print("The wavy function from 24 runs: the mean over designs")
    print(pd.DataFrame(rows).T.groupby(level=0).mean().round(3).to_string())
    print("The paper, on its own design and test set: RMSE 0.298, interval score 2.76")


if __name__ == "__main__":
    main()
