"""How far predictions lie from observations (Domingo 2019, section 5.7), wave upon wave."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayesemu.data.levels import to_levels
from bayesemu.design.space import Constraint, check_constraint
from bayesemu.misfit.components import Components
from bayesemu.misfit.normals import Normals
from bayesemu.misfit.simulator import Simulator, simulator_of
from bayesemu.observations.emulator_set import EmulatorSet, Source
from bayesemu.observations.table import Table

VALUES = 2**21  # Points x observations held at once.
USUAL_CUTOFF = 3.0
LOST = 0.025  # The chance that the multivariate implausibility rules out the truth, at that cutoff.


def signed_distance(weights: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """The normal's quantile at the probability of a mixture, from each part's (parts, ...)."""
    if len(distances) == 1:
        return np.asarray(distances[0])
    below = special.logsumexp(np.log(weights) + special.log_ndtr(distances), axis=0)
    above = special.logsumexp(np.log(weights) + special.log_ndtr(-distances), axis=0)
    return np.asarray(np.sign(above - below) * special.ndtri_exp(np.minimum(below, above)))


def each_implausibility(normals: Normals, table: Table, rows: np.ndarray) -> np.ndarray:
    """Return the number of sds (points, rows) between each prediction and its observation."""
    ends = table.ends[:, rows]
    # Where nothing is uncertain, only rounding is forgiven.
    least = (1e-12 * table.value[rows]) ** 2 + 1e-200
    below, above = table.sides[:, rows] + table.discrepancy[rows] + least

    def miss(output: Any) -> tuple[Any, Any]:
        """Return the gap from the observation, and the variance on that side of it."""
        gap = output - np.clip(output, *ends)
        return gap, np.where(gap > 0, above, below)

    mean, variance = normals.mean, normals.variance
    gap, error = miss(mean)
    distances = gap / np.sqrt(variance + error)
    if normals.limits is not None:
        # The distance is the shortest way to a match, if the latent value and the observation each
        # move by some of their sds. That way meets between the edges, at one, or on a limit.
        low, high = normals.edges
        meeting = mean - gap * variance / (variance + error)
        shortest = np.where((low <= meeting) & (meeting <= high), np.abs(distances), np.inf)
        moves = np.maximum(mean - low, 0), np.maximum(high - mean, 0), mean - low, high - mean
        for move, output in zip(moves, np.vstack(normals.limits), strict=True):
            gap, error = miss(output)
            way = np.hypot(move / np.sqrt(variance + least), gap / np.sqrt(error))
            shortest = np.minimum(shortest, way)
        distances = np.copysign(shortest, miss(normals.limits.applied(normals.median))[0])
    return np.abs(signed_distance(np.asarray(normals.weights), distances))


def _of_components(components: Components, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """The normal's quantile at the chance of so large a misfit (Wilson and Hilferty 1931)."""
    gap, own = components.misfit(mean, variance)
    squares = components.by_factor(gap, own)[0]
    root_variance = 2 / (9 * components.count)
    distances = (np.cbrt(squares / components.count) - 1 + root_variance) / np.sqrt(root_variance)
    tails = components.log_weights[:, None] + special.log_ndtr(-distances)
    beyond = special.logsumexp(tails, axis=0)
    return np.asarray(np.abs(special.ndtri_exp(beyond - np.log(2))))


