"""Observations at their own settings, and Kennedy and O'Hagan's model."""

import re
import warnings
from functools import cache
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from numpyro import handlers
from scipy import stats

import bayesemu as be
from bayesemu.calibration.predictions import BySetting
from bayesemu.calibration.problem import Options, Problem
from bayesemu.calibration.recovery import recovery_of
from bayesemu.inference.arviz_bridge import import_arviz
from bayesemu.observations.controls import holding
from bayesemu.observations.emulator_set import EmulatorSet
from bayesemu.observations.locate import located
from benchmarks import experiments
from tests import oracles
from tests.stand_in import stand_in

pytestmark = [
    pytest.mark.xdist_group("experiments"),
    pytest.mark.filterwarnings("ignore:Extrapolating"),
]
BOUNDS = {"load": (0, 2), "k": (0, 2)}
X = be.design.latin_hypercube(BOUNDS, 12)
LOAD = np.array([0.2, 0.2, 0.2, 0.9, 1.3, 1.3, 1.9])
MEASURED = np.array([1.9, 2.2, 2.0, 3.7, 4.2, 4.4, 5.1])
TIMES = np.arange(1.0, 5)
QUICK = {"chains": 2, "warmup": 200, "starts": 4}


@cache
def linear():
    return stand_in(X, (2 * X["load"] + 1.5 * X["k"]).rename("sag"))


@cache
def curved():
    return stand_in(X, (2 + np.sin(3 * X["load"]) + X["load"] * X["k"] ** 2).rename("sag"))


@cache
def over_time():
    values = np.outer(X["load"], TIMES) + np.outer(X["k"], TIMES**2)
    return stand_in(X, xr.DataArray(values, {"run": X.index, "time": TIMES}, name="sag"))


def seen_by(emulator, observed):
    return located(observed, EmulatorSet(emulator))


def problem_of(emulator, observed, discrepancy="gp", kernel=None, noise=True, **settings):
    emulators = EmulatorSet(emulator)
    seen = located(observed, emulators)
    form = Options(
        discrepancy, kernel, noise, settings.get("priors", {}), settings.get("fixed", {})
    )
    return Problem(emulators, seen, emulators.space(holding(None, seen.settings, emulators)), form)


def sites(sd, lengthscale, noise_sd):
    named = {"discrepancy_sd": sd, "discrepancy_lengthscale": lengthscale, "noise_sd": noise_sd}
    return {name: np.atleast_1d(each) for name, each in named.items()}


@pytest.mark.slow
def test_likelihood_leave_one_out_and_predictions_are_those_of_a_dense_normal(float64):
    sd, new, x = np.linspace(0.05, 0.2, 7), np.array([0.5, 1.3]), np.array([0.0, 1.2])
    problem = problem_of(curved(), be.Observations(MEASURED, sd=sd, at={"load": LOAD}))
    recovery = recovery_of(problem, BySetting(problem, {"load": new}).points, x[None])
    loads, which = np.unique(np.append(LOAD, new), return_inverse=True)
    points = pd.DataFrame({"load": loads, "k": 1.2})
    mean = curved().predict(points).mean.values[which]
    of_emulator = curved().covariance(points)[np.ix_(which, which)]
    real = of_emulator + 0.16 * oracles.correlation(*[loads[which, None]] * 2, [0.8])
    total = real[:7, :7] + np.diag(sd**2 + 0.01)
    given = sites(0.4, 0.8, 0.1)
    expected = stats.multivariate_normal(mean[:7], total).logpdf(MEASURED)
    assert problem.model(x[None]).by_combination(x, given)[0] == pytest.approx(expected, abs=1e-7)

    # A draw is linear in the white noise, so unit vectors give its covariance exactly.
    whites = np.eye(19, 18, -1).reshape(19, 3, 6)
    simulator = problem.simulator(BySetting(problem, {"load": new}).points, traced=False)
    centre, *moved = (
        one._replace(simulator=simulator.outputs(x[None], np.array([one.simulator]))[0])
        for one in (recovery(jnp.asarray(x), given, white) for white in whites)
    )
    inverse = np.linalg.inv(total)
    left_out = stats.norm(0, inverse.diagonal() ** -0.5).logpdf(
        inverse @ (MEASURED - mean[:7]) / inverse.diagonal()
    )
    np.testing.assert_allclose(centre.log_densities, left_out, atol=1e-7)
    for prior, read in ((real, lambda one: one[0] + one[1]), (of_emulator, lambda one: one[0])):
        gain = prior[7:, :7] @ inverse
        np.testing.assert_allclose(read(centre)[4:], mean[7:] + gain @ (MEASURED - mean[:7]), 1e-7)
        roots = np.array([read(each)[4:] - read(centre)[4:] for each in moved])
        np.testing.assert_allclose(roots.T @ roots, prior[7:, 7:] - gain @ prior[:7, 7:], atol=1e-7)


