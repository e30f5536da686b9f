"""Draw candidates from a space, and keep those that a region leaves."""

from functools import partial
from typing import NamedTuple

import numpy as np

from bayesemu.analysis import subsets
from bayesemu.analysis.implausibility import Region
from bayesemu.analysis.subsets import Particles
from bayesemu.design.space import Space
from bayesemu.errors import InputError
from bayesemu.inference.progress import progress_bar
from bayesemu.runtime import distribute

CHUNK = 2**16
CHUNKS_AT_ONCE = 32
MOST_KEPT = 10**6
FEW = 30
MOST_STRUCK = 512  # Candidates that each cell of a sketched map judges by itself.


class Survey(NamedTuple):
    """The first candidates, which are judged against every observation."""

    particles: Particles
    ruled_out: np.ndarray


class Sifted(NamedTuple):
    """Points are in the unit cube."""

    survey: Survey
    kept: np.ndarray
    size: tuple[float, float]  # The share that is left, and its standard error.
    best: np.ndarray


def scores_of(region: Region, space: Space, unit: np.ndarray) -> np.ndarray:
    x = space.values(unit)
    return np.where(region.permitted(x), region.implausibility(x), np.inf)


def _candidates(space: Space, seed: int, samples: int, chunk: int) -> np.ndarray:
    """Each chunk has its own stream, so that it does not matter who works on it."""
    count = min(CHUNK, samples - chunk * CHUNK)
    return np.random.default_rng([seed, chunk]).random((count, len(space.names)))


def _survivors(
    region: Region, space: Space, order: list[int], seed: int, samples: int, chunk: int
) -> np.ndarray:
    unit = _candidates(space, seed, samples, chunk)
    return unit[region.survivors(space.values(unit), order)]


def _survey(region: Region, space: Space, unit: np.ndarray) -> Survey:
    wave = region.waves[-1]
    x = space.values(unit)
    combined = []
    strikes = np.zeros(wave.observed.value.size)
    struck = x[:MOST_STRUCK] if wave.sketch else x
    for batch in wave.batches(struck):
        own, each = wave.judged(batch)
        combined.append(own)
        strikes += (each > wave.cutoff).sum(axis=0)
    implausibility = region.implausibility(x, None if wave.sketch else np.concatenate(combined))
    scores = np.where(region.permitted(x), implausibility, np.inf)
    return Survey(Particles(unit, scores), strikes / len(struck))


def sift(region: Region, space: Space, samples: int, seed: int) -> Sifted:
    """A region that nearly all the candidates miss is searched for from the best of them."""
    bar = progress_bar("Matching", (samples - 1) // CHUNK, None if samples > 4 * CHUNK else False)
    with bar as advance:
        survey = _survey(region, space, _candidates(space, seed, samples, 0))
        kept = [survey.particles.within(region.cutoff).unit]
        count = len(kept[0])
        chunks = range(1, -(-samples // CHUNK))
        order = region.waves[-1].strictest_first(survey.ruled_out)
        of_chunk = partial(_survivors, region, space, order, seed, samples)
        for start in range(0, len(chunks), CHUNKS_AT_ONCE):
            for unit in distribute(of_chunk, chunks[start : start + CHUNKS_AT_ONCE], compiled=True):
                kept.append(unit[: max(MOST_KEPT - count, 0)].copy())
                count += len(unit)
                advance(1)
    points = np.concatenate(kept)
    particles = survey.particles
    size = count / samples, float(np.sqrt(count * (1 - count / samples))) / samples
    if not np.isfinite(particles.scores).any():
        if not count:
            raise InputError(
                "The constraint allows none of the candidates. Loosen it, or narrow the bounds."
            )
        return Sifted(survey, points, size, points[0])
    if count < min(FEW, samples / 100):
        generator = np.random.default_rng([seed, 0, 1])
        score = partial(scores_of, region, space)
        particles, share, error = subsets.descend(particles, score, region.cutoff, generator)
        if share > 0:
            found = np.unique(particles.within(region.cutoff).unit, axis=0)
            points = generator.permutation(found)
            size = (share, error)
    return Sifted(survey, points, size, particles.unit[particles.scores.argmin()])
