"""Log likelihoods for ArviZ, for fits whose leave-one-out does not reweight draws."""

import numpy as np
from scipy.special import logsumexp

from bayesemu.inference.arviz_bridge import smooth_weights
from bayesemu.posterior.posterior import Posterior


def shifted_to_loo(densities: np.ndarray, posterior: Posterior) -> np.ndarray:
    """Shift each run's log densities (draws, runs), so that `az.loo` matches our `loo()`.

    A shift does not change how they vary over the draws, so ArviZ's Pareto k is unchanged.
    """
    y = posterior.runs.y
    by_cell = posterior.leave_one_out().distribution.log_density(np.nan_to_num(y))
    own = np.where(np.isfinite(y) & posterior.counted(), by_cell, 0).sum(axis=1)
    log_weights = smooth_weights(-densities)[0]
    reweighted = logsumexp(log_weights + densities, axis=0) - logsumexp(log_weights, axis=0)
    return np.asarray(densities + own - reweighted)
