"""Bayesian calibration: the posterior of a simulator's inputs, given observations."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtr

from bayesemu.analysis.bank import Bank, Emulators, Source
from bayesemu.analysis.calibration_model import KNOTS, CalibrationModel
from bayesemu.analysis.observations import Located, Observations, located
from bayesemu.data.labels import time_axis
from bayesemu.design.space import Bounds, Space
from bayesemu.emulator.emulator import posterior_of, runs_of
from bayesemu.errors import InputError, check_choice, warn
from bayesemu.inference import arviz_bridge
from bayesemu.inference.arviz_bridge import SAMPLES
from bayesemu.inference.chains import run_chains
from bayesemu.inference.convergence import diagnose
from bayesemu.inference.optimise import Optimum, minimise
from bayesemu.inference.options import FitOptions, read_options
from bayesemu.inference.target import posterior
from bayesemu.process.priors import Prior, describe
from bayesemu.process.settings import CORRELATION, POSITIVE, clean_prior
from bayesemu.runtime import blas_threads, float64
from bayesemu.validation.diagnostics import simulate

EMULATOR_DRAWS, STARTS = 16, 24
MOST_CORRELATED = 2000
OPEN_SIDE = 1e6  # An open side of a record has this many times the variance of the runs.
MOST_PROJECTIONS, PROJECTED_VALUES, PROJECTED_AT_ONCE = 250, 2**23, 32


@float64()
def calibrate(
    emulator: Emulators,
    observed: Observations,
    bounds: Bounds | None = None,
    *,
    discrepancy: str | None = None,
    priors: Mapping[str, Any] | None = None,
    seed: int = 0,
    **options: Any,
) -> Any:
    """ArviZ data with a posterior variable per input, and calibrated projections in `predictions`.

    `bounds` gives the inputs' priors, as in `history_match`. `discrepancy` is "independent", or
    "ar1" for errors that persist in time. Its variance is the observations' own if they have one,
    and is otherwise estimated. `priors` may set those of `discrepancy_sd` and of `rho`, the
    correlation over one step. The options are those of NUTS in `Model.fit`.
    """
    settings = read_options({"seed": seed, "starts": STARTS, **options}, ("nuts",))
    if discrepancy is not None:
        check_choice("discrepancy", discrepancy, ["independent", "ar1"])
    bank = Bank(emulator)
    seen, space = located(observed, bank), bank.space(bounds)
    groups, times = _series(bank, seen)
    model = _model(bank, seen, space, groups, times, discrepancy, priors or {})
    if clash := {*model.priors, *SAMPLES, "series"} & set(space.names):
        raise InputError(f"An input is named {clash.pop()!r}, which the results use. Rename it.")
    with blas_threads(1):
        drawn, statistics = _sample(model, settings)

    x = np.stack(
        [np.interp(drawn["normal"][..., at], KNOTS, row) for at, row in enumerate(model.quantiles)],
        -1,
    )
    chains = {name: x[..., at] for at, name in enumerate(space.names) if space.varies[at]}
    coords = dict(zip(SAMPLES, map(np.arange, x.shape[:2]), strict=True))
    result = xr.Dataset({name: (SAMPLES, each) for name, each in chains.items()}, coords)
    for name in model.priors:
        result[name] = xr.DataArray(drawn[name], coords | {"series": np.asarray(groups.categories)})
        chains |= {
            f"{name}[{label}]": drawn[name][..., at] for at, label in enumerate(groups.categories)
        }
    if complaints := diagnose(chains, statistics["diverging"]).complaints():
        warn(
            " ".join([*complaints, "If separate sets of inputs fit, history_match will show them."])
        )
    return arviz_bridge.inference_data(
        {
            "posterior": result,
            "sample_stats": xr.Dataset(
                {name: (SAMPLES, each) for name, each in statistics.items()}, coords
            ),
            "observed_data": xr.Dataset(
                {"value": ("observation", seen.value)}, {"observation": seen.labels}
            ),
            "predictions": _projections(bank, space, x, seed),
        }
    )


def _series(bank: Bank, seen: Located) -> tuple[pd.Categorical, np.ndarray]:
    """The output or series of each observation, and its time, or NaN."""
    names, times = [], np.full(seen.value.size, np.nan)
    for at, (owner, cell) in enumerate(zip(seen.owners, seen.cells, strict=True)):
        layout = runs_of(bank.emulators[owner]).layout
        place = dict(zip(layout.dims, np.unravel_index(cell, layout.cells.shape), strict=True))
        words = [
            str(layout.cells.get_index(dim)[place[dim]])
            for dim in ("output", "site")
            if dim in place
        ]
        names.append(", ".join(words if "output" in place else [bank.names[owner], *words]))
        if layout.time is not None and layout.cells.sizes[layout.time] > 1:
            times[at] = time_axis(layout.cells.get_index(layout.time))[0][place[layout.time]]
    return pd.Categorical(names, list(dict.fromkeys(names))), times


def _emulator_correlation(sources: list[Source], count: int) -> np.ndarray | None:
    """Between the emulator's errors, from its joint draws near some of its runs."""
    if all(source.cells.size == 1 for source in sources):
        return None
    matrix, generator = np.eye(count), np.random.default_rng(0)
    for source in sources:
        runs = source.posterior.runs
        some = runs.take(generator.permutation(runs.count)[:8])
        some = replace(some, x=0.7 * some.x + 0.3 * some.x[::-1], known_variance=None)
        every = np.arange(source.posterior.width)
        draws = np.concatenate(
            [
                each[..., source.cells]
                for each in simulate(source.posterior, every, some, 500, generator)
            ]
        )
        draws -= draws[0].copy()  # So that what is known exactly comes to exactly 0.
        draws -= draws.mean(axis=0)
        unit = (draws / np.maximum(draws.std(axis=0), 1e-150)).reshape(-1, source.cells.size)
        matrix[np.ix_(source.places, source.places)] = unit.T @ unit / len(unit)
    np.fill_diagonal(matrix, 1)
    return matrix


