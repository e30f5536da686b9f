"""Metropolis moves that keep particles uniform or normal within a region, however thin it is."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.cluster.vq import kmeans2
from scipy.spatial.distance import cdist

from bayesemu.errors import quietly

MOST_PATCHES = 64
PARTICLES_PER_DIMENSION = 4  # In a patch, to estimate its covariance.
ACCEPTANCE = 0.3
NORMAL_MOVES = 6

# It scores points. Above the threshold that it is given, it need not be exact.
Score = Callable[[np.ndarray, float], np.ndarray]


def _root(points: np.ndarray) -> np.ndarray:
    """Return the Cholesky factor of their covariance, though they may all coincide."""
    covariance = np.atleast_2d(np.cov(points.T, bias=True))
    return np.linalg.cholesky(covariance + np.diag(1e-10 * covariance.diagonal() + 1e-24))


class _Patches:
    """Normal steps whose covariance is that of the particles nearby, in clusters by k-means."""

    def __init__(self, unit: np.ndarray, generator: np.random.Generator) -> None:
        distinct = generator.permutation(np.unique(unit, axis=0))
        least = PARTICLES_PER_DIMENSION * unit.shape[1]
        whole = _root(distinct)
        first = distinct[: np.clip(len(distinct) // (2 * least), 1, MOST_PATCHES)]
        with quietly():  # A cluster may be left empty, and is then dropped.
            centres, which = kmeans2(distinct, first, 3, minit="matrix")
        self._centres = centres[np.unique(which)]
        which = self._patch(distinct)
        members = [distinct[which == at] for at in range(len(self._centres))]
        self._roots = np.array([_root(own) if len(own) >= least else whole for own in members])
        self._inverses = np.linalg.inv(self._roots)
        self._log_volumes = np.linalg.slogdet(self._roots)[1]

    def _patch(self, unit: np.ndarray) -> np.ndarray:
        return np.asarray(cdist(unit, self._centres).argmin(axis=1))

    def propose(self, unit: np.ndarray, length: Any, generator: np.random.Generator) -> Any:
        """Return the trials, and the log of Hastings' ratio for each."""
        here = self._patch(unit)
        white = generator.standard_normal(unit.shape)
        steps = np.einsum("pij,pj->pi", self._roots[here], white)
        there = self._patch(trial := unit + length * steps)
        back = np.einsum("pij,pj->pi", self._inverses[there], steps)
        log_ratio = (white**2 - back**2).sum(axis=1) / 2
        return trial, log_ratio + self._log_volumes[here] - self._log_volumes[there]


def _differences(unit: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """Differential evolution's trials can hop between islands. A blur parts any copies."""
    count = len(unit)
    steps = unit[generator.permutation(count)] - unit[generator.permutation(count)]
    lengths = np.minimum(10 ** generator.uniform(-1.5, 0.2, (count, 1)), 1)
    blur = 10 ** generator.uniform(-5, -1, (count, 1)) * (generator.random((count, 1)) < 0.3)
    return np.asarray(unit + lengths * steps + blur * generator.standard_normal(unit.shape))


def metropolis_moves(
    unit: np.ndarray,
    scores: np.ndarray,
    score: Score,
    threshold: float,
    generator: np.random.Generator,
) -> None:
    """Move the particles in place, for long enough that copies of one forget each other."""
    count, size = unit.shape
    length = 1.5 / np.sqrt(size)
    for move in range(min(9 + 2 * size, 36)):
        if move % 3 == 0:
            trial, log_ratio = _differences(unit, generator), 0.0
        else:
            if move % 6 == 1:
                patches = _Patches(unit, generator)
            lengths = length * 3 ** generator.uniform(-1, 1, (count, 1))
            trial, log_ratio = patches.propose(unit, lengths, generator)
        tried = ((trial > 0) & (trial < 1)).all(axis=1) & (
            -generator.exponential(size=count) < log_ratio
        )
        found = np.full(count, np.inf)
        found[tried] = score(trial[tried], threshold) if tried.any() else []
        moved = found <= threshold
        unit[moved], scores[moved] = trial[moved], found[moved]
        if move % 3:
            length *= np.exp(3 * (moved.mean() - ACCEPTANCE))


def normal_moves(
    normal: np.ndarray,
    scores: np.ndarray,
    score: Score,
    threshold: float,
    generator: np.random.Generator,
) -> None:
    """Move standard normal particles in place, by preconditioned Crank-Nicolson steps.

    Their acceptance does not fall with the dimension (Papaioannou and others 2015).
    """
    for _ in range(NORMAL_MOVES):
        lengths = 10 ** generator.uniform(-0.8, 0, (len(normal), 1))
        trial = np.sqrt(1 - lengths**2) * normal + lengths * generator.standard_normal(normal.shape)
        moved = (found := score(trial, threshold)) <= threshold
        normal[moved], scores[moved] = trial[moved], found[moved]
