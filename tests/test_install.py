"""The package works away from its checkout."""

import os
import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest

from tests.conftest import ROOT

pytestmark = pytest.mark.slow


def call(*command, folder):
    environment = {name: each for name, each in os.environ.items() if name != "PYTHONPATH"}
    result = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_it_runs_once_installed(source, tmp_path):
    copy = tmp_path / "source"
    shutil.copytree(
        ROOT / "bayesemu", copy / "bayesemu", ignore=shutil.ignore_patterns("__pycache__")
    )
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, copy)
    if source == "wheel":
        call(sys.executable, "-m", "pip", "wheel", "--no-deps", "-w", tmp_path, ".", folder=copy)
        target = str(next(tmp_path.glob("*.whl")))
    else:
        identity = ("-c", "user.name=test", "-c", "user.email=test@example.org")
        for step in (("init",), ("add", "."), ("commit", "-m", "Test")):
            call("git", *identity, *step, folder=copy)
        target = f"git+{copy.as_uri()}"

    venv.create(tmp_path / "new", with_pip=True)
    python = tmp_path / "new/bin/python"
    call(python, "-m", "pip", "install", "--no-deps", target, folder=tmp_path)
    shutil.rmtree(copy)
    # The dependencies are borrowed. Their folder's link to the checkout is not followed.
    site = next((tmp_path / "new").glob("lib/*/site-packages"))
    (site / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    where = call(python, "-c", "import bayesemu; print(bayesemu.__file__)", folder=tmp_path)
    assert Path(where.strip()).is_relative_to(site)

    if source == "git":  # pip made the same wheel of it.
        assert "demo" in call(tmp_path / "new/bin/bayesemu", "--help", folder=tmp_path)
        return
    printed = call(tmp_path / "new/bin/bayesemu", "demo", folder=tmp_path)
    assert "No fault found" in printed and "RMSE" in printed
    assert (tmp_path / "bayesemu-demo.png").read_bytes().startswith(b"\x89PNG")
