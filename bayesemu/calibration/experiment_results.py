"""Calibrate to an experiment, and give the results as ArviZ's groups."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
import xarray as xr

from bayesemu.calibration import results as calibrated
from bayesemu.calibration.discrepancy import Design, coordinates
from bayesemu.calibration.noise import Experiment, Recovered
from bayesemu.calibration.predictions import every_cell, predictions, settings_to_predict
from bayesemu.calibration.sampling import Sampled, labelled, sample
from bayesemu.compilation.programs import compiled
from bayesemu.design.space import Space
from bayesemu.emulator.emulator import runs_of
from bayesemu.errors import listing, noting_warnings
from bayesemu.inference.arviz_bridge import SAMPLES
from bayesemu.inference.options import FitOptions
from bayesemu.numerics.padding import to_multiple
from bayesemu.process.parameters import free_sites

MOST_WORK = 1e12  # Draws that are recovered, times the cube of the points.
# A short first run finds where the emulator's correlations are needed.
PILOT = FitOptions(chains=2, warmup=100, draws=100, max_rounds=1, starts=8, progress=False)
PRIOR_POINTS = 200
FEW_POINTS = 100  # So few are recovered at every draw.
DRAWS_AT_ONCE = 32
CONFOUNDED = 2.0  # An input's posterior sd, over what it would be without a discrepancy.


@compiled
def _recover(model: Experiment, draws: Any) -> Recovered:
    return jax.lax.map(lambda each: model.recover(*each), draws)


def _recovered(
    model: Experiment, x: np.ndarray, sites: Any, generator: np.random.Generator
) -> Recovered:
    def of_rows(rows: np.ndarray) -> Recovered:
        white = generator.standard_normal((rows.size, 3, model.simulator.order.size))
        return _recover(model, (*jax.tree.map(lambda leaf: leaf[rows], (x, sites)), white))

    batches = map(of_rows, to_multiple(np.arange(len(x)), DRAWS_AT_ONCE).reshape(-1, DRAWS_AT_ONCE))
    return jax.tree.map(lambda *each: np.concatenate(each)[: len(x)], *batches)


def _piloted(model: Experiment, guess: Any, space: Space) -> np.ndarray:
    with noting_warnings(silent=True):
        return np.concatenate(sample(model, guess, space, PILOT).x)


def _confounded(model: Experiment, guess: Any, space: Space, x: np.ndarray) -> str:
    """Name the inputs whose posterior would be far sharper, or elsewhere, without a discrepancy."""
    none = replace(model, discrepancy=replace(model.discrepancy, size=0 * model.discrepancy.size))
    others = _piloted(none, guess, space)
    moved = np.abs(x.mean(axis=0) - others.mean(axis=0)) > x.std(axis=0)
    changed = space.varies & (moved | (x.std(axis=0) > CONFOUNDED * others.std(axis=0)))
    if not changed.any():
        return ""
    names = np.array(space.names)[changed]
    pairs = zip(names, others.T[changed], strict=True)
    without = [
        f"{name} = {own.mean():.3g} ± {own.std():.2g}"
        for name, own in pairs
        if name not in space.levels
    ]
    return (
        f"The measurements cannot tell {listing(names)} from the discrepancy: other values fit as "
        "well, with a discrepancy that makes up for them. So the posterior leans on the priors, "
        "and may miss the physical values, though predictions near the measurements hold."
        + (f" With no discrepancy it would be {listing(without)}." if without else "")
    )


def _constants(design: Design) -> xr.Dataset:
    """Add what plots need: where each observation lies, and the names of any levels."""
    known = calibrated.constants(design.emulator_set, design.seen, design.space)
    table = coordinates(design.emulator_set, design.seen)[0]
    if not table.size:
        return known
    labels = {"coordinate": np.array(table.columns, str)}
    position = xr.DataArray(table.to_numpy(), labels, ("observation", "coordinate"))
    for name in design.emulator_set.levels.keys() & {*table}:
        position.attrs[f"levels of {name}"] = [*map(str, design.emulator_set.levels[name])]
    return known.assign(position=position)


def _parameters(design: Design, sampled: Sampled) -> dict[str, xr.DataArray]:
    draws = {}
    for each in design.parameters:
        ((dim, labels),) = design.declarations[each.name].axes.items()
        values = np.array(each.assemble(sampled.sites, sampled.x.shape[:2]))
        draws[each.name] = xr.DataArray(values, {dim: np.array(labels, str)}, (*SAMPLES, dim))
    return draws


def _kept(design: Design, model: Experiment, settings: int, shape: tuple[int, ...]) -> np.ndarray:
    """Choose the draws of each chain at which the simulator and the discrepancy are recovered."""
    chains, count = shape[:2]
    size = model.simulator.order.size
    width = settings * sum(runs_of(each).width for each in design.emulator_set.emulators)
    if design.points.variance.size + width == size <= FEW_POINTS:
        return np.arange(count)
    most = min(MOST_WORK / size**3, calibrated.PROJECTED_VALUES / width) / chains
    return calibrated.thinned(count, int(min(most, calibrated.MOST_PROJECTIONS)))


def _of_observations(
    design: Design,
    found: Recovered,
    noise: np.ndarray,
    kept: np.ndarray,
    generator: np.random.Generator,
) -> dict[str, xr.Dataset]:
    """`noise` is the estimated variance (draws, points)."""
    seen = design.seen
    back = np.argsort(design.order)
    at = design.point_of[back]
    variance = ~seen.is_range * (design.known_variance[back] + noise[:, at])
    sd = np.sqrt((found.variance + found.discrepancy_variance)[:, at] + variance + 1e-300)
    mean = found.mean[:, at]
    calibrated.warn_of_misfit((mean - np.clip(mean, *seen.ends())) / sd, seen.labels)
    return calibrated.by_observation(
        seen,
        kept,
        found.log_densities[:, back],
        value=generator.normal((found.simulator + found.discrepancy)[:, at], np.sqrt(variance)),
        simulator=found.simulator[:, at],
        discrepancy=found.discrepancy[:, at],
    )


def of_experiment(design: Design, predict_at: Any, options: FitOptions) -> dict[str, xr.Dataset]:
    space = design.space
    settings = settings_to_predict(design, predict_at)
    more = every_cell(design, settings)
    from_prior = space.values(np.random.default_rng(0).random((PRIOR_POINTS, len(space.names))))
    design.model(from_prior[:1], more)  # So that one that is too large is refused at once.
    guess = {site.name: site.value for site in free_sites(design.parameters)}
    typical = _piloted(design.model(from_prior), guess, space)
    fitted = design.model(typical)
    sampled = sample(fitted, guess, space, options)
    parameters = _parameters(design, sampled)
    estimated = {one.name: parameters[one.name] for one in design.parameters if one.free().any()}
    groups = labelled(sampled, space, estimated, design.seen.counts())

    model = design.model(typical, more)
    kept = _kept(design, model, len(settings), sampled.x.shape)
    drawn = sampled.x, sampled.sites, parameters["noise_sd"].values
    x, sites, noise_sd = jax.tree.map(lambda each: np.concatenate(each[:, kept]), drawn)
    design.emulator_set.warn_of_crashes(x, space.names, "the posterior")
    generator = np.random.default_rng([options.seed, 1])
    found = _recovered(model, x, sites, generator)
    if parameters["discrepancy_sd"].any():
        groups["posterior"].attrs["remark"] = _confounded(fitted, guess, space, x)
    series = model.discrepancy.series
    groups |= _of_observations(design, found, noise_sd[:, series] ** 2, kept, generator)

    real = found.simulator + found.discrepancy
    variance = (design.by_series(design.known_variance) + noise_sd**2)[:, series]
    each = np.array([found.simulator, real, generator.normal(real, np.sqrt(variance))])
    new = each[..., design.points.variance.size :].reshape(3, options.chains, kept.size, -1)
    predicted = predictions(design, settings, more, new, x, generator)
    predicted = predicted.assign_coords(chain=np.arange(options.chains), draw=kept)
    return groups | {"constant_data": _constants(design), "predictions": predicted}
