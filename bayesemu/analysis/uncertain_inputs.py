"""Samples of an emulator's inputs, from distributions, a table, a match or a calibration."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import scipy

from bayesemu.data.inputs import as_table
from bayesemu.data.labels import without_slash
from bayesemu.data.levels import to_levels
from bayesemu.design.space import Constraint, check_constraint, first_allowed
from bayesemu.emulator.emulator import Emulator, runs_of
from bayesemu.errors import InputError, check_choice
from bayesemu.matching.match import Match
from bayesemu.observations.emulator_set import EmulatorSet


def _of_calibration(data: Any, names: tuple[str, ...]) -> pd.DataFrame:
    """An input that was held has no draws, but the range of its prior shows its value."""
    posterior = data["posterior"]
    stored = {without_slash(str(name)): posterior[name] for name in posterior.data_vars}
    draws = {name: stored[without_slash(name)] for name in names if without_slash(name) in stored}
    table = pd.DataFrame({name: each.values.ravel() for name, each in draws.items()})
    if hasattr(data, "constant_data") and "prior_range" in data["constant_data"]:
        ranges = data["constant_data"]["prior_range"].to_pandas()
        held = {name: low for name, (low, high) in ranges.items() if low == high}
        table = table.assign(**{name: held[name] for name in {*held} - {*table}})
    return table


def sampled_inputs(
    emulator: Emulator,
    inputs: Any,
    at: Mapping[str, Any],
    constraint: Constraint | None,
    count: int,
    generator: np.random.Generator,
) -> np.ndarray:
    """Return at most so many points (points, inputs), in no order."""
    own = runs_of(emulator).inputs
    for name in at:
        check_choice("input in `at`", name, own.names)
    if inputs is None or (isinstance(inputs, Mapping) and "posterior" not in inputs):
        space = EmulatorSet(emulator).space({**(inputs or {}), **at}, constraint)
        sequence = scipy.stats.qmc.Sobol(len(space.names), rng=generator)
        return space.values(first_allowed(space.allows, sequence, count))
    if isinstance(inputs, Match):
        table = inputs.points
    elif hasattr(inputs, "posterior"):
        table = _of_calibration(inputs, own.names)
        table = to_levels(table, {name: own.levels[name] for name in {*own.levels} & {*table}})
    else:
        table, named = as_table(inputs, len(own.names))
        table = table if named else own.frame(own.match(inputs)[0])
    table = table.assign(**at)
    if missing := [name for name in own.names if name not in table]:
        raise InputError(f"There are no draws of {missing[0]}. Hold it with `at`, or --at.")
    if constraint is not None:
        table = table[check_constraint(constraint, table)]
    if len(table) < 2:
        raise InputError(f"There are {len(table)} draws of the inputs. Give many.")
    return own.match(table.iloc[generator.permutation(len(table))[:count]])[0]
