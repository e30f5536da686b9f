import subprocess
import sys

import pytest

from bayesemu.compilation import programs

# A process of its own, whose limit seems to be a little above what two fits need.
MANY_SHAPES = """
import bayesemu as be, numpy as np
from bayesemu.compilation import programs

def fit(runs):
    x = np.linspace(0, 1, runs)[:, None]
    be.TProcess(fixed={"lengthscale": 0.3, "nugget": 0.01}).fit(x, np.sin(5 * x[:, 0])).predict(x)
    return programs.share_of_maps()

first, second = fit(16), fit(32)
programs.MOST_SHARE, programs.SECONDS_BETWEEN_COUNTS = 2 * second - first, 0
print((max(fit(runs) for runs in range(48, 176, 16)) - first) / (second - first))
"""


@pytest.mark.slow
@pytest.mark.skipif(not programs.share_of_maps(), reason="this system has no limit on maps")
def test_fits_of_many_shapes_do_not_use_up_the_memory_maps():
    printed = subprocess.run([sys.executable, "-c", MANY_SHAPES], capture_output=True, check=True)
    assert float(printed.stdout) < 4  # If all were kept, nine shapes' worth would be added.
