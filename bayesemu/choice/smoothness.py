"""Decide whether very dense runs are better fitted by a squared exponential kernel."""

from dataclasses import replace

import numpy as np

from bayesemu import rules
from bayesemu.emulator import fitting
from bayesemu.emulator.model import Model
from bayesemu.errors import Unfittable, noting_warnings
from bayesemu.inference.options import FitOptions
from bayesemu.posterior.joined import Joined
from bayesemu.posterior.tree import find
from bayesemu.runtime import float64
from bayesemu.zoo import LocalGP
from bayesemu.zoo.local_gp.binding import LocalPosterior


def _error(posterior: Joined) -> float:
    """Return the RMSE of reserved runs over the outputs' sd, as a geometric mean over outputs."""
    logs = []
    for one in find(posterior, LocalPosterior).values():
        y = one.runs.y
        if one.reserved.size and one.counted().any():
            errors = one.given_others(one.reserved).moments()[0] - y[one.reserved]
            logs.append(np.log(np.mean(errors**2) / y.var(axis=0).mean() + 1e-300) / 2)
    return float(np.exp(np.mean(logs))) if logs else np.inf


@float64()
def smoother_if_better(
    model: Model, posterior: Joined, options: FitOptions
) -> tuple[Model, Joined]:
    """Try the smoother kernel, if the Matérn kernel already predicts very well."""
    if not isinstance(model, LocalGP) or (error := _error(posterior)) > rules.SMOOTH_ERROR:
        return model, posterior
    smooth = replace(model, kernel="squared_exponential")
    try:
        with noting_warnings(silent=True):
            rival = fitting.fit_inside(smooth, posterior.runs, options)
    except Unfittable:
        return model, posterior
    return (smooth, rival) if rules.MOST_ERROR * _error(rival) < error else (model, posterior)
