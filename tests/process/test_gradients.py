"""Gradients as observations, against dense formulas and against close pairs of runs."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesemu as be
from bayesemu import rules
from tests import oracles
from tests.cases import inputs, new_inputs, slopes
from tests.stand_in import stand_in

pytestmark = pytest.mark.xdist_group("gradients")

X = inputs(count=10)
LENGTHSCALE = np.array([9.0, 2.0])
NUGGET, GRADIENT_NUGGET = 1e-4, 1e-3
FIXED = {"lengthscale": LENGTHSCALE, "nugget": NUGGET, "gradient_nugget": GRADIENT_NUGGET}
# One run has no gradient, and another has only half of one.
G = slopes(X).drop(X.index[3])
G.iloc[0, 1] = np.nan
VALUE = -1


def smooth(X):
    return (50 + 4 * np.sin(X["a"] / 4) + 3 * X["b"] ** 2).rename("yield")


def matern(left, i, right, j):
    """The covariance of two rows, each a value or the derivative by one input."""
    step = (left - right) / LENGTHSCALE**2
    s = np.sqrt(5 * (left - right) @ step)
    slope = 5 / 3 * (1 + s) * np.exp(-s)
    if i == j == VALUE:
        return (1 + s + s**2 / 3) * np.exp(-s)
    if VALUE in (i, j):
        return slope * step[j] if i == VALUE else -slope * step[i]
    return slope * (i == j) / LENGTHSCALE[i] ** 2 - 25 / 3 * np.exp(-s) * step[i] * step[j]


def system(new=(), without=None):
    """The covariance and regressors of the runs' rows and then the `new` ones, and the data."""
    rows = [(key, VALUE, value) for key, value in smooth(X).items()]
    rows += [(key, at, row.iloc[at]) for key, row in G.iterrows() for at in (0, 1)]
    rows = [(X.loc[key].values, at, y) for key, at, y in rows if key != without and y == y]
    places = [*(row[:2] for row in rows), *new]
    matrix = np.array([[matern(*left, *right) for right in places] for left in places])
    spans = np.ptp(X.values, axis=0)
    noise = [NUGGET if at == VALUE else GRADIENT_NUGGET / spans[at] ** 2 for _, at, _ in rows]
    matrix += np.diag(np.pad(noise, (0, len(new))))
    regressors = [[1, *x] if at == VALUE else np.eye(3)[1 + at] for x, at in places]
    return matrix, np.array(regressors), np.array([y for *_, y in rows])


@cache
def emulator():
    return be.TProcess(fixed=FIXED).fit(X, smooth(X), gradients=G, method="map")


def test_the_t_process_has_the_dense_likelihood_and_predictions():
    matrix, regressors, y = system()
    log_likelihood, squares = oracles.t_process(matrix, regressors, y)
    assert emulator().log_likelihood == pytest.approx(log_likelihood, rel=1e-8)
    new = new_inputs()
    mean, covariance = oracles.krige(*system([(x, VALUE) for x in new.values]))
    np.testing.assert_allclose(emulator().predict(new).mean, mean, rtol=1e-9)
    expected = covariance * squares / (len(y) - 3 - 2)
    np.testing.assert_allclose(emulator().covariance(new, noise=False), expected, atol=1e-9)


def test_predicted_gradients_are_those_of_the_dense_process():
    new = new_inputs()
    joint, regressors, y = system([(x, at) for x in new.values for at in (0, 1)])
    mean, covariance = oracles.krige(joint, regressors, y)
    variance = oracles.t_process(*system())[1] / (len(y) - 3 - 2)
    predicted = emulator().gradient(new)
    assert predicted.mean.dims == ("run", "input") and [*predicted.mean["input"]] == ["a", "b"]
    np.testing.assert_allclose(predicted.mean.values.ravel(), mean, rtol=1e-5)
    sd = np.sqrt(variance * covariance.diagonal())
    np.testing.assert_allclose(predicted.sd.values.ravel(), sd, rtol=1e-3)
    lower, upper = predicted.interval(0.99)
    assert ((lower < slopes(new).values) & (slopes(new).values < upper)).all()


def test_a_run_is_left_out_with_its_gradient():
    means = [oracles.krige(*system([(x.values, VALUE)], key))[0] for key, x in X.iterrows()]
    np.testing.assert_allclose(emulator().loo().pointwise["mean"], np.ravel(means), rtol=1e-8)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayesemu.EmulatorWarning")
def test_draws_that_have_seen_a_runs_gradient_cannot_be_tested_by_leaving_it_out():
    sampled = be.TProcess().fit(X, smooth(X), gradients=G, chains=2, draws=200)
    assert sampled.loo().verdict().status == "inconclusive"


