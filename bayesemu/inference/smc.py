"""Tempered sequential Monte Carlo (Del Moral, Doucet and Jasra 2006), which needs no gradients."""

from collections.abc import Callable

import numpy as np
from scipy import optimize, special

KEPT_SHARE = 0.5  # Of the particles' effective number, at each stage.
MOST_MOVES = 30
ACCEPTANCE = 0.3
REFRESHED = 1.5  # A stage's moves end once particles have gone this far, in their own variance.
MOST_STAGES = 200


def effective_share(log_weights: np.ndarray) -> float:
    return float(1 / (special.softmax(log_weights) ** 2).sum() / log_weights.size)


def resampled(log_weights: np.ndarray, count: int, generator: np.random.Generator) -> np.ndarray:
    """Choose rows by systematic resampling, which keeps their order."""
    marks = (np.arange(count) + generator.random()) / count
    return np.searchsorted(special.softmax(log_weights).cumsum()[:-1], marks)


def _next_step(gains: np.ndarray, left: float) -> float:
    """Raise the power as far as the weights allow. Particles that are impossible do not count."""
    gains = gains[np.isfinite(gains)]

    def spare(log_step: float) -> float:
        return effective_share(np.exp(log_step) * gains) - KEPT_SHARE

    if spare(np.log(left)) >= 0:
        return left
    return float(np.exp(optimize.brentq(spare, -np.log(np.ptp(gains)) - 1, np.log(left))))


def particles(
    log_density: Callable[[np.ndarray], np.ndarray],
    centre: np.ndarray,
    count: int,
    generator: np.random.Generator,
) -> np.ndarray:
    """Draw (count, size) from a density of rows, by tempering from a unit normal about `centre`.

    The moves are preconditioned Crank-Nicolson, about a normal that is fitted to the particles.
    """

    def log_start(at: np.ndarray) -> np.ndarray:
        return np.asarray(-((at - centre) ** 2).sum(axis=1) / 2)

    def gains_at(at: np.ndarray) -> np.ndarray:
        return np.nan_to_num(log_density(at), nan=-np.inf, neginf=-np.inf) - log_start(at)

    positions = centre + generator.standard_normal((count, centre.size))
    gains, left, stride = gains_at(positions), 1.0, 0.7
    for _ in range(MOST_STAGES):
        left -= (step := _next_step(gains, left))
        rows = resampled(step * gains, count, generator)
        positions, gains = positions[rows], gains[rows]
        mean = positions.mean(axis=0)
        root = np.linalg.cholesky(np.cov(positions.T) + 1e-14 * np.eye(centre.size)).T
        first = white = np.linalg.solve(root.T, (positions - mean).T).T
        for _ in range(MOST_MOVES):
            moved = np.sqrt(1 - stride**2) * white + stride * generator.standard_normal(white.shape)
            trial = mean + moved @ root
            found = gains_at(trial)
            ratio = (1 - left) * (found - gains) + log_start(trial) - log_start(positions)
            ratio += (moved**2 - white**2).sum(axis=1) / 2
            taken = ratio > -generator.exponential(size=count)
            white, gains = np.where(taken[:, None], moved, white), np.where(taken, found, gains)
            positions = mean + white @ root
            stride = min(stride * np.exp(taken.mean() - ACCEPTANCE), 1)
            if ((white - first) ** 2).mean(axis=0).min() > REFRESHED:
                break
        if not left:
            break
    return positions
