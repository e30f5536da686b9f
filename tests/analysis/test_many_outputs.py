"""Calibration to many values: its likelihood, its surrogate, and the size of its programs."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import bayesemu as be
from bayesemu.calibration import importance, problem, sampling
from bayesemu.calibration.problem import Options, Problem
from bayesemu.inference import smc
from bayesemu.observations.emulator_set import EmulatorSet
from bayesemu.observations.locate import located
from tests.stand_in import StandIn, stand_in

pytestmark = pytest.mark.xdist_group("many outputs")


def unit_box(inputs):
    return {f"p{at}": (0, 1) for at in range(inputs)}


def design(inputs, runs):
    points = stats.qmc.LatinHypercube(inputs, rng=0).random(runs)
    return pd.DataFrame(points, columns=[*unit_box(inputs)])


def linear_series(inputs, values, runs, noise=0.0):
    generator, X = np.random.default_rng(0), design(inputs, runs)
    slopes = generator.standard_normal((inputs, values)) / np.sqrt(values)
    Y = X.values @ slopes + generator.normal(0, noise, (runs, values))
    Y = xr.DataArray(Y, {"run": X.index, "time": np.arange(values)})
    return stand_in(X, Y), slopes, generator.uniform(0.4, 0.6, inputs) @ slopes


def log_likelihood_of(emulator, seen, noise=True, **options):
    emulator_set = EmulatorSet(emulator, noise)
    space = emulator_set.space(None)
    setup = Problem(emulator_set, located(seen, emulator_set), space, Options(**options))
    model = setup.model(setup.over_prior())
    values = {each.name: jnp.asarray(each.assemble({}, ())) for each in model.parameters}
    return partial(jax.jit(lambda model, x: model.by_combination(x, values)[0]), model)


@pytest.mark.parametrize(
    ("inputs", "values", "noise", "form", "tolerance"),
    [
        (40, 500, 0.0, "sd", 1e-6),
        (40, 500, 0.0, "covariance", 1e-6),
        (5, 100, 0.0, "ar1", 1e-6),
        (24, 48, 1e-4, "sd", 0.02),
    ],
)
def test_the_likelihood_is_the_exact_normal_as_the_emulators_error_vanishes(
    inputs, values, noise, form, tolerance, float64
):
    emulator, slopes, value = linear_series(inputs, values, 90, noise)
    sd, lags = np.linspace(0.01, 0.04, values), np.abs(np.arange(values)[:, None] - range(values))
    value = np.random.default_rng(1).normal(value, sd)
    covariance, given, options = np.diag(sd**2), {"sd": sd}, {}
    if form == "covariance":
        given = {"covariance": (covariance := np.outer(sd, sd) * 0.8**lags)}
    if form == "ar1":
        options = {"discrepancy": "ar1", "fixed": {"rho": 0.9, "discrepancy_sd": 0.05}}
        covariance += 0.05**2 * 0.9**lags
    found = log_likelihood_of(emulator, be.Observations(value, **given), **options)
    points = np.random.default_rng(2).random((6, inputs))
    exact = stats.multivariate_normal(value, covariance).logpdf(points @ slopes)
    ours = np.array([*map(found, points)])
    np.testing.assert_allclose(np.diff(ours), np.diff(exact), atol=tolerance * np.ptp(exact))


@pytest.mark.slow
def test_forty_inputs_and_500_observations_have_their_closed_form():
    emulator, slopes, value = linear_series(40, 500, 90)
    value = np.random.default_rng(1).normal(value, 0.02)
    data = be.calibrate(emulator, be.Observations(value, sd=0.02), unit_box(40))
    covariance = 0.02**2 * np.linalg.inv(slopes @ slopes.T)
    draws = np.array([data.posterior[name].values.ravel() for name in unit_box(40)])
    sd = np.sqrt(covariance.diagonal())
    exact = covariance @ slopes @ value / 0.02**2
    np.testing.assert_allclose((draws.mean(axis=1) - exact) / sd, 0, atol=0.07)
    np.testing.assert_allclose((np.cov(draws) - covariance) / np.outer(sd, sd), 0, atol=0.12)


def wavy(x, count):
    return np.sin(np.asarray(x) @ np.random.default_rng(0).normal(0, 2, (2, 16)))[:, :count]


def wavy_emulator(count, **options):
    X = design(2, 14)
    return stand_in(X, pd.DataFrame(wavy(X, count)).add_prefix("y"), **options)


def test_the_gaussian_likelihood_has_the_emulators_own_covariance(float64):
    emulator, value = wavy_emulator(12, couple_outputs=False), wavy([[0.3, 0.6]], 12)[0]
    found = log_likelihood_of(emulator, be.Observations(value, sd=0.05), likelihood="gaussian")
    points = np.random.default_rng(1).uniform(0.1, 0.9, (4, 2))
    predicted = emulator.predict(points)
    exact = stats.norm.logpdf(value, predicted.mean, np.hypot(predicted.sd, 0.05)).sum(axis=1)
    np.testing.assert_allclose([*map(found, points)], exact, rtol=1e-6)
    with pytest.raises(be.InputError, match="Did you mean 'gaussian'"):
        be.calibrate(emulator, be.Observations(value, sd=0.05), likelihood="gausian")


@pytest.mark.parametrize("values", [1, 20])
def test_without_noise_the_observations_are_of_the_mean(values, float64, tmp_path):
    """Each run has noise of 0.3, and 200 of them fix the mean to about 0.03."""
    X = pd.DataFrame({"a": np.linspace(0, 1, 200)})
    Y = 2 * X.values + np.random.default_rng(0).normal(0, 0.3, (200, values))
    Y = xr.DataArray(Y, {"run": X.index, "time": np.arange(values)})
    emulator = StandIn(nugget=100.0).fit(X, Y, method="map")
    seen, grid = be.Observations(np.ones(values), sd=0.02), np.linspace(0, 1, 2001)
    sds, left = {}, {}
    for noise in (True, False):
        found = jax.vmap(log_likelihood_of(emulator, seen, noise))(grid[:, None])
        sds[noise] = np.sqrt(np.cov(grid, aweights=np.exp(found - found.max())) * values)
        match = be.history_match(emulator, seen, noise=noise, samples=512)
        left[noise] = match.fraction
    # The slope is 2, and the mean's own sd at the middle is about 0.025.
    assert 0.13 < sds[True] < 0.25 and 0.012 < sds[False] < 0.03
    assert left[False] < left[True] / 4 and match.allows({"a": [0.5]}).all()
    match.save(tmp_path / "match.nc")
    assert (be.load(tmp_path / "match.nc").allows(grid) == match.allows(grid)).all()
    with pytest.raises(be.InputError, match="noise must be True or False"):
        be.calibrate(emulator, seen, noise=0.1)


def test_programs_do_not_grow_with_the_outputs(float64):
    lengths, points = [], jnp.array([[0.2, 0.4], [0.7, 0.5]])
    for count in (4, 16):
        emulator = wavy_emulator(count, limits={"y0": (-1, 1), "y1": (-1, 1)})
        seen = be.Observations(np.zeros(count), sd=0.1)
        function = log_likelihood_of(emulator, seen, likelihood="gaussian")
        texts = (
            jax.jit(emulator.as_jax()).lower(points),
            function.func.lower(*function.args, points[0]),
        )
        lengths.append([each.as_text().count("\n") for each in texts])
    assert (np.divide(*lengths[::-1]) < 1.1).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayesemu.EmulatorWarning")
def test_batches_of_real_stacks_give_what_predict_gives(float64):
    X, points = design(2, 32), np.array([[0.2, 0.4], [0.7, 0.5], [1.05, 0.5]])
    Y = pd.DataFrame(np.exp(wavy(X, 8))).add_prefix("y")
    models = [be.TProcess(), be.TProcess(transform="log")]
    lengths = []
    for count in (4, 8):
        emulator = be.Stack(models).fit(X, Y.iloc[:, :count], method="map", limits={"y1": (0, 3)})
        joint = jax.jit(lambda x, build=emulator.as_numpyro(): build(x).covariance_matrix)  # noqa: B008
        lengths.append(joint.lower(points).as_text().count("\n"))
    assert lengths[1] < 1.5 * lengths[0]
    predicted = emulator.predict(points)
    np.testing.assert_allclose(emulator.as_jax()(points), [predicted.mean, predicted.sd**2], 1e-6)
    covariance = emulator.covariance(points).reshape(24, 24)
    np.testing.assert_allclose(joint(points), covariance, atol=1e-6 * covariance.max())
    emulator_set = EmulatorSet(emulator)
    table = located(be.Observations(Y.iloc[0], sd=0.1), emulator_set)
    setup = Problem(emulator_set, table, emulator_set.space(None), Options())
    traced = setup.simulator(table, True).whole(jnp.asarray(points)).pooled()
    plain = setup.simulator(table, False)
    np.testing.assert_allclose(traced, plain.pooled(plain(points)), 1e-6)
    np.testing.assert_allclose(plain.whole(points).pooled(), traced, 1e-6)


def test_particles_find_a_narrow_normal_and_both_of_two_modes():
    generator = np.random.default_rng(0)
    root = 0.02 * np.tril(np.ones((10, 10)))
    normal = stats.multivariate_normal(np.ones(10), root @ root.T)
    white = np.linalg.solve(
        root, (smc.particles(normal.logpdf, np.zeros(10), 2048, generator) - 1).T
    )
    np.testing.assert_allclose(white.mean(axis=1), 0, atol=0.1)
    np.testing.assert_allclose(np.cov(white), np.eye(10), atol=0.15)

    def two(z):
        return np.log(stats.norm.pdf(z, [-1, 1], 0.2) @ [0.25, 0.75] + 1e-300)

    assert (smc.particles(two, np.zeros(1), 2048, generator) < 0).mean() == pytest.approx(
        0.25, abs=0.04
    )


@pytest.mark.slow
@pytest.mark.parametrize("shift", [0.0, 0.6, 10.0])
@pytest.mark.filterwarnings("ignore:The chains:bayesemu.EmulatorWarning")
def test_a_surrogate_only_proposes(shift, monkeypatch):
    """One that is off by some posterior sds is corrected by its weights, or else given up."""
    emulator, slopes, value = linear_series(2, 12, 12)
    covariance = 0.02**2 * np.linalg.inv(slopes @ slopes.T)
    sd, exact = np.sqrt(covariance.diagonal()), np.linalg.lstsq(slopes.T, value)[0]
    fit, by_nuts, models = importance.fit_surrogate, sampling._by_nuts, []

    def off(x, mean, *rest):
        return fit(x, mean + shift * np.linalg.cholesky(covariance)[:, 0] @ slopes, *rest)

    monkeypatch.setattr(importance, "fit_surrogate", off)
    monkeypatch.setattr(problem, "MOST_SAMPLED", 0)
    monkeypatch.setattr(sampling, "_by_nuts", lambda *all: models.append(all) or by_nuts(*all))
    data = be.calibrate(emulator, be.Observations(value, sd=0.02), unit_box(2))
    draws = np.array([data.posterior[name].values.ravel() for name in unit_box(2)])
    np.testing.assert_allclose((draws.mean(axis=1) - exact) / sd, 0, atol=0.1)
    np.testing.assert_allclose(draws.std(axis=1) / sd, 1, atol=0.07)
    assert len(models) == 1 + (shift > 1) and draws.shape == (2, 4000)


@pytest.mark.slow
def test_jetscape_keeps_its_authors_findings(data):
    X, Y = be.read_ensemble(data / "jetscape/inputs.csv", data / "jetscape/outputs.csv")
    seen = be.Observations.read(data / "jetscape/observed.csv", ignore=["sd_stat", "sd_sys", "pt"])
    bounds = dict(zip(X, [(0, 1.5), (0, 1), (0, 20), (0, 20), (1, 4)], strict=True))
    found = be.calibrate(be.fit(X, Y), seen, bounds)
    assert found.posterior_predictive["chi_square"].median() <= 550
    assert np.ptp(np.quantile(found.posterior["B"], [0.05, 0.95])) <= 0.45 * 0.9 * 20
    assert (abs(found.posterior["A_share"] - 0.5) < 0.1).mean() >= 0.2


@pytest.mark.slow
@pytest.mark.parametrize("count", [2, 14])
def test_the_default_fit_stacks_outputs_with_known_noise(count, tmp_path, run):
    """Every other run is thirty times as noisy, so it pays to know which."""
    generator, X, new = np.random.default_rng(0), design(2, 48), design(2, 200)

    def simulator(x):
        mixing = np.random.default_rng(1).standard_normal((2, count))
        return pd.DataFrame(wavy(x, 2) @ mixing, x.index).add_prefix("y").rename_axis("run")

    sd = 0 * simulator(X) + np.resize([0.01, 0.3], 48)[:, None]
    Y = simulator(X) + generator.normal(0, sd)
    for name, table in {"x": X.rename_axis("run"), "y": Y, "sd": sd}.items():
        table.to_csv(f"{name}.csv")
    run("fit x.csv y.csv --output-sd sd.csv -o told.nc")
    emulator, new = be.load("told.nc"), new[(new - 0.5).abs().max(axis=1) < 0.45]
    assert isinstance(emulator.model, be.SharedComponents if count > 2 else be.Stack)
    found = emulator.validate(new, simulator(new))
    assert found.rmse < 0.02 and found.coverage > 0.9 and emulator.predict(new).sd.mean() < 0.03
    noisy = simulator(new) + generator.normal(0, 0.3, (len(new), count))
    assert 0.92 < emulator.validate(new, noisy, known_variance=0.09).coverage < 0.99
    more = emulator.update(new[:4], noisy[:4], known_variance=0.09)
    assert more.validate(new[4:], simulator(new)[4:]).rmse < 0.02
