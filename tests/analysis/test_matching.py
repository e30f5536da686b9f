"""Observations, history matching and executors."""

import multiprocessing
import os
import signal
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from scipy.spatial.distance import pdist

import bayesemu as be
from bayesemu.emulator import fitting, prediction
from bayesemu.emulator.storage import FORMAT_VERSION
from tests.cases import (
    CASES,
    field,
    fitted,
    inputs,
    new_inputs,
    scalar,
    series,
    several,
    several_series,
)
from tests.conftest import ROOT
from tests.stand_in import stand_in, standing_in

pytestmark = pytest.mark.xdist_group("t-process-several")
NEW, SQUARE = new_inputs(), {"a": (0, 1), "b": (0, 1)}


@cache
def exact():
    """An emulator that knows p = a and q = b, so that every region is a box."""
    X = be.design.grid(SQUARE, 3)
    return stand_in(X, X.set_axis(["p", "q"], axis=1))


def box(p, q, half, **options):
    return be.history_match(exact(), be.Observations({"p": p, "q": q}, sd=half / 3), **options)


def test_implausibility_by_hand():
    emulator, value = standing_in(several), np.array([52, 800])
    mean, sd = emulator.predict(NEW).mean.values, emulator.predict(NEW).sd.values
    record = np.where(mean > value, [4**2 / 3, np.inf], [1**2 / 3, 30**2 / 3])
    expected = np.abs(mean - value) / np.sqrt(sd**2 + record + [0.5, 0])
    observed = be.Observations(
        {"rain": 800, "yield": 52},
        low={"yield": 51, "rain": 770},
        high={"yield": 56},
        discrepancy=[0, 0.5],
    )
    first, second = (
        be.history_match(emulator, observed, samples=2048, rank=rank) for rank in (1, 2)
    )
    np.testing.assert_allclose(first.implausibilities(NEW), expected[:, ::-1])
    np.testing.assert_allclose(first.implausibility(NEW), expected.max(axis=1))
    np.testing.assert_allclose(second.implausibility(NEW), expected.min(axis=1))
    assert (expected[:, 1] == 0).any() and (expected[:, 1] > 0).any()


def test_the_fraction_and_its_error():
    match = box(0.5, 0.95, 0.1, samples=200_000)
    assert match.fraction == pytest.approx(0.2 * 0.15, abs=3 * match.fraction_error)
    assert match.fraction_error == pytest.approx(np.sqrt(0.03 * 0.97 / 200_000), rel=0.05)
    assert len(match.points) == round(match.fraction * 200_000) and match.allows(match.points).all()
    np.testing.assert_allclose(match.ruled_out[["q", "p"]], [0.85, 0.8], atol=0.006)
    assert "q rules out most" in repr(match)
    either = box(0.5, 0.95, 0.1, samples=200_000, rank=2)
    assert either.fraction == pytest.approx(1 - 0.8 * 0.85, abs=3 * either.fraction_error)


def test_priors_constraints_held_inputs_and_waves():
    match = box(0.5, 0.5, 0.1, bounds={"a": stats.norm(0.5, 0.1), "b": 0.45})
    assert match.fraction == pytest.approx(0.6827, abs=0.005) and (match.points["b"] == 0.45).all()
    first = box(0.5, 0.5, 0.2, constraint=lambda X: X["a"] > X["b"])
    assert first.fraction == pytest.approx(0.08, abs=0.003)
    second = be.history_match(
        exact(), be.Observations({"p": 0.8}, sd=0.1), cutoff=2, previous=first
    )
    assert second.fraction == pytest.approx(0.035, abs=0.002) and first.allows(second.points).all()
    assert not second.allows([0.8, 0.5]) and second.implausibility([0.8, 0.5]) == pytest.approx(3)


