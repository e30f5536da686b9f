"""An emulator's prediction of observed values, as normals that are right near those values.

A normal with the moments of a log-normal has so large an sd that nothing is too high for it. So the
exponential is replaced by its tangent, at the point where the prediction and the record meet.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bayesemu.analysis.bank import Source, between_corners
from bayesemu.analysis.observations import Located
from bayesemu.numerics.records import Array, record, static
from bayesemu.numerics.shapes import raised
from bayesemu.posterior.posterior import Posterior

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
        return (self.weights * self.mean).sum(axis=0), (
            self.weights * (self.variance + apart**2)
        ).sum(axis=0)


@record
class Predictor:
    """For one source. Its functions give a mean and a variance, in NumPy or else in JAX."""

    functions: tuple[Callable[[Any], tuple[Array, Array]], ...]
    weights: Array
    columns: Array
    corners: Array
    shares: Array
    value: Array
    error: Array  # The variance of the record and the discrepancy.
    of_logarithms: tuple[bool, ...] = static()

    def _tangent(self, mean: Array, variance: Array, library: Any) -> tuple[Any, Any, Any]:
        level = library.maximum(self.value, library.sqrt(self.error)) + 1e-150
        pull = variance / (variance + self.error / level**2 + 1e-300)
        meeting = mean + pull * (library.log(level) - mean)
        slope = raised(meeting, library)
        return slope * (1 + mean - meeting), slope**2 * variance, raised(mean, library)

    def _of_parts(self, x: Array, library: Any) -> Iterator[tuple[Array, Array, bool]]:
        mix = partial(between_corners, corners=self.corners, shares=self.shares)
        for function, of_logarithms in zip(self.functions, self.of_logarithms, strict=True):
            mean, variance = function(x[:, self.columns])
            if self.corners.shape[1] == 1:
                yield mix(mean), mix(variance), of_logarithms
            else:  # Neighbouring cells err together.
                yield mix(mean), mix(library.sqrt(variance + 1e-300)) ** 2, of_logarithms

    def __call__(self, x: Array, library: Any = np) -> Normals:
        each = [
            self._tangent(mean, variance, library) if of_logarithms else (mean, variance, mean)
            for mean, variance, of_logarithms in self._of_parts(x, library)
        ]
        mean, variance, middle = (library.stack(parts) for parts in zip(*each, strict=True))
        return Normals(self.weights[:, None, None], mean, variance, middle)

    def drawn(self, x: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        """One draw of each value by itself, at each point."""
        each = []
        for mean, variance, of_logarithms in self._of_parts(x, np):
            values = generator.normal(mean, np.sqrt(variance))
            each.append(raised(values) if of_logarithms else values)
        chosen = generator.choice(len(each), len(x), p=self.weights / self.weights.sum())
        return np.asarray(np.array(each)[chosen, np.arange(len(x))])


def _moments(posterior: Posterior, cells: np.ndarray, x: np.ndarray) -> tuple[Array, Array]:
    mean, sd = posterior.moments(x, True, cells)
    return mean, sd**2


def predictor(
    source: Source, observed: Located, names: Sequence[str], traced: bool = False
) -> Predictor:
    parts, places = source.posterior.parts(), source.places
    nearer_side = np.minimum(observed.below, observed.above)[places]
    return Predictor(
        functions=tuple(
            part.posterior.as_jax(True, source.cells, EMULATOR_DRAWS)
            if traced
            else partial(_moments, part.posterior, source.cells)
            for part in parts
        ),
        weights=np.array([part.weight for part in parts]),
        columns=np.array(source.columns(names)),
        corners=source.corners,
        shares=source.shares,
        value=observed.value[places],
        error=np.nan_to_num(nearer_side, posinf=1e150) + observed.discrepancy[places],
        of_logarithms=tuple(part.of_logarithms for part in parts),
    )


def in_order(each: Sequence[Normals], order: Array, library: Any = np) -> tuple[Any, Any]:
    """The pooled mean and variance (points, values). `order` places each among the sources'."""
    means, variances = zip(*(one.pooled() for one in each), strict=True)
    return library.hstack(means)[:, order], library.hstack(variances)[:, order]


def order_of(sources: Sequence[Source]) -> np.ndarray:
    return np.argsort(np.concatenate([each.places for each in sources]))
