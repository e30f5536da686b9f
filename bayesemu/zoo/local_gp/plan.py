"""Which runs tune the parameters, which are reserved, and which are inducing points."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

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


class Sizes(NamedTuple):
    reserved: int
    inducing: int
    block: int
    growth: int  # Of the number of runs, from one scale of blocks to the next.


def sizes_for(model: Any, count: int) -> Sizes:
    """Apply the rules of thumb to so many runs."""
    reserved = min(int(rules.RESERVED_SHARE * count), rules.MOST_RESERVED)
    reserved *= count > rules.MOST_EXACT
    inducing = min(model.anchors or count, count)
    if not model.anchors and count > rules.MOST_INDUCING:
        fewer = int(rules.MOST_INDUCING * np.sqrt(rules.MOST_INDUCING / count))
        inducing = min(fewer, rules.INDUCING_VALUES // count, count - reserved)
    block = rules.BLOCK_PER_NEIGHBOUR * model.neighbours
    return Sizes(reserved, inducing, block, rules.BLOCK_GROWTH)


def reserved_rows(runs: Runs, count: int) -> np.ndarray:
    return np.sort(shuffled(runs)[runs.count - count :])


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


def make_plan(model: Any, runs: Runs, sizes: Sizes, scales: Scales) -> Plan:
    reserved = reserved_rows(runs, sizes.reserved)
    order = shuffled(runs)
    tuning = runs.count - reserved.size
    own = min(sizes.block, -(-runs.count // 2))
    earlier = min(sizes.block, runs.count - 1)
    coordinates = np.asarray(scales(runs.x))
    blocks = make_blocks(coordinates, order, tuning, own, earlier, sizes.growth)
    usable = wanted = -(-tuning // own)
    if model.tuning_runs is not None and reserved.size:
        wanted = min(-(-model.tuning_runs // own), usable)
    # The first two have the broad shape, and the rest are spread over the finer scales.
    finer = np.linspace(usable - 1, 2, max(wanted - 2, 0)).astype(int)
    scored = np.array([*range(min(2, usable)), *finer[::-1]])
    inducing = order[: sizes.inducing]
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
