"""Runs on a limit, taken as censored."""

import numpy as np
import pytest
from scipy import stats

import bayesemu as be
from bayesemu.distributions.hurdle import Hurdle
from bayesemu.distributions.student import StudentT
from tests import oracles
from tests.cases import floored, inputs, jumping, new_inputs, scalar

pytestmark = [
    pytest.mark.xdist_group("tobit"),
    pytest.mark.filterwarnings("ignore:Extrapolating"),
]


@pytest.mark.parametrize(
    ("ends", "thresholds"),
    [((0, np.inf), (0, np.inf)), ((0, np.inf), (2, np.inf)), ((0, 9), (1.5, 4))],
)
def test_a_hurdle_has_the_moments_quantiles_and_scores_of_its_draws(ends, thresholds):
    latent = stats.norm(2.5, 1.5).ppf((np.arange(200_000) + 0.5) / 200_000)
    draws = np.select([latent < thresholds[0], latent > thresholds[1]], ends, latent)
    normal = StudentT(np.full(len(draws[::100]), 2.5), np.array(2.25), np.inf)
    hurdle = Hurdle(normal, np.array(ends, float), np.array(thresholds, float))
    np.testing.assert_allclose(np.array(hurdle.moments())[:, 0], [draws.mean(), draws.var()], 1e-3)
    for level in (0.02, 0.5, 0.97):
        assert hurdle.quantile(level)[0] == pytest.approx(np.quantile(draws, level), abs=1e-3)
    assert stats.kstest(hurdle.cdf(draws[::100]), "uniform").statistic < 0.01
    assert hurdle.log_density(np.zeros(1))[0] == pytest.approx(np.log(np.mean(draws == 0)), 1e-3)
    spread = np.mean((2 * (np.arange(len(draws)) + 0.5) / len(draws) - 1) * draws)
    for actual in (-1.0, 0.0, 1.0, 3.0, 8.0):
        score = np.abs(draws - actual).mean() - spread
        assert hurdle.crps(np.full(2000, actual))[0] == pytest.approx(score, abs=2e-3)


def test_likelihood_and_prediction_are_those_of_the_truncated_normal():
    X, new = inputs(), new_inputs()
    y = (scalar(X) - 47.5).clip(lower=0).to_numpy()
    low = y == 0
    fixed = {"lengthscale": [9.0, 2.0], "variance": 30.0, "noise_variance": 0.3, "beta": 4.0}
    model = be.NuggetGP(censored=True, trend="constant", fixed=fixed)
    emulator = model.fit(X, y, limits=(0, None))
    points = np.vstack([X[~low], X[low], new])
    joint = 30 * oracles.correlation(points, points, [9, 2]) + 0.3 * np.eye(len(points))
    mean, covariance = oracles.krige(joint, None, y[~low], np.full(len(points), 4.0))
    draws = np.random.default_rng(0).multivariate_normal(mean, covariance, 400_000)
    kept = draws[(draws[:, : low.sum()] < 0).all(axis=1), low.sum() :].clip(min=0)
    count = (~low).sum()
    measured = stats.multivariate_normal(np.full(count, 4), joint[:count, :count]).logpdf(y[~low])
    assert low.sum() > 1 and 5000 < len(kept) < 0.8 * len(draws)
    assert emulator.log_likelihood == pytest.approx(measured + np.log(len(kept) / 4e5), abs=0.03)
    np.testing.assert_allclose(emulator.predict(new).mean, kept.mean(axis=0), atol=0.02)
    np.testing.assert_allclose(emulator.predict(new).sd, kept.std(axis=0), atol=0.02)


def test_a_jump_is_found_only_where_there_is_one():
    model, X = be.NuggetGP(censored=True), inputs()
    with_jump, without, mirrored = (
        repr(model.fit(X, y, method="map", limits=limits))
        for y, limits in (
            (jumping(X), (0, None)),
            (floored(X), (0, None)),
            (-jumping(X), (None, 0)),
        )
    )
    assert "jumps from 0 to 10." in with_jump and "jumps from 0 to -10." in mirrored
    assert "taken as censored" in without and "jumps" not in without


def test_what_it_cannot_fit_is_refused():
    with pytest.raises(be.InputError, match="cannot go with a transform"):
        be.NuggetGP(censored=True, transform="log")
    with pytest.raises(be.InputError, match="more than 5 runs off the limits"):
        be.NuggetGP(censored=True).fit(inputs(), np.arange(-20.0, 4).clip(0), limits=(0, None))


@pytest.mark.slow
def test_the_default_does_not_smear_a_jump(tmp_path):
    def simulate(X):
        drive = X["a"] + X["b"] / 2 - 1.05
        return np.where(drive > 0, 10 + 20 * drive, 0.0)

    bounds = {"a": (0, 1), "b": (0, 1)}
    X, new = be.design.latin_hypercube(bounds, 60), be.design.sobol(bounds, 512)
    be.fit(X, simulate(X)).save(tmp_path / "saved.nc")
    emulator = be.load(tmp_path / "saved.nc")
    mean, truth = emulator.predict(new).mean.values, simulate(new)
    assert mean[truth == 0].mean() < 0.3 and abs(mean - truth)[truth > 12].max() < 1
    assert "censored=True" in emulator.weights["member"].item() and emulator.loo().coverage > 0.9
    match = be.history_match(emulator, be.Observations(0.0, sd=0.1), samples=2000)
    assert np.all(match.allows(new)[truth == 0]) and not np.any(match.allows(new)[truth > 12])
