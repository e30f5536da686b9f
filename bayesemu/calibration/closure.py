"""Closure tests: calibrate to runs that the emulator has not seen, and look for their inputs."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from bayesemu.calibration.importance import LEAST_SHARE, by_smc, through_surrogate
from bayesemu.calibration.inputs import unknowns_of
from bayesemu.calibration.model import CalibrationModel
from bayesemu.calibration.problem import Options, Problem
from bayesemu.calibration.surrogate import MOST_ROWS
from bayesemu.calibration.truths import Truths, held_out, new_runs
from bayesemu.design.space import Bounds, Space
from bayesemu.errors import InputError, check_count, check_share, counted, listing
from bayesemu.inference.progress import progress_bar
from bayesemu.inference.smc import effective_share
from bayesemu.kernels.kernel import Kernel
from bayesemu.numerics.gaussian import square_root
from bayesemu.observations.controls import holding
from bayesemu.observations.emulator_set import Emulators, EmulatorSet
from bayesemu.observations.locate import located
from bayesemu.observations.observations import Observations
from bayesemu.observations.table import Table
from bayesemu.runtime import blas_threads, float64

FALSE_ALARM = 0.01  # The chance that right intervals fail the test, or less.
FEWEST_TO_PASS = 8  # Truths.


@float64()
def closure_test(
    emulator: Emulators,
    observed: Observations,
    bounds: Bounds | None = None,
    *,
    X: Any = None,
    Y: Any = None,
    truths: int = 20,
    level: float = 0.95,
    noise: bool = True,
    likelihood: str = "auto",
    discrepancy: str | None = None,
    kernel: str | Kernel | None = None,
    estimate_noise: bool = False,
    priors: Mapping[str, Any] | None = None,
    fixed: Mapping[str, Any] | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> xr.Dataset:
    """Test whether a calibration to these observations would find inputs that are known.

    Each truth is a run that the emulator has not seen. Its outputs, with random errors like the
    observations', take the place of their values. Without `X` and `Y`, up to a quarter of the runs
    are held out, and the emulator is fitted once more without them.

    Args:
        emulator: One, or a list or a dict of them.
        observed: The `Observations`. Only their places and their errors are used.
        bounds: The inputs' priors, as in `calibrate`. The truths lie within them.
        X: The inputs of further runs, to take the truths from.
        Y: Their outputs.
        truths: The most runs to calibrate to.
        level: The share of truths that an interval should hold.
        noise: As in `calibrate`. If it is False, a truth's own noise is added to its errors.
        likelihood: As in `calibrate`, like the next five.
        discrepancy: The form of the simulator's error.
        kernel: The kernel of a "gp" discrepancy.
        estimate_noise: Whether to estimate further noise.
        priors: Priors of the parameters of the noise and the discrepancy.
        fixed: Values for any of those.
        seed: Fixes the random numbers.
        progress: Whether to show a bar. By default, only in a terminal or a notebook.

    Returns:
        For each input, the `coverage` of its intervals, and their mean `width` and
        `interval_score` as shares of its range. For each run too, the `truth` and the interval's
        `lower` and `upper` ends. The attributes give a `status` and a `verdict`.

    Examples:
        >>> be.closure_test(emulator, observed, bounds, truths=2)["width"]
    """
    check_count("truths", truths, 1)
    check_count("seed", seed, 0)
    check_share("level", level)
    options = Options(discrepancy, kernel, estimate_noise, priors, fixed, likelihood).checked()
    emulator_set = EmulatorSet(emulator, noise)
    table = located(observed, emulator_set)
    space = emulator_set.space(holding(bounds, table.settings, emulator_set))
    table = _to_imitate(table)
    if not _tested(space).any():
        raise InputError("A closure test needs a numerical input that is free. Give one a range.")
    generator = np.random.default_rng(seed)
    if X is None and Y is None:
        emulator_set, known = held_out(emulator_set, table, space, truths, generator)
    else:
        known = new_runs(emulator_set, table, space, truths, generator, X, Y)
    with blas_threads(1), progress_bar("Closure test", len(known.keys), progress) as advance:
        # Each truth's likelihood has the same errors, so their model is chosen once.
        widened = table._replace(sides=table.sides + known.noise)
        problem = Problem(emulator_set, widened, space, options)
        model = problem.model(problem.over_prior(), defer=True)
        intervals = []
        errors = _errors(table, known, generator) + _discrepancies(problem, known, generator)
        for x, value in zip(known.x, known.values + errors, strict=True):
            seen = widened._replace(ends=np.tile(value, (2, 1)))
            own = Problem(emulator_set, seen, _held_at(emulator_set, space, x), options)
            intervals.append(_interval(own, model, level, generator))
            advance(1)
    lower, upper = np.swapaxes(intervals, 0, 1)
    return _scored(space, known, lower, upper, level)


def _tested(space: Space) -> np.ndarray:
    """Mark the inputs that are free. A categorical one has no interval."""
    return np.asarray(space.varies & ~np.isin(space.names, [*space.levels]))


def _to_imitate(table: Table) -> Table:
    """Keep the observations that a run's outputs can replace: values with finite errors."""
    if table.setting_numbers().any():
        raise InputError(
            "No run has values at several settings of the controls, so none can stand for these "
            "observations. Test those at one setting."
        )
    if not (table.has_error and table.is_closed.any()):
        raise InputError("A closure test needs observed values with errors. Give their `sd`.")
    return table.take(np.flatnonzero(table.is_closed))._replace(settings={})


