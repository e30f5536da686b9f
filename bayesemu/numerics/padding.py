"""Padding of runs or points to a few sizes, so that nearby sizes share their programs.

A run of padding has a row of the identity in the covariance, and 0 in y and the regressors. So it
changes no determinant and no solution. Its inputs copy a real run's, which keeps any kernel finite.
"""

import numpy as np

# Runs are padded to a multiple of the first. Beyond the second, that costs more than compiling.
STEP = 16
MOST_PADDED = 768
MOST_SAMPLED_PADDED = 48  # A sampler takes so many gradients that it gets there sooner.


def padded_rows(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the run that each row copies, and 1 for a real run or 0 for padding."""
    rows = np.arange(count if count > MOST_PADDED else count + -count % STEP)
    return np.minimum(rows, count - 1), (rows < count).astype(float)


def to_multiple(rows: np.ndarray, step: int) -> np.ndarray:
    """Repeat the last row, so that the rows fill whole calls of compiled code."""
    more = -len(rows) % step
    return np.concatenate([rows, rows[-1:].repeat(more, axis=0)]) if more else rows
