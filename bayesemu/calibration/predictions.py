"""A calibration's `predictions` group: every output, at draws of the inputs."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesemu.calibration.draws import Sampled
from bayesemu.calibration.emulator_error import largest_covariance
from bayesemu.calibration.problem import Problem
from bayesemu.calibration.recovery import Recovered, recover
from bayesemu.data.levels import to_levels
from bayesemu.emulator.emulator import predictive_of, runs_of
from bayesemu.errors import InputError, listing
from bayesemu.inference.arviz_bridge import SAMPLES
from bayesemu.observations import controls, units
from bayesemu.observations.emulator_set import EmulatorSet
from bayesemu.observations.table import Places, firsts_of
from bayesemu.posterior.predictive import Predictive

SUFFIXES = ("", "_real", "_measured")
MOST_PROJECTIONS = 250  # Of each chain.
MOST_DEAR_PROJECTIONS = 256  # In all, from an emulator that is slow to predict.
PROJECTED_VALUES = 2**23
PROJECTED_AT_ONCE = 128
MOST_WORK = 1e12  # Draws that are recovered, times the cube of the points.
FEW_POINTS = 100  # So few are recovered at every draw.


def variable_names(emulator_set: EmulatorSet) -> list[str]:
    """Name each emulator's variable, avoiding the other names and every dimension."""
    layouts = [runs_of(each).layout for each in emulator_set.emulators]
    taken = {name for each in layouts for name in (*each.dims, *each.cells.coords)}
    names = emulator_set.names
    return [f"{one}_{at}" if one in (*names[:at], *taken) else one for at, one in enumerate(names)]


def _one_draw_each(
    predictive: Predictive, points: np.ndarray, noise: bool, generator: np.random.Generator
) -> np.ndarray:
    """Draw the outputs independently at each point, so that no emulator error is shared."""
    values = np.full((len(points), predictive.runs.width), np.nan)
    for start in range(0, len(points), PROJECTED_AT_ONCE):
        rows = np.arange(start, start + PROJECTED_AT_ONCE) % len(points)
        draws = predictive.joint(points[rows], noise).sample(4, generator)
        values[rows] = draws[np.arange(rows.size) % 4, np.arange(rows.size)]
    return values


def _affordable(problem: Problem, sampled: Sampled, settings: int) -> float:
    width = settings * sum(runs_of(each).width for each in problem.emulator_set.emulators)
    most = MOST_DEAR_PROJECTIONS if problem.is_dear else MOST_PROJECTIONS * len(sampled.x)
    return min(PROJECTED_VALUES / width, most)


def projections(problem: Problem, sampled: Sampled, generator: np.random.Generator) -> xr.Dataset:
    """Draw every output at evenly spaced draws of the inputs, with the emulator's own error."""
    emulator_set = problem.emulator_set
    kept = sampled.thinned(_affordable(problem, sampled, 1))
    x = pd.DataFrame(sampled.flat(kept)[0], columns=[*problem.space.names])
    variables = []
    for name, emulator in zip(variable_names(emulator_set), emulator_set.emulators, strict=True):
        runs = runs_of(emulator)
        own = x[[*runs.inputs.names]].to_numpy()
        values = _one_draw_each(predictive_of(emulator), own, problem.emulator_set.noise, generator)
        array = runs.layout.label(
            values.reshape(-1, kept.size, runs.width), pd.Index(kept), "chain"
        )
        array = array.rename(name).rename(run="draw")
        variables.append(array.reset_coords(drop=True) if len(emulator_set.names) > 1 else array)
    whole = xr.merge([each.to_dataset() for each in variables], join="outer", compat="no_conflicts")
    return whole.assign_coords(chain=np.arange(len(sampled.x)))


def _settings(problem: Problem, predict_at: Any) -> pd.DataFrame:
    """Return a row for each setting to predict at, with levels as their numbers."""
    observed, emulator_set = problem.table, problem.emulator_set
    if predict_at is None:
        table = pd.DataFrame(dict(observed.settings), range(observed.size))
        return table.iloc[firsts_of(observed.setting_numbers())].reset_index(drop=True)
    table = controls.as_settings(predict_at, "predict_at")
    table = units.converted_labels(table, units.of_labels(table), emulator_set)
    named = controls.controls_among([*table], emulator_set)
    if len(named) < table.shape[1] or {*named.values()} != {*observed.settings}:
        raise InputError(
            f"predict_at has {listing(table.columns, 20)}, but the observations have settings of "
            f"{listing(observed.settings, 20) or 'no input'}. Give it just those."
        )
    settings = controls.numbers_of(table.rename(columns=named), emulator_set)
    controls.warn_of_extrapolation(settings, emulator_set)
    return pd.DataFrame(settings, table.index if table.index.is_unique else None)


