"""The derivatives of any emulator's outputs, as central differences under its joint distribution.

So they pass through transforms, limits and mixtures as the outputs do. Each is taken as normal.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from jax.tree_util import Partial

from bayesemu.data.outputs import Layout
from bayesemu.data.runs import Runs
from bayesemu.distributions.distribution import Distribution
from bayesemu.distributions.predictor import Predictor, Request
from bayesemu.distributions.student import StudentT
from bayesemu.errors import InputError
from bayesemu.posterior.predictive import Predictive, moments, moments_at

# Of each input's range. A shorter step would lose the variance of a difference in rounding.
STEP = 5e-4
MOST_TRIPLES = 64  # Of points, in one joint distribution.
MOST_VALUES = 2**24


@dataclass(frozen=True, eq=False, repr=False)
class Derivatives:
    """Its cells are (input, the outputs' cells). Its `runs` only label them."""

    runs: Runs
    outputs: Predictive

    @classmethod
    def of(cls, outputs: Predictive) -> "Derivatives":
        runs = outputs.runs
        names = np.array(runs.inputs.names)[~runs.inputs.categorical]
        if not names.size:
            raise InputError("Every input is categorical, so the outputs have no gradient.")
        cells = runs.layout.cells.expand_dims(input=pd.Index(names, dtype=object))
        cells = cells.copy(data=np.arange(cells.size).reshape(cells.shape))
        cells = cells.drop_vars("units", errors="ignore").drop_attrs(deep=False)
        layout = Layout(cells, runs.layout.time, runs.layout.named)
        return cls(replace(runs, y=np.zeros((0, cells.size)), layout=layout, limits={}), outputs)

    def _differences(self, triples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and the variance (triples, cells) of the first point less the second.

        The third repeats the second. Those two differ only by any white noise, which has no slope.
        """
        points = triples.reshape(-1, triples.shape[2])
        mean = moments(self.outputs, points, False)[0]
        covariance = self.outputs.joint(points, False).by_cell()
        up, down, again = np.arange(len(points)).reshape(-1, 3).T
        variance = covariance[:, up, up] - 2 * covariance[:, up, down]
        variance -= covariance[:, again, again] - 2 * covariance[:, again, down]
        return mean[up] - mean[down], variance.T.clip(0)

    def _at(self, points: np.ndarray) -> Distribution:
        runs = self.outputs.runs
        steps = np.diag(STEP * runs.spans())[~runs.inputs.categorical]
        triples = points[:, None, None] + np.stack([steps, -steps, -steps], axis=1)
        triples = triples.reshape(-1, *triples.shape[2:])
        size = int(np.clip(np.sqrt(MOST_VALUES / runs.width) / 3, 1, MOST_TRIPLES))
        each = map(self._differences, np.split(triples, range(size, len(triples), size)))
        mean, variance = (
            np.vstack(own).reshape(len(points), -1) for own in zip(*each, strict=True)
        )
        lengths = np.repeat(2 * steps.sum(axis=1), runs.width)
        return StudentT(mean / lengths, variance / lengths**2, np.inf)

    def marginal(self, request: Request) -> Predictor:
        return Predictor(Partial(self._at), self.runs.width)

    def moments(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return moments_at(self.marginal(Request(False)), points)