@pytest.mark.slow
def test_an_autoregressive_discrepancy_runs_within_each_setting(float64):
    at = pd.DataFrame({"load": [0.5, 0.5, 0.5, 1.5, 1.5], "time": [1, 2, 4, 1, 3]})
    value, x = np.array([1.9, 5.5, 21.0, 2.4, 15.1]), np.array([0.0, 1.2])
    problem = problem_of(over_time(), be.Observations(value, at=at, sd=0.1), "ar1", noise=False)
    given = {"discrepancy_sd": np.array([0.4]), "noise_sd": np.zeros(1), "rho": np.array([0.7])}
    load, time = at.values.T
    within = (load[:, None] == load) * 0.7 ** np.abs(time[:, None] - time)
    exact = stats.multivariate_normal(load * time + 1.2 * time**2, 0.16 * within + 0.01 * np.eye(5))
    found = problem.model(x[None]).by_combination(x, given)[0]
    assert found == pytest.approx(exact.logpdf(value), abs=1e-6)


@pytest.mark.slow
def test_a_lopsided_error_at_a_setting_is_a_split_normal(float64):
    load, value, x = np.array([0.2, 1.0, 1.9]), np.array([2.0, 3.9, 5.5]), np.array([0.0, 1.2])
    below, above = np.array([0.1, 0.3, 0.2]), np.array([0.6, 0.9, 0.2])
    observed = be.Observations(value, at={"load": load}, low=value - below, high=value + above)
    model = problem_of(linear(), observed, None, noise=False).model(x[None])
    gap, (below, above) = 2 * load + 1.8 - value, np.array([below, above]) / np.sqrt(3)
    split = 2 * stats.norm.pdf(gap / np.where(gap > 0, above, below)) / (below + above)
    assert model.by_combination(x, sites(0.0, 1, 0.0))[0] == pytest.approx(np.log(split).sum())


@pytest.mark.slow
def test_the_function_on_the_card_is_the_same_model_between_the_anchors(float64):
    card = (Path(__file__).parents[2] / "models/kennedy_ohagan/README.md").read_text()
    exec(re.search(r"```py\n(.*?)```", card, re.DOTALL)[1], names := {})
    loads, which = np.unique(LOAD, return_inverse=True)
    problem = problem_of(curved(), be.Observations(MEASURED, at={"load": LOAD}))
    model = problem.model(np.c_[np.zeros(200), np.linspace(0.6, 1.4, 200)])
    simulator = curved().as_numpyro()
    for k in (0.71, 1.0, 1.23):
        values = {
            "unknown": np.array([k]),
            "discrepancy_sd": 0.4,
            "lengthscale": 0.8,
            "noise_sd": 0.1,
        }
        traced = handlers.trace(handlers.substitute(names["kennedy_ohagan"], values))
        y = traced.get_trace(simulator, loads[:, None], which, MEASURED, dist.Uniform(0, 2), 1, 2)[
            "y"
        ]
        found = model.by_combination(np.array([0, k]), sites(0.4, 0.8, 0.1))[0]
        assert found == pytest.approx(float(y["fn"].log_prob(MEASURED)), abs=0.02)