def test_a_saved_match_is_the_same_and_serves_the_next_wave(tmp_path):
    path, rule = tmp_path / "match.nc", lambda X: X["b"] < 0.6
    first = box(0.5, 0.5, 0.2, bounds={"a": stats.norm(0.5, 0.1)}, constraint="a > b")
    second = box(0.55, 0.5, 0.1, previous=first, constraint=rule, multivariate=True)
    second.save(path)
    with pytest.raises(be.InputError, match=r"be\.load\(path, constraint="):
        be.load(path)
    loaded, points = be.load(path, constraint=rule), be.design.sobol(SQUARE, 512)
    assert repr(loaded) == repr(second) and 0 < loaded.allows(points).sum() < 40
    xr.testing.assert_identical(loaded.allows(points), second.allows(points))
    np.testing.assert_allclose(loaded.points, second.points, atol=1e-6)
    third = [box(0.6, 0.5, 0.05, previous=each).fraction for each in (loaded, second)]
    assert 0 < third[0] == pytest.approx(third[1], rel=1e-3)


@pytest.mark.parametrize("version", range(2, FORMAT_VERSION + 1))
def test_the_saved_matches_of_every_release_still_open(version):
    match = be.load(ROOT / f"tests/saved/matches/v{version}-two-waves.nc")
    assert list(match.allows([[0.55, 0.5], [0.45, 0.5], [0.69, 0.5]]).values) == [
        True,
        False,
        False,
    ]
    assert (
        match.fraction == pytest.approx(len(match.points) / 2048)
        and match.allows(match.points).all()
    )


@pytest.mark.slow
def test_many_values_keep_the_truth_at_the_stated_rate_unless_judged_one_by_one():
    X, times = be.design.grid(SQUARE, 3), np.arange(400)
    slopes = np.array([np.cos(times / 40), np.sin(times / 40)])
    emulator = stand_in(X, pd.DataFrame(X.values @ slopes, columns=times + 1))
    value = xr.DataArray(
        np.random.default_rng(0).normal([0.5, 0.5] @ slopes, 0.5), {"time": times + 1}
    )
    match = be.history_match(emulator, be.Observations(value, sd=0.5))
    assert "400 observations, as 2 components" in str(match)
    # What is left is the 97.5% confidence ellipse of least squares.
    area = np.pi * stats.chi2.isf(0.025, 2) * 0.5**2 / np.sqrt(np.linalg.det(slopes @ slopes.T))
    assert match.fraction == pytest.approx(area, rel=0.05)
    np.testing.assert_allclose(
        match.points.mean(), np.linalg.lstsq(slopes.T, value.values)[0], atol=0.003
    )
    plain = be.history_match(
        emulator, be.Observations(value, sd=0.5), cutoff=4, multivariate=False, samples=2048
    )
    assert plain.implausibility([0.5, 0.5]) == pytest.approx(
        np.abs(value - [0.5, 0.5] @ slopes).max().item() / 0.5
    )
    with pytest.warns(be.EmulatorWarning, match="Nothing is left"):
        be.history_match(emulator, be.Observations(value + 2 * (-1) ** times, sd=0.5), samples=2048)


def test_a_tiny_region_is_found_measured_and_filled():
    half = np.sqrt(1e-5) / 2
    match = box(0.3, 0.6, half, samples=20_000)
    assert match.fraction == pytest.approx(1e-5, abs=3 * match.fraction_error)
    assert match.fraction_error < 2e-6
    design = match.next_design(30)
    assert match.allows(design).all() and pdist(design).min() > 0.1 * 2 * half
    assert list(design.index) == list(range(9, 39))


def test_new_runs_fill_a_region_of_any_shape():
    def ring(X):
        return np.abs(np.hypot(X["a"] - 0.5, X["b"] - 0.5) - 0.3) < 0.01

    design = box(0.5, 0.5, 0.5, constraint=ring).next_design(16)
    angles = np.sort(np.arctan2(design["b"] - 0.5, design["a"] - 0.5))
    assert ring(design).all() and np.diff(angles).max() < 2 * 2 * np.pi / 16


def test_when_nothing_is_left():
    with pytest.warns(be.EmulatorWarning, match=r"Nothing is left.*a=1,.*conflict there: p \(15"):
        match = box(1.5, 0.5, 0.1)
    assert match.fraction == 0 and match.points.empty and match.best["a"].item() > 0.999
    with pytest.raises(be.InputError, match="nowhere to put new runs"):
        match.next_design(3)


