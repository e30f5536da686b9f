import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import bayesemu as be
from bayesemu.zoo.series_gp.varying import effective_columns
from tests import helpers, oracles
from tests.cases import RUNS, TIMES, inputs, new_inputs, point, series

pytestmark = [
    pytest.mark.xdist_group("series-gp"),
    pytest.mark.filterwarnings("ignore:Extrapolating"),
]
X, NEW = inputs(), new_inputs()
ALL = np.vstack([X, NEW])
UNEVEN = np.array([0, 0.5, 1, 3, 3.25, 6, 7, 10.0])
KERNEL = {"lengthscale": [9.0, 1.7], "nugget": 0.02, "rho": 0.8}
FIXED = KERNEL | {"variance": 1.5}
TERMS = ["1", "a", "b", "time", "time*a"]


def over_runs(values, x=ALL):
    return oracles.correlation(x, x, np.array(values[:2])) + values[2] * np.eye(len(x))


def dense(values, times):
    rho, variance = values[3:]
    return np.kron(
        variance * over_runs(values), rho ** np.abs(times[:, None] - times) / (1 - rho**2)
    )


def regressors(times):
    a, b, time = *np.repeat(ALL, len(times), axis=0).T, np.tile(times, len(ALL))
    return np.column_stack([a**0, a, b, time, time * a])


