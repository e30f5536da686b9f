"""Write the saved files that the current format version lacks: python -m tests.saved.make"""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import bayesemu as be
from bayesemu.emulator.storage import FORMAT_VERSION
from tests.analysis.test_matching import box
from tests.cases import CASES, KINDS, TIMES, Case, fit_kind, inputs, new_inputs, scalar, series

FORCING = {"heat": pd.Series(np.cos(TIMES), TIMES)}
COMPOSED = 2 * be.kernels.Matern32(inputs="a") * be.kernels.Periodic(2.0, 9.0, inputs="b") + 0.5
BY_LAPLACE = ("stack-adaptive",)
# The models of the contract, and the options that a file holds as more than a word or a number.
SAVED_CASES = CASES | {
    "t-process-composed": Case(be.TProcess(kernel=COMPOSED, trend=["1", "log(a)*b"]), scalar),
    "stack-adaptive": Case(be.Stack([be.AdaptiveGP(), be.AdaptiveGP(transform="log")]), scalar),
    "matrix-t-forced": Case(be.MatrixT(forcing=FORCING), series),
}


def digest(emulator):
    """What must stay the same in every later release."""
    prediction = emulator.predict(new_inputs())
    return {
        "mean": prediction.mean.values,
        "sd": prediction.sd.values,
        "covariance": emulator.covariance(new_inputs()[:1])[0],
        "lengthscale": emulator.parameters["lengthscale"].mean(("chain", "draw")).values,
        "log_likelihood": emulator.log_likelihood,
    }


if __name__ == "__main__":
    for name in [*SAVED_CASES, *KINDS]:
        path = Path(__file__).with_name(f"v{FORMAT_VERSION}-{name}.nc")
        if not path.exists():
            options = {"method": "laplace"} if name in BY_LAPLACE else {"chains": 2, "draws": 8}
            with warnings.catch_warnings(action="ignore"):  # Short chains keep the files small.
                if case := SAVED_CASES.get(name):
                    emulator = case.model.fit(inputs(), case.simulator(inputs()), **options)
                else:
                    emulator = fit_kind(name, method="map")
            emulator.save(path)
            values = {key: np.asarray(each).tolist() for key, each in digest(emulator).items()}
            path.with_suffix(".json").write_text(json.dumps(values) + "\n")
    if not (path := Path(__file__).parent / "matches" / f"v{FORMAT_VERSION}-two-waves.nc").exists():
        first = box(0.5, 0.5, 0.2, bounds={"a": stats.norm(0.5, 0.1)}, constraint="a > b")
        path.parent.mkdir(exist_ok=True)
        box(0.55, 0.5, 0.1, previous=first, multivariate=True, samples=2048).save(path)
