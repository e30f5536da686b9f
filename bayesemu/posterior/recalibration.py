"""Recalibration of error bars, from predictions of runs that did not tune the parameters."""

from collections.abc import Callable
from typing import TypeVar, cast

import numpy as np
from scipy import special

from bayesemu import rules
from bayesemu.distributions.distribution import Distribution
from bayesemu.posterior.posterior import Posterior

Kind = TypeVar("Kind", bound=Posterior)

LEVEL = 0.95
MOST_SDS = 4.0  # A few wild runs must not widen every interval.
PASSES = 20


def judged_cells(y: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """Choose the cells that models are scored on, with frequencies in proportion to their sds."""
    sd = np.nan_to_num(np.ma.masked_invalid(y).std(axis=0).filled(0)) * counted
    order = np.argsort(sd, kind="stable")
    most = rules.MOST_JUDGED_CELLS
    if y.shape[1] <= most or not sd.any():
        return order[sd[order] > 0]
    shares = np.cumsum(sd[order]) / sd.sum()
    return np.asarray(order[np.searchsorted(shares, (np.arange(most) + 0.5) / most)])


def _winsorised_rms(errors: np.ndarray) -> float:
    """Huber's scale: the root mean square, with each error cut down to a multiple of it."""
    mean_square = np.mean(errors**2)
    for _ in range(PASSES):
        mean_square = np.mean(np.minimum(errors**2, MOST_SDS**2 * mean_square))
    return float(np.sqrt(mean_square))


def widening(held_out: Distribution, y: np.ndarray, cells: np.ndarray) -> float:
    """Return the factor that recalibrates error bars: the RMS of the standardised errors."""
    probability = held_out.cdf(np.nan_to_num(y))[:, cells][np.isfinite(y[:, cells])]
    errors = special.stdtrit(min(held_out.least_df(), 1e6), np.clip(probability, 1e-9, 1 - 1e-9))
    # The RMS is estimated from errors that correlate, so a t quantile replaces the normal's.
    upper = (1 + LEVEL) / 2
    allowance = special.stdtrit(len(y) / 2, upper) / special.ndtri(upper)
    factor = allowance * _winsorised_rms(errors)
    return float(np.clip(factor, rules.LEAST_WIDENING, rules.MOST_WIDENING))


def recalibrated(
    posterior: Kind, y: np.ndarray, held_out: Callable[[], Distribution], least: float = 0.0
) -> Kind:
    """Scale the error bars to fit the `held_out` predictions of y, by at least `least`."""
    if not len(y) or not (cells := judged_cells(y, posterior.counted())).size:
        return posterior
    return cast(Kind, posterior.widened(max(widening(held_out(), y, cells), least)))