@pytest.mark.slow
def test_a_discrepancy_runs_over_time_and_levels_with_any_kernel(float64):
    runs = X.assign(metal=["tin", "zinc"] * 6)
    values = np.outer(X["load"] + (runs["metal"] == "tin"), TIMES)
    emulator = stand_in(runs, xr.DataArray(values, {"run": X.index, "time": TIMES}))
    at = pd.DataFrame({"metal": ["tin", "zinc", "tin"], "time": [1, 2.5, 4], "load": [1, 1, 0.5]})
    observed = be.Observations([2.0, 2.5, 6], at=at, sd=0.1)
    kernel = be.kernels.SquaredExponential(inputs="time") * be.kernels.Exponential(
        2.0, inputs="load"
    )
    problem = problem_of(emulator, observed, kernel=kernel, noise=False)
    model = problem.model(np.zeros((1, 3)))
    mean = model.simulator.pooled(model.simulator(jnp.zeros((1, 3))))[0]
    np.testing.assert_allclose(mean, [[2, 2.5, 6]], atol=1e-6)
    time, load, metal = (
        np.subtract.outer(*[np.array(one, float)] * 2)
        for one in (at["time"], at["load"], [0, 1, 0])
    )
    expected = 4 * np.exp(-((time / 3) ** 2) / 2 - abs(load) / 2 - abs(metal) / 5)
    np.testing.assert_allclose(model.discrepancy.covariance(sites(2.0, [3.0, 9, 5], 0)), expected)
    assert [each.free().tolist() for each in problem.parameters] == [
        [True],
        [False],
        [True, False, True],
    ]


@pytest.mark.slow
def test_a_linear_simulator_and_a_known_kernel_give_the_closed_form(tmp_path):
    observed = be.Observations(MEASURED, sd=0.15, at={"load": LOAD})
    fixed = {"discrepancy_sd": 0.5, "discrepancy_lengthscale": 0.8}
    options = {"discrepancy": "gp", "fixed": fixed, "predict_at": {"load": 0.5}}
    data = be.calibrate(
        linear(), observed, {"k": stats.norm(1, 0.25)}, **options, **QUICK, draws=2000
    )
    loads = np.append(LOAD, 0.5)
    prior = (1.5 * 0.25) ** 2 + 0.25 * oracles.correlation(loads[:, None], loads[:, None], [0.8])
    inverse = np.linalg.inv(prior[:7, :7] + 0.15**2 * np.eye(7))
    for draws, mean, variance, cross, more in (
        (data.posterior["k"], 1, 0.25**2, np.full(7, 1.5 * 0.25**2), 0),
        (data.predictions["sag_real"], 2.5, prior[7, 7], prior[7, :7], 0),
        (data.predictions["sag_measured"], 2.5, prior[7, 7], prior[7, :7], 0.15**2),
    ):
        sd = np.sqrt(variance - cross @ inverse @ cross + more)
        expected = mean + cross @ inverse @ (MEASURED - 2 * LOAD - 1.5)
        assert float(draws.mean()) == pytest.approx(expected, abs=0.1 * sd)
        assert float(draws.std()) == pytest.approx(sd, rel=0.07)
    assert "cannot tell k from the discrepancy" in data.posterior.attrs["remark"]
    assert [*data.posterior.data_vars] == ["k"]


@pytest.mark.slow
def test_intervals_hold_reality_with_a_wrong_simulator_and_the_inputs_with_a_right_one():
    assert experiments.studies(range(6), wrong=True)["reality"].mean() > 0.85
    assert experiments.studies(range(6), wrong=False)["inputs"].mean() > 0.8


