"""The loop: designing, running and fitting in turn."""

import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesemu as be
from benchmarks import goals
from tests.conftest import ROOT
from tests.stand_in import StandIn

BOUNDS = {"a": (0, 1), "b": (0, 1)}
SMOOTH = StandIn(reach=1.0, nugget=1e-8)
explore = partial(be.explore, bounds=BOUNDS, runs=16, first=8, batch=3, model=SMOOTH)


def bowl(X):
    return ((X["a"] - 0.3) ** 2 + (X["b"] - 0.6) ** 2).rename("y")


def slow_bowl(X):
    time.sleep(0.3 * X["a"].item())
    return bowl(X)


def assert_same(study, other):
    pd.testing.assert_frame_equal(study.X, other.X)
    xr.testing.assert_identical(study.Y, other.Y)
    pd.testing.assert_frame_equal(study.history, other.history)


def test_it_finds_a_minimum_within_its_budget_and_tells_how():
    study = explore(bowl, goal="minimum")
    assert study.history["runs"].tolist() == [8, 11, 14, 16] and len(study.emulator.X) == 16
    assert study.history["best"].tolist() == [study.Y[:end].min() for end in (8, 11, 14, 16)]
    assert study.Y.min() < 1e-3 < study.Y[:8].min() and study.match is None
    foreseen = SMOOTH.fit(study.X[:8], study.Y[:8], method="map").validate(
        study.X[8:11], study.Y[8:11]
    )
    assert study.history["rmse"][2] == pytest.approx(float(foreseen.rmse))


@pytest.mark.slow
@pytest.mark.parametrize("goal", [None, "minimum", be.Observations(0.04, sd=0.002)], ids=repr)
def test_a_study_that_is_killed_carries_on_and_repeats_no_run(goal, tmp_path):
    done = []

    def mortal(X):
        if len(done) == 12:
            done.append(None)
            raise KeyboardInterrupt
        done.append(X.index.item())
        return bowl(X)

    with pytest.raises(KeyboardInterrupt):
        explore(mortal, goal=goal, folder=tmp_path)
    assert_same(explore(mortal, goal=goal, folder=tmp_path), explore(bowl, goal=goal))
    assert done == [*range(12), None, *range(12, 16)]
    with pytest.raises(be.InputError, match="within other bounds"):
        explore(bowl, bounds=BOUNDS | {"a": (0, 2)}, folder=tmp_path)


def test_waves_close_in_and_stop_when_nothing_is_left():
    study = explore(bowl, goal=be.Observations(0.04, sd=0.002), runs=32, batch=8)
    assert study.history["fraction"].is_monotonic_decreasing
    assert study.match.allows({"a": 0.3, "b": 0.8}) and study.match.fraction < 0.1
    with pytest.warns(be.EmulatorWarning, match="Nothing is left"):
        assert len(explore(bowl, goal=be.Observations(-9.0, sd=0.01)).X) == 8


def test_an_exception_is_a_crash_but_a_simulator_that_never_works_is_an_error(tmp_path):
    def fragile(X):
        return bowl(X) if X["a"].item() < 0.8 else 1 / 0

    with pytest.raises(be.InputError, match=r"Every run crashed.*It raised KeyError: 'c'"):
        explore(lambda X: X["c"], folder=tmp_path)
    with pytest.warns(be.EmulatorWarning, match="crashed.*ZeroDivisionError"):
        study = explore(fragile, goal="minimum", folder=tmp_path)
    assert [*study.crashes] == [*study.X.index[study.X["a"] >= 0.8]] != []
    np.testing.assert_array_equal(study.Y.isnull(), study.X["a"] >= 0.8)
    assert study.history["crashed"].iloc[-1] == len(study.crashes)


@pytest.mark.parametrize(
    ("simulator", "sizes"),
    [
        (lambda X: bowl(X).item(), {}),
        (lambda X: bowl(X).to_numpy(), {}),
        (lambda X: {"y": bowl(X), "z": 1.0 + X["a"].item()}, {"output": 2}),
        (lambda X: pd.Series({"y": bowl(X).item(), "z": X["a"].item()}), {"output": 2}),
        (
            lambda X: xr.DataArray(bowl(X).item() * np.arange(1, 4), {"time": [5, 6, 7]}),
            {"time": 3},
        ),
    ],
)
def test_a_simulator_may_return_any_form_of_one_run(simulator, sizes, tmp_path):
    study = explore(simulator, runs=8, folder=tmp_path)
    assert study.Y.sizes == {"run": 8, **sizes}
    np.testing.assert_array_equal(study.Y.values.reshape(8, -1)[:, 0], bowl(study.X))
    assert_same(study, explore(simulator, runs=8, folder=tmp_path))


def test_levels_and_whole_numbers_keep_their_types_in_a_folder(tmp_path):
    bounds = {"a": (0, 1), "b": (0, 3, "integer"), "scheme": ["old", "new"]}
    options = {"bounds": bounds, "goal": "minimum", "folder": tmp_path, "runs": 11}
    assert_same(explore(bowl, **options), explore(bowl, **options))


@pytest.mark.slow
def test_the_order_in_which_runs_finish_changes_nothing():
    with ThreadPoolExecutor(4) as pool:
        assert_same(explore(slow_bowl, goal=0.1, executor=pool), explore(bowl, goal=0.1))


@pytest.mark.slow
def test_dask_may_have_no_worker_at_first_and_lose_one_later():
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    options |= {"processes": False, "protocol": "tcp", "threads_per_worker": 1, "silence_logs": 50}
    expected = explore(bowl, goal="minimum")
    with (
        LocalCluster(n_workers=0, **options) as cluster,
        Client(cluster, timeout=2) as client,
        ThreadPoolExecutor(2) as host,
    ):
        study = host.submit(explore, slow_bowl, goal="minimum", executor=client)
        predicted = host.submit(expected.emulator.predict, expected.X, executor=client)
        time.sleep(3)
        cluster.scale(2)
        client.wait_for_workers(2)
        busy = next(iter(cluster.scheduler.workers))
        client.sync(cluster.scheduler.remove_worker, busy, stimulus_id="lost")
        assert not study.done()
        assert_same(study.result(), expected)
        xr.testing.assert_allclose(
            predicted.result().mean, expected.emulator.predict(expected.X).mean
        )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayesemu.EmulatorWarning")
def test_the_default_comes_near_branins_minimum():
    assert goals.ours(goals.branin, 0) - goals.PROBLEMS[goals.branin][1] < 0.02


def test_few_runs_are_sampled_as_be_fit_samples_them():
    assert explore(bowl, goal="minimum").emulator.method == "nuts"
    assert explore(bowl, runs=32, first=32).emulator.method == "laplace"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayesemu.EmulatorWarning")
def test_runs_that_crowd_into_a_tiny_region_are_predicted():
    """At the parameters of some folds, one member's matrix of these runs does not factorise."""
    X = pd.read_csv(ROOT / "tests/study/crowded.csv")
    y = np.exp(X["b"])
    np.testing.assert_allclose(be.fit(X, y).predict(X).mean, y, rtol=1e-4)
