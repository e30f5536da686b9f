"""What a saved file must give in every later release."""

import warnings

import numpy as np

from tests.cases import new_inputs

LEFT_OUT = ("mean", "sd", "lower", "upper", "crps", "probability", "log_density")
ROWS = [0, 7, 23]


def digest(emulator):
    """The results that stand beside each file."""
    prediction = emulator.predict(new_inputs())
    return {
        "mean": prediction.mean.values,
        "sd": prediction.sd.values,
        "covariance": emulator.covariance(new_inputs()[:1])[0],
        "lengthscale": emulator.parameters["lengthscale"].mean(("chain", "draw")).values,
        "log_likelihood": emulator.log_likelihood,
    }


def further_results(emulator):
    """Intervals, the covariance between points and leave-one-out, as `results/` holds them."""
    X = new_inputs()
    lower, upper = emulator.predict(X).interval(0.9)
    with warnings.catch_warnings(action="ignore"):  # The files' chains are short.
        left_out = emulator.loo().pointwise.isel(run=ROWS)
    found = {
        "lower": lower,
        "upper": upper,
        "smooth_sd": emulator.predict(X, noise=False).sd,
        "covariance": emulator.covariance(X)[-1],
        **{f"left_out_{name}": left_out[name] for name in LEFT_OUT},
    }
    return {name: np.ravel(values) for name, values in found.items()}
