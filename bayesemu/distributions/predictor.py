"""Functions from points to distributions. They are pytrees, so a caller compiles only once."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.tree_util import Partial

from bayesemu.distributions.distribution import Distribution
from bayesemu.numerics.records import Array, record, static
from bayesemu.runtime import in_threads

MOST_POINTS = 2**14  # In one chunk.
MOST_VALUES = 2**22  # Draws x points x cells held at once.


class Request(NamedTuple):
    noise: bool
    cells: np.ndarray | None = None  # All, by default.
    traced: bool = False  # Whether JAX is to compile or differentiate through it.
    draws: int | None = None  # The most draws of the parameters to average over.

    def pick(self, values: np.ndarray) -> np.ndarray:
        """Keep the wanted cells, along the last axis."""
        return values if self.cells is None else values[..., self.cells]


@record
class Predictor:
    function: Partial
    size: int = static()  # How many values it holds for each point.

    def __call__(self, points: Array) -> Distribution:
        return self.function(points)

    def then(self, change: Callable[..., Distribution], *arguments: Any) -> "Predictor":
        """Pass each distribution through `change(distribution, *arguments)`."""
        return Predictor(Partial(_changed, Partial(change), self, arguments), self.size)

    def chunks(self, count: int) -> list[slice]:
        """Split `count` points into chunks that fit in memory."""
        size = power_of_two_below(min(MOST_POINTS, max(MOST_VALUES // self.size, 4)))
        return [slice(start, start + size) for start in range(0, count, size)]

    def tabulate(
        self,
        points: np.ndarray,
        measure: Callable[[slice, Any], Sequence[Any]],
        kept: dict[int, Distribution] | None = None,
    ) -> np.ndarray:
        """Measure the rows' distributions in chunks, and return (quantities, points, cells).

        As many distributions as fit in memory are `kept`, for the next table of the same points.
        """

        def predict(rows: slice) -> Distribution:
            if kept is None or rows.start * self.size >= MOST_VALUES:
                return self(points[rows])
            if rows.start not in kept:
                kept[rows.start] = self(points[rows])
            return kept[rows.start]

        first, *rest = self.chunks(len(points))
        measured = measure(first, predict(first))  # It gives the table's shape.
        table = np.empty((len(measured), len(points), np.shape(measured[0])[-1]))
        table[:, first] = measured

        def fill(rows: slice) -> None:
            table[:, rows] = measure(rows, predict(rows))

        in_threads(fill, rest)
        return table


def combined(
    build: Callable[..., Distribution], predictors: Sequence[Predictor], *arguments: Any
) -> Predictor:
    """Predict `build(distributions, *arguments)` from the distributions of several."""
    function = Partial(_combined, Partial(build), [*predictors], arguments)
    return Predictor(function, sum(predictor.size for predictor in predictors))


def _changed(change: Any, predictor: Predictor, arguments: Any, points: Array) -> Distribution:
    return change(predictor(points), *arguments)


def _combined(build: Any, predictors: Any, arguments: Any, points: Array) -> Distribution:
    return build([predictor(points) for predictor in predictors], *arguments)


def power_of_two_below(limit: int) -> int:
    return 1 << (limit.bit_length() - 1)
