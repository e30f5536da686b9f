"""Choose the model of the emulator's error, by closure trials on the left-out runs.

Each left-out run's error is added to the truth, with the mean taken as linear in the inputs, so
that every posterior is a mixture of normals. Each model's error is inflated until 95% intervals
hold the truth. The observations' own errors are never inflated. The narrowest intervals win.
"""

from bisect import bisect_left
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

from bayesemu.numerics.gaussian import square_root

# The factor on the errors' variance, at nodes. It is inverse gamma, as in a t₄, but at least ½:
# a good fit in most directions must not narrow the emulator's error bars in the others.
FACTORS = 2.0 ** np.arange(-1, 8)
LOG_WEIGHTS = special.log_softmax(-2 * np.log(FACTORS) - 1 / FACTORS)
POWERS = 2.0 ** -np.arange(0, 4.1, 1 / 3)  # The emulator's variance is divided by one of these.
PRIOR_PRECISION = 12.0  # Of an input that is uniform over a range of 1.
CASES = 512
# More is asked where the emulator's errors decide a narrow interval, since its mean bends.
LEAST_COVERAGE = 0.94
ALLOWANCE = 0.03
NEGLIGIBLE = 0.02  # A share of the observations' variance.
PENALTY = 0.002  # In log width, for each component, since the choice is itself an estimate.
SHRINKAGE = 0.1  # Runs' worth of uncorrelated errors, for each component.
# Heavy tails also excuse a real misfit, which trials cannot see. So where the emulator has under
# this share of a typical value's variance, they must cut the intervals' log width by this much.
MOST_NORMAL_SHARE = 1 / 3
PENALTY_FOR_TAILS = 0.3


class ErrorModel(NamedTuple):
    components: int
    power: float
    normal: bool


class ClosureTrials(NamedTuple):
    """The left-out runs, in directions that are ranked by their signal."""

    errors: np.ndarray  # (runs, directions)
    sizes: np.ndarray  # (runs,). The emulator takes the errors' variances to be in this proportion.
    slopes: np.ndarray  # (runs, inputs, directions), of the first runs. Only those are tried.
    noise: np.ndarray  # The covariance of the observations.

    def leading(self, count: int) -> "ClosureTrials":
        errors, sizes, slopes, noise = self
        return ClosureTrials(errors[:, :count], sizes, slopes[..., :count], noise[:count, :count])

    def covariance(self, normal: bool, leave_out: bool = False) -> np.ndarray:
        """Estimate the errors' covariance. With `leave_out`, estimate it without each tried run.

        A whole matrix over every direction would be too sure of itself, so the normal model has a
        diagonal. The heavy-tailed one has the mean of an inverse Wishart posterior.
        """
        runs, count = self.errors.shape
        if normal:
            return np.diag((self.errors**2).mean(axis=0))
        scaled = self.errors / np.sqrt(self.sizes[:, None])
        products = scaled.T @ scaled
        if leave_out:
            tried = scaled[: len(self.slopes)]
            products = products - tried[:, :, None] * tried[:, None]
        prior_runs = SHRINKAGE * count
        products *= 1 + prior_runs / runs * np.eye(count)
        return np.asarray(products / max(runs - leave_out + prior_runs - count - 1, 1))


