"""The best inputs, and uncertain inputs carried through."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import optimize, stats

import bayesemu as be
from bayesemu.inference.arviz_bridge import inference_data
from tests.stand_in import stand_in

pytestmark = pytest.mark.filterwarnings("ignore:Extrapolating")
BOUNDS = {"a": (-3, 3), "b": (-3, 3)}
X = be.design.latin_hypercube(BOUNDS, 14, maximin=False)
NORMALS = {"a": stats.norm(0, 0.6), "b": stats.norm(1, 0.4)}


@cache
def exact():
    return stand_in(X, pd.DataFrame({"y": X["a"] + 2 * X["b"], "z": X["a"]}))


@cache
def unsure():
    return stand_in(X, (np.sin(2 * X["a"]) + X["b"] ** 2 / 3).rename("y"))


def test_the_optimum_is_that_of_scipy_on_the_same_mean():
    best, prediction = be.optimise(unsure(), BOUNDS)
    found = optimize.differential_evolution(
        lambda x: unsure().predict(x.T).mean.values,
        [*BOUNDS.values()],
        rng=0,
        tol=1e-8,
        vectorized=True,
        updating="deferred",
    )
    np.testing.assert_allclose(best.iloc[0], found.x, atol=2e-3)
    assert prediction.mean.item() == pytest.approx(found.fun, abs=1e-5) and prediction.sd > 0


def test_an_optimum_keeps_to_its_output_its_constraint_and_held_inputs():
    best = be.optimise(exact(), BOUNDS, "maximum", output="y", constraint="a^2 + b^2 < 5").X
    np.testing.assert_allclose(best.iloc[0], [1, 2], atol=0.02)
    assert be.optimise(exact(), BOUNDS | {"b": 1}, output="z").X.iloc[0].tolist() == [-3, 1]
    with pytest.raises(be.InputError, match=r"each run has 2.*'z'"):
        be.optimise(exact())


def test_a_linear_simulator_of_normal_inputs_has_a_normal_output():
    found = be.propagate(exact(), NORMALS, threshold={"y": 4.5}, samples=2**16)
    y, truth = found.sel(output="y"), stats.norm(2, 1)
    np.testing.assert_allclose([y["mean"], y["sd"], y["sd_upper"]], [2, 1, 1], atol=1e-3)
    np.testing.assert_allclose(y["quantile"], truth.ppf(y["probability"]), atol=5e-3)
    assert y["exceedance"] == pytest.approx(truth.sf(4.5), rel=0.03)
    assert y["exceedance_lower"] < truth.sf(4.5) < y["exceedance_upper"]
    assert found["exceedance"].sel(output="z").isnull()


@pytest.mark.slow
def test_its_intervals_are_those_of_joint_draws_at_every_sample():
    table = be.design.sobol(BOUNDS, 2048)
    found = be.propagate(unsure(), table, threshold=1.5, quantiles=[0.8], level=0.8)
    draws = unsure().sample(table, 1000)
    expected = {"mean": draws.mean("run"), "sd": draws.std("run")}
    expected |= {"quantile": draws.quantile(0.8, "run"), "exceedance": (draws > 1.5).mean("run")}
    for name, each in expected.items():
        ends = np.quantile(each, [0.1, 0.5, 0.9])
        own = [found[name + end].item() for end in ("_lower", "", "_upper")]
        np.testing.assert_allclose(own, ends, atol=0.25 * np.ptp(ends), err_msg=name)


def test_draws_keep_their_correlation_from_a_table_a_match_or_a_calibration():
    a = np.random.default_rng(0).normal(0, 1, 4000)
    ranges = xr.DataArray([[-3, 1.0], [3, 1]], {"input": ["a", "b"]}, ("end", "input"))
    groups = {"posterior": xr.Dataset({"a": (("chain", "draw"), a.reshape(4, -1))})}
    data = inference_data(groups | {"constant_data": xr.Dataset({"prior_range": ranges})})
    match = be.history_match(exact(), be.Observations(within={"y": (0, 1)}), samples=30_000)
    for inputs, options, mean, sd in [
        (pd.DataFrame({"b": -a / 2, "a": a}), {}, 0, 0),
        (data, {}, 2, 1),
        (data, {"at": {"b": 2}}, 4, 1),
        (match, {}, 0.5, 12**-0.5),
    ]:
        found = be.propagate(exact(), inputs, **options).sel(output="y")
        np.testing.assert_allclose([found["mean"], found["sd"]], [mean, sd], atol=0.03)
    with pytest.raises(be.InputError, match="no draws of b"):
        be.propagate(exact(), pd.DataFrame({"a": a}))


def test_both_are_commands_and_a_design_takes_a_goal(run):
    exact().save("e.nc")
    run("optimise e.nc -b a=-2:2 -b b=-2:2 --goal maximum --of y -o best.csv")
    assert pd.read_csv("best.csv", index_col=0).iloc[0].tolist() == [2, 2]
    said = run("propagate e.nc -b a=normal:0:0.6 -b b=normal:1:0.4 --threshold y=2 -o p.csv").out
    table = pd.read_csv("p.csv", index_col=["statistic", "output"])["estimate"]
    assert table["exceedance", "y"] == pytest.approx(0.5, abs=0.01) and "97.5% quantile" in said
    Path("draws.csv").write_text("a\n0.5\n1.5\n")
    run("propagate e.nc --draws draws.csv --at b=1 -o p.nc")
    np.testing.assert_allclose(xr.load_dataset("p.nc")["mean"], [3, 1])
    unsure().save("u.nc")
    run("design a=-3:3 b=-3:3 --extend u.nc --goal minimum --runs 2 -o next.csv")
    expected = be.design.extend(X, BOUNDS, 2, emulator=unsure(), goal="minimum")
    np.testing.assert_allclose(pd.read_csv("next.csv", index_col=0), expected)


def test_a_levels_main_effect_is_about_the_mean_over_its_own_chances():
    bounds = {"a": (0, 1), "steps": (1, 3, "integer")}
    runs = be.design.latin_hypercube(bounds, 12, maximin=False)
    emulator = stand_in(runs, pd.DataFrame({"y": runs["a"] + 3 * runs["steps"], "z": runs["a"]}))
    chances = stats.rv_discrete(values=([1, 2, 3], [0.7, 0.2, 0.1]))
    found = be.sensitivity(emulator, bounds | {"steps": chances}, samples=256, draws=2)
    own = found.sel(input="steps", output="y")
    np.testing.assert_allclose(own["main_effect"], 3 * (own["value"] - 1.4), atol=1e-6)
    image = be.plots.sobol_heat_map(found).images[0]
    np.testing.assert_array_equal(image.get_array(), found["total"].T)
