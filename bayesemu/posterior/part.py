"""A part of an emulator: whatever predicts some of its cells independently of the others."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bayesemu.data.runs import Runs
from bayesemu.inference.convergence import Convergence
from bayesemu.numerics.mixture import Mixture
from bayesemu.numerics.records import Array


class LeftOut(NamedTuple):
    mixture: Mixture  # Over (runs, cells).
    pareto_k: np.ndarray | None  # For each run, if draws were reweighted.


class Predictor(NamedTuple):
    """The mean and the spread of a few cells, with the noise, for use at very many points."""

    moments: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # The mean and the sd.
    # Makes a function to the mean and the variance. It is a pytree, so that it compiles once.
    as_jax: Callable[[], Callable[[Array], tuple[Array, Array]]]


class Part(ABC):
    """Points are (points, inputs) and results are (points, cells), all in the data's units."""

    runs: Runs

    @property
    def plain(self) -> "Part":
        """The part without any transform of its outputs."""
        return self

    @abstractmethod
    def predictor(self, cells: np.ndarray, draws: int | None = None) -> Predictor:
        """From at most so many draws of the parameters."""

    def rough_errors(self) -> np.ndarray:
        """Leave-one-out errors (runs, cells), as cheaply as they can be had."""
        return np.asarray(self.runs.y - self.leave_one_out().mixture.moments()[0])

    @abstractmethod
    def moments(self, points: np.ndarray, noise: bool) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the standard deviation."""

    @abstractmethod
    def mixtures(self, points: np.ndarray, noise: bool) -> Iterator[Mixture]:
        """The predictive distributions of consecutive chunks of the points."""

    @abstractmethod
    def covariance(self, points: np.ndarray, noise: bool) -> np.ndarray: ...

    @abstractmethod
    def covariance_by_cell(self, points: np.ndarray) -> np.ndarray:
        """Each cell's own covariance (cells, points, points), with the noise."""

    @abstractmethod
    def pooled_covariance(self, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The weighted sum of the cells' own covariances (points, points), without the noise."""

    def exact_freedom(self) -> float | None:
        """The degrees of freedom, if each cell's predictions are jointly t or normal."""
        return None

    @abstractmethod
    def sample(
        self, points: np.ndarray, noise: bool, count: int, generator: np.random.Generator
    ) -> np.ndarray: ...

    @abstractmethod
    def as_jax(self, noise: bool) -> Callable[[Array], tuple[Array, Array]]:
        """A pure function from points to the mean and the variance."""

    def joint_moments(self, points: np.ndarray, noise: bool) -> tuple[np.ndarray, np.ndarray]:
        """For a part of a few cells: the mean, and their covariance (points, cells, cells)."""
        raise NotImplementedError

    def joint_as_jax(self, noise: bool) -> Callable[[Array], tuple[Array, Array]]:
        raise NotImplementedError

    @abstractmethod
    def leave_one_out(self) -> LeftOut: ...

    @abstractmethod
    def error_correlation(self) -> np.ndarray:
        """How the leave-one-out errors correlate between runs, if the model is right."""

    @abstractmethod
    def log_likelihood(self) -> float: ...

    @abstractmethod
    def parameters(self) -> xr.Dataset: ...

    @abstractmethod
    def priors(self) -> dict[str, str]:
        """Each element of each parameter, with its prior in words."""

    @abstractmethod
    def inference_groups(self) -> dict[str, xr.Dataset]:
        """ArviZ's groups for this part. `log_likelihood` has one variable, y."""

    @abstractmethod
    def elements(self) -> dict[str, np.ndarray]:
        """The draws (chain, draw) of each element of each parameter, by its label."""

    @abstractmethod
    def chains(self) -> dict[str, np.ndarray]:
        """Those that were sampled, with the output in their labels."""

    @abstractmethod
    def convergence(self) -> Convergence | None: ...

    @abstractmethod
    def to_tree(self) -> dict[str, Any]:
        """What the model's `_restore` needs, besides the runs."""


class Piece(NamedTuple):
    """A part, and where it lies in the whole ensemble."""

    rows: np.ndarray
    cells: np.ndarray
    part: Part
