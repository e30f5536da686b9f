"""Waves whose regions are too small to hit by chance, and what a match says of them."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesemu as be
from bayesemu.numerics import subsets
from bayesemu.numerics.subsets import Particles
from tests.stand_in import stand_in

pytestmark = [
    pytest.mark.xdist_group("small regions"),
    pytest.mark.filterwarnings("ignore:Extrapolating"),
]
BOUNDS = dict.fromkeys("abcd", (0, 1))
X = be.design.latin_hypercube(BOUNDS, 16, maximin=False)
WIDTHS = {"a": 1e-2, "b": 1e-5, "c": 1e-5}


def slab(name, previous=None, bounds=BOUNDS, width=None, **options):
    observed = be.Observations(within={"y": (0.4, 0.4 + (width or WIDTHS[name]))})
    emulator = stand_in(X, X[name].rename("y"))
    return be.history_match(emulator, observed, bounds, previous=previous, samples=5000, **options)


@cache
def three_waves():
    return slab("c", slab("b", slab("a")))


@pytest.mark.slow
def test_each_wave_has_its_true_volume(tmp_path):
    three_waves().save(tmp_path / "match.nc")
    history = be.load(tmp_path / "match.nc").history
    pd.testing.assert_frame_equal(history, three_waves().history)
    gaps = history["fraction"] - np.cumprod([*WIDTHS.values()])
    assert (gaps.abs() < 3 * history["fraction_error"]).all()
    assert (history["fraction_error"] < history["fraction"] / 2).all()
    assert three_waves().allows(three_waves().points).all()


def test_other_bounds_are_searched_afresh_and_wave_by_wave():
    match = slab("b", slab("a"), BOUNDS | {"a": (0.3, 0.5)})
    assert match.fraction == pytest.approx(5e-7, abs=3 * match.fraction_error)


def test_a_wave_that_rules_out_nothing_never_grows():
    first = slab("a")
    for seed in range(1, 5):
        assert slab("d", first, width=0.6, seed=seed).fraction <= first.fraction
        assert slab("a", first, width=0.6, seed=seed).fraction <= first.fraction


def thin_ring(seed):
    def score(unit, threshold):
        return (
            np.abs(np.hypot(*(unit[:, :2].T - 0.5)) - 0.4) / 1e-5 + np.abs(unit[:, 2] - 0.5) / 1e-3
        )

    generator = np.random.default_rng(seed)
    unit = generator.random((5000, 3))
    return subsets.subset_simulation(Particles(unit, score(unit, 1)), score, 1, generator)


def test_a_thin_ring_is_measured_and_filled_across():
    found, size = thin_ring(0)
    assert size.share == pytest.approx(2 * np.pi * 0.4 * 2e-8, abs=3 * size.error)
    assert np.mean(found.scores < 0.5) == pytest.approx(0.25, abs=0.05)


@pytest.mark.slow
@pytest.mark.xfail(
    strict=True, reason="Particles move slowly along it: the distance is 0.06 to 0.21, by the seed."
)
def test_particles_are_uniform_around_a_thin_ring():
    for seed in range(10):
        angles = np.arctan2(*(thin_ring(seed)[0].unit[:, :2].T - 0.5))
        assert stats.kstest(angles, stats.uniform(-np.pi, 2 * np.pi).cdf).statistic < 0.15


def test_it_says_which_inputs_it_constrained_and_its_plots_close_in(tmp_path):
    constrained = slab("d", width=0.3).constrained
    assert constrained.index[0] == "d"
    np.testing.assert_allclose(constrained, [0.7, 0, 0, 0], atol=0.03)
    grid = be.plots.optical_depth(three_waves(), inputs=["d", "b"])
    assert grid[1, 0].get_xlim() == pytest.approx((0, 1), abs=0.002)
    assert grid[1, 1].get_xlim() == pytest.approx((0.4 - 1e-5 / 3, 0.4 + 4e-5 / 3), abs=1e-6)
    assert 0.3 < np.mean(grid[1, 0].collections[0].get_array() > 0) < 0.9
    line = be.plots.waves(three_waves())[0].lines[0]
    np.testing.assert_array_equal(line.get_ydata()[1:], three_waves().history["fraction"])


@pytest.mark.slow
def test_of_many_inputs_the_most_constrained_are_drawn():
    bounds = {f"x{at}": (0, 1) for at in range(13)}
    runs = be.design.latin_hypercube(bounds, 20, maximin=False)
    emulator = stand_in(runs, runs["x12"])
    match = be.history_match(emulator, be.Observations(0.5, sd=0.05), bounds, samples=9000)
    grid = be.plots.optical_depth(match)
    assert grid.shape == (6, 6) and grid[-1, -1].get_xlabel() == "x12"
    with pytest.raises(be.InputError, match="Unknown input in `inputs` 'x13'"):
        be.plots.optical_depth(match, inputs=["x13"])


def test_its_history_counts_the_runs_that_fit_and_names_any_that_it_ruled_out():
    observed = be.Observations({"y": 0.5}, sd=0.05)
    first = be.history_match(stand_in(X, X["a"].rename("y")), observed, BOUNDS, samples=2000)
    more = first.next_design(10)
    # This emulator is of a simulator that is off by 0.1, so it rules out good runs of the first.
    second = stand_in(more, (more["a"] + 0.1).rename("y"))
    history = be.history_match(second, observed, previous=first, samples=2000).history
    assert history["runs"].tolist() == [16, 10]
    on_target = [X["a"].between(0.35, 0.65).mean(), more["a"].between(0.25, 0.55).mean()]
    assert history["on_target"].tolist() == on_target
    assert history["wrongly_ruled_out"][2] == (*X.index[X["a"].between(0.55, 0.65)],) != ()


def test_a_design_that_is_not_spread_is_uniform():
    match = slab("d", width=0.3)
    random, spread = (match.next_design(100, spread=each) for each in (False, True))
    assert match.allows(random).all() and random.index[0] == 16
    rims = [(each[[*"abc"]] - 0.5).abs().gt(0.4).mean(axis=None) for each in (random, spread)]
    assert rims[0] == pytest.approx(0.2, abs=0.07) and rims[1] > 0.3
