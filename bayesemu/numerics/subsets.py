"""Points in a region too rare to hit by chance: subset simulation (Au and Beck 2001).

Particles are drawn given that a score is below a threshold. The threshold falls in steps that each
keep a known share of them, and the shares multiply to the region's size. Several populations share
the thresholds but never their particles, so that the scatter of their products gives the error.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from bayesemu.numerics.moves import Score, metropolis_moves

PARTICLES = 4096
POPULATIONS = 8
KEPT_SHARE = 0.2
MOST_LEVELS = 40
CORRELATION = 3.0  # Roughly how much the particles' dependence raises the variance of a share.


class Particles(NamedTuple):
    unit: np.ndarray
    scores: np.ndarray

    def take(self, rows: np.ndarray) -> "Particles":
        return Particles(self.unit[rows], self.scores[rows])

    def within(self, threshold: float) -> "Particles":
        return self.take(self.scores <= threshold)


class Size(NamedTuple):
    share: float
    error: float  # The standard error.

    def times(self, other: "Size") -> "Size":
        error = np.hypot(self.share * other.error, self.error * other.share)
        return Size(self.share * other.share, float(error))


def replenish(
    start: Particles,
    score: Score,
    threshold: float,
    generator: np.random.Generator,
    count: int = PARTICLES,
) -> Particles:
    """Resample the particles, and separate the copies by Metropolis moves below the threshold."""
    copies = start.take(np.resize(generator.permutation(len(start.unit)), count))
    metropolis_moves(*copies, score, threshold, generator)
    return copies


class Level(NamedTuple):
    threshold: float
    particles: Particles
    size: Size  # Of the region below the threshold.
    weights: np.ndarray  # Each particle's, which is the size that its own population found.


def levels(
    start: Particles,
    score: Score,
    cutoff: float,
    generator: np.random.Generator,
    count: int = PARTICLES,
    moves: Callable[..., None] = metropolis_moves,
) -> Iterator[Level]:
    """Lower the threshold to the cutoff. The `moves` keep the distribution that `start` has."""
    particles = start
    population = np.arange(len(start.unit)) % POPULATIONS
    sizes = np.ones(POPULATIONS)
    variance = 0.0
    for _ in range(MOST_LEVELS):
        if not (finite := np.sort(particles.scores[np.isfinite(particles.scores)])).size:
            return
        threshold = max(finite[int(KEPT_SHARE * min(count, finite.size))], cutoff)
        kept = particles.scores <= threshold
        counts = np.bincount(population, minlength=POPULATIONS)
        sizes *= np.bincount(population, kept, POPULATIONS) / np.maximum(counts, 1)
        variance += CORRELATION * (1 - kept.mean()) / kept.sum()
        alive = np.flatnonzero(sizes)
        each = [generator.permutation(np.flatnonzero(kept & (population == at))) for at in alive]
        rows = np.concatenate([np.resize(own, count // alive.size) for own in each])
        particles, population = particles.take(rows), population[rows]
        moves(*particles, score, threshold, generator)
        # So few populations can agree by luck, so the error is at least the theory's.
        error = max(sizes.std(ddof=1) / np.sqrt(POPULATIONS), sizes.mean() * np.sqrt(variance))
        size = Size(float(sizes.mean()), float(error))
        yield Level(threshold, particles, size, sizes[population])
        if threshold == cutoff:
            return


def subset_simulation(
    start: Particles, score: Score, cutoff: float, generator: np.random.Generator
) -> tuple[Particles, Size]:
    """Take uniform particles to the cutoff, and return the share of them that lies within it.

    If that is 0, the particles are the best that were found.
    """
    particles, size = start, Size(1.0, 0.0)
    for threshold, particles, size, weights in levels(start, score, cutoff, generator):
        if threshold == cutoff:
            return particles.take(generator.random(weights.size) * weights.max() < weights), size
        if threshold - particles.scores.min() < 0.02 * (threshold - cutoff):
            break  # The scores have reached their floor, and it is above the cutoff.
    share = size.share * float(np.mean(particles.scores <= cutoff))
    return particles, Size(share, share)
