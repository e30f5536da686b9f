"""Where the simulator crashes. Crashes that the inputs do not explain mark no region."""

import math

import numpy as np
import scipy
from scipy import special

from bayesemu.data.runs import Runs
from bayesemu.numerics.classifier import Classifier, ProbitKernel
from bayesemu.runtime import blas_threads

# The last two are learned from.
LEAST_CRASHES = 3
MOST_CRASHED = 100
MOST_FINISHED = 200
KERNELS = ((3, 0, 1), (30, 0, 1), (0, 2, 0.5), (0, 10, 0.5), (10, 10, 1.5))
LEAST_GAIN = 3.0  # In log probability over one rate for all, besides the price of choosing inputs.
# Shares of the way from the lowest chance of a crash to certainty.
LIKELY = 0.5
AVOIDED = 0.15
CHUNK = 4096
MOST_CHECKED = 2000


class Crashes:
    def __init__(self, runs: Runs, finished: np.ndarray) -> None:
        """`finished` are the rows that could be used."""
        crashed = np.setdiff1d(np.arange(runs.count), finished)
        self._rate = crashed.size / runs.count
        self._classifier = None
        self._inputs = runs.inputs
        self._ends = runs.bounds()
        if crashed.size < LEAST_CRASHES:
            return
        generator = np.random.default_rng(0)
        some = [generator.permutation(crashed)[:MOST_CRASHED]]
        some.append(generator.permutation(finished)[:MOST_FINISHED])
        # The odds in the runs that are learned from are not those in all.
        self._shift = np.log(crashed.size / some[0].size * some[1].size / finished.size)
        points = self._features(runs.x[np.concatenate(some)])
        with blas_threads(1):
            self._classifier = _best(points, np.arange(len(points)) < some[0].size)
        self._lowest = float(np.quantile(self.probability(runs.x[some[1]]), 0.25))

    def _features(self, x: np.ndarray) -> np.ndarray:
        low, high = self._ends
        unit = (x - low) / np.where(high > low, high - low, np.inf)
        columns = []
        for at, name in enumerate(self._inputs.names):
            count = len(self._inputs.levels.get(name, ()))
            columns.append(x[:, [at]] == np.arange(count) if count > 2 else unit[:, [at]])
        return np.hstack(columns) - 0.5

    def probability(self, x: np.ndarray) -> np.ndarray:
        if self._classifier is None:
            return np.full(len(x), self._rate)
        chunks = np.split(x, range(CHUNK, len(x), CHUNK))
        each = [self._classifier.probability(self._features(chunk)) for chunk in chunks]
        return np.asarray(special.expit(special.logit(np.concatenate(each)) + self._shift))

    def beyond(self, x: np.ndarray, share: float) -> np.ndarray:
        """Mark the points in the region of crashes, drawn as widely as `share` says."""
        if self._classifier is None:
            return np.zeros(len(x), bool)
        return self.probability(x) > self._lowest + share * (1 - self._lowest)

    def share_likely(self, x: np.ndarray) -> float:
        checked = x[:: len(x) // MOST_CHECKED + 1]
        return float(self.beyond(checked, LIKELY).mean()) if len(x) else 0.0


def _best(points: np.ndarray, crashed: np.ndarray) -> Classifier | None:
    size = points.shape[1]
    count = crashed.sum()
    tests = [
        scipy.stats.ks_2samp(each[crashed], each[~crashed], method="asymp") for each in points.T
    ]
    gaps = [test.statistic for test in tests]
    leading = np.argsort(np.negative(gaps), kind="stable")
    same_rate = special.betaln(count + 1, len(points) - count + 1)
    best = None
    most = same_rate + LEAST_GAIN
    for used in sorted({min(each, size) for each in (1, 2, 4, size)}):
        for settings in KERNELS:
            own = Classifier(ProbitKernel(leading[:used], *settings), points, crashed)
            if (score := own.score - np.log(float(math.comb(size, used)))) > most:
                best = own
                most = score
    return best