@pytest.mark.slow
def test_arviz_prefers_a_discrepancy_where_there_is_one_and_the_shell_reports_it(run):
    load = np.linspace(0.1, 1.9, 12)
    sag = np.random.default_rng(0).normal(2 * load + 1.5 + np.sin(3 * load), 0.05)
    pd.DataFrame({"load": load, "sag": sag}).to_csv("seen.csv", index=False)
    Path("new.csv").write_text("load\n1.0\n")
    linear().save("e.nc")
    said = run(
        "calibrate e.nc seen.csv --discrepancy gp --draws 300 --prior noise_sd=0.05,1 "
        "--predict-at new.csv --predictions p.csv --report r.html -o d.nc"
    ).out
    assert "12 observations at 12 settings" in said and "discrepancy_lengthscale[load]" in said
    predicted = pd.read_csv("p.csv", index_col="prediction").loc["sag_real"]
    assert predicted["mean"] == pytest.approx(3.5 + np.sin(3), abs=0.1)  # Two sds of the noise.
    assert predicted["lower"] < predicted["mean"] < predicted["upper"] < predicted["lower"] + 0.3
    page = Path("r.html").read_text()
    assert page.count("<img") == 4 and "noise_sd[sag]" in page and "cannot tell k" in page
    az = import_arviz()
    without = be.calibrate(linear(), be.Observations.read("seen.csv"), draws=300)
    with warnings.catch_warnings(action="ignore"):  # Of Pareto k.
        assert az.compare({"none": without, "gp": az.from_netcdf("d.nc")}).index[0] == "gp"
    assert float(without.posterior["noise_sd"].mean()) > 0.4


@pytest.mark.slow
def test_a_series_has_its_noise_estimated_and_its_setting_held():
    value = np.random.default_rng(0).normal(1.5 * TIMES + 0.5 * TIMES**2, 0.1)
    observed = be.Observations(pd.Series(value, pd.Index(TIMES, name="time")), at={"load": 1.5})
    data = be.calibrate(over_time(), observed, draws=1500, **QUICK)
    assert [*data.posterior.data_vars] == ["k", "noise_sd"]
    assert float(data.posterior["k"].median()) == pytest.approx(0.5, abs=0.02)


@pytest.mark.slow
def test_outputs_that_were_not_observed_are_projected_and_a_switch_is_found():
    runs = X.assign(metal=["tin", "zinc"] * 6)
    emulator = stand_in(
        runs,
        pd.DataFrame({"sag": X["load"] * 2 + (runs["metal"] == "tin"), "heat": X["load"] - X["k"]}),
    )
    observed = be.Observations(
        {"sag": [2.0, np.nan]},
        sd=0.1,
        at={"load": [0.5, 1.0]},
        within={"sag": ([np.nan, 2.5], [np.nan, 3.5])},
    )
    data = be.calibrate(emulator, observed, {"k": 0.25}, draws=600, **QUICK)
    assert sorted(data.predictions.data_vars) == ["heat", "sag", "sag_measured", "sag_real"]
    np.testing.assert_allclose(data.predictions["heat"].mean(["chain", "draw"]), [0.25, 0.75], 1e-4)
    assert (data.posterior["metal"] == 0).all()
    assert len(be.plots.measurements(data)[0].collections) > 2


def test_a_setting_among_the_labels_is_held_in_a_match():
    table = pd.DataFrame({"load": 2.0, "time": [2.0, 4], "value": [6.0, 16]})
    observed = be.Observations(table.set_index(["load", "time"])["value"], sd=0.05)
    points = be.history_match(over_time(), observed, BOUNDS, samples=5000).points
    assert (points["load"] == 2).all() and points["k"].between(0.49, 0.51).all()


def test_a_match_judges_the_means_of_repeats_by_their_scatter(tmp_path):
    observed = be.Observations(MEASURED, at={"load": LOAD})
    be.history_match(linear(), observed, BOUNDS, samples=2000).save(tmp_path / "match.nc")
    match = be.load(tmp_path / "match.nc")
    groups = pd.Series(MEASURED).groupby(LOAD)
    pooled = (groups.var() * (groups.size() - 1)).sum() / 3
    expected = abs(groups.mean() - 2 * groups.mean().index - 1.5) / np.sqrt(pooled / groups.size())
    np.testing.assert_allclose(match.implausibilities({"k": 1.0})[0], expected, rtol=1e-5)
    assert np.ptp(match.next_design(8)["load"]) > 1.5