def test_labels_pick_any_subset_of_any_emulator(tmp_path):
    sites = standing_in(field).at([0, 30], [90, 10], names=["p", "q"])
    emulators = [standing_in(scalar), standing_in(several_series), sites]
    (tmp_path / "seen.csv").write_text(
        "output,time,site,value,sd,note\nmelt,2003,,-1,0.5,\nYield,,,52,1,new\nheat,,q,40,2,\n"
    )
    predictions = [each.predict(NEW).to_dataset() for each in emulators]
    picked = [
        predictions[1].sel(output="melt", time=2003),
        predictions[0],
        predictions[2].sel(site="q"),
    ]
    expected = [
        np.abs(each["mean"] - value) / np.hypot(each["sd"], sd)
        for each, value, sd in zip(picked, (-1, 52, 40), (0.5, 1, 2), strict=True)
    ]
    nested = {"melt": pd.Series({2003: -1}), "yield": 52, "heat": {"q": 40}}
    for observed in (
        be.Observations.read(tmp_path / "seen.csv"),
        be.Observations(nested, sd=[0.5, 1, 2]),
    ):
        match = be.history_match(emulators, observed, samples=2048, cutoff=50)
        np.testing.assert_allclose(match.implausibilities(NEW).T, expected)

    value = field(NEW)[1, ::-2, 1:]
    observed = be.Observations(value.T, sd=xr.DataArray([1, 2], {"lat": [-60, 60]}))
    predicted = standing_in(field).predict(NEW)
    expected = np.abs(predicted.mean - value.drop_vars("run")) / np.hypot(
        predicted.sd, xr.DataArray([1, 2], {"lat": [-60, 60]}).reindex(lat=[-60, 0, 60])
    )
    match = be.history_match(standing_in(field), observed, samples=2048)
    np.testing.assert_allclose(match.implausibility(NEW), expected.max(["lat", "lon"]))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: be.history_match(exact(), be.Observations({"r": 1}, sd=1)),
            "matches no output, at r.* p and q",
        ),
        (
            lambda: be.history_match(standing_in(scalar), be.Observations({"rain": 1})),
            "matches no output",
        ),
        (
            lambda: be.history_match(standing_in(series), be.Observations({1999: 1})),
            "matches no output",
        ),
        (lambda: be.history_match(exact(), be.Observations(1.0)), "1 unlabelled"),
        (lambda: be.history_match(exact(), {"p": 1}), "Wrap"),
        (lambda: be.Observations({"p": 1}, sd=-1), "sd is negative, at p"),
        (lambda: be.Observations(1, sd=1, discrepancy=-1), "discrepancy variance is negative"),
        (lambda: be.Observations([1, 2], covariance=[[1, 0], [0, -1]]), "variance is negative"),
        (lambda: be.Observations([1, 2], covariance=[[1, 2], [2, 1]]), "positive semi-definite"),
        (lambda: be.Observations(1, low=2, high=0), "reversed"),
        (lambda: be.Observations(1, sd=1, low=0), "one way only"),
        (lambda: be.Observations({"p": 1, "q": 2}, sd={"p": 1}), "missing, at q"),
        (lambda: box(0, 0, 1, bounds={"a": (1, 0)}), "the lower first"),
        (lambda: box(0, 0, 1, bounds={"c": (0, 1)}), "Unknown input"),
        (lambda: box(0, 0, 1, rank=3), "only 2 observations"),
        (lambda: box(0, 0, 1, executor="cluster"), "concurrent.futures"),
    ],
)
def test_mistakes(call, message):
    with pytest.raises(be.InputError, match=message):
        call()


