"""Points from which Sobol indices are estimated, and the estimates (Saltelli and others 2010).

Under a constraint the inputs are not independent. Each is then drawn again given the others, and
the indices are the shares Var(E[f | u]) and E[Var(f | the rest)] (Kucherenko and others 2012).
"""

from dataclasses import dataclass

import numpy as np
import scipy

from bayesemu.design.space import Space, first_allowed

MOST_TRIES = 200


@dataclass(frozen=True)
class Design:
    blocks: np.ndarray  # (blocks, samples, inputs), on the unit cube.
    constrained: bool

    def points(self) -> np.ndarray:
        return self.blocks.reshape(-1, self.blocks.shape[-1])

    def first_samples(self, count: int) -> "Design":
        return Design(self.blocks[:, :count], self.constrained)

    def indices(self, values: np.ndarray) -> np.ndarray:
        """First and total (2, sets, cells), from the values at `points`. NaN where none varies."""
        blocks = np.nan_to_num(values - values[0]).reshape(*self.blocks.shape[:2], -1)
        varies = blocks.std(axis=(0, 1)) > 1e-13 * np.abs(np.nan_to_num(values[0]))
        blocks -= blocks[:2].mean(axis=(0, 1))
        sd = np.where(varies, blocks[:2].std(axis=(0, 1)) + 1e-300, np.nan)
        one, other, *swapped = blocks / sd
        total = ((one - np.array(swapped)) ** 2).mean(axis=1) / 2
        if self.constrained:  # The later blocks draw again all that the earlier ones keep.
            own, of_rest = np.split(total, 2)
            return np.array([1 - of_rest, own])
        return np.array([(other * (np.array(swapped) - one)).mean(axis=1), total])


def _drawn_again(
    space: Space,
    kept: np.ndarray,
    first_try: np.ndarray,
    members: np.ndarray,
    generator: np.random.Generator,
) -> np.ndarray:
    result = kept.copy()
    rows = np.arange(len(kept))
    tried = first_try
    for _ in range(MOST_TRIES):
        trial = np.where(members, tried, kept[rows])
        allowed = space.allows(trial)
        result[rows[allowed]] = trial[allowed]
        rows = rows[~allowed]
        if not rows.size:
            break
        tried = generator.random((rows.size, kept.shape[1]))
    return result


def design(space: Space, sets: np.ndarray, samples: int, generator: np.random.Generator) -> Design:
    """`sets` marks the inputs (sets, inputs) of each index."""
    size = len(space.names)
    if space.constraint is None:
        one, other = np.hsplit(scipy.stats.qmc.Sobol(2 * size, rng=generator).random(samples), 2)
        return Design(np.array([one, other, *np.where(sets[:, None], other, one)]), False)

    def allows(both: np.ndarray) -> np.ndarray:
        return space.allows(both[:, :size])

    one, tries = np.hsplit(
        first_allowed(allows, scipy.stats.qmc.Sobol(2 * size, rng=generator), samples), 2
    )
    again = [_drawn_again(space, one, tries, each, generator) for each in (*sets, *~sets)]
    return Design(np.array([one, one, *again]), True)
