"""Importance sampling, with the posterior under a quick surrogate as the proposal."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from bayesemu.calibration.draws import Sampled, decoded, target_of
from bayesemu.calibration.model import CalibrationModel
from bayesemu.calibration.surrogate import fit_surrogate
from bayesemu.compilation.programs import compiled
from bayesemu.design.space import Space
from bayesemu.inference import smc
from bayesemu.inference.modes import potentials_at
from bayesemu.inference.target import Target
from bayesemu.misfit.normals import Normals
from bayesemu.misfit.simulator import Simulator
from bayesemu.numerics.padding import to_multiple
from bayesemu.numerics.records import Array

FEW_INPUTS = 8
PARTICLES = 512, 2048  # For up to FEW_INPUTS inputs, and for more.
MOST_ROUNDS = 3
GOOD_SHARE = 0.7  # Below this effective share of the draws, the surrogate is fitted again.
LEAST_SHARE = 0.1  # Below this share, the surrogate is abandoned.
AT_ONCE = 128


class WeightedParticles(NamedTuple):
    """Particles, and the model with the latest surrogate."""

    model: CalibrationModel
    sampled: Sampled
    log_weights: np.ndarray


def _particle_count(space: Space) -> int:
    return PARTICLES[int(space.varies.sum() > FEW_INPUTS)]


@compiled
def _batched_potentials(target: Target, positions: Array) -> Array:
    return jax.lax.map(target.potential, positions, batch_size=AT_ONCE)


def by_smc(
    model: CalibrationModel, space: Space, generator: np.random.Generator, batched: bool
) -> Sampled:
    """Sample by sequential Monte Carlo. Use `batched` only without LAPACK, which can deadlock."""
    target, start = target_of(model)
    count = _particle_count(space)
    program = _batched_potentials if batched else potentials_at
    evaluate = program.of_last(target, np.zeros((count, start.size)))
    found = smc.particles(lambda each: -np.asarray(evaluate(each)), start, count, generator)
    return decoded(target, found[None], space, generator)


@compiled
def _log_likelihoods(model: CalibrationModel, x: Array, values: Any, normals: Normals) -> Array:
    def at(row: Array) -> Array:
        own = {name: each[row] for name, each in values.items()}
        return model.log_likelihood(x[row], own, normals.of_points(row[None]))

    return jax.lax.map(at, np.arange(len(x)))


def _weighed(quick: CalibrationModel, exact: Normals, x: np.ndarray, values: Any) -> np.ndarray:
    """Return each draw's log likelihood under these predictions, less that under the surrogate."""
    bare, both = replace(quick, simulator=None), (exact, quick.simulator.whole(x))

    def of_rows(rows: np.ndarray) -> Array:
        own = {name: each[rows] for name, each in values.items()}
        first, second = (_log_likelihoods(bare, x[rows], own, one.of_points(rows)) for one in both)
        return np.subtract(first, second)

    found = [*map(of_rows, to_multiple(np.arange(len(x)), AT_ONCE).reshape(-1, AT_ONCE))]
    return np.nan_to_num(np.concatenate(found)[: len(x)], nan=-1e100)


def log_ratios(quick: CalibrationModel, exact: Simulator, x: np.ndarray, values: Any) -> np.ndarray:
    """Weigh any number of draws from the `quick` model's posterior, a part at a time."""
    found = []
    for rows in np.array_split(np.arange(len(x)), -(-len(x) // PARTICLES[1])):
        own = {name: each[rows] for name, each in values.items()}
        found.append(_weighed(quick, exact.whole(x[rows]), x[rows], own))
    return np.concatenate(found)


def through_surrogate(
    model: CalibrationModel, exact: Simulator, space: Space, generator: np.random.Generator
) -> WeightedParticles:
    """Fit a surrogate over the prior, and then again near the posterior that it gives."""
    x = space.values(generator.random((_particle_count(space), len(space.names))))
    seen = [(x, *exact.whole(x).pooled())]
    quick = replace(model, simulator=fit_surrogate(*seen[0], x))
    for _ in range(MOST_ROUNDS):
        sampled = by_smc(quick, space, generator, not model.factorises)
        x, values = sampled.flat()
        log_weights = _weighed(quick, normals := exact.whole(x), x, values)
        if smc.effective_share(log_weights) > GOOD_SHARE:
            break
        seen.append((x, *normals.pooled()))
        points, mean, variance = map(np.concatenate, zip(*seen, strict=True))
        quick = replace(model, simulator=fit_surrogate(points, mean, variance, x))
    return WeightedParticles(quick, sampled, log_weights)
