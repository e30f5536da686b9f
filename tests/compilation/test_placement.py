"""Which device the work goes to, with a second CPU device standing in for a GPU."""

import os
import subprocess
import sys
from types import SimpleNamespace

import pytest

from bayesemu.compilation import fingerprint, placement, programs

SCRIPT = """
import jax, numpy as np
from bayesemu.compilation import placement
from bayesemu.compilation.programs import compiled
from bayesemu.runtime import float64, in_threads

double = compiled(lambda x: 2 * x)

def used():
    with float64():
        found = [double(np.ones(2)), *in_threads(double, np.ones((2, 2)))]
    return {device.id for each in found for device in each.devices()}

first, second = jax.devices()
assert used() == {0}
with jax.default_device(second):
    assert used() == {1}
placement.processor = lambda: second  # So that JAX's own first choice is no longer the CPU.
assert used() == {1} and jax.config.jax_default_device is None
with jax.default_device(first):
    assert used() == {0}
"""


@pytest.mark.slow
def test_work_stays_on_the_processor_unless_the_host_chooses_a_device():
    flags = os.environ.get("XLA_FLAGS", "") + " --xla_force_host_platform_device_count=2"
    subprocess.run(
        [sys.executable, "-c", SCRIPT], env=os.environ | {"XLA_FLAGS": flags}, check=True
    )


def test_another_back_end_gets_no_options_and_no_files_that_are_for_the_processor(monkeypatch):
    assert programs.options_for(1)["xla_backend_optimization_level"] == 1
    assert fingerprint.of_program(1)
    monkeypatch.setattr(placement, "device", lambda: SimpleNamespace(platform="gpu"))
    assert programs.options_for(1) == {} and fingerprint.of_program(1) is None
