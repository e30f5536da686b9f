"""Many observed values as a few components, in which the emulator's errors can be trusted.

The errors over a series or a map are nearly of low rank, and its trailing directions are badly
known: precise observations there would pin the inputs to the wrong place. So only the leading
directions of the runs are used. Their errors have the covariance that leave-one-out shows, times a
size that follows the emulator's variance, times a random factor that gives the tails of a t.
Trials on left-out runs then set the number of directions, and a power on their likelihood.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg

from bayesemu.distributions.distribution import with_variance
from bayesemu.misfit import trials
from bayesemu.misfit.trials import FACTORS
from bayesemu.numerics.records import Array, namespace, record
from bayesemu.observations.emulator_set import Source
from bayesemu.observations.table import Table
from bayesemu.posterior.predictive import moments

FEW_VALUES = 10  # Each of so few can be judged by itself, and 3 sds lose under 3% of truths.
COUNTS = (1, 2, 3, 4, 6, 8, 12, 18)  # Of components, that are tried.
MOST_RUNS = 256
STEP = 0.02  # Of each input's range, for slopes.
LEAST_SIGNAL = 1e-6  # A direction's variance over the runs, beside the errors'.
MOST_TRAILING = 40


@record
class Components:
    """Components in which the errors are independent, padded with rows of zeros."""

    used: Array  # Which of the observations it is of.
    value: Array
    projection: Array  # (components, values)
    share: Array  # Of each component's typical variance of 1, the emulator's.
    sizes: Array  # Times the emulator's variances, these give the size of its errors.
    power: Array

    @property
    def count(self) -> int:
        return int(np.asarray(self.projection).any(axis=1).sum())

    def misfit(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        """Turn (points, all values) into each component's gap and the emulator's variance in it."""
        size = variance[:, self.used] @ self.sizes
        return (mean[:, self.used] - self.value) @ self.projection.T, size[:, None] * self.share

    def by_factor(self, gap: Array, own: Array) -> tuple[Any, Any]:
        """Turn a misfit into a tempered sum of squares and log determinant (factors, points)."""
        total = FACTORS[:, None, None] * own + (1 + 1e-12 - self.share)
        squares = (gap**2 / total).sum(axis=-1)
        logs = namespace(own).log(total).sum(axis=-1)
        return self.power * squares, self.power * logs + self.determinant_correction(own)

    def determinant_correction(self, own: Array) -> Any:
        """Correct the log determinant, so that the size of the errors counts in one direction.

        Counted in all, it would rule out a gap in the design merely for being uncertain.
        """
        rest = 1 + 1e-12 - self.share
        factors = FACTORS[:, None, None]
        growth = namespace(own).log((factors * own + rest) / (factors * self.share + rest))
        return growth.max(axis=-1) - self.power * growth.sum(axis=-1)


class TrailingComponents(NamedTuple):
    """Further directions, which say how large a discrepancy is but nothing of the inputs."""

    projection: Array
    mean: Array  # Of the runs, in those directions.
    covariance: Array


class _LeftOut(NamedTuple):
    """Arrays with the runs first and the values last."""

    y: np.ndarray
    errors: np.ndarray
    variances: np.ndarray
    slopes: np.ndarray  # (runs, inputs, values), of the mean, over each input's range.


def least_variance(value: np.ndarray, run_variance: np.ndarray) -> np.ndarray:
    """Even an exact observation is allowed the rounding of its value and of the runs."""
    return np.asarray((1e-9 * value) ** 2 + 1e-14 * run_variance + 1e-200)


def _rows(source: Source, keys: pd.Index) -> np.ndarray:
    """Choose the same runs in every source, so that their errors keep their correlation."""
    finished = np.flatnonzero(np.isfinite(source.of_runs()).all(axis=1))
    found = source.predictive.runs.keys[finished].get_indexer(keys)
    return np.asarray(finished[np.where(found >= 0, found, np.arange(len(keys)) % finished.size)])


def _left_out(source: Source, keys: pd.Index, names: Sequence[str]) -> _LeftOut:
    predictive = source.predictive
    rows = _rows(source, keys)
    mean, variance = with_variance(predictive.leave_one_out(), predictive.runs.count).moments()
    mean, sd = source.of_values(np.array([mean, np.sqrt(variance)])[:, rows][..., source.cells])
    x = predictive.runs.x[rows]
    low, high = predictive.runs.bounds()
    steps = STEP * np.where(x < (low + high) / 2, 1, -1)[:, :, None] * np.diag(high - low)
    points = np.concatenate([x[:, None], x[:, None] + steps], axis=1)
    moved = moments(predictive, points.reshape(-1, x.shape[1]), False, source.cells)[0]
    moved = source.of_values(moved).reshape(*points.shape[:2], -1)
    slopes = np.zeros((len(rows), len(names), source.rows.size))
    signed = np.where(steps.sum(axis=2, keepdims=True) < 0, -STEP, STEP)
    slopes[:, source.columns(names)] = (moved[:, 1:] - moved[:, :1]) / signed
    y = source.of_runs()[rows]
    return _LeftOut(y, np.nan_to_num(y - mean), np.nan_to_num(sd**2, posinf=0), slopes)


def _gathered(sources: Sequence[Source], names: Sequence[str], used: np.ndarray) -> _LeftOut:
    sources = [each for each in sources if used[each.rows].any()]
    complete = [one.predictive.runs.keys[np.isfinite(one.of_runs()).all(axis=1)] for one in sources]
    most = max(complete, key=len)
    keys = most[:: -(-len(most) // MOST_RUNS)]
    rows = np.concatenate([each.rows for each in sources])
    order = np.argsort(rows)[used[np.sort(rows)]]
    found = [_left_out(each, keys, names) for each in sources]
    joined = [np.concatenate(parts, axis=-1) for parts in zip(*found, strict=True)]
    return _LeftOut(*(each[..., order] for each in joined))


def find_components(
    sources: Sequence[Source], table: Table, names: Sequence[str], used: np.ndarray
) -> tuple[Components, TrailingComponents]:
    """Find the principal components of the rows that the mask `used` marks."""
    left = _gathered(sources, names, used)
    value = table.value[used]
    typical = left.variances.mean(axis=0)
    noise = (table.variance + table.discrepancy)[used] + least_variance(value, left.y.var(axis=0))
    sizes = 1 / (typical + noise)
    sizes /= sizes @ typical + 1e-100
    own = left.variances @ sizes + 1e-12

    # Directions are ranked by their signal over their errors.
    departures = left.y - left.y.mean(axis=0)
    unit = np.sqrt(typical + noise)
    white = departures / unit
    beside = None if table.covariance is None else table.covariance[np.ix_(used, used)]
    if beside is not None:
        root = np.linalg.cholesky(beside / unit / unit[:, None] + (1 + 1e-9) * np.eye(unit.size))
        white = linalg.solve_triangular(root, white.T, lower=True).T
    few = unit.size <= COUNTS[-1] + MOST_TRAILING
    _, strengths, directions = np.linalg.svd(white, full_matrices=few)
    if beside is not None:
        directions = linalg.solve_triangular(root, directions.T, lower=True, trans="T").T
    directions = directions[: COUNTS[-1] + MOST_TRAILING] / unit
    of_noise = directions * noise @ directions.T
    of_noise += 0 if beside is None else directions @ beside @ directions.T

    errors = left.errors @ directions.T
    slopes = left.slopes @ directions.T
    most = int(np.clip((strengths**2 > LEAST_SIGNAL * len(white)).sum(), 1, COUNTS[-1]))
    counts = sorted({min(each, most) for each in COUNTS})
    count, power = trials.best(counts, errors, own, slopes, of_noise)

    scaled = errors[:, :count] / np.sqrt(own[:, None])
    of_errors = trials.error_covariance(scaled.T @ scaled, len(scaled))
    of_both = (of_errors + of_noise[:count, :count]) * (1 + 1e-12 * np.eye(count))
    share, rotation = linalg.eigh(of_errors, of_both)
    padding = (0, min(COUNTS[-1], unit.size) - count)
    trailing = directions[count:][:MOST_TRAILING]
    projection = np.pad(rotation.T @ directions[:count], (padding, (0, 0)))
    of_runs = departures @ trailing.T
    shares = np.pad(share.clip(0, 1), padding)
    components = Components(np.flatnonzero(used), value, projection, shares, sizes, np.array(power))
    mean, covariance = trailing @ left.y.mean(axis=0), of_runs.T @ of_runs / len(of_runs)
    return components, TrailingComponents(trailing, mean, covariance)
