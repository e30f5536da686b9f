"""Cross-validation of a process's parameters, within the programs of its own fit."""

from collections.abc import Sequence
from typing import cast

import jax
import numpy as np

from bayesemu import rules
from bayesemu.distributions.distribution import Distribution
from bayesemu.distributions.student_mixture import over_draws
from bayesemu.fits.algebra import Algebra
from bayesemu.fits.fit import Draws, Fit
from bayesemu.fits.fitting import is_thrifty, rough_search
from bayesemu.process.density import Values
from bayesemu.process.parameters import free_sites
from bayesemu.process.process import Marginals
from bayesemu.process.regression import Regression


def mode_without(algebra: Algebra, held: np.ndarray, starts: int) -> Values:
    """Find the mode without the `held` runs. A warm start would leak those runs, so none is used.

    A fold only judges the fit to all the runs, so it takes half of that fit's `starts`.
    """
    density = algebra.fitted
    if not free_sites(density.parameters):
        return Draws.of_sites(density, {}, (1, 1)).at(0)
    runs = cast(Regression, density.runs)
    if held.size > rules.MOST_MASKED or is_thrifty(algebra.runs):
        others = runs.taking(np.flatnonzero(~held)).padded()
    else:
        others = runs.masking(np.pad(held, (0, len(runs.y) - held.size)))
    target, guess = algebra.target(runs=others)
    optima = rough_search(target, guess, max(starts // 2, 1), np.random.default_rng(0), algebra)
    position = optima[0].position if optima else guess
    return Draws.of_positions(density, target, position[None, None]).at(0)


def one_fold(algebra: Algebra, mode: Values, held: np.ndarray) -> Distribution:
    """Predict each run of a fold from all the others, at the mode that was found without them."""
    location, squared_scale = algebra.leave_one_out(mode, 1).marginals
    latent = algebra.left_out_student(Marginals(location[None, held], squared_scale[None, held]))
    return over_draws(latent, algebra.transform(mode))


def all_folds(fit: Fit, modes: Sequence[Values], folds: np.ndarray) -> Distribution:
    """Predict every run as `one_fold` does. `folds` gives each run's index among the `modes`."""
    algebra = fit.algebra
    each = np.array([algebra.leave_one_out(mode, fit.draws.count).marginals for mode in modes])
    location, squared_scale = each[folds, :, np.arange(folds.size)].swapaxes(0, 1)
    # The error bars to be set are those of the fit to all runs, which can be far surer of itself
    # than a fold's. But its own were tuned to the run, so the two count equally.
    squared_scale = np.sqrt(squared_scale * fit.left_out(0).marginals.squared_scale)
    marginals = Marginals(location[None], squared_scale[None])
    transforms = [algebra.transform(mode) for mode in modes]
    transform = jax.tree.map(lambda *each: np.array(each)[folds][None, :, None], *transforms)
    return over_draws(algebra.left_out_student(marginals), transform)
