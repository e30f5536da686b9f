"""What is guessed of the runs yields to them, and what is given is used or refused."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats
from scipy.spatial.distance import cdist

import bayesemu as be
from bayesemu.cli import main
from bayesemu.data.naming import described
from bayesemu.data.runs import gather
from bayesemu.distributions.distribution import Censored, Transformed
from bayesemu.distributions.logarithm import Logarithm
from bayesemu.distributions.skew import Skew
from bayesemu.distributions.student import StudentT
from bayesemu.emulator import fitting
from bayesemu.inference.options import FitOptions
from tests.stand_in import StandIn, stand_in

BOUNDS = {"a": (0, 1), "b": (0, 1)}
X = be.design.latin_hypercube(BOUNDS, 20)
COUNTS = np.rint(1 + 40 * X["a"] ** 3 + 3 * X["b"])


def guessing(Y):
    runs = described(gather(X, Y), None, None, None, None, guess=True)
    return fitting.fit_emulator(StandIn(nugget=0.5), runs, FitOptions("map"))


def test_counts_stay_at_or_above_zero():
    assert guessing(COUNTS).predict(X).interval()[0].min() == 0
    assert guessing(COUNTS + 0.25).predict(X).interval()[0].min() < 0


def test_a_new_run_lifts_a_guessed_limit_but_may_not_pass_a_declared_one(tmp_path):
    guessing(COUNTS).save(tmp_path / "e.nc")
    new = {"a": 0.1, "b": 0.3}
    with pytest.warns(be.EmulatorWarning, match="passes a guessed limit"):
        updated = be.load(tmp_path / "e.nc").update(new, [-30.0])
    afresh = StandIn(nugget=0.5).fit(updated.X, updated.Y, method="map")
    assert updated.predict(new).mean.item() == afresh.predict(new).mean.item() < 0
    with pytest.raises(be.InputError, match="outside its limits, 0 to inf, at run 20"):
        stand_in(X, COUNTS, limits=(0, None)).update(new, [-30.0])


def test_a_tail_that_no_run_shows_does_not_move_a_mean():
    logarithm = Logarithm().for_runs(np.array([-1.0, 1.0]))
    skew = Skew(np.array(-2.5), np.array(0.0), np.array(1.0), np.array(1.0))
    for transform in (logarithm, skew):
        usual, wide = (
            Transformed(StudentT(0.5, np.array([sd**2]), np.inf), transform) for sd in (0.3, 9)
        )
        exact = integrate.quad(
            lambda z, own=transform: own.to_output(z) * stats.norm.pdf(z, 0.5, 0.3), -3, 4
        )
        assert usual.moments()[0] == pytest.approx(exact[0], rel=1e-3)
        assert wide.quantile(0.4) < wide.moments()[0] < wide.quantile(0.6)
    wide = Transformed(StudentT(np.array([0.5]), np.array([81.0]), np.inf), logarithm)
    assert Censored(wide, np.array([[0.1], [np.inf]])).moments()[0] < wide.quantile(0.6)


@pytest.mark.parametrize("lost", [0, 3])
def test_a_small_grid_of_whole_numbers_is_continuous(lost):
    grid = be.design.grid({"a": (1, 5), "b": (1, 5)}, 5)[lost:]
    emulator = stand_in(grid, (grid["a"] - 2.5) ** 2 + (grid["b"] - 3.4) ** 2)
    np.testing.assert_allclose(be.optimise(emulator).X.iloc[0], [2.5, 3.4], atol=0.1)


def test_the_weights_of_draws_are_used(tmp_path, capsys):
    wide = be.design.latin_hypercube({"a": (-8, 8), "b": (-8, 8)}, 16)
    emulator = stand_in(wide, (wide["a"] + wide["b"]) / 2**0.5)
    draws = pd.DataFrame(np.random.default_rng(0).normal(0, 2, (20_000, 2)), columns=["a", "b"])
    logs = -0.375 * (draws**2).sum(axis=1)  # They make the draws standard normal.
    for table, weights in (
        (draws.assign(weight=np.exp(logs)), None),
        (draws.assign(logwt=logs), None),
        (draws.assign(mass=np.exp(logs)), "mass"),
        (draws, np.exp(logs).sort_values()),
    ):
        found = be.propagate(emulator, table, weights=weights, threshold=2, samples=20_000)
        assert found["sd"].item() == pytest.approx(1, abs=0.03)
        assert found["exceedance_lower"] < stats.norm.sf(2) < found["exceedance_upper"] < 0.03
    table = draws.assign(body_weight=70.0)
    with pytest.raises(be.InputError, match="weighted by 'body_weight'"):
        be.propagate(emulator, table)
    assert be.propagate(emulator, table, weights=False)["sd"] == pytest.approx(2, abs=0.05)
    emulator.save(tmp_path / "e.nc")
    draws.assign(weight=np.exp(logs))[:4000].to_csv(tmp_path / "d.csv", index=False)
    with pytest.raises(SystemExit):
        main(["propagate", f"{tmp_path}/e.nc", f"--draws={tmp_path}/d.csv", f"-o{tmp_path}/p.csv"])
    found = pd.read_csv(tmp_path / "p.csv", index_col="statistic")
    assert found["estimate"]["sd"] == pytest.approx(1, abs=0.05)


def test_runs_under_way_are_not_proposed_again_for_accuracy():
    emulator = stand_in(X, np.sin(6 * X["a"]) * np.cos(4 * X["b"]))
    pending = be.design.extend(X, BOUNDS, 4, emulator=emulator)
    more = be.design.extend(pd.concat([X, pending]), BOUNDS, 4, emulator=emulator)
    assert cdist(more, pending).min() > 0.05
    np.testing.assert_allclose(more, be.design.extend(X, BOUNDS, 8, emulator=emulator)[4:])


@pytest.mark.parametrize("given", [stats.truncate(stats.Normal(), 0, 2), stats.exp(stats.Normal())])
def test_scipys_transformed_distributions_are_bounds(given):
    median = be.design.sobol({"a": given}, 256)["a"].median()
    assert median == pytest.approx(given.median(), abs=0.02)


def test_a_pool_that_forks_is_refused():
    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool,
        pytest.raises(be.InputError, match="spawn"),
    ):
        stand_in(X, COUNTS, executor=pool)


@pytest.mark.slow
def test_too_few_runs_to_leave_one_out_are_refused_by_a_calibration():
    line = pd.DataFrame({"a": np.linspace(0, 1, 30)})
    slopes = pd.Series(np.linspace(1, 2, 26)).add_prefix("gauge_")
    noise = np.random.default_rng(0).normal(0, 0.2, (30, 26))
    Y = pd.DataFrame(np.outer(line["a"], slopes) + noise, columns=slopes.index)
    emulator = be.MatrixT().fit(line, Y, method="map", starts=1)
    with pytest.raises(be.InputError, match="one of 30 runs left out, too few remain"):
        be.calibrate(emulator, be.Observations(0.5 * slopes, sd=0.02))


def test_a_skew_does_not_magnify_an_unsure_median_far_beyond_the_runs():
    def mean(amount, sd):
        skew = Skew(*np.array([amount, 0.0, 1.0, 1.0]))
        return skew.moments(skew.to_latent(np.array(-37.0)), np.array(sd**2))[0]

    assert mean(-2.7, 0.1) == pytest.approx(-37, rel=1e-3) and -4 < mean(-2.7, 5) < 0
    assert mean(0, 5) == pytest.approx(-37)
