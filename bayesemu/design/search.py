"""Find the best points of a space by evolution, without gradients, so that levels can be searched.

In as few rounds, SciPy's differential evolution has about twice the regret or more.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy
from scipy import special

from bayesemu.design.discrete import Discrete
from bayesemu.design.fronts import FRONT, spread_over_front
from bayesemu.design.space import Range, Space, first_allowed

ELITE = 24
REMEMBERED = 6  # Rounds.
DIFFERENTIAL = 0.7  # The share of the steps that are differences.
REDRAWN = 0.2  # The chance that a step draws a discrete input afresh.
FARTHEST = 5.0  # In sds, for an input that has a distribution.


def has_distribution(space: Space) -> np.ndarray:
    return np.array([not isinstance(margin, Range | Discrete) for margin in space.margins])


def _stretched(space: Space, even: np.ndarray, farthest: float) -> np.ndarray:
    """The search is even in a distribution's normal scores, or it would never see the tails."""
    return np.where(has_distribution(space), special.ndtr((2 * even - 1) * farthest), even)


def _even(space: Space, unit: np.ndarray, farthest: float) -> np.ndarray:
    scores = special.ndtri(unit.clip(0, 1))
    return np.where(has_distribution(space), (scores / farthest + 1) / 2, unit).clip(0, 1)


def _fittest(costs: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """Return the rows to keep, best first. Any feasible point beats all the others (Deb 2000)."""
    feasible = np.flatnonzero(costs[:, 0] <= 0)
    if costs.shape[1] > 2 and feasible.size:
        return np.asarray(feasible[spread_over_front(costs[feasible, 1:], FRONT, spread)])
    order = np.lexsort((costs[:, 1], costs[:, 0].clip(0)))
    distinct = np.append(True, (costs[order[1:]] != costs[order[:-1]]).any(axis=1))
    return np.asarray(order[distinct][:ELITE])


def _offspring(
    space: Space, elites: list[np.ndarray], count: int, is_ranked: bool, generator: Any
) -> np.ndarray:
    """Step in even coordinates from the last elite, and mostly from its best if it `is_ranked`.

    A step is normal and of any size, or else is from an earlier elite to this one. Those follow a
    ridge or a constraint, in the direction of progress (as in Zhang and Sanderson 2009).
    """
    age, shape = len(elites) - 1, (count, 1)
    parents, earlier = elites[-1], np.vstack(elites[-REMEMBERED:])
    own = parents[(len(parents) * generator.random(count) ** (3 if is_ranked else 1)).astype(int)]
    lengths = 10 ** (generator.uniform(-2, -0.6, shape) - 0.03 * age)
    steps = lengths * generator.standard_normal(own.shape)
    steps *= generator.random(own.shape) < generator.uniform(0.3, 2, shape)  # Some inputs stay.
    differences = generator.choice(parents, count) - generator.choice(earlier, count)
    follows = (generator.random(shape) < DIFFERENTIAL * bool(age)) & differences.any(1)[:, None]
    differences *= 10 ** generator.uniform(-0.7, 0.3, shape)
    even = (own + np.where(follows, differences, steps)).clip(0, 1)
    discrete = np.isin(range(len(space.names)), [*space.discrete])
    redrawn = discrete & (generator.random(even.shape) < REDRAWN)
    return np.where(redrawn, generator.random(even.shape), even)


def search(
    cost: Callable[[np.ndarray], np.ndarray],
    space: Space,
    promising: np.ndarray,
    rounds: int,
    generator: np.random.Generator,
    count: int,
    farthest: float = FARTHEST,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the best allowed point of the unit cube, or a Pareto front of them, with their costs.

    `cost` gives (points, 1 + objectives): how far each point is from feasible, and then what is to
    be least. After a Sobol sample, each round takes `count` steps from the best points so far. The
    first also steps from the `promising` points.
    """

    def checked(unit: np.ndarray) -> np.ndarray:
        found = cost(unit)
        return np.where(np.isnan(found).any(axis=1, keepdims=True), np.inf, found)

    sequence = scipy.stats.qmc.Sobol(len(space.names), rng=generator)
    unit = first_allowed(space.allows, sequence, 2 * count)
    wide = np.where(space.allows(far := _stretched(space, unit, farthest))[:, None], far, unit)
    unit[::2] = wide[::2]
    unit = np.vstack([promising[space.allows(promising)], unit])
    costs = checked(unit)
    spread = np.ma.masked_invalid(costs[:, 1:]).std(axis=0).filled(0)
    elites = []
    for age in range(rounds):
        unit, costs = unit[elite := _fittest(costs, spread)], costs[elite]
        parents = unit if age else np.vstack([unit[: ELITE // 2], promising])
        elites.append(_even(space, parents, farthest))
        trial = _offspring(space, elites, count, age > 0 and costs.shape[1] == 2, generator)
        trial = _stretched(space, trial, farthest)
        if len(trial := trial[space.allows(trial)]):
            unit, costs = np.vstack([unit, trial]), np.vstack([costs, checked(trial)])
    best = _fittest(costs, spread)
    best = best if costs.shape[1] > 2 and costs[best[0], 0] <= 0 else best[:1]
    return unit[best], costs[best]
