"""What every model must do."""

import pickle
import warnings
from dataclasses import FrozenInstanceError, replace
from functools import cache

import jax
import numpy as np
import pytest
import xarray as xr
from numpyro import handlers

import bayesemu as be
from bayesemu.emulator.emulator import posterior_of
from bayesemu.inference.arviz_bridge import import_arviz
from bayesemu.posterior import derivatives
from bayesemu.posterior.predictive import moments
from tests.cases import (
    CASES,
    DISTINCT,
    MAIN,
    RUNS,
    SAMPLED,
    exported,
    fitted,
    inputs,
    new_inputs,
    row,
    sampled_row,
    short_of,
)

# Their algebra has no place for a masked run.
UNPADDED = ("multivator", "multivator-separable", "field-pca-joint", "multi-fidelity", "local-gp")
ROWS = [row(name) for name in CASES]
POINT_FITS = [row(name, "map") for name in CASES]
LAPLACE_FITS = [row(name, "laplace", slow=True) for name in MAIN]
# `solvers/test_methods.py` has every method. Draws add more only with many cells, or with a skew.
every_fit = pytest.mark.parametrize(
    ("name", "method"),
    [
        *POINT_FITS,
        *(row(name, "nuts", slow=True) for name in ("series-gp", "adaptive-gp")),
        *(row(name, "laplace", slow=name == "series-gp") for name in ("series-gp", "adaptive-gp")),
    ],
)


@pytest.fixture(params=ROWS)
def name(request):
    return request.param


@pytest.fixture
def emulator(name, method):
    return fitted(name, method)


@every_fit
def test_predictions_carry_the_labels_of_the_outputs(emulator):
    X = new_inputs().set_axis(["p", "q", "r"])
    prediction = emulator.predict(X)
    lower, upper = prediction.interval(0.9)
    for result in (prediction.mean, prediction.sd, lower, upper):
        assert result.dims == emulator.Y.dims
        assert list(result["run"].values) == ["p", "q", "r"]
        assert (result.name, result.attrs) == (emulator.Y.name, emulator.Y.attrs)
        assert type(result.data) is np.ndarray and result.dtype == np.float64
    assert (lower < prediction.mean).all() and (prediction.mean < upper).all()
    assert (emulator.predict(X, noise=False).sd < prediction.sd).all()


@pytest.mark.parametrize(
    ("name", "method"), POINT_FITS + [sampled_row(name, "nuts") for name in MAIN] + LAPLACE_FITS
)
def test_predictions_have_skill(name, emulator):
    X = inputs(seed=5, count=40).clip(*emulator.X.agg(["min", "max"]).values, axis=1)
    Y = CASES[name].simulator(X)
    assert emulator.validate(X, Y).rmse < 0.25 * np.sqrt(np.var(np.asarray(Y), axis=0).mean())


# These fits of 24 noisy runs are overconfident, as their cards and docs/fitting.md warn.
FLOORS = {"map": 0.8, "laplace": 0.87, "nuts": 0.87}
SHORT = {
    ("nugget-gp", "laplace"): 0.867,
    ("kernel-mixture", "laplace"): 0.833,
    ("local-gp", "laplace"): 0.833,
    ("adaptive-gp", "laplace"): 0.813,
    ("local-gp", "map"): 0.781,
    ("adaptive-gp", "map"): 0.786,
}


@cache
def coverage(name, method):
    """Of 95% intervals, over several ensembles, since any one of 24 runs may hide its noise."""
    case, covered = CASES[name], []
    for seed in range(6 if method == "map" else 12):
        X, new = inputs(seed), inputs(100 + seed, 32)
        with warnings.catch_warnings(action="ignore"):
            emulator = case.model.fit(X, case.simulator(X), method=method, draws=500)
            covered.append(emulator.validate(new, case.simulator(new)).coverage)
    return np.mean(covered)


def coverage_row(name, method):
    measured = SHORT.get((name, method))
    return row(name, method, marks=[short_of(FLOORS[method], measured)] if measured else [])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "method"),
    [
        *(coverage_row(*each.values) for each in POINT_FITS + LAPLACE_FITS),
        coverage_row("nugget-gp", "nuts"),
    ],
)
def test_intervals_cover(name, method):
    assert FLOORS[method] < coverage(name, method) < 0.995


