"""Separate modes, between which NUTS cannot cross, and moves that give each its share."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
import scipy
from scipy import special

from bayesemu.compilation.programs import compiled
from bayesemu.inference.geometry import at_mode
from bayesemu.inference.nuts import SamplerTrace
from bayesemu.inference.optimise import LocalMinimum
from bayesemu.inference.target import Target
from bayesemu.numerics.records import Array
from bayesemu.runtime import in_threads

# The distance is in sds.
MOST_MODES = 12
APART = 3.0
LEAST_SHARE = 0.002
JUMPS = 16
FREEDOM = 5


class Mode(NamedTuple):
    optimum: LocalMinimum
    root: np.ndarray  # Of its covariance.
    share: float  # By Laplace's method.

    def distances(self, positions: np.ndarray) -> np.ndarray:
        white = (positions - self.optimum.position) @ np.linalg.inv(self.root)
        return np.asarray(np.linalg.norm(white, axis=-1))


def distinct(target: Target, optima: Sequence[LocalMinimum]) -> list[Mode]:
    """The heaviest first. A low, broad mode can outweigh a high one."""
    found: list[Mode] = []
    for optimum in optima:
        is_new = all(each.distances(optimum.position) > APART for each in found)
        if is_new and len(found) < MOST_MODES:
            found.append(Mode(optimum, at_mode(target, optimum.position).root, 0.0))
    log_masses = [np.linalg.slogdet(each.root)[1] - each.optimum.potential for each in found]
    shares = special.softmax(log_masses)
    weighed = [each._replace(share=share) for each, share in zip(found, shares, strict=True)]
    heavy = [each for each in weighed if each.share > LEAST_SHARE]
    return sorted(heavy, key=lambda each: -each.share)


@compiled
def potentials_at(target: Target, positions: Array) -> Array:
    return jax.lax.map(target.potential, positions)


def jump(
    target: Target, modes: Sequence[Mode], chains: SamplerTrace, generator: np.random.Generator
) -> tuple[SamplerTrace, bool]:
    """Independent Metropolis moves from each draw, and whether most draws made one.

    They leave the posterior as it is. Their proposal is a mixture over the modes and the chains.
    """
    positions = chains.positions.copy()
    potentials = -chains.statistics["lp"]
    rounding = 1e-12 * np.eye(positions.shape[-1])
    shapes = [(each.optimum.position, each.root @ each.root) for each in modes]
    shapes += [(each.mean(axis=0), np.cov(each.T) + rounding) for each in positions]
    parts = [
        scipy.stats.multivariate_t(*shape, df=FREEDOM, allow_singular=True) for shape in shapes
    ]
    weights = np.sqrt([*(each.share for each in modes), *[len(positions) ** -2] * len(positions)])
    weights /= weights.sum()

    def log_ratio(at: np.ndarray, potential: np.ndarray) -> np.ndarray:
        flat = at.reshape(potential.size, -1)
        proposed = special.logsumexp(
            [np.log(share) + one.logpdf(flat) for share, one in zip(weights, parts, strict=True)],
            axis=0,
        )
        return np.asarray(-potential - proposed.reshape(potential.shape))

    moved = np.zeros(potentials.shape, bool)
    for _ in range(JUMPS):
        size = potentials.size
        each = np.array([one.rvs(size, generator).reshape(size, -1) for one in parts])
        chosen = generator.choice(len(parts), potentials.size, p=weights)
        trial = each[chosen, np.arange(potentials.size)].reshape(positions.shape)
        found = np.array(in_threads(lambda chain: np.asarray(potentials_at(target, chain)), trial))
        gain = log_ratio(trial, found) - log_ratio(positions, potentials)
        taken = gain > -generator.exponential(size=found.shape)
        positions[taken] = trial[taken]
        potentials = np.where(taken, found, potentials)
        moved = moved | taken
    statistics = chains.statistics | {"lp": -potentials}
    result = replace(chains, positions=positions, statistics=statistics)
    return result, bool(moved.mean(axis=1).min() > 0.9)
