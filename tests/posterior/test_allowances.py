"""What an emulator allows for beyond the runs, and between outputs."""

import jax
import numpy as np
import pandas as pd
import pytest

import bayesemu as be
from bayesemu.posterior.copula import shrunk_correlation
from benchmarks import beyond
from tests.cases import fitted, inputs, new_inputs, series, several
from tests.stand_in import StandIn, stand_in, standing_in

pytestmark = pytest.mark.filterwarnings("ignore:Extrapolating")
FAR = pd.DataFrame({"a": [20.0, 50, 70, -10], "b": [0.0, 0, 8, 1]})


def ranges_past(X, points):
    past = np.maximum(points - X.max(), X.min() - points) / (X.max() - X.min())
    return (past - 0.1).clip(lower=0).to_numpy()


def test_the_variance_grows_with_the_distance_and_the_mean_is_kept():
    exact, widened = (stand_in(inputs(), series(inputs()), widen_beyond=on) for on in (False, True))
    before, after = exact.predict(FAR), widened.predict(FAR)
    added = np.outer((ranges_past(exact.X, FAR) ** 2).sum(axis=1), exact.Y.var("run"))
    np.testing.assert_allclose(after.sd**2 - before.sd**2, added, atol=1e-9)
    np.testing.assert_array_equal(after.mean, before.mean)
    assert not added[0].any() and added[1:].all()


def test_under_a_logarithm_it_is_bounded():
    X = inputs()
    emulator = StandIn(transform="log").fit(X, np.exp(X["a"] / 4 + X["b"]), method="map")
    lower, upper = emulator.predict(FAR[2:3]).interval(0.95)
    assert np.log(upper / lower).item() == pytest.approx(2 * 1.96, rel=1e-3)


def together(X):
    """The first two outputs share their noise, and the third has its own."""
    noise = np.random.default_rng(len(X)).normal(size=(2, len(X)))
    return pd.DataFrame({"p": X["a"] + noise[0], "q": 50 * (X["b"] - noise[0]), "r": noise[1]})


@pytest.mark.parametrize("simulator", [series, together])
def test_covariances_samples_and_jax_agree(simulator, float64):
    emulator = stand_in(inputs(), simulator(inputs()), couple_outputs=True)
    prediction, covariance = emulator.predict(FAR), emulator.covariance(FAR)
    sd = prediction.sd.values.ravel()
    np.testing.assert_allclose(np.diag(covariance), sd**2, rtol=1e-9)
    assert np.linalg.eigvalsh(covariance / np.outer(sd, sd)).min() > -1e-9
    draws = emulator.sample(FAR, 20_000).values.reshape(20_000, -1)
    np.testing.assert_allclose((np.cov(draws.T) - covariance) / np.outer(sd, sd), 0, atol=0.04)
    joint = emulator.as_numpyro()
    traced = jax.jit(lambda x: joint(x).covariance_matrix)(FAR.values)
    np.testing.assert_allclose((traced - covariance) / np.outer(sd, sd), 0, atol=1e-5)
    slope = jax.jit(jax.grad(lambda x: joint(x).covariance_matrix[0, 1]))(FAR.values)
    step = 1e-5 * np.eye(4, 2)[:, :1] * [1, 0]
    ends = [emulator.covariance(FAR + sign * step)[0, 1] for sign in (1, -1)]
    assert slope[0, 0] == pytest.approx((ends[0] - ends[1]) / 2e-5, rel=1e-3, abs=1e-6)


def test_outputs_correlate_as_the_errors_of_new_runs_do():
    X, new = inputs(count=100), inputs(1, 2000)
    emulator = stand_in(X, together(X), couple_outputs=True)
    covariance = emulator.covariance(new_inputs(1))
    sd = np.sqrt(np.diag(covariance))
    errors = together(new) - emulator.predict(new).mean.values
    np.testing.assert_allclose(covariance / np.outer(sd, sd), errors.corr(), atol=0.15)
    assert emulator.sample(new_inputs(), 1).shape == (1, 3, 3)