def test_the_nugget_gp_has_the_dense_likelihood_and_left_out_variances():
    beta, variance = np.array([52.0, 0.1, 2.0]), 30.0
    fixed = {"variance": variance, "noise_variance": NUGGET * variance, "beta": beta}
    fixed |= {"lengthscale": LENGTHSCALE, "gradient_nugget": GRADIENT_NUGGET}
    fitted = be.NuggetGP(fixed=fixed).fit(X, smooth(X), gradients=G, method="map")
    matrix, regressors, y = system()
    expected = stats.multivariate_normal(regressors @ beta, variance * matrix).logpdf(y)
    assert fitted.log_likelihood == pytest.approx(expected, rel=1e-8)
    left = []
    for key, x in X.iterrows():
        joint, regressors, y = system([(x.values, VALUE)], key)
        left.append(oracles.krige(joint, None, y, regressors @ beta)[1].item() + NUGGET)
    np.testing.assert_allclose(fitted.loo().pointwise["sd"] ** 2, variance * np.array(left), 1e-7)


def test_gradients_are_the_limit_of_close_pairs_of_runs():
    """Each derivative is replaced by one more run, a small step along its input."""
    few, new = X[:6], new_inputs()
    fixed = {"lengthscale": LENGTHSCALE, "nugget": 0}
    model = be.TProcess(fixed=fixed | {"gradient_nugget": 0})
    limit = model.fit(few, smooth(few), gradients=slopes(few), method="map")
    gaps = []
    for step in (1e-2, 1e-3):
        pairs = pd.concat([few, *(few + step * each for each in np.eye(2))], ignore_index=True)
        close = be.TProcess(fixed=fixed).fit(pairs, smooth(pairs), method="map")
        # A derivative's density is that of its difference, times the step.
        gap = close.log_likelihood + 2 * len(few) * np.log(step) - limit.log_likelihood
        one, other = close.predict(new), limit.predict(new)
        gaps.append([abs(gap), abs(one.mean - other.mean).max(), abs(one.sd / other.sd - 1).max()])
    assert (np.array(gaps[1]) < 0.02).all() and (np.array(gaps[1]) < np.array(gaps[0]) / 5).all()


def test_update_takes_gradients_and_a_file_keeps_them(tmp_path):
    model, new = be.TProcess(fixed=FIXED), new_inputs()
    # The first runs span the same ranges, which the gradients' nugget is measured in.
    ends = X.index.isin([*X.idxmin(), *X.idxmax(), *X.index[:4]])
    first, rest = X[ends], X[~ends]
    fitted = model.fit(first, smooth(first), gradients=G.reindex(first.index), method="map")
    updated = fitted.update(rest, smooth(rest), gradients=G.reindex(rest.index))
    updated.save(tmp_path / "saved.nc")
    for each in (updated, be.load(tmp_path / "saved.nc")):
        np.testing.assert_allclose(each.predict(new).sd, emulator().predict(new).sd, rtol=1e-7)
    without = be.TProcess(fixed=FIXED).fit(first, smooth(first), method="map")
    with pytest.raises(be.InputError, match="earlier runs had no gradients"):
        without.update(rest, smooth(rest), gradients=slopes(rest))


@pytest.mark.slow
def test_under_a_logarithm_they_are_the_gradients_of_the_outputs():
    y = smooth(X)
    logged = be.TProcess(fixed=FIXED, transform="log")
    fitted = logged.fit(
        X, np.exp(y / 10), gradients=G.mul(np.exp(y / 10) / 10, axis=0), method="map"
    )
    median = 10 * np.log(fitted.predict(new_inputs()).quantile(0.5))
    np.testing.assert_allclose(median, emulator().predict(new_inputs()).mean, rtol=1e-8)


def ridge(count, seed):
    """A function of two directions among twelve inputs, with its gradient."""
    directions = np.random.default_rng(0).standard_normal((12, 2))
    x = np.random.default_rng(seed).random((count, 12)) - 0.5
    u, v = (x @ directions).T
    return x, np.sin(u) + v**2 / 3, np.column_stack([np.cos(u), 2 * v / 3]) @ directions.T


