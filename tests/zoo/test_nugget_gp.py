import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import bayesemu as be
from tests import helpers, oracles
from tests.cases import RUNS, inputs, new_inputs, scalar

pytestmark = [
    pytest.mark.xdist_group("nugget-gp"),
    pytest.mark.filterwarnings("ignore:Extrapolating"),
]
X, NEW = inputs(), new_inputs()
Y = scalar(X)
ALL = np.vstack([X, NEW])
FIXED = {"lengthscale": [9.0, 1.7], "variance": 12.0, "noise_variance": 0.05}
KNOWN = np.linspace(0, 0.4, RUNS)
MEAN, COVARIANCE = np.array([48.0, 0.125, 2.0]), np.array([[64, -1, 0], [-1, 0.25, 0], [0, 0, 4.0]])


def joint(values, known, trend):
    covariance = values[2] * oracles.correlation(ALL, ALL, np.array(values[:2])) + trend
    return covariance + np.diag(values[3] + np.pad(known * np.ones(RUNS), (0, len(NEW))))


def default_trend():
    scaled = oracles.linear((2 * ALL - X.min().values - X.max().values) / np.ptp(X.values, axis=0))
    return np.full(len(ALL), Y.mean()), 100 * Y.var(ddof=0) * scaled @ scaled.T


def given_trend(covariance):
    regressors = oracles.linear(ALL)
    return regressors @ MEAN, regressors @ covariance @ regressors.T


TRENDS = {
    "default": ({}, {}, default_trend()),
    "normal": (
        {"beta": dist.Normal(MEAN, np.array([8, 0.5, 2]))},
        {},
        given_trend(np.diag(np.diag(COVARIANCE))),
    ),
    "fixed": ({}, {"beta": MEAN}, given_trend(0 * COVARIANCE)),
}


@pytest.mark.parametrize("known", [None, KNOWN])
@pytest.mark.parametrize("kind", TRENDS)
def test_likelihood_gradient_and_prediction(kind, known):
    priors, fixed, (mean, trend) = TRENDS[kind]
    extra = 0 if known is None else known

    def log_likelihood(values):
        return stats.multivariate_normal(
            mean[:RUNS], joint(values, extra, trend)[:RUNS, :RUNS]
        ).logpdf(Y)

    values = helpers.flat(FIXED)
    emulator = be.NuggetGP(priors=priors, fixed=FIXED | fixed).fit(X, Y, known_variance=known)
    assert emulator.log_likelihood == pytest.approx(log_likelihood(values), abs=1e-8)
    model = be.NuggetGP(priors=priors, fixed=fixed)
    slopes = helpers.likelihood_gradient(model, X, Y, FIXED, known_variance=known)
    np.testing.assert_allclose(slopes, oracles.gradient(log_likelihood, values, 1e-4), rtol=1e-5)

    expected, covariance = oracles.krige(joint(values, extra, trend), None, Y.values, mean)
    np.testing.assert_allclose(emulator.predict(NEW).mean, expected, rtol=1e-9)
    np.testing.assert_allclose(emulator.covariance(NEW), covariance, atol=1e-9)
    np.testing.assert_allclose(
        emulator.covariance(NEW, noise=False), covariance - 0.05 * np.eye(3), atol=1e-9
    )


def test_a_correlated_prior_on_the_trend(float64, tmp_path):
    model = be.NuggetGP(priors={"beta": dist.MultivariateNormal(MEAN, COVARIANCE)}, fixed=FIXED)
    model.fit(X, Y).save(tmp_path / "saved.nc")
    mean, trend = given_trend(COVARIANCE)
    expected = stats.multivariate_normal(
        mean[:RUNS], joint(helpers.flat(FIXED), 0, trend)[:RUNS, :RUNS]
    )
    assert be.load(tmp_path / "saved.nc").log_likelihood == pytest.approx(
        expected.logpdf(Y), abs=1e-8
    )


@pytest.mark.parametrize("known", [None, KNOWN])
def test_leave_one_out(known):
    model = be.NuggetGP(priors=TRENDS["normal"][0], fixed=FIXED)
    refits = helpers.assert_loo_is_deletion(model, X, Y, known_variance=known)
    helpers.assert_run_densities_are_likelihood_ratios(model, X, Y, refits, known_variance=known)


def test_known_variance_is_matched_by_run_and_saved(tmp_path):
    model = be.NuggetGP(fixed=FIXED)
    model.fit(X, Y, known_variance=pd.Series(KNOWN, X.index)[::-1]).save(tmp_path / "saved.nc")
    assert (
        be.load(tmp_path / "saved.nc").log_likelihood
        == model.fit(X, Y, known_variance=KNOWN).log_likelihood
    )
