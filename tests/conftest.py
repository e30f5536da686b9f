import gc
import json
import os
from pathlib import Path

import jax
import matplotlib
import pytest

import bayesemu as be
from bayesemu.cli import main
from bayesemu.compilation import disk, programs
from tests.cases import inputs, new_inputs, series

ROOT = Path(__file__).parents[1]
WAVY_DESIGNS = ROOT / "models/kernel_mixture/wavy_designs.csv"
DATA = Path(os.environ.get("BAYESEMU_DATA", ROOT.parent / "shared" / "data"))

matplotlib.use("Agg")
# Workers and child processes share the package's programs, outside the user's own cache.
os.environ["BAYESEMU_CACHE"] = str(ROOT / ".pytest_cache" / "bayesemu")
# The package sets its own options where speed matters. What the tests compile runs only once.
jax.config.update("jax_disable_most_optimizations", True)
# The setting is part of the key, so that without it a child process would compile everything again.
os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
if jax.__version_info__ < (0, 11):  # XLA aborts on a flag that it no longer knows.
    os.environ["XLA_FLAGS"] = "--xla_cpu_use_fusion_emitters=false"
gc.set_threshold(
    100_000
)  # Tracing makes many objects, and collecting them took a twentieth of the time.


def pytest_addoption(parser):
    parser.addoption("--core-each", action="store_true", help="Keep each worker to one core.")


def pytest_configure(config):
    """Where the workers fill the cores, the threads of a small fit only get in each other's way."""
    worker = os.environ.get("PYTEST_XDIST_WORKER")
    if worker and config.getoption("--core-each") and hasattr(os, "sched_setaffinity"):
        cores = sorted(os.sched_getaffinity(0))
        os.sched_setaffinity(0, {cores[int(worker.removeprefix("gw")) % len(cores)]})


@pytest.fixture(scope="session")
def data():
    if not DATA.is_dir():
        pytest.skip(f"the published ensembles are not in {DATA}; set BAYESEMU_DATA")
    return DATA


@pytest.fixture(scope="session")
def reference(data):
    return json.loads((data / "reference.json").read_text())


@pytest.fixture(scope="session")
def sicopolis(data):
    return be.read_ensemble(data / "sicopolis/inputs.csv", data / "sicopolis/outputs.csv")


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def compilations(monkeypatch):
    """A list that grows whenever JAX lowers a function, or a program is read from the cache."""
    if programs.share_of_maps() > programs.MOST_SHARE - 0.2:
        programs.forget()  # Now, so that it does not happen between two fits that are compared.
    events = []

    def listen(event, seconds, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            events.append(details.get("fun_name", event))

    read = disk.read
    monkeypatch.setattr(disk, "read", lambda name: events.append(name) or read(name))
    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a command in a folder that holds x.csv, y.csv and new.csv."""
    monkeypatch.chdir(tmp_path)
    X = inputs()
    X.to_csv("x.csv")
    series(X).to_pandas().to_csv("y.csv")
    new_inputs().to_csv("new.csv", index=False)

    def run(command, status=0):
        with pytest.raises(SystemExit) as stopped:
            main(command.split())
        printed = capsys.readouterr()
        assert stopped.value.code == status, printed.err
        return printed

    return run
