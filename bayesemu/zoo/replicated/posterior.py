"""A posterior of the replicates' means, and their heteroscedastic noise about it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from jax.tree_util import Partial

from bayesemu.distributions.distribution import Distribution, LeftOut
from bayesemu.distributions.predictor import Predictor, Request, combined
from bayesemu.distributions.student import StudentT
from bayesemu.distributions.student_mixture import over_draws
from bayesemu.distributions.transform import IDENTITY
from bayesemu.numerics.gaussian import LOG_TWO_PI, unit_diagonal
from bayesemu.numerics.records import Array, namespace, record, static
from bayesemu.posterior.loo_shift import shifted_to_loo
from bayesemu.posterior.posterior import Notes, Posterior, Wrapped
from bayesemu.posterior.predictive import Joint, moments, moments_function, with_noise_by_point
from bayesemu.zoo.replicated.noise import ReplicateNoise
from bayesemu.zoo.replicated.points import Points

MOST_SHAPES = 256
NUGGET_POINTS = 500  # That the nugget is compared with the noise at.
LEAST_DF = 3.0


@record
class _Scatter:
    nugget_share: Array
    noise_size: Array
    df: float = static()


def _with_scatter(predictions: list[Distribution], scatter: _Scatter) -> Distribution:
    """The predictions are of the means without and with their nugget, and of any log noise."""
    (mean, smooth), (_, rough), *of_noise = (each.moments() for each in predictions)
    xp = namespace(mean)
    noise = scatter.noise_size * xp.exp(of_noise[0][0]) if of_noise else scatter.noise_size
    variance = smooth + scatter.nugget_share * xp.maximum(rough - smooth, 0) + noise
    return StudentT.with_moments(mean, variance, scatter.df)


@dataclass(frozen=True, eq=False, repr=False)
class ReplicatedPosterior(Wrapped):
    """A nugget of the means belongs to the simulator's mean, since replicates share it.

    If the means' model was not `told` their noise, its nugget holds that too, which is taken out.
    """

    points: Points
    noise: ReplicateNoise
    told: bool
    widening: float = 1.0  # Of the noise. The means have their own.

    @property
    def _df(self) -> float:
        """The noise's own variance is an estimate, so intervals get the allowance of a t."""
        count = self.points.means.count
        return max(float(min(count - 1, self.runs.count - count or np.inf)), LEAST_DF)

    @property
    def _left_out_noise(self) -> np.ndarray:
        return self.widening**2 * self.noise.left_out

    @cached_property
    def _nugget_share(self) -> np.ndarray:
        """The share (cells,) of the means' nugget which is not the replicates' noise."""
        if self.told:
            return np.ones(self.runs.width)
        some = slice(None, None, self.points.means.count // NUGGET_POINTS + 1)
        noise = (self._left_out_noise / self.points.counts)[some].sum(axis=0)
        smooth = moments(self.inner, self.points.means.x[some], False)[1]
        rough = moments(self.inner, self.points.means.x[some], True)[1]
        nugget = np.maximum(rough - smooth, 0).sum(axis=0)
        return 1 - noise / np.maximum(nugget, noise + 1e-300)

    def marginal(self, request: Request) -> Predictor:
        predictors = [self.inner.marginal(request._replace(noise=on)) for on in (False, True)]
        if self.noise.of_logarithms:
            predictors.append(self.noise.of_logarithms.marginal(request._replace(noise=False)))
        size = request.noise * self.widening**2 * request.pick(self.noise.size)
        scatter = _Scatter(request.pick(self._nugget_share), size, self._df)
        return combined(_with_scatter, predictors, scatter)

    @cached_property
    def shapes(self) -> np.ndarray:
        """Rows (shapes, cells) whose products are the noise's correlation between the cells."""
        points = self.points
        if self.runs.width == 1 or not points.deviations.any():
            return np.eye(self.runs.width)
        standard = points.deviations / np.sqrt(self.noise.left_out[points.of_run] + 1e-300)
        some = standard[:: len(standard) // 2048 + 1]
        _, sizes, directions = np.linalg.svd(some, full_matrices=False)
        shapes = (sizes[:, None] * directions)[:MOST_SHAPES]
        return shapes / np.maximum(np.linalg.norm(shapes, axis=0), 1e-300)

    def draw_noise(self, variance: np.ndarray, count: int, generator: np.random.Generator) -> Any:
        white = generator.standard_normal((count, len(variance), len(self.shapes)))
        return np.sqrt(variance) * (white @ self.shapes)

    def joint(self, points: np.ndarray, noise: bool) -> Joint:
        return _ReplicatedJoint(self, self.inner.joint(points, False), points, noise)

    @property
    def _about_means(self) -> np.ndarray:
        """The variance (runs, cells) of each run about the mean of its replicates."""
        return (self._left_out_noise * (1 - 1 / self.points.counts))[self.points.of_run]

    def of_runs(self, means: Distribution) -> Distribution:
        """Turn a prediction of each point's mean into one of each of its runs."""
        mean, variance = (each[None, self.points.of_run] for each in means.moments())
        with_noise = StudentT.with_moments(mean, variance + self._about_means, self._df)
        return over_draws(with_noise, IDENTITY)

    def leave_one_out(self, quick: bool = False) -> LeftOut:
        """Predict each run from the runs at other points."""
        means, pareto_k = self.inner.leave_one_out(quick)
        by_run = None if pareto_k is None else pareto_k[self.points.of_run]
        return LeftOut(self.of_runs(means), by_run)

    def error_correlation(self, rows: np.ndarray) -> np.ndarray:
        distinct, which = np.unique(self.points.of_run[rows], return_inverse=True)
        shared = np.nan_to_num(self.inner.leave_one_out().distribution.moments()[1][distinct])
        variance = self._left_out_noise[distinct]
        weights = 1 / np.maximum((shared + variance).sum(axis=0), 1e-300)
        sd = np.sqrt(shared @ weights)[which]
        matrix = self.inner.error_correlation(distinct)[np.ix_(which, which)] * np.outer(sd, sd)
        within = np.eye(len(rows)) - (which[:, None] == which) / self.points.counts[distinct][which]
        return unit_diagonal(matrix + (variance @ weights)[which] * within)

    def _within(self) -> np.ndarray:
        """Return the log density of each point's replicates, given their mean."""
        points = self.points
        noisy = self.noise.size > 0
        variance = self.noise.at(points.means.x)[:, noisy]
        squares = points.sums(points.deviations**2)[:, noisy]
        constants = (points.counts - 1) * (LOG_TWO_PI + np.log(variance)) + np.log(points.counts)
        return -(constants + squares / variance).sum(axis=1) / 2

    def log_likelihood(self) -> float:
        return self.inner.log_likelihood() + float(self._within().sum())

    def _scattered(self, means: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        noise = self.draw_noise(self._about_means, len(means), generator)
        return means[:, self.points.of_run] + noise

    def left_out_draws(
        self, predicted: np.ndarray, generator: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """A point's replicates share its density equally. Scalars are shifted to match `loo`."""
        densities, means = self.inner.left_out_draws(predicted, generator)
        each = (densities + self._within()) / self.points.counts[:, 0]
        by_run = each[:, self.points.of_run]
        by_run = shifted_to_loo(by_run, self) if self.runs.width == 1 else by_run
        return by_run, self._scattered(means, generator)

    def prior_draws(
        self, count: int, predicted: int, generator: np.random.Generator
    ) -> tuple[xr.Dataset, np.ndarray]:
        parameters, means = self.inner.prior_draws(count, predicted, generator)
        return parameters, self._scattered(means, generator)

    def widened(self, factor: float) -> Posterior:
        return replace(self, inner=self.inner.widened(factor), widening=self.widening * factor)

    def notes(self) -> Notes:
        count = self.points.means.count
        if count == self.runs.count:
            return self.inner.notes()
        remark = f"The runs are replicates at {count:,} points, and their noise may vary."
        return self.inner.notes().adding(remark)

    def to_tree(self) -> dict[str, Any]:
        tree = {"means": self.inner.to_tree(), "told": self.told, "widening": self.widening}
        return tree | self.noise.to_tree()


def _scattered_moments(
    correlation: Array, smooth: Partial, whole: Partial, points: Array
) -> tuple[Any, Any]:
    xp = namespace(points)
    mean, covariance = smooth(points)
    sd = xp.sqrt(xp.maximum(whole(points)[1] - covariance.diagonal().reshape(mean.shape), 1e-300))
    return mean, with_noise_by_point(covariance, sd[:, :, None] * correlation * sd[:, None])


@dataclass(frozen=True)
class _ReplicatedJoint(Joint):
    owner: ReplicatedPosterior
    smooth: Joint
    points: np.ndarray
    noise: bool

    def _scatter(self) -> np.ndarray:
        """Return the variance (points, cells) that is independent from one point to the next."""
        whole = moments(self.owner, self.points, self.noise)[1]
        return np.maximum(whole - moments(self.owner.inner, self.points, False)[1], 0)

    def as_function(self) -> Partial:
        whole = moments_function(self.owner, self.points, self.noise)
        correlation = self.owner.shapes.T @ self.owner.shapes
        return Partial(_scattered_moments, correlation, self.smooth.as_function(), whole)

    def moments(self) -> tuple[Any, Any]:
        return self.as_function()(self.points)

    def by_cell(self) -> np.ndarray:
        return self.smooth.by_cell() + self._scatter().T[:, None] * np.eye(len(self.points))

    def pooled(self, weights: np.ndarray) -> np.ndarray:
        return self.smooth.pooled(weights)

    def sample(self, count: int, generator: np.random.Generator) -> np.ndarray:
        smooth = self.smooth.sample(count, generator)
        return smooth + self.owner.draw_noise(self._scatter(), count, generator)
