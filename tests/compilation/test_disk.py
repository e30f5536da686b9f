"""The cache of programs on disk. A new process is imitated by a new `compiled` function."""

import os
import shutil
import subprocess
import sys

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import bayesemu as be
from bayesemu.compilation import disk, fingerprint, programs
from bayesemu.numerics import gaussian
from tests.conftest import ROOT

MATRIX = np.array([[4.0, 2.0], [2.0, 10.0]])
X = np.linspace(0, 1, 12)[:, None]
Y = np.sin(5 * X[:, 0])
# It prints a log determinant, and whether it was traced.
SCRIPT = """
import jax, numpy as np
from bayesemu.compilation.programs import compiled
from bayesemu.numerics.gaussian import factorise

traced = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, seconds, fun_name="", **_: traced.append("factorise" in fun_name)
)
with jax.enable_x64(True):
    print(compiled(factorise)(np.array([[4.0, 2.0], [2.0, 10.0]]))[1].item(), any(traced))
"""


@pytest.fixture
def folder(tmp_path, monkeypatch, float64):
    monkeypatch.setenv("BAYESEMU_CACHE", str(tmp_path))
    return tmp_path / "programs"


@pytest.fixture
def is_traced(compilations):
    """Compute a log determinant as a new process would, check it, and tell if it was traced."""

    def is_traced():
        compilations.clear()
        found = programs.compiled(gaussian.factorise)(MATRIX)[1]
        assert float(found) == pytest.approx(np.log(36), rel=1e-14)
        return any("factorise" in name for name in compilations)

    return is_traced


def test_a_program_from_disk_is_not_traced(folder, is_traced):
    assert [is_traced(), is_traced()] == [True, False]
    assert len(list(folder.iterdir())) == 1


def test_another_version_of_jax_never_meets_the_program(folder, is_traced, monkeypatch):
    is_traced()
    monkeypatch.setattr(jax, "__version__", "0.0.1")
    assert [is_traced(), is_traced()] == [True, False]


@pytest.mark.parametrize("part", ["_libraries", "_processor"])
def test_nor_do_other_libraries_or_processors(folder, is_traced, monkeypatch, part):
    is_traced()
    monkeypatch.setattr(fingerprint, part, lambda: ["another"])
    assert is_traced()


def test_nor_do_other_settings_of_jax(folder, is_traced):
    is_traced()
    with jax.default_matmul_precision("highest"):
        assert is_traced()


@pytest.mark.parametrize(
    "damage",
    [lambda whole: b"", lambda whole: whole[:-9], lambda whole: whole[:99] + b"?" + whole[99:]],
    ids=["empty", "cut", "changed"],
)
def test_a_damaged_program_is_replaced(folder, is_traced, damage):
    is_traced()
    (path,) = folder.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert [is_traced(), is_traced()] == [True, False]


def test_a_program_under_another_name_is_not_run(folder, is_traced):
    is_traced()
    (path,) = folder.iterdir()
    path.rename(folder / "other.program")
    assert disk.read("other") is None


def run_script(folder, **variables):
    """Return the log determinant over the true one, and whether it was traced."""
    command = [sys.executable, "-c", SCRIPT]
    printed = subprocess.check_output(command, cwd=folder, env=os.environ | variables, text=True)
    value, traced = printed.split()
    return pytest.approx(float(value) / np.log(36)), traced == "True"


