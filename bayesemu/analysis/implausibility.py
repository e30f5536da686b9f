"""How far predictions lie from observations (Domingo 2019, section 5.7), wave upon wave."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayesemu.analysis.bank import Bank, Source
from bayesemu.analysis.observations import Located
from bayesemu.design.space import Constraint, check_constraint

VALUES = 2**22  # Points x observations held at once.


@dataclass(frozen=True)
class Wave:
    bank: Bank
    observed: Located
    cutoff: float
    rank: int
    constraint: Constraint | None

    def __getstate__(self) -> dict[str, Any]:
        return {name: each for name, each in vars(self).items() if name != "sources"}

    @cached_property
    def sources(self) -> list[Source]:
        return self.bank.sources(self.observed.owners, self.observed.cells)

    def _of_source(self, at: int, x: np.ndarray, names: Sequence[str]) -> np.ndarray:
        source, observed = self.sources[at], self.observed
        columns, places = source.columns(names), source.places
        own = x if columns == [*range(len(names))] else x[:, columns]
        mean, sd = source.posterior.moments(own, True, source.cells)
        gap = mean - observed.value[places]
        record = np.where(gap > 0, observed.above[places], observed.below[places])
        # Where nothing is uncertain, only rounding is forgiven.
        least = (1e-12 * observed.value[places]) ** 2 + 1e-200
        return np.asarray(
            np.abs(gap) / np.sqrt(sd**2 + record + observed.discrepancy[places] + least)
        )

    def each(self, x: np.ndarray, names: Sequence[str]) -> np.ndarray:
        """(points, observations)"""
        result = np.empty((len(x), self.observed.value.size))
        for at, source in enumerate(self.sources):
            result[:, source.places] = self._of_source(at, x, names)
        return result

    def combined(self, each: np.ndarray) -> np.ndarray:
        return (
            each.max(axis=1)
            if self.rank == 1
            else np.partition(each, -self.rank, axis=1)[:, -self.rank]
        )

    def batches(self, x: np.ndarray) -> list[np.ndarray]:
        size = max(VALUES // self.observed.value.size, 64)
        return np.split(x, range(size, len(x), size))

    def survivors(self, x: np.ndarray, names: Sequence[str], order: Sequence[int]) -> np.ndarray:
        """The positions of points within the cutoff. One that is out is predicted no further."""
        kept, first = [], 0
        for batch in self.batches(x):
            rows, strikes = np.arange(len(batch)), np.zeros(len(batch), int)
            for at in order:
                if rows.size:
                    own = self._of_source(
                        at, batch if rows.size == len(batch) else batch[rows], names
                    )
                    strikes = strikes + (own > self.cutoff).sum(axis=1)
                    rows, strikes = rows[strikes < self.rank], strikes[strikes < self.rank]
            kept.append(first + rows)
            first += len(batch)
        return np.concatenate(kept)

    def strictest_first(self, ruled_out: np.ndarray) -> list[int]:
        return list(np.argsort([-ruled_out[source.places].max() for source in self.sources]))


@dataclass(frozen=True)
class Region:
    """What no wave rules out. Points are (points, inputs), in the order of `names`."""

    names: tuple[str, ...]
    waves: tuple[Wave, ...]

    @property
    def cutoff(self) -> float:
        return self.waves[-1].cutoff

    def permitted(self, x: np.ndarray) -> np.ndarray:
        allowed = np.ones(len(x), bool)
        for wave in self.waves:
            if wave.constraint is not None:
                allowed &= check_constraint(
                    wave.constraint, pd.DataFrame(x, columns=list(self.names))
                )
        return allowed

    def implausibility(self, x: np.ndarray, last: np.ndarray | None = None) -> np.ndarray:
        """The greatest over the waves, each on the scale of the last one's cutoff."""
        each = [] if last is None else [last]
        for wave in self.waves[: len(self.waves) - len(each)]:
            own = [wave.combined(wave.each(batch, self.names)) for batch in wave.batches(x)]
            each.append(np.concatenate(own) * (self.cutoff / wave.cutoff))
        return np.asarray(np.max(each, axis=0))

    def survivors(self, x: np.ndarray, order: Sequence[int]) -> np.ndarray:
        rows = np.flatnonzero(self.permitted(x))
        for wave in self.waves[::-1]:
            own = order if wave is self.waves[-1] else range(len(wave.sources))
            rows = rows[wave.survivors(x if rows.size == len(x) else x[rows], self.names, own)]
        return rows
