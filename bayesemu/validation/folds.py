"""Which runs are left out together."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesemu import rules
from bayesemu.data.labels import positions
from bayesemu.data.replicates import point_numbers
from bayesemu.data.runs import Runs, align
from bayesemu.errors import InputError, check_count


def usual_folds(runs: Runs) -> int:
    """Few runs get more folds, since a fit to four fifths of them is a different fit."""
    count = int(point_numbers(runs.x[np.isfinite(runs.y).any(axis=1)]).max()) + 1
    return min(count, rules.FOLDS_OF_FEW) if count <= rules.MOST_FOR_MANY_FOLDS else rules.FOLDS


def assign_folds(runs: Runs, folds: int, groups: Any, seed: int) -> np.ndarray:
    """Each run's fold, counted from 0."""
    if groups is not None:
        return _given(runs, groups)
    check_count("folds", folds, 2)
    check_count("seed", seed, 0)
    usable = np.flatnonzero(np.isfinite(runs.y).any(axis=1))
    points = point_numbers(runs.x[usable])  # Replicates are left out together.
    if folds > (count := points.max() + 1):
        raise InputError(f"{folds} folds are more than the {count} runs. Ask for fewer.")
    assigned = np.zeros(runs.count, int)
    assigned[usable] = np.random.default_rng(seed).permutation(count)[points] % folds
    return assigned


def _given(runs: Runs, groups: Any) -> np.ndarray:
    if np.ndim(groups) != 1:
        raise InputError("groups must hold one label for each run, such as its batch's number.")
    if isinstance(groups, xr.DataArray):
        groups = groups.to_pandas()
    keys = groups.index if isinstance(groups, pd.Series) else positions(len(groups))
    order, _ = align(runs.keys, keys, ("the emulator", "groups"))
    assigned, labels = pd.factorize(np.asarray(groups)[order])
    if (assigned < 0).any() or len(labels) < 2:
        raise InputError("groups needs a label for every run, and at least two different labels.")
    return np.asarray(assigned)