@pytest.mark.slow
def test_too_many_derivatives_go_through_the_active_subspace(monkeypatch, tmp_path):
    monkeypatch.setattr(rules, "MOST_DERIVATIVES", 120)
    (x, y, gradients), (new, actual, _) = ridge(40, 1), ridge(200, 2)
    model = be.TProcess(trend="constant")
    fitted = model.fit(x, y, gradients=gradients, method="map", starts=1)
    assert "along 3 directions of their active subspace" in repr(fitted)
    fitted.save(tmp_path / "saved.nc")
    monkeypatch.undo()  # The file holds what the rule decided.
    with pytest.warns(be.EmulatorWarning, match="Extrapolating|no skill"):
        ours = be.load(tmp_path / "saved.nc").validate(new, actual)
        alone = model.fit(x, y, method="map").validate(new, actual)
    assert ours.rmse < alone.rmse / 10 and ours.coverage > 0.88


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Extrapolating")
def test_inexact_gradients_get_a_nugget_of_their_own():
    design, new = inputs(count=16), inputs(1, 64)
    noise = 0.3 * np.random.default_rng(0).standard_normal((16, 2)) / np.ptp(design.values, axis=0)
    model = be.NuggetGP()
    fitted = model.fit(design, smooth(design), gradients=slopes(design) + 10 * noise, method="map")
    found = fitted.parameters["gradient_nugget"] * fitted.parameters["variance"]
    assert np.sqrt(found.item()) == pytest.approx(3, rel=0.35)
    assert fitted.validate(new, smooth(new)).coverage > 0.88


def test_gradients_that_are_pure_noise_cost_nothing():
    design = inputs()
    noise = slopes(design).std().values * np.random.default_rng(0).standard_normal(design.shape)
    with pytest.warns(be.EmulatorWarning, match="Set aside the gradients of yield"):
        fitted = be.TProcess().fit(design, smooth(design), gradients=noise, method="map")
    alone = be.TProcess().fit(design, smooth(design), method="map")
    np.testing.assert_array_equal(*(one.predict(new_inputs()).sd for one in (fitted, alone)))


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (be.AdaptiveGP(), "takes no gradients"),
        (be.KernelMixture(), "takes no gradients"),
        (be.ByOutput(models={"yield": be.AdaptiveGP()}), "takes no gradients"),
        (be.TProcess(kernel="exponential"), "has no derivatives"),
    ],
)
def test_a_model_that_cannot_use_them_refuses(model, message):
    with pytest.raises(be.InputError, match=message):
        model.fit(X, smooth(X).to_frame(), gradients=G, method="map")


def test_any_emulator_predicts_gradients_with_the_labels_of_its_outputs():
    times = np.arange(3)
    Y = np.multiply.outer(2 * X["a"].values - 5 * X["b"].values, times + 1)
    Y = pd.DataFrame(Y, X.index, pd.Index(times, name="time")).stack().to_xarray()
    predicted = stand_in(X, Y).gradient(new_inputs())
    assert predicted.mean.dims == ("run", "input", "time") and "Prediction" in repr(predicted)
    np.testing.assert_allclose(predicted.mean[0], np.outer([2, -5], times + 1), rtol=1e-7)
    assert (predicted.sd == 0).all()


@pytest.mark.slow
def test_the_command_reads_them_from_a_file(run):
    smooth(X).to_csv("values.csv")
    X.to_csv("design.csv")
    G[::-1].to_csv("slopes.csv")
    fixed = "--fix lengthscale=[9,2] --fix nugget=1e-4 --fix gradient_nugget=1e-3"
    said = run(
        f"fit design.csv values.csv --gradients slopes.csv --model t-process {fixed} -o e.nc"
    )
    assert "gradients too" in said.out
    assert be.load("e.nc").log_likelihood == pytest.approx(emulator().log_likelihood)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Extrapolating")
def test_the_default_fit_gains_by_them():
    design, new = inputs(count=16), inputs(1, 64)
    fitted = be.fit(design, smooth(design), gradients=slopes(design))
    alone = be.TProcess().fit(design, smooth(design), method="laplace")
    ours, theirs = (each.validate(new, smooth(new)) for each in (fitted, alone))
    assert ours.rmse < theirs.rmse / 3
    assert fitted.candidates["model"].str.contains("DeepEnsemble").any()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Extrapolating")
def test_intervals_cover_over_several_designs():
    covered = []
    for seed in range(8):
        design, new = inputs(seed, 16), inputs(100 + seed, 64)
        options = {"gradients": slopes(design), "method": "laplace", "starts": 1}
        fitted = be.Stack([be.TProcess()]).fit(design, smooth(design), **options)
        covered.append(fitted.validate(new, smooth(new)).coverage)
    assert 0.9 < np.mean(covered) < 0.995


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Set aside")
def test_the_derivative_by_an_input_that_never_varied_is_set_aside_with_it():
    fitted = be.TProcess().fit(X.assign(c=1.0), smooth(X), gradients={"c": X["a"]}, method="map")
    assert "gradient_nugget" not in fitted.parameters
