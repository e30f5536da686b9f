"""Sample a calibration's posterior, and label the draws."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from bayesemu.calibration.draws import Sampled, decoded, target_of
from bayesemu.calibration.importance import (
    GOOD_SHARE,
    LEAST_SHARE,
    log_ratios,
    through_surrogate,
)
from bayesemu.calibration.inputs import as_drawn
from bayesemu.calibration.model import CalibrationModel
from bayesemu.calibration.surrogate import Deferred
from bayesemu.design.space import Space
from bayesemu.errors import InputError, noting_warnings, warn
from bayesemu.inference import modes
from bayesemu.inference.arviz_bridge import SAMPLES, smooth_weights
from bayesemu.inference.chains import run_chains
from bayesemu.inference.convergence import diagnose
from bayesemu.inference.optimise import minimise
from bayesemu.inference.options import FitOptions
from bayesemu.inference.smc import effective_share, resampled

PILOT = FitOptions(chains=2, warmup=100, draws=100, max_rounds=1, starts=8, progress=False)
LEAST_RIVAL = 0.02  # The share of a mode that must not be misjudged.
LEAST_FOR_STUCK = 500  # Draws. Shorter chains may only need longer, as their R-hat then says.
# With more divergent draws than this share, a chain has stuck where the posterior narrows.
MOST_DIVERGENT = 0.01
CAREFUL_ACCEPT = 0.99


def sample(
    model: CalibrationModel, space: Space, options: FitOptions, is_pilot: bool = False
) -> Sampled:
    """Sample by NUTS. With a slow emulator, sample a surrogate and resample by importance."""
    if not isinstance(deferred := model.simulator, Deferred):
        return _by_nuts(model, space, options, is_pilot)
    generator = np.random.default_rng([options.seed, 3])
    quick, _, log_weights = through_surrogate(model, deferred.in_batches, space, generator)
    longer = 1 if effective_share(log_weights) > GOOD_SHARE else 2  # Uneven weights cost draws.
    sampled = _by_nuts(quick, space, replace(options, draws=longer * options.draws), is_pilot)
    ratios = log_ratios(quick, deferred.in_batches, *sampled.flat()).reshape(options.chains, -1)
    log_weights = smooth_weights(ratios.reshape(-1, 1))[0].reshape(ratios.shape)
    if effective_share(log_weights.ravel()) < LEAST_SHARE:
        return _by_nuts(replace(model, simulator=deferred.traced()), space, options, is_pilot)
    sampled.statistics["lp"] = sampled.statistics["lp"] + ratios
    # Each chain keeps its own draws in their order, so that R-hat and ESS still mean what they say.
    kept = np.array([resampled(each, options.draws, generator) for each in log_weights])
    result = sampled.taking(kept)
    # A kept draw is divergent if any step since the last kept draw was.
    counts = np.take_along_axis(sampled.statistics["diverging"].cumsum(axis=1), kept, 1)
    result.statistics["diverging"] = np.diff(counts, prepend=0) > 0
    return result


def _by_nuts(model: CalibrationModel, space: Space, options: FitOptions, is_pilot: bool) -> Sampled:
    generator = np.random.default_rng(options.seed)
    target, start = target_of(model)
    if not (optima := minimise(target, start, options.starts, generator, scatter=1.2)):
        raise InputError("The observations are impossible at every input tried. Check their units.")
    found = modes.distinct(target, optima)
    run = partial(run_chains, target, [each.optimum for each in found], generator)
    chains = run(options, "Calibrating")
    diverges = chains.statistics["diverging"].mean() > MOST_DIVERGENT
    if diverges and not is_pilot and options.target_accept < CAREFUL_ACCEPT:
        chains = run(replace(options, target_accept=CAREFUL_ACCEPT), "Calibrating in smaller steps")
    has_rival = False
    if len(found) > 1:
        chains, mixed = modes.jump(target, found, chains, generator)
        has_rival = not mixed and found[1].share > LEAST_RIVAL
    if not is_pilot:  # A pilot need only find typical inputs.
        _refuse_if_stuck(chains.positions, has_rival)
    sampled = decoded(target, chains.positions, space, np.random.default_rng([options.seed, 2]))
    return sampled._replace(statistics=chains.statistics)


def _refuse_if_stuck(positions: np.ndarray, has_rival: bool) -> None:
    """Refuse chains (chain, draw, parameter) with more variance between them than within.

    `has_rival` says that there is a second mode, which the jumps did not reach.
    """
    chains, draws, _ = positions.shape
    apart = (positions.mean(axis=1).var(axis=0) > positions.var(axis=1).mean(axis=0)).any()
    if (has_rival and (apart or chains == 1)) or (apart and draws >= LEAST_FOR_STUCK):
        raise InputError(
            "The chains stay in separate modes of the posterior, so they cannot give each its true "
            "share. history_match shows them all. Then calibrate within bounds around each."
        )


def pilot(model: CalibrationModel, space: Space) -> np.ndarray:
    """Return draws (draws, inputs) from short chains."""
    with noting_warnings(silent=True):
        return sample(model, space, PILOT, is_pilot=True).flat()[0]


def labelled(
    sampled: Sampled, space: Space, others: Mapping[str, xr.DataArray]
) -> dict[str, xr.Dataset]:
    """Return ArviZ's posterior and sample_stats. The `others` are (chain, draw, one more)."""
    x = sampled.x
    chains = {name: x[..., at] for at, name in enumerate(space.names) if space.varies[at]}
    coords = dict(zip(SAMPLES, map(np.arange, x.shape[:2]), strict=True))
    result = xr.Dataset({name: (SAMPLES, each) for name, each in chains.items()}, coords)
    for at, margin in space.discrete.items():
        if space.varies[at]:
            result[space.names[at]] = as_drawn(x[..., at], margin.levels, SAMPLES)
            # What is summed over has no chain, but its place in the sampler must still mix.
            chains[space.names[at]] = sampled.normal[..., at]
    for name, draws in others.items():
        result[name] = draws
        for at, label in enumerate(draws[draws.dims[-1]].values):
            if np.ptp(own := draws.values[..., at]):
                chains[f"{name}[{label}]"] = own
    convergence = diagnose(chains, sampled.statistics["diverging"])
    if complaints := convergence.complaints():
        warn(
            " ".join([*complaints, "If separate sets of inputs fit, history_match will show them."])
        )
    statistics = {name: (SAMPLES, each) for name, each in sampled.statistics.items()}
    return {
        "posterior": result.assign_attrs(convergence=str(convergence)),
        "sample_stats": xr.Dataset(statistics, coords),
    }
