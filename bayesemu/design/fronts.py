"""Pareto fronts and their hypervolume. Points are (points, objectives), and less is better."""

from typing import NamedTuple

import numpy as np

MOST_OBJECTIVES = 4  # The boxes of a front grow as a power of this.
FRONT = 40  # The points that stand for a whole front.
MARGIN = 0.1  # The reference point lies this share of the front's extent past it.
LEAST_EXTENT = 0.05  # Of the other points' spread, for a front that has hardly any extent.
POOR_TRADE = 0.03
NO_TRADE = 1e-3
NEGLIGIBLE = 1e-7  # Of a hypervolume.


class Boxes(NamedTuple):
    """Disjoint boxes (boxes, objectives), which together are the region that nothing dominates."""

    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def below(cls, reference: np.ndarray) -> "Boxes":
        return cls(np.full((1, reference.size), -np.inf), reference[None])

    def dominated_by(self, point: np.ndarray) -> "Boxes":
        hit = (point < self.upper).all(axis=1)
        return Boxes(np.maximum(self.lower[hit], point), self.upper[hit])

    def without(self, point: np.ndarray) -> "Boxes":
        """Cut away what the point dominates. A box that it hits leaves a slab on each axis."""
        hit = (point < self.upper).all(axis=1)
        lowers, uppers = [self.lower[~hit]], [self.upper[~hit]]
        lower, upper = self.lower[hit], self.upper[hit]
        for at, value in enumerate(point):
            slab = lower[:, at] < value
            lowers.append(lower[slab])
            uppers.append(np.where(np.arange(point.size) == at, value, upper[slab]))
            lower[slab, at] = value
        return Boxes(np.vstack(lowers), np.vstack(uppers))

    def volumes(self, points: np.ndarray) -> np.ndarray:
        """Return how much of the region each point dominates: its hypervolume improvement."""
        sides = self.upper - np.maximum(self.lower, points[:, None])
        return np.asarray(sides.clip(0).prod(axis=2).sum(axis=1))


def on_front(points: np.ndarray, trade: float = 0.0) -> np.ndarray:
    """Return the rows that no other dominates.

    With a `trade`, a gain under that share of the loss in the other objectives is no gain. That
    removes the points that are poor in all but one, and tie in that (Ikeda and others 2001).
    """
    import moocore

    rows = np.flatnonzero(moocore.is_nondominated(points))
    if not trade:
        return rows
    scaled = (points[rows] - points[rows].min(axis=0)) / (np.ptp(points[rows], axis=0) + 1e-300)
    return np.asarray(rows[on_front(scaled + trade * scaled.sum(axis=1, keepdims=True))])


def hypervolume(points: np.ndarray, reference: np.ndarray) -> float:
    import moocore

    return float(moocore.hypervolume(points, ref=reference)) if len(points) else 0.0


def reference_point(points: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """Return the worst values that count in a hypervolume: a little past the ends of the front."""
    front = points[on_front(points, POOR_TRADE)]
    extent = np.maximum(np.ptp(front, axis=0), LEAST_EXTENT * spread)
    return np.asarray(front.max(axis=0) + MARGIN * np.where(extent > 0, extent, 1))


def undominated(points: np.ndarray, reference: np.ndarray) -> Boxes:
    """Return the region in which a new point would improve on these."""
    boxes = Boxes.below(reference)
    front = points[on_front(points)]
    for point in front[front[:, -1].argsort()]:  # In this order they make the fewest boxes.
        boxes = boxes.without(point)
    return boxes


def spread_over_front(points: np.ndarray, count: int, spread: np.ndarray) -> np.ndarray:
    """Choose up to so many rows: the front's ends, and then those that add most hypervolume."""
    front = points[rows := on_front(points, NO_TRADE)]
    boxes = Boxes.below(reference_point(front, spread))
    gains = boxes.volumes(front)
    least = NEGLIGIBLE * gains.max()
    chosen = list[int]()
    for step in range(count):
        if not (useful := gains > least).any():
            break
        is_end = step < front.shape[1]
        wanted = np.where(useful, -front[:, step], -np.inf) if is_end else gains
        chosen.append(at := int(wanted.argmax()))
        gains = gains - boxes.dominated_by(front[at]).volumes(front)
        boxes = boxes.without(front[at])
    return rows[chosen]
