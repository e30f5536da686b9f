"""Draw candidates from a space, and keep those that a region leaves."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from bayesemu.design.space import Space
from bayesemu.errors import InputError
from bayesemu.inference.progress import progress_bar
from bayesemu.matching.implausibility import Region
from bayesemu.numerics import subsets
from bayesemu.numerics.subsets import Particles, Size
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
    size: Size
    best: np.ndarray


def scores_of(region: Region, space: Space, unit: np.ndarray) -> np.ndarray:
    x = space.values(unit)
    return np.where(region.permitted(x), region.implausibility(x), np.inf)


def _last_score(region: Region, space: Space, unit: np.ndarray, threshold: float) -> np.ndarray:
    """Score by the last wave alone, but as infinite where another rules a point out."""
    x = space.values(unit)
    scores = np.where(region.permitted(x), region.waves[-1].scores(x), np.inf)
    rows = np.flatnonzero(scores <= threshold)
    for wave in region.waves[-2::-1]:
        if rows.size:
            left = rows[wave.survivors(x[rows], range(len(wave.sources)))]
            scores[np.setdiff1d(rows, left)] = np.inf
            rows = left
    return scores


def more_within(
    region: Region, space: Space, kept: np.ndarray, count: int, generator: np.random.Generator
) -> np.ndarray:
    """Grow some uniform points of a region into so many."""
    start = Particles(kept, np.zeros(len(kept)))
    score = partial(_last_score, region, space)
    return subsets.replenish(start, score, region.cutoff, generator, count).unit


def _search(
    region: Region, space: Space, survey: Survey, earlier: Sifted | None, seed: int
) -> tuple[Particles, Size]:
    """A wave's region lies within the last one's, so its search starts from those points."""
    generator = np.random.default_rng([seed, 0, 1])
    done = len(region.waves) - 1 if earlier else 0
    unit, size = (earlier.kept, earlier.size) if earlier else (survey.particles.unit, Size(1, 0))
    for count in range(done, len(region.waves)):
        if len(unit) < subsets.PARTICLES and count:
            before = replace(region, waves=region.waves[:count])
            unit = more_within(before, space, unit, subsets.PARTICLES, generator)
        own = replace(region, waves=region.waves[: count + 1])
        score = partial(_last_score, own, space)
        start = survey.particles
        if len(region.waves) > 1:
            start = Particles(unit[:CHUNK], score(unit[:CHUNK], np.inf))
        particles, share = subsets.subset_simulation(start, score, own.cutoff, generator)
        size = size.times(share)
        if not size.share:
            break
        unit = generator.permutation(np.unique(particles.within(own.cutoff).unit, axis=0))
    found = unit if size.share else particles.unit
    return Particles(found, scores_of(region, space, found)), size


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
    strikes = np.zeros(wave.observed.size)
    struck = x[:MOST_STRUCK] if wave.sketch else x
    for batch in wave.batches(struck):
        own, each = wave.judged(batch)
        combined.append(own)
        strikes += (each > wave.cutoff).sum(axis=0)
    implausibility = region.implausibility(x, None if wave.sketch else np.concatenate(combined))
    scores = np.where(region.permitted(x), implausibility, np.inf)
    return Survey(Particles(unit, scores), strikes / len(struck))


def sift(region: Region, space: Space, samples: int, seed: int, earlier: Sifted | None) -> Sifted:
    """A region that nearly all the candidates miss is searched for.

    `earlier` is what the other waves left of this same space, if that is known and not nothing.
    """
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
    size = Size(count / samples, float(np.sqrt(count * (1 - count / samples))) / samples)
    if not np.isfinite(particles.scores).any():
        if np.isnan(particles.scores).any():
            raise InputError("The emulator predicts NaN within these bounds. Fit it again.")
        if not count:
            raise InputError(
                "The constraint allows none of the candidates. Loosen it, or narrow the bounds."
            )
        return Sifted(survey, points, size, points[0])
    if count < min(FEW, samples / 100):
        found, searched = _search(region, space, survey, earlier, seed)
        if searched.share > 0:
            points, size = found.unit, searched
        particles = found if found.scores.min() <= particles.scores.min() else particles
    if earlier and size.share > earlier.size.share:  # Only by chance, since it lies within that.
        size = Size(earlier.size.share, max(size.error, earlier.size.error))
    return Sifted(survey, points, size, particles.unit[particles.scores.argmin()])
