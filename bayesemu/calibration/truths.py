"""The runs whose inputs a closure test tries to recover."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from bayesemu.data.runs import Runs
from bayesemu.design.space import Space
from bayesemu.emulator.emulator import other_runs_of, predictive_of, refitted_to, runs_of
from bayesemu.errors import InputError
from bayesemu.observations.emulator_set import EmulatorSet, between_corners
from bayesemu.observations.table import Table
from bayesemu.posterior.predictive import moments

MOST_HELD = 0.25  # Of the runs.


class Truths(NamedTuple):
    keys: pd.Index
    x: np.ndarray  # (truths, inputs)
    values: np.ndarray  # (truths, observations)
    noise: np.ndarray  # (observations,): the variance of their noise that predictions lack.


def _at_places(table: Table, each: Sequence[np.ndarray]) -> np.ndarray:
    """Turn an array (runs, cells) of each emulator into (runs, observations)."""
    values = np.zeros((len(each[0]), table.size))
    for owner, of_cells in enumerate(each):
        _, cells, shares = table.places.take(mine := table.places.owners == owner)
        values[:, mine] = between_corners(of_cells, cells, shares)
    return values


def _inputs(each: Sequence[Runs], space: Space) -> np.ndarray:
    """Join the inputs of runs that every emulator has, in the order of the space."""
    x = np.full((each[0].count, len(space.names)), np.nan)
    for runs in each:
        columns = [space.names.index(name) for name in runs.inputs.names]
        if (np.abs(x[:, columns] - runs.x) > 1e-9 * np.abs(runs.x)).any():
            raise InputError(
                "A closure test needs runs that all the emulators share, but runs with one key "
                "have different inputs. Test each emulator by itself."
            )
        x[:, columns] = runs.x
    return x


def _chosen(
    each: Sequence[Runs], table: Table, space: Space, count: int, generator: np.random.Generator
) -> list[Runs]:
    """Take finished runs within the bounds that lie nearest to draws from the prior."""
    x, free = _inputs(each, space), space.varies
    low, high = space.ends()
    within = ((low <= x) & (x <= high))[:, free].all(axis=1)
    rows = np.flatnonzero(within & np.isfinite(_at_places(table, [one.y for one in each])).all(1))
    rows = rows[np.unique(x[rows], axis=0, return_index=True)[1]]
    if not rows.size or not count:
        raise InputError(
            "No run that has all the observed values lies within the bounds. Widen them, or give "
            "further runs as X and Y."
        )
    drawn = generator.random((min(count, rows.size), free.sum()))
    nearest = linear_sum_assignment(cdist(drawn, space.unit_of(x[rows])[:, free]))[1]
    return [one.take(np.sort(rows[nearest])) for one in each]


def _truths(emulator_set: EmulatorSet, each: Sequence[Runs], table: Table, space: Space) -> Truths:
    def lacking(emulator: Any, runs: Runs) -> np.ndarray:
        known = runs_of(emulator).known_variance
        variance = np.zeros(runs.width) if known is None else np.nanmean(known, axis=0)
        if not emulator_set.noise:
            smooth, rough = (
                moments(predictive_of(emulator), runs.x, on)[1] for on in (False, True)
            )
            variance = variance + (rough - smooth).clip(0).mean(axis=0)
        return variance[None]

    noise = _at_places(table, [*map(lacking, emulator_set.emulators, each)])[0]
    return Truths(
        each[0].keys, _inputs(each, space), _at_places(table, [one.y for one in each]), noise
    )


def new_runs(
    emulator_set: EmulatorSet,
    table: Table,
    space: Space,
    count: int,
    generator: np.random.Generator,
    X: Any,
    Y: Any,
) -> Truths:
    if X is None or Y is None or len(emulator_set.emulators) > 1:
        raise InputError("Give further runs as both X and Y, and for one emulator.")
    (emulator,) = emulator_set.emulators
    runs = other_runs_of(emulator, X, Y)
    runs = runs.take(np.flatnonzero(~_among(runs.x, runs_of(emulator).x)))
    if not runs.count:
        raise InputError("The emulator has seen these runs. Give others, or leave X and Y out.")
    return _truths(emulator_set, _chosen([runs], table, space, count, generator), table, space)


def _among(x: np.ndarray, others: np.ndarray) -> np.ndarray:
    return np.asarray(pd.MultiIndex.from_arrays(x.T).isin([*map(tuple, others)]))


def held_out(
    emulator_set: EmulatorSet,
    table: Table,
    space: Space,
    count: int,
    generator: np.random.Generator,
) -> tuple[EmulatorSet, Truths]:
    """Fit the emulators again without some runs, or any replicates of those."""
    every = [*map(runs_of, emulator_set.emulators)]
    keys = every[0].keys[np.all([every[0].keys.isin(one.keys) for one in every], axis=0)]
    shared = [one.take(one.keys.get_indexer(keys)) for one in every]
    most = int(MOST_HELD * len(np.unique(shared[0].x, axis=0)))
    chosen = _chosen(shared, table, space, min(count, most), generator)
    others = [np.flatnonzero(~_among(one.x, own.x)) for one, own in zip(every, chosen, strict=True)]
    fewer = EmulatorSet([*map(refitted_to, emulator_set.emulators, others)], emulator_set.noise)
    return fewer, _truths(fewer, chosen, table, space)
