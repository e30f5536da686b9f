"""Runs for a contour: a probability of failure, or a far quantile."""

from functools import partial
from typing import Any

import numpy as np
from scipy import special

from bayesemu.design.acquisitions import contour_acquisition
from bayesemu.design.batch import GrowingBatch
from bayesemu.design.importance import Tail, upper_tail
from bayesemu.design.problem import DesignProblem
from bayesemu.design.search import has_distribution
from bayesemu.numerics.weighted import weighted_quantiles

PARTICLES = 256
PROMISING = 16  # The last clusters of a subset simulation.
QUANTILE_SAMPLES = 4096
FARTHEST = 7.0  # In sds. A chance of 1e-9 lies at 6.


def _level_and_tails(
    problem: DesignProblem, generator: np.random.Generator
) -> tuple[float, list[Tail]]:
    """A rare failure lies in a small part of the space, so subset simulation leads there."""
    space, (response,), question = problem.space, problem.responses, problem.question
    size, chance = len(space.names), question.probability

    def values(sign: float, normal: np.ndarray) -> np.ndarray:
        mean = response.moments(problem.points(unit := special.ndtr(normal)))[0]
        return np.where(space.allows(unit), sign * mean, np.nan)

    def tail(sign: float, **end: Any) -> list[Tail]:
        return upper_tail(partial(values, sign), size, generator, particles=PARTICLES, **end)

    if question.goal == "quantile":
        tails = tail(1 if chance > 0.5 else -1, chance=min(chance, 1 - chance))
        normal, weights, _ = problem.sample(size, QUANTILE_SAMPLES, tails)
        allowed = ~np.isnan(found := values(1, normal))
        level = weighted_quantiles(found[allowed, None], weights[allowed], np.array([chance]))
        return level.item(), tails
    if not has_distribution(space).any():
        return float(question.goal), []
    usual = response.moments(problem.points(np.full((1, size), 0.5)))[0]
    sign = 1 if question.goal > usual else -1
    return float(question.goal), tail(sign, threshold=sign * question.goal)


def fill_for_contour(batch: GrowingBatch, count: int) -> None:
    problem, space = batch.problem, batch.problem.space
    level, tails = _level_and_tails(problem, batch.generator)
    centres = np.reshape([each.centre for each in tails[-PROMISING:]], (-1, len(space.names)))

    def doubt(unit: np.ndarray, left: np.ndarray) -> np.ndarray:
        log_density = -(special.ndtri(unit[:, has_distribution(space)]) ** 2).sum(axis=1) / 2
        (parts,) = problem.objectives(unit)
        return np.asarray(contour_acquisition(parts, left, level) + log_density + np.log(left))

    for _ in range(count):
        batch.add(batch.best(doubt, special.ndtr(centres), FARTHEST)[0])
