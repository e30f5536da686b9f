"""Recalibration of error bars, from predictions of runs that did not tune the parameters."""

import numpy as np
from scipy import stats

from bayesemu import rules
from bayesemu.distributions.distribution import Distribution

LEVEL = 0.95


def judged_cells(y: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """Choose some cells, each as often as its share of the sds, since that is how errors count."""
    sd = np.nan_to_num(np.ma.masked_invalid(y).std(axis=0).filled(0)) * counted
    order = np.argsort(sd, kind="stable")
    most = rules.MOST_JUDGED_CELLS
    if y.shape[1] <= most or not sd.any():
        return order[sd[order] > 0]
    shares = np.cumsum(sd[order]) / sd.sum()
    return np.asarray(order[np.searchsorted(shares, (np.arange(most) + 0.5) / most)])


def widening(held_out: Distribution, y: np.ndarray, cells: np.ndarray) -> float:
    """Find the factor that makes intervals hold. The errors' RMS steadies their quantile."""
    probability = held_out.cdf(np.nan_to_num(y))[:, cells][np.isfinite(y[:, cells])]
    df = min(held_out.least_df(), 1e6)
    upper = (1 + LEVEL) / 2
    sizes = np.abs(stats.t.ppf(np.clip(probability, 1e-9, 1 - 1e-9), df))
    of_tail = np.quantile(sizes, min(LEVEL * (1 + 1 / len(y)), 1)) / stats.t.ppf(upper, df)
    # One wild run must not widen every interval.
    of_all = np.sqrt(np.mean(np.minimum(sizes, 2 * of_tail * 1.96) ** 2))
    # That is only an estimate, from errors that correlate, so it gets the allowance of a t.
    of_all *= stats.t.ppf(upper, len(y) / 2) / stats.norm.ppf(upper)
    # Many runs fix the quantile well enough, and can be trusted to narrow the intervals further.
    trust = max(len(y) / (len(y) + rules.RUNS_FOR_QUANTILE), 0.5)
    least = rules.LEAST_WIDENING * min(2 * (1 - trust), 1)
    return float(np.clip(of_tail**trust * of_all ** (1 - trust), least, rules.MOST_WIDENING))
