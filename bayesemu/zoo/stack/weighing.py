"""Widths and weights, from predictions of runs that did not tune the parameters.

The weights maximise the log density of the mixture (Yao, Vehtari, Simpson and Gelman 2018).
"""

import numpy as np
from scipy import stats

from bayesemu.numerics.mixture import Distribution
from bayesemu.posterior.posterior import Posterior

LEVEL = 0.95
LEAST_WIDENING, MOST_WIDENING = 0.8, 10.0
ENOUGH_RUNS = 500
PRIOR_RUNS = 1.0  # For each member: a weak Dirichlet prior on the weights.
LEAST_WEIGHT = 0.04
MOST_ERROR = 1.2  # The mixture's RMSE, over the least of any member.
MOST_REACH = 3.0  # Times the runs' range: how far outside it a member may predict between them.
PROBES, MOST_CELLS = 256, 48


def even_folds(y: np.ndarray, count: int, seed: int) -> np.ndarray:
    """Each run's fold. Dealt in order of output, so that the order of the runs changes nothing."""
    ranks = np.argsort(np.argsort(np.nanmean(y, axis=1), kind="stable"))
    hands = np.tile(np.arange(count), (len(y) // count + 1, 1))
    return np.asarray(np.random.default_rng(seed).permuted(hands, axis=1).ravel()[ranks])


def judged_cells(y: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """Some cells, each as often as its share of the spread, since that is how errors count."""
    spread = np.nan_to_num(np.ma.masked_invalid(y).std(axis=0).filled(0)) * counted
    order = np.argsort(spread, kind="stable")
    if y.shape[1] <= MOST_CELLS or not spread.any():
        return order[spread[order] > 0]
    shares = np.cumsum(spread[order]) / spread.sum()
    return np.asarray(order[np.searchsorted(shares, (np.arange(MOST_CELLS) + 0.5) / MOST_CELLS)])


def widening(held_out: Distribution, y: np.ndarray, cells: np.ndarray) -> float:
    """The factor that makes intervals hold. The errors' mean square steadies their quantile."""
    probability = np.clip(
        held_out.probability(np.nan_to_num(y))[:, cells][np.isfinite(y[:, cells])], 1e-9, 1 - 1e-9
    )
    sizes = np.abs(stats.t.ppf(probability, min(held_out.freedom, 1e6)))
    of_tail = np.quantile(sizes, min(LEVEL * (1 + 1 / len(y)), 1)) / stats.t.ppf(
        (1 + LEVEL) / 2, min(held_out.freedom, 1e6)
    )
    # One wild run must not widen every interval.
    of_all = np.sqrt(np.mean(np.minimum(sizes, 2 * of_tail * 1.96) ** 2))
    # That is only an estimate, from errors that correlate, so it gets the allowance of a t.
    of_all *= stats.t.ppf((1 + LEVEL) / 2, len(y) / 2) / stats.norm.ppf((1 + LEVEL) / 2)
    # Many runs fix the quantile well enough, and can be trusted to narrow the intervals further.
    trust = max(len(y) / (len(y) + ENOUGH_RUNS), 0.5)
    least = LEAST_WIDENING * min(2 * (1 - trust), 1)
    return float(np.clip(of_tail**trust * of_all ** (1 - trust), least, MOST_WIDENING))


def runs_away(posterior: Posterior) -> bool:
    """Whether it predicts far outside the runs' range between them, as a logarithm can."""
    runs, generator = posterior.runs, np.random.default_rng(0)
    probes = generator.permuted(runs.x[generator.integers(runs.count, size=PROBES)], axis=0)
    mean, sd = posterior.moments(probes, True)
    low, high = np.nanmin(runs.y), np.nanmax(runs.y)
    return bool(np.nanmax(np.abs(mean - (low + high) / 2) + sd) > (MOST_REACH + 0.5) * (high - low))


def weights_of(densities: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """From log densities and errors (members, runs, cells). A member that is out has NaN errors.

    A density can be good where the mean is wild, so members that spoil the mean get no weight.
    """

    def size(each: np.ndarray) -> np.ndarray:
        return np.asarray(np.sqrt((each**2).mean(axis=(-2, -1))))

    sizes = size(errors)
    allowed = np.isfinite(sizes)
    while True:
        weights = np.zeros(len(sizes))
        weights[allowed] = _most_dense(densities[allowed])
        kept = weights > 0
        if size(np.tensordot(weights[kept], errors[kept], 1)) <= MOST_ERROR * np.nanmin(sizes):
            return weights
        allowed[np.where(kept, sizes, -1).argmax()] = False


def _most_dense(densities: np.ndarray) -> np.ndarray:
    relative, weights = np.exp(densities - densities.max(axis=0)), np.ones(len(densities))
    while True:
        for _ in range(200):  # Expectation and maximisation.
            alive = weights > 0
            shares = weights[:, None, None] * relative + 1e-300 * alive[:, None, None]
            weights = (shares / shares.sum(axis=0)).mean(axis=2).sum(axis=1) + PRIOR_RUNS * alive
            weights /= weights.sum()
        least = np.where(weights > 0, weights, np.inf).argmin()
        # A member has earned nothing if it has little more than its prior.
        if weights[least] >= min(LEAST_WEIGHT + PRIOR_RUNS / densities.shape[1], 0.5):
            return weights
        weights[least] = 0
