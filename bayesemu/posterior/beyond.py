"""Extra variance for extrapolation, since no run shows what the simulator does out there.

Past either end of each input's range the outputs get a further random slope. It is on average 0, so
a trend carries on, and its size is that of their whole change over the runs.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from jax.tree_util import Partial

from bayesemu.distributions.distribution import Distribution
from bayesemu.distributions.predictor import Predictor, Request
from bayesemu.numerics.records import Array, namespace, record
from bayesemu.posterior.mapped import CensoredPosterior, TransformedPosterior
from bayesemu.posterior.posterior import Posterior, Wrapped
from bayesemu.posterior.predictive import Joint, moments, moments_function
from bayesemu.posterior.stacked import StackedPosterior

MARGIN = 0.1  # In ranges. A design seldom reaches the very edges of its region.
SLOPE_SD = 1.0  # In sds of the runs' outputs, for each range.
FARTHEST = 1e12  # In ranges, so that nothing overflows.
MOST_LATENT_VARIANCE = 1.0  # Under a transform. More would send a log-normal's mean far off.


@record
class _Allowance:
    ends: Array  # (2, inputs)
    span: Array
    variance: Array  # Of each cell's slope.
    most: Array

    def excess(self, points: Array) -> Any:
        """Return how many ranges (points, ends) each point lies past each end."""
        xp = namespace(points, self.span)
        past = [(self.ends[0] - points) / self.span, (points - self.ends[1]) / self.span]
        return xp.clip(xp.hstack(past) - MARGIN, 0, FARTHEST)

    def __call__(self, predictor: Predictor, points: Array) -> Distribution:
        added = (self.excess(points) ** 2).sum(axis=1, keepdims=True) * self.variance
        return predictor(points).widened(1.0, namespace(added).minimum(added, self.most))


@dataclass(frozen=True, eq=False, repr=False)
class BeyondPosterior(Wrapped):
    """`inner`, with extra variance outside the runs' range."""

    most: float = np.inf  # The most variance that is added.

    @cached_property
    def allowance(self) -> _Allowance:
        runs = self.runs
        span = np.where(runs.inputs.categorical, np.inf, runs.spans())
        variance = SLOPE_SD**2 * np.ma.masked_invalid(runs.y).var(axis=0).filled(0)
        return _Allowance(np.array(runs.bounds()), span, variance, np.array(self.most))

    def marginal(self, request: Request) -> Predictor:
        inner = self.inner.marginal(request)
        allowance = replace(
            self.allowance, variance=request.pick(np.asarray(self.allowance.variance))
        )
        return Predictor(Partial(_Allowance.__call__, allowance, inner), inner.size)

    def joint(self, points: np.ndarray, noise: bool) -> Joint:
        inner = self.inner.joint(points, noise)
        among_runs = isinstance(points, np.ndarray) and not self.allowance.excess(points).any()
        return inner if among_runs else _BeyondJoint(self, inner, points, noise)


def allowing_beyond(posterior: Posterior, most: float = np.inf) -> Posterior:
    """Add the extra variance to each member of a stack, inside any transform or limit."""
    if isinstance(posterior, BeyondPosterior):
        return posterior
    if isinstance(posterior, StackedPosterior):
        return replace(posterior, members=[*map(allowing_beyond, posterior.members)])
    if isinstance(posterior, TransformedPosterior):
        return replace(posterior, inner=allowing_beyond(posterior.inner, MOST_LATENT_VARIANCE))
    if isinstance(posterior, CensoredPosterior):
        return replace(posterior, inner=allowing_beyond(posterior.inner))
    return BeyondPosterior(posterior.runs, posterior, most)


def _unit_rows(rows: Array) -> Any:
    return rows / namespace(rows).sqrt((rows**2).sum(axis=1, keepdims=True) + 1e-100)


def _with_slopes(
    allowance: _Allowance, of_cells: Array, inner: Partial, whole: Partial, points: Array
) -> tuple[Any, Any]:
    xp = namespace(points)
    covariance = inner(points)[1]
    mean, variance = whole(points)
    sd = xp.sqrt(xp.maximum(xp.nan_to_num(variance.ravel() - covariance.diagonal()), 1e-200))
    of_points = _unit_rows(allowance.excess(points))
    correlation = xp.kron(of_points @ of_points.T, of_cells @ of_cells.T)
    return mean, covariance + sd[:, None] * correlation * sd


@dataclass(frozen=True)
class _BeyondJoint(Joint):
    """The joint with random slopes, which correlate between cells as the runs' outputs do."""

    owner: BeyondPosterior
    inner: Joint
    points: np.ndarray
    noise: bool

    def _of_points(self) -> Any:
        return _unit_rows(self.owner.allowance.excess(self.points))

    def _of_cells(self) -> np.ndarray:
        y = np.ma.masked_invalid(self.owner.runs.y)
        departures = (y - y.mean(axis=0)).filled(0).T
        return np.ones((1, 1)) if len(departures) == 1 else _unit_rows(departures)

    def _changes(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the shift of the mean, which only a skew makes, and the sd that is added."""
        outer = moments(self.owner, self.points, self.noise)
        shift, variance = np.subtract(outer, moments(self.owner.inner, self.points, self.noise))
        return shift, np.sqrt(np.nan_to_num(variance).clip(0))

    def as_function(self) -> Partial:
        whole = moments_function(self.owner, self.points, self.noise)
        parts = self.owner.allowance, self._of_cells(), self.inner.as_function(), whole
        return Partial(_with_slopes, *parts)

    def moments(self) -> tuple[Any, Any]:
        return self.as_function()(self.points)

    def by_cell(self) -> np.ndarray:
        roots = self._changes()[1].T[..., None] * self._of_points()
        return np.asarray(self.inner.by_cell() + roots @ roots.swapaxes(1, 2))

    def pooled(self, weights: np.ndarray) -> np.ndarray:
        root = np.sqrt(self._changes()[1] ** 2 @ weights)[:, None] * self._of_points()
        return np.asarray(self.inner.pooled(weights) + root @ root.T)

    def sample(self, count: int, generator: np.random.Generator) -> np.ndarray:
        shift, sd = self._changes()
        of_points, of_cells = self._of_points(), self._of_cells()
        slopes = generator.standard_normal((count, of_points.shape[1], of_cells.shape[1]))
        added = shift + sd * (of_points @ slopes @ of_cells.T)
        return np.asarray(self.inner.sample(count, generator) + added)
