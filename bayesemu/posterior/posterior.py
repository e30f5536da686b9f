"""What a fit learned. Joined outputs, a transform and a field are posteriors made of others."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayesemu.data.runs import Runs
from bayesemu.inference.convergence import Convergence
from bayesemu.numerics.mixture import Distribution
from bayesemu.numerics.records import Array

# From points to a mean and a variance. It is a pytree, so that what calls it compiles once.
Traced = Callable[[Array], tuple[Array, Array]]


class Block(NamedTuple):
    """The distributions of some cells at some points."""

    rows: np.ndarray
    cells: np.ndarray
    mixture: Distribution
    pareto_k: np.ndarray | None = None  # For each row, if draws were reweighted.


def tabulate(
    blocks: Iterable[Block], shape: tuple[int, ...], measure: Callable[[Block], Any]
) -> np.ndarray:
    """(quantities, rows, cells), with NaN where there is no block."""
    table = np.full(shape, np.nan)
    for block in blocks:
        table[:, block.rows[:, None], block.cells] = measure(block)
    return table


def worst_pareto_k(blocks: Iterable[Block], count: int) -> np.ndarray | None:
    worst = np.full(count, np.nan)
    for block in blocks:
        if block.pareto_k is not None:
            worst[block.rows] = np.fmax(worst[block.rows], block.pareto_k)
    return None if np.isnan(worst).all() else worst


class Posterior(ABC):
    """Points are (points, inputs) and results are (points, cells), all in the data's units."""

    runs: Runs

    @property
    def width(self) -> int:
        """The number of cells."""
        return self.runs.y.shape[1]

    @property
    def pieces(self) -> list["Placed"]:
        """The posteriors within this one that are independent of each other."""
        return [Placed(np.arange(self.runs.count), np.arange(self.width), self)]

    @property
    def plain(self) -> "Posterior":
        """This one without any transform of its outputs."""
        return self

    def parts(self) -> list["Part"]:
        """Its predictions, as a mixture of distributions that are each near to a normal."""
        return [Part(1.0, self, False)]

    @abstractmethod
    def moments(
        self, points: np.ndarray, noise: bool, cells: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the standard deviation, of these cells or of all."""

    @abstractmethod
    def as_jax(
        self, noise: bool, cells: np.ndarray | None = None, draws: int | None = None
    ) -> Traced:
        """From at most so many draws of the parameters."""

    @abstractmethod
    def mixtures(self, points: np.ndarray, noise: bool) -> Iterator[Block]:
        """The predictive distributions, a block at a time, since together they may not fit."""

    @abstractmethod
    def covariance(self, points: np.ndarray, noise: bool) -> np.ndarray:
        """Over (points, cells) in C order."""

    @abstractmethod
    def sample(
        self, points: np.ndarray, noise: bool, count: int, generator: np.random.Generator
    ) -> np.ndarray:
        """Joint draws (count, points, cells)."""

    @abstractmethod
    def leave_one_out(self) -> list[Block]:
        """Each run given the others."""

    def left_out_moments(self) -> np.ndarray:
        """The mean and the sd (2, runs, cells)."""
        shape = (2, *self.runs.y.shape)
        return tabulate(self.leave_one_out(), shape, lambda block: block.mixture.moments())

    def rough_errors(self) -> np.ndarray:
        """Leave-one-out errors (runs, cells), as cheaply as they can be had."""
        return np.asarray(self.runs.y - self.left_out_moments()[0])

    @abstractmethod
    def log_likelihood(self) -> float: ...

    @abstractmethod
    def parameters(self) -> xr.Dataset: ...

    @abstractmethod
    def priors(self) -> dict[str, str]:
        """Each element of each parameter, with its prior in words."""

    @abstractmethod
    def elements(self) -> dict[str, np.ndarray]:
        """The draws (chain, draw) of each element of each parameter, by its label."""

    @abstractmethod
    def chains(self) -> dict[str, np.ndarray]:
        """Those that were sampled, with the output in their labels."""

    @abstractmethod
    def convergence(self) -> Convergence | None: ...

    @abstractmethod
    def inference_groups(self) -> dict[str, xr.Dataset]:
        """ArviZ's posterior and sample_stats."""

    @abstractmethod
    def left_out_draws(
        self, predicted: np.ndarray, generator: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each run given the others: its log density (draws, runs), and draws of it.

        Those are (predicted, runs, cells), from the parameters at these ascending positions.
        """

    @abstractmethod
    def prior_draws(
        self, count: int, predicted: int, generator: np.random.Generator
    ) -> tuple[xr.Dataset, np.ndarray]:
        """The parameters, and runs (predicted, runs, cells) from the first of them."""

    @abstractmethod
    def to_tree(self) -> Any:
        """What the model needs to restore it, besides the runs."""

    def remarks(self) -> list[str]:
        """What else a summary should say."""
        return []

    def tables(self) -> dict[str, pd.DataFrame]:
        """What else the report should show, by heading."""
        return {}

    def optimism(self) -> str:
        """Why closed-form leave-one-out flatters this posterior more than others, if it does."""
        return ""

    def is_tuned(self) -> bool:
        """Whether its leave-one-out keeps parameters that were tuned to the runs left out."""
        return False

    # The rest are asked of one piece at a time.

    def covariance_by_cell(self, points: np.ndarray) -> np.ndarray:
        """Each cell's own covariance (cells, points, points), with the noise."""
        raise NotImplementedError

    def pooled_covariance(self, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The weighted sum of the cells' own covariances (points, points), without the noise."""
        raise NotImplementedError

    def error_correlation(self, rows: np.ndarray) -> np.ndarray:
        """How the leave-one-out errors correlate between these runs, if the model is right."""
        raise NotImplementedError

    def counted(self) -> np.ndarray:
        """Which cells its densities are over. The others are predicted exactly."""
        raise NotImplementedError

    def held_out(self, folds: np.ndarray) -> Distribution | None:
        """Each run given the others, at parameters found without its fold, if that is quick."""
        return None

    def of_reserved(self) -> Distribution | None:
        """Each run that its model reserves, given all the others and before any widening."""
        return None

    def widened(self, factor: float) -> "Posterior | None":
        """With error bars this many times as wide, if it can have them."""
        return None

    def exact_freedom(self) -> float | None:
        """The degrees of freedom, if each cell's predictions are jointly t or normal."""
        return None

    def between_cells(self, noise: bool) -> Traced:
        """For a few cells: to their mean, and their covariance (points, cells, cells)."""
        raise NotImplementedError


class Part(NamedTuple):
    weight: float
    posterior: Posterior
    of_logarithms: bool


class Placed(NamedTuple):
    """A posterior, and where it lies in a larger ensemble."""

    rows: np.ndarray
    cells: np.ndarray
    posterior: Posterior


class Derived(Posterior):
    """A posterior that has the parameters of another, `inner`, and makes other predictions."""

    inner: Posterior

    def parameters(self) -> xr.Dataset:
        return self.inner.parameters()

    def priors(self) -> dict[str, str]:
        return self.inner.priors()

    def elements(self) -> dict[str, np.ndarray]:
        return self.inner.elements()

    def chains(self) -> dict[str, np.ndarray]:
        return self.inner.chains()

    def convergence(self) -> Convergence | None:
        return self.inner.convergence()

    def inference_groups(self) -> dict[str, xr.Dataset]:
        return self.inner.inference_groups()

    def remarks(self) -> list[str]:
        return self.inner.remarks()

    def tables(self) -> dict[str, pd.DataFrame]:
        return self.inner.tables()

    def optimism(self) -> str:
        return self.inner.optimism()

    def is_tuned(self) -> bool:
        return self.inner.is_tuned()
