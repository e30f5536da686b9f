"""What a fit learned: a predictive distribution, and the parameters behind it."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayesemu.distributions.distribution import LeftOut
from bayesemu.fits.estimates import Estimates
from bayesemu.posterior.predictive import Predictive


class Notes(NamedTuple):
    remarks: tuple[str, ...] = ()  # For `print(emulator)` and the report.
    tables: Mapping[str, Callable[[], pd.DataFrame]] = {}  # For the report, by heading.
    tuned: bool = False  # Whether leave-one-out keeps parameters that were tuned to the run.
    loo_caveat: str = ""  # Any other reason why leave-one-out is optimistic.
    recalibrated: bool = False  # Whether its leave-one-out errors set the error bars' widths.

    def adding(self, *remarks: str) -> "Notes":
        return self._replace(remarks=(*self.remarks, *remarks))


@dataclass(frozen=True, eq=False, repr=False)
class Posterior(Predictive):
    """A predictive distribution, with what ArviZ, the report and saved files also need."""

    @property
    @abstractmethod
    def estimates(self) -> Estimates: ...

    @abstractmethod
    def error_correlation(self, rows: np.ndarray) -> np.ndarray:
        """Return how these runs' leave-one-out errors correlate, if the model is right."""

    @abstractmethod
    def left_out_draws(
        self, predicted: np.ndarray, generator: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return each run's log density (draws, runs) given the others, and draws of the runs.

        The draws are (predicted, runs, cells), at the parameter draws that `predicted` indexes.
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
        """Mark the cells that count in the log densities. The others are predicted exactly."""

    @abstractmethod
    def widened(self, factor: float) -> "Posterior":
        """Recalibrate the error bars: multiply their scale by `factor`, before any transform."""

    @abstractmethod
    def notes(self) -> Notes: ...

    @abstractmethod
    def to_tree(self) -> Any:
        """Return the plain data from which the model can restore this posterior, given the runs."""


@dataclass(frozen=True, eq=False, repr=False)
class Wrapped(Posterior):
    """A posterior that keeps the parameters of `inner`, and changes its predictions."""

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
