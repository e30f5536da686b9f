"""What a fit learned, as the few things that any use of it may ask."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
import xarray as xr

from bayesemu.data.runs import Runs
from bayesemu.distributions.distribution import LeftOut
from bayesemu.distributions.predictor import Predictor, Request
from bayesemu.fits.estimates import Estimates
from bayesemu.numerics.records import Array, Recomputed

MOST_DRAWN = 2**25


class Joint(ABC):
    """The joint distribution of all cells at some points. Nothing is computed until it is asked."""

    df: float | None = None  # If each cell's values are jointly t or normal.

    @abstractmethod
    def covariance(self) -> np.ndarray:
        """Return the matrix over (points, cells) in C order."""

    @abstractmethod
    def by_cell(self) -> np.ndarray:
        """Return each cell's own covariance (cells, points, points)."""

    def pooled(self, weights: np.ndarray) -> np.ndarray:
        """Return the weighted sum of the cells' own covariances, or a quick approximation of it."""
        return np.tensordot(weights, self.by_cell(), 1)

    @abstractmethod
    def sample(self, count: int, generator: np.random.Generator) -> np.ndarray:
        """Return draws (count, points, cells)."""

    @abstractmethod
    def traced(self) -> tuple[Array, Array]:
        """Return the mean (points, cells) and the `covariance` in pure JAX, for traced points."""


class Notes(NamedTuple):
    remarks: tuple[str, ...] = ()  # For a summary.
    tables: Mapping[str, Callable[[], pd.DataFrame]] = {}  # For the report, by heading.
    tuned: bool = False  # Whether leave-one-out keeps parameters that were tuned to the run.
    optimism: str = ""  # Why else leave-one-out flatters it, if it does.
    recalibrated: bool = False  # Whether its leave-one-out errors set the error bars' widths.

    def adding(self, *remarks: str) -> "Notes":
        return self._replace(remarks=(*self.remarks, *remarks))


@dataclass(frozen=True, eq=False, repr=False)
class Posterior(Recomputed, ABC):
    """Points are (points, inputs) and results are (points, cells), all in the data's units."""

    runs: Runs

    @property
    @abstractmethod
    def estimates(self) -> Estimates: ...

    @abstractmethod
    def marginal(self, request: Request) -> Predictor:
        """Return the function from points to each value's predictive distribution."""

    @abstractmethod
    def joint(self, points: np.ndarray, noise: bool) -> Joint: ...

    @abstractmethod
    def leave_one_out(self, quick: bool = False) -> LeftOut:
        """Predict each run from the others. If it is `quick`, only the means need be sound."""

    @abstractmethod
    def error_correlation(self, rows: np.ndarray) -> np.ndarray:
        """Return how these runs' leave-one-out errors correlate, if the model is right."""

    @abstractmethod
    def left_out_draws(
        self, predicted: np.ndarray, generator: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return each run's log density (draws, runs) given the others, and draws of the runs.

        Those are (predicted, runs, cells), from the parameters at these ascending positions.
        """

    @abstractmethod
    def prior_draws(
        self, count: int, predicted: int, generator: np.random.Generator
    ) -> tuple[xr.Dataset, np.ndarray]:
        """Draw the parameters, and runs (predicted, runs, cells) from the first of them."""

    @abstractmethod
    def log_likelihood(self) -> float: ...

    @abstractmethod
    def counted(self) -> np.ndarray:
        """Mark the cells that its densities are over. The others are predicted exactly."""

    @abstractmethod
    def widened(self, factor: float) -> "Posterior":
        """Recalibrate it, by multiplying the scale of its errors before any transform."""

    @abstractmethod
    def notes(self) -> Notes: ...

    @abstractmethod
    def to_tree(self) -> Any:
        """Return the plain data from which its model restores it, given the runs."""


@dataclass(frozen=True, eq=False, repr=False)
class Wrapped(Posterior):
    """A posterior that has the parameters of another, and makes other predictions."""

    inner: Posterior

    @property
    def estimates(self) -> Estimates:
        return self.inner.estimates

    def leave_one_out(self, quick: bool = False) -> LeftOut:
        return self.inner.leave_one_out(quick)

    def error_correlation(self, rows: np.ndarray) -> np.ndarray:
        return self.inner.error_correlation(rows)

    def left_out_draws(
        self, predicted: np.ndarray, generator: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        return self.inner.left_out_draws(predicted, generator)

    def prior_draws(
        self, count: int, predicted: int, generator: np.random.Generator
    ) -> tuple[xr.Dataset, np.ndarray]:
        return self.inner.prior_draws(count, predicted, generator)

    def log_likelihood(self) -> float:
        return self.inner.log_likelihood()

    def counted(self) -> np.ndarray:
        return self.inner.counted()

    def widened(self, factor: float) -> Posterior:
        return replace(self, inner=self.inner.widened(factor))

    def notes(self) -> Notes:
        return self.inner.notes()

    def to_tree(self) -> Any:
        return self.inner.to_tree()


def moments(
    posterior: Posterior, points: np.ndarray, noise: bool, cells: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and the variance (points, cells), of these cells or of all."""
    predictor = posterior.marginal(Request(noise, cells))
    mean, variance = predictor.tabulate(points, lambda rows, predicted: predicted.moments())
    return mean, variance


def joint_draws(
    posterior: Posterior,
    points: np.ndarray,
    noise: bool,
    count: int,
    generator: np.random.Generator,
) -> Iterator[np.ndarray]:
    """Yield draws (points, cells), and hold only as many at once as fit in memory."""
    batch = max(MOST_DRAWN // (len(points) * posterior.runs.width), 1)
    for start in range(0, count, batch):
        yield from posterior.joint(points, noise).sample(min(batch, count - start), generator)


def traced_moments(posterior: Posterior, points: Array, noise: bool) -> tuple[Array, Array]:
    with jax.ensure_compile_time_eval():
        predictor = posterior.marginal(Request(noise, traced=True))
    return predictor(points).moments()
