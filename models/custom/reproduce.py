"""A kernel that knows of a yearly cycle, beside the default. `--quick` makes point fits."""

import sys
import warnings

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd

import bayesemu as be

BOUNDS = {"a": (0, 1), "b": (0, 1), "day": (0, 1700)}


def simulator(X):
    season = np.exp(np.sin(2 * np.pi * X["day"] / 365))
    return (1 + X["a"]) * season + np.sin(3 * X["b"])


def seasonal():
    lengthscale = numpyro.sample("lengthscale", dist.LogNormal(0.0, 1.0).expand([2]))
    cycle = numpyro.sample("cycle", dist.LogNormal(0.0, 1.0))
    nugget = numpyro.sample("nugget", dist.LogNormal(-6.0, 2.0))
    smooth = be.kernels.Matern52(lengthscale, inputs=["a", "b"])
    yearly = be.kernels.Periodic(cycle, period=365.0, inputs=["day"])
    return smooth * yearly + be.kernels.Nugget(nugget)


def main():
    warnings.filterwarnings("ignore", "Extrapolating")
    X, X_test = be.design.latin_hypercube(BOUNDS, 40), be.design.sobol(BOUNDS, 256)
    method = "map" if "--quick" in sys.argv else "nuts"
    rows = {
        repr(model): model.fit(X, simulator(X), method=method)
        .validate(X_test, simulator(X_test))
        .scores()
        .to_pandas()
        for model in (be.Custom(seasonal), be.TProcess())
    }
    print("A seasonal output over 1,700 days, from 40 runs, tested on 256")
    print(pd.DataFrame(rows).T.round(3).to_string())


if __name__ == "__main__":
    main()
