"""The distribution of the output when the inputs are uncertain.

Each statistic is found from the emulator's mean at every sample. Joint draws of the emulator are
affordable at only some, where they show how far its own error could move that statistic.
"""

import numbers
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from bayesemu.analysis.uncertain_inputs import sampled_inputs
from bayesemu.design.space import Constraint
from bayesemu.distributions.distribution import Distribution
from bayesemu.distributions.predictor import Request
from bayesemu.emulator.emulator import EXTRAPOLATION_MARGIN, Emulator, predictive_of
from bayesemu.errors import InputError, check_count, check_share, warn
from bayesemu.limits import check_size
from bayesemu.observations.emulator_set import EmulatorSet
from bayesemu.posterior.predictive import Grouped, joint_draws, moments
from bayesemu.runtime import float64

VALUES = 2**24  # Predicted values held at once.
SAMPLES = 2**14
RARE_SAMPLES = 2**18  # With a threshold, which few may pass.
JOINT_POINTS = 512
DRAWS = 200
MUCH_OUTSIDE = 0.1  # The share of the samples beyond the runs that draws a warning.
FARTHEST = 1e6  # In sds.
HELD = 1e-12  # The least weight of a sample in being drawn.


def _summary(values: np.ndarray, quantiles: np.ndarray) -> np.ndarray:
    """Stack the mean, the variance and the quantiles over the samples."""
    return np.vstack([values.mean(axis=0), values.var(axis=0), np.quantile(values, quantiles, 0)])


def _sides(threshold: np.ndarray, rows: slice, predicted: Distribution) -> np.ndarray:
    """Return the mean, the chance of lying above the threshold, and how unsure that side is."""
    chance = doubt = 0.0
    for weight, latent, transform, limits in predicted.parts():
        mean, variance = latent.moments()
        crossing = threshold if limits is None else np.clip(threshold, *limits.thresholds)
        z = (mean - transform.nearest_latent(crossing)) / np.sqrt(variance + 1e-200)
        z = np.where(z == 0, -1e-9, z.clip(-FARTHEST, FARTHEST))
        if limits is not None:  # A value on a limit does not lie above that limit.
            z = np.where(threshold < limits.ends[0], FARTHEST, z)
            z = np.where(threshold >= limits.ends[1], -FARTHEST, z)
        chance += weight * special.ndtr(z)
        doubt += weight * (1 + z**2 / 5) ** -2.5  # Like the tails of a t distribution.
    return np.array([predicted.moments()[0], chance, doubt])


def _mean_and_sides(predictive: Grouped, x: np.ndarray, threshold: np.ndarray) -> np.ndarray:
    """Tabulate `_sides` as (3, points, cells), so that each point is predicted once."""
    table = np.full((3, len(x), threshold.size), np.nan)
    for cells, piece in predictive.split():
        measure: Any = partial(_sides, threshold[cells])
        table[..., cells] = piece.marginal(Request(True)).tabulate(x, measure)
    return table


def _exceedances(
    predictive: Grouped,
    x: np.ndarray,
    sides: list[np.ndarray],
    threshold: np.ndarray,
    generator: np.random.Generator,
) -> np.ndarray:
    """Return draws (draws, cells). They are made at samples whose side is unsure, with weights."""
    doubt = np.nan_to_num(sides[1]).sum(axis=1) + HELD
    # Systematic sampling takes each sample for certain whose share is large enough.
    steps = (np.arange(JOINT_POINTS) + generator.random()) / JOINT_POINTS * doubt.sum()
    rows, times = np.unique(np.cumsum(doubt).searchsorted(steps), return_counts=True)
    weights = times * doubt.mean() / JOINT_POINTS / doubt[rows]
    if len(x) <= JOINT_POINTS:
        rows, weights = np.arange(len(x)), np.full(len(x), 1 / len(x))
    above = (sides[0] > 0.5).astype(float)
    drawn = joint_draws(predictive, x[rows], True, DRAWS, generator)
    changes = np.array([weights @ ((each > threshold) - above[rows]) for each in drawn])
    return np.where(np.isnan(sides[0][0]), np.nan, above.mean(axis=0) + changes)


def _thresholds(threshold: Any, predictive: Grouped) -> np.ndarray:
    by_output = predictive.runs.layout.by_output()
    given = threshold if isinstance(threshold, Mapping) else dict.fromkeys(by_output, threshold)
    values = np.full(predictive.runs.width, np.nan)
    for name, value in given.items():
        if name not in by_output or not isinstance(value, numbers.Real) or np.isnan(float(value)):
            raise InputError(f"threshold must be a number, or a dict of them by output: {given!r}.")
        values[by_output[name]] = value
    return values


