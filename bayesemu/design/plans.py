"""The designs."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import scipy

from bayesemu.data.inputs import Inputs
from bayesemu.design.annealing import anneal
from bayesemu.design.discrete import Discrete
from bayesemu.design.question import PROBABILITY, Goal, Output, Question
from bayesemu.design.shares import fixed_sums
from bayesemu.design.space import Bounds, Constraint, Range, Space, first_allowed
from bayesemu.errors import InputError, check_choice, check_count
from bayesemu.limits import check_size

MOST_RUNS = 10**7
MOST_ANNEALED = 5000
COPIES = 4
# The middle of a stratum is often the edge of a finer one. This keeps rounding from deciding.
NUDGE = 1e-6


def _check(bounds: Bounds, runs: int, seed: int, most: int = MOST_RUNS) -> np.random.Generator:
    check_count("runs", runs, 1)
    check_count("seed", seed, 0)
    if runs > most:
        remedy = "Use `sobol`." if most < MOST_RUNS else "Ask for fewer."
        raise InputError(
            f"This design would have {runs:,} runs, and the limit is {most:,}. {remedy}"
        )
    check_size("This design", COPIES * runs * len(bounds), "Ask for fewer runs.")
    return np.random.default_rng(seed)


def latin_hypercube(
    bounds: Bounds,
    runs: int,
    *,
    maximin: bool = True,
    constraint: Constraint | None = None,
    seed: int = 0,
) -> pd.DataFrame:
    """One run in each of `runs` equally likely strata of every input, and all far apart.

    A constraint may leave no true hypercube. Each input then follows its share of what is
    allowed.

    Args:
        bounds: By input: (low, high), (low, high, "log"), (low, high, "integer"), a list of
            levels, or a distribution.
        runs: How many.
        maximin: Whether to spread the runs. Without it, the hypercube is a random one.
        constraint: Text such as "a < b", or a function from a DataFrame of runs to True or
            False.
        seed: Fixes the random numbers.

    Returns:
        The inputs (run, input).

    Examples:
        >>> be.design.latin_hypercube({"a": (0, 1), "scheme": ["old", "new"]}, 20)
    """
    space = Space(bounds, constraint)
    generator = _check(bounds, runs, seed, MOST_ANNEALED if maximin else MOST_RUNS)
    if maximin or constraint is not None:
        return space.frame(_batch(space, np.zeros((0, len(space.names))), runs, generator, maximin))
    return space.frame(scipy.stats.qmc.LatinHypercube(len(space.names), rng=generator).random(runs))


def sobol(
    bounds: Bounds, runs: int, *, constraint: Constraint | None = None, seed: int = 0
) -> pd.DataFrame:
    """The start of a scrambled Sobol sequence, which is most even at a power of 2.

    Args:
        bounds: By input: (low, high), (low, high, "log"), (low, high, "integer"), a list of
            levels, or a distribution.
        runs: How many.
        constraint: Text such as "a < b", or a function from a DataFrame of runs to True or
            False.
        seed: Fixes the random numbers.

    Returns:
        The inputs (run, input).

    Examples:
        >>> be.design.sobol(bounds, 32, constraint="q10 < sensitivity")
    """
    space = Space(bounds, constraint)
    sequence = scipy.stats.qmc.Sobol(len(bounds), rng=_check(bounds, runs, seed))
    return space.frame(first_allowed(space.allows, sequence, runs))


def halton(
    bounds: Bounds, runs: int, *, constraint: Constraint | None = None, seed: int = 0
) -> pd.DataFrame:
    """The start of a scrambled Halton sequence.

    Args:
        bounds: By input: (low, high), (low, high, "log"), (low, high, "integer"), a list of
            levels, or a distribution.
        runs: How many.
        constraint: Text such as "a < b", or a function from a DataFrame of runs to True or
            False.
        seed: Fixes the random numbers.

    Returns:
        The inputs (run, input).

    Examples:
        >>> be.design.halton(bounds, 30)
    """
    space = Space(bounds, constraint)
    sequence = scipy.stats.qmc.Halton(len(bounds), rng=_check(bounds, runs, seed))
    return space.frame(first_allowed(space.allows, sequence, runs))


def grid(
    bounds: Bounds, levels: int | Mapping[str, int], *, constraint: Constraint | None = None
) -> pd.DataFrame:
    """Every combination of evenly spaced levels, which for bounds include both ends.

    Args:
        bounds: By input: (low, high), (low, high, "log"), (low, high, "integer"), a list of
            levels, or a distribution.
        levels: How many for each input, or a dict of that by input.
        constraint: Text such as "a < b", or a function from a DataFrame of runs to True or
            False.

    Returns:
        The inputs (run, input).

    Examples:
        >>> be.design.grid(bounds, 3)
    """
    space = Space(bounds, constraint, sums=None)
    counts = levels if isinstance(levels, Mapping) else dict.fromkeys(space.names, levels)
    for name in counts:
        check_choice("input in `levels`", name, space.names)
    lines: list[np.ndarray] = []
    for name, margin in zip(space.names, space.margins, strict=True):
        if isinstance(margin, Discrete) and margin.levels:  # Every category has its runs.
            counts = {**counts, name: margin.values.size}
        check_count(f"The number of levels of {name}", counts.get(name), 1)
        _check(bounds, math.prod(line.size for line in lines) * counts[name], 0)
        steps = np.arange(counts[name])
        ends = isinstance(margin, Range) and counts[name] > 1
        lines.append(steps / steps[-1] if ends else (steps + 0.5) / steps.size)
        if isinstance(margin, Discrete):
            spaced = np.rint(np.linspace(0, margin.values.size - 1, steps.size)).astype(int)
            lines[-1] = margin.middles()[np.unique(spaced)] if steps.size > 1 else lines[-1]
    strides = np.cumprod([1, *(line.size for line in lines[::-1])])[::-1]
    rows = np.arange(strides[0])
    paces = zip(lines, strides[1:], strict=True)
    unit = np.column_stack([line[rows // step % line.size] for line, step in paces])
    if not (allowed := space.allows(unit)).any():
        raise InputError("The constraint allows no point of this grid. Loosen it, or add levels.")
    return space.frame(unit[allowed])


def extend(
    X: Any,
    bounds: Bounds,
    runs: int,
    *,
    emulator: Any = None,
    goal: Goal = None,
    output: Output = None,
    constraint: Constraint | None = None,
    probability: float = PROBABILITY,
    over: Bounds | None = None,
    seed: int = 0,
) -> pd.DataFrame:
    """New runs to add to those of X, with keys that follow on.

    They fill the strata that X leaves empty, far from its runs, so that a Latin hypercube stays
    one. Given an emulator, they are instead the runs that best serve the goal, and they keep
    away from where runs crash.

    Args:
        X: The inputs of the runs so far.
        bounds: By input: (low, high), (low, high, "log"), (low, high, "integer"), a list of
            levels, or a distribution.
        runs: How many.
        emulator: One that was fitted to them.
        goal: None for accuracy everywhere. "minimum" or "maximum", or a dict of those by output
            for a Pareto front. A number, to learn where the output crosses it. Or "quantile", to
            learn the value that the output stays below with this `probability`.
        output: The value that the goal is about, if a run has several: a name, or labels such as
            {"output": "rain", "time": 2100}.
        constraint: Text such as "a < b", or a function from a DataFrame of runs to True or
            False. With an emulator, text may name outputs too.
        probability: As in `optimise`, or else that of the quantile.
        over: As in `optimise`. The new runs have values of these inputs too, within any bounds.
        seed: Fixes the random numbers.

    Returns:
        The new runs' inputs. For an optimum, `attrs["gain"]` is the first one's expected
        improvement, in sds of the runs.

    Examples:
        >>> be.design.extend(X, bounds, 10, emulator=emulator)
        >>> be.design.extend(X, bounds, 2, emulator=emulator, goal=0.6, output={"time": 2000})
    """
    question = Question(goal, output, constraint, probability, over)
    if emulator is None and not (goal is None and output is None):
        raise InputError("A goal needs an emulator of the runs. Give `emulator`, or --emulator.")
    space = Space(whole := question.with_uncertain(bounds))
    clauses: Any = {}
    if emulator is not None:
        # Not on import, so that designs without an emulator need not wait for JAX.
        from bayesemu.design.goals import chosen_by
        from bayesemu.design.response import output_names

        constraint, clauses = question.split(space.names, output_names(emulator))
        for name in question.uncertain():
            check_choice("input in `over`", name, emulator.X)
    x = Inputs(space.names, {}, True, space.levels).match(X)[0]
    ranged = [at for at in range(len(space.names)) if at not in space.discrete]
    sums = fixed_sums(x[:, ranged], [space.names[at] for at in ranged])
    space = Space(whole, constraint, sums=sums)
    existing = space.unit_of(x)
    generator = _check(whole, runs, seed, max(MOST_ANNEALED - len(existing), 1))
    if emulator is None:
        unit, gain = _batch(space, existing, runs, generator, maximin=True), np.nan
    else:
        limited = {name: bounds[name] for name in question.uncertain() if name in (bounds or ())}
        within = Space(limited) if limited else None
        unit, gain = chosen_by(emulator, X, space, runs, question, clauses, within, generator)
    tables = [X] if emulator is None else [X, emulator.X]
    keyed = [
        one for one in tables if isinstance(one, pd.DataFrame) and one.index.dtype.kind in "iu"
    ]
    new = space.frame(unit, max((int(one.index.max()) + 1 for one in keyed), default=len(existing)))
    if not np.isnan(gain):
        new.attrs["gain"] = gain
    return new


def _batch(
    space: Space, existing: np.ndarray, runs: int, generator: np.random.Generator, maximin: bool
) -> np.ndarray:
    if space.constraint is not None:
        unit = first_allowed(
            space.allows, scipy.stats.qmc.Sobol(len(space.names), rng=generator), runs
        )
        return anneal(space.snapped(unit), existing, generator, space.allows) if maximin else unit
    fillers = {at: each.evening for at, each in space.discrete.items()}
    filled = (fillers.get(at, _new_levels)(column, runs) for at, column in enumerate(existing.T))
    columns = [generator.permutation(column) for column in filled]
    return anneal(np.column_stack(columns), existing, generator)


def _new_levels(taken: np.ndarray, runs: int) -> np.ndarray:
    """A value in each empty stratum, spaced evenly between the values that are taken."""
    taken = np.sort(taken[(taken >= 0) & (taken <= 1)])
    strata = taken.size + runs
    if not taken.size:
        return (np.arange(runs) + 0.5 + NUDGE) / runs
    own = np.minimum((taken * strata).astype(int), strata - 1)
    empty = np.setdiff1d(np.arange(strata), own)
    # Where the old runs share strata, more are empty than there are new runs.
    empty = empty[((np.arange(runs) + 0.5) * empty.size / runs).astype(int)]
    even = np.interp(empty, [-0.5, *own, strata - 0.5], [0, *taken, 1]) * strata
    return np.asarray(np.clip(even, empty + NUDGE, empty + 1 - NUDGE) / strata)