@pytest.mark.parametrize("times", [2 * np.arange(8), UNEVEN], ids=["even", "uneven"])
@pytest.mark.parametrize("beta", ["integrate", "profile", "ols"])
def test_the_constant_model_against_dense_algebra(beta, times):
    Y, values = series(X, times), helpers.flat(FIXED)
    y, design = Y.values.ravel(), regressors(times)
    seen = slice(y.size)

    def solve(values):
        covariance = dense(values, times)[seen, seen]
        coefficients, _, integrated = oracles.flat_trend(covariance, design[seen], y)
        if beta == "ols":
            coefficients = np.linalg.lstsq(design[seen], y)[0]
        plain = stats.multivariate_normal(design[seen] @ coefficients, covariance).logpdf(y)
        return integrated if beta == "integrate" else plain, coefficients

    options = {"time_scale": "constant", "trend": TERMS, "beta": beta}
    emulator = be.SeriesGP(**options, fixed=FIXED).fit(X, Y)
    expected, coefficients = solve(values)
    assert emulator.log_likelihood == pytest.approx(expected, abs=1e-7)
    np.testing.assert_allclose(point(emulator)["beta"], coefficients, rtol=1e-7)
    slopes = helpers.likelihood_gradient(be.SeriesGP(**options), X, Y, FIXED)
    np.testing.assert_allclose(slopes, oracles.gradient(lambda at: solve(at)[0], values), rtol=1e-5)

    flat = design if beta == "integrate" else None
    mean, covariance = oracles.krige(dense(values, times), flat, y, design @ coefficients)
    prediction = emulator.predict(NEW)
    np.testing.assert_allclose(prediction.mean.values.ravel(), mean, rtol=1e-8)
    np.testing.assert_allclose(prediction.sd.values.ravel() ** 2, np.diag(covariance), rtol=1e-8)
    np.testing.assert_allclose(emulator.covariance(NEW), covariance, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("times", [TIMES, UNEVEN], ids=["even", "uneven"])
@pytest.mark.parametrize("known", [{}, {"beta": [3, 0.1, 1, 0.01, 0]}], ids=["integrated", "known"])
def test_the_constant_model_leaves_out_whole_runs(known, times):
    model, Y = (
        be.SeriesGP(time_scale="constant", trend=TERMS, fixed=FIXED | known),
        series(X, times),
    )
    helpers.assert_run_densities_are_likelihood_ratios(
        model, X, Y, helpers.assert_loo_is_deletion(model, X, Y)
    )


def test_the_default_is_a_t_process_at_each_time():
    Y, model = series(X), be.SeriesGP(fixed=KERNEL)
    emulator, matrix = model.fit(X, Y), over_runs(helpers.flat(KERNEL))
    prediction, total = emulator.predict(NEW), 0
    for time, y in enumerate(Y.values.T):
        log_likelihood, squares = oracles.t_process(matrix[:RUNS, :RUNS], oracles.linear(X), y)
        mean, shape = oracles.krige(matrix, oracles.linear(ALL), y)
        np.testing.assert_allclose(prediction.mean[:, time], mean, rtol=1e-9)
        np.testing.assert_allclose(
            prediction.sd[:, time] ** 2, np.diag(shape) * squares / (RUNS - 5), rtol=1e-8
        )
        total += log_likelihood
    assert emulator.log_likelihood == pytest.approx(total, abs=1e-8)
    helpers.assert_loo_is_deletion(model, X, Y)


def test_the_default_gradient_is_that_of_the_tempered_likelihood():
    y, design = series(X).values, oracles.linear(X)
    residual = y - design @ np.linalg.lstsq(design, y)[0]
    residual /= np.sqrt((residual**2).sum(axis=0) / (RUNS - 3))
    effective = effective_columns(residual, RUNS - 3)

    def objective(values):
        each = [oracles.t_process(over_runs(values, X), design, column)[0] for column in y.T]
        steps = stats.norm(values[3] * residual[:, :-1], np.sqrt(1 - values[3] ** 2)).logpdf(
            residual[:, 1:]
        )
        # Three of the runs' degrees of freedom went on the trend.
        steps = steps.sum(axis=0) + 3 * np.log(1 - values[3] ** 2) / 2
        return effective * (np.mean(each) + steps.mean())

    slopes = helpers.likelihood_gradient(be.SeriesGP(), X, series(X), KERNEL)
    np.testing.assert_allclose(slopes, oracles.gradient(objective, helpers.flat(KERNEL)), rtol=1e-5)


def test_effective_times_count_independent_blocks():
    blocks = np.random.default_rng(0).normal(size=(200, 10))
    assert effective_columns(np.repeat(blocks, 30, axis=1), 200) == pytest.approx(10, rel=0.05)
    assert effective_columns(np.repeat(blocks[:, :1], 30, axis=1), 200) == pytest.approx(1)


def test_errors_take_the_correlation_over_time_that_the_runs_show():
    Y = series(X) * xr.DataArray([1, 1, 1, 1, -1, -1, -1, -1], dims="time")
    covariance = be.SeriesGP().fit(X, Y, method="map").covariance(NEW[:1])
    assert covariance[3, 2] > 0 > covariance[3, 4]


@pytest.mark.parametrize("level", [0.0, 285.3])
def test_a_time_with_no_spread_is_predicted_exactly(level):
    Y = series(X)
    Y[:, 3] = level
    emulator = be.SeriesGP().fit(X, Y, method="map")
    prediction = emulator.predict(NEW).to_dataset().isel(time=3)
    assert (
        prediction[["mean", "lower", "upper"]].to_dataarray() == level
    ).all() and not prediction["sd"].any()
    assert (emulator.sample(NEW, 5)[..., 3] == level).all()
    assert emulator.loo().pointwise["covered"][:, 3].all() and np.isfinite(emulator.log_likelihood)


@pytest.mark.parametrize("time_scale", ["varying", "constant"])
def test_the_unit_and_order_of_time_change_no_prediction(time_scale):
    model, Y = be.SeriesGP(time_scale=time_scale), series(X)
    expected = model.fit(X, Y, method="map").predict(NEW)
    dates = pd.date_range("2000-01-01", periods=8, freq="10D")
    for labels in (TIMES * 3.15e7, TIMES * 1e-4, TIMES * 12, dates, dates.strftime("%Y-%m-%d")):
        table = pd.DataFrame(Y.values, X.index, labels).iloc[:, ::-1]
        prediction = model.fit(X, table, method="map").predict(NEW)
        np.testing.assert_allclose(prediction.mean[:, ::-1], expected.mean, rtol=1e-5)
        np.testing.assert_allclose(prediction.sd[:, ::-1], expected.sd, rtol=1e-4)


def test_several_series_are_fitted_apart():
    Y = xr.concat([series(X), series(X) ** 2], pd.Index(["ice", "area"], name="output")).transpose(
        "run", ...
    )
    model = be.SeriesGP(fixed=KERNEL)
    both = model.fit(X, Y)
    np.testing.assert_allclose(both.predict(NEW).sd[:, 1], model.fit(X, Y[:, 1]).predict(NEW).sd)
    assert both.parameters["beta"].dims == ("chain", "draw", "output", "term", "time")