def test_the_plot_and_the_command(run, tmp_path):
    grid = be.plots.optical_depth(box(0.5, 0.75, 0.25))
    depth, least = grid[1, 0].collections[0].get_array(), grid[0, 1].collections[0].get_array()
    assert depth[58:, 33:67].mean() == pytest.approx(1, abs=0.03) and depth[:40].max() < 0.01
    assert np.abs(np.diff(depth[58:, 33:67])).max() < 0.1  # It is smooth.
    assert least[10, 75] == pytest.approx(0.39 / (0.25 / 3), rel=0.06)
    plt.close("all")
    exact().save("e.nc")
    (tmp_path / "seen.csv").write_text("name,low,best,high\np,0.4,0.5,0.7\n")
    assert (
        "is left"
        in run("match e.nc seen.csv -b b=0:0.5 --cutoff 1 --next-runs 8 -o n.csv --plot m.png").out
    )
    new = pd.read_csv("n.csv")
    assert len(new) == 8 and new["b"].max() <= 0.5
    np.testing.assert_allclose(
        new["a"].agg(["min", "max"]), 0.5 + np.array([-0.1, 0.2]) / np.sqrt(3), atol=0.02
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayesemu.EmulatorWarning")
def test_matching_keeps_the_truth_at_its_stated_rate():
    fixed, kept = {"lengthscale": [8, 1.5], "variance": 1, "noise_variance": 0.01, "beta": 0}, []
    model, generator = be.NuggetGP(fixed=fixed), np.random.default_rng(0)
    for seed in range(200):
        X = inputs(seed, 25)
        y = model.simulate(X, seed=seed).values
        observed = be.Observations(y[-1] + generator.normal(0, 0.2), sd=0.12, discrepancy=0.16**2)
        match = be.history_match(model.fit(X[:-1], y[:-1]), observed, samples=32, cutoff=1.96)
        kept.append(match.allows(X[-1:]).item())
    print(np.mean(kept))
    assert stats.binomtest(sum(kept), 200, 0.95).pvalue > 0.01


def work(executor):
    X = inputs()
    emulator = be.TProcess().fit(X, several(X), draws=500, target_accept=0.95, executor=executor)
    maps = CASES["field-pca"].model.fit(X, field(X), method="map", executor=executor)
    points = be.design.sobol({"a": (12, 28), "b": (-0.5, 1.5)}, 30_000)
    observed = be.Observations({"yield": 52}, sd=0.3)
    return [
        emulator.parameters["lengthscale"],
        maps.predict(points, executor=executor).sd,
        fitted("t-process").cross_validate(2, executor=executor).errors,
        be.history_match(fitted("t-process"), observed, samples=10**6, executor=executor).points,
    ]


def assert_same_as_threads(results):
    for found, expected in zip(results, work(None), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-9)


@pytest.mark.slow
def test_a_thread_pool_gives_the_same():
    with ThreadPoolExecutor(1) as pool:
        assert_same_as_threads(work(pool))


@pytest.mark.slow
def test_dask_sends_an_emulator_to_a_worker_once(monkeypatch):
    from distributed import Client

    emulator, built, restore = fitted("field-pca"), [], fitting.restore
    monkeypatch.setattr(prediction, "TASK_VALUES", 1)
    monkeypatch.setattr(
        fitting, "restore", lambda *given: built.append(given[0]) or restore(*given)
    )
    points = be.design.sobol({"a": (12, 28), "b": (-0.5, 1.5)}, 640)
    with Client(
        processes=False, n_workers=1, threads_per_worker=1, dashboard_address=None
    ) as client:
        found = emulator.predict(points, executor=client)
    xr.testing.assert_allclose(found.sd, emulator.predict(points).sd)
    assert built.count(emulator.model) <= 1


@pytest.mark.slow
def test_a_process_pool_gives_the_same():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert_same_as_threads(work(pool))


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_though_a_worker_stops(run):
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        stopped, finished = [], threading.Event()

        def stop_a_busy_worker():
            while not stopped and not finished.wait(0.2):
                states = dict(cluster.scheduler.workers)
                for worker in cluster.workers.values():
                    if not stopped and states[worker.worker_address].processing:
                        os.kill(worker.pid, signal.SIGKILL)
                        stopped.append(worker)

        watcher = threading.Thread(target=stop_a_busy_worker)
        watcher.start()
        try:
            results = work(client)
        finally:
            finished.set()
            watcher.join()
        several(inputs()).to_csv("y.csv")
        address = cluster.scheduler_address
        run(f"fit x.csv y.csv -o e.nc --model t-process --method map --scheduler {address}")
    assert stopped
    assert_same_as_threads(results)
    np.testing.assert_allclose(
        *(each.predict(NEW).sd for each in (be.load("e.nc"), fitted("t-process-several"))),
        rtol=1e-5,
    )
