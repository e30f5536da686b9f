"""Pilot outputs: a few that are fitted first, to decide how the many others are fitted."""

import numpy as np

from bayesemu.data.runs import Runs
from bayesemu.emulator import fitting
from bayesemu.emulator.model import Model
from bayesemu.fits.start import AFRESH, Start
from bayesemu.inference.options import FitOptions
from bayesemu.posterior.posterior import Posterior
from bayesemu.runtime import first_alone

Fitted = dict[str, Posterior]  # By the name of the piece.


def fit_each(
    model: Model, pieces: list[Runs], options: FitOptions, start: Start = AFRESH
) -> Fitted:
    each = first_alone(lambda piece: fitting.prepare(model, piece).fit(options, start), pieces)
    return {piece.name: posterior for piece, posterior in zip(pieces, each, strict=True)}


def scores_of(fitted: Fitted) -> np.ndarray:
    """Return each output's CRPS and its log density on runs left out, as two rows."""
    each = []
    for one in fitted.values():
        left_out = one.leave_one_out().distribution
        each.append(np.mean([left_out.crps(one.runs.y), left_out.log_density(one.runs.y)], axis=1))
    return np.hstack(each)
