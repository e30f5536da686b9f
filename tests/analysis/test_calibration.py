import warnings

import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import bayesemu as be
from bayesemu.calibration.sampling import _refuse_if_stuck
from bayesemu.inference.arviz_bridge import import_arviz
from benchmarks import truths
from benchmarks.problems import of_ensemble
from tests.analysis.conftest import SLOPES, TIMES
from tests.cases import inputs

pytestmark = pytest.mark.xdist_group("calibration")
PRIOR = {"a": dist.Normal(1.0, 0.5), "b": stats.norm(0, 1)}
VALUE = pd.Series([1.0, 2.0, -1.0, 2.5], TIMES)
LAGS = np.abs(TIMES[:, None] - TIMES)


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


@pytest.mark.slow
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


@pytest.mark.slow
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


@pytest.fixture(scope="module")
def parabola():
    x = pd.DataFrame({"a": np.linspace(0, 1, 12)})
    return be.TProcess(trend="quadratic", fixed={"lengthscale": 1, "nugget": 0.1}).fit(
        x, (x["a"] - 0.3) ** 2
    )


@pytest.mark.slow
@pytest.mark.parametrize(("bounds", "share"), [(None, 0.5), ({"a": stats.beta(2, 1)}, 0.2 / 0.6)])
def test_each_mode_has_its_share(parabola, bounds, share):
    """The roots have the same slope, so their shares are in the ratio of the prior."""
    gap = 0.296 if bounds is None else 0.1
    data = be.calibrate(parabola, be.Observations(gap**2, sd=0.0005), bounds)
    assert (data.posterior["a"] < 0.3).mean() == pytest.approx(share, abs=0.04)


@pytest.mark.slow
def test_an_observation_out_of_reach_draws_a_warning(parabola):
    with warnings.catch_warnings(record=True, action="always") as caught:
        be.calibrate(parabola, be.Observations(1.49, sd=0.01))
    assert any("the best fit misses a by 100 sds" in str(each.message) for each in caught)


@pytest.mark.slow
@pytest.mark.parametrize("stacked", [False, True])
@pytest.mark.filterwarnings("ignore::bayesemu.EmulatorWarning")
def test_both_analyses_use_the_distribution_of_a_logarithm(stacked):
    x, grid = inputs(), pd.DataFrame({"a": np.linspace(10, 30, 2000), "b": 0.5})
    y = np.exp(0.4 * (x["a"] - 10) + np.random.default_rng(0).normal(0, 0.5, len(x)))
    model = (
        be.Stack([be.TProcess(), be.NuggetGP()], transform="log")
        if stacked
        else be.TProcess(transform="log")
    )
    emulator, observed, bounds = (
        model.fit(x, y, method="map"),
        be.Observations(10.0, sd=0.5),
        {"a": (10, 30), "b": 0.5},
    )
    logs = np.log(emulator.sample(grid[::40], 4000))
    mean, sd = (
        np.interp(grid["a"], grid["a"][::40], each)
        for each in (logs.mean("draw"), logs.std("draw"))
    )
    distance = (np.log(10) - mean) / np.hypot(sd, 0.05)
    match = be.history_match(emulator, observed, bounds, samples=2048)
    assert (match.allows(grid) == (np.abs(distance) < 3)).mean() > 0.98 and not match.allows(grid)[
        1200:
    ].any()
    density = stats.norm.pdf(distance) / np.hypot(sd, 0.05)
    exact = np.interp([0.1, 0.5, 0.9], density.cumsum() / density.sum(), grid["a"])
    draws = be.calibrate(emulator, observed, bounds).posterior["a"]
    np.testing.assert_allclose(np.quantile(draws, [0.1, 0.5, 0.9]), exact, atol=0.2)


