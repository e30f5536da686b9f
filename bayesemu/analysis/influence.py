"""Which inputs matter, at a glance. `sensitivity` gives the full account."""

import numpy as np
import pandas as pd

from bayesemu.data.pca import cell_weights
from bayesemu.emulator.emulator import Emulator, predictive_of
from bayesemu.errors import noting_warnings
from bayesemu.posterior.predictive import moments
from bayesemu.runtime import float64

POINTS = 256
MOST_CELLS = 200


@float64()
def influence(emulator: Emulator, output: str) -> pd.Series:
    """Each input's total index, greatest first, over all of an output's times or cells.

    It is half the mean square change in a run's prediction when that input is taken from another
    run, over the variance. So levels stay valid, and the inputs keep the runs' own distribution.
    """
    predictive = predictive_of(emulator)
    generator = np.random.default_rng(0)
    runs = predictive.runs
    cells = runs.layout.by_output()[output]
    cells = cells[np.isfinite(runs.y[:, cells]).any(axis=0)]
    cells = np.sort(generator.permutation(cells)[:MOST_CELLS])
    with noting_warnings(silent=True):
        weights = cell_weights("area", runs.layout)[cells]
    finished = np.flatnonzero(np.isfinite(runs.y).any(axis=1))
    rows = np.resize(generator.permutation(finished), POINTS)
    own = runs.x[rows]
    other = runs.x[generator.permutation(rows)]
    swaps = [np.where(taken, other, own) for taken in np.eye(own.shape[1], dtype=bool)]
    means = np.nan_to_num(moments(predictive, np.vstack([own, *swaps]), False, cells)[0])
    plain, *swapped = means.reshape(len(swaps) + 1, POINTS, cells.size)
    changes = [((each - plain) ** 2).mean(axis=0) @ weights / 2 for each in swapped]
    shares = np.divide(changes, plain.var(axis=0) @ weights or np.inf)
    return pd.Series(shares, runs.inputs.names).sort_values(ascending=False, kind="stable")
