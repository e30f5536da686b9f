"""`be.fit` on the published folds of two ensembles, against the 32 emulators scored there."""

import warnings

import pandas as pd

import bayesemu as be
from benchmarks.measure import DATA, ensemble, report


def main() -> None:
    for name in ("pbx9501_gold", "pbx9501_nickel"):
        X, Y = ensemble(name)
        folds = pd.read_csv(DATA / name / "folds.csv", index_col="run")["fold"].loc[X.index]
        scores = []
        for fold in folds.unique():
            held = (folds == fold).to_numpy()
            with warnings.catch_warnings(action="ignore"):
                emulator = be.fit(X[~held], Y[~held], progress=False)
                scores.append(emulator.validate(X[held], Y[held]).crps)
        others = pd.read_csv(DATA / name / "published.csv").groupby("method")["CRPS"].mean()
        ours = sum(scores) / len(scores)
        print(f"{name}: CRPS {ours:.4g}, and {others.idxmin()} {others.min():.4g}")
        report("our rank", 1 + (others < ours).sum(), "1")
