"""How a field's scores are emulated: how many, and what each may borrow from the whole field."""

from dataclasses import replace

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import xarray as xr

from bayesemu import rules
from bayesemu.data import pca
from bayesemu.data.inputs import Inputs
from bayesemu.data.outputs import Layout
from bayesemu.data.pca import typical_cells
from bayesemu.data.runs import Runs
from bayesemu.emulator.fitting import fit_inside
from bayesemu.emulator.model import Model
from bayesemu.errors import noting_warnings
from bayesemu.inference.options import FitOptions
from bayesemu.kernels.family import family_of
from bayesemu.zoo.field_pca import checks
from bayesemu.zoo.series_gp.model import SeriesGP
from bayesemu.zoo.stack.model import members_of
from bayesemu.zoo.stationary import StationaryModel
from bayesemu.zoo.t_process import TProcess


def score_runs(runs: Runs, scores: np.ndarray) -> Runs:
    labels = pd.RangeIndex(1, scores.shape[1] + 1, name="component")
    cells = xr.DataArray(np.arange(len(labels)), [labels], name="score")
    layout = Layout(cells, None, named=True)
    return Runs(runs.x, scores, runs.keys, runs.inputs, layout, bounds_means=runs.bounds_means)


def _affordable(runs: Runs) -> Runs:
    return runs if runs.count <= rules.MOST_EXACT else runs.at_most(rules.SCREENING_RUNS, 0)


def _plain_trend(model: Model, runs: Runs) -> str:
    roomy = runs.count >= 2 * (runs.x.shape[1] + 2)
    return "linear" if roomy and getattr(model, "trend", "") != "constant" else "constant"


def shared_lengthscale(model: Model, runs: Runs, options: FitOptions) -> np.ndarray | None:
    """Fit one lengthscale to all cells, unless the user has set the lengthscale or its prior.

    One component alone says little about many lengthscales, and would overfit them.
    """
    runs = _affordable(runs)
    cells = typical_cells(runs.y, rules.POOLED_CELLS)
    own = "lengthscale" in {*model.priors, *model.fixed}
    model = members_of(model)[0]
    own |= "lengthscale" in {*model.priors, *model.fixed} or getattr(model, "roughness", "b") != "b"
    if not isinstance(model, StationaryModel) or own or model.groups or cells.size < 2:
        return None
    if not family_of(model.kernel, model.power, runs.inputs.names).learned(runs.x.shape[1]).any():
        return None
    layout = Layout(xr.DataArray(np.arange(cells.size), dims="time"), "time", named=False)
    # An input named "time" would clash with the series' own axis.
    inputs = Inputs(tuple(f"x{at}" for at in range(runs.x.shape[1])), {}, named=False)
    kernel = family_of(model.kernel, model.power, runs.inputs.names).kernel  # By position.
    shared = SeriesGP(kernel=kernel, trend=_plain_trend(model, runs), fixed={"rho": 0.5})
    with noting_warnings(silent=True):
        sampled = Runs(runs.x, runs.y[:, cells], runs.keys, inputs, layout)
        fitted = fit_inside(shared, sampled, replace(options, method="map"))
    return fitted.estimates.parameters()["lengthscale"].values[0, 0]


def pooled(model: Model, shared: np.ndarray | None, log_sd: float) -> Model:
    if shared is None:
        return model
    prior = dist.LogNormal(np.log(shared), log_sd)  # One that is set aside stays endless.
    return replace(model, priors={**model.priors, "lengthscale": prior})


def choose_count(
    model: Model,
    runs: Runs,
    found: pca.Decomposition,
    scores: np.ndarray,
    shared: np.ndarray | None,
    options: FitOptions,
) -> int:
    """Go by the left-out error of the whole field, from quick point fits of the leading scores."""
    enough = found.count_for(rules.ENOUGH_VARIANCE)
    most = min(enough, rules.MOST_SCREENED_COMPONENTS, max(runs.count // 3, 1))
    model = members_of(model)[0]
    quick = TProcess(kernel=getattr(model, "kernel", "matern52"), trend=_plain_trend(model, runs))
    some = _affordable(score_runs(runs, scores[:, :most]))
    with noting_warnings(silent=True):
        screening = pooled(quick, shared, rules.POOLED_LOG_SD)
        screened = fit_inside(screening, some, replace(options, method="map"))
    squares = ((some.y - screened.leave_one_out().distribution.moments()[0]) ** 2).mean(axis=0)
    # All the runs will do better than a sample, on the scores that are more than noise.
    squares *= np.where(squares < some.y.var(axis=0) / 2, some.count / runs.count, 1)
    return checks.best_count(found.scores, squares, rules.COMPONENT_GAIN)
