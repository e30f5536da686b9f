"""A batch of runs, chosen one at a time by an acquisition function."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg

from bayesemu.design.acquisitions import log_chance
from bayesemu.design.problem import DesignProblem
from bayesemu.design.response import Response
from bayesemu.design.search import FARTHEST, search
from bayesemu.errors import warn

MOST_PENDING = 256
ROUNDS = 8
CONSTRAINED_ROUNDS = 11  # The best runs lie on a narrow ridge beside the limits.
DIGITS = 9  # Of an input's range, to which a run that is repeated agrees.
AVOIDANCE = 1e6  # What a point that is likely to crash loses of any log score.
NEAR_CRASHES = "Nearly all of this region is near runs that crashed, so new ones may too."

Acquisition = Callable[[np.ndarray, np.ndarray], np.ndarray]  # Of points, and the variance left.


def variance_left(responses: list[Response], x: np.ndarray, pending: np.ndarray) -> np.ndarray:
    """Return the share that is left at each point, once the pending runs are known.

    They count as exact, or a nugget would let a batch pile up in one place.
    """
    if not (count := len(pending)):
        return np.ones(len(x))
    matrix: Any = sum(one.covariance(np.vstack([pending, x])) / one.spread**2 for one in responses)
    own, cross = matrix[:count, :count], matrix[:count, count:]
    explained = (linalg.pinvh(own, rtol=1e-10) @ cross * cross).sum(axis=0)
    return np.asarray((1 - explained / (matrix.diagonal()[count:] + 1e-300)).clip(1e-9, 1))


class GrowingBatch:
    def __init__(
        self, problem: DesignProblem, pending: np.ndarray, generator: np.random.Generator
    ) -> None:
        self.problem, self.generator = problem, generator
        self.pending = pending[-MOST_PENDING:]  # The emulator's inputs of the runs under way.
        self.chosen: list[np.ndarray] = []  # Points of the unit cube.

    def add(self, unit: np.ndarray) -> None:
        self.chosen.append(unit)
        self.pending = np.vstack([self.pending, self.problem.points(unit[None])])[-MOST_PENDING:]

    def best(
        self, acquisition: Acquisition, promising: np.ndarray, farthest: float = FARTHEST
    ) -> tuple[np.ndarray, float]:
        """Weigh the acquisition by the chance of being feasible (Gardner and others 2014)."""
        problem, runs = self.problem, self.problem.runs
        responses = problem.responses + problem.constrained

        def keys(x: np.ndarray) -> list[bytes]:
            rounded = np.round((x - runs.x[0]) / runs.spans(), DIGITS) + 0.0
            return [*map(bytes, np.ascontiguousarray(rounded))]

        done = {*keys(np.vstack([runs.x, self.pending]))}

        def cost(unit: np.ndarray) -> np.ndarray:
            x = problem.nominal(unit)
            # A design counts as pending at whichever node it is being run.
            pending = np.where(np.isin(runs.inputs.names, problem.over), x[0], self.pending)
            left = variance_left(responses, x, pending)
            # A crash leaves the mean as hopeful as it was, so nearness to one must count by itself.
            shunned = problem.is_avoided(x) + np.array([each in done for each in keys(x)]) / 2
            worth = acquisition(unit, left) + log_chance(problem.feasibility(unit))
            return np.column_stack([np.zeros(len(x)), AVOIDANCE * shunned - worth])

        rounds = CONSTRAINED_ROUNDS if problem.constraint and not problem.over else ROUNDS
        options = rounds, self.generator, problem.candidates, farthest
        unit, costs = search(cost, problem.space, promising, *options)
        if costs[0, 1] > 0.9 * AVOIDANCE:
            warn(NEAR_CRASHES)
        return unit[0], -costs[0, 1]