@pytest.mark.slow
@pytest.mark.parametrize("name", [row(name) for name, method in SHORT if method == "laplace"])
def test_the_overconfident_fits_by_laplace_get_no_worse(name):
    assert coverage(name, "laplace") > 0.8


@every_fit
def test_covariance_agrees_with_sd_and_with_samples(emulator):
    X = new_inputs()
    prediction, covariance = emulator.predict(X), emulator.covariance(X)
    sd = prediction.sd.values.ravel()
    np.testing.assert_allclose(np.sqrt(np.diag(covariance)), sd, rtol=1e-6)
    assert np.linalg.eigvalsh(covariance / np.outer(sd, sd)).min() > -1e-8

    draws = emulator.sample(X, draws=100_000, seed=1)
    assert draws.dims == ("draw", *prediction.mean.dims)
    flat = draws.values.reshape(len(draws), -1)
    # Standard errors are 0.003 for means, and up to 0.012 for the variances of heavy tails.
    np.testing.assert_allclose((flat.mean(0) - prediction.mean.values.ravel()) / sd, 0, atol=0.03)
    np.testing.assert_allclose((np.cov(flat.T) - covariance) / np.outer(sd, sd), 0, atol=0.06)
    lower, upper = prediction.interval(0.8)
    assert ((draws > lower) & (draws < upper)).mean() == pytest.approx(0.8, abs=0.012)


@every_fit
def test_a_seed_fixes_samples(emulator):
    first, again, other = (emulator.sample(new_inputs(), 4, seed=seed) for seed in (1, 1, 2))
    xr.testing.assert_identical(first, again)
    assert (first != other).all()


@every_fit
def test_as_jax_agrees(emulator, float64):
    function, x = emulator.as_jax(), new_inputs().to_numpy()
    prediction = emulator.predict(x)
    mean, variance = function(x)
    np.testing.assert_allclose(mean, prediction.mean, rtol=1e-8)
    np.testing.assert_allclose(variance, prediction.sd**2, rtol=1e-6)


# The models share the code that averages over draws, and that adds Laplace's uncertainty.
@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "method"),
    [
        *(row(name, "map") for name in DISTINCT),
        sampled_row("series-gp", "nuts"),
        row("adaptive-gp", "laplace"),
    ],
)
def test_as_jax_differentiates(emulator, float64):
    function, x = emulator.as_jax(), new_inputs().to_numpy()[1]
    slope = jax.jit(jax.grad(lambda at: sum(each.sum() for each in function(at))))(x)
    shifted = [emulator.predict(x + step * np.eye(2)) for step in (1e-4, -1e-4)]
    above, below = ((each.mean + each.sd**2).values.reshape(2, -1).sum(axis=1) for each in shifted)
    np.testing.assert_allclose(slope, (above - below) / 2e-4, rtol=1e-4)


def test_jax_entry_points_ask_for_float64(name):
    emulator = fitted(name)
    with pytest.raises(be.InputError, match="needs float64"):
        emulator.as_jax()
    with pytest.raises(be.InputError, match="needs float64"):
        emulator.model.numpyro_model(emulator.X, emulator.Y)


@pytest.mark.slow
@pytest.mark.parametrize("name", [row(name) for name in CASES if name != "stack"])
def test_the_numpyro_model_runs_without_arguments(name, float64):
    emulator = fitted(name)
    model = emulator.model.numpyro_model(emulator.X, emulator.Y)

    def log_densities():
        trace = handlers.trace(handlers.seed(model, 0)).get_trace()
        sites = {key: site for key, site in trace.items() if site["type"] == "sample"}
        return {key: site["fn"].log_prob(site["value"]).sum() for key, site in sites.items()}

    densities = jax.jit(log_densities)()
    assert any(key.endswith(CASES[name].parameter) for key in densities)
    assert np.isfinite(list(densities.values())).all()


@pytest.mark.parametrize("name", [sampled_row(name) for name in MAIN])
def test_nuts_converges(name):
    parameters = fitted(name, "nuts").parameters
    assert parameters.sizes["chain"] == 4
    with warnings.catch_warnings(action="ignore"):  # A fixed parameter has no R-hat.
        r_hat = import_arviz().rhat(parameters)
    assert r_hat[CASES[name].parameter].notnull().any()
    assert r_hat.max().to_dataarray().max().round(2) <= 1.01  # As `az.summary` gives it.