def _errors(table: Table, known: Truths, generator: np.random.Generator) -> np.ndarray:
    """Draw the errors (truths, observations) of the measurements."""
    white = generator.standard_normal(known.values.shape)
    if table.covariance is not None:
        return np.asarray(white @ square_root(table.covariance + np.diag(table.variance)).T)
    # A split normal. The simulator lies below the observation on the first side.
    below, above = np.sqrt(table.sides)
    lower = generator.random(white.shape) * (below + above) < below
    return np.asarray(np.abs(white) * np.where(lower, below, -above))


def _discrepancies(problem: Problem, known: Truths, generator: np.random.Generator) -> np.ndarray:
    """Draw any discrepancy whose size was stated, with the correlation of its form."""
    discrepancy, values = problem.discrepancy(problem.points), problem.stated_values()
    white = generator.standard_normal((len(known.keys), problem.points.size))
    if discrepancy.related is not None:
        white = white @ square_root(np.asarray(discrepancy.correlation(values))).T
    return np.asarray(discrepancy.sd(values) * white)[:, problem.noise.point_of]


def _held_at(emulator_set: EmulatorSet, space: Space, x: np.ndarray) -> Space:
    """Fix each input that the calibration holds still at its value in the true run."""
    held = {name: x[at, None] for at, name in enumerate(space.names) if not space.varies[at]}
    return emulator_set.space(holding(space.bounds, held, emulator_set), trusted=True)


def _interval(
    problem: Problem, model: CalibrationModel, level: float, generator: np.random.Generator
) -> np.ndarray:
    """Return the ends (2, inputs) of each input's central interval."""
    model = replace(model, unknowns=unknowns_of(problem.space), noise=problem.noise)
    exact, space, found = problem.deferred, problem.space, None
    if problem.points.size <= MOST_ROWS:
        found = through_surrogate(model, exact.in_batches, space, generator)
    if found and effective_share(found.log_weights) >= LEAST_SHARE:
        _, sampled, log_weights = found
    else:
        sampled = by_smc(replace(model, simulator=exact.traced()), space, generator, batched=False)
        log_weights = np.zeros(sampled.x.shape[1])
    ends, weights = [(1 - level) / 2, (1 + level) / 2], special.softmax(log_weights)
    return np.quantile(sampled.flat()[0], ends, axis=0, weights=weights, method="inverted_cdf")


def _scored(
    space: Space, known: Truths, lower: np.ndarray, upper: np.ndarray, level: float
) -> xr.Dataset:
    """Score intervals (truths, inputs)."""
    arrays = {"truth": known.x, "lower": lower, "upper": upper}
    result = xr.Dataset(
        {name: (("run", "input"), each) for name, each in arrays.items()},
        {"run": known.keys.to_numpy(), "input": [*space.names]},
    )
    kept = _tested(space)
    result, span = result.isel(input=kept), np.ptp(space.ends()[:, kept], axis=0)
    missed = abs(result["truth"] - result["truth"].clip(result["lower"], result["upper"]))
    width = result["upper"] - result["lower"]
    result = result.assign(
        coverage=(missed == 0).mean("run"),
        width=width.mean("run") / span,
        interval_score=(width + 2 / (1 - level) * missed).mean("run") / span,
    )
    status, verdict = _verdict(result["coverage"], len(known.keys), level)
    return result.assign_attrs(level=level, status=status, verdict=verdict)


def _verdict(coverage: xr.DataArray, count: int, level: float) -> tuple[str, str]:
    """Apply a binomial test. A run's inputs tend to be missed together, so it is one trial."""
    mean = float(coverage.mean())
    found = (
        f"In a closure test on {counted(count, 'run')}, {level:.0%} intervals held {mean:.0%} of "
        "the true inputs."
    )

    def chance(share: Any) -> Any:
        return special.betainc(count * (1 - share), count * share + 1, 1 - level)

    short = coverage["input"].values[chance(coverage.values) < FALSE_ALARM / coverage.size]
    if short.size or chance(mean) < FALSE_ALARM:
        which = f"those of {listing(short)}" if short.size else "they"
        return "failed", f"{found} So {which} are too narrow. Add runs, or improve the emulator."
    if count < FEWEST_TO_PASS:
        return "inconclusive", f"{found} Those runs are too few to tell."
    return "passed", found
