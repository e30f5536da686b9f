"""Runs that an emulator chooses: for accuracy, an optimum, a Pareto front or a contour."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy import linalg, special, stats
from scipy.spatial import KDTree

from bayesemu.design import acquisitions
from bayesemu.design.acquisitions import log_chance
from bayesemu.design.conditions import Condition
from bayesemu.design.fronts import FRONT, spread_over_front, undominated
from bayesemu.design.importance import importance_sample, upper_tail
from bayesemu.design.problem import Problem
from bayesemu.design.question import Question
from bayesemu.design.response import Response
from bayesemu.design.search import CANDIDATES as SEARCHED
from bayesemu.design.search import has_distribution, search
from bayesemu.design.selection import most_informative
from bayesemu.design.space import Space, first_allowed
from bayesemu.emulator.emulator import Emulator, predictive_of
from bayesemu.errors import InputError, warn
from bayesemu.numerics.weighted import reliability_index, weighted_quantiles
from bayesemu.posterior.predictive import Grouped, moments
from bayesemu.runtime import blas_threads, float64

CANDIDATES = 1024  # For accuracy.
MOST_PENDING = 256
ROUNDED = 1e-9  # Of an input's range.
ROUNDS = 7
SEARCHED_WITH_NODES = 32
PROMISING = 4  # For each objective, the best runs, near which the search also looks.
MOST_ON_FRONT = 3 * FRONT
AVOIDANCE = 1e6  # What a point that is likely to crash loses of any log score.
DOUBTFUL = 2.5  # A design whose reliability index is nearer to 0 may lie on either side.
QUANTILE_SAMPLES = 4096
NEAR_CRASHES = "Nearly all of this region is near runs that crashed, so new ones may too."

Acquisition = Callable[[np.ndarray, np.ndarray], np.ndarray]  # Of points, and the variance left.


def _variance_left(responses: list[Response], x: np.ndarray, pending: np.ndarray) -> np.ndarray:
    """Return the share that is left at each point, once the pending runs are known.

    They count as exact, or a nugget would let a batch pile up in one place.
    """
    if not (count := len(pending)):
        return np.ones(len(x))
    matrix: Any = sum(one.covariance(np.vstack([pending, x])) / one.spread**2 for one in responses)
    own, cross = matrix[:count, :count], matrix[:count, count:]
    explained = (linalg.pinvh(own, rtol=1e-10) @ cross * cross).sum(axis=0)
    return np.asarray((1 - explained / (matrix.diagonal()[count:] + 1e-300)).clip(1e-9, 1))


def _constrained(problem: Problem) -> list[Response]:
    return [*problem.constraint.responses.values()] if problem.constraint else []


def _most_worth(
    problem: Problem,
    acquisition: Acquisition,
    promising: np.ndarray,
    pending: np.ndarray,
    generator: np.random.Generator,
) -> tuple[np.ndarray, float]:
    """Weigh the acquisition by the chance of being feasible (Gardner and others 2014)."""
    done = {*map(bytes, np.ascontiguousarray(np.vstack([problem.runs.x, pending])))}
    responses = problem.responses + _constrained(problem)

    def cost(unit: np.ndarray) -> np.ndarray:
        x = problem.nominal(unit)
        # A design counts as pending at whichever node it is being run.
        alike = np.where(np.isin(problem.runs.inputs.names, problem.over), x[0], pending)
        left = _variance_left(responses, x, alike)
        repeated = np.array([bytes(each) in done for each in np.ascontiguousarray(x)])
        # A crash leaves the mean as hopeful as it was, so nearness to one must count by itself.
        shunned = problem.is_avoided(x) + repeated / 2
        worth = acquisition(unit, left) + log_chance(problem.feasibility(unit)) + np.log(left)
        return np.column_stack([np.zeros(len(x)), AVOIDANCE * shunned - worth])

    count = SEARCHED_WITH_NODES if problem.over else SEARCHED
    unit, costs = search(cost, problem.space, promising, ROUNDS, generator, count)
    if costs[0, 1] > 0.9 * AVOIDANCE:
        warn(NEAR_CRASHES)
    return unit[0], -costs[0, 1]


def _at_a_node(
    problem: Problem, design: np.ndarray, pending: np.ndarray, within: Space | None
) -> np.ndarray:
    """Choose the uncertain inputs of a run, by turns for the constraint and for the objectives.

    It is the node whose side is most in doubt, or else where the objectives are least known.
    """
    turn = (problem.runs.count + len(pending)) % 3
    in_doubt = turn and abs(problem.feasibility(design[None])[0]) < DOUBTFUL
    normal = problem.loads.normal if in_doubt else problem.nodes
    x = problem.points(unit := problem.with_nodes(design, normal))
    if in_doubt and problem.constraint and (responses := _constrained(problem)):
        margins = problem.constraint.drawn(x[None], problem.errors, False)[0]
        sides = reliability_index(margins, np.ones(margins.shape[1]))
        worth = np.log(margins.std(axis=1) + 1e-300) + acquisitions.log_t_density(sides, 5)
    else:
        responses = problem.responses
        worth = np.log(sum(each.moments(x)[1] / each.spread**2 for each in responses) + 1e-300)
    worth += np.log(_variance_left(responses, x, pending)) - (normal**2).sum(axis=1) / 2
    outside = 0 if within is None else np.abs(within.unit(problem.space.frame(unit)) - 0.5) > 0.5
    shunned = problem.is_avoided(x) + 2 * np.any(np.atleast_2d(outside), axis=1)
    return np.asarray(unit[(worth - AVOIDANCE * shunned).argmax()])


def _for_optimum(
    problem: Problem, count: int, pending: np.ndarray, within: Space | None, generator: Any
) -> tuple[np.ndarray, float]:
    """Each choice is taken to come out as predicted, before the next is made.

    It also returns the first run's expected improvement, over the product of the objectives' sds.
    """
    problem.cap()
    promising, costs = problem.best_runs()
    promising = promising[: PROMISING * len(problem.responses)]
    spread = np.array([each.spread for each in problem.responses])
    if costs.shape[1] > 1 and len(costs) > MOST_ON_FRONT:
        costs = costs[spread_over_front(costs, MOST_ON_FRONT, spread)]
    chosen, gains = [], []
    for _ in range(count):
        boxes = undominated(costs, spread) if len(costs) else None

        def improvement(unit: np.ndarray, left: np.ndarray, boxes: Any = boxes) -> np.ndarray:
            if boxes is None:  # Until a run is feasible, that alone is sought.
                return np.zeros(len(unit))
            objectives = problem.objectives(unit)
            return acquisitions.log_hypervolume_improvement(objectives, left, boxes, problem.signs)

        unit, worth = _most_worth(problem, improvement, promising, pending, generator)
        gains.append(np.nan if boxes is None else np.exp(worth) / spread.prod())
        chosen.append(_at_a_node(problem, unit, pending, within) if problem.over else unit)
        pending = np.vstack([pending, problem.points(chosen[-1][None])])[-MOST_PENDING:]
        if len(chosen) < count and problem.feasibility(unit[None])[0] > 0:
            costs = np.vstack([costs, problem.costs(unit[None])])
    return np.array(chosen), gains[0]


def _for_contour(
    problem: Problem, count: int, pending: np.ndarray, generator: np.random.Generator
) -> np.ndarray:
    """A rare failure lies in a small part of the space, so subset simulation leads there."""
    space, (response,), goal = problem.space, problem.responses, problem.question.goal
    size, chance = len(space.names), problem.question.probability

    def values(normal: np.ndarray) -> np.ndarray:
        unit = special.ndtr(normal)
        return np.where(space.allows(unit), response.moments(problem.points(unit))[0], np.nan)

    if goal == "quantile":
        sign = 1 if chance > 0.5 else -1
        tails = upper_tail(
            lambda z: sign * values(z), size, generator, chance=min(chance, 1 - chance)
        )
        normal, weights, _ = importance_sample(size, QUANTILE_SAMPLES, generator, tails, batches=1)
        allowed = ~np.isnan(found := values(normal))
        level = weighted_quantiles(
            found[allowed, None], weights[allowed], np.array([chance])
        ).item()
    else:
        level, tails = float(goal), []
    if goal != "quantile" and has_distribution(space).any():
        sign = 1 if level > response.moments(problem.points(np.full((1, size), 0.5)))[0] else -1
        tails = upper_tail(lambda z: sign * values(z), size, generator, sign * level)
    promising = special.ndtr(np.reshape([each.centre for each in tails[-16:]], (-1, size)))

    def doubt(unit: np.ndarray, left: np.ndarray) -> np.ndarray:
        log_density = -(special.ndtri(unit[:, has_distribution(space)]) ** 2).sum(axis=1) / 2
        (parts,) = problem.objectives(unit)
        return np.asarray(acquisitions.contour_acquisition(parts, left, level) + log_density)

    chosen = []
    for _ in range(count):
        chosen.append(_most_worth(problem, doubt, promising, pending, generator)[0])
        pending = np.vstack([pending, problem.points(chosen[-1][None])])[-MOST_PENDING:]
    return np.array(chosen)


def _between_runs(whole: Grouped, points: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return each piece's covariance between the points, and its noise. Outputs weigh equally."""
    variance = np.ma.masked_invalid(whole.runs.y).var(axis=0).filled(0)
    weights = np.zeros(whole.runs.width)
    for cells in whole.runs.layout.by_output().values():
        weights[cells] = 1 / variance[cells].sum() if variance[cells].any() else 1
    each = []
    for cells, piece in whole.split():
        noisy, smooth = (moments(piece, points, noise)[1] for noise in (True, False))
        noise = np.nan_to_num(np.maximum(noisy - smooth, 0)) @ weights[cells]
        each.append((piece.joint(points, False).pooled(weights[cells]), noise))
    return each


