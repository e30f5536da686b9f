"""A posterior of the replicates' means, and their noise about it."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax.tree_util import Partial

from bayesemu.data.runs import Runs
from bayesemu.numerics.gaussian import LOG_TWO_PI
from bayesemu.numerics.mixture import Distribution, Mixture, variance_factor
from bayesemu.numerics.records import Array
from bayesemu.posterior.averaging import unit_diagonal
from bayesemu.posterior.marginals import chunks
from bayesemu.posterior.posterior import Block, Derived, Posterior, Traced, worst_pareto_k
from bayesemu.zoo.replicated.noise import MOST_POINTS, Noise
from bayesemu.zoo.replicated.points import Points

MOST_SHAPES = 256
LEAST_FREEDOM = 3.0


def _traced(
    smooth: Traced, rough: Traced, noise: Any, own: Array, noisy: Array, points: Array
) -> tuple[Array, Array]:
    mean, least = smooth(points)
    return mean, least + own * jnp.maximum(rough(points)[1] - least, 0) + noisy * noise(points)


class ReplicatedPosterior(Derived):
    """A nugget of the means belongs to the simulator's mean, since replicates share it.

    If the means' model was not `told` their noise, its nugget holds that too, which is taken out.
    """

    def __init__(
        self,
        runs: Runs,
        points: Points,
        inner: Posterior,
        noise: Noise,
        told: bool,
        variances: np.ndarray,
    ) -> None:
        self.runs, self.inner, self._points, self._noise = runs, inner, points, noise
        self._told, self._variances = told, variances
        # The noise's own variance is an estimate, so intervals get the allowance of a t.
        spare = runs.count - points.means.count
        self._freedom = max(float(min(points.means.count - 1, spare or np.inf)), LEAST_FREEDOM)

    def _nugget(self, points: np.ndarray, cells: np.ndarray | None) -> tuple[np.ndarray, ...]:
        """After the means' mean and smooth variance."""
        mean, smooth = self.inner.moments(points, False, cells)
        rough = self.inner.moments(points, True, cells)[1]
        return mean, smooth**2, np.maximum(rough**2 - smooth**2, 0)

    @cached_property
    def _own(self) -> np.ndarray:
        """The share (cells,) of that nugget which is not the replicates' noise."""
        if self._told:
            return np.ones(self.width)
        some = slice(None, None, self._points.means.count // MOST_POINTS + 1)
        noise = (self._noise.left_out / self._points.counts)[some].sum(axis=0)
        nugget = self._nugget(self._points.means.x[some], None)[2].sum(axis=0)
        return np.asarray(1 - noise / np.maximum(nugget, noise + 1e-300))

    def _by_source(self, points: np.ndarray, cells: np.ndarray | None) -> tuple[np.ndarray, ...]:
        """The mean, its smooth variance, what each point's mean has besides, and the noise."""
        mean, smooth, nugget = self._nugget(points, cells)
        own = self._own if cells is None else self._own[cells]
        return mean, smooth, own * nugget, self._noise.at(points, cells)

    def moments(
        self, points: np.ndarray, noise: bool, cells: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        mean, smooth, own, variance = self._by_source(points, cells)
        return mean, np.sqrt(smooth + own + noise * variance)

    def as_jax(
        self, noise: bool, cells: np.ndarray | None = None, draws: int | None = None
    ) -> Traced:
        both = (self.inner.as_jax(each, cells, draws) for each in (False, True))
        own = self._own if cells is None else self._own[cells]
        return Partial(_traced, *both, self._noise.as_jax(cells), own, np.array(float(noise)))

    def _student(self, mean: np.ndarray, sd: np.ndarray) -> Mixture:
        scale = sd / np.sqrt(variance_factor(self._freedom))
        return Mixture(mean[None], scale[None], self._freedom, np.ones(()))

    def mixtures(self, points: np.ndarray, noise: bool) -> Iterator[Block]:
        for rows in chunks(len(points), self.width):
            yield Block(
                np.arange(rows.start, rows.stop),
                np.arange(self.width),
                self._student(*self.moments(points[rows], noise)),
            )

    @cached_property
    def _shapes(self) -> np.ndarray:
        """(shapes, cells), whose products are the noise's correlation between the cells."""
        points = self._points
        if self.width == 1 or not points.deviations.any():
            return np.eye(self.width)
        standard = points.deviations / np.sqrt(self._noise.left_out[points.of_run] + 1e-300)
        _, sizes, directions = np.linalg.svd(
            standard[:: len(standard) // 2048 + 1], full_matrices=False
        )
        shapes = (sizes[:, None] * directions)[:MOST_SHAPES]
        return np.asarray(shapes / np.maximum(np.linalg.norm(shapes, axis=0), 1e-300))

    def _drawn(
        self, variance: np.ndarray, count: int, generator: np.random.Generator
    ) -> np.ndarray:
        white = generator.standard_normal((count, len(variance), len(self._shapes)))
        return np.asarray(np.sqrt(variance) * (white @ self._shapes))

    def covariance(self, points: np.ndarray, noise: bool) -> np.ndarray:
        (*_, own, variance), total = (
            self._by_source(points, None),
            np.array(self.inner.covariance(points, False)),
        )
        blocks, rows = (
            total.reshape(len(points), self.width, len(points), self.width),
            np.arange(len(points)),
        )
        sd = np.sqrt(own + noise * variance)
        blocks[rows, :, rows] += sd[:, :, None] * (self._shapes.T @ self._shapes) * sd[:, None]
        return total

    def covariance_by_cell(self, points: np.ndarray) -> np.ndarray:
        total, rows = np.array(self.inner.covariance_by_cell(points)), np.arange(len(points))
        total[:, rows, rows] = self.moments(points, True)[1].T ** 2
        return total

    def pooled_covariance(self, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return self.inner.pooled_covariance(points, weights)

    def sample(
        self, points: np.ndarray, noise: bool, count: int, generator: np.random.Generator
    ) -> np.ndarray:
        (*_, own, variance), smooth = (
            self._by_source(points, None),
            self.inner.sample(points, False, count, generator),
        )
        return np.asarray(smooth + self._drawn(own + noise * variance, count, generator))

    @cached_property
    def _about_means(self) -> np.ndarray:
        """The variance (runs, cells) of each run about the mean of its replicates."""
        return np.asarray(
            (self._noise.left_out * (1 - 1 / self._points.counts))[self._points.of_run]
        )

    def _of_runs(self, mean: np.ndarray, sd: np.ndarray) -> Mixture:
        rows = self._points.of_run
        return self._student(mean[rows], np.sqrt(sd[rows] ** 2 + self._about_means))

    def leave_one_out(self) -> list[Block]:
        """Each run given the runs at other points."""
        pareto_k = worst_pareto_k(self.inner.leave_one_out(), self._points.means.count)
        own = None if pareto_k is None else pareto_k[self._points.of_run]
        return [
            Block(
                np.arange(self.runs.count),
                np.arange(self.width),
                self._of_runs(*self.inner.left_out_moments()),
                own,
            )
        ]

    def held_out(self, folds: np.ndarray) -> Distribution | None:
        inner = self.inner.held_out(folds[np.unique(self._points.of_run, return_index=True)[1]])
        return inner and self._of_runs(*inner.moments())

    def error_correlation(self, rows: np.ndarray) -> np.ndarray:
        points = self._points
        distinct, which = np.unique(points.of_run[rows], return_inverse=True)
        shared, variance = (
            np.nan_to_num(self.inner.left_out_moments()[1][distinct] ** 2),
            self._noise.left_out[distinct],
        )
        total = np.maximum((shared + variance).sum(axis=0), 1e-300)
        sd, noise = np.sqrt(shared @ (1 / total))[which], (variance @ (1 / total))[which]
        matrix = self.inner.error_correlation(distinct)[np.ix_(which, which)] * np.outer(sd, sd)
        within = np.eye(len(rows)) - (which[:, None] == which) / points.counts[distinct][which]
        return unit_diagonal(matrix + noise * within)

    def counted(self) -> np.ndarray:
        return self.inner.counted()

    def _within(self) -> np.ndarray:
        """The log density of each point's replicates, given their mean."""
        points, variance = (
            self._points,
            self._noise.at(self._points.means.x)[:, self._noise.level > 0],
        )
        squares = points.sums(points.deviations**2)[:, self._noise.level > 0]
        each = (
            (points.counts - 1) * (LOG_TWO_PI + np.log(variance))
            + np.log(points.counts)
            + squares / variance
        )
        return np.asarray(-each.sum(axis=1) / 2)

    def log_likelihood(self) -> float:
        return self.inner.log_likelihood() + float(self._within().sum())

    def _scattered(self, means: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        return np.asarray(
            means[:, self._points.of_run] + self._drawn(self._about_means, len(means), generator)
        )

    def left_out_draws(
        self, predicted: np.ndarray, generator: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """A point's replicates share its density equally."""
        (densities, means), points = self.inner.left_out_draws(predicted, generator), self._points
        each = (densities + self._within()) / points.counts[:, 0]
        return each[:, points.of_run], self._scattered(means, generator)

    def prior_draws(
        self, count: int, predicted: int, generator: np.random.Generator
    ) -> tuple[xr.Dataset, np.ndarray]:
        parameters, means = self.inner.prior_draws(count, predicted, generator)
        return parameters, self._scattered(means, generator)

    def remarks(self) -> list[str]:
        count = self._points.means.count
        words = f"The runs are replicates at {count:,} points, and their noise may vary."
        return [*self.inner.remarks(), *[words] * (count < self.runs.count)]

    def to_tree(self) -> dict[str, Any]:
        return {
            "means": self.inner.to_tree(),
            "noise": self._noise.to_tree(),
            "variances": self._variances,
        }
