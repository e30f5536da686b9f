"""All that an analysis knows of an emulator: the distribution that `predict` gives."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

from bayesemu.data.runs import Runs
from bayesemu.distributions.distribution import LeftOut
from bayesemu.distributions.predictor import Predictor, Request
from bayesemu.numerics.records import Array, Recomputed, with_values

MOST_DRAWN = 2**25


class Joint(ABC):
    """The joint distribution of all cells at some points. It is computed only on demand."""

    df: float | None = None  # The degrees of freedom, if each cell is jointly t or normal.

    @abstractmethod
    def moments(self) -> tuple[Any, Any]:
        """Return the mean (points, cells), and the covariance over (points, cells) in C order.

        Both are computed in JAX if the points are a JAX array, and otherwise in NumPy.
        """

    def as_function(self) -> Partial:
        """Return `moments` as a pytree function of the points, so that it can be batched."""
        return Partial(lambda points: self.moments())

    @abstractmethod
    def sample(self, count: int, generator: np.random.Generator) -> np.ndarray:
        """Return draws (count, points, cells)."""

    @abstractmethod
    def by_cell(self) -> np.ndarray:
        """Return the covariance between points, for each cell: (cells, points, points)."""

    def pooled(self, weights: np.ndarray) -> np.ndarray:
        """Return the weighted sum of `by_cell`, or a quick approximation of it."""
        return np.tensordot(weights, self.by_cell(), 1)


@dataclass(frozen=True, eq=False, repr=False)
class Predictive(Recomputed, ABC):
    """A predictive distribution, from (points, inputs) to (points, cells), in the data's units."""

    runs: Runs

    @abstractmethod
    def marginal(self, request: Request) -> Predictor:
        """Return the function from points to each value's predictive distribution."""

    @abstractmethod
    def joint(self, points: Any, noise: bool) -> Joint: ...

    @abstractmethod
    def leave_one_out(self, quick: bool = False) -> LeftOut:
        """Predict each run from the others. With `quick`, only the means need be accurate."""


@dataclass(frozen=True, eq=False, repr=False)
class Grouped(Predictive):
    """The distribution of a whole emulator, whose outputs may differ in their models and runs."""

    @abstractmethod
    def split(self) -> list[tuple[np.ndarray, Predictive]]:
        """Return each group of cells that is predicted together, with its own distribution."""

    def holding(self, cells: np.ndarray) -> Iterator[tuple[np.ndarray, Predictive, np.ndarray]]:
        """For each group with some of `cells`, yield where they are in `cells` and in the group."""
        places = np.full(self.runs.width, -1)
        places[cells] = np.arange(len(cells))
        for own, piece in self.split():
            if (within := np.flatnonzero(places[own] >= 0)).size:
                yield places[own[within]], piece, within


@dataclass(frozen=True, eq=False, repr=False)
class Mixed(Predictive):
    @abstractmethod
    def mixed(self) -> list[tuple[float, Predictive]]:
        """Return each distribution of the mixture, with its weight."""


def as_mixture(predictive: Predictive) -> list[tuple[float, Predictive]]:
    return predictive.mixed() if isinstance(predictive, Mixed) else [(1.0, predictive)]


def moments_at(predictor: Predictor, points: Array) -> tuple[Any, Any]:
    if isinstance(points, jax.Array):
        return predictor(points).moments()
    mean, variance = predictor.tabulate(points, lambda rows, predicted: predicted.moments())
    return mean, variance


def moments_function(
    predictive: Predictive, like: Array, noise: bool, cells: np.ndarray | None = None
) -> Partial:
    """Return `moments` as a function of points that are `like` these: JAX's or NumPy's."""
    if not isinstance(like, jax.Array):
        return Partial(moments_at, predictive.marginal(Request(noise, cells)))
    with jax.ensure_compile_time_eval():
        return Partial(moments_at, predictive.marginal(Request(noise, cells, traced=True)))


def moments(
    predictive: Predictive, points: Array, noise: bool, cells: np.ndarray | None = None
) -> tuple[Any, Any]:
    """Return the mean and the variance (points, cells), in JAX if the points are JAX's."""
    return moments_function(predictive, points, noise, cells)(points)


def with_noise_by_point(covariance: Array, noise: Array) -> Any:
    """Add a covariance (points, cells, cells) that is independent from one point to the next."""
    count, width, _ = noise.shape
    blocks = covariance.reshape(count, width, count, width)
    own = np.s_[np.arange(count), :, np.arange(count)]
    return with_values(blocks, own, blocks[own] + noise).reshape(covariance.shape)


def joint_draws(
    predictive: Predictive,
    points: np.ndarray,
    noise: bool,
    count: int,
    generator: np.random.Generator,
) -> Iterator[np.ndarray]:
    """Yield draws (points, cells), and hold only as many at once as fit in memory."""
    batch = max(MOST_DRAWN // (len(points) * predictive.runs.width), 1)
    for start in range(0, count, batch):
        yield from predictive.joint(points, noise).sample(min(batch, count - start), generator)
