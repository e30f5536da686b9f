"""Published numbers, and results on the real ensembles."""

import numpy as np
import pandas as pd
import pytest

import bayesemu as be

STILT = {"kernel": "squared_exponential", "time_scale": "constant"}


def ensemble(name, data):
    if name == "toy":
        theta = np.arange(21.0)
        return pd.DataFrame({"theta": theta}), np.outer(np.sin(theta), (1 + np.arange(11)) ** 2)
    return be.read_ensemble(data / name / "inputs.csv", data / name / "outputs.csv")


@pytest.mark.parametrize("stage", ["start", "optimum"])
@pytest.mark.parametrize("name", ["toy", "korea", "sicopolis"])
def test_stilt_log_likelihoods_to_the_digits_given(name, stage, data, reference):
    entry = reference["series"][f"{name}_{stage}"]
    emulator = be.SeriesGP(**STILT, trend=entry["trend"], fixed=entry["fixed"]).fit(
        *ensemble(name, data)
    )
    digits = len(str(entry["log_likelihood"]).partition(".")[2])
    assert round(emulator.log_likelihood, digits) == entry["log_likelihood"]


def test_stilt_prediction(sicopolis, reference):
    entry = reference["series"]["sicopolis_optimum"]
    emulator = be.SeriesGP(**STILT, trend=entry["trend"], fixed=entry["fixed"]).fit(*sicopolis)
    expected = entry["prediction"]
    prediction = emulator.predict(expected["inputs"])
    np.testing.assert_allclose(
        prediction.mean.sel(time=expected["time"])[0], expected["mean"], rtol=1e-6
    )
    np.testing.assert_allclose(prediction.sd**2, expected["variance"], rtol=1e-6)
    covariance = emulator.covariance(expected["inputs"])
    assert covariance[0, 1] == pytest.approx(expected["covariance_1840_1841"], rel=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_stilt_optimum_is_reached_from_our_own_starts(sicopolis, seed):
    model = be.SeriesGP(**STILT, trend="linear", beta="ols")
    assert model.fit(*sicopolis, method="mle", seed=seed).log_likelihood >= -485611.17
