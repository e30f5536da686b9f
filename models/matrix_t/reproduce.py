"""Urban and Fricker's study on the built-in simulator: a grid against a Latin hypercube."""

import sys
import warnings

import numpy as np
import numpyro.distributions as dist
import pandas as pd

import bayesemu as be


def main():
    warnings.filterwarnings("ignore", "Extrapolating")
    bounds, step = be.simulators.CLIMATE_BOUNDS, 10 if "--quick" in sys.argv else 1

    def simulate(X):
        return be.simulators.climate(X)[..., ::step]

    X_test = be.design.latin_hypercube(bounds, 40, seed=1)
    designs = {
        "grid": be.design.grid(bounds, 3),
        "hypercube": be.design.latin_hypercube(bounds, 81),
    }
    # As in the paper, the priors are uniform over plausible ranges. The ranges are our own.
    spans = np.ptp(list(bounds.values()), axis=1)
    priors = {
        "lengthscale": dist.Uniform(spans / 10, 5 * spans),
        "time_lengthscale": dist.Uniform(1, 10),
    }
    model = be.MatrixT(kernel="squared_exponential", priors=priors)
    checks = {
        name: model.fit(X, simulate(X), method="map").validate(X_test, simulate(X_test))
        for name, X in designs.items()
    }
    grid, hypercube = (each.scores(["output", "run"])["rmse"] for each in checks.values())
    table = {
        "median RMSE, grid": grid.median("run"),
        "median RMSE, hypercube": hypercube.median("run"),
        "median ratio": (grid / hypercube).median("run"),
        "runs of 40 that the hypercube wins": (hypercube < grid).sum("run"),
        **{f"coverage, {name}": each.scores("output")["coverage"] for name, each in checks.items()},
    }
    rows = pd.DataFrame(
        {name: np.asarray(each) for name, each in table.items()}, grid["output"].values
    )
    print(rows.T.to_string(float_format="{:.3g}".format))
    print("The paper: the hypercube's RMSE is several times smaller for almost every run.")


if __name__ == "__main__":
    main()
