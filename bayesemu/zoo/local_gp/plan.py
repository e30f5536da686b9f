"""Which runs tune the parameters, which are reserved, and which are inducing points.

`limits` is `bayesemu.rules`, or the frozen rules of an older format.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayesemu import rules
from bayesemu.data.runs import Runs
from bayesemu.numerics.neighbours import Finder, Neighbourhoods, make_blocks
from bayesemu.numerics.records import Array, record
from bayesemu.process.density import Density
from bayesemu.solvers.vecchia import VecchiaSolver
from bayesemu.zoo.adaptive_gp.shape import Shape


@record
class Scales:
    """Coordinates in which the kernel falls off equally in all directions."""

    shape: Shape
    warp: Array
    lengthscale: Array

    def __call__(self, points: Array) -> Array:
        return self.shape.warped(self.warp, points) * self.shape.span / self.lengthscale


def shuffled(runs: Runs) -> np.ndarray:
    """Return a random order, which no order, units or transform of the runs can change.

    The inducing points come first in it, and the reserved runs last.
    """
    return np.random.default_rng(0).permutation(np.argsort(runs.y[:, -1], kind="stable"))


def count_reserved(count: int, limits: Any) -> int:
    if count <= limits.MOST_EXACT:
        return 0
    return min(int(limits.RESERVED_SHARE * count), limits.MOST_RESERVED)


def count_inducing(asked: int | None, count: int, limits: Any) -> int:
    if asked or count <= limits.MOST_INDUCING:
        return min(asked or count, count)
    fewer = int(limits.MOST_INDUCING * np.sqrt(limits.MOST_INDUCING / count))
    return min(fewer, limits.INDUCING_VALUES // count, count - count_reserved(count, limits))


@dataclass(frozen=True)
class Plan:
    """A saved file holds all of this. See `Neighbourhoods` for the fields."""

    reserved: np.ndarray
    blocks: np.ndarray
    scored: np.ndarray
    inducing: np.ndarray
    own: int
    nearest: int

    def localise(self, density: Density, scales: Scales) -> Density:
        runs: Any = density.runs
        near = Neighbourhoods(
            blocks=self.blocks,
            scored=self.scored,
            inducing=self.inducing,
            metric=scales,
            coordinates=np.asarray(scales(runs.x)),
            left_out=np.zeros((0, 1), int),
            own=self.own,
            nearest=self.nearest,
        )
        if len(runs.x) <= rules.MOST_EXACT:  # So few are all left out in one step.
            near = replace(near, left_out=Finder(near).of_runs(np.arange(len(runs.x))))
        held = np.ones(len(runs.x))
        held[near.scored_rows()] = 0
        return replace(density, runs=replace(runs, solver=VecchiaSolver(near), held=held))


def make_plan(model: Any, runs: Runs, reserved: np.ndarray, scales: Scales, limits: Any) -> Plan:
    order = shuffled(runs)
    tuning = runs.count - reserved.size
    size = limits.BLOCK_PER_NEIGHBOUR * model.neighbours
    own = min(size, -(-runs.count // 2))
    earlier = min(size, runs.count - 1)
    coordinates = np.asarray(scales(runs.x))
    blocks = make_blocks(coordinates, order, tuning, own, earlier, limits.BLOCK_GROWTH)
    usable = wanted = -(-tuning // own)
    if model.tuning_runs is not None and reserved.size:
        wanted = min(-(-model.tuning_runs // own), usable)
    # The first two have the broad shape, and the rest are spread over the finer scales.
    finer = np.linspace(usable - 1, 2, max(wanted - 2, 0)).astype(int)
    scored = np.array([*range(min(2, usable)), *finer[::-1]])
    inducing = order[: count_inducing(model.anchors, runs.count, limits)]
    nearest = min(model.neighbours, runs.count - inducing.size)
    return Plan(reserved, blocks, scored, inducing, own, nearest)


def neighbourhoods(density: Any) -> Neighbourhoods:
    return density.runs.solver.near


def having(density: Any, **changes: Any) -> Density:
    """Make these changes to its neighbourhoods."""
    solver = VecchiaSolver(replace(neighbourhoods(density), **changes))
    return replace(density, runs=replace(density.runs, solver=solver))


def for_fitting(density: Any) -> Density:
    """Keep only the runs of the scored blocks, so that its cost and its shapes are fixed."""
    if len(density.runs.y) <= rules.MOST_EXACT:
        return density
    rows, scored, alone = neighbourhoods(density).of_scored_alone()
    runs = replace(density.runs.taking(rows), solver=VecchiaSolver(alone), held=1.0 - scored)
    return replace(density, runs=runs)


def over_all_runs(density: Any) -> Density:
    near = neighbourhoods(density)
    density = replace(density, runs=replace(density.runs, held=0 * density.runs.held))
    scored = np.arange(len(near.blocks))
    return having(density, scored=scored, inducing=near.inducing[:0], nearest=0)
