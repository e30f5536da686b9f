"""Points from which Sobol indices are estimated, and the estimates (Saltelli and others 2010).

Under a constraint the inputs are not independent. Each is then drawn again given the others, and
the indices are the shares Var(E[f | u]) and E[Var(f | the rest)] (Kucherenko and others 2012).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from bayesemu.design.importance import BATCHES, Tail, importance_sample
from bayesemu.design.space import Space

MOST_TRIES = 200


@dataclass(frozen=True)
class Design:
    blocks: np.ndarray  # (blocks, samples, inputs), on the unit cube.
    weights: np.ndarray  # (batches, samples in each)
    constrained: bool

    def points(self) -> np.ndarray:
        return self.blocks.reshape(-1, self.blocks.shape[-1])

    def first_samples(self, count: int) -> "Design":
        weights = self.weights.reshape(1, -1)[:, :count]
        return replace(self, blocks=self.blocks[:, :count], weights=weights / weights.sum())

    def indices(self, values: np.ndarray) -> np.ndarray:
        """First and total (2, sets, batches, cells), from the values at `points`.

        The mean over the batches is the estimate. It is NaN where the output does not vary.
        """
        blocks = np.nan_to_num(values - values[0]).reshape(
            len(self.blocks), *self.weights.shape, -1
        )

        def by_batch(terms: np.ndarray) -> np.ndarray:
            return np.asarray(
                np.einsum("...bsc,bs->...bc", terms, self.weights * len(self.weights))
            )

        varies = blocks.std(axis=(0, 1, 2)) > 1e-13 * np.abs(np.nan_to_num(values[0]))
        blocks -= by_batch(blocks[:2]).mean(axis=(0, 1))
        other, swapped = blocks[1], blocks[2:] - blocks[0]
        variance = by_batch(blocks[:2] ** 2).mean(axis=0)
        total = by_batch(swapped**2) / 2
        if self.constrained:  # The later blocks draw again all that the earlier ones keep.
            own, of_rest = np.split(total, 2)
            parts = np.array([variance - of_rest, own])
        else:
            parts = np.array([by_batch(other * swapped), total])
        # Each batch's ratio is linearised about the whole's, since a batch may not vary.
        whole = np.where(varies, variance.mean(axis=0) + 1e-300, np.nan)
        index = parts.mean(axis=2, keepdims=True) / whole
        return np.asarray(index + (parts - index * variance) / whole)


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


def design(
    space: Space,
    sets: np.ndarray,
    samples: int,
    tails: Sequence[Tail],
    generator: np.random.Generator,
) -> Design:
    """`sets` marks the inputs (sets, inputs) of each index. Each of a pair may lie in a tail."""
    size = len(space.names)

    def allows(both: np.ndarray) -> np.ndarray:
        return space.allows(special.ndtr(both[:, :size]))

    either = [tail.padded(*sides) for tail in tails for sides in ((0, size), (size, 0))]
    normal, weights, _ = importance_sample(2 * size, samples, generator, either, allows)
    one, other = np.hsplit(special.ndtr(normal), 2)
    if space.constraint is None:
        blocks = [one, other, *np.where(sets[:, None], other, one)]
    else:
        again = [_drawn_again(space, one, other, each, generator) for each in (*sets, *~sets)]
        blocks = [one, one, *again]
    return Design(np.array(blocks), weights.reshape(BATCHES, -1), space.constraint is not None)
