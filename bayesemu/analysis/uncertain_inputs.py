"""Samples of an emulator's inputs, from distributions, a table, a match or a calibration."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from bayesemu.data.attributes import units_of
from bayesemu.data.inputs import as_table
from bayesemu.data.labels import as_numbers, in_order_of, without_slash
from bayesemu.data.levels import to_levels
from bayesemu.design.importance import BATCHES, Tail, importance_sample
from bayesemu.design.joint import correlation_root, is_joint, is_normal, joint_values, margins_of
from bayesemu.design.space import Constraint, check_constraint
from bayesemu.emulator.emulator import Emulator, runs_of
from bayesemu.errors import InputError, check_choice, listing
from bayesemu.matching.match import Match
from bayesemu.numerics.weighted import systematic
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


def _weights(table: pd.DataFrame, given: Any, emulator: Emulator) -> np.ndarray:
    if given is None and (found := weight_columns(table.columns, emulator)):
        if len(found) > 1 or not _WEIGHT.fullmatch(found[0]):
            raise InputError(
                f"Are the draws weighted by {listing(map(repr, found))}? Name the column as "
                "`weights`, or --weights. If they are not weighted, give weights=False."
            )
        given = found[0]
    if given is None or given is False:
        return np.ones(len(table))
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


class Sample(NamedTuple):
    """Weighted points. The first few hundred are themselves a fair sample."""

    x: np.ndarray  # (points, inputs)
    noise: np.ndarray  # A normal score for each point, of the simulator's own noise.
    weights: np.ndarray  # They sum to 1.
    batches: np.ndarray  # Independent parts of it, whose scatter gives the sampling error.
    grains: np.ndarray  # The weight of each point together with any copies of it.
    effective: int  # The effective number of a table's draws, or else the number of points.


class Distributions:
    """Inputs with known distributions, as a function of normal scores. The noise has the last."""

    def __init__(
        self, emulator: Emulator, given: Mapping[Any, Any], constraint: Constraint | None
    ) -> None:
        self.space = EmulatorSet(emulator).space(margins_of(given), constraint)
        self.size = len(self.space.names) + 1
        self._root = correlation_root(given, self.space.names)

    def _unit(self, normal: np.ndarray) -> np.ndarray:
        return np.asarray(special.ndtr(normal[:, :-1] @ self._root.T))

    def values(self, normal: np.ndarray) -> np.ndarray:
        return self.space.values(self._unit(normal))

    def allows(self, normal: np.ndarray) -> np.ndarray:
        return self.space.allows(self._unit(normal))

    def sample(self, count: int, generator: np.random.Generator, tails: Sequence[Tail]) -> Sample:
        normal, weights, batches = importance_sample(
            self.size, count, generator, tails, self.allows
        )
        return Sample(self.values(normal), normal[:, -1], weights, batches, weights, len(normal))


def _by_group(inputs: Any, names: Sequence[str]) -> Mapping[Any, Any] | None:
    """Return the distributions by input or by tuple of inputs, or None if they are draws."""
    if inputs is None or (isinstance(inputs, Mapping) and "posterior" not in inputs):
        return inputs or {}
    if len(names) == 1 and hasattr(inputs, "ppf"):
        return {names[0]: inputs}
    return {tuple(names): inputs} if is_joint(inputs) or hasattr(inputs, "log_prob") else None


def _drawn(
    emulator: Emulator, given: Mapping[Any, Any], count: int, generator: np.random.Generator
) -> pd.DataFrame:
    """Tabulate draws, since a joint distribution that is not normal has no normal scores."""
    single = {name: each for name, each in given.items() if not isinstance(name, tuple)}
    space = EmulatorSet(emulator).space(single)
    table = space.frame(generator.random((count, len(space.names))))
    for names in (each for each in given if isinstance(each, tuple)):
        for name in names:
            check_choice("input", name, table.columns)
        table[[*names]] = joint_values(names, given[names], count, generator)
    return table


def _resampled(
    x: np.ndarray, shares: np.ndarray, batches: np.ndarray, count: int, generator: Any
) -> Sample:
    """Half of the points follow the weights and half do not, since a light draw may be a tail's."""
    shares = shares / shares.sum()
    order = generator.permutation(len(x))
    expected = count * (shares + (shares > 0) / np.count_nonzero(shares)) / 2
    copies = np.bincount(order[systematic(expected[order], count, generator)], minlength=len(x))
    rows = generator.permutation(np.repeat(np.arange(len(x)), copies))
    weights = shares[rows] / np.where(expected < 1, expected, copies)[rows]
    weights /= weights.sum()
    noise = special.ndtri((generator.permutation(count) + 0.5) / count)
    effective = round(min(count, 1 / (shares**2).sum()))  # Kish's effective sample size.
    return Sample(x[rows], noise, weights, batches[rows], weights * copies[rows], effective)


def read_inputs(
    emulator: Emulator,
    inputs: Any,
    weights: Any,
    at: Mapping[str, Any],
    constraint: Constraint | None,
    count: int,
    generator: np.random.Generator,
) -> Distributions | Sample:
    """Return the inputs' distributions, or else so many points from their draws."""
    own = runs_of(emulator).inputs
    for name in at:
        check_choice("input in `at`", name, own.names)
    if (given := _by_group(inputs, [name for name in own.names if name not in at])) is not None:
        if not (weights is None or weights is False):
            raise InputError(
                "`weights` are those of draws. Give a table of draws, or leave them out."
            )
        if all(is_normal(each) for names, each in given.items() if isinstance(names, tuple)):
            return Distributions(emulator, {**given, **at}, constraint)
        table = _drawn(emulator, given, count, generator)
    elif isinstance(inputs, Match):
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
        table, shares = table[allowed], shares[allowed]
    if (rows := len(table)) < 2 or not shares.any():
        raise InputError(f"There are {rows} draws of the inputs. Give many.")
    # A chain's neighbouring draws are alike, so they stay together. A table may have been sorted.
    places = np.arange(rows) if hasattr(inputs, "posterior") else generator.permutation(rows)
    return _resampled(own.match(table)[0], shares, places * BATCHES // rows, count, generator)
