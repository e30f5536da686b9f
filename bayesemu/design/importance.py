"""Importance sampling in normal scores, with subset simulation to find the tails that matter.

Half of the points follow the standard normal, so that no weight is large (Hesterberg 1995). The
rest follow normals fitted to each level of the subset simulation. All are Sobol points, in several
independent scramblings.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy
from scipy import special
from scipy.cluster.vq import kmeans2

from bayesemu.design.space import EDGE, first_allowed
from bayesemu.errors import quietly
from bayesemu.numerics.moves import normal_moves
from bayesemu.numerics.subsets import Particles, levels

BATCHES = 8
PARTICLES = 1024
CLUSTERS = 8  # In each level, since a simulator may fail in several ways.
LEAST_MEMBERS = 8
RAREST = 1e-11
MOST_TAILS = 4  # Outputs whose tails are sought. The others of a series or a map share them.
MOST_SCREENED = 256  # Outputs among which those are chosen.
# A tail is heavy if the farthest 1% of the values have this share of the variance. A normal's
# have 0.08, and an exponential's 0.22.
HEAVY = 0.2

Values = Callable[[np.ndarray], np.ndarray]  # Of normal scores. It is NaN where they are forbidden.


class Tail(NamedTuple):
    """A normal distribution of the scores, with no correlations."""

    centre: np.ndarray
    sd: np.ndarray

    def padded(self, before: int, after: int) -> "Tail":
        """Add standard normal scores on either side."""
        sides = before, after
        return Tail(np.pad(self.centre, sides), np.pad(self.sd, sides, constant_values=1))

    def log_density(self, normal: np.ndarray) -> np.ndarray:
        squares = (((normal - self.centre) / self.sd) ** 2).sum(axis=1)
        return np.asarray(-squares / 2 - np.log(self.sd).sum())


class Weighted(NamedTuple):
    normal: np.ndarray  # (points, scores)
    weights: np.ndarray  # They sum to 1.
    batches: np.ndarray  # Each point's scrambling.


def upper_tail(
    values: Values,
    size: int,
    generator: np.random.Generator,
    threshold: float = np.inf,
    chance: float = RAREST,
    particles: int = PARTICLES,
) -> list[Tail]:
    """Follow the values upwards, until they pass the threshold or have no more than this chance."""

    def score(normal: np.ndarray, _: float = 0.0) -> np.ndarray:
        return np.asarray(np.nan_to_num(-values(normal), nan=np.inf, posinf=np.inf))

    normal = generator.standard_normal((particles, size))
    tails = []
    start = Particles(normal, score(normal))
    for level in levels(start, score, -threshold, generator, particles, normal_moves):
        found = level.particles.unit
        with quietly():  # A cluster may be left empty.
            which = kmeans2(found, CLUSTERS, minit="points", rng=generator)[1]
        for own in (found[which == at] for at in range(CLUSTERS)):
            if len(own) >= LEAST_MEMBERS:  # With an sd under 1, the weights would be unbounded.
                tails.append(Tail(own.mean(axis=0), np.maximum(own.std(axis=0), 1)))
        if level.size.share <= chance or level.particles.scores.min() == level.threshold:
            break
    return tails


def some_of(cells: np.ndarray, most: int = MOST_TAILS) -> np.ndarray:
    """Choose at most so many of the cells, evenly and with the last."""
    return cells[np.linspace(-1, -cells.size, min(cells.size, most)).round().astype(int)]


def heavy_tails(
    values: Callable[[np.ndarray, np.ndarray], np.ndarray],
    width: int,
    size: int,
    generator: np.random.Generator,
) -> list[Tail]:
    """Find the tails that hold much of a variance. `values` takes some cells, and the scores."""
    cells = some_of(np.arange(width), MOST_SCREENED)
    normal = importance_sample(size, PARTICLES, generator).normal
    pilot = np.ma.masked_invalid(values(cells, normal))
    centres = np.ma.median(pilot, axis=0).filled(0)
    squares = np.sort((pilot - pilot.mean(axis=0)).filled(0) ** 2, axis=0)
    is_heavy = squares[-PARTICLES // 100 :].sum(axis=0) > HEAVY * squares.sum(axis=0)

    def distance(at: int, normal: np.ndarray) -> np.ndarray:
        return np.asarray(np.abs(values(cells[[at]], normal)[:, 0] - centres[at]))

    heavy = some_of(np.flatnonzero(is_heavy))
    return [one for at in heavy for one in upper_tail(partial(distance, at), size, generator)]


def importance_sample(
    size: int,
    count: int,
    generator: np.random.Generator,
    tails: Sequence[Tail] = (),
    allows: Callable[[np.ndarray], Any] = lambda normal: np.ones(len(normal), bool),
    batches: int = BATCHES,
) -> Weighted:
    """Return points whose weights make them standard normal, given that they are allowed."""
    plain = Tail(np.zeros(size), np.ones(size))
    centres, sds = map(np.array, zip(plain, *tails, strict=True))

    def scores(unit: np.ndarray) -> np.ndarray:
        which = np.floor((2 * unit[:, -1] - 1) * len(tails) + 1).astype(int).clip(0, len(tails))
        white = special.ndtri(unit[:, :-1].clip(EDGE, 1 - EDGE))
        return np.asarray(centres[which] + sds[which] * white)

    each = -(-count // batches)
    engines = (scipy.stats.qmc.Sobol(size + 1, rng=generator) for _ in range(batches))
    unit = [first_allowed(lambda unit: allows(scores(unit)), one, each) for one in engines]
    normal = scores(np.vstack(unit))
    usual = plain.log_density(normal)
    others = sum(np.exp(np.minimum(one.log_density(normal) - usual, 300)) for one in tails)
    weights = np.ones(len(normal)) / (1 + others / max(len(tails), 1))
    return Weighted(normal, weights / weights.sum(), np.repeat(np.arange(batches), each))