def _for_accuracy(
    problem: Problem, whole: Grouped, count: int, pending: np.ndarray, generator: Any
) -> np.ndarray:
    space = problem.space
    unit = first_allowed(space.allows, stats.qmc.Sobol(len(space.names), rng=generator), CANDIDATES)
    if (safe := ~problem.is_avoided(problem.points(unit))).sum() < 2 * count:
        warn(NEAR_CRASHES)
    else:
        unit = unit[safe]
    indices = problem.feasibility(unit)
    unit = unit[indices >= min(-DOUBTFUL, np.sort(indices)[-2 * count])]
    covariances = _between_runs(whole, np.vstack([problem.points(unit), pending]))
    return unit[most_informative(covariances, count, len(pending))]


def _pending(emulator: Emulator, X: Any, finished: np.ndarray) -> np.ndarray:
    runs = predictive_of(emulator).runs
    asked = np.unique(np.vstack([runs.x, runs.inputs.match(X)[0]]), axis=0)
    # A file may have rounded the inputs of a finished run.
    distances = KDTree(finished / runs.spans()).query(asked / runs.spans(), p=np.inf)[0]
    return np.asarray(asked[distances > ROUNDED][-MOST_PENDING:])


@float64()
def chosen_by(
    emulator: Emulator,
    X: Any,
    space: Space,
    count: int,
    question: Question,
    clauses: Mapping[Condition, set[str]],
    within: Space | None,
    generator: np.random.Generator,
) -> tuple[np.ndarray, float]:
    """Return points of the unit cube, and for an optimum the share that they may be expected to gain.

    Runs of X that the emulator lacks are taken as under way. Uncertain inputs stay `within` a space.
    """
    if count > (most := CANDIDATES // 2 if question.goal is None else MOST_PENDING):
        raise InputError(f"An emulator can choose up to {most} runs at once. Ask for fewer.")
    problem = Problem(emulator, space, question, clauses, generator)
    if question.goal is None:
        pending = _pending(emulator, X, problem.runs.x)
        return _for_accuracy(problem, predictive_of(emulator), count, pending, generator), np.nan
    pending = _pending(emulator, X, problem.responses[0].x)
    with blas_threads(1):
        if question.is_optimum:
            return _for_optimum(problem, count, pending, within, generator)
        return _for_contour(problem, count, pending, generator), np.nan
