"""Bayesian calibration: the posterior of a simulator's inputs, given observations."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtr

from bayesemu.analysis.calibrated import constants, of_observations, projections
from bayesemu.analysis.calibration_model import CalibrationModel, UnknownDiscrepancy
from bayesemu.analysis.emulator_set import Emulators, EmulatorSet, Source
from bayesemu.analysis.observations import Located, Observations, located
from bayesemu.analysis.predicted import order_of, predictor
from bayesemu.analysis.reduction import FEW_VALUES, record_variance, reduce
from bayesemu.analysis.switches import as_drawn, quantiles_for_sampling, switches_of
from bayesemu.compilation.programs import compiled
from bayesemu.data.labels import time_axis
from bayesemu.design.space import KNOTS, Bounds, Space, tabulated
from bayesemu.emulator.emulator import runs_of
from bayesemu.errors import InputError, check_choice, counted, noting_warnings, warn
from bayesemu.inference import arviz_bridge, modes
from bayesemu.inference.arviz_bridge import SAMPLES
from bayesemu.inference.chains import run_chains
from bayesemu.inference.convergence import diagnose
from bayesemu.inference.optimise import minimise
from bayesemu.inference.options import FitOptions, read_options
from bayesemu.inference.target import posterior
from bayesemu.process.priors import Prior, describe
from bayesemu.process.settings import CORRELATION, POSITIVE, clean_prior
from bayesemu.runtime import blas_threads, float64

LEAST_RIVAL = 0.02  # The share of a mode that is worth a warning.
MOST_CORRELATED = 2000
OPEN_SIDE = 1e6  # An open side of a record has this many times the variance of the runs.


@float64()
def calibrate(
    emulator: Emulators,
    observed: Observations,
    bounds: Bounds | None = None,
    *,
    discrepancy: str | None = None,
    priors: Mapping[str, Any] | None = None,
    seed: int = 0,
    chains: int = 4,
    warmup: int = 300,
    draws: int = 1000,
    target_accept: float = 0.9,
    max_rounds: int = 3,
    starts: int = 32,
    progress: bool | None = None,
    **options: Any,
) -> Any:
    """Find how probable each setting of the inputs is, given the observations.

    Args:
        emulator: One, or a list or a dict of them.
        observed: The `Observations`.
        bounds: The inputs' priors, as in `history_match`.
        discrepancy: "independent", or "ar1" for errors that persist in time. Its variance is the
            observations' own if they have one, and is otherwise estimated.
        priors: Those of `discrepancy_sd`, and of `rho`, the correlation over one step.
        seed: Of the chains.
        chains: The number of NUTS chains.
        warmup: The tuning steps in each chain.
        draws: The draws that each chain keeps.
        target_accept: Raise it towards 1 against divergences.
        max_rounds: The most rounds of draws, for chains that mix slowly.
        starts: The starting points of the search for separate modes.
        progress: Whether to show a bar. By default, only in a terminal or a notebook.
        **options: There are no others. A mistyped one gets a suggestion.

    Returns:
        ArviZ data with a variable for each input in `posterior`, and the calibrated projections
        in `predictions`.

    Examples:
        >>> be.calibrate(emulator, observed, bounds, draws=200).posterior["sensitivity"].mean()
    """
    options |= {"chains": chains, "warmup": warmup, "draws": draws, "starts": starts}
    options |= {"target_accept": target_accept, "max_rounds": max_rounds, "progress": progress}
    settings = read_options({"seed": seed, **options}, ("nuts",))
    if discrepancy is not None:
        check_choice("discrepancy", discrepancy, ["independent", "ar1"])
    emulator_set = EmulatorSet(emulator)
    seen = located(observed, emulator_set)
    space = emulator_set.space(bounds)
    model = model_of(emulator_set, seen, space, discrepancy, priors or {})
    if clash := {*model.priors, *SAMPLES, "series"} & set(space.names):
        raise InputError(f"An input is named {clash.pop()!r}, which the results use. Rename it.")
    with noting_warnings() as notes, blas_threads(1):
        found = _results(emulator_set, seen, space, model, settings)
    found["posterior"].attrs["warnings"] = "\n".join(notes)
    return arviz_bridge.inference_data(found)


def _results(
    emulator_set: EmulatorSet,
    seen: Located,
    space: Space,
    model: CalibrationModel,
    options: FitOptions,
) -> dict[str, xr.Dataset]:
    drawn, statistics = _sample(model, options)
    groups = _series(emulator_set, seen)[0]
    seed = options.seed

    normal = np.moveaxis(drawn["normal"], -1, 0)
    x = np.stack([np.interp(normal[at], KNOTS, row) for at, row in enumerate(model.quantiles)], -1)
    if model.switches:
        x = _with_switches(model, x, {name: drawn[name] for name in model.priors}, seed)
    for at, margin in space.discrete.items():
        nearest = np.searchsorted(margin.values + 0.5, x[..., at])
        x[..., at] = margin.values[nearest.clip(max=margin.values.size - 1)]
    emulator_set.warn_of_crashes(x.reshape(-1, x.shape[2]), space.names, "the posterior")
    chains = {name: x[..., at] for at, name in enumerate(space.names) if space.varies[at]}
    coords = dict(zip(SAMPLES, map(np.arange, x.shape[:2]), strict=True))
    result = xr.Dataset({name: (SAMPLES, each) for name, each in chains.items()}, coords)
    for at, margin in space.discrete.items():
        if space.varies[at]:
            result[space.names[at]] = as_drawn(x[..., at], margin.levels, SAMPLES)
            # What is summed over has no chain, but its place in the sampler must still mix.
            chains[space.names[at]] = drawn["normal"][..., at]
    for name in model.priors:
        result[name] = xr.DataArray(drawn[name], coords | {"series": np.asarray(groups.categories)})
        for at, label in enumerate(groups.categories):
            chains[f"{name}[{label}]"] = drawn[name][..., at]
    convergence = diagnose(chains, statistics["diverging"])
    if complaints := convergence.complaints():
        warn(
            " ".join([*complaints, "If separate sets of inputs fit, history_match will show them."])
        )
    used = seen.counts()
    used += f", as {counted(model.reduction.count, 'component')}" if model.reduction else ""
    sample_stats = {name: (SAMPLES, each) for name, each in statistics.items()}
    return {
        "posterior": result.assign_attrs(convergence=str(convergence), observations=used),
        "sample_stats": xr.Dataset(sample_stats, coords),
        **of_observations(emulator_set, seen, space, model, x, drawn, seed),
        "constant_data": constants(emulator_set, seen, space),
        "predictions": projections(emulator_set, space, x, seed),
    }


@compiled
def _by_combination(model: CalibrationModel, x: Any, drawn: dict[str, Any]) -> Any:
    return jax.lax.map(lambda each: model.by_combination(*each), (x, drawn))


def _with_switches(
    model: CalibrationModel, x: np.ndarray, drawn: dict[str, np.ndarray], seed: int
) -> np.ndarray:
    """Each draw, with its discrete inputs drawn given the rest."""
    assert model.switches
    flat = jax.tree.map(lambda each: each.reshape(-1, *each.shape[2:]), (x, drawn))
    scores = np.asarray(_by_combination(model, *flat))
    chosen = (scores + np.random.default_rng([seed, 2]).gumbel(size=scores.shape)).argmax(axis=1)
    drawn_levels = np.asarray(model.switches.values)[chosen].reshape(x.shape)
    return np.where(model.switches.summed, drawn_levels, x)


def _series(emulator_set: EmulatorSet, seen: Located) -> tuple[pd.Categorical, np.ndarray]:
    """The output or series of each observation, and its time, or NaN."""
    names = []
    times = np.full(seen.value.size, np.nan)
    for at, (owner, cells, shares) in enumerate(zip(*seen.places, strict=True)):
        layout = runs_of(emulator_set.emulators[owner]).layout
        place = layout.place_of(cells)
        named = [dim for dim in ("output", "site") if dim in place]
        words = [str(layout.cells.get_index(dim)[place[dim][0]]) for dim in named]
        names.append(", ".join(words if "output" in place else [emulator_set.names[owner], *words]))
        if layout.time is not None and layout.cells.sizes[layout.time] > 1:
            clock = time_axis(layout.cells.get_index(layout.time))[0]
            times[at] = clock[place[layout.time]] @ shares
    return pd.Categorical(names, list(dict.fromkeys(names))), times


def _together(sources: list[Source], seen: Located, in_time: np.ndarray) -> np.ndarray:
    """Mark the observations that go into components. The rest keep their own distribution."""
    many = seen.value.size > FEW_VALUES
    together = np.full(seen.value.size, many or seen.covariance is not None)
    for source in sources:
        together[source.places] |= source.places.size > 1
    even = many | np.isclose(seen.below, seen.above, atol=0)
    return np.asarray(((together & even) | in_time) & np.isfinite(seen.below + seen.above))


def model_of(
    emulator_set: EmulatorSet,
    seen: Located,
    space: Space,
    discrepancy: str | None,
    given: Mapping[str, Any],
) -> CalibrationModel:
    sources = emulator_set.sources(seen.places)
    count = seen.value.size
    groups, times = _series(emulator_set, seen)
    if count > MOST_CORRELATED and discrepancy == "ar1":
        raise InputError(
            f"{count:,} observations would need a covariance of {8 * count**2 / 2**30:.2f} GB at "
            f'each step, and the limit is {MOST_CORRELATED:,}. Thin them, or use "independent".'
        )
    run_variance = np.zeros(count)
    for source in sources:
        run_variance[source.places] = np.nanvar(source.of_runs(), axis=0)
    codes = groups.codes.astype(int)
    priors = dict[str, Prior]()
    lags = None
    if discrepancy is not None and not seen.discrepancy.any():
        typical = np.bincount(
            codes, run_variance + np.minimum(seen.below, run_variance)
        ) / np.bincount(codes)
        priors["discrepancy_sd"] = Prior({"scale": np.sqrt(typical + 1e-300) / 2}, "HalfNormal")
    if discrepancy == "ar1":
        gaps = np.abs(times[:, None] - times) * (codes[:, None] == codes)
        if not (gaps > 0).any():
            raise InputError(
                'discrepancy="ar1" needs observations at several times. Use "independent".'
            )
        step = np.median(np.diff(np.unique(times[np.isfinite(times)])))
        lags = np.where(gaps > 0, gaps / step, 1e3) * (1 - np.eye(count))
        shape = np.full(codes.max() + 1, 1.5)
        priors["rho"] = Prior({"concentration1": shape, "concentration0": shape}, "Beta")
    for name, distribution in given.items():
        check_choice("parameter of this calibration", name, priors)
        domain = CORRELATION if name == "rho" else POSITIVE
        prior = describe(clean_prior(name, distribution, domain), name)
        priors[name] = jax.tree.map(lambda leaf: np.broadcast_to(leaf, codes.max() + 1), prior)

    floor = (1e-9 * seen.value) ** 2 + 1e-14 * run_variance + 1e-200
    below = np.where(np.isinf(seen.below), OPEN_SIDE * run_variance, seen.below) + floor
    above = np.where(np.isinf(seen.above), OPEN_SIDE * run_variance, seen.above) + floor
    together = _together(sources, seen, np.isfinite(times) & (lags is not None))
    reduction = None
    unknown_discrepancy = None
    if together.any():
        reduction, trailing = reduce(sources, seen, space.names, together)
        if priors:
            directions = np.vstack([reduction.projection, trailing.projection])
            record = _in_directions(seen, together, directions, floor)
            used_lags = None if lags is None else lags[np.ix_(together, together)]
            unknown_discrepancy = UnknownDiscrepancy(trailing, record, used_lags)
    quantiles = [
        quantiles_for_sampling(each, ndtr(KNOTS))
        if at in space.discrete
        else tabulated(each).quantiles
        for at, each in enumerate(space.margins)
    ]
    return CalibrationModel(
        quantiles=np.array(quantiles),
        predictors=tuple(predictor(each, seen, space.names, traced=True) for each in sources),
        places=tuple(each.places for each in sources),
        order=order_of(sources),
        below=below,
        above=above,
        discrepancy=seen.discrepancy,
        group=codes,
        alone=None if together.all() else 1.0 - together,
        reduction=reduction,
        unknown_discrepancy=unknown_discrepancy,
        priors=priors,
        switches=switches_of(space),
    )


def _in_directions(
    seen: Located, used: np.ndarray, directions: np.ndarray, floor: np.ndarray
) -> np.ndarray:
    """The records' covariance. A direction that only pads has a variance of 1."""
    matrix = directions * floor[used] @ directions.T + np.diag(~directions.any(axis=1))
    if seen.covariance is None:
        return np.asarray(matrix + directions * record_variance(seen, used) @ directions.T)
    return np.asarray(matrix + directions @ seen.covariance[np.ix_(used, used)] @ directions.T)


def _sample(
    model: CalibrationModel, options: FitOptions
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    guess = {"normal": np.zeros(len(model.quantiles))}
    for name, prior in model.priors.items():
        guess[name] = np.nan_to_num(np.asarray(prior.build().mean), nan=1.0, posinf=1.0)
    target, start = posterior(model, guess)
    generator = np.random.default_rng(options.seed)
    if not (optima := minimise(target, start, options.starts, generator, scatter=1.2)):
        raise InputError("The observations are impossible at every input tried. Check their units.")
    found = modes.distinct(target, optima)
    chains = run_chains(target, [each.optimum for each in found], generator, options, "Calibrating")
    if len(found) > 1:
        chains, mixed = modes.jump(target, found, chains, generator)
        if not mixed and found[1].share > LEAST_RIVAL:
            warn(
                f"The posterior has {len(found)} separate modes, and the draws may not give each "
                "its true share. history_match shows them all. Then calibrate within bounds around "
                "each."
            )
    return target.constrain(chains.positions), chains.statistics
