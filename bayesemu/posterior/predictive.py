"""Marginal predictions from a process's conditioned states, a chunk of points at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from bayesemu.compiled_code import compiled
from bayesemu.numerics.mixture import Mixture, variance_factor
from bayesemu.numerics.records import Array
from bayesemu.process.process import Marginals, Process
from bayesemu.runtime import in_threads

CACHE_VALUES = 2**16  # Points x runs in one block: few enough to stay in the processor's cache.
MOST_POINTS = 2**14  # In one call to compiled code.
MIXTURE_VALUES = 2**22  # Draws x points x cells held at once.
JOINT_POINTS = 32


def _chosen(
    process: Process, state: Any, cells: Array | None, points: Array, noise: Array
) -> Marginals:
    marginals = process.marginals(state, points, noise)
    return marginals if cells is None else Marginals(*(each[:, cells] for each in marginals))


@compiled
def _marginals(
    process: Process, state: Any, cells: Array | None, blocks: Array, noise: Array
) -> Marginals:
    """Looping over blocks in here reuses one scratch buffer, where each call would map anew."""
    return jax.lax.map(lambda points: _chosen(process, state, cells, points, noise), blocks)


def _moments(
    process: Process, states: Any, cells: Array | None, noise: Array, points: Array
) -> tuple[Array, Array]:
    features, draws = process.features(points), len(jax.tree.leaves(states)[0])
    # All draws at once for a few points, as a sampler has. Otherwise memory comes first.
    batch = draws if len(points) <= 8 else None
    means, squared = jax.lax.map(
        lambda state: _chosen(process, state, cells, features, noise), states, batch_size=batch
    )
    return means.mean(0), variance_factor(process.freedom) * squared.mean(0) + means.var(0)


@jax.jit
def _between_cells(
    process: Process, states: Any, noise: Array, points: Array
) -> tuple[Array, Array]:
    means, within = jax.lax.map(lambda state: process.between_cells(state, points, noise), states)
    departures = means - means.mean(axis=0)
    among = jnp.einsum("dpj,dpk->pjk", departures, departures) / len(means)
    return means.mean(axis=0), within.mean(axis=0) + among


@jax.jit
def _features(process: Process, points: Array) -> Array:
    return process.features(points)


def _power_of_two_below(limit: int) -> int:
    return 1 << (limit.bit_length() - 1)


@dataclass(frozen=True)
class Predictive:
    process: Process
    states: list[Any]
    runs: int
    width: int  # The number of cells that are predicted.
    cells: np.ndarray | None = None  # Which they are, if the process gives more.

    def of_cells(self, cells: np.ndarray, draws: int | None) -> "Predictive":
        states = self.states[:: -(-len(self.states) // (draws or len(self.states)))]
        if np.array_equal(cells, np.arange(self.width)):
            return replace(self, states=states)
        narrowed = [each for state in states if (each := self.process.restrict(state, cells))]
        if not narrowed:
            return replace(self, states=states, width=cells.size, cells=cells)
        process, states = jax.device_put((narrowed[0][0], [state for _, state in narrowed]))
        return replace(self, process=process, states=states, width=cells.size)

    def features(self, points: np.ndarray) -> np.ndarray:
        if type(self.process).features is Process.features:
            return points
        return np.asarray(_features(self.process, points))

    def _chunks(self, points: np.ndarray) -> list[np.ndarray]:
        room = MIXTURE_VALUES // (len(self.states) * self.width)
        size = _power_of_two_below(min(MOST_POINTS, max(room, 4)))
        return [points[start : start + size] for start in range(0, len(points), size)]

    def _mixture(self, chunk: np.ndarray, noise: bool) -> Mixture:
        # Padding to one of a few sizes keeps new numbers of points from compiling again.
        count = len(chunk)
        size = next(size for size in (4, 32, 2 ** (count - 1).bit_length()) if size >= count)
        padded = chunk if size == count else np.pad(chunk, ((0, size - count), (0, 0)), "edge")
        block = min(size, _power_of_two_below(max(CACHE_VALUES // self.runs, 128)))
        blocks = self.features(padded).reshape(size // block, block, -1)
        each = [
            _marginals(self.process, state, self.cells, blocks, np.array(float(noise)))
            for state in self.states
        ]
        location, squared = (
            np.stack([np.asarray(part).reshape(size, -1)[:count] for part in parts])
            for parts in zip(*each, strict=True)
        )
        return Mixture(location, np.sqrt(squared), self.process.freedom, np.array(1 / len(each)))

    def moments(self, points: np.ndarray, noise: bool) -> tuple[np.ndarray, np.ndarray]:
        def summarise_chunk(chunk: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return self._mixture(chunk, noise).moments()

        first, *rest = self._chunks(points)  # The first compiles for the others.
        means, sds = zip(summarise_chunk(first), *in_threads(summarise_chunk, rest), strict=True)
        return np.concatenate(means), np.concatenate(sds)

    def mixtures(self, points: np.ndarray, noise: bool) -> Iterator[Mixture]:
        return (self._mixture(chunk, noise) for chunk in self._chunks(points))

    @cached_property
    def _stacked(self) -> Any:
        return jax.device_put(jax.tree.map(lambda *leaves: np.stack(leaves), *self.states))

    def as_jax(self, noise: bool) -> Callable[[Array], tuple[Array, Array]]:
        return Partial(_moments, self.process, self._stacked, self.cells, np.array(float(noise)))

    def joint_as_jax(self, noise: bool) -> Callable[[Array], tuple[Array, Array]]:
        return Partial(_between_cells, self.process, self._stacked, np.array(float(noise)))

    def joint_moments(self, points: np.ndarray, noise: bool) -> tuple[np.ndarray, np.ndarray]:
        padded = np.pad(points, ((0, -len(points) % JOINT_POINTS), (0, 0)), "edge")
        each = in_threads(self.joint_as_jax(noise), np.split(padded, len(padded) // JOINT_POINTS))
        mean, covariance = (
            np.concatenate(parts)[: len(points)] for parts in zip(*each, strict=True)
        )
        return mean, covariance
