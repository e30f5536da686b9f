"""Runs for an optimum or a Pareto front (Bayesian optimisation)."""

from functools import partial
from typing import Any

import numpy as np

from bayesemu.design.acquisitions import log_hypervolume_improvement, log_t_density
from bayesemu.design.batch import AVOIDANCE, GrowingBatch, variance_left
from bayesemu.design.fronts import FRONT, Boxes, reference_point, spread_over_front, undominated
from bayesemu.design.problem import DOUBTFUL
from bayesemu.design.search import search
from bayesemu.design.space import Space
from bayesemu.errors import InputError
from bayesemu.numerics.weighted import reliability_index

PROMISING = 4  # For each objective, the best runs, near which the search also looks.
MOST_ON_FRONT = 3 * FRONT
SKETCH_ROUNDS = 4  # Of the search for the predicted front.
BULK = 0.75  # Of that front.
ENDS_EVERY = 4  # Runs.
# A run on a front gains so little that at the whole variance, far corners would take too many.
FRONT_VARIANCE = 0.5


def _at_a_node(batch: GrowingBatch, design: np.ndarray, within: Space | None) -> np.ndarray:
    """Choose the uncertain inputs of a run, by turns for the constraint and for the objectives.

    It is the node whose side is most in doubt, or else where the objectives are least known.
    """
    problem = batch.problem
    turn = (problem.runs.count + len(batch.pending)) % 3
    in_doubt = turn and problem.constrained and abs(problem.feasibility(design[None])) < DOUBTFUL
    normal = problem.loads.normal if in_doubt else problem.nodes
    x = problem.points(unit := problem.with_nodes(design, normal))
    if in_doubt and problem.constraint:
        responses = problem.constrained
        margins = problem.constraint.drawn(x[None], problem.errors, False)[0]
        sides = reliability_index(margins, np.ones(margins.shape[1]))
        worth = np.log(margins.std(axis=1) + 1e-300) + log_t_density(sides, 5)
    else:
        responses = problem.responses
        worth = np.log(sum(each.moments(x)[1] / each.spread**2 for each in responses) + 1e-300)
    worth += np.log(variance_left(responses, x, batch.pending)) - (normal**2).sum(axis=1) / 2
    if within is not None:
        worth[(np.abs(within.unit(problem.space.frame(unit)) - 0.5) > 0.5).any(axis=1)] = -np.inf
        if worth.max() == -np.inf:
            raise InputError("The distributions of `over` lie outside their bounds. Widen those.")
    return np.asarray(unit[(worth - AVOIDANCE * problem.is_avoided(x)).argmax()])


def _reference(
    batch: GrowingBatch, promising: np.ndarray, costs: np.ndarray, spread: np.ndarray
) -> Any:
    """Place the reference point past the predicted front, so that runs can jump to its ends.

    A front's ends are the part that is predicted worst. So most runs take its extent from its bulk.
    """
    problem = batch.problem

    def cost(unit: np.ndarray) -> np.ndarray:
        return np.column_stack([-problem.feasibility(unit), problem.costs(unit)])

    options = SKETCH_ROUNDS, batch.generator, problem.candidates
    front = search(cost, problem.space, promising, *options)[1][:, 1:]
    whole = reference_point(np.vstack([costs, front]), spread)
    if (problem.runs.count + 1) % ENDS_EVERY == 0 or len(front) < FRONT // 2:
        return whole
    least, bulk = np.quantile(front, [0, BULK], axis=0)
    return np.where(bulk > least, np.minimum(least + (bulk - least) / BULK, whole), whole)


def fill_for_optimum(batch: GrowingBatch, count: int, within: Space | None) -> float:
    """Each run that is chosen or under way is taken to come out as predicted (kriging believer).

    Return the first one's expected improvement, over the product of the objectives' sds.
    """
    problem = batch.problem
    problem.cap()
    promising, costs = problem.best_runs()
    promising = promising[: PROMISING * len(problem.responses)]
    spread = np.array([each.spread for each in problem.responses])
    reference, variance = np.full(1, np.inf), 1.0
    if spread.size > 1:
        reference, variance = _reference(batch, promising, costs, spread), FRONT_VARIANCE
        if len(costs) > MOST_ON_FRONT:
            costs = costs[spread_over_front(costs, MOST_ON_FRONT, spread)]

    def improvement(boxes: Boxes | None, unit: np.ndarray, left: np.ndarray) -> np.ndarray:
        if boxes is None:  # Until a run is feasible, that alone is sought.
            return np.asarray(np.log(left))
        objectives = problem.objectives(unit)
        gain = log_hypervolume_improvement(objectives, variance * left, boxes, problem.signs)
        # A front spreads a batch by itself. Runs for one optimum must be kept from piling up.
        return gain if spread.size > 1 else gain + np.log(left)

    gains = []
    waiting, inside = problem.placed(batch.pending)
    waiting = waiting[inside]
    for _ in range(count):
        if len(waiting):
            costs = np.vstack([costs, problem.costs(waiting)[problem.feasibility(waiting) > 0]])
        boxes = undominated(costs, reference) if len(costs) else None
        unit, worth = batch.best(partial(improvement, boxes), promising)
        gains.append(np.nan if boxes is None else np.exp(worth) / spread.prod())
        batch.add(_at_a_node(batch, unit, within) if problem.over else unit)
        waiting = unit[None]
    return float(gains[0])
