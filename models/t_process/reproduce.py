"""The thesis's recipe beside the defaults, on the built-in simulator. `--quick` skips NUTS.

The thesis's own ensembles are not public, so none of its figures can be computed here.
"""

import sys
import warnings

import numpyro.distributions as dist
import pandas as pd

import bayesemu as be


def main():
    warnings.filterwarnings("ignore", "Extrapolating")
    bounds = be.simulators.CLIMATE_BOUNDS
    X, X_test = (be.design.latin_hypercube(bounds, count, seed=count) for count in (32, 100))
    y, y_test = (
        be.simulators.climate(each).sel(output="temperature", time=2000) for each in (X, X_test)
    )

    # Gamma priors of shape 4, as in the thesis. Their modes are each input's range, and 1e-4.
    priors = {
        "lengthscale": {
            name: dist.Gamma(4.0, 3 / (high - low)) for name, (low, high) in bounds.items()
        },
        "nugget": dist.Gamma(4.0, 3e4),
    }
    thesis = be.TProcess(
        kernel="squared_exponential", trend="quadratic", best_terms=3, priors=priors
    )
    fits = {"thesis, loo": (thesis, "loo"), "defaults, map": (be.TProcess(), "map")}
    if "--quick" not in sys.argv:
        fits["defaults, nuts"] = (be.TProcess(), "nuts")
    rows = {
        name: model.fit(X, y, method=method).validate(X_test, y_test).scores().to_pandas()
        for name, (model, method) in fits.items()
    }
    print("Warming in 2000 (K), from 32 runs, tested on 100")
    print(pd.DataFrame(rows).T.round(4).to_string())


if __name__ == "__main__":
    main()
