"""Calibrate to an experiment, and predict the simulator, reality and new measurements."""

from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr

from bayesemu.analysis import calibrated, controls
from bayesemu.analysis.emulator_set import EmulatorSet, Places
from bayesemu.analysis.experiment import Design, Form, Points, coordinates
from bayesemu.analysis.kennedy_ohagan import Experiment, Recovered
from bayesemu.analysis.located import Located, firsts_of
from bayesemu.analysis.unknowns import Sampled, labelled, sample
from bayesemu.compilation.programs import compiled
from bayesemu.data.levels import to_levels
from bayesemu.design.space import Space
from bayesemu.emulator.emulator import posterior_of, runs_of
from bayesemu.errors import InputError, listing
from bayesemu.inference.arviz_bridge import SAMPLES
from bayesemu.inference.options import FitOptions
from bayesemu.numerics.padding import to_multiple
from bayesemu.process.parameters import free_sites

MOST_WORK = 1e11  # Draws that are recovered, times the cube of the points.
DRAWS_AT_ONCE = 32
CONFOUNDED = 0.5  # The share of an input's posterior variance that the discrepancy explains.
MOST_PATTERNS = 10  # Of the discrepancy, that an input is regressed on.


def _new_settings(predict_at: Any, seen: Located, emulator_set: EmulatorSet) -> pd.DataFrame:
    if predict_at is None:
        table = pd.DataFrame(dict(seen.settings), range(seen.value.size))
        return table.iloc[firsts_of(seen.setting_numbers())].reset_index(drop=True)
    table = controls.as_settings(predict_at, "predict_at")
    named = controls.controls_among([*table], emulator_set)
    if len(named) < table.shape[1] or {*named.values()} != {*seen.settings}:
        raise InputError(
            f"predict_at has {listing(table.columns, 20)}, but the observations have settings of "
            f"{listing(seen.settings, 20) or 'no input'}. Give it just those."
        )
    settings = controls.numbers_of(table.rename(columns=named), emulator_set)
    controls.warn_of_extrapolation(settings, emulator_set)
    return pd.DataFrame(settings, table.index)


def _every_cell(design: Design, settings: pd.DataFrame) -> Points:
    """Return all that the series which were observed have, at each of these settings."""
    owners, cells = [], []
    for owner, emulator in enumerate(design.emulator_set.emulators):
        for _, own, piece in posterior_of(emulator).pieces:
            cells.append(own[np.isfinite(piece.runs.y).any(axis=0)])
            owners.append(np.full(cells[-1].size, owner))
    places = Places(
        np.concatenate(owners), np.concatenate(cells)[:, None], np.ones((sum(map(len, cells)), 1))
    )
    observed = np.flatnonzero(design.series_at(Points(places, {}, np.zeros(0))) >= 0)
    repeated = {str(name): each.to_numpy().repeat(observed.size) for name, each in settings.items()}
    places = places.take(np.tile(observed, len(settings)))
    return Points(places, repeated, np.full(places.owners.size, np.nan))


@compiled
def _recover(model: Experiment, draws: Any) -> Recovered:
    return jax.lax.map(lambda each: model.recover(*each), draws)


def _recovered(
    model: Experiment, x: np.ndarray, sites: Any, generator: np.random.Generator
) -> Recovered:
    white = generator.standard_normal((len(x), 3, model.simulator.order.size))
    rows = to_multiple(np.arange(len(x)), DRAWS_AT_ONCE).reshape(-1, DRAWS_AT_ONCE)
    each = [
        _recover(model, jax.tree.map(lambda leaf, own=own: leaf[own], (x, sites, white)))
        for own in rows
    ]
    return jax.tree.map(lambda *batches: np.concatenate(batches)[: len(x)], *each)


