"""What leaving runs out says about a field's components and intervals."""

import numpy as np
import scipy

from bayesemu.distributions.student import variance_factor
from bayesemu.runtime import in_threads

# Beyond so many runs, they are left out in folds.
MOST_SINGLY = 200
FOLDS = 10
CANDIDATE_DF = (5.0, 7.0, 10.0, 15.0, 30.0, np.inf)
LEVEL = 0.95
LEAST_REMAINDER = 1e-6  # Of a cell's sd. What the patterns leave below this is rounding.


def _without_each(
    scores: np.ndarray,
) -> list[tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]]:
    """Give each fold's mask, its runs' departures and scores, and the others' loadings."""
    count = len(scores)
    ranks = np.argsort(np.argsort(scores[:, 0]))
    folds = np.arange(count) if count <= MOST_SINGLY else ranks % FOLDS

    def without(fold: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        held = folds == fold
        departures = scores - scores[~held].mean(axis=0)
        vectors, values, directions = np.linalg.svd(departures[~held], full_matrices=False)
        distinct = values > 1e-8 * values[0]
        projected = departures[held] @ directions.T * distinct
        return held, departures[held], projected, (vectors / np.where(distinct, values, np.inf)).T

    return in_threads(without, np.unique(folds))


def left_out_coefficients(scores: np.ndarray, components: int) -> np.ndarray:
    """C such that row i of C @ runs is what the other runs' first patterns miss of run i.

    A run's residual from patterns that it helped to make would be far too small.
    """
    coefficients = np.eye(len(scores))
    for held, _, projected, loadings in _without_each(scores):
        blend = projected[:, :components] @ loadings[:components]
        coefficients[np.ix_(held, ~held)] = -blend - 1 / (~held).sum()
    return coefficients


def best_count(scores: np.ndarray, squared_errors: np.ndarray, tolerance: float) -> int:
    """The fewest components whose left-out error is within the tolerance of the least."""
    most = squared_errors.size
    missed = np.zeros(squared_errors.size)
    for _, departures, projected, _ in _without_each(scores):
        caught = np.pad((projected**2).sum(axis=0), (0, most))[:most]
        missed += (departures**2).sum() - np.cumsum(caught)
    error = np.sqrt(np.maximum(missed / len(scores) + np.cumsum(squared_errors), 0))
    return int(np.argmax(error <= (1 + tolerance) * error.min())) + 1


def correction(errors: np.ndarray, sd: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """The inflation of the variance, and the degrees of freedom, that fit the left-out errors.

    The inflation makes 95% intervals cover 95%, but never narrows them: the errors have not been
    left out of everything. Of the tails that then go with it, the likeliest are taken.
    """
    used = (sd > 0) & (weights > 0)
    if not used.any():
        return 1.0, np.inf
    sizes = np.abs(errors[used] / sd[used])
    weights = np.broadcast_to(weights, sd.shape)[used]
    reach = np.quantile(sizes, LEVEL, weights=weights, method="inverted_cdf")
    fits = []
    for df in CANDIDATE_DF:
        unit = 1 / np.sqrt(variance_factor(df))
        stretch = max(reach / (unit * scipy.stats.t.ppf((1 + LEVEL) / 2, df)), 1.0)
        fits.append(
            (weights @ scipy.stats.t.logpdf(sizes, df, scale=unit * stretch), stretch**2, df)
        )
    return float(max(fits)[1]), max(fits)[2]


def remainder_densities(
    residuals: np.ndarray, projection: np.ndarray, sd: np.ndarray
) -> np.ndarray:
    """The log density of each run's cells given its scores, which are U times its cells.

    The remainder is N(0, D) with D diagonal, from the other runs, and is conditioned on adding
    nothing to the scores. So its density is N(r; 0, D) / N(0; 0, UDUᵀ).
    """
    count = len(residuals)
    densities = np.zeros(len(residuals))
    squares = (residuals**2).sum(axis=0)
    for run, own in enumerate(residuals if sd.size else ()):
        variance = np.maximum(squares - own**2, 0) / (count - 1) + (LEAST_REMAINDER * sd) ** 2
        of_scores = np.linalg.slogdet(2 * np.pi * (projection * variance) @ projection.T)[1]
        densities[run] = (of_scores - (np.log(2 * np.pi * variance) + own**2 / variance).sum()) / 2
    return densities
