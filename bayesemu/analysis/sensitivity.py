"""Which inputs matter: Sobol indices and main effects, with every error in their sds."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
import scipy
import xarray as xr
from scipy import special

from bayesemu.analysis import sobol
from bayesemu.design.importance import BATCHES, Tail, Weighted, heavy_tails, importance_sample
from bayesemu.design.search import has_distribution
from bayesemu.design.space import Bounds, Constraint, Space
from bayesemu.emulator.emulator import Emulator, predictive_of, runs_of
from bayesemu.errors import InputError, check_choice, check_count, listing, warn
from bayesemu.limits import check_size
from bayesemu.observations.emulator_set import Emulators, EmulatorSet
from bayesemu.posterior.predictive import joint_draws, moments
from bayesemu.runtime import float64

VALUES = 2**25  # Predicted values held at once.
JOINT_POINTS = 1024  # In one joint draw.
LEVELS = 16
MOST_SLICES = 48
EFFECT_ROWS = 256
DRAWN_EFFECT_ROWS = 16
OWN_NAMES = ("level", "value", "pair", "group")  # Y's dimensions give way to these.
LEADING = {"second": "pair", "group": "group"}
# The runs' greatest gap from a uniform distribution function, and their greatest rank correlation.
FARTHEST = 0.25
MOST_CORRELATION = 0.45


@float64()
def sensitivity(
    emulator: Emulators,
    bounds: Bounds | None = None,
    *,
    samples: int | None = None,
    draws: int = 40,
    pairs: bool = False,
    groups: Mapping[str, Sequence[str]] | None = None,
    constraint: Constraint | None = None,
    seed: int = 0,
) -> xr.Dataset:
    """Sobol indices `first` and `total` (input, ...), and `main_effect` (input, level, ...).

    A main effect is the mean output with one input held at `value`, less the overall mean. The
    results of several emulators are flattened along one `output` dimension.

    Args:
        emulator: One, or a list or a dict of them.
        bounds: The inputs' distribution, as in `history_match`.
        samples: Rounded up to a power of 2. By default 8,192, or fewer for large outputs.
        draws: Joint draws of the emulator, which give its part of each result's `_sd`.
        pairs: Whether to add `second` (pair, ...), the share of two inputs beyond their own.
        groups: Lists of inputs by name, for `group_first` and `group_total` (group, ...).
        constraint: The runs that count, as in `history_match`.
        seed: Of the samples and the draws.

    Returns:
        The indices, each with a `_sd` that holds the errors of the emulator and of sampling.

    Examples:
        >>> groups = {"slow": ["diffusivity", "q10"]}
        >>> be.sensitivity(emulator, bounds, samples=512, groups=groups)["group_total"]
    """
    check_count("draws", draws, 2)
    check_count("seed", seed, 0)
    emulator_set = EmulatorSet(emulator)
    space = emulator_set.space(bounds, constraint)
    for names, total in space.sums:
        raise InputError(
            f"Sobol indices move each input alone, but {listing(names)} sum to {total:g}. Fit "
            "without one of them, and constrain the sum of the rest."
        )
    cells = sum(runs_of(each).width for each in emulator_set.emulators)
    size = len(space.names)
    couples = [*combinations(np.flatnonzero(space.varies), 2)] if pairs else []
    sets = _sets(space, couples, groups or {})
    blocks = 2 + len(sets) * (1 + (constraint is not None))
    if samples is None:
        samples = int(np.clip(VALUES // (2 * cells * blocks), 128, 8192))
    check_count("samples", samples, 16)
    samples = 1 << (samples - 1).bit_length()
    check_size("This analysis", 3 * samples * blocks * cells, "Lower `samples`, or use `at`.")
    if not space.varies.any():
        raise InputError("Every input is held at one value. Give some of them bounds.")
    _warn_of_other_runs(emulator_set, space, bounds or {})
    generator = np.random.default_rng(seed)
    tails = [tail for one in emulator_set.emulators for tail in _tails(one, space, generator)]
    design = sobol.design(space, sets, samples, tails, generator)
    # The sweep of a main effect leaves out what is forbidden, so it starts from everywhere.
    rows = importance_sample(size, min(EFFECT_ROWS, samples // 8), generator, tails)
    split = partial(_by_kind, size, couples, bool(groups))
    each = [
        _indices(one, space, design, split, draws, generator)
        | _main_effects(one, space, rows, draws, generator)
        for one in emulator_set.emulators
    ]
    results = {name: np.concatenate([one[name] for one in each], axis=-1) for name in each[0]}

    shape: Any = runs_of(emulator_set.emulators[0]).layout.cells
    if len(each) > 1:
        widths = enumerate(runs_of(each).width for each in emulator_set.emulators)
        labels = [emulator_set.label(at, cell) for at, width in widths for cell in range(width)]
        shape = xr.DataArray(np.zeros(cells), {"output": labels})
    taken = {*shape.dims, *shape.coords}
    shape = shape.rename({name: f"output_{name}" for name in OWN_NAMES if name in taken})
    variables = {}
    for name, values in results.items():
        leading = (LEADING.get(name.partition("_")[0], "input"), "level")[: values.ndim - 1]
        variables[name] = (leading + shape.dims, values.reshape(values.shape[:-1] + shape.shape))
    held = space.values(np.tile(_levels()[:, None], size)).T
    coords = {"input": list(space.names), "value": (("input", "level"), held), **shape.coords}
    if couples:
        coords["pair"] = [f"{space.names[one]} & {space.names[other]}" for one, other in couples]
    coords |= {"group": list(groups)} if groups else {}
    named = {"output": str(shape.name)} if shape.name else {}
    return xr.Dataset(variables, coords, {"samples": samples, **named})


def _levels() -> np.ndarray:
    return (np.arange(LEVELS) + 0.5) / LEVELS


def _sets(space: Space, couples: list[Any], groups: Mapping[str, Sequence[str]]) -> np.ndarray:
    """The inputs (sets, inputs) of each index: each alone, then the pairs, then the groups."""
    if not isinstance(groups, Mapping) or any(
        isinstance(each, str) or not len(each) for each in groups.values()
    ):
        raise InputError('groups must be lists of inputs by name, such as {"ocean": ["a", "b"]}.')
    for name in (name for each in groups.values() for name in each):
        check_choice("input in `groups`", name, space.names)
    places = np.arange(len(space.names))
    marked = [np.isin(places, each) for each in (*places, *couples)]
    return np.array(marked + [np.isin(space.names, list(each)) for each in groups.values()])


def _by_kind(
    size: int, couples: list[Any], grouped: bool, indices: np.ndarray
) -> dict[str, np.ndarray]:
    first, total = indices
    found = {"first": first[:size], "total": total[:size]}
    end = size + len(couples)
    if couples:
        found["second"] = first[size:end] - first[np.array(couples)].sum(axis=1)
    return found | ({"group_first": first[end:], "group_total": total[end:]} if grouped else {})


def _warn_of_other_runs(emulator_set: EmulatorSet, space: Space, bounds: Bounds) -> None:
    """The distribution that the indices assume may not be the one that is meant."""
    for emulator in emulator_set.emulators:
        runs = runs_of(emulator)
        X = pd.DataFrame(runs.x, columns=list(runs.inputs.names))
        ranged = [at for at in np.flatnonzero(space.varies) if at not in space.discrete]
        X = X[[space.names[at] for at in ranged if space.names[at] in X]]
        chance = 2 / np.sqrt(len(X))
        X = X.loc[:, X.nunique() > 2]
        unit = (X - X.min()) / (X.max() - X.min())
        uneven = [
            name
            for name in X
            if name not in bounds
            and scipy.stats.kstest(unit[name], "uniform").statistic > max(FARTHEST, chance)
        ]
        if uneven:
            warn(
                f"The indices take {listing(uneven)} as uniform over the runs' range, but the "
                "runs are "
                'far from that. Give the bounds that you mean, such as (low, high, "log").'
            )
        together = np.triu(np.abs(X.corr("spearman").to_numpy()), 1)
        if space.constraint is None and together.max(initial=0) > max(MOST_CORRELATION, 2 * chance):
            pair = X.columns[list(np.unravel_index(together.argmax(), together.shape))]
            warn(
                f"The indices take the inputs as independent, but {listing(pair)} go together in "
                "the runs, so much of the region has none. Give a `constraint` that keeps to the "
                "runs."
            )


def _mean(emulator: Emulator, space: Space, unit: np.ndarray, cells: Any = None) -> np.ndarray:
    return moments(predictive_of(emulator), _points(emulator, space, unit), False, cells)[0]


def _points(emulator: Emulator, space: Space, unit: np.ndarray) -> np.ndarray:
    columns = [space.names.index(name) for name in runs_of(emulator).inputs.names]
    return space.values(unit)[:, columns]


def _tails(emulator: Emulator, space: Space, generator: np.random.Generator) -> list[Tail]:
    if not has_distribution(space).any():
        return []

    def values(cells: np.ndarray, normal: np.ndarray) -> np.ndarray:
        unit = special.ndtr(normal)
        return np.where(space.allows(unit)[:, None], _mean(emulator, space, unit, cells), np.nan)

    return heavy_tails(values, runs_of(emulator).width, len(space.names), generator)


def _indices(
    emulator: Emulator,
    space: Space,
    design: sobol.Design,
    split: Callable[[np.ndarray], dict[str, np.ndarray]],
    draws: int,
    generator: np.random.Generator,
) -> dict[str, np.ndarray]:
    # Joint draws are affordable at only some of the points. Their spread about the mean's own
    # result at those points stands for the spread at all.
    few = design.first_samples(1 << max((JOINT_POINTS // len(design.blocks)).bit_length() - 1, 4))
    centre = split(few.indices(_mean(emulator, space, few.points())))
    points = _points(emulator, space, few.points())
    drawn = joint_draws(predictive_of(emulator), points, False, draws, generator)
    others = [split(few.indices(each)) for each in drawn]
    results = {}
    for name, by_batch in split(design.indices(_mean(emulator, space, design.points()))).items():
        squares = np.mean([(each[name] - centre[name])[:, 0] ** 2 for each in others], axis=0)
        results[name] = by_batch.mean(axis=1)
        results[f"{name}_sd"] = np.hypot(np.sqrt(squares), _sampling_sd(by_batch.swapaxes(0, 1)))
    return results


def _sampling_sd(by_batch: np.ndarray) -> np.ndarray:
    """Return the sd of the t distribution that the mean of a few batches has."""
    spread = np.ma.masked_invalid(by_batch).std(axis=0, ddof=1).filled(0)
    return np.asarray(spread * np.sqrt((BATCHES - 1) / (BATCHES - 3) / BATCHES))


def _slices(space: Space, column: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the places at which an input is held, and their weights in the overall mean.

    The even levels are those that are shown. The overall mean comes from a Gauss rule after them.
    """
    margin = space.discrete.get(column)
    if margin is not None and margin.values.size <= MOST_SLICES:
        places, weights = margin.middles(), margin.chances
    elif has_distribution(space)[column]:
        nodes, weights = special.roots_hermitenorm(LEVELS)
        places = special.ndtr(nodes)
    else:
        places, weights = special.roots_sh_legendre(LEVELS)
    return np.append(_levels(), places), np.pad(weights, (LEVELS, 0))


