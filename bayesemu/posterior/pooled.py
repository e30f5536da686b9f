"""The distribution of a run whose inputs are uncertain, as an even mixture over their values."""

from dataclasses import dataclass

import numpy as np
from jax.tree_util import Partial

from bayesemu.data.runs import Runs
from bayesemu.distributions.distribution import Distribution, mixed_moments
from bayesemu.distributions.numerical import quantile_by_newton
from bayesemu.distributions.predictor import Predictor, Request
from bayesemu.numerics.records import record, static
from bayesemu.posterior.predictive import Predictive, moments_at


@record
class _OverNodes(Distribution):
    inner: Distribution  # Its rows are (nodes, points).
    nodes: int = static()

    def _by_node(self, values: np.ndarray) -> np.ndarray:
        return np.reshape(values, (self.nodes, -1, values.shape[-1]))

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        return mixed_moments(1 / self.nodes, *map(self._by_node, self.inner.moments()))

    def quantile(self, probability: float) -> np.ndarray:
        return quantile_by_newton(
            self, probability, self._by_node(self.inner.quantile(probability))
        )

    def cdf(self, actual: np.ndarray) -> np.ndarray:
        return self._by_node(self.inner.cdf(np.tile(actual, (self.nodes, 1)))).mean(axis=0)

    def log_density(self, actual: np.ndarray) -> np.ndarray:
        each = self._by_node(self.inner.log_density(np.tile(actual, (self.nodes, 1))))
        return np.asarray(np.logaddexp.reduce(each) - np.log(self.nodes))


@dataclass(frozen=True, eq=False, repr=False)
class NodeMixture:
    """The mixture over quadrature nodes. Its points are arrays (points, nodes, inputs)."""

    runs: Runs
    outputs: Predictive
    nodes: int

    def _at(self, predictor: Predictor, points: np.ndarray) -> Distribution:
        predicted = predictor(np.vstack([*points.swapaxes(0, 1)]))
        return _OverNodes(predicted.widened(1.0, 1e-200), self.nodes)  # A known value needs a cdf.

    def marginal(self, request: Request) -> Predictor:
        predictor = self.outputs.marginal(request)
        return Predictor(Partial(self._at, predictor), self.nodes * predictor.size)

    def moments(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return moments_at(self.marginal(Request(True)), points)
