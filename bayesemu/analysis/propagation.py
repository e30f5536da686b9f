"""The distribution of the output when the inputs are uncertain.

Each statistic is found from the emulator's mean at every sample, with the simulator's noise as one
more input. Joint draws of the emulator are affordable at only some samples, where they show how far
its own error could move that statistic. An interval adds the error of sampling to that.
"""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from bayesemu.analysis.outcomes import crossings, outcomes, tabulated, tails_of
from bayesemu.analysis.sampling_error import moment_errors, quantile_errors, share_errors
from bayesemu.analysis.uncertain_inputs import Distributions, Sample, read_inputs
from bayesemu.design.space import Constraint
from bayesemu.emulator.crashes import MOST_CHECKED
from bayesemu.emulator.emulator import EXTRAPOLATION_MARGIN, Emulator, predictive_of
from bayesemu.errors import InputError, check_count, check_share, warn
from bayesemu.limits import check_size
from bayesemu.numerics.weighted import mean_and_variance, systematic, weighted_quantiles
from bayesemu.observations.emulator_set import EmulatorSet
from bayesemu.posterior.predictive import Grouped, joint_draws
from bayesemu.runtime import float64

VALUES = 2**24  # Predicted values held at once.
SAMPLES = 2**14
RARE_SAMPLES = 2**16  # With a threshold or a far quantile, which few may pass.
FAR = 0.01  # The chance of lying beyond a far quantile.
JOINT_POINTS = 512
DRAWS = 200
MUCH_OUTSIDE = 0.1  # The share of the samples beyond the runs that draws a warning.
HELD = 1e-15  # The least doubt of a sample's side, so that some are always drawn.


def _summary(values: np.ndarray, weights: np.ndarray, quantiles: np.ndarray) -> np.ndarray:
    """Stack the mean, the variance and the quantiles over the samples."""
    found = weighted_quantiles(values, weights, quantiles)
    return np.vstack([*mean_and_variance(values, weights), found])


def _summaries(
    predictive: Grouped,
    sample: Sample,
    values: np.ndarray,
    smooth: np.ndarray,
    quantiles: np.ndarray,
    generator: np.random.Generator,
) -> np.ndarray:
    """Return draws (draws, statistics, cells). `smooth` is `values` without the noise."""
    some, weights = values[:JOINT_POINTS], sample.weights[:JOINT_POINTS]
    shift = _summary(values, sample.weights, quantiles) - _summary(some, weights, quantiles)
    noise, ends = some - smooth[:JOINT_POINTS], predictive.runs.ends()
    drawn = _draws(predictive, sample.x[:JOINT_POINTS], generator)
    return shift + [_summary((each + noise).clip(*ends), weights, quantiles) for each in drawn]


def _draws(predictive: Grouped, x: np.ndarray, generator: np.random.Generator) -> Any:
    distinct, rows = np.unique(x, axis=0, return_inverse=True)
    return (each[rows] for each in joint_draws(predictive, distinct, False, DRAWS, generator))


def _exceedances(
    predictive: Grouped,
    sample: Sample,
    thresholds: np.ndarray,
    sides: np.ndarray,
    generator: np.random.Generator,
) -> np.ndarray:
    """Return draws (draws, cells). They are made at samples whose side is unsure, with weights."""
    doubts = (1 + np.nan_to_num(sides, nan=1e9) ** 2 / 5) ** -2.5  # Like the tails of a t.
    doubts = sample.weights[:, None] * (doubts + HELD)
    # A rare output gets as many draws as any other.
    doubt = doubts @ (~np.isnan(sides[0]) / doubts.sum(axis=0))
    rows, times = np.unique(systematic(doubt, JOINT_POINTS, generator), return_counts=True)
    weights = times * sample.weights[rows] * doubt.sum() / JOINT_POINTS / doubt[rows]
    x = sample.x[rows]
    cut, below, above = tabulated(crossings, predictive, x, sample.noise[rows], thresholds)
    rest = sample.weights @ (sides > 0) - weights @ (sides[rows] > 0)
    drawn = [
        weights @ np.where(each > cut, above, below) for each in _draws(predictive, x, generator)
    ]
    return np.asarray((rest + drawn).clip(0, 1))


