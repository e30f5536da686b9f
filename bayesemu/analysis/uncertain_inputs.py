"""Samples of an emulator's inputs, from distributions, a table, a match or a calibration."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import scipy

from bayesemu.data.attributes import units_of
from bayesemu.data.inputs import as_table
from bayesemu.data.labels import as_numbers, in_order_of, without_slash
from bayesemu.data.levels import to_levels
from bayesemu.design.space import Constraint, check_constraint, first_allowed
from bayesemu.emulator.emulator import Emulator, runs_of
from bayesemu.errors import InputError, check_choice, listing
from bayesemu.matching.match import Match
from bayesemu.observations.emulator_set import EmulatorSet

_WEIGHT = re.compile(r"(?i)(?P<log>(log|ln)[ _.]?)?((importance|sample)[ _.]?)?(weights?|wts?|w)")
_MAYBE_WEIGHT = re.compile(r"(?i).*(weight|multiplicity).*")


def weight_columns(columns: Any, emulator: Emulator) -> list[Any]:
    """Name the columns that look like weights, and are no input or output."""
    runs = runs_of(emulator)
    data = (*runs.inputs.names, *units_of(runs.layout.cells))
    spare = [name for name in columns if name not in data]
    return [
        one for one in spare if _WEIGHT.fullmatch(str(one)) or _MAYBE_WEIGHT.fullmatch(str(one))
    ]


def _weights(table: pd.DataFrame, given: Any, emulator: Emulator) -> np.ndarray | None:
    """Return each draw's weight, or None if all count alike."""
    if given is None and (found := weight_columns(table.columns, emulator)):
        if len(found) > 1 or not _WEIGHT.fullmatch(found[0]):
            raise InputError(
                f"Are the draws weighted by {listing(map(repr, found))}? Name the column as "
                "`weights`, or --weights. If they are not weighted, give weights=False."
            )
        given = found[0]
    if given is None or given is False:
        return None
    if isinstance(given, str):
        check_choice("column of `weights`", given, table.columns)
        values = as_numbers(table[given], given)
        if re.match(r"(?i)log|ln", given):
            values = np.exp(values - values.max())
    else:
        values = as_numbers(in_order_of(given, table.index, "The weights and the draws"), "weights")
    if values.shape != (len(table),) or not (values.min() >= 0 and 0 < values.sum() < np.inf):
        raise InputError("Give a finite weight for each draw, with none negative and not all 0.")
    return values


def _of_calibration(data: Any, emulator: Emulator, weights: Any) -> pd.DataFrame:
    """An input that was held has no draws, but the range of its prior shows its value."""
    posterior, names = data["posterior"], runs_of(emulator).inputs.names
    stored = {without_slash(str(name)): posterior[name] for name in posterior.data_vars}
    draws = {name: stored[without_slash(name)] for name in names if without_slash(name) in stored}
    table = pd.DataFrame({name: each.values.ravel() for name, each in draws.items()})
    for group in (data[name] for name in ("posterior", "sample_stats") if hasattr(data, name)):
        for name in group.data_vars:
            is_weight = weight_columns([name], emulator) or (
                isinstance(weights, str) and name == weights
            )
            if is_weight and group[name].size == len(table):
                table[name] = group[name].values.ravel()
    if hasattr(data, "constant_data") and "prior_range" in data["constant_data"]:
        ranges = data["constant_data"]["prior_range"].to_pandas()
        held = {name: low for name, (low, high) in ranges.items() if low == high}
        table = table.assign(**{name: held[name] for name in {*held} - {*table}})
    return table


def sampled_inputs(
    emulator: Emulator,
    inputs: Any,
    weights: Any,
    at: Mapping[str, Any],
    constraint: Constraint | None,
    count: int,
    generator: np.random.Generator,
) -> tuple[np.ndarray, float]:
    """Return at most so many points (points, inputs) in no order, and their effective number."""
    own = runs_of(emulator).inputs
    for name in at:
        check_choice("input in `at`", name, own.names)
    if inputs is None or (isinstance(inputs, Mapping) and "posterior" not in inputs):
        if not (weights is None or weights is False):
            raise InputError(
                "`weights` are those of draws. Give a table of draws, or leave them out."
            )
        space = EmulatorSet(emulator).space({**(inputs or {}), **at}, constraint)
        sequence = scipy.stats.qmc.Sobol(len(space.names), rng=generator)
        return space.values(first_allowed(space.allows, sequence, count)), count
    if isinstance(inputs, Match):
        table = inputs.points
    elif hasattr(inputs, "posterior"):
        table = _of_calibration(inputs, emulator, weights)
        table = to_levels(table, {name: own.levels[name] for name in {*own.levels} & {*table}})
    else:
        table, named = as_table(inputs, len(own.names))
        table = table if named else own.frame(own.match(inputs)[0])
    table = table.assign(**at)
    if missing := [name for name in own.names if name not in table]:
        raise InputError(f"There are no draws of {missing[0]}. Hold it with `at`, or --at.")
    shares = _weights(table, weights, emulator)
    if constraint is not None:
        allowed = check_constraint(constraint, table)
        table, shares = table[allowed], None if shares is None else shares[allowed]
    if len(table) < 2 or not (shares is None or shares.any()):
        raise InputError(f"There are {len(table)} draws of the inputs. Give many.")
    order = generator.permutation(len(table))
    if shares is None:
        return own.match(table.iloc[order[:count]])[0], min(count, len(table))
    # Systematic resampling gives each draw its share of the points, to within one.
    steps = (np.arange(count) + generator.random()) / count * shares.sum()
    rows = order[np.cumsum(shares[order]).searchsorted(steps).clip(max=len(order) - 1)]
    effective = shares.sum() ** 2 / (shares**2).sum()  # Kish's effective sample size.
    return own.match(table)[0][generator.permutation(rows)], min(count, effective)
