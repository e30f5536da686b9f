"""The command line's cache of compiled code."""

import os
import subprocess
import sys

import pytest

from bayesemu.cli import cache
from tests.cases import fitted, new_inputs


def test_the_oldest_entries_go_first(tmp_path):
    (tmp_path / "machine").mkdir()
    for age, name in enumerate(["new-cache", "middle-cache", "old-cache", "notes.txt"]):
        (tmp_path / "machine" / name).write_bytes(bytes(100))
        os.utime(tmp_path / "machine" / name, (0, 1000 - age))
    cache.trim(tmp_path, 250)
    assert set(os.listdir(tmp_path / "machine")) == {"new-cache", "middle-cache", "notes.txt"}


@pytest.mark.slow
def test_a_command_prints_the_same_whatever_the_state_of_the_cache(tmp_path):
    fitted("t-process").save(tmp_path / "saved.nc")
    new_inputs().to_csv(tmp_path / "new.csv", index=False)

    def predict(home, **variables):
        environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path / home)} | variables
        del environment["JAX_COMPILATION_CACHE_DIR"]
        code = "from bayesemu.cli import main; main(['predict', 'saved.nc', 'new.csv'])"
        done = subprocess.run(
            [sys.executable, "-c", code], cwd=tmp_path, env=environment, capture_output=True
        )
        assert (done.returncode, done.stderr) == (0, b"")
        return done.stdout

    expected = predict("off", JAX_ENABLE_COMPILATION_CACHE="false")
    assert not (tmp_path / "off" / "bayesemu").exists()
    assert predict("home") == expected
    entries = list(tmp_path.glob("home/bayesemu/*/*-cache"))
    assert entries and predict("home") == expected
    for entry in entries:
        entry.write_bytes(entry.read_bytes()[:50])
    assert predict("home") == expected
    assert predict("new.csv") == expected  # No folder can be made in a file.
