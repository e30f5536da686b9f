"""One likelihood and its gradient, against the factor and the inverse that it cannot do without."""

import numpy as np
from scipy.linalg import lapack
from scipy.spatial.distance import cdist

import bayesemu as be
from bayesemu.runtime import blas_for, float64
from benchmarks.functions import borehole
from benchmarks.measure import gradients_of, median_times, report

RUNS, INPUTS = 2000, 8


@float64()
def main() -> None:
    x = np.random.default_rng(0).random((RUNS, INPUTS))
    gradient = gradients_of(be.TProcess(), x, borehole(x))
    matrix = np.asfortranarray(np.exp(-cdist(x, x)) + 0.1 * np.eye(RUNS))

    def ours() -> None:
        with blas_for(RUNS):  # As in a fit. LAPACK alone has every core.
            gradient()

    def floor() -> None:
        factor, _ = lapack.dpotrf(matrix, lower=True, clean=False)
        assert lapack.dpotri(factor, lower=True, overwrite_c=True)[1] == 0

    # Not in turns, since the idle threads of one would spin on the cores of the other.
    rounds = [[median_times(each, repeats=7)[0] for each in (ours, floor)] for _ in range(3)]
    own, least = np.median(rounds, axis=0)
    print(f"bayesemu {1000 * own:.0f} ms, and potrf with potri {1000 * least:.0f} ms")
    report(f"a likelihood and gradient at {RUNS} runs over LAPACK's", own / least, "at most 2.5")
