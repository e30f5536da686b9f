"""Kriging of the networks' residuals, which mends their underfitting and takes in new runs."""

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist

from bayesemu.zoo.deep_ensemble.ensemble import Ensemble

MOST_ANCHORS = 2048
LENGTHSCALES = (1.0, 3.0, 10.0, 30.0)  # In typical distances from a run to its nearest neighbour.
NUGGETS = (1e-4, 1e-2, 0.3, 10.0)
SLOPE_RUNS = 128
SLOPE_STEP = 0.1  # In sds of a feature.
CHUNK = 1024


class Kriging(NamedTuple):
    """A Matérn 3/2 process of unit variance. A saved file holds all of this."""

    anchors: np.ndarray  # The runs that it rests on.
    metric: np.ndarray  # The inverse lengthscale of each feature.
    nugget: float


class HeldOut(NamedTuple):
    errors: np.ndarray  # (runs, cells)
    unexplained: np.ndarray  # (runs,), the share of the process's variance that the others leave.


def _in_chunks(function: Any, rows: np.ndarray) -> np.ndarray:
    return np.concatenate([*map(function, np.split(rows, range(CHUNK, len(rows), CHUNK)))])


def _predicted(ensemble: Ensemble, features: np.ndarray) -> np.ndarray:
    return _in_chunks(lambda some: ensemble.mean(ensemble.units(some)), features)


def _correlation(distance: np.ndarray) -> np.ndarray:
    return (1 + np.sqrt(3) * distance) * np.exp(-np.sqrt(3) * distance)


def _whitener(correlation: np.ndarray, nugget: float) -> np.ndarray:
    factor = linalg.cholesky(correlation + nugget * np.eye(len(correlation)), True, True, False)
    return np.asarray(linalg.lapack.dtrtri(factor, lower=True, overwrite_c=True)[0])


class Residuals:
    """Each fold's networks have residuals of their own, from which that fold's runs are kriged."""

    def __init__(
        self,
        ensemble: Ensemble,
        folds: np.ndarray,
        x: np.ndarray,
        y: np.ndarray,
        anchors: np.ndarray,
    ) -> None:
        self.ensemble = ensemble
        self.folds = folds
        self.anchors = anchors
        self.features = ensemble.encoder(x)
        self.y = y
        self.lacking = [*map(ensemble.without, range(len(ensemble.weights["last"])))]
        at_anchors = self.features[anchors]
        self.by_fold = np.array(
            [y[anchors] - _predicted(each, at_anchors) for each in self.lacking]
        )

    def _left_out(self, white: np.ndarray, cells: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return the anchors' leave-one-out errors and variances, in closed form."""
        folds = self.folds[self.anchors]
        precision = (white**2).sum(axis=0)
        residuals = np.hstack([*self.by_fold[..., cells]])
        solved = (white.T @ (white @ residuals)).reshape(folds.size, len(self.by_fold), -1)
        errors = solved[np.arange(folds.size), folds]
        return errors / precision[:, None], 1 / precision

    def _sensitivity(self, cells: np.ndarray) -> np.ndarray:
        """Return the root mean square of the networks' slope along each feature."""
        some = self.features[self.anchors[:SLOPE_RUNS]]
        ensemble = self.ensemble.of_cells(cells)
        steps = SLOPE_STEP * np.eye(some.shape[1])
        changes = np.array([_predicted(ensemble, some + step) for step in steps])
        return np.sqrt(((changes - _predicted(ensemble, some)) ** 2).mean(axis=(1, 2)))

    def best_kriging(self, cells: np.ndarray) -> Kriging:
        """Try a grid of lengthscales and nuggets, by the absolute error of these cells."""
        metric = self._sensitivity(cells)
        distances = cdist(*[self.features[self.anchors] * metric] * 2)
        nearest = np.where(distances > 0, distances, np.inf).min(axis=1)
        spacing = np.median(nearest)

        errors = {}
        for lengthscale in LENGTHSCALES:
            correlation = _correlation(distances / (lengthscale * spacing))
            for nugget in NUGGETS:
                left_out = self._left_out(_whitener(correlation, nugget), cells)[0]
                errors[lengthscale, nugget] = np.abs(left_out).sum()
        lengthscale, nugget = min(errors, key=errors.__getitem__)
        return Kriging(self.anchors, metric / (lengthscale * spacing), nugget)

    def held_out(self, kriging: Kriging) -> tuple[np.ndarray, HeldOut]:
        """Return the whitener, and predict each run without it: in training, and in kriging."""
        scaled = self.features * kriging.metric
        white = _whitener(_correlation(cdist(*[scaled[self.anchors]] * 2)), kriging.nugget)
        errors = np.empty_like(self.y)
        unexplained = np.empty(len(self.y))
        errors[self.anchors], variance = self._left_out(white, slice(None))
        unexplained[self.anchors] = variance - kriging.nugget
        others = np.setdiff1d(np.arange(len(self.y)), self.anchors)
        for fold, networks in enumerate(self.lacking):
            own = others[self.folds[others] == fold]
            for rows in np.split(own, range(CHUNK, own.size, CHUNK)):
                cross = _correlation(cdist(scaled[rows], scaled[self.anchors])) @ white.T
                kriged = cross @ (white @ self.by_fold[fold])
                errors[rows] = self.y[rows] - _predicted(networks, self.features[rows]) - kriged
                unexplained[rows] = 1 - (cross**2).sum(axis=1)
        return white, HeldOut(errors, np.maximum(unexplained, 0))

    def spread(self, cells: np.ndarray) -> np.ndarray:
        """Return the variance (runs, cells) between the networks that never saw each run."""
        spread = np.empty((len(self.y), cells.size))
        for fold, own in enumerate(self.lacking):
            rows = self.folds == fold
            spread[rows] = _in_chunks(
                lambda some, own=own: own.spread(own.units(some), cells), self.features[rows]
            )
        return spread
