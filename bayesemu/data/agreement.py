"""Whether gradients belong with their values. A nugget allows for errors in them, but not for this.

Between neighbouring runs, the trapezium rule turns their gradients into a change of the output.
"""

import numpy as np
from scipy.spatial import KDTree

from bayesemu.data.runs import Runs
from bayesemu.errors import InputError, listing, warn

LEAST_RUNS = 8  # Fewer cannot tell.
MOST_RUNS = 1000
NEIGHBOURS = 5
# Of the changes that the gradients imply with those that the values show.
LEAST_CORRELATION = 0.3
CERTAIN_CORRELATION = 0.9
MOST_FACTOR = 2.0


def _changes(runs: Runs, y: np.ndarray, gradients: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return the changes (2, pairs) that the gradients imply, and those of the values."""
    x = runs.x[rows]
    unit = x / np.where(runs.inputs.categorical, 1e-3, runs.spans())
    nearest = KDTree(unit).query(unit, NEIGHBOURS + 1)[1]
    pairs = np.stack(np.broadcast_arrays(np.arange(rows.size)[:, None], nearest), axis=-1)
    first, second = np.unique(np.sort(pairs.reshape(-1, 2)), axis=0).T
    steps = x[second] - x[first]
    alike = steps.any(axis=1) & ~steps[:, runs.inputs.categorical].any(axis=1)
    slopes = np.nan_to_num(gradients[rows][first] + gradients[rows][second]) / 2
    return np.array([(slopes * steps).sum(axis=1), y[rows][second] - y[rows][first]])[:, alike]


def _agrees(runs: Runs, y: np.ndarray, gradients: np.ndarray, name: str) -> bool:
    known = np.isfinite(gradients)
    rows = np.flatnonzero(known.any(axis=1) & np.isfinite(y))
    rows = rows[:: rows.size // MOST_RUNS + 1]
    if rows.size < LEAST_RUNS:
        return True
    implied, seen = _changes(runs, y, gradients, rows)
    if not (implied.any() and seen.any()):
        return not seen.any() or not _is_whole(runs, known[rows])
    ratio = np.linalg.norm(seen) / np.linalg.norm(implied)
    correlation = implied @ seen / (ratio * implied @ implied)
    slope = correlation * ratio
    if abs(correlation) > CERTAIN_CORRELATION and not 1 / MOST_FACTOR < slope < MOST_FACTOR:
        if not _is_whole(runs, known[rows]) and slope > 0:  # Other inputs may move with these.
            return True
        raise InputError(
            f"The gradients of {name} are about {1 / slope:.2g} times the slopes that its values "
            "show. Give them in the units of Y over those of X."
        )
    # The effects of inputs that have no derivative can hide any correlation.
    hidden = not _is_whole(runs, known[rows]) and slope + 2 * ratio / np.sqrt(rows.size) > 0.5
    return bool(hidden or correlation > min(LEAST_CORRELATION, 3 / np.sqrt(rows.size)))


def _is_whole(runs: Runs, known: np.ndarray) -> bool:
    return bool(known[:, (np.ptp(runs.x, axis=0) > 0) & ~runs.inputs.categorical].all())


def agree_with_values(runs: Runs, gradients: np.ndarray) -> np.ndarray:
    """Mark the outputs whose gradients (runs, outputs, inputs) can be used, and name the others."""
    names = np.array([name or runs.layout.cells.name or "Y" for name in runs.layout.by_output()])
    each = zip(runs.y.T, gradients.swapaxes(0, 1), names, strict=True)
    agree = np.array([_agrees(runs, *own) for own in each])
    if not agree.all():
        warn(
            f"Set aside the gradients of {listing(names[~agree])}, since they do not match how "
            "the values change between neighbouring runs. Check their order and their units. If "
            "they are right, the runs are too far apart for them to help."
        )
    return agree
