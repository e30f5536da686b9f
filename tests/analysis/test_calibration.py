"""Calibration and sensitivity."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import bayesemu as be
from benchmarks.functions import ishigami
from tests.cases import CASES, fitted, inputs, new_inputs

pytestmark = pytest.mark.xdist_group("calibration")
X = be.design.grid({"a": (-4, 4), "b": (-4, 4)}, 3)
TIMES, SLOPES = np.array([0, 1, 2, 4]), np.array([[1, 0.5], [1, -1], [0, 2], [2, 1]])
PRIOR = {"a": dist.Normal(1.0, 0.5), "b": stats.norm(0, 1)}
VALUE = pd.Series([1.0, 2.0, -1.0, 2.5], TIMES)
LAGS = np.abs(TIMES[:, None] - TIMES)


@pytest.fixture(scope="module")
def linear():
    Y = pd.DataFrame(X.values @ SLOPES.T, X.index, TIMES)
    return be.SeriesGP(fixed={"lengthscale": 1, "nugget": 0.1, "rho": 0.5}).fit(X, Y)


def closed_form(noise):
    covariance = np.linalg.inv(np.diag([4, 1]) + SLOPES.T @ np.linalg.solve(noise, SLOPES))
    return covariance @ ([4, 0] + SLOPES.T @ np.linalg.solve(noise, VALUE)), covariance


def assert_moments(data, mean, covariance):
    draws = np.array([data.posterior[name].values.ravel() for name in "ab"])
    sd = np.sqrt(covariance.diagonal())
    np.testing.assert_allclose((draws.mean(axis=1) - mean) / sd, 0, atol=0.07)
    np.testing.assert_allclose((np.cov(draws) - covariance) / np.outer(sd, sd), 0, atol=0.1)


def test_a_linear_simulator_has_its_closed_form(linear):
    noise = 0.3 * 0.6**LAGS
    data = be.calibrate(linear, be.Observations(VALUE, covariance=noise, discrepancy=0.2), PRIOR)
    mean, covariance = closed_form(noise + 0.2 * np.eye(4))
    assert_moments(data, mean, covariance)
    projections = data.predictions["y"]
    assert projections.dims == ("chain", "draw", "time")
    kept = np.stack([data.posterior[name].sel(draw=projections["draw"]) for name in "ab"], axis=-1)
    np.testing.assert_allclose(projections, kept @ SLOPES.T, atol=1e-9)


def test_an_autoregressive_discrepancy_against_quadrature(linear):
    data = be.calibrate(
        linear,
        be.Observations(VALUE, sd=0.2),
        PRIOR,
        discrepancy="ar1",
        priors={"discrepancy_sd": dist.Gamma(4.0, 8.0)},
    )
    cells = [(sd, rho) for sd in np.linspace(0.02, 2, 50) for rho in np.linspace(0.01, 0.99, 50)]
    noises = [0.04 * np.eye(4) + sd**2 * rho**LAGS for sd, rho in cells]
    weights = [
        stats.multivariate_normal(SLOPES[:, 0], SLOPES * [0.25, 1] @ SLOPES.T + each).pdf(VALUE)
        for each in noises
    ]
    sds, rhos = np.transpose(cells)
    weights *= stats.gamma(4, scale=1 / 8).pdf(sds) * stats.beta(1.5, 1.5).pdf(rhos)
    weights /= weights.sum()
    means, covariances = map(np.array, zip(*map(closed_form, noises), strict=True))
    assert_moments(
        data,
        weights @ means,
        np.tensordot(weights, covariances, 1) + np.cov(means.T, aweights=weights),
    )
    assert data.posterior["rho"].mean() == pytest.approx(weights @ rhos, abs=0.02)
    assert data.posterior["discrepancy_sd"].mean() == pytest.approx(weights @ sds, abs=0.02)


def test_the_emulators_uncertainty_and_a_lopsided_record_against_quadrature():
    x = np.array([0.0, 0.3, 1.0])
    fixed = {"lengthscale": 0.4, "variance": 0.1, "noise_variance": 0, "beta": [0, 1]}
    emulator, grid = be.NuggetGP(fixed=fixed).fit(x, x), np.linspace(0, 1, 500)
    draws = be.calibrate(emulator, be.Observations(0.4, low=0.35, high=0.8)).posterior["x0"]
    prediction = emulator.predict(grid)
    below, above = (np.sqrt(prediction.sd.values**2 + side**2 / 3) for side in (0.05, 0.4))
    density = stats.norm.pdf((grid - 0.4) / np.where(grid > 0.4, above, below)) / (below + above)
    exact = np.interp([0.1, 0.5, 0.9], density.cumsum() / density.sum(), grid)
    np.testing.assert_allclose(np.quantile(draws, [0.1, 0.5, 0.9]), exact, atol=0.025)


def test_mistakes(linear):
    observed = be.Observations(VALUE[1:2], sd=1)
    for options, message in (
        ({"discrepancy": "ar1"}, "several times"),
        ({"discrepancy": "ar"}, "Did you mean 'ar1'"),
        ({"priors": {"rho": dist.Beta(1, 1)}}, "Unknown parameter"),
        ({"chain": 2}, "Did you mean 'chains'"),
    ):
        with pytest.raises(be.InputError, match=message):
            be.calibrate(linear, observed, **options)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayesemu.EmulatorWarning")
def test_intervals_cover_the_true_inputs():
    """The emulator's errors are large, and correlated over time."""
    fixed = {
        "lengthscale": [8, 1.5],
        "nugget": 0.01,
        "rho": 0.9,
        "variance": 0.02,
        "beta": [0, 0.2, 0, 0],
    }
    model, generator, covered = (
        be.SeriesGP(time_scale="constant", fixed=fixed),
        np.random.default_rng(0),
        [],
    )
    bounds = {"a": (10, 30), "b": (-1, 2)}
    for seed in range(100):
        runs = inputs(seed, 9)
        Y = model.simulate(runs, times=range(6), seed=seed)
        observed = be.Observations(Y[-1] + generator.normal(0, 0.05, 6), sd=0.05)
        data = be.calibrate(
            model.fit(runs[:-1], Y[:-1]),
            observed,
            bounds,
            chains=2,
            warmup=100,
            draws=200,
            starts=4,
        )
        low, high = np.quantile(data.posterior["a"], [0.025, 0.975])
        covered.append(low < runs["a"].iloc[-1] < high)
    print(np.mean(covered))
    assert stats.binomtest(sum(covered), 100, 0.95).pvalue > 0.01


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_every_model_calibrates_and_has_indices(name):
    emulator, truth = fitted(name), new_inputs()[1:2]
    observed = be.Observations(emulator.predict(truth).mean, sd=0.3)
    with warnings.catch_warnings(action="ignore"):
        data = be.calibrate(emulator, observed, {"b": 0.5, "a": (18, 24)}, chains=2, draws=200)
    assert data.posterior["a"].quantile(0.01) < 20 < data.posterior["a"].quantile(0.99)
    result = be.sensitivity(emulator, samples=1024, draws=4)
    assert result["total"].dims == ("input", *emulator.Y.dims[1:])
    assert (result["total"].sum("input") > 0.95).all() and (result["first_sd"] > 0).all()
    new = be.design.extend(emulator.X, {"a": (10, 30), "b": (-1, 2)}, 2, emulator=emulator)
    assert len(new.drop_duplicates()) == 2


