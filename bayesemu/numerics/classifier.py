"""A probit Gaussian process of labels that are true or false."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, special
from scipy.spatial.distance import cdist

from bayesemu.numerics.probit import propagate

STEPS = 20
DAMPING = 0.6
STEP_SD = 3.0


class ProbitKernel(NamedTuple):
    """A constant, a linear term, and a Matérn 5/2, in some columns of points in [-½, ½].

    The columns in `steps` run from 0 to 1, and each adds a jump of its own.
    """

    columns: np.ndarray
    linear_sd: float
    matern_sd: float
    lengthscale: float
    steps: tuple[int, ...] = ()

    def between(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        jumps = STEP_SD**2 * left[:, self.steps] @ right[:, self.steps].T
        left = left[:, self.columns]
        right = right[:, self.columns]
        r = np.sqrt(5) * cdist(left, right) / self.lengthscale
        linear = self._constant + jumps + self.linear_sd**2 * left @ right.T
        return np.asarray(linear + self.matern_sd**2 * (1 + r + r**2 / 3) * np.exp(-r))

    def variances(self, points: np.ndarray) -> np.ndarray:
        squares = (points[:, self.columns] ** 2).sum(axis=1)
        jumps = STEP_SD**2 * (points[:, self.steps] ** 2).sum(axis=1)
        return np.asarray(self._constant + jumps + self.linear_sd**2 * squares + self.matern_sd**2)

    @property
    def _constant(self) -> float:
        return 4 + (self.linear_sd / 2) ** 2 + self.matern_sd**2


class Classifier:
    """`score` is the log marginal likelihood of the labels."""

    def __init__(self, kernel: ProbitKernel, points: np.ndarray, labels: np.ndarray) -> None:
        matrix = kernel.between(points, points)
        sites = propagate(matrix, 2.0 * labels - 1, 0.0, STEPS, DAMPING)
        self.kernel = kernel
        self._points = points
        self.score = sites.log_evidence
        roots = np.diag(np.sqrt(sites.precision))
        self._whitener = linalg.solve_triangular(sites.factor, roots, lower=True)
        explained = self._whitener.T @ (self._whitener @ (matrix @ sites.natural))
        self._weights = sites.natural - explained

    def probability(self, points: np.ndarray) -> np.ndarray:
        cross = self.kernel.between(points, self._points)
        variance = self.kernel.variances(points) - ((cross @ self._whitener.T) ** 2).sum(axis=1)
        z = cross @ self._weights / np.sqrt(1 + np.maximum(variance, 0))
        return np.asarray(special.ndtr(z))
