import warnings

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import integrate, stats

import bayesemu as be
from bayesemu.emulator.emulator import runs_of
from bayesemu.inference.arviz_bridge import import_arviz
from bayesemu.validation.folds import assign_folds
from tests import oracles
from tests.cases import RUNS, fitted, inputs, scalar, series, several, to_arviz

pytestmark = pytest.mark.xdist_group("t-process")
X = inputs()
NEW = inputs(7, 12).clip(X.min(), X.max(), axis=1)
BOTH = pd.concat([X, NEW], ignore_index=True)
FIXED = {"lengthscale": [8, 1.5], "nugget": 0.01}
MATRIX = oracles.correlation(BOTH, BOTH, FIXED["lengthscale"]) + 0.01 * np.eye(len(BOTH))


def test_scores_against_scipy():
    y, actual = scalar(X).values, scalar(NEW).values + np.linspace(-1, 1, 12)
    validation = be.TProcess(fixed=FIXED).fit(X, y).validate(NEW, actual, level=0.8)
    mean, shape = oracles.krige(MATRIX, oracles.linear(BOTH), y)
    squares = oracles.t_process(MATRIX[:RUNS, :RUNS], oracles.linear(X), y)[1]
    scale = np.sqrt(np.diag(shape) * squares / (RUNS - 3))
    each = stats.t(RUNS - 3, mean, scale)
    lower, upper = each.interval(0.8)
    missed = np.maximum(lower - actual, 0) + np.maximum(actual - upper, 0)
    below, above = (
        integrate.quad_vec(function, 0, np.inf)[0]
        for function in (lambda t: each.cdf(actual - t) ** 2, lambda t: each.sf(actual + t) ** 2)
    )
    assert 0 < validation.coverage == np.mean(missed == 0) < 1
    assert validation.rmse == pytest.approx(np.sqrt(np.mean((actual - mean) ** 2)))
    assert validation.interval_score == pytest.approx(np.mean(upper - lower + 10 * missed))
    assert validation.crps == pytest.approx(np.mean(below + above))
    np.testing.assert_allclose(validation.errors, (actual - mean) / each.std())

    covariance, error = shape * squares / (RUNS - 5), actual - mean
    found = validation.diagnostics()
    distance = error @ np.linalg.solve(covariance, error)
    assert found["mahalanobis"] == pytest.approx(distance) and found["expected"] == 12
    scaled = distance * (RUNS - 3) / (12 * (RUNS - 5))
    assert found["probability"] == pytest.approx(stats.f.cdf(scaled, 12, RUNS - 3))
    order = found["pivot_run"].values
    factor = np.linalg.cholesky(covariance[np.ix_(order, order)])
    assert order[0] == scale.argmax() and (np.diff(np.diag(factor)) < 0).all()
    np.testing.assert_allclose(found["pivoted_error"], np.linalg.solve(factor, error[order]))


def test_scores_by_dimension():
    validation = fitted("series-gp").validate(NEW, series(NEW))
    errors = (series(NEW) - fitted("series-gp").predict(NEW).mean).values
    np.testing.assert_allclose(validation.scores("time")["rmse"], np.sqrt((errors**2).mean(0)))
    np.testing.assert_allclose(validation.scores("run")["rmse"], np.sqrt((errors**2).mean(1)))
    with pytest.raises(be.InputError, match="Did you mean 'time'"):
        validation.scores("times")


def test_missing_and_repeated_test_runs_are_passed_over():
    emulator = be.TProcess(fixed=FIXED | {"nugget": 0}).fit(X, several(X))
    new = NEW.iloc[[0, 1, 2, 3, 0]].reset_index(drop=True)
    Y = several(NEW).iloc[[0, 1, 2, 3, 0]].reset_index(drop=True)
    Y.loc[1, "rain"] = np.nan
    validation = emulator.validate(new, Y)
    assert list(validation.diagnostics()["expected"]) == [4, 3]
    assert np.isfinite(validation.scores("output").to_dataarray()).all()


@pytest.mark.slow
@pytest.mark.parametrize("model", [be.TProcess(fixed=FIXED), None], ids=["t", "normal"])
def test_the_mahalanobis_distance_follows_its_reference(model):
    known = {"lengthscale": [8, 1.5], "variance": 1, "noise_variance": 0.01, "beta": 0}
    model, generator, shares = model or be.NuggetGP(fixed=known), np.random.default_rng(0), []
    for y in generator.multivariate_normal(np.zeros(len(BOTH)), MATRIX, 150):
        shares.append(model.fit(X, y[:RUNS]).validate(NEW, y[RUNS:]).diagnostics()["probability"])
    assert stats.kstest(shares, "uniform").pvalue > 0.01


