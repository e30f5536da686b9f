"""The variance of replicates over the inputs, from an emulator of its logarithm."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from bayesemu import rules
from bayesemu.data.runs import Runs
from bayesemu.emulator import fitting
from bayesemu.errors import noting_warnings
from bayesemu.fits.start import saved
from bayesemu.inference.options import FitOptions
from bayesemu.posterior.posterior import Posterior
from bayesemu.posterior.predictive import moments
from bayesemu.zoo.replicated.points import Points
from bayesemu.zoo.series_gp.model import SeriesGP
from bayesemu.zoo.t_process import TProcess

OPTIONS = FitOptions(method="map", starts=1, progress=False)


class ReplicateNoise(NamedTuple):
    estimates: np.ndarray  # Of the variance (points, cells), each from its own replicates.
    rows: np.ndarray  # The points that the emulator is fitted to.
    of_logarithms: Posterior | None  # Of the variance over the size, if there are enough points.
    size: np.ndarray  # (cells,)
    left_out: np.ndarray  # The variance (points, cells), each without its own replicates.

    def at(self, points: np.ndarray) -> np.ndarray:
        if self.of_logarithms is None:
            return np.tile(self.size, (len(points), 1))
        return self.size * np.exp(moments(self.of_logarithms, points, False)[0])

    def to_tree(self) -> dict[str, Any]:
        fitted = self.of_logarithms
        noise = fitted and {"logarithms": fitted.runs.y, "rows": self.rows, "fit": fitted.to_tree()}
        return {"noise": noise, "variances": self.estimates}


def some_rows(points: Points, most: int) -> np.ndarray:
    return np.sort(np.random.default_rng(0).permutation(np.flatnonzero(points.df))[:most])


def _problem(points: Points, rows: np.ndarray, logarithms: np.ndarray) -> tuple[Any, Runs]:
    model = SeriesGP if logarithms.shape[1] > 1 else TProcess
    runs = replace(points.means.take(rows), y=logarithms, known_variance=None, place={})
    return model(trend="constant"), runs


def _noise(
    points: Points, estimates: np.ndarray, rows: Any, fitted: Posterior | None
) -> ReplicateNoise:
    shape = np.ones(estimates.shape)
    if fitted is not None:
        shape = np.exp(moments(fitted, points.means.x, False)[0])
        shape[rows] = np.exp(fitted.leave_one_out().distribution.moments()[0])
    # A mean of logarithms is too low, so the size is set on the variances themselves.
    size = points.df @ (estimates / shape) / max(points.df.sum(), 1)
    return ReplicateNoise(estimates, rows, fitted, size, size * shape)


def fit_noise(points: Points, estimates: np.ndarray) -> ReplicateNoise:
    rows = some_rows(points, rules.MOST_NOISE_POINTS)
    seen = estimates[rows]
    fitted = None
    if rows.size >= rules.LEAST_NOISE_POINTS and seen.any():
        expected = np.array([np.median(cell[cell > 0]) if cell.any() else 1.0 for cell in seen.T])
        for _ in range(rules.NOISE_PASSES):
            logarithms = np.log(seen + rules.NOISE_CUSHION * expected)
            centre = logarithms.mean(axis=0)
            with noting_warnings(silent=True):
                fitted = fitting.prepare(*_problem(points, rows, logarithms - centre)).fit(OPTIONS)
            expected = np.exp(centre + moments(fitted, fitted.runs.x, False)[0])
    return _noise(points, estimates, rows, fitted)


def restore_noise(points: Points, tree: Mapping[str, Any]) -> ReplicateNoise:
    if not (noise := tree["noise"]):
        return _noise(points, tree["variances"], None, None)
    binding = fitting.bind(*_problem(points, noise["rows"], noise["logarithms"]))
    fitted = binding.fit(OPTIONS, saved(noise["fit"]))
    return _noise(points, tree["variances"], noise["rows"], fitted)
