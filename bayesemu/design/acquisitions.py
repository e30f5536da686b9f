"""How much a run at each point is worth, in logarithms, so that a search has a slope everywhere.

`left` is the share of each point's variance that the pending runs leave.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from bayesemu.design.fronts import Boxes
from bayesemu.distributions.distribution import Part

DF_RANGE = (3.0, 60.0)  # A t distribution's logarithms stay finite far into its tails.


class _Standardised(NamedTuple):
    """One part of a prediction, as a t distribution of the latent value at each point."""

    location: np.ndarray
    scale: np.ndarray
    df: float
    z: np.ndarray  # Of the output's values that matter.


def _standardised(part: Part, values: Any, left: np.ndarray) -> _Standardised:
    location, variance = (np.asarray(each) for each in part.latent.moments())
    df = float(np.clip(part.latent.least_df(), *DF_RANGE))
    scale = np.sqrt(variance * left[:, None] * (df - 2) / df + 1e-200)
    z = (part.transform.nearest_latent(np.array(values)) - location) / scale
    return _Standardised(location, scale, df, np.clip(z, -1e4, 1e4))


def log_t_density(z: np.ndarray, df: float) -> np.ndarray:
    constant = -special.betaln(0.5, df / 2) - np.log(df) / 2
    return np.asarray(constant - (df + 1) / 2 * np.log1p(z**2 / df))


def log_chance(index: np.ndarray) -> np.ndarray:
    """Turn a reliability index into a log probability that stays finite."""
    return np.asarray(np.log(special.stdtr(DF_RANGE[1], np.clip(index, -1e4, 1e4))))


def log_expected_improvement(
    parts: list[Part], left: np.ndarray, best: Any, sign: float
) -> np.ndarray:
    """Return the log expected improvement (points, values) on each `best` value.

    It is the chance of doing better, times the gain at the mean latent value that does. That is
    exact without a transform.
    """
    terms = []
    for part in parts:
        location, scale, df, z = _standardised(part, best, left)
        log_better = np.log(special.stdtr(df, sign * z))
        beyond = (df + z**2) / (df - 1) * np.exp(log_t_density(z, df) - log_better)
        with np.errstate(over="ignore"):
            output = part.to_output(location - sign * scale * beyond)
        gain = np.clip(sign * (best - output), 1e-300, 1e300)
        terms.append(np.log(part.weight) + log_better + np.log(gain))
    return np.asarray(np.logaddexp.reduce(terms))


def log_hypervolume_improvement(
    objectives: list[list[Part]], left: np.ndarray, boxes: Boxes, signs: np.ndarray
) -> np.ndarray:
    """Return the log expected improvement, for independent objectives (Yang and others 2019).

    The side of a box that a run dominates is its improvement on the upper end, less that on the
    lower. So for one objective this is the expected improvement.
    """
    total = np.zeros((len(left), len(boxes.lower)))
    for parts, lower, upper, sign in zip(
        objectives, *(ends.T for ends in boxes), signs, strict=True
    ):
        ends, places = np.unique([np.full(lower.size, -np.inf), lower, upper], return_inverse=True)
        gains = log_expected_improvement(parts, left, sign * ends[1:], sign)
        gains = np.pad(gains, [(0, 0), (1, 0)], constant_values=-np.inf)
        low, high = gains[:, places[1]], gains[:, places[2]]
        total += high + np.log(-np.expm1(np.minimum(low - high, -1e-12)))
    return np.asarray(special.logsumexp(total, axis=1))


def contour_acquisition(parts: list[Part], left: np.ndarray, level: float) -> np.ndarray:
    """Take the variance times the density at the level (Picheny and others 2010).

    It is great where the side is unsure, but not beside a run that lies on the contour.
    """
    terms = []
    for part in parts:
        _, scale, df, z = _standardised(part, level, left)
        slope = part.transform.slope(part.transform.nearest_latent(np.array(level)))
        terms.append(np.log(part.weight * scale * slope + 1e-300) + log_t_density(z, df))
    return np.asarray(np.logaddexp.reduce(terms)[:, 0])
