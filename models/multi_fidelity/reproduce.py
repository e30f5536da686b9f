"""The example of Forrester, Sóbester and Keane (2007), with 11 cheap runs and 4 dear ones."""

import numpy as np
import pandas as pd

import bayesemu as be


def dear(x):
    return (6 * x - 2) ** 2 * np.sin(12 * x - 4)


def main():
    x, new = np.linspace(0, 1, 11), np.linspace(0, 1, 101)
    few = np.isin(np.arange(11), [0, 4, 6, 10])
    Y = pd.DataFrame({"cheap": dear(x) / 2 + 10 * x - 10, "dear": np.where(few, dear(x), np.nan)})
    joint = be.MultiFidelity(levels=["cheap", "dear"]).fit(x[:, None], Y, method="laplace")
    alone = be.TProcess(trend="constant").fit(x[few, None], dear(x[few]), method="laplace")
    means = {
        "with the cheap runs": joint.predict(new[:, None]).mean.sel(output="dear"),
        "without them": alone.predict(new[:, None]).mean,
    }
    print(f"link {joint.parameters['link'].mean():.3f}")
    for name, mean in means.items():
        print(f"RMSE {name} {np.sqrt(np.mean((mean.values - dear(new)) ** 2)):.3f}")


if __name__ == "__main__":
    main()
