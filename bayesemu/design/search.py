"""Find where a score is greatest in a space, without gradients, so that levels can be searched.

In as few rounds, SciPy's differential evolution has about twice the regret or more.
"""

from collections.abc import Callable

import numpy as np
import scipy
from scipy import special

from bayesemu.design.discrete import Discrete
from bayesemu.design.space import Range, Space, first_allowed

CANDIDATES = 512  # In each round.
ELITE = 12
REDRAWN = 0.2  # The chance that a step draws a discrete input afresh.
FARTHEST = 5.0  # In sds, for an input that has a distribution.


def has_distribution(space: Space) -> np.ndarray:
    return np.array([not isinstance(margin, Range | Discrete) for margin in space.margins])


def _stretched(space: Space, even: np.ndarray) -> np.ndarray:
    """The search is even in a distribution's normal scores, or it would never see the tails."""
    return np.where(has_distribution(space), special.ndtr((2 * even - 1) * FARTHEST), even)


def _even(space: Space, unit: np.ndarray) -> np.ndarray:
    scores = special.ndtri(unit.clip(0, 1))
    return np.where(has_distribution(space), (scores / FARTHEST + 1) / 2, unit).clip(0, 1)


def maximise(
    score: Callable[[np.ndarray], np.ndarray],
    space: Space,
    promising: np.ndarray,
    rounds: int,
    generator: np.random.Generator,
) -> tuple[np.ndarray, float]:
    """Return the best allowed point of the unit cube, and its score.

    After a Sobol sample, each round takes steps of many sizes from the best points so far. The
    first also steps from the `promising` points.
    """
    size = len(space.names)
    discrete = np.isin(range(size), [*space.discrete])
    unit = first_allowed(space.allows, scipy.stats.qmc.Sobol(size, rng=generator), CANDIDATES)
    wide = np.where(space.allows(far := _stretched(space, unit))[:, None], far, unit)
    unit[::2] = wide[::2]
    scores = np.nan_to_num(score(unit), nan=-np.inf)
    for at in range(rounds):
        elite = np.argsort(-scores, kind="stable")[: max(ELITE >> at, 2)]
        parents = unit[elite] if at else np.vstack([unit[elite], promising])
        even = _even(space, parents)[generator.integers(len(parents), size=CANDIDATES)]
        lengths = 10 ** generator.uniform(-2, -0.6, (CANDIDATES, 1)) / 1.7**at
        even += lengths * generator.standard_normal(even.shape)
        redrawn = discrete & (generator.random(even.shape) < REDRAWN)
        trial = _stretched(space, np.where(redrawn, generator.random(even.shape), even.clip(0, 1)))
        found = np.where(space.allows(trial), np.nan_to_num(score(trial), nan=-np.inf), -np.inf)
        unit, scores = np.vstack([unit[elite], trial]), np.append(scores[elite], found)
    return unit[scores.argmax()], float(scores.max())
