"""How many components to calibrate on, and how far to believe them.

Each left-out run's error is added to the truth, with the mean taken as linear in the inputs, so
that every posterior is a mixture of normals. For each number of components, the likelihood is
raised to the greatest power at which 95% intervals hold the truth. The narrowest intervals win.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from bayesemu.numerics.gaussian import square_root

# The factor on the errors' variance, at nodes. It is inverse gamma, as in a t₄, but at least ½:
# a good fit in most directions must not narrow the emulator's error bars in the others.
FACTORS = 2.0 ** np.arange(-1, 8)
LOG_WEIGHTS = special.log_softmax(-2 * np.log(FACTORS) - 1 / FACTORS)
POWERS = 2.0 ** -np.arange(0, 4.1, 1 / 3)
PRIOR_PRECISION = 12.0  # Of an input that is uniform over a range of 1.
CASES = 512
# More is asked where the emulator's errors decide a narrow interval, since its mean bends.
LEAST_COVERAGE = 0.94
ALLOWANCE = 0.02
NEGLIGIBLE = 0.02  # A share of the errors' variance.
PENALTY = 0.002  # In log width, for each component, since the choice is itself an estimate.


class _Whitened(NamedTuple):
    """Each is (factors, runs, ...)."""

    slopes: np.ndarray  # (inputs, components)
    gaps: np.ndarray  # (components, repeats)
    misfits: np.ndarray  # (1, repeats): the log determinant, and the gaps' squares.


def error_covariance(products: np.ndarray, runs: int) -> np.ndarray:
    """Estimate it from the sum of the errors' products, allowing for its own uncertainty."""
    return products / max(runs - products.shape[-1] - 1, 1)


def _whitened(
    errors: np.ndarray, sizes: np.ndarray, slopes: np.ndarray, noise: np.ndarray, white: np.ndarray
) -> _Whitened:
    runs, count = errors.shape
    scaled = errors / np.sqrt(sizes[:, None])
    others = error_covariance(scaled.T @ scaled - scaled[:, :, None] * scaled[:, None], runs - 1)
    total = FACTORS[:, None, None, None] * sizes[:, None, None] * others + noise
    total += 1e-10 * np.eye(count) * (np.trace(total, axis1=-2, axis2=-1)[..., None, None] + 1e-100)
    inverse = np.linalg.inv(np.linalg.cholesky(total))
    gaps = inverse @ (errors[:, :, None] + square_root(noise) @ white[:, :count])
    misfits = np.linalg.slogdet(total)[1][..., None, None] + (gaps**2).sum(axis=-2, keepdims=True)
    return _Whitened(slopes @ inverse.swapaxes(-1, -2), gaps, misfits)


def _judged(mean: np.ndarray, variance: np.ndarray, misfits: np.ndarray) -> tuple[float, float]:
    """The coverage and the mean log width, of mixtures about a truth of 0."""
    weights = special.softmax(LOG_WEIGHTS[:, None, None, None] - misfits / 2, axis=0)
    below = (weights * special.ndtr(mean / np.sqrt(variance))).sum(axis=0)
    coverage = float(np.mean(np.abs(below - 0.5) < 0.475))
    return coverage, float(np.log((weights * variance).sum(axis=0)).mean() / 2)


def _one_free(given: _Whitened, centres: np.ndarray, power: float) -> tuple[float, float]:
    precision = power * (given.slopes**2).sum(axis=-1, keepdims=True) + PRIOR_PRECISION
    pull = power * given.slopes @ given.gaps + PRIOR_PRECISION * centres
    misfits = power * given.misfits + np.log(precision) - pull**2 / precision
    return _judged(pull / precision, 1 / precision, misfits)


def _all_free(
    given: _Whitened, axes: np.ndarray, strengths: np.ndarray, centres: np.ndarray, power: float
) -> tuple[float, float]:
    gained = power * strengths[..., None, :] ** 2
    shrunk = axes * gained / (gained + PRIOR_PRECISION)
    pull = power * given.slopes @ given.gaps + PRIOR_PRECISION * centres
    mean = (pull - shrunk @ (axes.swapaxes(-1, -2) @ pull)) / PRIOR_PRECISION
    variance = np.maximum(1 - (shrunk * axes).sum(axis=-1, keepdims=True), 1e-14) / PRIOR_PRECISION
    determinant = np.log(gained + PRIOR_PRECISION).sum(axis=-1, keepdims=True)
    misfits = determinant - (pull * mean).sum(axis=-2, keepdims=True)
    return _judged(mean, variance, power * given.misfits + misfits)


def best(
    counts: Sequence[int],
    errors: np.ndarray,
    sizes: np.ndarray,
    slopes: np.ndarray,
    noise: np.ndarray,
) -> tuple[int, float]:
    """The number of components and the power.

    The emulator's `errors` (runs, components) have variances in proportion to `sizes`, `slopes` is
    (runs, inputs, components), and `noise` is the covariance of the records.
    """
    squares = (errors**2).mean(axis=0)
    most = counts[-1]
    share = float((squares / (squares + noise.diagonal() + 1e-300))[:most].max())
    if share < NEGLIGIBLE or not (slopes := slopes[:, slopes.any(axis=(0, 2))]).size:
        return most, 1.0
    generator = np.random.default_rng(0)
    repeats = -(-CASES // len(errors))
    white = generator.standard_normal((len(errors), most, repeats))
    centres = generator.standard_normal((*slopes.shape[:2], repeats)) / np.sqrt(PRIOR_PRECISION)
    found = []
    for count in counts:
        given = _whitened(
            errors[:, :count], sizes, slopes[..., :count], noise[:count, :count], white
        )
        axes, strengths, _ = np.linalg.svd(given.slopes, full_matrices=False)
        for power in POWERS:
            all_free = _all_free(given, axes, strengths, centres, power)
            coverages, widths = zip(_one_free(given, centres, power), all_free, strict=True)
            narrowed = 1 - PRIOR_PRECISION * np.exp(2 * np.array(widths))
            if holds := (coverages >= LEAST_COVERAGE + ALLOWANCE * share * narrowed).all():
                break
        # If none holds, the least short of it is taken.
        shortfall = 0 if holds else 1 - min(coverages)
        found.append((shortfall, np.mean(widths) + PENALTY * count, count, float(power)))
    return min(found)[2:]
