"""A probit Gaussian process, by expectation propagation (Rasmussen and Williams 2006, 3.6)."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, special
from scipy.spatial.distance import cdist

STEPS = 20
DAMPING = 0.6


class Form(NamedTuple):
    """A kernel: a constant, a plane, and a Matérn 5/2, in some columns of points in [-½, ½]."""

    columns: np.ndarray
    plane: float  # These two are sds.
    bumps: float
    lengthscale: float

    def between(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        left = left[:, self.columns]
        right = right[:, self.columns]
        r = np.sqrt(5) * cdist(left, right) / self.lengthscale
        return np.asarray(
            self._level
            + self.plane**2 * left @ right.T
            + self.bumps**2 * (1 + r + r**2 / 3) * np.exp(-r)
        )

    def variances(self, points: np.ndarray) -> np.ndarray:
        return np.asarray(
            self._level + self.plane**2 * (points[:, self.columns] ** 2).sum(axis=1) + self.bumps**2
        )

    @property
    def _level(self) -> float:
        return 4 + (self.plane / 2) ** 2 + self.bumps**2


class Classifier:
    """`score` is the log probability of the marks (their equations 3.73 and 3.74)."""

    def __init__(self, form: Form, points: np.ndarray, marked: np.ndarray) -> None:
        matrix = form.between(points, points)
        signs = 2.0 * marked - 1
        precision, pull, mean = np.zeros((3, len(points)))
        variance = matrix.diagonal()
        for _ in range(STEPS):
            # Each point's latent value given the others, and then given its own mark too.
            spread = 1 / np.maximum(1 / variance - precision, 1e-12)
            centre = spread * (mean / variance - pull)
            width = np.sqrt(1 + spread)
            z = signs * centre / width
            ratio = np.exp(-(z**2) / 2 - special.log_ndtr(z)) / np.sqrt(2 * np.pi)
            narrowed = spread - (spread / width) ** 2 * ratio * (z + ratio)
            moved = centre + signs * spread * ratio / width
            precision += DAMPING * (np.maximum(1 / narrowed - 1 / spread, 0) - precision)
            pull += DAMPING * (moved / narrowed - centre / spread - pull)
            root = np.sqrt(precision)
            factor = linalg.cholesky(np.eye(len(root)) + root[:, None] * matrix * root, lower=True)
            whitened = linalg.solve_triangular(factor, root[:, None] * matrix, lower=True)
            variance = matrix.diagonal() - (whitened**2).sum(axis=0)
            mean = matrix @ pull - whitened.T @ (whitened @ pull)
        shrink = 1 + precision * spread
        own = (centre**2 * precision - 2 * centre * pull - spread * pull**2) / shrink
        terms = (
            2 * special.log_ndtr(z) + np.log(shrink / factor.diagonal() ** 2) + own + pull * mean
        )
        self.form = form
        self._points = points
        self.score = float(terms.sum() / 2)
        self._whitener = linalg.solve_triangular(factor, np.diag(root), lower=True)
        self._weights = pull - self._whitener.T @ (whitened @ pull)

    def probability(self, points: np.ndarray) -> np.ndarray:
        cross = self.form.between(points, self._points)
        variance = self.form.variances(points) - ((cross @ self._whitener.T) ** 2).sum(axis=1)
        return np.asarray(
            special.ndtr(cross @ self._weights / np.sqrt(1 + np.maximum(variance, 0)))
        )
