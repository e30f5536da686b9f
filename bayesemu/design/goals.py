"""Runs that an emulator chooses: for accuracy, for an optimum, or for a contour."""

import numbers
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, special, stats
from scipy.spatial import KDTree

from bayesemu.design.objective import AVOIDANCE, SIGNS, Objective, Output
from bayesemu.design.search import has_distribution, maximise
from bayesemu.design.selection import most_informative
from bayesemu.design.space import Space, first_allowed
from bayesemu.distributions.distribution import Part
from bayesemu.emulator.crashes import AVOIDED
from bayesemu.emulator.emulator import Emulator, crashes_of, predictive_of
from bayesemu.errors import InputError, warn
from bayesemu.posterior.predictive import Grouped, moments
from bayesemu.runtime import blas_threads, float64

CANDIDATES = 1024
MOST_PENDING = 256
ROUNDED = 1e-9  # Of an input's range.
ROUNDS = 4
PROMISING = 4  # The best runs, near which the search for an optimum also looks.
DF_RANGE = (3.0, 60.0)  # A t distribution's logarithms stay finite far into its tails.
NEAR_CRASHES = "Nearly all of this region is near runs that crashed, so new ones may too."


def check_goal(goal: Any) -> None:
    is_number = isinstance(goal, numbers.Real) and np.isfinite(float(goal))
    if not (goal is None or is_number or (isinstance(goal, str) and goal in SIGNS)):
        raise InputError(
            f'goal must be "minimum", "maximum", a number for that contour, or None, not {goal!r}. '
            "For observations, use history_match and its `next_design`."
        )


class _Standardised(NamedTuple):
    """One part of a prediction, as a t distribution of the latent value at each point."""

    location: np.ndarray
    scale: np.ndarray
    df: float
    z: np.ndarray  # Of the output's value that matters.


def _standardised(part: Part, value: float, left: np.ndarray) -> _Standardised:
    location, variance = (np.asarray(each) for each in part.latent.moments())
    df = float(np.clip(part.latent.least_df(), *DF_RANGE))
    scale = np.sqrt(variance * left[:, None] * (df - 2) / df + 1e-200)
    z = (part.transform.nearest_latent(np.array(value)) - location) / scale
    return _Standardised(location, scale, df, np.clip(z, -1e4, 1e4))


def log_expected_improvement(
    parts: list[Part], left: np.ndarray, best: float, sign: float
) -> np.ndarray:
    """Take the chance of doing better, times the gain at the mean latent value that does.

    That is exact without a transform. `left` is the share of the variance that pending runs leave.
    """
    terms = []
    for part in parts:
        location, scale, df, z = _standardised(part, best, left)
        log_chance = stats.t.logcdf(sign * z, df)
        beyond = (df + z**2) / (df - 1) * np.exp(stats.t.logpdf(z, df) - log_chance)
        with np.errstate(over="ignore"):
            output = part.to_output(location - sign * scale * beyond)
        gain = np.clip(sign * (best - output), 1e-300, 1e300)
        terms.append(np.log(part.weight) + log_chance + np.log(gain))
    return np.asarray(special.logsumexp(terms, axis=0)[:, 0])


def contour_acquisition(parts: list[Part], left: np.ndarray, level: float) -> np.ndarray:
    """Take the variance times the density at the level (Picheny and others 2010).

    It is great where the side is unsure, but not beside a run that lies on the contour.
    """
    terms = []
    for part in parts:
        _, scale, df, z = _standardised(part, level, left)
        slope = part.transform.slope(part.transform.nearest_latent(np.array(level)))
        terms.append(np.log(part.weight * scale * slope + 1e-300) + stats.t.logpdf(z, df))
    return np.asarray(special.logsumexp(terms, axis=0)[:, 0])


def _variance_left(objective: Objective, x: np.ndarray, pending: np.ndarray) -> np.ndarray:
    """Return the share that is left at each point, once the pending runs are known.

    They count as exact, or a nugget would let a batch pile up in one place.
    """
    if not (count := len(pending)):
        return np.ones(len(x))
    matrix = objective.covariance(np.vstack([pending, x]))
    own, cross = matrix[:count, :count], matrix[:count, count:]
    explained = (linalg.pinvh(own, rtol=1e-10) @ cross * cross).sum(axis=0)
    return np.asarray((1 - explained / (matrix.diagonal()[count:] + 1e-300)).clip(1e-9, 1))


