"""Where the simulator crashes. Crashes that the inputs do not explain mark no region."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy
from scipy import special

from bayesemu.data.runs import Runs
from bayesemu.numerics.classifier import Classifier, ProbitKernel
from bayesemu.numerics.edges import Edge, find_edges, one_rate
from bayesemu.runtime import blas_threads

LEAST_CRASHES = 3
# The most runs, crashed and finished, that every kernel is tried on, and that the best learn from.
SCREENED = 100, 200
LEARNED = 200, 500
SHORTLIST = 4
KERNELS = ((3, 0, 1), (30, 0, 1), (0, 2, 0.5), (0, 10, 0.5), (10, 10, 1.5))
INPUT_COUNTS = (1, 2, 4, 8)
LEAST_GAIN = 3.0  # In log probability over one rate for all, after the penalty for choosing inputs.
NEGLIGIBLE_GAIN = 4.0  # A classifier so far behind the best would have a weight under 2%.
# Shares of the way from the lowest chance of a crash to certainty.
LIKELY = 0.5
AVOIDED = 0.15
CHUNK = 4096
MOST_CHECKED = 2000


class _Candidate(NamedTuple):
    kernel: ProbitKernel
    penalty: float  # Of having chosen its inputs and its edges, in log probability.


class Crashes:
    def __init__(self, runs: Runs, finished: np.ndarray) -> None:
        """`finished` are the rows that could be used."""
        crashed = ~np.isin(np.arange(runs.count), finished)
        self._rate = float(crashed.mean())
        self._classifiers: list[tuple[float, Classifier]] = []  # With their weights.
        self._inputs = runs.inputs
        self._ends = runs.bounds()
        if crashed.sum() < LEAST_CRASHES:
            return
        unit = self._features(runs.x)
        self._edges = find_edges(unit, crashed, LEAST_GAIN)
        points = self._with_edges(unit)
        screened, learned = (_sample(crashed, most) for most in (SCREENED, LEARNED))
        # The odds in the runs that are learned from are not those in all.
        self._shift = special.logit(self._rate) - special.logit(crashed[learned].mean())
        with blas_threads(1):
            candidates = [*_candidates(unit, crashed, self._edges)]
            gains = _gains(candidates, points[screened], crashed[screened])[1]
            if gains.max() < 0 and not self._edges:
                return
            shortlist = [candidates[at] for at in np.argsort(-gains)[:SHORTLIST]]
            classifiers, gains = _gains(shortlist, points[learned], crashed[learned])
        if gains.max() > LEAST_GAIN:
            kept = np.flatnonzero(gains > gains.max() - NEGLIGIBLE_GAIN)
            weights = special.softmax(gains[kept])
            self._classifiers = [*zip(weights, [classifiers[at] for at in kept], strict=True)]
            ran = learned[~crashed[learned]]
            self._lowest = float(np.quantile(self.probability(runs.x[ran]), 0.25))

    def _features(self, x: np.ndarray) -> np.ndarray:
        low, high = self._ends
        unit = (x - low) / np.where(high > low, high - low, np.inf)
        columns = []
        for at, name in enumerate(self._inputs.names):
            count = len(self._inputs.levels.get(name, ()))
            columns.append(x[:, [at]] == np.arange(count) if count > 2 else unit[:, [at]])
        return np.hstack(columns) - 0.5

    def _with_edges(self, unit: np.ndarray) -> np.ndarray:
        return np.column_stack([unit, *(edge.beyond(unit) for edge in self._edges)])

    def probability(self, x: np.ndarray) -> np.ndarray:
        if not self._classifiers:
            return np.full(len(x), self._rate)

        def averaged(chunk: np.ndarray) -> np.ndarray:
            points = self._with_edges(self._features(chunk))
            each = [weight * own.probability(points) for weight, own in self._classifiers]
            return np.minimum(np.sum(each, axis=0), 1)

        chances = np.concatenate([*map(averaged, np.split(x, range(CHUNK, len(x), CHUNK)))])
        return np.asarray(special.expit(special.logit(chances) + self._shift))

    def beyond(self, x: np.ndarray, share: float) -> np.ndarray:
        """Mark the points in the region of crashes, drawn as widely as `share` says."""
        if not self._classifiers:
            return np.zeros(len(x), bool)
        return self.probability(x) > self._lowest + share * (1 - self._lowest)

    def share_likely(self, x: np.ndarray) -> float:
        checked = x[:: len(x) // MOST_CHECKED + 1]
        return float(self.beyond(checked, LIKELY).mean()) if len(x) else 0.0


def _sample(crashed: np.ndarray, most: tuple[int, int]) -> np.ndarray:
    generator = np.random.default_rng(0)
    kinds = zip((crashed, ~crashed), most, strict=True)
    return np.concatenate([generator.permutation(np.flatnonzero(own))[:at] for own, at in kinds])


def _candidates(unit: np.ndarray, crashed: np.ndarray, edges: list[Edge]) -> Iterator[_Candidate]:
    """Yield each kernel in the inputs that best tell crashes, without the edges and with them."""
    size = unit.shape[1]
    tests = [scipy.stats.ks_2samp(each[crashed], each[~crashed], method="asymp") for each in unit.T]
    leading = np.argsort([-test.statistic for test in tests], kind="stable")
    steps = tuple(range(size, size + len(edges)))
    of_edges = sum(edge.penalty for edge in edges)
    if edges:
        yield _Candidate(ProbitKernel(leading[:0], 0, 0, 1, steps), of_edges)
    for used in sorted({min(each, size) for each in (*INPUT_COUNTS, size)}):
        penalty = math.log(math.comb(size, used))
        for settings in KERNELS:
            kernel = ProbitKernel(leading[:used], *settings)
            yield _Candidate(kernel, penalty)
            if edges:
                yield _Candidate(kernel._replace(steps=steps), penalty + of_edges)


def _gains(
    candidates: list[_Candidate], points: np.ndarray, crashed: np.ndarray
) -> tuple[list[Classifier], np.ndarray]:
    """Return each one's classifier, and its log Bayes factor over one rate for all."""
    classifiers = [Classifier(each.kernel, points, crashed) for each in candidates]
    scores = np.subtract(
        [each.score for each in classifiers], [each.penalty for each in candidates]
    )
    return classifiers, scores - one_rate(crashed.sum(), np.array(crashed.size))