def _by_output(array: xr.DataArray, name: str) -> Iterator[tuple[str, xr.DataArray]]:
    if "output" not in array.dims:
        yield name, array.drop_vars("output", errors="ignore")
        return
    for own in array.transpose("output", ...):
        units = {"units": own["units"].item()} if "units" in own.coords else {}
        plain = own.drop_vars(["output", "units"], errors="ignore")
        yield str(own["output"].item()), plain.assign_attrs(units)


class BySetting:
    """The simulator, reality and new measurements, in every cell of the series that were observed.

    It is built before sampling, so that a request that is too large is refused at once.
    """

    def __init__(self, problem: Problem, predict_at: Any) -> None:
        self._problem = problem
        self._settings = settings = _settings(problem, predict_at)
        emulator_set = problem.emulator_set
        owners = range(len(emulator_set.emulators))
        each = [Places.of_cells(owner, emulator_set.predicted_cells(owner)) for owner in owners]
        every = Places(*map(np.concatenate, zip(*each, strict=True)))
        observed = np.flatnonzero(problem.series_of(every) >= 0)
        self._places = every.take(observed)
        repeated = settings.iloc[np.arange(len(settings)).repeat(observed.size)]
        places = every.take(np.tile(observed, len(settings)))
        self.points = problem.points.with_unobserved(places, repeated)
        largest_covariance(emulator_set.sources(self.points))

    def _kept(self, sampled: Sampled) -> np.ndarray:
        emulator_set = self._problem.emulator_set
        width = sum(runs_of(each).width for each in emulator_set.emulators)
        if width == self._places.owners.size and self.points.size <= FEW_POINTS:
            return np.arange(sampled.x.shape[1])
        affordable = _affordable(self._problem, sampled, len(self._settings))
        return sampled.thinned(min(MOST_WORK / self.points.size**3, affordable))

    def _unobserved(self, owner: int, x: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        """Draw the simulator (draws, settings, cells), wherever a series was not observed."""
        problem = self._problem
        whole = predictive_of(problem.emulator_set.emulators[owner])
        table = np.full((len(x), len(self._settings), whole.runs.width), np.nan)
        inputs = pd.DataFrame(x, columns=[*problem.space.names])[[*whole.runs.inputs.names]]
        for cells, piece in whole.split():
            if (problem.series_of(Places.of_cells(owner, cells)) < 0).any():
                for at, setting in enumerate(self._settings.to_dict("records") or [{}]):
                    own = inputs.assign(**setting)[inputs.columns].to_numpy()
                    table[:, at, cells] = _one_draw_each(
                        piece, own, problem.emulator_set.noise, generator
                    )
        return table

    def predict(
        self, sampled: Sampled, generator: np.random.Generator
    ) -> tuple[xr.Dataset, np.ndarray, Recovered]:
        """Return the group, the draws of each chain that it keeps, and what was recovered there."""
        problem, settings = self._problem, self._settings
        kept = self._kept(sampled)
        x, values = sampled.flat(kept)
        found = recover(problem, self.points, x, values, generator)
        new = np.s_[:, problem.points.size :]
        real = found.simulator[new] + found.discrepancy[new]
        variance = problem.by_series(problem.noise.stated) + values["noise_sd"] ** 2
        sd = np.sqrt(variance[:, problem.series_of(self.points.places)])[new]
        shape = len(SUFFIXES), len(sampled.x), kept.size, len(settings), -1
        drawn = np.reshape([found.simulator[new], real, generator.normal(real, sd)], shape)

        owners, cells, _ = self._places
        variables = []
        for owner, name in enumerate(variable_names(problem.emulator_set)):
            layout = runs_of(problem.emulator_set.emulators[owner]).layout
            table = np.full((*shape[:-1], layout.cells.size), np.nan)
            table[0] = self._unobserved(owner, x, generator).reshape(table.shape[1:])
            table[..., cells[owners == owner, 0]] = drawn[..., owners == owner]
            for suffix, own in zip(SUFFIXES, table, strict=True):
                array = layout.label(own, settings.index, *SAMPLES).rename(run="setting")
                each = _by_output(array, name)
                variables += [one.rename(output + suffix) for output, one in each if one.count()]
        whole = xr.merge(variables, join="outer", compat="no_conflicts").drop_attrs(deep=False)
        named = to_levels(settings.copy(), problem.emulator_set.levels).items()
        coords = {name: ("setting", np.asarray(own)) for name, own in named}
        return (
            whole.assign_coords(coords).assign_coords(chain=np.arange(shape[1]), draw=kept),
            kept,
            found,
        )
