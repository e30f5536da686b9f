"""Cross-validation of a process's parameters that compiles nothing new."""

from dataclasses import replace
from typing import cast

import jax
import numpy as np

from bayesemu.distributions.distribution import Distribution
from bayesemu.distributions.student_mixture import over_draws
from bayesemu.posterior.fit import Draws, Fit
from bayesemu.posterior.fitting import rough_search
from bayesemu.process.density import Values
from bayesemu.process.process import Marginals
from bayesemu.process.regression import Regression
from bayesemu.runtime import in_threads


def by_masking(fit: Fit, folds: np.ndarray) -> Distribution:
    """Predict each run from all the others, at parameters that were found without its fold."""
    algebra = fit.algebra
    runs = cast(Regression, algebra.fitted.runs)
    labels, fold_of_run = np.unique(folds, return_inverse=True)

    def without(fold: int) -> Values:
        if not fit.size:
            return fit.draws.at(0)
        absent = np.isin(np.arange(len(runs.y)), np.flatnonzero(folds == fold))
        density = replace(algebra.fitted, runs=runs.masking(absent))
        target, guess = density.target()
        # Afresh, since a search from the mode would remember the runs that it leaves out.
        optima = rough_search(target, guess, 1, np.random.default_rng(0), folds.size)
        position = optima[0].position if optima else guess
        return Draws.of_positions(density, target, position[None, None]).at(0)

    modes = in_threads(without, labels)
    each = np.array([algebra.leave_one_out(values, fit.passes)[0] for values in modes])
    location, squared_scale = each[fold_of_run, :, np.arange(folds.size)].swapaxes(0, 1)
    # The error bars to be set are those of the fit to all runs, which can be far surer of itself
    # than a fold's. But its own were tuned to the run, so the two count equally.
    squared_scale = np.sqrt(squared_scale * fit.left_out(0)[0].squared_scale)
    marginals = Marginals(location[None], (squared_scale + fit.left_out_variance())[None])
    transforms = [algebra.transform(mode) for mode in modes]
    transform = jax.tree.map(lambda *each: np.array(each)[fold_of_run][None, :, None], *transforms)
    return over_draws(algebra.left_out_student(marginals), transform)