@pytest.mark.parametrize(
    "observed",
    [
        be.Observations(
            pd.DataFrame([[1.0, 2], [3, 4]], columns=[2, 4]), at={"load": [0.5, 1]}, sd=[0.1, 0.2]
        ),
        be.Observations(
            [1.0, 2, 3, 4],
            at={"load": [0.5, 0.5, 1, 1], "time": [2, 4] * 2},
            sd=[0.1, 0.1, 0.2, 0.2],
        ),
        be.Observations(
            xr.DataArray([[1.0, 2], [3, 4]], {"load": [0.5, 1], "time": [2, 4]}),
            sd=xr.DataArray([0.1, 0.2], {"load": [0.5, 1]}),
        ),
        be.Observations(
            xr.DataArray([[1.0, 2], [3, 4]], {"time": [2, 4]}, ("trial", "time")),
            at={"load": [0.5, 1]},
            sd=[[0.1, 0.1], [0.2, 0.2]],
        ),
        "load,time,value,sd\n0.5,2,1,0.1\n0.5,4,2,0.1\n1,2,3,0.2\n1,4,4,0.2\n",
        "Load,time,sag,sd\n0.5,2,1,0.1\n0.5,4,2,0.1\n1,2,3,0.2\n1,4,4,0.2\n",
        "load,2,4,sd\n0.5,1,2,0.1\n1,3,4,0.2\n",
    ],
    ids=["table", "rows", "labelled", "array", "long file", "named file", "wide file"],
)
def test_each_layout_gives_the_same_experiment(observed, tmp_path):
    if isinstance(observed, str):
        (tmp_path / "seen.csv").write_text(observed)
        observed = be.Observations.read(tmp_path / "seen.csv")
    seen = seen_by(over_time(), observed)
    found = [seen.value, seen.settings["load"], seen.places.cells[:, 0], seen.sides[0] ** 0.5]
    np.testing.assert_allclose(
        found, [[1, 2, 3, 4], [0.5, 0.5, 1, 1], [1, 3, 1, 3], [0.1, 0.1, 0.2, 0.2]]
    )
    assert len(set(seen.labels)) == 4


@pytest.mark.parametrize(
    ("value", "at", "words"),
    [
        ([1.0, 2], {"lode": [1, 2]}, "'lode' is neither an input, of load and k"),
        (1.0, {"load": 1, "time": 2000}, "'time' is neither an input"),
        ([1.0, 2, 3], {"load": [1, 2]}, "a row for each of the 2 rows"),
        ([1.0, 2], {"load": [1, np.nan]}, "setting of load is missing"),
        ([1.0, 2], {"load": [1, "heavy"]}, "'heavy', but that input is a number"),
        (
            pd.Series([1.0, 2], [7, 8]),
            pd.DataFrame({"load": [1, 2]}, [8, 9]),
            "different row labels",
        ),
        ([1.0, 2], [1, 2], "a table or a dict"),
    ],
)
def test_settings_that_cannot_be_used_are_refused(value, at, words):
    with pytest.raises(be.InputError, match=words):
        seen_by(linear(), be.Observations(value, at=at))


def test_a_column_that_names_nothing_is_refused(tmp_path):
    (path := tmp_path / "seen.csv").write_text("load,batch,rig,value\n1,1,A,3\n2,2,A,5\n")
    with pytest.raises(be.InputError, match=r"'batch' is neither.*--ignore"):
        seen_by(linear(), be.Observations.read(path))
    with pytest.raises(be.InputError, match="'rig' is neither"):
        seen_by(linear(), be.Observations.read(path, ignore=["batch"]))
    with pytest.raises(be.InputError, match="A match needs the observations' errors"):
        be.history_match(linear(), be.Observations.read(path, ignore=["batch", "rig"]))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"discrepancy": "ar1"}, "several times"),
        ({"kernel": "matern32"}, 'that of discrepancy="gp"'),
        ({"predict_at": {"k": 1}}, "have settings of load"),
        ({"priors": {"discrepancy_lengthscale": dist.Exponential()}}, "Unknown parameter"),
        ({"fixed": {"noise_sd": -1}}, "noise_sd"),
    ],
)
def test_options_that_cannot_be_used_are_refused(options, words):
    with pytest.raises(be.InputError, match=words):
        be.calibrate(linear(), be.Observations(MEASURED, at={"load": LOAD}), **options)
