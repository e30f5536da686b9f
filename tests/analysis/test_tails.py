"""Rare events, far quantiles, joint distributions, and the error of sampling."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import bayesemu as be
from bayesemu.design.importance import importance_sample, upper_tail
from bayesemu.numerics.weighted import reliability_index, weighted_quantiles
from tests.stand_in import StandIn, stand_in

pytestmark = pytest.mark.filterwarnings("ignore:Extrapolating")
NORMALS = dict.fromkeys("ab", stats.norm())
HEAVY = dict.fromkeys("ab", stats.lognorm(1.5))
X = be.design.latin_hypercube(dict.fromkeys("ab", (-7, 7)), 16, maximin=False)
SEEDS = range(20)


@cache
def exact():
    """It knows y = 0.6 a + 0.8 b everywhere."""
    return stand_in(X, 0.6 * X["a"] + 0.8 * X["b"], widen_beyond=False)


def ends(found, name):
    return [found[name + end].values for end in ("_lower", "", "_upper")]


def holds(found, name, truth):
    lower, _, upper = ends(found, name)
    return (lower <= truth) & (truth <= upper)


def test_weighted_statistics_are_those_of_a_normal():
    x = np.linspace(-8, 8, 4001)
    weights, wanted = stats.norm.pdf(x), np.array([1e-9, 0.3, 0.999])
    found = weighted_quantiles(np.column_stack([x, -2 * x]), weights, wanted)
    np.testing.assert_allclose(found, np.outer(stats.norm.ppf(wanted), [1, 2]), atol=1e-3)
    margins = x - np.array([[-20], [-1.5], [4], [30]])
    np.testing.assert_allclose(reliability_index(margins, weights), [-20, -1.5, 4, 30], rtol=0.02)


def test_importance_sampling_finds_a_failure_that_lies_all_around():
    def radius(normal):
        return np.linalg.norm(normal, axis=1)

    generator, level = np.random.default_rng(0), stats.chi(6).isf(1e-8)
    tails = upper_tail(radius, 6, generator, level)
    normal, weights, _ = importance_sample(6, 2**15, generator, tails)
    assert weights @ (radius(normal) > level) == pytest.approx(1e-8, rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("chance", [1e-3, 1e-6, 1e-7, 1e-9, 1 - 1e-7])
def test_a_rare_event_has_its_chance(chance):
    lower, found, upper = ends(
        be.propagate(exact(), NORMALS, threshold=stats.norm.isf(chance)), "exceedance"
    )
    rare = min(chance, 1 - chance)
    assert abs(found - chance) < 0.1 * rare and lower < chance < upper < lower + 0.3 * rare


def test_far_quantiles_have_their_values_and_an_interval():
    wanted = np.array([1e-9, 0.5, 1 - 1e-6])
    lower, found, upper = ends(be.propagate(exact(), NORMALS, quantiles=wanted), "quantile")
    np.testing.assert_allclose(found, stats.norm.ppf(wanted), atol=0.02)
    assert (upper - lower > 0.005).all() and (upper - lower < 0.08).all()


@pytest.mark.slow
def test_a_rare_event_may_come_from_the_simulators_noise():
    runs = be.design.sobol(dict.fromkeys("ab", (-3, 3)), 512)
    y = runs["a"] + np.random.default_rng(0).normal(0, 2, len(runs))
    emulator = StandIn(nugget=1e4).fit(runs, y, method="map")
    whole = stats.norm(0, np.sqrt(5))
    found = be.propagate(
        emulator, NORMALS, threshold=whole.isf(1e-6), quantiles=[1 - 1e-6], samples=2**13
    )
    assert 5e-7 < found["exceedance"] < 2e-6 and holds(found, "exceedance", 1e-6)
    assert found["quantile"] == pytest.approx(whole.isf(1e-6), rel=0.04)


def test_joint_distributions_keep_their_dependence():
    covariance = np.array([[1, -0.8], [-0.8, 4]])
    normal = stats.multivariate_normal([1, 0], covariance)
    sd, other = (np.sqrt(each @ covariance @ each) for each in np.array([[0.6, 0.8], [0.8, 0.6]]))
    found = be.propagate(exact(), normal, threshold=0.6 + sd * stats.norm.isf(1e-7))
    np.testing.assert_allclose([found["sd"], 1e7 * found["exceedance"]], [sd, 1], rtol=0.08)
    assert be.propagate(exact(), {("b", "a"): normal})["sd"] == pytest.approx(other, rel=1e-3)
    assert be.propagate(exact(), stats.dirichlet([1, 3]))["mean"] == pytest.approx(0.75, abs=2e-3)
    student = stats.multivariate_t(shape=covariance, df=12)
    assert be.propagate(exact(), student)["sd"] == pytest.approx(sd * np.sqrt(1.2), rel=0.03)
    with pytest.raises(be.InputError, match="has 3 dimensions, for a and b"):
        be.propagate(exact(), stats.multivariate_normal(np.zeros(3)))


def test_weighted_draws_reach_as_far_as_they_do_and_plain_ones_say_so():
    draws = pd.DataFrame(np.random.default_rng(0).normal(0, 3, (40_000, 2)), columns=["a", "b"])
    weighted = draws.assign(log_weight=-4 / 9 * (draws**2).sum(axis=1))
    found = be.propagate(exact(), weighted, threshold=stats.norm.isf(1e-6), quantiles=[1 - 1e-6])
    assert found["exceedance"] == pytest.approx(1e-6, rel=0.2) and holds(found, "exceedance", 1e-6)
    assert found["quantile"] == pytest.approx(4.753, abs=0.04)
    with pytest.raises(be.InputError, match=r"0\.999999 lies beyond all the samples"):
        be.propagate(exact(), draws, quantiles=[1 - 1e-6])
    assert be.propagate(exact(), draws[:30])["quantile_upper"][-1] == np.inf


def test_an_infinite_variance_has_no_upper_end():
    assert be.propagate(exact(), {"a": stats.t(1.5), "b": 0})["sd_upper"] == np.inf
    assert be.propagate(exact(), {"a": stats.t(5), "b": 0})["sd_upper"] < 0.6 * 1.35


def test_intervals_hold_the_error_of_a_table_of_draws():
    held = []
    for seed in range(40):
        draws = np.random.default_rng(seed).normal(size=(200, 2))
        found = be.propagate(exact(), draws, threshold=1, quantiles=[0.9], samples=256, seed=seed)
        truths = {"mean": 0, "sd": 1, "quantile": 1.2816, "exceedance": stats.norm.sf(1)}
        held.append([holds(found, *each).item() for each in truths.items()])
    assert np.mean(held) >= 0.9 and np.mean(held, axis=0).min() >= 0.85


@pytest.mark.slow
def test_intervals_hold_the_truth_under_heavy_tails():
    held, shares = [], np.array([0.36, 0.64])
    for seed in SEEDS:
        found = be.propagate(exact(), HEAVY, seed=seed)
        mean, sd = 1.4 * HEAVY["a"].mean(), HEAVY["a"].std()
        assert found["sd"] == pytest.approx(sd, rel=0.03)
        indices = be.sensitivity(exact(), HEAVY, draws=2, seed=seed)
        each = [holds(found, "mean", mean), holds(found, "sd", sd)]
        for kind in ("first", "total"):
            np.testing.assert_allclose(indices[kind], shares, atol=0.08)
            each.append((abs(indices[kind] - shares) < 2 * indices[kind + "_sd"]).mean())
        held.append(each)
        effects = [[0.6], [0.8]] * (indices["value"] - HEAVY["a"].mean())
        np.testing.assert_allclose(indices["main_effect"], effects, atol=1e-6)
    assert np.mean(held, axis=0).min() >= 0.9


@pytest.mark.slow
def test_a_main_effect_holds_the_error_of_its_rows():
    runs = be.design.sobol(cube := dict.fromkeys("abc", (0, 1)), 64)
    emulator = StandIn(reach=2, nugget=1e-10).fit(runs, runs.prod(axis=1), method="map")
    errors = []
    for seed in range(10):
        found = be.sensitivity(emulator, cube, samples=512, draws=8, seed=seed)
        errors.append((found["main_effect"] - (found["value"] - 0.5) / 4) / found["main_effect_sd"])
    assert (
        np.mean(np.abs(errors) < 2) >= 0.9 and np.std(errors) > 0.25
    )  # Nor are the sds far too large.


@pytest.mark.slow
def test_a_rare_event_is_found_beyond_a_region_that_a_limit_clips_flat():
    wide = be.design.latin_hypercube({"a": (4, 9), "b": (-1, 1)}, 12, maximin=False)
    Y = pd.DataFrame({"damage": wide["a"] - 4 + wide["b"], "size": wide["b"]}).query("damage > 0")
    limits = {"damage": (0, None)}
    emulator = stand_in(wide.loc[Y.index], Y, limits=limits, widen_beyond=False)
    found = be.propagate(emulator, NORMALS | {"b": 0}, threshold={"damage": 1})
    assert found["exceedance"][0] == pytest.approx(stats.norm.sf(5), rel=0.1)
    asked = {"over": {"a": stats.norm()}, "constraint": "damage < 1", "probability": 1 - 1e-6}
    best = be.optimise(emulator, goal={"size": "maximum"}, **asked)
    assert best.X["b"].item() == pytest.approx(5 - stats.norm.isf(1e-6), abs=0.03)


def test_values_whose_tails_were_not_sought_have_intervals_that_hold():
    """Each time fails in another direction, so the tails of some say nothing of the others."""
    angles = np.linspace(0, 5, 10)
    Y = xr.DataArray(X.values @ [np.cos(angles), np.sin(angles)], dims=("run", "time"))
    emulator = stand_in(X, Y.assign_coords(time=angles), widen_beyond=False)
    found = be.propagate(emulator, NORMALS, threshold=stats.norm.isf(1e-8), samples=2**14)
    assert holds(found, "exceedance", 1e-8).sum() >= 9
    assert (found["exceedance_upper"] < 2e-8).sum() == 4
    with pytest.raises(be.InputError, match="for few outputs"):
        be.propagate(emulator, NORMALS, quantiles=[1e-8], samples=2**12)
