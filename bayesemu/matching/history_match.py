"""History matching: rule out the inputs at which the simulator would miss the observations."""

import numbers
from dataclasses import replace
from typing import Any

import numpy as np

from bayesemu.design.space import Bounds, Constraint, Space
from bayesemu.errors import InputError, check_count, warn
from bayesemu.matching.implausibility import USUAL_CUTOFF, Region, Wave
from bayesemu.matching.match import Match
from bayesemu.matching.sifting import Sifted, sift
from bayesemu.matching.sketch import sketch_of
from bayesemu.misfit.components import FEW_VALUES, find_components
from bayesemu.observations.controls import holding
from bayesemu.observations.emulator_set import Emulators, EmulatorSet
from bayesemu.observations.locate import located
from bayesemu.observations.observations import Observations
from bayesemu.observations.table import Table
from bayesemu.runtime import blas_threads, float64, using

MOST_SAMPLES = 10**10
# A component that varies less over the runs than its errors rules nothing out, and only adds a
# degree of freedom to the χ² of the others.
LEAST_SIGNAL = 1.0


@float64()
def history_match(
    emulator: Emulators,
    observed: Observations,
    bounds: Bounds | None = None,
    *,
    samples: int = 10**5,
    cutoff: float | None = None,
    rank: int | None = None,
    multivariate: bool | None = None,
    noise: bool = True,
    constraint: Constraint | None = None,
    previous: Match | None = None,
    seed: int = 0,
    executor: Any = None,
) -> Match:
    """Draw candidates from `bounds`, and keep those whose implausibility is within the cutoff.

    Args:
        emulator: One, or a list or a dict of them.
        observed: The `Observations`.
        bounds: As for a design. An input without bounds spans its runs, and one that is given a
            single number is held there.
        samples: The number of candidates.
        cutoff: The greatest implausibility to keep, by default 3.
        rank: The default of 1 judges by the largest of the observations' implausibilities, and 2
            by the next.
        multivariate: Whether to judge the observations together, so that 97.5% of truths are
            kept however many there are. It is the default for over ten, unless `rank` is above 1.
        noise: Whether an observation is of one more run, with the runs' own noise. Give False if
            it is of the mean of a Monte Carlo simulator.
        constraint: Text such as "a < b", or a function from a DataFrame of runs to True or
            False.
        previous: The last wave's match, whose exclusions stay and whose bounds are the default.
        seed: Of the candidates.
        executor: Any pool or Dask client to work on.

    Returns:
        What is left.

    Examples:
        >>> be.history_match(emulator, observed, bounds, samples=10_000)
    """
    cutoff = USUAL_CUTOFF if cutoff is None else cutoff
    rank = 1 if rank is None else rank
    for name, value, least in (("samples", samples, 1), ("rank", rank, 1), ("seed", seed, 0)):
        check_count(name, value, least)
    if not isinstance(cutoff, numbers.Real) or not 0 < float(cutoff) < np.inf:
        raise InputError(f"cutoff must be a positive number, such as 3, not {cutoff!r}.")
    if samples > MOST_SAMPLES:
        raise InputError(
            f"{samples:,} candidates would take days, and the limit is {MOST_SAMPLES:,}. Ask for "
            "fewer: a region that they miss is searched for anyway."
        )
    if previous is not None and not isinstance(previous, Match):
        raise InputError("previous must be the result of an earlier history_match.")
    if multivariate and rank > 1:
        raise InputError("The multivariate implausibility has no rank. Give one or the other.")
    emulator_set = EmulatorSet(emulator, noise)
    seen = _with_repeats_pooled(located(observed, emulator_set), emulator_set)
    if rank > seen.size:
        raise InputError(f"rank is {rank}, but there are only {seen.size} observations.")
    earlier = () if previous is None else previous._region.waves
    before = [each for one in earlier for each in one.emulator_set.emulators]
    every = EmulatorSet([*before, *emulator_set.emulators])
    given = bounds if previous is None else previous._space.bounds | dict(bounds or {})
    common = {name: each for name, each in seen.settings.items() if not np.ptp(each)}
    space = every.space(holding(given, common, every), constraint, trusted=previous is not None)
    wave = Wave(emulator_set, seen, float(cutoff), rank, constraint, space.names)
    if multivariate or (multivariate is None and rank == 1 and seen.size > FEW_VALUES):
        # No one run has values at several settings, so those have no components.
        closed = seen.is_closed & (len(common) == len(seen.settings))
        found = (
            closed.any()
            and find_components(wave.sources, seen, space.names, closed, LEAST_SIGNAL)[0]
        )
        wave = replace(wave, multivariate=True, components=found or None)
        wave = replace(wave, sketch=sketch_of(wave))
    region = Region(space.names, (*(each.with_names(space.names) for each in earlier), wave))

    with blas_threads(1), using(executor):
        sifted = sift(region, space, samples, seed, _to_start_from(previous, space))
    match = Match(region, space, sifted, previous._sizes if previous else [])
    if not len(sifted.kept):
        warn(match._conflict())
    emulator_set.warn_of_crashes(space.values(sifted.kept), space.names, "what is left")
    return match


def _with_repeats_pooled(table: Table, emulator_set: EmulatorSet) -> Table:
    """Without stated errors, the scatter of repeats gives one variance to each series."""
    if table.has_error:
        return table.pooled()
    points, series = table.point_numbers(), emulator_set.series(table.places).codes
    repeats = np.bincount(points)[points]
    df = np.bincount(series, 1 - 1 / repeats)[series]
    if (table.is_closed & (df == 0)).any():
        raise InputError(
            "A match needs the observations' errors, or repeats that show them. Give `sd`, or "
            "--sd, or a column of that name, or `low` and `high`. An sd of 0 means exact."
        )
    squares = (table.value - np.bincount(points, table.value)[points] / repeats) ** 2
    variance = table.is_closed * np.bincount(series, squares)[series] / np.maximum(df, 1)
    return table._replace(sides=np.tile(variance, (2, 1)), has_error=True).pooled()


def _to_start_from(previous: Match | None, space: Space) -> Sifted | None:
    """Reuse the previous NROY sample only if the bounds are unchanged."""
    if previous is None or not previous.fraction or not previous._space.is_like(space):
        return None
    return previous._sifted
