"""Which runs tune the parameters, which are reserved, and which are anchors."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayesemu.data.runs import Runs
from bayesemu.numerics.neighbours import Finder, Neighbourhoods, make_blocks
from bayesemu.numerics.records import Array, record
from bayesemu.process.density import Density
from bayesemu.process.regression import Regression
from bayesemu.zoo.adaptive_gp.parts import Shape

MOST_UNRESERVED = 700  # Of more runs, a share is reserved to set the error bars.
RESERVED_SHARE, MOST_RESERVED = 0.2, 2000
# All of so many runs are anchors. Of more, fewer are, since each run keeps a number for each.
MOST_ANCHORS, ANCHOR_VALUES = 2048, 2**25
BLOCK_PER_NEIGHBOUR = 2


@record
class Scales:
    """Coordinates in which the kernel falls off equally in all directions."""

    shape: Shape
    warp: Array
    lengthscale: Array

    def __call__(self, points: Array, library: Any) -> Array:
        return self.shape.warped(self.warp, points, library) * self.shape.span / self.lengthscale


def shuffled(runs: Runs) -> np.ndarray:
    """A random order, which no order, units or transform of the runs can change."""
    return np.random.default_rng(0).permutation(np.argsort(runs.y[:, -1], kind="stable"))


def count_reserved(count: int) -> int:
    return min(int(RESERVED_SHARE * count), MOST_RESERVED) * (count > MOST_UNRESERVED)


def count_anchors(count: int) -> int:
    if count <= MOST_ANCHORS:
        return count
    fewer = int(MOST_ANCHORS * np.sqrt(MOST_ANCHORS / count))
    return min(fewer, ANCHOR_VALUES // count, count - count_reserved(count))


@dataclass(frozen=True)
class Plan:
    order: np.ndarray  # The anchors come first, and the reserved runs last.
    reserved: int
    neighbours: int
    anchors: int
    tuning_runs: int | None

    @property
    def reserved_rows(self) -> np.ndarray:
        return self.order[len(self.order) - self.reserved :]

    def _neighbourhoods(self, x: np.ndarray, scales: Scales) -> Neighbourhoods:
        coordinates, tuning = np.asarray(scales(x, np)), len(x) - self.reserved
        size = BLOCK_PER_NEIGHBOUR * self.neighbours
        own, neighbours = min(size, -(-len(x) // 2)), min(size, len(x) - 1)
        blocks = make_blocks(coordinates, self.order, tuning, own, neighbours)
        usable = -(-tuning // own)
        wanted = (
            usable if self.tuning_runs is None or not self.reserved else -(-self.tuning_runs // own)
        )
        # The first two have the broad shape, and the rest are spread over the finer levels.
        finer = np.linspace(usable - 1, 2, max(min(wanted, usable) - 2, 0)).astype(int)
        near = Neighbourhoods(
            blocks=blocks,
            scored=np.array([*range(min(2, usable)), *finer[::-1]]),
            anchors=self.order[: self.anchors],
            metric=scales,
            coordinates=coordinates,
            left_out=np.zeros((0, 1), int),
            own=own,
            nearest=min(self.neighbours, len(x) - self.anchors),
        )
        few = len(x) <= MOST_UNRESERVED
        return replace(near, left_out=Finder(near).of_runs(np.arange(len(x)))) if few else near

    def localise(self, density: Density, scales: Scales) -> Density:
        runs: Any = density.runs
        near, held = self._neighbourhoods(runs.x, scales), np.ones(len(runs.x))
        held[near.scored_rows()] = 0
        return replace(density, runs=replace(runs, near=near, held=held))


def _near(density: Density) -> tuple[Regression, Neighbourhoods]:
    assert isinstance(density.runs, Regression) and density.runs.near
    return density.runs, density.runs.near


def neighbourhoods(density: Density) -> Neighbourhoods:
    return _near(density)[1]


def having(density: Density, **changes: Any) -> Density:
    """With these changes to its neighbourhoods."""
    runs, near = _near(density)
    return replace(density, runs=replace(runs, near=replace(near, **changes)))


def for_fitting(density: Density) -> Density:
    """With only the runs of the scored blocks, so that its cost and its shapes are fixed."""
    runs, near = _near(density)
    if len(runs.y) <= MOST_UNRESERVED:
        return density
    rows, scored, alone = near.of_scored_alone()
    return replace(density, runs=replace(runs.taking(rows), near=alone, held=1.0 - scored))


def over_all_runs(density: Density) -> Density:
    runs, near = _near(density)
    everything = replace(
        near, scored=np.arange(len(near.blocks)), anchors=near.anchors[:0], nearest=0
    )
    return replace(density, runs=replace(runs, near=everything, held=0 * runs.held))
