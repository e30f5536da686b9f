"""Writing a default out changes nothing."""

import inspect

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesemu as be
from bayesemu.inference.arviz_bridge import groups_of
from tests.stand_in import stand_in

pytestmark = pytest.mark.xdist_group("defaults")
SQUARE = {"a": (0, 1), "b": (0, 1)}
X = be.design.latin_hypercube(SQUARE, 14)
SPANS = {name: (X[name].min(), X[name].max()) for name in X}
TRUTH = pd.DataFrame({"a": [0.4], "b": [0.6]})


def series(X, count):
    a, b = X.to_numpy().T[:, :, None]
    times = np.arange(1.0, count + 1)
    return pd.DataFrame(np.sin(2 * a + times / 9) + np.exp(-times * b / 8), X.index, times)


def signature_defaults(function):
    parameters = inspect.signature(function).parameters.values()
    return {each.name: each.default for each in parameters if each.default is not each.empty}


@pytest.mark.slow
@pytest.mark.parametrize("count", [3, 30])
def test_each_default_of_a_match(count):
    emulator = stand_in(X, series(X, count))
    observed = be.Observations(series(TRUTH, count).iloc[0], sd=0.05)
    plain = be.history_match(emulator, observed, samples=2048)
    documented = {"bounds": SPANS, "cutoff": 3, "rank": 1, "multivariate": count > 10}
    for name, value in [*signature_defaults(be.history_match).items(), *documented.items()]:
        if name != "samples":
            restated = be.history_match(emulator, observed, samples=2048, **{name: value})
            assert repr(restated) == repr(plain), name
            pd.testing.assert_frame_equal(restated.points, plain.points)
    every = be.history_match(emulator, observed, **documented, samples=100_000)
    assert 0 < every.fraction == be.history_match(emulator, observed).fraction < 0.5


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Nothing is left")
def test_a_cutoff_of_3_keeps_the_truth_among_many_values():
    """Judged one by one, these 200 values would rule it out in 42% of trials."""
    emulator, generator = stand_in(X, series(X, 200)), np.random.default_rng(0)
    near = {"a": (0.399, 0.401), "b": 0.6}
    lost = {None: 0, False: 0}
    for _ in range(12):
        seen = be.Observations(series(TRUTH, 200).iloc[0] + generator.normal(0, 0.1, 200), sd=0.1)
        for multivariate in lost:
            options = {"cutoff": 3, "multivariate": multivariate, "samples": 16}
            match = be.history_match(emulator, seen, near, **options)
            lost[multivariate] += not match.allows(TRUTH).item()
    assert lost[None] <= 1 and lost[False] >= 3


def assert_same_calibration(arguments, common, documented):
    """Options that are given together could only hide each other if they cancelled exactly."""
    plain = groups_of(be.calibrate(*arguments, **common))
    for restated in (signature_defaults(be.calibrate), documented):
        groups = groups_of(be.calibrate(*arguments, **restated | common))
        assert [*groups] == [*plain]
        for name, group in groups.items():
            xr.testing.assert_identical(group, plain[name])
    return plain


@pytest.mark.slow
def test_each_default_of_a_calibration_to_a_series():
    observed = be.Observations(series(TRUTH, 30).iloc[0], sd=0.01)
    documented = {"bounds": SPANS, "priors": {}, "fixed": {"noise_sd": 0, "discrepancy_sd": 0}}
    plain = assert_same_calibration((stand_in(X, series(X, 30)), observed), {}, documented)
    assert "left-out errors" in plain["posterior"].attrs["emulator_error"]


@pytest.mark.slow
def test_each_default_of_a_calibration_at_settings():
    emulator = stand_in(X, (np.sin(2 * X["a"]) + X["b"]).rename("sag"))
    at = {"a": [0.2, 0.5, 0.8]}
    observed = be.Observations(np.sin(2 * np.array(at["a"])) + 0.6, at=at, sd=0.05)
    documented = {"kernel": "matern52", "predict_at": at, "fixed": {"noise_sd": 0}}
    plain = assert_same_calibration((emulator, observed), {"discrepancy": "gp"}, documented)
    assert "its own covariance" in plain["posterior"].attrs["emulator_error"]