def diagonalised(of_errors: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return rows that whiten the sum of two covariances, and the first one's share of each row."""
    total = of_errors + noise
    inverse = np.linalg.inv(np.linalg.cholesky(total * (1 + 1e-10 * np.eye(len(noise)))))
    share, rotation = np.linalg.eigh(inverse @ of_errors @ inverse.swapaxes(-1, -2))
    return rotation.swapaxes(-1, -2) @ inverse, share.clip(0, 1)


def _judged(mean: np.ndarray, variance: np.ndarray, misfits: np.ndarray) -> tuple[float, float]:
    """The coverage and the mean log width, of mixtures about a truth of 0."""
    weights = special.softmax(-misfits / 2, axis=0)
    below = (weights * special.ndtr(mean / np.sqrt(variance))).sum(axis=0)
    coverage = float(np.mean(np.abs(below - 0.5) < 0.475))
    return coverage, float(np.log((weights * variance).sum(axis=0)).mean() / 2)


def _one_free(precision: np.ndarray, pull: np.ndarray, misfits: np.ndarray) -> tuple[float, float]:
    own = precision.diagonal(0, -2, -1)[..., None]
    return _judged(pull / own, 1 / own, misfits + np.log(own) - pull**2 / own)


def _all_free(precision: np.ndarray, pull: np.ndarray, misfits: np.ndarray) -> tuple[float, float]:
    covariance = np.linalg.inv(precision)
    mean = covariance @ pull
    determinant = np.linalg.slogdet(precision)[1][..., None, None]
    misfits = misfits + determinant - (pull * mean).sum(axis=-2, keepdims=True)
    return _judged(mean, covariance.diagonal(0, -2, -1)[..., None], misfits)


def _tried(trials: ClosureTrials, normal: bool, share: float) -> tuple[float, float, ErrorModel]:
    """Find the least inflation that covers. Return the shortfall in coverage and the log width."""
    runs, inputs, count = trials.slopes.shape
    generator = np.random.default_rng(0)
    repeats = -(-CASES // runs)
    centres = generator.standard_normal((runs, inputs, repeats)) / np.sqrt(PRIOR_PRECISION)
    white = generator.standard_normal((count, runs, repeats)).swapaxes(0, 1)
    rotation, shares = diagonalised(trials.covariance(normal, leave_out=True), trials.noise)
    gaps = rotation @ (trials.errors[:runs, :, None] + square_root(trials.noise) @ white)
    slopes = trials.slopes @ rotation.swapaxes(-1, -2)
    sizes = np.ones((1, 1, 1)) if normal else (FACTORS[:, None] * trials.sizes[:runs])[..., None]
    priors = 0.0 if normal else -2 * LOG_WEIGHTS[:, None, None, None]
    least = 1e-10 * (slopes**2).sum(axis=1) + 1e-12  # So that each precision can be inverted.

    @cache
    def outcome(power: float) -> tuple[float, float]:
        variance = sizes * shares / power + 1 - shares + least
        weighted = slopes / variance[..., None, :]
        precision = weighted @ slopes.swapaxes(1, 2) + PRIOR_PRECISION * np.eye(inputs)
        pull = weighted @ gaps + PRIOR_PRECISION * centres
        determinant = power * np.log(variance).sum(axis=-1)[..., None, None]
        misfits = priors + determinant + (1 / variance[..., None, :]) @ gaps**2
        both = [each(precision, pull, misfits) for each in (_one_free, _all_free)]
        coverages, widths = np.transpose(both)
        needed = LEAST_COVERAGE + ALLOWANCE * share * (1 - PRIOR_PRECISION * np.exp(2 * widths))
        return max((needed - coverages).max(), 0), widths.mean()

    power = POWERS[bisect_left(POWERS[:-1], True, key=lambda power: not outcome(power)[0])]
    shortfall, width = outcome(power)
    penalty = 0 if normal else PENALTY * count + PENALTY_FOR_TAILS * (share < MOST_NORMAL_SHARE)
    return shortfall, width + penalty, ErrorModel(count, float(power), normal)


def best(trials: ClosureTrials, counts: Sequence[int], share: float) -> ErrorModel:
    """Choose between normal errors in every direction, and heavy tails in one of these `counts`.

    `share` is the emulator's part of a typical value's variance.
    """
    squares = (trials.errors**2).mean(axis=0)
    trials = trials._replace(slopes=trials.slopes[:, trials.slopes.any(axis=(0, 2))])
    if (squares <= NEGLIGIBLE * trials.noise.diagonal()).all() or not trials.slopes.size:
        return ErrorModel(squares.size, 1.0, True)
    tried = [_tried(trials.leading(count), False, share) for count in counts]
    return min(*tried, _tried(trials, True, share))[2]
