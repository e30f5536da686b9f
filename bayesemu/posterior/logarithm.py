"""An emulator of the outputs' logarithms, seen in the outputs' own units.

Quantiles, densities and samples are exact. The exponential of a t distribution has no mean, so
moments and the CRPS are those of the log-normal with the same mean and sd of the logarithm.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax.tree_util import Partial

from bayesemu.data.runs import Runs
from bayesemu.errors import InputError, Unfittable, listing
from bayesemu.numerics.mixture import Distribution
from bayesemu.numerics.records import Array
from bayesemu.numerics.shapes import OfLogarithms, log_normal_moments, raised
from bayesemu.posterior.posterior import Block, Derived, Part, Posterior, Traced


def logged(runs: Runs) -> Runs:
    if runs.known_variance is not None:
        raise InputError(
            'known_variance is in the outputs\' units, so it cannot go with transform="log".'
        )
    if (bad := (runs.y <= 0).any(axis=1)).any():
        raise Unfittable(
            f'transform="log" needs positive outputs, but run {listing(runs.keys[bad])} has 0 or '
            f"less{runs.subject}. Leave the transform out, or add an offset."
        )
    return replace(runs, y=np.log(runs.y))


def _traced(inner: Traced, points: Array) -> tuple[Array, Array]:
    return log_normal_moments(*inner(points), jnp)


def _of_outputs(block: Block) -> Block:
    return block._replace(mixture=OfLogarithms(block.mixture))


class LogPosterior(Derived):
    def __init__(self, runs: Runs, inner: Posterior) -> None:
        self.runs, self.inner = runs, inner

    @property
    def plain(self) -> Posterior:
        return self.inner

    def parts(self) -> list[Part]:
        return [Part(1.0, self.inner, True)]

    def moments(
        self, points: np.ndarray, noise: bool, cells: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        mean, sd = self.inner.moments(points, noise, cells)
        mean, variance = log_normal_moments(mean, sd**2)
        return mean, np.sqrt(variance)

    def mixtures(self, points: np.ndarray, noise: bool) -> Iterator[Block]:
        return map(_of_outputs, self.inner.mixtures(points, noise))

    def covariance(self, points: np.ndarray, noise: bool) -> np.ndarray:
        mean = np.nan_to_num(self.moments(points, noise)[0].ravel())
        return np.asarray(
            np.expm1(self.inner.covariance(points, noise).clip(max=50)) * mean * mean[:, None]
        )

    def covariance_by_cell(self, points: np.ndarray) -> np.ndarray:
        mean = np.nan_to_num(self.moments(points, True)[0].T)
        inner = self.inner.covariance_by_cell(points).clip(max=50)
        return np.asarray(np.expm1(inner) * mean[:, None] * mean[:, :, None])

    def pooled_covariance(self, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
        squares = np.nan_to_num(self.moments(points, False)[0]) ** 2 * weights
        shares, size = (
            squares.mean(axis=0),
            np.sqrt(squares.sum(axis=1) / squares.mean(axis=0).sum()),
        )
        return np.asarray(self.inner.pooled_covariance(points, shares) * np.outer(size, size))

    def sample(
        self, points: np.ndarray, noise: bool, count: int, generator: np.random.Generator
    ) -> np.ndarray:
        return np.asarray(raised(self.inner.sample(points, noise, count, generator)))

    def as_jax(
        self, noise: bool, cells: np.ndarray | None = None, draws: int | None = None
    ) -> Traced:
        return Partial(_traced, self.inner.as_jax(noise, cells, draws))

    def leave_one_out(self) -> list[Block]:
        return [*map(_of_outputs, self.inner.leave_one_out())]

    def error_correlation(self, rows: np.ndarray) -> np.ndarray:
        return self.inner.error_correlation(rows)

    def held_out(self, folds: np.ndarray) -> Distribution | None:
        inner = self.inner.held_out(folds)
        return inner and OfLogarithms(inner)

    def of_reserved(self) -> Distribution | None:
        inner = self.inner.of_reserved()
        return inner and OfLogarithms(inner)

    def widened(self, factor: float) -> Posterior | None:
        inner = self.inner.widened(factor)
        return inner and LogPosterior(self.runs, inner)

    def counted(self) -> np.ndarray:
        return self.inner.counted()

    def _jacobians(self) -> np.ndarray:
        """For each run. A cell that is predicted exactly has no density to change."""
        return np.asarray(np.nansum(self.inner.runs.y[:, self.inner.counted()], axis=1))

    def log_likelihood(self) -> float:
        return self.inner.log_likelihood() - float(self._jacobians().sum())

    def left_out_draws(
        self, predicted: np.ndarray, generator: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        densities, draws = self.inner.left_out_draws(predicted, generator)
        return densities - self._jacobians(), raised(draws)

    def prior_draws(
        self, count: int, predicted: int, generator: np.random.Generator
    ) -> tuple[xr.Dataset, np.ndarray]:
        parameters, draws = self.inner.prior_draws(count, predicted, generator)
        return parameters, raised(draws)

    def to_tree(self) -> Any:
        return self.inner.to_tree()
