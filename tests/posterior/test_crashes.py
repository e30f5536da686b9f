"""Where runs crash."""

import numpy as np
import pytest
from scipy import stats

import bayesemu as be
from bayesemu.numerics.classifier import Classifier, ProbitKernel

pytestmark = pytest.mark.filterwarnings("ignore:Left out", "ignore:Extrapolating")
BOUNDS = {"a": (0, 1), "b": (0, 1)}
NEW = be.design.sobol(BOUNDS, 512)


def crashes(X):
    return X["a"] + X["b"] > 1.3


def fit(seed, crashed=crashes):
    X = be.design.latin_hypercube(BOUNDS, 30, seed=seed)
    y = (np.sin(4 * X["a"]) + X["b"] ** 2).mask(crashed(X))
    return be.TProcess().fit(X, y, method="map")


def test_the_classifier_matches_importance_sampling():
    generator = np.random.default_rng(0)
    points, kernel = generator.random((11, 2)) - 0.5, ProbitKernel(np.arange(2), 2.0, 1.5, 0.5)
    marked = points[:8, 0] + 0.3 * generator.normal(size=8) > 0
    latent = generator.multivariate_normal(np.zeros(11), kernel.between(points, points), 400_000)
    weights = stats.norm.cdf(latent[:, :8] * np.where(marked, 1, -1)).prod(axis=1)
    expected = weights @ stats.norm.cdf(latent[:, 8:]) / weights.sum()
    found = Classifier(kernel, points[:8], marked)
    np.testing.assert_allclose(found.probability(points[8:]), expected, atol=0.02)
    assert found.score == pytest.approx(np.log(weights.mean()), abs=0.05)


@pytest.mark.slow
def test_new_runs_keep_out_of_a_quarter_that_crashes():
    extended, waves = [], []
    for emulator in map(fit, range(5)):
        assert ((emulator.failure_probability(NEW).values > 0.5) == crashes(NEW)).mean() > 0.85
        extended.append(crashes(be.design.extend(emulator.X, BOUNDS, 10, emulator=emulator)))
        with pytest.warns(be.EmulatorWarning, match="of what is left .* likely to crash"):
            match = be.history_match(emulator, be.Observations(0.6, sd=0.05), BOUNDS, samples=4096)
        waves.append(crashes(match.next_design(10)))
    assert np.mean(extended) <= 0.1 and np.mean(waves) <= 0.1


def test_a_prediction_among_the_crashes_says_so():
    emulator = fit(0)
    emulator.predict({"a": 0.2, "b": 0.3})
    with pytest.warns(be.EmulatorWarning, match="likely to crash at 100% of these points"):
        emulator.predict({"a": 0.9, "b": 0.9})


@pytest.mark.slow
def test_crashes_at_random_fence_off_nothing():
    def at_random(X):
        return np.random.default_rng(int(1e6 * X["a"].iloc[0])).permutation(30) < 8

    even = [
        np.allclose(fit(seed, at_random).failure_probability(NEW), 8 / 30) for seed in range(20)
    ]
    assert sum(even) >= 19
