"""The wavy function, and a five-input one. `--quick` uses one design, and point fits."""

import sys
import warnings
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pandas as pd

import bayesemu as be

DESIGNS = Path(__file__).parents[1] / "kernel_mixture" / "wavy_designs.csv"
QUICK = "--quick" in sys.argv
METHOD = "map" if QUICK else "nuts"
GRID = (np.indices((40, 40)).reshape(2, -1).T + 0.5) / 40
SCORES = ["interval_score", "rmse", "coverage"]


def wavy(x):
    return np.sin(1 / np.prod(0.7 * x + 0.3, axis=1))


def five_inputs(X):
    """Our own, in the spirit of section 4.2: a plane, and a wave that dies away along x5."""
    fading = (1 - X["x5"]) / 2
    return 1 + X.iloc[:, :4] @ [1, -0.5, 0.8, 0.3] + 5 * fading**3 * np.sin(45 * fading**2)


def two_inputs():
    designs, rows, chosen = pd.read_csv(DESIGNS, index_col="design"), {}, []
    for number in range(1 if QUICK else 10):
        x = designs.loc[number].to_numpy()
        for name, regions in {"one region": 1, "mixture": "auto"}.items():
            emulator = be.KernelMixture(regions=regions).fit(x, wavy(x), method=METHOD)
            rows[name, number] = emulator.validate(GRID, wavy(GRID)).scores().to_pandas()[SCORES]
        chosen.append(emulator.parameters.sizes["region"])
    print("Section 4.1, the mean over designs. Regions chosen:", *chosen)
    print(pd.DataFrame(rows).T.groupby(level=0).mean().round(3).to_string())
    print("The paper, on its own design: 2.76 and 0.298 for one region, 1.52 and 0.278 for two")


def hypercubes():
    bounds = {f"x{at}": (-1, 1) for at in range(1, 6)}
    X = be.design.latin_hypercube(bounds, 25)
    for seed in range(1, 4):
        X = pd.concat([X, be.design.extend(X, bounds, 25, seed=seed)])
    # The paper's priors, whose δ is √2 of our lengthscale: only x5 is expected to be rough.
    priors = {
        "lengthscale": dist.Gamma(np.array([42.0] * 4 + [4]), np.sqrt(2) * np.array([9] * 4 + [4]))
    }
    batch, rows = X.index // 25, {}
    for name, regions in {"one region": 1, "mixture": 2 if QUICK else "auto"}.items():
        model = be.KernelMixture(
            regions=regions, priors=priors, mixing_terms=["x5"], mixing_method=METHOD
        )
        emulator = model.fit(X, five_inputs(X), method=METHOD, draws=500)
        scores = emulator.cross_validate(groups=batch).pointwise["interval_score"]
        rows[name] = scores.to_series().groupby(batch + 1).mean()
    print("\nSection 4.2, the interval score of each hypercube when it is left out")
    print(pd.DataFrame(rows).T.round(2).rename_axis(columns="hypercube"))
    print("The paper, on its own function: 6.10 6.63 7.25 6.22, and 4.40 4.16 3.92 6.64")


if __name__ == "__main__":
    warnings.simplefilter("ignore", be.EmulatorWarning)
    two_inputs()
    hypercubes()