def test_the_groups_the_plots_and_the_report(linear, tmp_path):
    data, az = be.calibrate(linear, be.Observations(VALUE, sd=0.5), PRIOR), import_arviz()
    mean = np.stack([data.posterior[name] for name in "ab"], axis=-1) @ SLOPES.T
    np.testing.assert_allclose(
        data.log_likelihood["value"], stats.norm.logpdf(VALUE, mean, 0.5), atol=1e-7
    )
    assert (data.posterior_predictive["value"] - mean).std() == pytest.approx(0.5, abs=0.02)
    with warnings.catch_warnings(action="ignore"):
        assert az.loo(data).se > 0
    curve = be.plots.projections(data).lines[0]
    np.testing.assert_allclose(curve.get_ydata(), np.median(mean, axis=(0, 1)), atol=0.06)
    assert be.plots.posterior_pairs(data).shape == (2, 2)
    plt.close("all")
    be.write_report(data, tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    assert "4 observations, as 2 components" in page and "R-hat" in page and page.count("<img") == 3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayesemu.EmulatorWarning")
def test_a_long_precise_series_holds_the_truth_of_held_out_runs(data, monkeypatch, float64):
    monkeypatch.setattr(truths, "CANDIDATES", 1)
    problem = of_ensemble("sicopolis", 0)
    emulator, sd = be.fit(problem.X, problem.Y), 100.0 + 0 * problem.Y[0].drop_vars("run")
    seen, bounds = be.Observations(0 * sd, sd=sd), truths.study("sicopolis", problem)[1]
    values = truths.observations(problem, sd, problem.new_X.index)
    assert truths.matches(emulator, seen, bounds, problem.new_X, values)["kept"] >= 0.93
    found = be.closure_test(emulator, seen, bounds, X=problem.new_X, Y=problem.new_Y)
    # The prior's own interval is 0.95 wide.
    assert found["coverage"].mean() >= 0.93 and found["width"].mean() < 0.8
    held = {name: problem.X[name].median() for name in bounds}
    new = {"X": problem.new_X, "Y": problem.new_Y, "truths": 17}
    each = [be.closure_test(emulator, seen, held | {name: bounds[name]}, **new) for name in bounds]
    assert sum(one.sizes["run"] for one in each) > 80
    coverage, width = np.mean([[one["coverage"], one["width"]] for one in each], axis=(0, 2))
    print(coverage, width)
    assert coverage >= 0.9 and width < 0.6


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
    bounds, widths = {"a": (10, 30), "b": (-1, 2)}, []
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
        widths.append(high - low)
        covered.append(low < runs["a"].iloc[-1] < high)
    print(np.mean(covered))
    assert stats.binomtest(sum(covered), 100, 0.95, "less").pvalue > 0.01
    assert np.mean(widths) < 19 / 4  # The prior's is 19.


def test_the_commands(run, linear, tmp_path):
    linear.save("e.nc")
    VALUE.rename_axis("time").to_frame("value").assign(sd=0.5).to_csv("seen.csv")
    assert "97.5%" in run("calibrate e.nc seen.csv -b a=normal:1:0.5 -b b=normal:0:1 -o c.nc").out
    assert_moments(xr.open_datatree("c.nc"), *closed_form(0.25 * np.eye(4)))
    assert "mean over time" in run("sensitivity e.nc -o s.csv --samples 1024").out
    table = pd.read_csv("s.csv", index_col=["input", "time"])
    assert table.loc[("a", 1), "total"] == pytest.approx(0.5, abs=0.01)


def test_chains_that_stay_in_separate_modes_are_refused():
    mixed = np.random.default_rng(0).standard_normal((4, 500, 2))
    apart = mixed + np.array([0, 0, 0, 8])[:, None, None]
    for positions, has_rival in ((mixed, True), (apart[:, :50], False)):
        _refuse_if_stuck(positions, has_rival)
    for positions, has_rival in ((apart, False), (apart[:, :50], True), (mixed[:1], True)):
        with pytest.raises(be.InputError, match="stay in separate modes"):
            _refuse_if_stuck(positions, has_rival)


@pytest.mark.slow
def test_chains_that_stick_at_the_edge_of_a_narrow_posterior_are_run_again(data):
    """At the first step size, half of all seeds leave a chain stuck at the greatest h."""
    X, Y = be.read_ensemble(data / "gadget/inputs.csv", data / "gadget/outputs.csv")
    emulator = be.fit(X[:48], Y[:48])
    observed = be.Observations(Y[48], sd=0.05 * Y[:48].std("run"))
    with warnings.catch_warnings(action="ignore", category=be.EmulatorWarning):
        results = [be.calibrate(emulator, observed, seed=seed) for seed in range(3)]
    for result in results:
        assert result.sample_stats["diverging"].mean() <= 0.01
        assert import_arviz().rhat(result.posterior["h"].values) < 1.02