@pytest.mark.parametrize("name", [sampled_row(name) for name in SAMPLED])
def test_arviz_reads_the_chains(name):
    az, emulator, data = import_arviz(), fitted(name, "nuts"), exported(name)
    assert list(data.posterior["input"].values) == ["a", "b"]
    assert data.sample_stats["diverging"].shape == (4, 500)
    assert data.log_likelihood["y"].dims == ("chain", "draw", "run")
    np.testing.assert_array_equal(data.observed_data["y"], emulator.Y)
    with warnings.catch_warnings(action="ignore"):
        summary, loo = az.summary(data), az.loo(data, pointwise=True)
    assert summary["r_hat"].astype(float).max() <= 1.01
    assert loo.pareto_k.shape == (RUNS,)


@every_fit
def test_a_saved_emulator_is_the_same(emulator, tmp_path):
    emulator.save(tmp_path / "saved.nc")
    loaded = be.load(tmp_path / "saved.nc", model=emulator.model)
    assert loaded.model == emulator.model and repr(loaded) == repr(emulator)
    xr.testing.assert_identical(loaded.Y, emulator.Y)
    xr.testing.assert_identical(loaded.parameters, emulator.parameters)
    xr.testing.assert_identical(
        *(each.predict(new_inputs()).to_dataset() for each in (loaded, emulator))
    )
    xr.testing.assert_identical(*(each.sample(new_inputs(), 2) for each in (loaded, emulator)))


@every_fit
def test_an_emulator_pickles_in_double_precision(emulator):
    copy = pickle.loads(pickle.dumps(emulator))
    xr.testing.assert_identical(*(each.predict(new_inputs()).sd for each in (copy, emulator)))


