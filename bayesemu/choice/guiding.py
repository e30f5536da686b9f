"""Warm starts for many outputs, from the winning members and the modes of the pilot outputs."""

from dataclasses import replace
from itertools import compress

import numpy as np

from bayesemu import rules
from bayesemu.choice.pilots import Fitted, fit_each, scores_of
from bayesemu.emulator.model import Model
from bayesemu.errors import Unfittable, noting_warnings
from bayesemu.fits.fitting import is_thrifty
from bayesemu.fits.start import AFRESH, Start
from bayesemu.inference.options import FitOptions
from bayesemu.posterior.posterior import Posterior
from bayesemu.posterior.process import ProcessPosterior
from bayesemu.posterior.stacked import StackedPosterior
from bayesemu.posterior.tree import find
from bayesemu.runtime import blas_for, float64
from bayesemu.zoo import Stack

# These parameters have no output's units, so one output's values can start another's search.
SHARED = (
    *("lengthscale", "nugget", "warp", "variance_slope", "fine_share", "fine_scale"),
    *("fine_stretch", "additive_size", "additive_decay"),
)


def _median_mode(members: list[Posterior]) -> dict[str, np.ndarray]:
    fits = [one.fit for member in members for one in find(member, ProcessPosterior).values()]
    modes = [fit.draws.at(fit.best) for fit in fits]
    names = [name for name in SHARED if modes and name in modes[0]]
    return {name: np.median([mode[name] for mode in modes], axis=0) for name in names}


def _tried(stack: Stack, pilots: Fitted, options: FitOptions) -> tuple[Model, Fitted, Start]:
    winners: list[list[Posterior]] = [[] for _ in stack.models]
    for pilot in pilots.values():
        assert isinstance(pilot, StackedPosterior)
        for at, member in zip(np.flatnonzero(pilot.weights), pilot.members, strict=True):
            winners[at].append(member)
    wins = np.array([*map(len, winners)])
    kept = wins >= min(rules.LEAST_WINS, wins.max())
    # No pilot lies on a limit, and other outputs may not be positive.
    kept |= [getattr(model, "censored", False) for model in stack.models]
    kept[np.argmax(wins * [model.transform is None for model in stack.models])] = True
    model = replace(stack, models=[*compress(stack.models, kept)])
    start = Start(guesses=[*map(_median_mode, compress(winners, kept))])
    guided = fit_each(model, [pilot.runs for pilot in pilots.values()], options, start)
    loss = np.mean(scores_of(pilots)[1] - scores_of(guided)[1])
    return (model, guided, start) if loss < rules.MOST_GUIDED_LOSS else (stack, pilots, AFRESH)


@float64()
def guided_if_as_good(
    model: Model, pilots: Fitted, options: FitOptions
) -> tuple[Model, Fitted, Start]:
    """Return the model, the pieces that are already fitted, and the start for the others."""
    runs = next((pilot.runs for pilot in pilots.values()), None)
    if not (
        runs and isinstance(model, Stack) and is_thrifty(runs) and runs.pieces >= rules.LEAST_GUIDED
    ):
        return model, pilots, AFRESH
    with noting_warnings(silent=True), blas_for(runs.count):
        try:
            return _tried(model, pilots, replace(options, progress=False))
        except Unfittable:
            return model, pilots, AFRESH
