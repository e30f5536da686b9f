"""An emulator's prediction of observed values, as normals that are right near those values.

A normal with the moments of a log-normal has so large an sd that nothing is too high for it. So a
transform is replaced by its tangent, at the point where the prediction and the record meet.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bayesemu.distributions.distribution import Distribution
from bayesemu.distributions.predictor import Predictor, Request
from bayesemu.distributions.transform import Identity, Transform
from bayesemu.numerics.records import Array, namespace, record
from bayesemu.observations.emulator_set import Source, between_corners
from bayesemu.observations.table import Located

EMULATOR_DRAWS = 16  # Of its parameters, inside a sampler.


class Normals(NamedTuple):
    """Each array but the weights is (parts, points, values)."""

    weights: Array  # (parts, 1, 1)
    mean: Array
    variance: Array
    middle: Array  # The part's own, where `mean` is its tangent's.

    def pooled(self) -> tuple[Array, Array]:
        """The mean and the variance of one normal for all the parts."""
        if len(self.mean) == 1:
            return self.mean[0], self.variance[0]
        apart = self.middle - (self.weights * self.middle).sum(axis=0)
        variance = (self.weights * (self.variance + apart**2)).sum(axis=0)
        return (self.weights * self.mean).sum(axis=0), variance


@record
class ValuePredictor:
    """It predicts the values of one source, in NumPy or else in JAX."""

    of_cells: Predictor
    columns: Array
    corners: Array
    shares: Array
    held: Array  # The setting of each of its inputs, or NaN.
    ends: Array  # (2, values). They differ only for a range.
    error: Array  # The variance of the record and the discrepancy.

    def _tangent(self, mean: Array, variance: Array, transform: Transform) -> tuple[Any, Any, Any]:
        if isinstance(transform, Identity):
            return mean, variance, mean
        xp = namespace(mean)
        least = transform.lowest + xp.sqrt(self.error)
        nearest = xp.clip(transform.to_output(mean), *self.ends)
        record = transform.to_latent(xp.maximum(nearest, least) + 1e-150)
        gain = variance / (variance + self.error / transform.slope(record) ** 2 + 1e-300)
        meeting = mean + gain * (record - mean)
        slope = transform.slope(meeting)
        tangent = transform.to_output(meeting) + slope * (mean - meeting)
        return tangent, slope**2 * variance, transform.to_output(mean)

    def _of_parts(self, predicted: Distribution) -> Iterator[tuple[Array, Array, Transform]]:
        mix = partial(between_corners, corners=self.corners, shares=self.shares)
        for part in predicted.parts():
            mean, variance = part.latent.moments()
            if self.corners.shape[1] == 1:
                yield mix(mean), mix(variance), part.transform
            else:  # Neighbouring cells err together.
                sd = namespace(variance).sqrt(variance + 1e-300)
                yield mix(mean), mix(sd) ** 2, part.transform

    def _points(self, x: Array) -> Any:
        xp = namespace(x)
        return xp.where(xp.isnan(self.held), x[:, self.columns], self.held)

    def traced(self, x: Array) -> Normals:
        return self._normals(self.of_cells(self._points(x)))

    def _normals(self, predicted: Distribution) -> Normals:
        each = [self._tangent(*part) for part in self._of_parts(predicted)]
        xp = namespace(*each[0])
        weights = xp.asarray([part.weight for part in predicted.parts()])
        return Normals(weights[:, None, None], *map(xp.stack, zip(*each, strict=True)))

    def __call__(self, x: np.ndarray) -> Normals:
        weights = []

        def measure(rows: slice, predicted: Distribution) -> Any:
            normals = self._normals(predicted)
            weights.append(normals.weights)
            return np.concatenate(normals[1:])

        table = self.of_cells.tabulate(self._points(x), measure)
        return Normals(weights[0], *np.split(table, 3))

    def drawn(self, x: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        """Draw each value by itself, at each point."""
        draws = []
        for rows in self.of_cells.chunks(len(x)):  # In order, since they share the generator.
            predicted = self.of_cells(self._points(x[rows]))
            each = np.array(
                [
                    transform.to_output(generator.normal(mean, np.sqrt(variance)))
                    for mean, variance, transform in self._of_parts(predicted)
                ]
            )
            weights = np.array([part.weight for part in predicted.parts()])
            chosen: Any = generator.choice(len(each), each.shape[1], p=weights / weights.sum())
            draws.append(each[chosen, np.arange(chosen.size)])
        return np.concatenate(draws)


def predictor(
    source: Source, observed: Located, names: Sequence[str], traced: bool = False
) -> ValuePredictor:
    places = source.places
    request = Request(True, source.cells, traced, EMULATOR_DRAWS if traced else None)
    nearer_side = np.minimum(observed.below, observed.above)[places]
    return ValuePredictor(
        of_cells=source.posterior.marginal(request),
        columns=np.array(source.columns(names)),
        corners=source.corners,
        shares=source.shares,
        held=source.held(),
        ends=observed.ends()[:, places],
        error=np.nan_to_num(nearer_side, posinf=1e150) + observed.discrepancy[places],
    )


def in_order(each: Sequence[Normals], order: Array) -> tuple[Any, Any]:
    """The pooled mean and variance (points, values). `order` places each among the sources'."""
    means, variances = zip(*(one.pooled() for one in each), strict=True)
    xp = namespace(*means)
    return xp.hstack(means)[:, order], xp.hstack(variances)[:, order]


def order_of(sources: Sequence[Source]) -> np.ndarray:
    return np.argsort(np.concatenate([each.places for each in sources]))
