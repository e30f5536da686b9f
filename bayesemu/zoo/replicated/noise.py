"""The variance of replicates over the inputs, from an emulator of its logarithm."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from bayesemu.data.runs import Runs
from bayesemu.emulator import fitting
from bayesemu.errors import noting_warnings
from bayesemu.inference.options import FitOptions
from bayesemu.numerics.records import Array
from bayesemu.posterior.posterior import Posterior, Traced
from bayesemu.zoo.series_gp import SeriesGP
from bayesemu.zoo.t_process import TProcess

LEAST_POINTS, MOST_POINTS = 8, 500
# A few replicates may agree by chance, so each variance gains this share of the last pass's fit.
CUSHION, PASSES = 0.1, 3


def _traced(of_logarithms: Traced | None, level: Array, points: Array) -> Array:
    return level * (
        jnp.exp(of_logarithms(points)[0]) if of_logarithms else jnp.ones((len(points), 1))
    )


class Noise(NamedTuple):
    level: np.ndarray  # (cells,)
    of_logarithms: Posterior | None  # Of the variance over the level, if there are enough points.
    left_out: np.ndarray  # The variance (points, cells), each without its own replicates.

    def at(self, points: np.ndarray, cells: np.ndarray | None = None) -> np.ndarray:
        level = self.level if cells is None else self.level[cells]
        if self.of_logarithms is None:
            return np.tile(level, (len(points), 1))
        return np.asarray(level * np.exp(self.of_logarithms.moments(points, False, cells)[0]))

    def as_jax(self, cells: np.ndarray | None) -> Callable[[Array], Array]:
        inner = self.of_logarithms and self.of_logarithms.as_jax(False, cells)
        return Partial(_traced, inner, self.level if cells is None else self.level[cells])

    def to_tree(self) -> Any:
        fitted = self.of_logarithms
        return fitted and {"logarithms": fitted.runs.y, "fit": fitted.to_tree()}


def fit_noise(means: Runs, variances: np.ndarray, freedom: np.ndarray, tree: Any = None) -> Noise:
    """From estimates (points, cells) with so many degrees of freedom (points,), or from a file."""
    rows = np.flatnonzero(freedom)
    rows = np.sort(np.random.default_rng(0).permutation(rows)[:MOST_POINTS])
    seen, shape, fitted = variances[rows], np.ones(variances.shape), None
    if rows.size >= LEAST_POINTS and seen.any():
        model = (SeriesGP if seen.shape[1] > 1 else TProcess)(trend="constant")
        options = FitOptions(method="map", starts=1, progress=False)
        runs = replace(means.take(rows), known_variance=None, place={})
        with noting_warnings(silent=True):
            if tree:
                runs = replace(runs, y=tree["logarithms"])
                fitted = fitting.restore_piece(model, runs, options, tree["fit"])
            else:
                usual = [np.median(each[each > 0]) if each.any() else 1.0 for each in seen.T]
                expected = np.array(usual)
                for _ in range(PASSES):
                    logs = np.log(seen + CUSHION * expected)
                    centre = logs.mean(axis=0)
                    fitted = fitting.prepare(model, replace(runs, y=logs - centre))(options)
                    expected = np.exp(centre + fitted.moments(runs.x, False)[0])
        assert fitted
        shape = np.exp(fitted.moments(means.x, False)[0])
        shape[rows] = np.exp(fitted.left_out_moments()[0])
    # A mean of logarithms is too low, so the level is set on the variances themselves.
    level = freedom @ (variances / shape) / max(freedom.sum(), 1)
    return Noise(level, fitted, level * shape)
