"""What follows from draws of the inputs: the groups of a calibration's ArviZ data."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesemu.calibration.model import CalibrationModel
from bayesemu.compilation.programs import compiled_plainly
from bayesemu.design.space import Space
from bayesemu.emulator.emulator import posterior_of, runs_of
from bayesemu.errors import warn
from bayesemu.inference.arviz_bridge import SAMPLES
from bayesemu.misfit.normals import in_order, predictor
from bayesemu.numerics.records import Array
from bayesemu.observations.emulator_set import EmulatorSet
from bayesemu.observations.table import Located, sources_of
from bayesemu.posterior.posterior import Posterior

MOST_PROJECTIONS = 250
PROJECTED_VALUES = 2**23
PROJECTED_AT_ONCE = 32
MOST_VALUES = 2**22  # Draws times observations.
# In sds. Among many observations some are always far out, so the first grows with their number.
WORST_MISS = 4.0
TYPICAL_MISS = 2.5

_each_by_itself = compiled_plainly(CalibrationModel.each_by_itself)


def thinned(draws: int, most: int) -> np.ndarray:
    return np.unique(np.linspace(0, draws - 1, max(most, 8)).astype(int))


def warn_of_misfit(misses: np.ndarray, labels: list[str]) -> None:
    best = np.abs(misses[(misses**2).sum(axis=1).argmin()])
    typical = np.sqrt(np.mean(best**2))
    one_misses = best.max() > WORST_MISS + np.log(best.size) / 2
    if one_misses or (typical > TYPICAL_MISS and best.size > 3):
        others = f", and all of them by {typical:.3g} on average" if best.size > 1 else ""
        warn(
            f"No inputs fit the observations: the best fit misses {labels[best.argmax()]} by "
            f"{best.max():.3g} sds{others}. The posterior only shows the least bad inputs. Check "
            "the observations' units and errors and the bounds, or allow a `discrepancy`."
        )


def of_observations(
    emulator_set: EmulatorSet,
    seen: Located,
    space: Space,
    model: CalibrationModel,
    x: np.ndarray,
    drawn: dict[str, Any],
    seed: int,
) -> dict[str, xr.Dataset]:
    """The observations, and at each draw their densities one by one, and a draw of each."""
    kept = thinned(x.shape[1], min(MOST_VALUES // (len(x) * seen.value.size), x.shape[1]))
    points = x[:, kept].reshape(-1, x.shape[2])
    flat = {name: drawn[name][:, kept].reshape(len(points), -1) for name in model.priors}
    predictors = [predictor(each, seen, space.names) for each in sources_of(emulator_set, seen)]
    normals = [one(points) for one in predictors]
    discrepancy = model.discrepancy_at(flat)
    mean, variance = in_order(normals, model.order)
    sd = np.sqrt(variance + discrepancy + np.where(mean > seen.value, model.above, model.below))
    warn_of_misfit((mean - np.clip(mean, *seen.ends())) / sd, seen.labels)

    generator = np.random.default_rng([seed, 1])
    simulated = np.hstack([one.drawn(points, generator) for one in predictors])[:, model.order]
    noise = discrepancy + np.minimum(model.below, model.above)
    simulated += np.sqrt(noise) * generator.standard_normal(mean.shape)

    densities = np.asarray(_each_by_itself(model, normals, discrepancy))
    return by_observation(seen, kept, densities, value=simulated)


def by_observation(
    seen: Located, kept: np.ndarray, densities: Array, **drawn: Array
) -> dict[str, xr.Dataset]:
    """Label arrays (draws, observations), of these draws of each chain. A range has no value."""
    shape = len(densities) // kept.size, kept.size, -1
    coords = {"chain": np.arange(shape[0]), "draw": kept, "observation": seen.labels}

    def group(**arrays: Array) -> xr.Dataset:
        dims = *SAMPLES, "observation"
        return xr.Dataset(
            {name: (dims, each.reshape(shape)) for name, each in arrays.items()}, coords
        )

    value = np.where(seen.is_range, np.nan, seen.value)
    return {
        "observed_data": xr.Dataset(
            {"value": ("observation", value)}, {"observation": seen.labels}
        ),
        "log_likelihood": group(value=densities),
        "posterior_predictive": group(**drawn),
    }


def constants(emulator_set: EmulatorSet, seen: Located, space: Space) -> xr.Dataset:
    """What plots need: each observation's sd and place, and the range of each input's prior."""
    by_emulator = variable_names(emulator_set)
    variables = []
    outputs = []
    steps = np.full(seen.value.size, np.nan)
    for at, (owner, cells, shares) in enumerate(zip(*seen.places, strict=True)):
        layout = runs_of(emulator_set.emulators[owner]).layout
        place = layout.place_of(cells)
        variables.append(by_emulator[owner])
        names = layout.cells.get_index("output") if "output" in place else None
        outputs.append("" if names is None else str(names[place["output"][0]]))
        if layout.time and {*place} <= {"output", layout.time}:
            steps[at] = place[layout.time] @ shares
    sd = np.sqrt(np.minimum(seen.below, seen.above) + seen.discrepancy)
    columns = {"sd": sd, "variable": variables, "output": outputs, "time_step": steps}
    columns |= dict(zip(("low", "high"), seen.ends(), strict=True))
    ends = space.box().values(np.tile([[0.001], [0.999]], len(space.names)))
    table = {name: ("observation", each) for name, each in columns.items()}
    coords = {"observation": seen.labels, "input": list(space.names)}
    return xr.Dataset(table | {"prior_range": (("end", "input"), ends)}, coords)


def variable_names(emulator_set: EmulatorSet) -> list[str]:
    """Each differs from the others, and from every dimension."""
    layouts = [runs_of(each).layout for each in emulator_set.emulators]
    taken = {name for each in layouts for name in (*each.dims, *each.cells.coords)}
    names = emulator_set.names
    return [f"{one}_{at}" if one in (*names[:at], *taken) else one for at, one in enumerate(names)]


def one_draw_each(
    posterior: Posterior, points: np.ndarray, generator: np.random.Generator
) -> np.ndarray:
    """One draw at each point. Each has its own, or all would share one error of the emulator."""
    values = np.full((len(points), posterior.runs.width), np.nan)
    for start in range(0, len(points), PROJECTED_AT_ONCE):
        rows = np.arange(start, start + PROJECTED_AT_ONCE) % len(points)
        draws = posterior.joint(points[rows], True).sample(4, generator)
        values[rows] = draws[np.arange(rows.size) % 4, np.arange(rows.size)]
    return values


def projections(emulator_set: EmulatorSet, space: Space, x: np.ndarray, seed: int) -> xr.Dataset:
    """Every output at evenly spaced draws of the inputs, with the emulator's own error."""
    width = sum(runs_of(each).width for each in emulator_set.emulators)
    room = PROJECTED_VALUES // (len(x) * width)
    kept = thinned(x.shape[1], min(room, MOST_PROJECTIONS))
    points = x[:, kept].reshape(-1, x.shape[2])
    generator = np.random.default_rng(seed)
    variables = dict[str, xr.DataArray]()
    for name, emulator in zip(variable_names(emulator_set), emulator_set.emulators, strict=True):
        own = points[:, [space.names.index(each) for each in runs_of(emulator).inputs.names]]
        values = one_draw_each(posterior_of(emulator), own, generator)
        by_chain = values.reshape(len(x), kept.size, -1)
        labelled = runs_of(emulator).layout.label(by_chain, pd.Index(kept), "chain")
        labelled = labelled.rename(run="draw").assign_coords(chain=np.arange(len(x)))
        own_coords = [each for each in labelled.coords if each not in labelled.dims]
        variables[name] = labelled.drop_vars(own_coords if len(emulator_set.names) > 1 else [])
    named = [each.rename(name).to_dataset() for name, each in variables.items()]
    return xr.merge(named, join="outer", compat="no_conflicts")