@dataclass(frozen=True)
class Wave:
    emulator_set: EmulatorSet
    observed: Table
    cutoff: float
    rank: int
    constraint: Constraint | None
    names: tuple[str, ...]  # Of the columns of points.
    multivariate: bool = False
    components: Components | None = None  # Of the closed values, if it is multivariate.
    sketch: "Wave | None" = None  # Of fewer observations, which scores points in its place.
    weights: np.ndarray | None = None  # In a sketch, how many observations each stands for.

    def __getstate__(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self)}

    @cached_property
    def sources(self) -> list[Source]:
        return self.emulator_set.sources(self.observed)

    @cached_property
    def _simulator(self) -> Simulator:
        return simulator_of(self.sources, self.observed, self.names)

    def _of_source(self, at: int, x: np.ndarray) -> np.ndarray:
        normals = self._simulator.predictors[at](x)
        return each_implausibility(normals, self.observed, self.sources[at].rows)

    def pooled(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance (points, observations)."""
        return self._simulator.pooled(self._simulator(x))

    def with_names(self, names: tuple[str, ...]) -> "Wave":
        return replace(self, names=names, sketch=self.sketch and self.sketch.with_names(names))

    def judged(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The implausibility of each point, and that of each observation there."""
        return self._judged(self._simulator(x))

    def of_runs(self, values: np.ndarray) -> np.ndarray:
        """The implausibility of real runs (runs, observations), in which no emulator has a part."""
        each = (values[None, :, source.rows] for source in self.sources)
        return self._judged([Normals(np.ones((1, 1, 1)), own, 0 * own, own) for own in each])[0]

    def _judged(self, normals: list[Normals]) -> tuple[np.ndarray, np.ndarray]:
        each = np.empty((normals[0].mean.shape[1], self.observed.size))
        for source, own in zip(self.sources, normals, strict=True):
            each[:, source.rows] = each_implausibility(own, self.observed, source.rows)
        if not self.multivariate:
            return np.partition(each, -self.rank, axis=1)[:, -self.rank], each
        # The mean square sees a misfit that the components cannot.
        scores = [np.sqrt(np.average(each**2, axis=1, weights=self.weights))]
        alone = np.ones(each.shape[1], bool)
        if self.components:
            alone[self.components.used] = False
            score = _of_components(self.components, *self._simulator.pooled(normals))
            scores.append(score * USUAL_CUTOFF / -special.ndtri(LOST / 2))
        if alone.any():
            limit = max(-special.ndtri(LOST / 2 / alone.sum()), USUAL_CUTOFF)
            scores.append(each[:, alone].max(axis=1) * USUAL_CUTOFF / limit)
        return np.max(scores, axis=0), each

    def batches(self, x: np.ndarray) -> list[np.ndarray]:
        size = max(VALUES // self.observed.size, 64)
        return np.split(x, range(size, len(x), size))

    def scores(self, x: np.ndarray) -> np.ndarray:
        if not len(x):
            return np.zeros(0)
        if self.sketch:
            return self.sketch.scores(x)
        return np.concatenate([self.judged(batch)[0] for batch in self.batches(x)])

    def survivors(self, x: np.ndarray, order: Sequence[int]) -> np.ndarray:
        """The positions of points within the cutoff. One that is out is predicted no further."""
        if self.multivariate:
            return np.flatnonzero(self.scores(x) <= self.cutoff)
        kept = []
        first = 0
        for batch in self.batches(x):
            rows = np.arange(len(batch))
            strikes = np.zeros(len(batch), int)
            for at in order:
                if rows.size:
                    own = self._of_source(at, batch if rows.size == len(batch) else batch[rows])
                    strikes = strikes + (own > self.cutoff).sum(axis=1)
                    rows = rows[strikes < self.rank]
                    strikes = strikes[strikes < self.rank]
            kept.append(first + rows)
            first += len(batch)
        return np.concatenate(kept)

    def strictest_first(self, ruled_out: np.ndarray) -> list[int]:
        return list(np.argsort([-ruled_out[source.rows].max() for source in self.sources]))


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
                table = pd.DataFrame(x, columns=list(self.names))
                runs = to_levels(table, wave.emulator_set.levels)
                allowed &= check_constraint(wave.constraint, runs)
        return allowed

    def implausibility(self, x: np.ndarray, last: np.ndarray | None = None) -> np.ndarray:
        """The greatest over the waves, each on the scale of the last one's cutoff."""
        each = [] if last is None else [last]
        for wave in self.waves[: len(self.waves) - len(each)]:
            each.append(wave.scores(x) * (self.cutoff / wave.cutoff))
        return np.asarray(np.max(each, axis=0))

    def survivors(self, x: np.ndarray, order: Sequence[int]) -> np.ndarray:
        rows = np.flatnonzero(self.permitted(x))
        for wave in self.waves[::-1]:
            own = order if wave is self.waves[-1] else range(len(wave.sources))
            rows = rows[wave.survivors(x if rows.size == len(x) else x[rows], own)]
        return rows
