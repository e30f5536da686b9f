"""Distributions of some rows and cells each, as one of a whole table."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from bayesemu.distributions.distribution import Distribution
from bayesemu.numerics.records import namespace, record, static, with_values


@record
class Patchwork(Distribution):
    """Whatever no patch covers is NaN."""

    patches: list[Distribution]
    places: list[tuple[Any, Any]]  # Each patch's rows, as a column, and its cells.
    shape: tuple[int, int] = static()

    def _table(self, each: Any) -> Any:
        table = namespace(*each).full(self.shape, np.nan)
        for place, values in zip(self.places, each, strict=True):
            table = with_values(table, place, values)
        return table

    def _each(self, method: Callable[[Distribution, np.ndarray], Any], values: Any) -> list[Any]:
        whole = namespace(values).broadcast_to(values, self.shape)
        pairs = zip(self.patches, self.places, strict=True)
        return [method(patch, whole[place]) for patch, place in pairs]

    def moments(self) -> tuple[Any, Any]:
        each = [patch.moments() for patch in self.patches]
        return self._table([mean for mean, _ in each]), self._table([own for _, own in each])

    def quantile(self, probability: float) -> np.ndarray:
        return self._table([patch.quantile(probability) for patch in self.patches])

    def cdf(self, actual: np.ndarray) -> np.ndarray:
        return self._table(self._each(lambda patch, values: patch.cdf(values), actual))

    def log_density(self, actual: np.ndarray) -> np.ndarray:
        return self._table(self._each(lambda patch, values: patch.log_density(values), actual))

    def crps(self, actual: np.ndarray) -> np.ndarray:
        return self._table(self._each(lambda patch, values: patch.crps(values), actual))

    def widened(self, factor: Any, added: Any = 0.0) -> "Patchwork":
        wider = self._each(lambda patch, values: patch.widened(factor, values), added)
        return replace(self, patches=wider)

    def of_rows(self, rows: slice, count: int) -> "Patchwork":
        """Each patch's rows must be in order."""
        start, stop, _ = rows.indices(count)
        patches = []
        places = []
        for patch, (own, cells) in zip(self.patches, self.places, strict=True):
            if (ends := np.searchsorted(own[:, 0], [start, stop]))[0] < ends[1]:
                patches.append(patch.of_rows(slice(*ends), len(own)))
                places.append((own[slice(*ends)] - start, cells))
        return Patchwork(patches, places, (stop - start, self.shape[1]))
