"""The interface to the algebra of kriging, whatever the structure of the covariance."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np

from bayesemu.kernels.kernel import Kernel, between, with_noise
from bayesemu.numerics import gaussian
from bayesemu.numerics.gaussian import Conditional
from bayesemu.numerics.records import Array, record, static


@record
class System:
    """A generalised least squares problem: columns with covariance K about a trend Hβ."""

    kernel: Kernel
    x: Array
    jitter: Array
    known_variance: Array
    present: Array  # 0 for a run that is masked, and otherwise 1.
    held: Array  # 1 for a run that the likelihood leaves out, though predictions rest on it.
    regressors: Array
    precision: Array  # Of the prior on β.
    integrate: bool = static()

    def among(self, rows: Any = slice(None)) -> Array:
        """Return the covariance of these runs, with their noise."""
        return with_noise(self.kernel, self.x[rows], self.jitter, self.known_variance[rows])


@record
class Solver(ABC):
    """A way to factorise the runs' covariance. It is a pytree of the structure that it uses."""

    masks_runs: ClassVar[bool] = False  # Whether it heeds `System.present`.
    least_left: ClassVar[float] = 1e-15  # Of the sum of squares, once one run is left out.

    @abstractmethod
    def matrix(self, system: System) -> Any:
        """Return K, as something with the `terms`, `condition` and `colour` of `gaussian.Dense`."""

    @abstractmethod
    def cross(self, system: System, solved: Conditional, points: Array) -> Any:
        """Return the points' covariances with the runs, in the form that `solved` takes."""

    def terms(self, system: System, y: Array) -> tuple[Array, Array]:
        """Return the log determinant and each column's quadratic form, with their gradients."""
        return self.matrix(system).terms(system.regressors, y, system.precision, system.integrate)

    def condition(self, system: System, y: Array) -> Conditional:
        matrix = self.matrix(system)
        return matrix.condition(system.regressors, y, system.precision, system.integrate)

    def covariance(
        self, system: System, solved: Conditional, points: Array, cross: Any, regressors: Array
    ) -> Array:
        """Return the posterior covariance between the points, without noise."""
        return solved.covariance(between(system.kernel, points, points), cross, regressors)

    def precision(self, system: System, solved: Conditional) -> tuple[Array, Array]:
        """Return the diagonal of Q and the product QY, at the `left_out_rows`."""
        return solved.precision_diagonal(), solved.weights

    def precision_between(
        self, system: System, solved: Conditional, rows: np.ndarray
    ) -> np.ndarray:
        """Return Q between these runs, outside compiled code."""
        return solved.precision(rows)

    @property
    def left_out_rows(self) -> Any:
        return slice(None)

    def largest_matrix(self, runs: int) -> int:
        return runs

    def work(self, runs: int) -> float:
        """Count the kernel's entries for each run or point, as a guide to how to compile."""
        return runs

    def for_means(self, solved: Conditional) -> Conditional:
        """Drop what only variances need."""
        return solved


@record
class DenseSolver(Solver):
    """One Cholesky factorisation of the whole matrix."""

    masks_runs = True

    def matrix(self, system: System) -> gaussian.Dense:
        noise = system.jitter, system.known_variance
        return gaussian.Dense(with_noise(system.kernel, system.x, *noise, system.present))

    def cross(self, system: System, solved: Conditional, points: Array) -> Array:
        return system.present * between(system.kernel, points, system.x)

    def for_means(self, solved: Conditional) -> Conditional:
        return solved._replace(whitener=gaussian.Triangle(np.zeros((0, 0))))


DENSE = DenseSolver()
