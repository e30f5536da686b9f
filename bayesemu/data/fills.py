"""Numbers that stand for a missing value or a failure, such as -9999."""

from typing import Any

import numpy as np

from bayesemu.data.labels import as_numbers

_SIZES = [999, 999.9, 999.99, 9999, 9999.9, 99999, 999999, 32767, 32768, 9.99e8]
_HUGE = [1e20, 9.999e20, 1e30, 9.99e33, 1e34, 1e35, 1e36, 9.96921e36]
CERTAIN_FILLS = np.array([*(-each for each in (*_SIZES, *_HUGE)), *_HUGE])
USUAL_FILLS = np.append(CERTAIN_FILLS, _SIZES)
SMALL_CODES = (0, 1, 2, 9, 99, 100)  # An output may well reach these in earnest.
CODES = (*SMALL_CODES, 888, 1e3, 1e4, 1e5, 1e6, 1e9, 1e10)
LEAST_FOR_CODES = 8  # Runs.
# Distances from the rest of a column, in ranges of that rest.
APART = 0.25
FAR = 5.0
REMOTE = 100.0
LEAST_PENALISED = 3  # Runs.


def is_among(values: Any, fills: Any) -> np.ndarray:
    """A fill value may have passed through single precision."""
    marked = np.zeros(np.shape(values), bool)
    for fill in np.ravel(as_numbers(fills, "fill_values")):
        marked |= np.abs(np.asarray(values) - fill) <= 2e-6 * abs(fill)
    return marked


def is_certain_fill(values: Any) -> np.ndarray:
    return is_among(values, CERTAIN_FILLS)


def blanked(values: Any, fills: Any) -> np.ndarray:
    return np.where(is_among(values, fills), np.nan, values)


def _extremes(values: np.ndarray) -> np.ndarray:
    return np.array([np.fmin.reduce(values, axis=0), np.fmax.reduce(values, axis=0)])


def _distance(value: Any, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    return np.asarray(np.minimum(np.abs(value - low), np.abs(value - high)))


def usual_fills(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Mark the usual fill values that lie apart from the rest of their columns.

    The first table has those that are beyond doubt, and the second has the others.
    """
    certain, doubtful = np.zeros((2, *values.shape), bool)
    columns = np.flatnonzero(is_among(_extremes(values), USUAL_FILLS).any(axis=0))
    own = values[:, columns]
    marked = is_among(own, USUAL_FILLS)
    low, high = _extremes(np.where(marked, np.nan, own))
    distance = _distance(own, low, high)
    marked &= ~(((own >= low) & (own <= high)) | (distance <= APART * (high - low)))
    certain[:, columns] = marked & (is_certain_fill(own) | (distance > FAR * (high - low)))
    doubtful[:, columns] = marked & ~certain[:, columns] & np.isfinite(low)
    return certain, doubtful


def failure_codes(y: np.ndarray, outputs: list[np.ndarray]) -> np.ndarray:
    """Mark what may be a failure's code: a round number in a few runs, far from all the others.

    `outputs` has the cells of each output.
    """
    found = np.zeros(y.shape, bool)
    for extreme in _extremes(y) if len(y) >= LEAST_FOR_CODES else ():
        marked = y == extreme
        low, high = _extremes(np.where(marked, np.nan, y))
        # A sign that no other run has needs less distance to be suspect.
        negative = (extreme < 0) & (low > 0)
        far = _distance(extreme, low, high) > np.where(negative, 1, FAR) * (high - low)
        huge = np.abs(extreme) > 1e6 * np.maximum(np.abs(low), np.abs(high))
        few = 3 * marked.sum(axis=0) < np.isfinite(y).sum(axis=0)
        marked &= far & few & (high > low) & (huge | np.isin(np.abs(extreme), CODES))
        # One output or cell may well be 0 now and then. A run that failed has its code all over.
        throughout = 2 * (y == extreme).sum(axis=1) > y.shape[1]
        marked &= throughout[:, None] | negative | ~np.isin(np.abs(extreme), SMALL_CODES)
        for cells in outputs:
            rows = 2 * marked[:, cells].sum(axis=1) >= cells.size
            found[np.ix_(rows, cells)] |= marked[np.ix_(rows, cells)]
    return found


def penalties(y: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Mark the codes that are beyond doubt: a large one that several runs share, and remote."""
    low, high = _extremes(np.where(codes, np.nan, y))
    large = codes & (np.abs(y) > max(SMALL_CODES))
    remote = large & (_distance(y, low, high) > REMOTE * (high - low))
    return np.asarray(remote & (remote.sum(axis=0) >= LEAST_PENALISED))
