"""LocalGP's error as the runs grow, on a rough function. `--quick` stops at 4,000 runs."""

import sys

import numpy as np
import pandas as pd

import bayesemu as be


def runs(count, seed):
    x = np.random.default_rng(seed).random((count, 3))
    return x, np.abs(np.sin(9 * x[:, 0] * x[:, 1])) + np.sin(20 * x[:, 2] ** 2) / 4


def main():
    rows = {}
    for count in (3000, 4000) if "--quick" in sys.argv else (3000, 30_000, 300_000):
        emulator = be.LocalGP().fit(*runs(count, 0), method="laplace", starts=1)
        rows[count] = emulator.validate(*runs(2000, 1)).scores().to_pandas()
    print("By Laplace's method, tested on 2,000 new runs")
    print(pd.DataFrame(rows).T.rename_axis("runs").round(4).to_string())


if __name__ == "__main__":
    main()
