"""Runs that an emulator chooses: for accuracy, an optimum, a Pareto front or a contour."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import stats
from scipy.spatial import KDTree

from bayesemu.design.batch import MOST_PENDING, NEAR_CRASHES, GrowingBatch
from bayesemu.design.conditions import Condition
from bayesemu.design.contours import fill_for_contour
from bayesemu.design.improvement import fill_for_optimum
from bayesemu.design.problem import DOUBTFUL, DesignProblem
from bayesemu.design.question import Question
from bayesemu.design.selection import most_informative
from bayesemu.design.space import Space, first_allowed
from bayesemu.emulator.emulator import Emulator, predictive_of
from bayesemu.errors import InputError, warn
from bayesemu.posterior.predictive import Grouped, moments
from bayesemu.runtime import blas_threads, float64

CANDIDATES = 1024
ROUNDED = 1e-9  # Of an input's range.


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
    problem: DesignProblem, whole: Grouped, count: int, pending: np.ndarray, generator: Any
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
    """Return points of the unit cube, and any expected improvement.

    Runs of X that the emulator lacks are taken as under way. Uncertain inputs stay `within` bounds.
    """
    if count > (most := CANDIDATES // 2 if question.goal is None else MOST_PENDING):
        raise InputError(f"An emulator can choose up to {most} runs at once. Ask for fewer.")
    problem = DesignProblem(emulator, space, question, clauses, generator)
    if question.goal is None:
        pending = _pending(emulator, X, problem.runs.x)
        return _for_accuracy(problem, predictive_of(emulator), count, pending, generator), np.nan
    batch = GrowingBatch(problem, _pending(emulator, X, problem.responses[0].x), generator)
    gain = np.nan
    with blas_threads(1):
        if question.is_optimum:
            gain = fill_for_optimum(batch, count, within)
        else:
            fill_for_contour(batch, count)
    return np.array(batch.chosen), gain