def confounded(inputs: pd.DataFrame, discrepancy: np.ndarray) -> list[str]:
    """Name the inputs whose draws mostly follow those of the discrepancy (draws, points)."""
    departures = discrepancy - discrepancy.mean(axis=0)
    patterns, sizes, _ = np.linalg.svd(departures / (departures.std(axis=0) + 1e-300), False)
    patterns = patterns[:, sizes > 1e-6 * sizes[0]][:, : min(MOST_PATTERNS, len(inputs) // 20)]
    centred = inputs - inputs.mean()
    explained = ((patterns.T @ centred.to_numpy()) ** 2).sum(axis=0)
    return [*inputs.columns[explained > CONFOUNDED * (centred**2).sum().to_numpy()]]


def _remark(names: list[str]) -> str:
    if not names:
        return ""
    return (
        f"The measurements cannot tell {listing(names)} from the discrepancy: another value fits "
        "as well, with a discrepancy that makes up for it. So that posterior rests on the priors, "
        "and may miss the physical value. Predictions of reality near the measurements still hold."
    )


def _unobserved(
    design: Design,
    owner: int,
    x: np.ndarray,
    settings: pd.DataFrame,
    generator: np.random.Generator,
) -> np.ndarray:
    """Draw the pieces (draws, settings, cells) that have any cell of a series not observed."""
    whole = posterior_of(design.emulator_set.emulators[owner])
    table = np.full((len(x), len(settings), whole.runs.width), np.nan)
    for _, cells, piece in whole.pieces:
        places = Places(np.full(cells.size, owner), cells[:, None], np.ones((cells.size, 1)))
        if (design.series_at(Points(places, {}, np.zeros(0))) < 0).any():
            for at, setting in enumerate(settings.to_dict("records") or [{}]):
                points = pd.DataFrame(x, columns=[*design.space.names]).assign(**setting)
                own = points[[*whole.runs.inputs.names]].to_numpy()
                table[:, at, cells] = calibrated.one_draw_each(piece, own, generator)
    return table


def _predictions(
    design: Design,
    more: Points,
    drawn: np.ndarray,
    x: np.ndarray,
    settings: pd.DataFrame,
    generator: np.random.Generator,
) -> xr.Dataset:
    """Label draws (3, chain, draw, points) of the simulator, of reality and of measurements."""
    emulator_set = design.emulator_set
    shape = *drawn.shape[:3], len(settings), -1
    owners, cells, _ = more.places.take(np.arange(more.variance.size // len(settings)))
    variables = {}
    for owner, name in enumerate(calibrated.variable_names(emulator_set)):
        layout = runs_of(emulator_set.emulators[owner]).layout
        table = np.full((*shape[:-1], layout.cells.size), np.nan)
        table[0] = _unobserved(design, owner, x, settings, generator).reshape(table.shape[1:])
        table[..., cells[owners == owner, 0]] = drawn.reshape(shape)[..., owners == owner]
        for suffix, values in zip(("", "_real", "_measured"), table, strict=True):
            array = layout.label(values, settings.index, *SAMPLES).rename(run="setting")
            outputs = (
                [(str(each["output"].item()), each) for each in array.transpose("output", ...)]
                if "output" in layout.dims
                else [(name, array)]
            )
            for output, each in outputs:
                units = (
                    {"units": each["units"].item()}
                    if "units" in each.coords and not each["units"].ndim
                    else {}
                )
                if each.notnull().any():
                    variables[output + suffix] = each.drop_vars(
                        ["output", "units"], errors="ignore"
                    ).assign_attrs(units)
    named = to_levels(settings.copy(), emulator_set.levels)
    whole = xr.merge(
        [each.rename(name) for name, each in variables.items()],
        join="outer",
        compat="no_conflicts",
        combine_attrs="override",
    )
    whole.attrs = {}
    return whole.assign_coords(
        {name: ("setting", np.asarray(each)) for name, each in named.items()}
    )


def _constants(design: Design) -> xr.Dataset:
    table = coordinates(design.emulator_set, design.seen)[0]
    levels = {
        f"levels of {name}": [*map(str, own)]
        for name, own in design.emulator_set.levels.items()
        if name in table
    }
    known = calibrated.constants(design.emulator_set, design.seen, design.space)
    where = xr.DataArray(
        table.to_numpy(),
        {"coordinate": np.array(table.columns, str)},
        ("observation", "coordinate"),
    )
    return known.assign(position=where).assign_attrs(levels) if table.size else known


def _parameters(
    design: Design, sampled: Sampled
) -> tuple[dict[str, np.ndarray], dict[str, xr.DataArray]]:
    """Return the draws of each, and with their labels those of any that was estimated."""
    values = {
        each.name: each.assemble(sampled.sites, sampled.x.shape[:2]) for each in design.parameters
    }
    axes = {name: dict(each.axes) for name, each in design.declarations.items()}
    free = [each.name for each in design.parameters if each.free().any()]
    coords = {
        name: {dim: np.array(labels, str) for dim, labels in axes[name].items()} for name in free
    }
    return values, {
        name: xr.DataArray(np.array(values[name]), coords[name], (*SAMPLES, *axes[name]))
        for name in free
    }


def of_experiment(
    emulator_set: EmulatorSet,
    seen: Located,
    space: Space,
    form: Form,
    predict_at: Any,
    options: FitOptions,
) -> dict[str, xr.Dataset]:
    design = Design(emulator_set, seen, space, form)
    settings = _new_settings(predict_at, seen, emulator_set)
    more = _every_cell(design, settings)
    predicting = design.model(more)  # Now, so that one that is too large is refused at once.
    guess = {site.name: site.value for site in free_sites(design.parameters)}
    sampled = sample(design.model(), guess, space, options)
    values, estimated = _parameters(design, sampled)
    groups = labelled(sampled, space, estimated, seen.counts())

    chains, count = sampled.x.shape[:2]
    size = predicting.simulator.order.size
    width = sum(runs_of(each).width for each in emulator_set.emulators) * len(settings)
    most = min(MOST_WORK // size**3, calibrated.PROJECTED_VALUES // width) // chains
    most = min(most, count if more.variance.size == width else calibrated.MOST_PROJECTIONS, count)
    kept = calibrated.thinned(count, int(most))
    x, sites, noise_sd = jax.tree.map(
        lambda each: np.concatenate(each[:, kept]), (sampled.x, sampled.sites, values["noise_sd"])
    )
    emulator_set.warn_of_crashes(x, space.names, "the posterior")
    generator = np.random.default_rng([options.seed, 1])
    found = _recovered(predicting, x, sites, generator)
    real = found.simulator + found.discrepancy
    series = predicting.discrepancy.series

    back = np.argsort(design.order)
    observed = design.point_of[back]
    noise = ~seen.is_range * (design.known_variance[back] + noise_sd[:, series[observed]] ** 2)
    gaps = found.mean[:, observed] - np.clip(found.mean[:, observed], *seen.ends())
    calibrated.warn_of_misfit(
        gaps / np.sqrt(found.variance[:, observed] + noise + 1e-300), seen.labels
    )
    groups |= calibrated.by_observation(
        seen,
        kept,
        found.log_densities[:, back],
        value=generator.normal(real[:, observed], np.sqrt(noise)),
        simulator=found.simulator[:, observed],
        discrepancy=found.discrepancy[:, observed],
    )
    inputs = pd.DataFrame(x, columns=[*space.names]).loc[:, space.varies]
    groups["posterior"].attrs["remark"] = _remark(
        confounded(inputs, found.discrepancy[:, np.unique(observed)])
    )

    new = slice(design.points.variance.size, None)
    noise = (design.by_series(design.known_variance) + noise_sd**2)[:, series[new]]
    drawn = np.array(
        [found.simulator[:, new], real[:, new], generator.normal(real[:, new], np.sqrt(noise))]
    )
    predictions = _predictions(
        design, more, drawn.reshape(3, chains, kept.size, -1), x, settings, generator
    )
    coords = {"chain": np.arange(chains), "draw": kept}
    return groups | {
        "constant_data": _constants(design),
        "predictions": predictions.assign_coords(coords),
    }
