"""What follows from a calibration's draws, as the groups of its ArviZ data."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from bayesemu.calibration.density import log_densities
from bayesemu.calibration.discrepancy import Values
from bayesemu.calibration.draws import Sampled
from bayesemu.calibration.emulator_error import INDEPENDENT, InComponents
from bayesemu.calibration.goodness import ErrorVariances, Goodness, advice
from bayesemu.calibration.model import CalibrationModel
from bayesemu.calibration.predictions import BySetting, projections, variable_names
from bayesemu.calibration.problem import EMULATOR_DRAWS, Problem
from bayesemu.calibration.recovery import Recovered
from bayesemu.calibration.sampling import labelled, pilot
from bayesemu.compilation.programs import compiled_plainly
from bayesemu.design.space import Space
from bayesemu.emulator.emulator import runs_of
from bayesemu.errors import counted, listing
from bayesemu.inference.arviz_bridge import SAMPLES
from bayesemu.misfit.normals import Normals
from bayesemu.misfit.simulator import simulator_of

MOST_VALUES = 2**22  # Draws times observations.
MOST_DEAR = 2048  # Draws, of an emulator that is slow to predict.
FEW_DRAWS = 32
CONFOUNDED = 2.0  # An input's posterior sd, over what it would be without a discrepancy.

_log_densities = compiled_plainly(log_densities)


def groups_of(
    problem: Problem,
    model: CalibrationModel,
    sampled: Sampled,
    by_setting: BySetting | None,
    seed: int,
) -> dict[str, xr.Dataset]:
    groups = labelled(sampled, problem.space, _parameters(problem, sampled))
    x, error = sampled.flat()[0], model.emulator_error
    problem.emulator_set.warn_of_crashes(x, problem.space.names, "the posterior")
    said = groups["posterior"].attrs
    said["observations"] = problem.table.in_words()
    if isinstance(error, InComponents):
        said["observations"] += f", as {counted(error.components.count, 'component')}"
    said["emulator_error"] = INDEPENDENT if error is None else error.in_words()
    if problem.is_experiment and problem.has_discrepancy:
        said["remark"] = _confounded(model, problem.space, x)

    most = min(MOST_VALUES / problem.table.size, MOST_DEAR if problem.is_dear else np.inf)
    kept, recovered = sampled.thinned(most), None
    if by_setting is None:
        groups["predictions"] = projections(problem, sampled, np.random.default_rng(seed))
    else:
        groups["predictions"], own, found = by_setting.predict(sampled, np.random.default_rng(seed))
        if problem.is_experiment:
            kept, recovered = own, found
    generator = np.random.default_rng([seed, 1])
    goodness, more = _of_observations(problem, model, sampled, kept, recovered, generator)
    best, shares = goodness.best, goodness.shares(error)
    floor = problem.noise.targets.softness + problem.noise.floor
    said["fit_status"], reason = goodness.judged(floor)
    said["chi_square"] = float(goodness.chi_squares[best])
    said["fit"] = "\n".join(filter(None, [reason, goodness.in_words(), advice(shares)]))
    point = {"best_point": ("input", sampled.flat(kept)[0][best])}
    constants = _constants(problem).assign(goodness.constants(shares) | point)
    return groups | more | {"constant_data": constants}


def _parameters(problem: Problem, sampled: Sampled) -> dict[str, xr.DataArray]:
    draws = {}
    for name in (each.name for each in problem.parameters if each.free().any()):
        ((dim, labels),) = problem.declarations[name].axes.items()
        coords = {dim: np.array(labels, str)}
        draws[name] = xr.DataArray(np.array(sampled.values[name]), coords, (*SAMPLES, dim))
    return draws


def _goodness(
    problem: Problem, model: CalibrationModel, x: np.ndarray, values: Values, normals: Normals
) -> Goodness:
    table, noise = problem.table, problem.noise
    mean, variance = normals.pooled()
    of_runs = np.zeros(table.size)
    if problem.emulator_set.noise:  # Their share of the emulator's variance changes little.
        some = slice(None, None, len(x) // FEW_DRAWS + 1)
        sources = [each._replace(noise=False) for each in problem.emulator_set.sources(table)]
        smooth = simulator_of(sources, table, problem.space.names, draws=EMULATOR_DRAWS)
        share = smooth.whole(x[some]).pooled()[1].sum(axis=0) / (
            variance[some].sum(axis=0) + 1e-300
        )
        of_runs = (1 - share).clip(0)
    stated = np.where(mean > np.clip(mean, *table.ends), table.sides[1], table.sides[0])
    stated = np.where(np.isinf(stated), table.sides.min(axis=0), stated)
    errors = ErrorVariances(
        emulator=variance * (1 - of_runs),
        run_noise=variance * of_runs,
        discrepancy=model.discrepancy.sd(values)[:, noise.point_of] ** 2 + 0 * mean,
        # At its mean, or the best draw would merely be that with the most noise.
        measurement=stated + noise.estimated(values["noise_sd"]).mean(axis=0),
    )
    return Goodness(table, mean, errors)


def _of_observations(
    problem: Problem,
    model: CalibrationModel,
    sampled: Sampled,
    kept: np.ndarray,
    recovered: Recovered | None,
    generator: np.random.Generator,
) -> tuple[Goodness, dict[str, xr.Dataset]]:
    """Return the goodness of fit, and ArviZ's groups of the observations at the `kept` draws.

    Log densities are marginal, or conditional on the other observations if `recovered`.
    """
    table, noise, at = problem.table, problem.noise, problem.noise.point_of
    x, values = sampled.flat(kept)
    simulator = problem.simulator(table, traced=False)
    normals = simulator.whole(x)
    goodness = _goodness(problem, model, x, values, normals)
    mean, discrepancy_sd = goodness.mean, np.sqrt(goodness.errors.discrepancy)
    estimated = noise.estimated(values["noise_sd"])
    targets = noise.targets.plus(estimated + discrepancy_sd**2)
    densities = np.asarray(_log_densities(normals, targets))
    if recovered is None:
        drawn = {}
        real = simulator.outputs(x, generator.standard_normal(mean.shape))
        real += discrepancy_sd * generator.standard_normal(mean.shape)
    else:
        drawn = {
            "simulator": recovered.simulator[:, at],
            "discrepancy": recovered.discrepancy[:, at],
        }
        real = drawn["simulator"] + drawn["discrepancy"]
        densities = np.where(table.is_closed, recovered.log_densities, densities)
    drawn["value"] = generator.normal(real, np.sqrt(noise.stated + estimated))
    drawn |= {"emulator_mean": mean, "residual": goodness.residuals}

    labels = {"observation": table.labels}
    coords = {"chain": np.arange(len(sampled.x)), "draw": kept, **labels}

    def group(**arrays: np.ndarray) -> xr.Dataset:
        shape = len(sampled.x), kept.size, -1
        shaped = {name: ((*coords,), each.reshape(shape)) for name, each in arrays.items()}
        return xr.Dataset(shaped, coords)

    value = np.where(table.is_range, np.nan, table.value)
    chi_squares = SAMPLES, goodness.chi_squares.reshape(-1, kept.size)
    return goodness, {
        "observed_data": xr.Dataset({"value": ("observation", value)}, labels),
        "log_likelihood": group(value=densities),
        "posterior_predictive": group(**drawn).assign(chi_square=chi_squares),
    }


def _confounded(model: CalibrationModel, space: Space, x: np.ndarray) -> str:
    """Name the inputs whose posterior would be far sharper, or elsewhere, without a discrepancy."""
    none = replace(model.discrepancy, size=0 * model.discrepancy.size)
    others = pilot(replace(model, discrepancy=none), space)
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


def _constants(problem: Problem) -> xr.Dataset:
    """What plots need: each observation's sd and place, and the range of each input's prior."""
    emulator_set, table, space = problem.emulator_set, problem.table, problem.space
    outputs, steps = np.full(table.size, "", object), np.full(table.size, np.nan)
    for owner, emulator in enumerate(emulator_set.emulators):
        layout = runs_of(emulator).layout
        _, cells, shares = table.places.take(mine := table.places.owners == owner)
        place = layout.place_of(cells)
        if "output" in place:
            outputs[mine] = layout.cells.get_index("output")[place["output"][:, 0]]
        if layout.time and {*place} <= {"output", layout.time}:
            steps[mine] = (place[layout.time] * shares).sum(axis=1)
    columns = {
        "sd": np.sqrt(table.sides.min(axis=0) + table.discrepancy),
        "variable": np.take(variable_names(emulator_set), table.places.owners),
        "output": outputs.astype(str),
        "time_step": steps,
        "low": table.ends[0],
        "high": table.ends[1],
    }
    known: dict[str, Any] = {name: ("observation", each) for name, each in columns.items()}
    known["prior_range"] = ("end", "input"), space.ends()
    coords = {"observation": table.labels, "input": list(space.names)}
    if problem.is_experiment and (position := emulator_set.coordinates(table)[0]).size:
        levels = {name: own for name, own in emulator_set.levels.items() if name in position}
        attrs = {f"levels of {name}": [*map(str, own)] for name, own in levels.items()}
        known["position"] = ("observation", "coordinate"), position.to_numpy(), attrs
        coords["coordinate"] = [*map(str, position)]
    return xr.Dataset(known, coords)