def _swept(rows: np.ndarray, column: int, places: np.ndarray) -> np.ndarray:
    points = np.tile(rows, (places.size, 1))
    points[:, column] = np.repeat(places, len(rows))
    return points


def _effect(values: np.ndarray, counted: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The main effect at each level. It is NaN where the constraint forbids the level.

    `counted` (slices, rows) has each row's weight, or 0 where it is forbidden.
    """
    sums = np.einsum("src,sr->sc", values.reshape(*counted.shape, -1), counted)
    counts = counted.sum(axis=1, keepdims=True)
    overall = weights @ sums / (weights @ counts + 1e-300)
    return np.asarray(sums / np.where(counts, counts, np.nan) - overall)[:LEVELS]


def _main_effects(
    emulator: Emulator, space: Space, rows: Weighted, draws: int, generator: np.random.Generator
) -> dict[str, np.ndarray]:
    unit = special.ndtr(rows.normal)
    batches = [rows.batches == at for at in range(BATCHES)]
    effects, spreads = [], []
    for at in range(len(space.names)):
        places, weights = _slices(space, at)
        many = _swept(unit, at, places)
        counted = space.allows(many).reshape(places.size, -1) * rows.weights
        values = _mean(emulator, space, many).reshape(*counted.shape, -1)
        effects.append(_effect(values, counted, weights))
        by_batch = np.array([_effect(values[:, own], counted[:, own], weights) for own in batches])
        some = _points(emulator, space, _swept(unit[:DRAWN_EFFECT_ROWS], at, places))
        drawn = joint_draws(predictive_of(emulator), some, False, draws, generator)
        others = [_effect(each, counted[:, :DRAWN_EFFECT_ROWS], weights) for each in drawn]
        spreads.append(np.hypot(np.std(others, axis=0), _sampling_sd(by_batch)))
    return {"main_effect": np.array(effects), "main_effect_sd": np.array(spreads)}