def _model(
    bank: Bank,
    seen: Located,
    space: Space,
    groups: pd.Categorical,
    times: np.ndarray,
    discrepancy: str | None,
    given: Mapping[str, Any],
) -> CalibrationModel:
    sources, count = bank.sources(seen.owners, seen.cells), seen.value.size
    if count > MOST_CORRELATED:
        raise InputError(
            f"{count:,} observations would need a covariance of {8 * count**2 / 2**30:.2f} GB at "
            "each "
            f"step, and the limit is {MOST_CORRELATED:,}. Thin them, or calibrate to scores or "
            "sites."
        )
    spread = np.zeros(count)
    for source in sources:
        spread[source.places] = np.nanvar(source.posterior.runs.y[:, source.cells], axis=0)
    codes, priors, lags = groups.codes.astype(int), dict[str, Prior](), None
    if discrepancy is not None and not seen.discrepancy.any():
        typical = np.bincount(codes, spread + np.minimum(seen.below, spread)) / np.bincount(codes)
        priors["discrepancy_sd"] = Prior({"scale": np.sqrt(typical + 1e-300) / 2}, "HalfNormal")
    if discrepancy == "ar1":
        gaps = np.abs(times[:, None] - times) * (codes[:, None] == codes)
        if not (gaps > 0).any():
            raise InputError(
                'discrepancy="ar1" needs observations at several times. Use "independent".'
            )
        step = np.median(np.diff(np.unique(times[np.isfinite(times)])))
        lags = np.where(gaps > 0, gaps / step, 1e3) * (1 - np.eye(count))
        priors["rho"] = Prior(
            dict.fromkeys(("concentration1", "concentration0"), np.full(codes.max() + 1, 1.5)),
            "Beta",
        )
    for name, distribution in given.items():
        check_choice("parameter of this calibration", name, priors)
        prior = describe(
            clean_prior(name, distribution, CORRELATION if name == "rho" else POSITIVE), name
        )
        priors[name] = jax.tree.map(lambda leaf: np.broadcast_to(leaf, codes.max() + 1), prior)

    floor = (1e-9 * seen.value) ** 2 + 1e-14 * spread + 1e-200
    below, above = (
        np.where(np.isinf(side), OPEN_SIDE * spread, side) + floor
        for side in (seen.below, seen.above)
    )
    return CalibrationModel(
        quantiles=space.values(np.tile(ndtr(KNOTS)[:, None], len(space.names))).T,
        predictors=tuple(
            each.posterior.as_jax(True, each.cells, EMULATOR_DRAWS) for each in sources
        ),
        columns=tuple(np.array(each.columns(space.names)) for each in sources),
        order=np.argsort(np.concatenate([each.places for each in sources])),
        value=seen.value,
        below=below,
        above=above,
        discrepancy=seen.discrepancy,
        group=codes,
        emulator_correlation=_emulator_correlation(sources, count),
        record_correlation=None
        if seen.covariance is None
        else (seen.covariance + np.diag(floor)) / np.sqrt(np.outer(below, below)),
        lags=lags,
        priors=priors,
    )


