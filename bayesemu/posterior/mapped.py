"""Posteriors whose outputs pass through a function: a transform, or clipping to limits."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from jax.tree_util import Partial

from bayesemu.distributions.distribution import LeftOut, Transformed, censored
from bayesemu.distributions.predictor import Predictor, Request
from bayesemu.distributions.transform import Transform
from bayesemu.numerics.gaussian import rescaled
from bayesemu.numerics.records import Array, namespace
from bayesemu.posterior.loo_shift import shifted_to_loo
from bayesemu.posterior.posterior import Posterior, Wrapped
from bayesemu.posterior.predictive import Joint, moments, moments_function


def _keeping_correlations(covariance: Array, latent_mean: Array, variance: Array) -> Any:
    return rescaled(covariance, variance)


def _transforming(transform: Transform, covariance: Array, latent_mean: Array, _: Array) -> Any:
    return transform.covariance(latent_mean, covariance)


def _mapped_moments(
    of_covariance: Partial, inner: Partial, whole: Partial, points: Array
) -> tuple[Any, Any]:
    latent, covariance = inner(points)
    mean, variance = whole(points)
    return mean, of_covariance(
        covariance, namespace(mean).nan_to_num(latent).ravel(), variance.ravel()
    )


@dataclass(frozen=True, eq=False, repr=False)
class _Mapped(Wrapped):
    @abstractmethod
    def _of_values(self, values: np.ndarray) -> np.ndarray: ...

    def _of_covariance(self) -> Partial:
        """Return a function of the inner covariance, the inner mean and the outputs' variance."""
        return Partial(_keeping_correlations)

    def _slopes(self, points: np.ndarray, noise: bool) -> np.ndarray:
        return np.ones((len(points), self.runs.width))

    def joint(self, points: np.ndarray, noise: bool) -> Joint:
        return _MappedJoint(self, self.inner.joint(points, noise), points, noise)

    def left_out_draws(
        self, predicted: np.ndarray, generator: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        densities, draws = self.inner.left_out_draws(predicted, generator)
        return densities + self._log_jacobians(), self._of_values(draws)

    def prior_draws(
        self, count: int, predicted: int, generator: np.random.Generator
    ) -> tuple[xr.Dataset, np.ndarray]:
        parameters, draws = self.inner.prior_draws(count, predicted, generator)
        return parameters, self._of_values(draws)

    def log_likelihood(self) -> float:
        return self.inner.log_likelihood() + float(self._log_jacobians().sum())

    def _log_jacobians(self) -> np.ndarray:
        return np.zeros(self.runs.count)


@dataclass(frozen=True)
class _MappedJoint(Joint):
    owner: _Mapped
    inner: Joint
    points: np.ndarray
    noise: bool

    def as_function(self) -> Partial:
        whole = moments_function(self.owner, self.points, self.noise)
        return Partial(
            _mapped_moments, self.owner._of_covariance(), self.inner.as_function(), whole
        )

    def moments(self) -> tuple[Any, Any]:
        return self.as_function()(self.points)

    def by_cell(self) -> np.ndarray:
        latent = np.nan_to_num(moments(self.owner.inner, self.points, self.noise)[0])
        variance = moments(self.owner, self.points, self.noise)[1]
        return np.asarray(self.owner._of_covariance()(self.inner.by_cell(), latent.T, variance.T))

    def pooled(self, weights: np.ndarray) -> np.ndarray:
        """Use the delta method, with slopes that factorise over points and cells."""
        squares = self.owner._slopes(self.points, self.noise) ** 2 * weights
        by_cell = squares.mean(axis=0)
        by_point = np.sqrt(squares.sum(axis=1) / by_cell.sum())
        return np.asarray(self.inner.pooled(by_cell) * np.outer(by_point, by_point))

    def sample(self, count: int, generator: np.random.Generator) -> np.ndarray:
        return self.owner._of_values(self.inner.sample(count, generator))


@dataclass(frozen=True, eq=False, repr=False)
class TransformedPosterior(_Mapped):
    """`inner` was fitted to the latent values, such as the outputs' logarithms."""

    transform: Transform

    def marginal(self, request: Request) -> Predictor:
        return self.inner.marginal(request).then(Transformed, self.transform)

    def leave_one_out(self, quick: bool = False) -> LeftOut:
        latent, pareto_k = self.inner.leave_one_out(quick)
        return LeftOut(Transformed(latent, self.transform), pareto_k)

    def _of_values(self, values: np.ndarray) -> np.ndarray:
        return self.transform.to_output(values)

    def _of_covariance(self) -> Partial:
        return Partial(_transforming, self.transform)

    def _slopes(self, points: np.ndarray, noise: bool) -> np.ndarray:
        latent = self.transform.nearest_latent(moments(self, points, noise)[0])
        return np.nan_to_num(self.transform.slope(latent))

    def _log_jacobians(self) -> np.ndarray:
        """A cell that is predicted exactly has no density to change."""
        return np.nansum(self.transform.log_jacobian(self.runs.y[:, self.counted()]), axis=1)


@dataclass(frozen=True, eq=False, repr=False)
class CensoredPosterior(_Mapped):
    """`inner` was fitted to the runs as they are, and knows nothing of the limits."""

    ends: np.ndarray  # (2, cells)

    def marginal(self, request: Request) -> Predictor:
        return self.inner.marginal(request).then(censored, request.pick(self.ends))

    def leave_one_out(self, quick: bool = False) -> LeftOut:
        free, pareto_k = self.inner.leave_one_out(quick)
        return LeftOut(censored(free, self.ends), pareto_k)

    def left_out_draws(
        self, predicted: np.ndarray, generator: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """A run at a limit is scored by the chance of reaching it."""
        densities, draws = super().left_out_draws(predicted, generator)
        at_limit = (self.runs.y[:, None] == self.ends).any(axis=(1, 2))
        return np.where(at_limit, shifted_to_loo(densities, self), densities), draws

    def _of_values(self, values: np.ndarray) -> np.ndarray:
        return np.clip(values, *self.ends)


def within_limits(posterior: Posterior, ends: np.ndarray) -> Posterior:
    if not np.isfinite(ends).any():
        return posterior
    return CensoredPosterior(posterior.runs, posterior, ends)