def test_indices_and_main_effects_of_a_linear_simulator(linear):
    result = be.sensitivity([linear], {"a": (0, 2), "b": stats.norm(1, 1)})
    shares = SLOPES**2 * [1 / 3, 1]
    for name in ("first", "total"):
        np.testing.assert_allclose(
            result[name].T, shares / shares.sum(axis=1, keepdims=True), atol=0.005
        )
    expected = (result["value"] - 1).values[..., None] * SLOPES.T[:, None]
    np.testing.assert_allclose(result["main_effect"], expected, atol=1e-8)
    bars = be.plots.sobol_indices(result, time=1).patches
    assert bars[1].get_width() == result["first"].sel(input="b", time=1)
    np.testing.assert_allclose(
        be.plots.main_effects(result)[1].lines[0].get_ydata(), expected[1, :, -1], atol=1e-8
    )
    plt.close("all")


@pytest.mark.slow
def test_ishigami():
    first = np.array([0.3139, 0.4424, 0])
    total, spreads = first + np.array([0.2437, 0, 0.2437]), []
    for runs in (60, 300):
        x = be.design.latin_hypercube(dict.fromkeys("abc", (0, 1)), runs)
        emulator = be.TProcess().fit(x, ishigami(x.values), method="map")
        result = be.sensitivity(emulator, dict.fromkeys("abc", (0, 1)))
        spreads.append(result["total_sd"].mean())
    print(np.abs([result["first"] - first, result["total"] - total]).max())
    np.testing.assert_allclose([result["first"], result["total"]], [first, total], atol=0.03)
    assert spreads[0] > 3 * spreads[1] > 0


def test_the_commands(run, linear, tmp_path):
    linear.save("e.nc")
    VALUE.rename_axis("time").to_frame("value").assign(sd=0.5).to_csv("seen.csv")
    assert "97.5%" in run("calibrate e.nc seen.csv -b a=normal:1:0.5 -b b=normal:0:1 -o c.nc").out
    assert_moments(xr.open_datatree("c.nc"), *closed_form(0.25 * np.eye(4)))
    assert "mean over time" in run("sensitivity e.nc -o s.csv --samples 1024").out
    table = pd.read_csv("s.csv", index_col=["input", "time"])
    assert table.loc[("a", 1), "total"] == pytest.approx(0.5, abs=0.01)
