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
CLEAR_CORRELATION = 0.7
CERTAIN_CORRELATION = 0.9
LEAST_SCORE = 2.0  # Or a weaker one must be so many standard errors above 0.
MOST_FACTOR = 2.0


def _neighbours(runs: Runs, rows: np.ndarray) -> np.ndarray:
    """Return the rows (2, pairs) of runs that are near, but apart, and have the same levels."""
    levels = runs.inputs.categorical
    unit = runs.x[rows] / np.where(levels, 1e-3, runs.spans())
    nearest = rows[KDTree(unit).query(unit, NEIGHBOURS + 1)[1]]
    pairs = np.stack(np.broadcast_arrays(rows[:, None], nearest), axis=-1)
    pairs = np.unique(np.sort(pairs.reshape(-1, 2)), axis=0)
    steps = runs.x[pairs[:, 1]] - runs.x[pairs[:, 0]]
    return np.asarray(pairs[steps.any(axis=1) & ~steps[:, levels].any(axis=1)].T)


def _agrees(runs: Runs, y: np.ndarray, gradients: np.ndarray, name: str) -> bool:
    known = np.isfinite(gradients)
    rows = np.flatnonzero(known.any(axis=1) & np.isfinite(y))
    rows = rows[:: rows.size // MOST_RUNS + 1]
    if rows.size < LEAST_RUNS:
        return True
    # The effects of inputs that have no derivative can hide a correlation, or magnify a slope.
    partial = not known[rows][:, (np.ptp(runs.x, axis=0) > 0) & ~runs.inputs.categorical].all()
    pairs = _neighbours(runs, rows)
    seen = y[pairs[1]] - y[pairs[0]]
    halves = (np.nan_to_num(gradients[pairs]) * (runs.x[pairs[1]] - runs.x[pairs[0]])).sum(2) / 2
    implied = halves.sum(axis=0)
    if not (implied.any() and seen.any()):
        return partial or not seen.any()
    ratio = np.linalg.norm(seen) / np.linalg.norm(implied)
    slope = implied @ seen / (implied @ implied)
    correlation = slope / ratio
    in_scale = slope > 1 / MOST_FACTOR and (partial or slope < MOST_FACTOR)
    if abs(correlation) > CERTAIN_CORRELATION and not in_scale:
        raise InputError(
            f"The gradients of {name} are about {float(f'{1 / slope:.2g}'):g} times the slopes "
            "that its values show. Give them in the units of Y over those of X."
        )
    # If the gradients were noise, each run's share of the covariance would have a random sign.
    shares = np.bincount(pairs.ravel(), (halves * seen).ravel())
    significant = shares.sum() > LEAST_SCORE * np.linalg.norm(shares)
    hidden = partial and slope + LEAST_SCORE * ratio / np.sqrt(rows.size) > 1 / MOST_FACTOR
    return bool(significant or hidden or correlation > CLEAR_CORRELATION)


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