@pytest.mark.slow
def test_under_nuts_the_reference_is_simulated():
    """With the variance sampled under nearly 1/σ², it must come out as the t process's F."""
    priors = {"variance": dist.InverseGamma(0.001, 0.001)}
    y = np.random.default_rng(0).multivariate_normal(np.zeros(len(BOTH)), MATRIX)
    fixed = {"lengthscale": [4, 0.5], "noise_variance": 0, "beta": 0}
    emulator = be.NuggetGP(fixed=fixed, priors=priors).fit(X, y[:RUNS], draws=4000)
    found = emulator.validate(NEW, y[RUNS:]).diagnostics()
    exact = stats.f(12, RUNS, scale=12 * (RUNS - 2) / RUNS).interval(0.95)
    np.testing.assert_allclose([found["lower"], found["upper"]], exact, rtol=0.12)
    assert found["upper"] > 1.1 * stats.chi2(12).ppf(0.975)


def test_refitting_on_groups_is_fitting_without_them():
    emulator, groups = fitted("t-process"), pd.Series(list("pq") * 12, X.index)
    validation = emulator.cross_validate(groups=groups[::-1])
    kept = groups == "p"
    with warnings.catch_warnings(action="ignore"):
        expected = be.TProcess().fit(X[kept], scalar(X)[kept], method="map").predict(X[~kept])
    np.testing.assert_allclose(validation.pointwise["sd"][1::2], expected.sd, rtol=1e-6)
    np.testing.assert_allclose(validation.pointwise["mean"][1::2], expected.mean, rtol=1e-8)


def test_a_fold_for_each_run_is_leave_one_out():
    known = np.linspace(0, 0.2, RUNS)
    fixed = {"lengthscale": [8, 1.5], "variance": 4, "noise_variance": 0.01, "beta": [50, 0, 0]}
    emulator = be.NuggetGP(fixed=fixed).fit(X, scalar(X), known_variance=known)
    np.testing.assert_allclose(emulator.cross_validate(RUNS).errors, emulator.loo().errors)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda each: each.cross_validate(1), "at least 2"),
        (lambda each: each.cross_validate(25), "more than the 24 runs"),
        (lambda each: each.cross_validate(groups=[1, 2]), "groups has 2"),
        (lambda each: each.cross_validate(groups=[1] * RUNS), "two different labels"),
        (lambda each: each.cross_validate(groups=[0] * 21 + [1] * 3), "21 runs left out: A linear"),
        (lambda each: each.loo().diagnostics(), "validate"),
        (lambda each: each.loo(level=95), "between 0 and 1"),
        (lambda each: be.compare([each, fitted("t-process-several")]), "other runs or outputs"),
        (lambda each: be.compare([each.model]), "fitted emulators"),
    ],
)
def test_mistakes(call, message):
    with pytest.raises(be.InputError, match=message):
        call(fitted("t-process"))


def test_reweighted_leave_one_out_and_waic_agree_with_arviz():
    with warnings.catch_warnings(action="ignore"):
        emulator = be.TProcess().fit(X, scalar(X), draws=250)
        data = to_arviz(emulator)
        theirs = import_arviz().loo(data, pointwise=True, reff=1.0)
    validation, table = emulator.loo(), be.compare([emulator]).iloc[0]
    by_run = theirs.loo_i if hasattr(theirs, "loo_i") else theirs.elpd_i
    np.testing.assert_allclose(validation.pointwise["log_density"], by_run, atol=1e-6)
    np.testing.assert_allclose(validation.pareto_k, theirs.pareto_k, atol=1e-6)
    # ArviZ 0.23 divides the variance by the runs, and 1.x by one fewer.
    assert table["elpd_se"] == pytest.approx(np.sqrt(RUNS * np.var(by_run.values)))
    each = data.log_likelihood["y"].values.reshape(-1, RUNS)
    waic = -2 * (np.log(np.exp(each).mean(axis=0)) - each.var(axis=0)).sum()
    assert table["waic"] == pytest.approx(waic)


def test_compare_ranks_and_matches_runs_by_key():
    poor = be.TProcess(fixed={"lengthscale": 0.01, "nugget": 0}).fit(X[::-1], scalar(X))
    table = be.compare({"poor": poor, "good": fitted("t-process")})
    assert list(table.index) == ["good", "poor"] and table["waic"].isna().all()
    groups = pd.Series(assign_folds(runs_of(poor), 10, None, 0), poor.X.index)
    checks = [each.cross_validate(groups=groups) for each in (poor, fitted("t-process"))]
    gaps = checks[0].pointwise["log_density"] - checks[1].pointwise["log_density"]
    assert table.loc["poor", "difference"] == pytest.approx(gaps.sum())
    assert table.loc["poor", "difference_se"] == pytest.approx(gaps.std() * np.sqrt(RUNS))
    assert table.loc["poor", "rmse"] == checks[0].rmse

    twin = be.TProcess(fixed=poor.model.fixed).fit(X, scalar(X))
    refitted = be.compare([poor, twin], folds=2)
    np.testing.assert_allclose(refitted["difference"], 0, atol=1e-8)
