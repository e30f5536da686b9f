"""Published numbers, and results on the real ensembles."""

import numpy as np
import pandas as pd
import pytest

import bayesemu as be
from benchmarks.measure import held_out_scores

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


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The chains")
def test_held_out_scores_on_sicopolis(sicopolis):
    scores = held_out_scores(be.SeriesGP().fit, *sicopolis)
    print(scores)
    assert scores["interval_score"] <= 0.56 and scores["rmse"] <= 0.143


def test_the_coverage_check_of_the_stilt_paper(sicopolis, reference):
    X, Y = sicopolis
    entry, withheld = reference["series"]["sicopolis_optimum"], [3, 7, 26, 34, 37, 91, 93, 99, 100]
    kept = X.index.drop([*withheld, 43])
    emulator = be.SeriesGP(**STILT, fixed=entry["fixed"]).fit(X.loc[kept], Y.loc[kept])
    assert round(emulator.validate(X.loc[withheld], Y.loc[withheld]).coverage, 3) == 0.977
