"""Write the saved files that the current format version lacks: python -m tests.saved.make"""

import json
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import bayesemu as be
from bayesemu.emulator.storage import FORMAT_VERSION
from tests.cases import (
    CASES,
    KINDS,
    TIMES,
    Case,
    field,
    fit_kind,
    floored,
    inputs,
    replicated,
    scalar,
    series,
)
from tests.saved.results import digest, further_results

FOLDER = Path(__file__).parent
FORCING = {"heat": pd.Series(np.cos(TIMES), TIMES)}
COMPOSED = 2 * be.kernels.Matern32(inputs="a") * be.kernels.Periodic(2.0, 9.0, inputs="b") + 0.5
# The models of the contract, and the options that a file holds as more than a word or a number.
SAMPLED = CASES | {
    "t-process-composed": Case(be.TProcess(kernel=COMPOSED, trend=["1", "log(a)*b"]), scalar),
    "matrix-t-forced": Case(be.MatrixT(forcing=FORCING), series),
}


def sampled(case):
    """Short chains keep the files small."""
    return case.model.fit(inputs(), case.simulator(inputs()), chains=2, draws=8)


def default(X, simulator, **options):
    return be.fit(X, simulator(X), **options)


def many_runs():
    X = inputs(count=2200)
    return be.LocalGP().fit(X, scalar(X), method="laplace", starts=1)


def logged_input():
    X = inputs()
    return be.AdaptiveGP().fit(X.assign(a=10 ** (X["a"] / 8 - 1)), scalar(X), method="map")


FITS = {
    **{name: partial(sampled, case) for name, case in SAMPLED.items()},
    **{name: partial(fit_kind, name, method="map") for name in KINDS},
    # In these, rules of thumb decide what loading needs.
    "default-stack": partial(default, inputs(count=40), scalar),
    "default-limits": partial(default, inputs(count=40), floored, limits=(0, None)),
    "default-replicates": partial(default, replicated(inputs(count=32)), scalar),
    "default-field": partial(default, inputs(count=40), field),
    "local-gp-many": many_runs,
    "logged-input": logged_input,
}


def two_waves():
    X = be.design.grid({"a": (0, 1), "b": (0, 1)}, 3)
    model = be.TProcess(fixed={"lengthscale": 1, "nugget": 0.1})
    emulator = model.fit(X, X.set_axis(["p", "q"], axis=1))
    seen = be.Observations({"p": 0.5, "q": 0.5}, sd=0.2 / 3)
    first = be.history_match(emulator, seen, {"a": stats.norm(0.5, 0.1)}, constraint="a > b")
    seen = be.Observations({"p": 0.55, "q": 0.5}, sd=0.1 / 3)
    return be.history_match(emulator, seen, previous=first, multivariate=True, samples=2048)


def write_json(path, results):
    values = {name: np.asarray(each).tolist() for name, each in results.items()}
    path.write_text(json.dumps(values) + "\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name, fit in FITS.items():
        if not (path := FOLDER / f"v{FORMAT_VERSION}-{name}.nc").exists():
            emulator = fit()
            emulator.save(path)
            write_json(path.with_suffix(".json"), digest(emulator))
            write_json(FOLDER / "results" / f"{path.stem}.json", further_results(emulator))
    if not (path := FOLDER / "matches" / f"v{FORMAT_VERSION}-two-waves.nc").exists():
        two_waves().save(path)
