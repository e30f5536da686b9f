from functools import reduce

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from scipy import linalg, special, stats

import bayesemu as be
from tests import cases, helpers, oracles
from tests.cases import RUNS, TIMES, fitted, inputs, new_inputs, scalar, several, several_series

pytestmark = pytest.mark.xdist_group("matrix-t-series")
X, NEW = inputs(), new_inputs()
Y = several_series(X)
FIXED = {"lengthscale": [9, 2], "nugget": 0.02, "time_lengthscale": 3, "time_nugget": 0.1}
SIGMA = np.array([[2, -0.5], [-0.5, 1]])


def dense(x, values):
    """The correlations and regressors of rows in the order (run, time)."""
    over_runs = oracles.correlation(x, x, values[:2]) + values[2] * np.eye(len(x))
    times = TIMES[:, None] - 2000.0  # A shift of time changes no volume.
    over_time = oracles.correlation(times, times, values[3]) + values[4] * np.eye(len(TIMES))
    return np.kron(over_runs, over_time), np.kron(oracles.linear(x), oracles.linear(times))


def rows(Y):
    return Y.transpose("run", "time", "output").values.reshape(-1, 2)


def oracle(values):
    """The log likelihood and S, from contrasts that the trend cannot reach."""
    matrix, regressors = dense(X, values)
    contrasts = linalg.null_space(regressors.T)
    reduced, z = contrasts.T @ matrix @ contrasts, contrasts.T @ rows(Y)
    squares = z.T @ np.linalg.solve(reduced, z)
    determinant = np.linalg.slogdet(reduced)[1] + np.linalg.slogdet(regressors.T @ regressors)[1]
    spread = len(z) / 2 * np.linalg.slogdet(np.pi * squares)[1]
    return special.multigammaln(len(z) / 2, 2) - spread - determinant, squares


def test_against_dense_algebra():
    emulator, values = be.MatrixT(fixed=FIXED).fit(X, Y), helpers.flat(FIXED)
    likelihood, squares = oracle(values)
    assert emulator.log_likelihood == pytest.approx(likelihood, abs=1e-7)
    sigma = squares / (RUNS * 8 - 6 - 2 - 1)
    np.testing.assert_allclose(emulator.parameters["output_cov"][0, 0], sigma, rtol=1e-8)

    matrix, regressors = dense(np.vstack([X, NEW]), values)
    (first, shape), (second, _) = (oracles.krige(matrix, regressors, y) for y in rows(Y).T)
    prediction = emulator.predict(NEW)
    np.testing.assert_allclose(rows(prediction.mean), np.column_stack([first, second]), rtol=1e-8)
    covariance = emulator.covariance(NEW).reshape((3, 2, 8) * 2).transpose(0, 2, 1, 3, 5, 4)
    np.testing.assert_allclose(covariance.reshape(48, 48), np.kron(shape, sigma), atol=1e-10)
    freedom = RUNS * 8 - 6 - 2 + 1
    half = stats.t.ppf(0.975, freedom) * np.sqrt(
        np.outer(shape.diagonal(), squares.diagonal()) / freedom
    )
    np.testing.assert_allclose(rows(prediction.interval()[1] - prediction.mean), half, rtol=1e-7)

    slopes = helpers.likelihood_gradient(be.MatrixT(), X, Y, FIXED)
    np.testing.assert_allclose(
        slopes, oracles.gradient(lambda at: oracle(at)[0], values), rtol=1e-5
    )


def test_a_fixed_output_covariance_makes_it_normal():
    emulator = be.MatrixT(fixed=FIXED | {"output_cov": SIGMA}).fit(X, Y)
    matrix, regressors = dense(X, helpers.flat(FIXED))
    joint = (reduce(np.kron, each) for each in ((matrix, SIGMA), (regressors, np.eye(2))))
    assert emulator.log_likelihood == pytest.approx(oracles.flat_trend(*joint, rows(Y).ravel())[2])


@pytest.mark.parametrize("fixed", [FIXED, FIXED | {"output_cov": SIGMA}], ids=["t", "normal"])
def test_leave_one_out(fixed):
    model = be.MatrixT(fixed=fixed)
    refits = helpers.assert_loo_is_deletion(model, X, Y)
    helpers.assert_run_densities_are_likelihood_ratios(model, X, Y, refits)


def test_one_output_is_the_t_process():
    ours, theirs = (model().fit(X, scalar(X), method="map") for model in (be.MatrixT, be.TProcess))
    assert ours.log_likelihood == pytest.approx(theirs.log_likelihood, abs=1e-5)
    for each in (lambda one: one.predict(NEW).to_dataset(), lambda one: one.loo().pointwise):
        np.testing.assert_allclose(*(each(one)["upper"] for one in (ours, theirs)), rtol=1e-6)