def _with_ends(draws: np.ndarray, errors: np.ndarray, level: float, limits: Any) -> np.ndarray:
    """Stack the estimate and its ends. `errors` are those of sampling, downwards and upwards."""
    middle, low, high = np.quantile(draws, [0.5, (1 - level) / 2, (1 + level) / 2], axis=0)
    down, up = np.hypot([middle - low, high - middle], errors)
    return np.array([middle, middle - down, middle + up]).clip(*limits)


def _thresholds(threshold: Any, predictive: Grouped) -> np.ndarray:
    by_output = predictive.runs.layout.by_output()
    given = threshold if isinstance(threshold, Mapping) else dict.fromkeys(by_output, threshold)
    given = {} if threshold is None else given
    values = np.full(predictive.runs.width, np.nan)
    for name, value in given.items():
        if name not in by_output or not isinstance(value, numbers.Real) or np.isnan(float(value)):
            raise InputError(f"threshold must be a number, or a dict of them by output: {given!r}.")
        values[by_output[name]] = value
    return values


def _warn_of_samples(emulator: Emulator, sample: Sample, generator: np.random.Generator) -> None:
    x = sample.x[systematic(sample.weights, MOST_CHECKED, generator)]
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
        inputs: Bounds or distributions as in `history_match`, a joint distribution from SciPy, a
            table of draws, a match, or a calibration. In a dict, a joint distribution has a tuple
            of names as its key. Alone, it is of the inputs in the order of `emulator.X`.
        weights: The draws' weights, or the name of their column. One whose name starts with "log"
            holds logarithms. By default a column such as `weight` is used, and False ignores it.
        threshold: A number, or a dict of them by output, for the chance of lying above it.
        quantiles: The probabilities of those that are wanted.
        at: Values at which to hold some inputs, such as the controls of a calibration.
        constraint: As in `history_match`.
        samples: The points at which to predict. By default 16,384, or 65,536 with a threshold or
            a far quantile, and fewer for large outputs.
        level: The chance that each interval holds the simulator's own figure.
        seed: Of the samples and the draws.

    Returns:
        `mean`, `sd`, `quantile` (probability, ...) and any `exceedance`, each labelled like one
        run, with a `_lower` and an `_upper` end from the errors of the emulator and of sampling.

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
    thresholds = _thresholds(threshold, predictive)
    far = wanted[np.minimum(wanted, 1 - wanted) < FAR]
    if samples is None:
        most = RARE_SAMPLES if far.size or threshold is not None else SAMPLES
        samples = int(np.clip(VALUES // width, 256, most))
    check_count("samples", samples, 2)
    check_size("This analysis", 8 * samples * width, "Lower `samples`.")
    generator = np.random.default_rng(seed)
    sample = read_inputs(emulator, inputs, weights, at or {}, constraint, samples, generator)
    sought = np.ones((2, width), bool)
    if isinstance(sample, Distributions):
        tails, sought = tails_of(predictive, sample, thresholds, far, generator)
        sample = sample.sample(samples, generator, tails)
    _warn_of_samples(emulator, sample, generator)

    values, smooth, *sides = tabulated(outcomes, predictive, sample.x, sample.noise, thresholds)
    limits = predictive.runs.ends()
    of_quantiles = quantile_errors(values, sample, wanted, far, sought[0], level)
    of_mean, of_variance = moment_errors(values, sample, level)
    draws = _summaries(predictive, sample, values, smooth, wanted, generator)
    ordered = np.sort(draws[:, 2:], axis=1)[:, wanted.argsort().argsort()]
    found = {
        "mean": _with_ends(draws[:, 0], of_mean, level, limits),
        "sd": np.sqrt(_with_ends(draws[:, 1], of_variance, level, (0, np.inf))),
        "quantile": _with_ends(ordered, of_quantiles, level, limits),
    }
    for each in sides:
        chances = _exceedances(predictive, sample, thresholds, each, generator)
        errors = share_errors(values, each > 0, sample, sought[1], level)
        found["exceedance"] = _with_ends(chances, errors, level, (0, 1))

    variables = {}
    for name, three in found.items():
        dims = ("probability",) * (three.ndim - 2) + cells.dims
        for suffix, each in zip(("", "_lower", "_upper"), three, strict=True):
            variables[name + suffix] = dims, each[..., cells.values]
    named = {"output": str(cells.name)} if cells.name else {}
    attrs = {"samples": sample.effective, "level": level, **named}
    return xr.Dataset(variables, {"probability": wanted, **cells.coords}, attrs)