@pytest.mark.slow
def test_one_that_jaxs_own_cache_served_is_not_saved_without_its_code(folder, tmp_path):
    variables = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"), "BAYESEMU_CACHE": ""}
    variables["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    assert run_script(ROOT, **variables) == (1, True)
    shutil.rmtree(tmp_path / "jax" / "bayesemu")
    assert [run_script(ROOT, **variables), run_script(ROOT, **variables)] == [(1, True)] * 2


@pytest.mark.skipif(not hasattr(os, "getuid"), reason="Windows has no such permissions")
@pytest.mark.parametrize("shared", ["folder", "file", "owner"])
def test_what_others_could_have_written_is_not_run(folder, is_traced, monkeypatch, shared):
    is_traced()
    assert not folder.stat().st_mode & 0o077
    if shared == "owner":
        monkeypatch.setattr(os, "getuid", lambda: folder.stat().st_uid + 1)
    else:
        (folder if shared == "folder" else next(folder.iterdir())).chmod(0o777)
    assert is_traced()


def test_a_folder_that_cannot_be_made_costs_only_time(folder, is_traced):
    folder.write_text("A file is in the way.")
    assert [is_traced(), is_traced()] == [True, True]


def test_it_can_be_switched_off(folder, is_traced, monkeypatch):
    monkeypatch.chdir(folder.parent)
    monkeypatch.setenv("BAYESEMU_CACHE", "off")
    assert [is_traced(), is_traced()] == [True, True]
    assert not list(folder.parent.iterdir())


def test_jaxs_own_switch_turns_it_off_too(folder):
    assert disk.folder() == folder
    jax.config.update("jax_enable_compilation_cache", False)
    try:
        assert disk.folder() is None
    finally:
        jax.config.update("jax_enable_compilation_cache", True)


def test_the_programs_used_longest_ago_go_first(folder, is_traced, monkeypatch):
    folder.mkdir(mode=0o700)
    for age, name in enumerate(["new.program", "old.program", "notes.txt"]):
        (folder / name).write_bytes(bytes(10**6))
        os.utime(folder / name, (0, 1000 - age))
    monkeypatch.setattr(disk, "MOST_BYTES", 2 * 10**6)
    assert [is_traced(), is_traced()] == [True, False]
    assert not (folder / "old.program").exists()
    assert (folder / "new.program").exists() and (folder / "notes.txt").exists()


@pytest.mark.slow
def test_a_change_to_the_source_never_meets_an_old_program(folder, tmp_path):
    shutil.copytree(ROOT / "bayesemu", tmp_path / "bayesemu")
    source = tmp_path / "bayesemu" / "numerics" / "gaussian.py"
    assert [run_script(tmp_path), run_script(tmp_path)] == [(1, True), (1, False)]
    source.write_text(source.read_text().replace("return factor, 2 *", "return factor, 6 *"))
    assert run_script(tmp_path) == (3, True)


def test_nothing_is_kept_once_the_source_differs_from_what_was_imported(
    folder, is_traced, monkeypatch
):
    fingerprint.of_program()
    monkeypatch.setattr(fingerprint, "_IMPORTED", [("edited.py", 1, 1)])
    assert [is_traced(), is_traced()] == [True, True]


def test_a_users_function_never_meets_an_old_program(folder):
    def predicted(lengthscale):
        def kernel():
            nugget = numpyro.sample("nugget", dist.LogNormal(-6.0, 1.0))
            return be.kernels.Matern52(lengthscale) + be.kernels.Nugget(nugget)

        emulator = be.Custom(kernel, trend="constant", fixed={"nugget": 1e-3}).fit(X, Y)
        return emulator.predict([[0.52]]).sd.item()

    for lengthscale in (0.3, 0.1):
        built_in = be.TProcess(trend="constant", fixed={"lengthscale": lengthscale, "nugget": 1e-3})
        before = set(folder.glob("*"))
        own = predicted(lengthscale)
        assert set(folder.glob("*")) == before
        assert own == pytest.approx(built_in.fit(X, Y).predict([[0.52]]).sd.item())


@pytest.mark.slow
def test_the_default_fit_is_the_same_to_the_last_digit_with_the_cache_and_without(tmp_path):
    script = """
import sys, jax, numpy as np, bayesemu as be
lowered = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, seconds, fun_name="", **_: "mlir" in event and lowered.append(fun_name)
)
x = np.random.default_rng(0).random((44, 3))
y = np.sin(4 * x[:, 0]) + x[:, 1] * x[:, 2]
print(be.fit(x[4:], y[4:]).predict((x[:4] + 0.5) / 2).to_dataset().to_array().values.tolist())
print(len(lowered))
assert "scipy.stats" not in sys.modules  # It takes half a second to import.
"""

    def run(cache):
        environment = os.environ | {"BAYESEMU_CACHE": str(cache)}
        done = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True)
        assert (done.returncode, done.stderr) == (0, b"")
        numbers, lowered = done.stdout.splitlines()
        return numbers, int(lowered)

    without, empty, kept = run("off"), run(tmp_path), run(tmp_path)
    assert without[0] == empty[0] == kept[0]
    assert empty[1] > 10 and kept[1] == 1  # The one that links LAPACK.