@pytest.mark.slow
def test_the_output_covariance_is_inverse_wishart():
    priors = {"nugget": dist.Uniform(0.02, 0.020001)}
    model = be.MatrixT(
        fixed={name: FIXED[name] for name in FIXED if name != "nugget"}, priors=priors
    )
    draws = model.fit(X, Y).to_arviz().posterior
    exact = stats.invwishart(RUNS * 8 - 6, oracle(helpers.flat(FIXED))[1])
    sd, sampled = np.sqrt(exact.var()), draws["output_cov"].values.reshape(-1, 2, 2)
    np.testing.assert_allclose((sampled.mean(axis=0) - exact.mean()) / sd, 0, atol=0.06)
    np.testing.assert_allclose(sampled.std(axis=0), sd, rtol=0.05)
    beta, spread, _ = oracles.flat_trend(*dense(X, helpers.flat(FIXED)), rows(Y)[:, 1])
    slope, sd = (
        draws["beta"].sel(term="b*time", output="melt"),
        np.sqrt(spread[5, 5] * exact.mean()[1, 1]),
    )
    assert slope.mean() == pytest.approx(beta[5], abs=0.06 * sd)
    assert slope.std() == pytest.approx(sd, rel=0.05)


@pytest.mark.slow
def test_uniform_priors_bound_the_lengthscales():
    free = fitted("matrix-t").parameters["lengthscale"].values[0, 0]
    model = be.MatrixT(priors={"lengthscale": dist.Uniform(free / 10, free / 2)})
    found = model.fit(X, several(X), method="map").parameters["lengthscale"].values[0, 0]
    assert (found <= free / 2).all() and (found > 0.49 * free).any()


@pytest.mark.filterwarnings("ignore:These outputs are the same")
def test_copies_and_constants_are_predicted_from_the_rest():
    table = several(X).assign(twice=lambda Y: 1 - 2 * Y["rain"], flat=7.0)
    with pytest.warns(be.EmulatorWarning, match="'twice' can be computed exactly"):
        prediction = be.MatrixT().fit(X, table, method="map").predict(NEW)
    expected = fitted("matrix-t").predict(NEW)
    np.testing.assert_allclose(prediction.mean[:, 2], 1 - 2 * expected.mean[:, 1], rtol=1e-7)
    np.testing.assert_allclose(prediction.sd[:, 2], 2 * expected.sd[:, 1], rtol=1e-4)
    np.testing.assert_allclose(prediction.mean[:, 3], 7, rtol=1e-14)
    assert not prediction.sd[:, 3].any()


WIDE = pd.DataFrame(np.random.default_rng(0).random((RUNS, 30)), X.index).add_prefix("y")


@pytest.mark.parametrize(
    ("options", "outputs", "message"),
    [
        ({"fixed": {"output_cov": [[1, 2], [2, 1]]}}, Y, "not positive definite, once 'melt'"),
        ({"trend": ["1", "a", "time"]}, Y, r"Add a\*time"),
        ({"trend": {"ice": "linear"}}, Y, "share one trend"),
        ({"fixed": {"time_lengthscale": 1}}, several(X), "no time axis"),
        ({}, WIDE, "too few for the covariance of 30 outputs"),
    ],
)
def test_mistakes(options, outputs, message):
    with pytest.raises(be.InputError, match=message):
        be.MatrixT(**options).fit(X, outputs)


@pytest.mark.slow
def test_a_season_is_learned_and_gives_errors_its_period(tmp_path):
    months = np.arange(48)
    cycle = np.exp(np.sin(2 * np.pi * months / 12))
    size = np.sin(X["a"] / 4) + X["b"] ** 2
    noise = np.random.default_rng(0).normal(0, 0.01, (len(X), months.size))
    Y = xr.DataArray(np.outer(size, cycle) + noise, {"run": X.index, "time": months})
    plain, seasonal = (be.MatrixT(period=each).fit(X, Y, method="map") for each in (None, 12))
    assert seasonal.log_likelihood > plain.log_likelihood + 100
    seasonal.save(tmp_path / "seasons.nc")
    covariance = be.load(tmp_path / "seasons.nc").covariance(X[:1] * 0.99)
    assert covariance[3, 15] > 0.95 * covariance[3, 3] > covariance[3, 9]


@pytest.mark.parametrize(
    ("period", "Y", "message"),
    [
        (-1, cases.series(X), "above 0"),
        (1, cases.series(X), "cannot show a period of 1"),
        (12, cases.several(X), "no time axis, so there is no period"),
    ],
)
def test_a_period_that_the_runs_cannot_show_is_refused(period, Y, message):
    with pytest.raises(be.InputError, match=message):
        be.MatrixT(period=period).fit(X, Y, method="map")
