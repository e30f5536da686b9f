"""Whatever a simulator does, no finished run is lost or repeated, and the study ends."""

import multiprocessing
import os
import re
import sys
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import nullcontext
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import bayesemu as be
from bayesemu.optimisation.fingerprint import fingerprint
from bayesemu.optimisation.ledger import Ledger
from bayesemu.optimisation.running import KILLER
from tests.stand_in import StandIn

pytestmark = pytest.mark.filterwarnings("ignore:.* crashed")
RUNS = 18
TIMES = np.array([1, 2, 3, 4])
explore = partial(
    be.explore, bounds={"a": (0, 1), "b": (0, 1)}, runs=RUNS, first=12, batch=3, model=StandIn()
)


def series(X):
    a, b = X.iloc[0]
    return xr.DataArray(10 + np.sin(3 * a) * TIMES + b, {"time": TIMES}, attrs={"units": "km"})


CRASHES = {
    "exception": lambda y: 1 / 0,
    "exit": lambda y: sys.exit(3),
    "None": lambda y: None,
    "text": lambda y: "failed",
    "object": lambda y: object(),
    "status": lambda y: {"y": 1.0, "status": "diverged"},
    "number": lambda y: 1.0,
    "shape": lambda y: [1.0, 2.0],
    "ragged": lambda y: [[1.0], [2.0, 3.0]],
    "two runs": lambda y: y.expand_dims(run=2),
    "complex": lambda y: 1j * y,
    "NaN": lambda y: np.nan * y,
    "infinite": lambda y: y.where(y.time < 3, np.inf),
    "masked": lambda y: np.ma.masked_array(y.values, True),
    "fill": lambda y: 0 * y - 9999,
    "short": lambda y: y[:2],
    "blank end": lambda y: y.where(y.time < 4),
    "gap": lambda y: y.where(y.time != 2),
    "other quantity": lambda y: y.assign_attrs(units="kg"),
}
USABLE = {
    "metres": lambda y: (1000 * y).assign_attrs(units="m"),
    "reversed": lambda y: y[::-1],
    "longer": lambda y: y.reindex(time=[*TIMES, 5], fill_value=12.0),
}


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(16))
def test_every_run_that_finished_is_in_the_study_once(seed, tmp_path):
    generator = np.random.default_rng(seed)
    ways = CRASHES | USABLE
    # Each seed takes the next few ways, so that all are tried alone and on threads.
    names = np.take([*ways], 4 * (seed // 2) + np.arange(4), mode="wrap")
    odd = dict(zip(generator.choice(RUNS, 4, replace=False).tolist(), names, strict=True))
    interrupting, ended = {int(generator.integers(RUNS))}, []
    pauses = 0.02 * generator.random(RUNS)

    def simulator(X):
        time.sleep(pauses[key := X.index.item()])
        if key in interrupting:
            interrupting.clear()
            raise KeyboardInterrupt
        result = ways[odd[key]](series(X)) if key in odd else series(X)
        ended.append(key)
        return result

    goal = [{}, {"goal": "minimum", "output": {"time": 2}}][seed // 2 % 2]
    with ThreadPoolExecutor(3) if seed % 2 else nullcontext() as pool:
        with pytest.raises(KeyboardInterrupt):
            explore(simulator, executor=pool, folder=tmp_path, **goal)
        study = explore(simulator, executor=pool, folder=tmp_path, **goal)
    returning = [key for key in range(RUNS) if odd.get(key) not in ("exception", "exit")]
    assert Counter(ended) == Counter(returning) and [*study.X.index] == [*range(RUNS)]
    assert [*study.crashes] == sorted(key for key, name in odd.items() if name in CRASHES)
    assert all(study.crashes.values())
    expected = [series(study.X.loc[[key]]).where(key not in study.crashes) for key in range(RUNS)]
    np.testing.assert_allclose(study.Y, expected)
    np.testing.assert_allclose(study.emulator.Y, expected)


def test_a_program_that_the_interruption_kills_has_not_crashed(tmp_path):
    interrupted = []

    def simulator(X):
        if not interrupted and X.index.item() < 2:
            time.sleep(0.05 + 0.2 * X.index.item())
            raise KeyboardInterrupt if X.index.item() == 0 else OSError("Killed by SIGINT")
        return series(X)

    with ThreadPoolExecutor(2) as pool:
        with pytest.raises(KeyboardInterrupt):
            explore(simulator, executor=pool, folder=tmp_path)
        interrupted.append(True)
        assert not explore(simulator, executor=pool, folder=tmp_path, same_simulator=True).crashes


def scalar(X):
    return np.sin(3 * X["a"]) + X["b"]


def deadly(log, X):
    with open(log, "a") as stream:
        print(X.index.item(), file=stream)
    return os._exit(1) if X.index.item() == 5 else scalar(X)


@pytest.mark.slow
def test_a_run_that_kills_a_pools_worker_is_a_crash(tmp_path):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        study = explore(partial(deadly, tmp_path / "log"), executor=pool, runs=8, first=8)
    assert study.crashes == {5: KILLER}
    assert Counter(map(int, (tmp_path / "log").read_text().split())) == Counter([*range(8), 5])


class Death(BaseException):
    """With the ledger's tidying switched off, it stands for the end of the process."""


@pytest.mark.parametrize(("threads", "lives"), [(0, 2), (1, 3)])
def test_a_run_that_keeps_killing_the_study_becomes_a_crash(threads, lives, tmp_path, monkeypatch):
    count = Ledger._set_deaths

    def simulator(X):
        if X.index.item() == 5:
            monkeypatch.setattr(Ledger, "_set_deaths", lambda *arguments: None)
            raise Death
        return scalar(X)

    with ThreadPoolExecutor(1) if threads else nullcontext() as pool:
        for _ in range(lives):
            with pytest.raises(Death):
                explore(simulator, folder=tmp_path, executor=pool)
            monkeypatch.setattr(Ledger, "_set_deaths", count)
        assert explore(simulator, folder=tmp_path, executor=pool).crashes == {5: KILLER}
    assert not [*tmp_path.glob("*.started")]


def test_a_run_whose_file_is_deleted_is_done_again_and_a_lost_batch_is_refused(tmp_path):
    before = explore(scalar, folder=tmp_path)
    (tmp_path / "run-4.nc").unlink()
    xr.testing.assert_identical(explore(scalar, folder=tmp_path).Y, before.Y)
    (tmp_path / "batch-2.nc").unlink()
    with pytest.raises(be.InputError, match=r"lacks batch-2\.nc"):
        explore(scalar, folder=tmp_path)


def test_a_study_without_a_folder_saves_its_runs_when_it_fails(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    done = []

    def simulator(X):
        done.append(X.index.item())
        return series(X)

    with pytest.raises(be.InputError, match="A goal is about one value") as caught:
        explore(simulator, goal="minimum")
    folder = Path(re.search("folder='(.*)'", caught.value.__notes__[0])[1])
    explore(simulator, goal="minimum", output={"time": 1}, folder=folder)
    assert done == [*range(RUNS)]


def test_a_folder_refuses_another_function_unless_it_is_said_to_be_the_same(tmp_path):
    def shifted(shift):
        return lambda X: scalar(X) + shift

    explore(shifted(1.0), folder=tmp_path, runs=12)
    explore(shifted(1.0), folder=tmp_path, runs=13)
    with pytest.raises(be.InputError, match="another simulator, which differs in shift"):
        explore(shifted(1), folder=tmp_path)
    explore(shifted(1), folder=tmp_path, runs=14, same_simulator=True)
    assert len(explore(shifted(1), folder=tmp_path).X) == RUNS


SOURCE = """
import numpy as np
SETTINGS = {"rate": 2.0}
def helper(a, power=2):
    return np.sin(a) ** power
class Model:
    def __init__(self):
        self.size = 3
    def __call__(self, X):
        return self.size * helper(X["a"]) * SETTINGS["rate"] + 0.5
simulator = Model()
"""


@pytest.mark.parametrize(
    ("old", "new", "matters"),
    [
        *((old, "7", True) for old in ("2.0", "3", "0.5")),
        ("power=2", "power=4", True),
        ("np.sin", "np.cos", True),
        (" + ", " - ", True),
        ("    return np", '    """Words."""\n    # More.\n\n    return np', False),
        ("simulator =", "unused = 4\nsimulator =", False),
    ],
)
def test_a_fingerprint_follows_helpers_and_settings_but_not_comments(old, new, matters):
    def of_source(source):
        exec(source, names := {"__name__": "__main__"})
        return fingerprint(names["simulator"])

    assert (of_source(SOURCE) != of_source(SOURCE.replace(old, new))) == matters
