"""Choose runs from among candidates."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial.distance import cdist


def farthest(
    candidates: np.ndarray, existing: np.ndarray, count: int, classes: np.ndarray
) -> list[int]:
    """One at a time, the candidate farthest from all the runs so far.

    It is taken from those whose `classes` (candidates, categorical inputs) are least used.
    """
    anchors = existing if len(existing) else candidates.mean(axis=0, keepdims=True)
    nearest = cdist(candidates, anchors).min(axis=1)
    chosen = list[int]()
    for _ in range(count):
        shared = (classes[:, None] == classes[chosen]).sum(axis=(1, 2))
        uses = shared + count**2 * classes.size * (nearest <= 0)
        chosen.append(int(np.where(uses == uses.min(), nearest, -np.inf).argmax()))
        distance = np.linalg.norm(candidates - candidates[chosen[-1]], axis=1)
        nearest = np.minimum(nearest, distance) if len(existing) or len(chosen) > 1 else distance
        nearest[chosen] = -1
    return chosen


def most_informative(
    covariances: Sequence[tuple[np.ndarray, np.ndarray]], count: int, pending: int = 0
) -> list[int]:
    """One at a time, the candidate whose run most lowers the mean variance over all (Cohn 1996).

    Each pair is an output's covariance between the candidates, and its noise at each. The last
    `pending` candidates are runs under way.
    """
    left = [(matrix.copy(), noise + 1e-9 * matrix.max() + 1e-300) for matrix, noise in covariances]
    free = len(left[0][0]) - pending

    def condition(at: int) -> None:
        for matrix, noise in left:
            matrix -= np.outer(matrix[at], matrix[at] / (abs(matrix[at, at]) + noise[at]))

    for at in range(free, free + pending):
        condition(at)
    chosen: list[int] = []
    for _ in range(count):
        gains = np.zeros(free + pending)
        for matrix, noise in left:
            gains += (matrix[:free] ** 2).sum(axis=0) / (np.abs(matrix.diagonal()) + noise)
        gains[chosen] = -1
        chosen.append(int(gains[:free].argmax()))
        condition(chosen[-1])
    return chosen
