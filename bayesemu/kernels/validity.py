"""Whether a kernel is a covariance."""

import numpy as np

from bayesemu.errors import InputError
from bayesemu.kernels.kernel import Kernel, between, variances
from bayesemu.numerics.padding import padded_rows

CHECKED_RUNS = 150
ROUNDING = 1e-8


def check_kernel_is_valid(kernel: Kernel, x: np.ndarray) -> None:
    """Check the kernel at some runs and between them, without noise that could hide a fault."""
    generator = np.random.default_rng(0)
    some = generator.permutation(x)[:CHECKED_RUNS]
    # Shuffling each input keeps to the values that it takes, as a Categorical needs.
    points = np.vstack([some, generator.permuted(some, axis=0)])
    count = len(points)
    padded = np.resize(points, (2 * padded_rows(len(some))[0].size, x.shape[1]))
    matrix = np.asarray(between(kernel, padded, padded))[:count, :count]
    noise = np.asarray(variances(kernel, padded)[1])[:count]
    size = np.abs(matrix).max()
    if not np.isfinite(size + noise.sum()):
        cause = "it is not finite at some of the runs"
    elif np.abs(matrix - matrix.T).max() > ROUNDING * size:
        cause = "it changes when its two points are swapped"
    elif min(np.linalg.eigvalsh(matrix)[0] / len(matrix), noise.min()) < -ROUNDING * size:
        cause = "it gives some combination of runs a negative variance"
    elif not (np.diagonal(matrix) + noise).any():
        cause = "it is 0 at every run"
    else:
        return
    raise InputError(
        f"The kernel is not positive definite: {cause}. Sums and products of the kernels in "
        "bayesemu.kernels are valid, if their scales are positive. Check any Function, the matrix "
        "or levels of any Categorical, and priors that allow negative scales."
    )