def _warn_of_samples(emulator: Emulator, x: np.ndarray) -> None:
    runs = predictive_of(emulator).runs
    low, high = runs.bounds()
    margin = EXTRAPOLATION_MARGIN * runs.spans()
    if (share := ((x < low - margin) | (x > high + margin)).any(axis=1).mean()) > MUCH_OUTSIDE:
        warn(f"Extrapolating: {share:.0%} of the inputs' draws lie outside the runs' range.")
    EmulatorSet(emulator).warn_of_crashes(x, runs.inputs.names, "the inputs' distribution")


@float64()
def propagate(
    emulator: Emulator,
    inputs: Any = None,
    *,
    weights: Any = None,
    threshold: float | Mapping[str, float] | None = None,
    quantiles: Sequence[float] = (0.025, 0.25, 0.5, 0.75, 0.975),
    at: Mapping[str, Any] | None = None,
    constraint: Constraint | None = None,
    samples: int | None = None,
    level: float = 0.95,
    seed: int = 0,
) -> xr.Dataset:
    """Carry the uncertainty of the inputs through to the outputs.

    Args:
        emulator: One.
        inputs: Bounds or distributions as in `history_match`, a table of draws, which may be
            correlated, a match, or a calibration.
        weights: The draws' weights, or the name of their column. One whose name starts with "log"
            holds logarithms. By default a column such as `weight` is used, and False ignores it.
        threshold: A number, or a dict of them by output, for the chance of lying above it.
        quantiles: The probabilities of those that are wanted.
        at: Values at which to hold some inputs, such as the controls of a calibration.
        constraint: As in `history_match`.
        samples: The most draws of the inputs to use. By default 16,384, or 262,144 with a
            threshold, and fewer for large outputs.
        level: The chance that each interval holds the simulator's own figure.
        seed: Of the samples and the draws.

    Returns:
        `mean`, `sd`, `quantile` (probability, ...) and any `exceedance`, each labelled like one
        run, and each with a `_lower` and an `_upper` end from the emulator's own error.

    Examples:
        >>> be.propagate(emulator, match, threshold=0.6)["exceedance"]
    """
    if not isinstance(emulator, Emulator):
        raise InputError(f"emulator must be one fitted emulator, not {emulator!r}.")
    check_count("seed", seed, 0)
    check_share("level", level)
    for each in (wanted := np.ravel(quantiles)):
        check_share("A quantile", each, 0.5)
    predictive = predictive_of(emulator)
    width, cells = predictive.runs.width, predictive.runs.layout.cells
    thresholds = None if threshold is None else _thresholds(threshold, predictive)
    if samples is None:
        samples = int(np.clip(VALUES // width, 256, SAMPLES if threshold is None else RARE_SAMPLES))
    check_count("samples", samples, 2)
    check_size("This analysis", 5 * samples * width, "Lower `samples`.")
    generator = np.random.default_rng(seed)
    x, effective = sampled_inputs(
        emulator, inputs, weights, at or {}, constraint, samples, generator
    )
    _warn_of_samples(emulator, x)

    if thresholds is None:
        mean = moments(predictive, x, True)[0]
    else:
        mean, *sides = _mean_and_sides(predictive, x, thresholds)
    shift = _summary(mean, wanted) - _summary(mean[:JOINT_POINTS], wanted)
    drawn = joint_draws(predictive, x[:JOINT_POINTS], True, DRAWS, generator)
    summaries = shift + np.array([_summary(each, wanted) for each in drawn])
    limited = summaries.clip(*predictive.runs.ends())  # The shift may have carried them past.
    draws = {"mean": limited[:, 0], "sd": np.sqrt(summaries[:, 1].clip(0))}
    draws["quantile"] = np.sort(limited[:, 2:], axis=1)[:, wanted.argsort().argsort()]
    if thresholds is not None:
        chances = _exceedances(predictive, x, sides, thresholds, generator).clip(0, 1)
        # So few samples may pass the threshold that their number is an error of its own.
        passed = np.nan_to_num(chances) * effective
        by_chance = generator.beta(passed + 0.5, effective - passed + 0.5)
        draws["exceedance"] = np.where(np.isnan(chances), np.nan, by_chance)

    variables = {}
    for name, values in draws.items():
        dims = ("probability",) * (values.ndim - 2) + cells.dims
        found = np.quantile(values, [0.5, (1 - level) / 2, (1 + level) / 2], axis=0)
        if name == "exceedance":
            found[0] = np.median(chances, axis=0)
            found = np.array([found[0], found[:2].min(axis=0), found[::2].max(axis=0)])
        for suffix, each in zip(("", "_lower", "_upper"), found, strict=True):
            variables[name + suffix] = dims, each[..., cells.values]
    named = {"output": str(cells.name)} if cells.name else {}
    attrs = {"samples": round(effective), "level": level, **named}
    return xr.Dataset(variables, {"probability": wanted, **cells.coords}, attrs)
