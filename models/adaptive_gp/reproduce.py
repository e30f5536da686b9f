"""AdaptiveGP beside TProcess, on a function that is far from stationary."""

import warnings

import numpy as np
import pandas as pd

import bayesemu as be


def runs(count, seed):
    X = be.design.latin_hypercube(dict.fromkeys("abc", (0, 1)), count, seed=seed, maximin=False)
    y = np.exp(np.sin(8 * X["a"] ** 3) + X["b"] + X["c"])
    return X.assign(c=10 ** (3 * X["c"])), y


def main():
    warnings.filterwarnings("ignore", "Extrapolating")
    rows = {
        repr(model): model.fit(*runs(60, 0), method="laplace").validate(*runs(500, 1)).scores()
        for model in (be.AdaptiveGP(), be.TProcess())
    }
    print("From 60 runs by Laplace's method, tested on 500")
    print(
        pd.DataFrame({name: each.to_pandas() for name, each in rows.items()}).T.round(3).to_string()
    )


if __name__ == "__main__":
    main()
