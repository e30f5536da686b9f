"""Uniform points in a region too small to hit by chance: subset simulation (Au and Beck 2001).

Particles are uniform where a score is below a threshold. The threshold falls in steps that each
keep a known share of them, and the shares multiply to the region's size.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

PARTICLES = 2048
KEPT_SHARE = 0.2
MOVES = 12
MOST_LEVELS = 30
CORRELATION = 3.0  # Roughly how much the particles' dependence raises the variance of a share.

Score = Callable[[np.ndarray], np.ndarray]


class Particles(NamedTuple):
    unit: np.ndarray
    scores: np.ndarray

    def within(self, threshold: float) -> "Particles":
        return Particles(self.unit[self.scores <= threshold], self.scores[self.scores <= threshold])


def replenish(
    start: Particles,
    score: Score,
    threshold: float,
    generator: np.random.Generator,
    count: int = PARTICLES,
) -> Particles:
    """Copy the particles up to the count, and let the copies wander apart below the threshold."""
    copies = np.resize(generator.permutation(len(start.unit)), count)
    unit = start.unit[copies]
    scores = start.scores[copies]
    for _ in range(MOVES):
        # Differences of particles take on the region's shape, and can hop between its islands.
        steps = unit[generator.permutation(count)] - unit[generator.permutation(count)]
        lengths = np.minimum(10 ** generator.uniform(-1.5, 0.2, (count, 1)), 1)
        blur = 10 ** generator.uniform(-5, -1, (count, 1)) * (generator.random((count, 1)) < 0.3)
        trial = unit + lengths * steps + blur * generator.standard_normal(unit.shape)
        inside = ((trial > 0) & (trial < 1)).all(axis=1)
        found = np.where(inside, score(trial.clip(0, 1)), np.inf)
        unit[found <= threshold] = trial[found <= threshold]
        scores[found <= threshold] = found[found <= threshold]
    return Particles(unit, scores)


def descend(
    start: Particles, score: Score, cutoff: float, generator: np.random.Generator
) -> tuple[Particles, float, float]:
    """Take uniform particles to the cutoff. Return the last, the share within, and its error."""
    particles = start
    size = 1.0
    variance = 0.0
    for _ in range(MOST_LEVELS):
        finite = np.sort(particles.scores[np.isfinite(particles.scores)])
        threshold = max(finite[min(int(KEPT_SHARE * PARTICLES), finite.size - 1)], cutoff)
        kept = particles.within(threshold)
        share = len(kept.unit) / len(particles.unit)
        size = size * share
        variance = variance + CORRELATION * (1 - share) / len(kept.unit)
        particles = replenish(kept, score, threshold, generator)
        if threshold == cutoff:
            return particles, size, size * np.sqrt(variance)
        if threshold - particles.scores.min() < 0.02 * (threshold - cutoff):
            break  # The scores have reached their floor, and it is above the cutoff.
    share = float(np.mean(particles.scores <= cutoff))
    return particles, float(size * share), float(size * share * np.sqrt(variance))