@every_fit
def test_it_serves_history_matching(name, emulator):
    X = new_inputs()
    prediction = emulator.predict(X)
    value = CASES[name].model._gather(X, CASES[name].simulator(X), None).y[1]
    value[: value.size // 2] = np.nan
    match = be.history_match(emulator, be.Observations(value, sd=0.5), samples=2048)
    mean, sd = (each.values.reshape(3, -1) for each in (prediction.mean, prediction.sd))
    expected = np.nanmax(np.abs(mean - value) / np.sqrt(sd**2 + 0.25), axis=1)
    if emulator.model.transform or name == "stack":  # Those are judged by their own distributions.
        assert (match.allows(X) == (expected < 3)).all()
    else:
        np.testing.assert_allclose(match.implausibility(X), expected, rtol=1e-7)
    assert 0 < match.fraction < 1


@every_fit
def test_some_cells_are_predicted_as_they_are_among_all(emulator, float64):
    """Analyses ask only for the cells that were observed."""
    posterior, x = posterior_of(emulator), new_inputs().to_numpy()
    cells = np.arange(posterior.runs.width)[::-3]
    whole = np.array(moments(posterior, x, True))
    np.testing.assert_allclose(moments(posterior, x, True, cells), whole[..., cells], rtol=1e-7)


@every_fit
def test_a_second_fit_compiles_nothing_even_with_a_run_fewer(name, emulator, compilations):
    def fit_and_predict(X, Y, new, seed):
        with warnings.catch_warnings(action="ignore"):
            options = {"method": emulator.method, "draws": 50, "warmup": 50, "seed": seed}
            emulator.model.fit(X, Y, **options).predict(new).interval()

    # The fixture's own code may have been dropped since, to make room.
    fit_and_predict(emulator.X, emulator.Y, new_inputs(), 0)
    compilations.clear()
    X = inputs(seed=1)[: RUNS if name in UNPADDED else RUNS - 1]
    renamed = 1000 * X.set_axis(["c", "d"], axis=1)
    fit_and_predict(renamed, CASES[name].simulator(X), 1000 * new_inputs(4).to_numpy(), 3)
    assert compilations == []
    jax.jit(lambda value: value + 1)(1.0)
    assert len(compilations) == 1  # So the counter does see compilations.


def test_a_seed_fixes_the_fit(name):
    emulator = fitted(name)
    again = emulator.model.fit(emulator.X, emulator.Y, method="map")
    xr.testing.assert_identical(again.parameters, emulator.parameters)


@pytest.mark.parametrize("name", [each for each in ROWS if CASES[each.values[0]].adapts])
def test_units_and_order_change_no_prediction(name):
    emulator, new = fitted(name), new_inputs()
    expected = emulator.predict(new)

    def convert(X):
        return (X * [1e-6, 1e6] + [1e-3, 0])[["b", "a"]]

    offset = 0 if emulator.model.transform else 1e15
    X, Y = convert(emulator.X).iloc[::-1], offset + 1e12 * emulator.Y
    prediction = emulator.model.fit(X, Y, method="map").predict(convert(new))
    np.testing.assert_allclose(
        ((prediction.mean - offset) / 1e12 - expected.mean) / expected.sd, 0, atol=1e-3
    )
    np.testing.assert_allclose(prediction.sd / 1e12, expected.sd, rtol=1e-3)


@pytest.mark.parametrize("name", [each for each in ROWS if CASES[each.values[0]].one_stage])
def test_fixing_the_fitted_parameters_gives_the_same_mean(name):
    emulator = fitted(name)
    model = replace(emulator.model, fixed=dict(emulator.parameters))
    again = model.fit(emulator.X, emulator.Y)
    assert again.parameters.sizes["draw"] == 1 and again.convergence is None
    np.testing.assert_allclose(
        *(each.predict(new_inputs()).mean for each in (again, emulator)), rtol=1e-8
    )


# The objective of "loo" differentiates leave-one-out, which these processes have of their own.
@pytest.mark.parametrize(
    ("name", "method"),
    [
        *(row(name, "mle") for name in MAIN),
        *(row(name, "loo", slow=True) for name in ("series-gp", "matrix-t-series", "multivator")),
    ],
)
def test_other_point_fits_work(name, method):
    emulator = fitted(name, method)
    assert emulator.loo().rmse < 2 * fitted(name).loo().rmse


def test_crashed_runs_are_left_out_with_a_warning(name):
    X = inputs(count=RUNS + 2)
    Y = CASES[name].simulator(X)
    Y.loc[103], Y.loc[110] = np.nan, np.inf
    with pytest.warns(be.EmulatorWarning, match="Left out 2 runs .* 103 and 110") as caught:
        emulator = CASES[name].model.fit(X, Y, method="map")
    assert len(caught) == 1 and caught[0].filename == __file__
    kept = X.index.drop([103, 110])
    expected = CASES[name].model.fit(X.loc[kept], Y.loc[kept], method="map")
    xr.testing.assert_allclose(*(each.predict(new_inputs()).mean for each in (emulator, expected)))


def test_extrapolation_draws_a_warning(name):
    with pytest.warns(be.EmulatorWarning, match=r"Extrapolating at 1 of 2 points.* of b \("):
        fitted(name).predict([[20, 0], [20, 5]])


@every_fit
def test_leave_one_out_and_diagnostics_fit_together(name, emulator):
    loo = emulator.loo()
    assert loo.errors.dims == emulator.Y.dims and loo.coverage > 0.8
    assert (loo.pareto_k is None) == (emulator.method == "map" and name != "stack")
    X = new_inputs(5)
    validation = emulator.validate(X, CASES[name].simulator(X))
    cells = emulator.Y[0].size
    error = (validation.pointwise["actual"] - validation.pointwise["mean"]).values.reshape(5, -1)
    covariance = emulator.covariance(X)[cells - 1 :: cells, cells - 1 :: cells]
    distance = validation.diagnostics()["mahalanobis"].values.ravel()[-1]
    assert distance == pytest.approx(error[:, -1] @ np.linalg.solve(covariance, error[:, -1]))


def test_models_are_frozen(name):
    with pytest.raises(FrozenInstanceError):
        CASES[name].model.fixed = {}


@pytest.mark.slow
def test_gradients_are_those_of_the_mean_and_their_error_bars_hold_no_white_noise(
    name, monkeypatch
):
    emulator, x = fitted(name), new_inputs().to_numpy()[1]
    predicted = emulator.gradient(x)
    above, below = (emulator.predict(x + step * np.eye(2)).mean.values for step in (1e-4, -1e-4))
    np.testing.assert_allclose(
        (predicted.mean[0] - (above - below) / 2e-4) / predicted.sd[0], 0, atol=0.01
    )
    monkeypatch.setattr(derivatives, "STEP", derivatives.STEP / 4)
    np.testing.assert_allclose(emulator.gradient(x).sd, predicted.sd, rtol=0.01)