def test_correlations_that_are_only_noise_are_shrunk_away():
    scores = np.random.default_rng(0).normal(size=(40, 30))
    assert abs(np.corrcoef(scores.T) - np.eye(30)).max() > 0.4
    assert abs(shrunk_correlation(scores) - np.eye(30)).max() < 0.1


def test_a_named_model_couples_its_outputs_only_if_asked():
    assert standing_in(several).covariance(FAR)[0, 1] == 0


@pytest.mark.parametrize("on", [False, True])
def test_the_options_are_saved_and_kept_by_an_update_and_by_folds(on, tmp_path):
    X, more = inputs(), inputs(1, 3).clip(*inputs().agg(["min", "max"]).values, axis=1)
    emulator = stand_in(X, together(X), widen_beyond=on, couple_outputs=on)
    emulator.save(tmp_path / "saved.nc")
    for each in (be.load(tmp_path / "saved.nc"), emulator.update(more, together(more))):
        covariance = each.covariance(FAR[2:3])
        plain = stand_in(each.X, each.Y, widen_beyond=False).covariance(FAR[2:3])
        assert (covariance[0, 1] != 0) == (covariance[0, 0] > 1.01 * plain[0, 0]) == on
    sd = emulator.cross_validate(groups=X["a"] > 20).pointwise["sd"]
    other = emulator.refit("map", widen_beyond=not on).cross_validate(groups=X["a"] > 20)
    assert (sd.mean() > other.pointwise["sd"].mean()) == on


@pytest.mark.xdist_group("t-process")
def test_a_named_model_holds_the_truth_beyond_its_runs():
    def simulator(X):
        return X["a"] + X["b"] + 4 * np.maximum(X["a"] - 0.45, 0) ** 2 + 0.1 * np.sin(5 * X["b"])

    bounds = {"a": (0, 1), "b": (0, 1)}
    X, new = be.design.latin_hypercube(bounds, 25), be.design.sobol(bounds, 128)
    X["a"], new["a"] = X["a"] / 3, (2 + new["a"]) / 3
    default, own = (
        be.TProcess().fit(X, simulator(X), method="map", **options).validate(new, simulator(new))
        for options in ({}, {"widen_beyond": False})
    )
    assert default.coverage > 0.8 and own.coverage < 0.1


def test_the_variance_of_adaptive_gp_grows_to_the_priors_on_both_sides():
    emulator = fitted("adaptive-gp")
    for sign in (1, -1):
        far = pd.DataFrame({"a": 20 + sign * np.array([15, 30, 1e3, 1e6]), "b": 0.5})
        sd = emulator.predict(far).sd.values
        assert (np.diff(sd[:3]) > 0).all() and sd[3] > emulator.Y.std()


@pytest.mark.slow
def test_the_default_carries_a_trend_on_and_holds_the_truth():
    def simulate(X):
        return 2 + 3 * X["a"] + np.sin(3 * X["b"]) * X["c"]

    X = be.design.latin_hypercube(dict.fromkeys("abc", (0, 1)), 60)
    emulator = be.fit(X, simulate(X))
    far = pd.DataFrame({"a": [1.5, 2, 5, -1], "b": 0.5, "c": 0.5})
    prediction = emulator.predict(far)
    np.testing.assert_allclose(prediction.mean, simulate(far), rtol=0.1, atol=0.3)
    assert (abs(prediction.mean - simulate(far).values) < 2 * prediction.sd).all()
    match = be.history_match(emulator, be.Observations(8.5, sd=0.1), {"a": (0, 3)}, samples=1000)
    assert match.allows(far[1:2]).item()


@pytest.mark.slow
def test_a_real_ensemble_is_covered_from_far_off(data):
    """Without the allowance, no run of it is."""
    (problem,) = beyond.problems_of("pbx9501_gold")
    assert beyond.coverage(problem) > 0.88
