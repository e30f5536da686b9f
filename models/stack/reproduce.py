"""A stack beside its members, on the built-in simulator's warming in 2000."""

import warnings

import pandas as pd

import bayesemu as be


def main():
    warnings.filterwarnings("ignore", "Extrapolating")
    bounds = be.simulators.CLIMATE_BOUNDS
    X, X_test = be.design.latin_hypercube(bounds, 40), be.design.sobol(bounds, 256)
    y, y_test = (
        be.simulators.climate(each).sel(output="temperature", time=2000) for each in (X, X_test)
    )
    members = [be.TProcess(), be.AdaptiveGP()]
    rows = {
        repr(model): model.fit(X, y, method="laplace").validate(X_test, y_test).scores().to_pandas()
        for model in (*members, be.Stack(members))
    }
    print("From 40 runs by Laplace's method, tested on 256")
    print(pd.DataFrame(rows).T.round(4).to_string())


if __name__ == "__main__":
    main()