def _score(
    objective: Objective, acquisition: Callable[..., np.ndarray], pending: np.ndarray, unit: Any
) -> np.ndarray:
    """A crash leaves the mean as hopeful as it was, so nearness to one must count by itself."""
    x = objective.points(unit)
    left = _variance_left(objective, x, pending)
    done = {*map(bytes, np.ascontiguousarray(np.vstack([objective.runs.x, pending])))}
    repeated = np.array([bytes(each) in done for each in np.ascontiguousarray(x)])
    shunned = objective.is_avoided(x) + repeated / 2
    return np.asarray(acquisition(x, unit, left) + np.log(left) - AVOIDANCE * shunned)


def _for_goal(
    objective: Objective, goal: Any, count: int, pending: np.ndarray, generator: np.random.Generator
) -> np.ndarray:
    """Each choice is taken to come out as predicted, before the next is made."""
    space = objective.space
    sign = SIGNS.get(goal, 1.0)
    promising, (best, *_) = objective.best_runs(sign)

    def improvement(x: np.ndarray, unit: np.ndarray, left: np.ndarray) -> np.ndarray:
        return log_expected_improvement(objective.parts(x), left, best, sign)

    def doubt(x: np.ndarray, unit: np.ndarray, left: np.ndarray) -> np.ndarray:
        log_density = -(special.ndtri(unit[:, has_distribution(space)]) ** 2).sum(axis=1) / 2
        return np.asarray(contour_acquisition(objective.parts(x), left, float(goal)) + log_density)

    chosen = []
    for _ in range(count):
        score = partial(_score, objective, improvement if goal in SIGNS else doubt, pending)
        unit, found = maximise(score, space, promising[:PROMISING], ROUNDS, generator)
        if found < -0.9 * AVOIDANCE:
            warn(NEAR_CRASHES)
        chosen.append(unit)
        pending = np.vstack([pending, x := objective.points(unit[None])])[-MOST_PENDING:]
        best = sign * min(sign * best, sign * objective.mean(x)[0])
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
    emulator: Emulator,
    space: Space,
    count: int,
    pending: np.ndarray,
    generator: np.random.Generator,
) -> np.ndarray:
    predictive = predictive_of(emulator)

    def points(unit: np.ndarray) -> np.ndarray:
        return predictive.runs.inputs.match(space.frame(unit))[0]

    unit = first_allowed(space.allows, stats.qmc.Sobol(len(space.names), rng=generator), CANDIDATES)
    if (safe := ~crashes_of(emulator).beyond(points(unit), AVOIDED)).sum() < 2 * count:
        warn(NEAR_CRASHES)
    else:
        unit = unit[safe]
    covariances = _between_runs(predictive, np.vstack([points(unit), pending]))
    return unit[most_informative(covariances, count, len(pending))]


def _pending(emulator: Emulator, X: Any, finished: np.ndarray) -> np.ndarray:
    runs = predictive_of(emulator).runs
    asked = np.unique(np.vstack([runs.x, runs.inputs.match(X)[0]]), axis=0)
    # A file may have rounded the inputs of a finished run.
    distances = KDTree(finished / runs.spans()).query(asked / runs.spans(), p=np.inf)[0]
    return np.asarray(asked[distances > ROUNDED][-MOST_PENDING:])


@float64()
def chosen_by(
    emulator: Any,
    X: Any,
    space: Space,
    count: int,
    goal: Any,
    output: Output,
    generator: np.random.Generator,
) -> np.ndarray:
    """Return points of the unit cube. Runs of X that the emulator lacks are taken as under way."""
    check_goal(goal)
    if not isinstance(emulator, Emulator):
        raise InputError(f"emulator must be a fitted emulator, not {emulator!r}.")
    if count > (most := CANDIDATES // 2 if goal is None else MOST_PENDING):
        raise InputError(f"An emulator can choose up to {most} runs at once. Ask for fewer.")
    if goal is None:
        pending = _pending(emulator, X, predictive_of(emulator).runs.x)
        return _for_accuracy(emulator, space, count, pending, generator)
    objective = Objective(emulator, space, output)
    pending = _pending(emulator, X, objective.finished)
    with blas_threads(1):
        return _for_goal(objective, goal, count, pending, generator)
