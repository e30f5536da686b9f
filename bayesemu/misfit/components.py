"""Many observed values as principal components, and the emulator's errors in those components.

Where the observations' errors dominate, the emulator's are normal, and every direction is used.
Where the emulator's dominate, they are nearly of low rank, and their trailing directions are badly
known: precise observations there would pin the inputs to the wrong place. So only the leading
directions are used. Their errors have the covariance that leave-one-out shows, times a size that
follows the emulator's variance, times a random factor that gives the tails of a t. Closure trials
choose between the two, and inflate the emulator's error. As that error vanishes, the likelihood
becomes the exact normal one.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from bayesemu.errors import counted
from bayesemu.misfit import trials
from bayesemu.misfit.left_out import left_out_runs, predicted_share
from bayesemu.numerics.records import Array, namespace, record, static
from bayesemu.observations.emulator_set import Source
from bayesemu.observations.table import Table

FEW_VALUES = 10  # Up to so many are judged one by one, and 3 sds lose under 3% of truths.
COUNTS = (1, 2, 3, 4, 6, 8, 12, 18, 27, 40, 60)  # Of heavy-tailed components, that are tried.
PADDING = 18  # Components are padded to a multiple of this, so that programs are shared.
LEAST_SIGNAL = 1e-6  # A direction's variance over the runs, beside the errors'.
MOST_TRAILING = 40
# The size of the errors counts in the log determinant of one direction alone, with this weight.
# Counted in all, it rules out a gap in the design merely for being uncertain. Counted in one, it
# draws the posterior to the gaps.
ONE_DIRECTION = 0.5


@record
class Components:
    """Components in which the errors are independent, padded with rows of zeros."""

    used: Array  # The observations that the components are made of.
    value: Array
    projection: Array  # (components, values)
    share: Array  # Of each component's typical variance of 1, the emulator's once inflated.
    sizes: Array  # Times the emulator's variances, these give the size of its errors.
    power: Array  # One over the factor that inflates the emulator's variance.
    normal: bool = static()  # If so, the errors have one size everywhere, and no random factor.

    @property
    def count(self) -> int:
        return int(np.asarray(self.projection).any(axis=1).sum())

    @property
    def factors(self) -> np.ndarray:
        return np.ones(1) if self.normal else trials.FACTORS

    @property
    def log_weights(self) -> np.ndarray:
        return np.zeros(1) if self.normal else trials.LOG_WEIGHTS

    def in_words(self) -> str:
        kind = "normal" if self.normal else "heavy-tailed"
        count = counted(self.count, "component")
        return f"{kind}, and correlated like its left-out errors, in {count}"

    def misfit(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        """Turn (points, all values) into each component's gap and the emulator's variance in it."""
        size = np.ones(len(mean)) if self.normal else variance[:, self.used] @ self.sizes
        return (mean[:, self.used] - self.value) @ self.projection.T, size[:, None] * self.share

    def by_factor(self, gap: Array, own: Array) -> tuple[Any, Any]:
        """Turn a misfit into a sum of squares and a log determinant (factors, points)."""
        others = 1 + 1e-12 - self.share
        total = self.factors[:, None, None] * own + others
        logs = namespace(own).log(total).sum(axis=-1)
        return (gap**2 / total).sum(axis=-1), logs + self.determinant_correction(own, others)

    def determinant_correction(self, own: Array, others: Array) -> Any:
        """Temper the log determinant, or a smaller factor would undo the inflation.

        `others` is the variance of the other errors in each component.
        """
        xp, factors = namespace(own, others), self.factors[:, None, None]
        total = factors * own + others
        by_size = xp.log(total / (factors * self.share + others))
        by_both = xp.log(total / (self.share + others)).sum(axis=-1)
        in_one = by_size.max(axis=-1) - self.power * by_size.sum(axis=-1)
        return (self.power - 1) * by_both + ONE_DIRECTION * in_one


class TrailingComponents(NamedTuple):
    """Further directions, which say how large a discrepancy is but nothing of the inputs."""

    projection: Array
    mean: Array  # Of the runs, in those directions.
    covariance: Array


def least_variance(value: np.ndarray, run_variance: np.ndarray) -> np.ndarray:
    """Even an exact observation is allowed the rounding of its value and of the runs."""
    return np.asarray((1e-9 * value) ** 2 + 1e-14 * run_variance + 1e-200)


def _ranked(
    departures: np.ndarray, variance: np.ndarray, beside: np.ndarray | None, least_signal: float
) -> tuple[np.ndarray, int]:
    """Rank directions by the runs' signal over the errors, and count those that have enough.

    The errors have this `variance`, and any covariance `beside` the diagonal.
    """
    unit = np.sqrt(variance)
    white = departures / unit
    if beside is not None:
        root = np.linalg.cholesky(beside / unit / unit[:, None] + (1 + 1e-9) * np.eye(unit.size))
        white = linalg.solve_triangular(root, white.T, lower=True).T
    few = unit.size <= len(white) + MOST_TRAILING
    _, strengths, directions = np.linalg.svd(white, full_matrices=few)
    if beside is not None:
        directions = linalg.solve_triangular(root, directions.T, lower=True, trans="T").T
    return directions / unit, max(int((strengths**2 > least_signal * len(white)).sum()), 1)


def find_components(
    sources: Sequence[Source],
    table: Table,
    names: Sequence[str],
    used: np.ndarray,
    least_signal: float = LEAST_SIGNAL,
) -> tuple[Components, TrailingComponents]:
    """Find the principal components of the rows that the mask `used` marks."""
    sources = [each for each in sources if used[each.rows].any()]
    left, predicted = left_out_runs(sources, names, used), predicted_share(sources, used)
    value, of_values = table.value[used], predicted(None)
    typical = left.variances.mean(axis=0) * of_values
    noise = (table.variance + table.discrepancy)[used] + least_variance(value, left.y.var(axis=0))
    beside = None if table.covariance is None else table.covariance[np.ix_(used, used)]
    sizes = 1 / (typical + noise)
    sizes /= sizes @ typical + 1e-100
    departures = left.y - left.y.mean(axis=0)
    directions, rank = _ranked(departures, typical + noise, beside, least_signal)

    signal = directions[:rank]
    tried = trials.ClosureTrials(
        errors=left.errors @ signal.T * np.sqrt(predicted(signal)),
        sizes=left.variances @ (of_values * sizes) + 1e-12,
        slopes=left.slopes @ signal.T,
        noise=signal * noise @ signal.T + (0 if beside is None else signal @ beside @ signal.T),
    )
    squares = (left.errors**2).mean(axis=0) * of_values
    most = min(rank, max(2 * len(left.y) // 3, PADDING))
    counts = sorted({min(each, most) for each in COUNTS})
    count, power, normal = trials.best(tried, counts, np.mean(squares / (squares + noise)))

    kept = tried.leading(count)
    rotation, share = trials.diagonalised(kept.covariance(normal) / power, kept.noise)
    padding = 0, min(-count % PADDING, value.size - count)
    projection = np.pad(rotation @ directions[:count], (padding, (0, 0)))
    components = Components(
        np.flatnonzero(used),
        value,
        projection,
        np.pad(share, padding),
        sizes,
        np.array(power),
        normal,
    )
    trailing = directions[count:][:MOST_TRAILING]
    of_runs = departures @ trailing.T
    mean, covariance = trailing @ left.y.mean(axis=0), of_runs.T @ of_runs / len(of_runs)
    return components, TrailingComponents(trailing, mean, covariance)
