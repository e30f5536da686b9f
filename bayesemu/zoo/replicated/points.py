"""Replicates as their means and their sums of squares, which is all that a likelihood needs."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesemu import rules
from bayesemu.data.replicates import point_numbers
from bayesemu.data.runs import Runs


class Points(NamedTuple):
    means: Runs  # Each has the key of its first run.
    of_run: np.ndarray
    counts: np.ndarray  # (points, 1)
    deviations: np.ndarray  # (runs, cells), from the means.

    @property
    def df(self) -> np.ndarray:
        """The degrees of freedom of each point's noise. Without replicates, there is one."""
        return self.counts[:, 0] - (1 if self.counts.max() > 1 else 0)

    def sums(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(pd.DataFrame(values).groupby(self.of_run).sum())


def points_of(runs: Runs) -> Points:
    """A blank counts for nothing in a mean."""
    of_run = point_numbers(runs.x)
    firsts = np.unique(of_run, return_index=True)[1]
    grouped = pd.DataFrame(runs.y).groupby(of_run)
    # About one of the values, so that equal ones have exactly that mean.
    departures = runs.y - grouped.transform("first")
    means = np.asarray(grouped.first() + departures.groupby(of_run).mean())
    at_points = replace(runs.take(firsts), y=means)
    return Points(at_points, of_run, np.bincount(of_run)[:, None], runs.y - means[of_run])


def is_stochastic(runs: Runs) -> bool:
    """Tell whether runs at the same inputs differ, at enough points to learn their noise."""
    if point_numbers(runs.x).max() + rules.LEAST_REPLICATED >= runs.count:
        return False
    points = points_of(runs)
    differing = (points.sums(points.deviations**2) > 0).any(axis=1)
    least = max(rules.LEAST_REPLICATED, rules.LEAST_REPLICATED_SHARE * differing.size)
    return bool(differing.sum() >= least)
