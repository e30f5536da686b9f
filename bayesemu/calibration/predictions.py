"""An experiment's simulator, reality and new measurements, at any settings."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesemu.calibration import results as calibrated
from bayesemu.calibration.discrepancy import Design, Points
from bayesemu.data.levels import to_levels
from bayesemu.emulator.emulator import posterior_of, runs_of
from bayesemu.errors import InputError, listing
from bayesemu.inference.arviz_bridge import SAMPLES
from bayesemu.observations import controls
from bayesemu.observations.emulator_set import Places
from bayesemu.observations.table import firsts_of

SUFFIXES = ("", "_real", "_measured")


def settings_to_predict(design: Design, predict_at: Any) -> pd.DataFrame:
    """Return a row for each, with levels as their numbers."""
    seen = design.seen
    if predict_at is None:
        table = pd.DataFrame(dict(seen.settings), range(seen.value.size))
        return table.iloc[firsts_of(seen.setting_numbers())].reset_index(drop=True)
    table = controls.as_settings(predict_at, "predict_at")
    named = controls.controls_among([*table], design.emulator_set)
    if len(named) < table.shape[1] or {*named.values()} != {*seen.settings}:
        raise InputError(
            f"predict_at has {listing(table.columns, 20)}, but the observations have settings of "
            f"{listing(seen.settings, 20) or 'no input'}. Give it just those."
        )
    settings = controls.numbers_of(table.rename(columns=named), design.emulator_set)
    controls.warn_of_extrapolation(settings, design.emulator_set)
    return pd.DataFrame(settings, table.index if table.index.is_unique else None)


def _places(owner: int, cells: np.ndarray) -> Places:
    return Places(np.full(cells.size, owner), cells[:, None], np.ones((cells.size, 1)))


def every_cell(design: Design, settings: pd.DataFrame) -> Points:
    """Return all the cells of the series that were observed, at each setting in turn."""
    each = [
        _places(owner, cells[np.isfinite(piece.runs.y).any(axis=0)])
        for owner, emulator in enumerate(design.emulator_set.emulators)
        for _, cells, piece in posterior_of(emulator).pieces
    ]
    places = Places(*map(np.concatenate, zip(*each, strict=True)))
    observed = np.flatnonzero(design.series_at(places) >= 0)
    repeated = {str(name): own.to_numpy().repeat(observed.size) for name, own in settings.items()}
    places = places.take(np.tile(observed, len(settings)))
    return Points(places, repeated, np.full(places.owners.size, np.nan))


def _unobserved(
    design: Design,
    owner: int,
    x: np.ndarray,
    settings: pd.DataFrame,
    generator: np.random.Generator,
) -> np.ndarray:
    """Draw the simulator (draws, settings, cells), in each piece that has a series not observed."""
    whole = posterior_of(design.emulator_set.emulators[owner])
    table = np.full((len(x), len(settings), whole.runs.width), np.nan)
    for _, cells, piece in whole.pieces:
        if (design.series_at(_places(owner, cells)) < 0).any():
            for at, setting in enumerate(settings.to_dict("records") or [{}]):
                points = pd.DataFrame(x, columns=[*design.space.names]).assign(**setting)
                own = points[[*whole.runs.inputs.names]].to_numpy()
                table[:, at, cells] = calibrated.one_draw_each(piece, own, generator)
    return table


def _by_output(array: xr.DataArray, name: str) -> Iterator[tuple[str, xr.DataArray]]:
    if "output" not in array.dims:
        yield name, array.drop_vars("output", errors="ignore")
        return
    for own in array.transpose("output", ...):
        units = {"units": own["units"].item()} if "units" in own.coords else {}
        plain = own.drop_vars(["output", "units"], errors="ignore")
        yield str(own["output"].item()), plain.assign_attrs(units)


def predictions(
    design: Design,
    settings: pd.DataFrame,
    points: Points,
    drawn: np.ndarray,
    x: np.ndarray,
    generator: np.random.Generator,
) -> xr.Dataset:
    """Label draws (suffixes, chain, draw, points), and add the outputs that were not observed."""
    emulator_set = design.emulator_set
    drawn = drawn.reshape(*drawn.shape[:3], len(settings), -1)
    owners, cells, _ = points.places.take(np.arange(drawn.shape[-1]))
    variables = []
    for owner, name in enumerate(calibrated.variable_names(emulator_set)):
        layout = runs_of(emulator_set.emulators[owner]).layout
        table = np.full((*drawn.shape[:-1], layout.cells.size), np.nan)
        table[0] = _unobserved(design, owner, x, settings, generator).reshape(table.shape[1:])
        table[..., cells[owners == owner, 0]] = drawn[..., owners == owner]
        for suffix, values in zip(SUFFIXES, table, strict=True):
            array = layout.label(values, settings.index, *SAMPLES).rename(run="setting")
            each = _by_output(array, name)
            variables += [own.rename(output + suffix) for output, own in each if own.count()]
    whole = xr.merge(variables, join="outer", compat="no_conflicts").drop_attrs(deep=False)
    named = to_levels(settings.copy(), emulator_set.levels).items()
    return whole.assign_coords({name: ("setting", np.asarray(own)) for name, own in named})
