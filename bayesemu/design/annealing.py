"""Spread points apart by swapping values within columns (Morris and Mitchell 1995)."""

from collections.abc import Callable

import numpy as np
from scipy.spatial.distance import cdist

PARTNERS = 48  # Swaps weighed in each step.
STEPS_PER_VALUE = 20
MOST_STEPS = 20_000
MOST_WORK = 4e8
# In units of one point's share of the energy.
HOT = 1.0
COLD = 0.01


def _energy(squared: np.ndarray) -> np.ndarray:
    """distance⁻¹⁶, so that the nearest pairs dominate. Products are quicker than a power."""
    energy = 1 / np.maximum(squared, 1e-12)
    for _ in range(3):
        energy *= energy
    return np.asarray(energy)


def anneal(
    points: np.ndarray,
    fixed: np.ndarray,
    generator: np.random.Generator,
    allows: Callable[[np.ndarray], np.ndarray] | None = None,
) -> np.ndarray:
    """The points, with each column in a new order, far from each other and from those `fixed`."""
    count, inputs = points.shape
    if inputs == 1 or count == 1:
        return points
    every = np.vstack([points, fixed])
    squared = cdist(every[:count], every, "sqeuclidean")
    np.fill_diagonal(squared, np.inf)
    energy = _energy(squared)
    steps = int(min(STEPS_PER_VALUE * points.size, MOST_STEPS, MOST_WORK / PARTNERS / len(every)))
    best = points
    widest = -1.0
    crowding = energy.sum(axis=1)
    for step, heat in enumerate(np.geomspace(HOT, COLD, steps)):
        if step % (count // 100 + 1) == 0:  # Between these, running sums would lose their digits.
            crowding = energy.sum(axis=1)
            if (least := squared.min()) > widest:
                best = every[:count].copy()
                widest = least
        one = int(np.argmax(crowding * generator.random(count) ** 2))
        column = every[:, step % inputs]
        others = generator.permutation(count)[:PARTNERS]
        others = others[others != one]
        shift = (column[others, None] - column) ** 2 - (column[one] - column) ** 2
        shift[:, one] = shift[np.arange(others.size), others] = 0  # Their own distance stays.
        own = squared[one] + shift
        theirs = squared[others] - shift
        change = (_energy(own) - energy[one] + _energy(theirs) - energy[others]).sum(axis=1)
        if allows is not None:
            moved = np.stack([np.tile(every[one], (others.size, 1)), every[others]])
            moved[..., step % inputs] = moved[::-1, :, step % inputs].copy()
            change[~allows(np.concatenate(moved)).reshape(2, -1).all(axis=0)] = np.inf
        # Adding Gumbel noise draws a swap, or none, with its Boltzmann probability.
        noise = heat * np.median(crowding) * generator.gumbel(size=others.size + 1)
        chosen = int(np.argmax(noise - np.append(change, 0)))
        if chosen < others.size:
            other = others[chosen]
            column[[one, other]] = column[[other, one]]
            for row, distances in ((one, own[chosen]), (other, theirs[chosen])):
                squared[row] = distances
                energy[row] = _energy(distances)
                squared[:, row] = squared[row, :count]
                energy[:, row] = energy[row, :count]
                crowding[row] = energy[row].sum()
    return every[:count] if squared.min() > widest else best