def _sample(
    model: CalibrationModel, options: FitOptions
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    guess = {"normal": np.zeros(len(model.quantiles))}
    for name, prior in model.priors.items():
        guess[name] = np.nan_to_num(np.asarray(prior.build().mean), nan=1.0, posinf=1.0)
    target, start = posterior(model, guess)
    generator, modes = np.random.default_rng(options.seed), list[Optimum]()
    for mode in minimise(target, start, options.starts, generator, spread=1.0):
        # Chains start in different modes, if there are any, so that R-hat can tell.
        if all(np.abs(mode.position - other.position).max() > 0.2 for other in modes):
            modes.append(mode)
    if not modes:
        raise InputError("The observations are impossible at every input tried. Check their units.")
    chains = run_chains(target, modes, generator, options, "Calibrating")
    return target.constrain(chains.positions), chains.statistics


def _projections(bank: Bank, space: Space, x: np.ndarray, seed: int) -> xr.Dataset:
    """Every output at evenly spaced draws of the inputs, with the emulator's own error."""
    room = PROJECTED_VALUES // (len(x) * sum(posterior_of(each).width for each in bank.emulators))
    kept = np.unique(np.linspace(0, x.shape[1] - 1, np.clip(room, 8, MOST_PROJECTIONS)).astype(int))
    points, generator, variables = (
        x[:, kept].reshape(-1, x.shape[2]),
        np.random.default_rng(seed),
        dict[str, xr.DataArray](),
    )
    for name, emulator in zip(bank.names, bank.emulators, strict=True):
        own = points[:, [space.names.index(each) for each in runs_of(emulator).inputs.names]]
        values = np.full((len(own), posterior_of(emulator).width), np.nan)
        for start in range(0, len(own), PROJECTED_AT_ONCE):
            rows = np.arange(start, start + PROJECTED_AT_ONCE) % len(own)
            # Each point has its own draw, or all would share one error of the emulator.
            draws = posterior_of(emulator).sample(own[rows], True, 4, generator)
            values[rows] = draws[np.arange(rows.size) % 4, np.arange(rows.size)]
        labelled = runs_of(emulator).layout.label(
            values.reshape(len(x), kept.size, -1), pd.Index(kept), "chain"
        )
        labelled = labelled.rename(run="draw").assign_coords(chain=np.arange(len(x)))
        own_coords = [each for each in labelled.coords if each not in labelled.dims]
        variables[name if name not in variables else f"{name}_{len(variables)}"] = (
            labelled.drop_vars(own_coords if len(bank.names) > 1 else [])
        )
    named = [each.rename(name).to_dataset() for name, each in variables.items()]
    return xr.merge(named, join="outer", compat="no_conflicts")
