"""Quantiles and scores of any distribution, from its distribution function."""

from typing import Any

import numpy as np

_REACH = 6.6  # In v, where a value lies sinh(v) / 2 sds from the mean.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)


def quantile_by_newton(mixture: Any, probability: float, bracket: np.ndarray) -> np.ndarray:
    """Solve by Newton's method, kept by bisection within the components' own quantiles."""
    if len(bracket) == 1:
        return bracket[0]
    low = bracket.min(axis=0)
    high = bracket.max(axis=0)
    at = np.median(bracket, axis=0)
    tolerance = 1e-10 * (high - low)
    for step in range(200):
        gap = mixture.cdf(at) - probability
        low = np.where(gap < 0, at, low)
        high = np.where(gap < 0, high, at)
        with np.errstate(all="ignore"):
            newton = at - gap * np.exp(-mixture.log_density(at))
        # Newton can hop between two points for ever, so late steps alternate.
        trusted = (newton >= low) & (newton <= high) & (step < 8 or step % 2 == 0)
        moving = (np.abs(gap) > 1e-10) & (high - low > tolerance)
        if not moving.any():
            break
        at = np.where(moving, np.where(trusted, newton, (low + high) / 2), at)
    return np.asarray(at)


def crps_by_quadrature(
    distribution: Any, actual: np.ndarray, ends: Any = (-np.inf, np.inf)
) -> np.ndarray:
    """Integrate F² below the actual value and (1 - F)² above it, with all mass within `ends`."""
    mean, variance = distribution.moments()
    sd = np.sqrt(variance)
    unit = np.where(sd > 0, sd, 1.0)
    within = np.clip(actual, *ends)
    split = np.arcsinh(2 * (within - mean) / unit)
    total = np.zeros(mean.shape)
    for step, end in ((0, np.minimum(split, -_REACH)), (1, np.maximum(split, _REACH))):
        end = np.clip(end, *(np.arcsinh(2 * (limit - mean) / unit) for limit in ends))
        for node, weight in zip(_NODES, _WEIGHTS, strict=True):
            v = (split + end + node * (split - end)) / 2
            gap = distribution.cdf(mean + unit * np.sinh(v) / 2) - step
            total += weight * np.abs(split - end) * gap**2 * np.cosh(v) / 4
    return np.where(sd > 0, sd * total, np.abs(within - mean)) + np.abs(actual - within)
