"""Marginal predictions from a process's conditioned states, a chunk of points at a time."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bayesemu.compiled_code import compiled
from bayesemu.numerics.mixture import Mixture, variance_factor
from bayesemu.numerics.records import Array
from bayesemu.process.process import Marginals, Process

CACHE_VALUES = 2**16  # Points x runs in one block: few enough to stay in the processor's cache.
MOST_POINTS = 2**14  # In one call to compiled code.
MIXTURE_VALUES = 2**22  # Draws x points x cells held at once.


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


def moments(
    process: Process, states: Any, cells: Array | None, noise: Array, points: Array
) -> tuple[Array, Array]:
    known, draws = process.features(points), len(jax.tree.leaves(states)[0])
    # All draws at once for a few points, as a sampler has. Otherwise memory comes first.
    batch = draws if len(points) <= 8 else None
    means, squared = jax.lax.map(
        lambda state: _chosen(process, state, cells, known, noise), states, batch_size=batch
    )
    return means.mean(0), variance_factor(process.freedom) * squared.mean(0) + means.var(0)


@jax.jit
def between_cells(
    process: Process, states: Any, noise: Array, points: Array
) -> tuple[Array, Array]:
    means, within = jax.lax.map(lambda state: process.between_cells(state, points, noise), states)
    departures = means - means.mean(axis=0)
    among = jnp.einsum("dpj,dpk->pjk", departures, departures) / len(means)
    return means.mean(axis=0), within.mean(axis=0) + among


_features = jax.jit(lambda process, points: process.features(points))


def features(process: Process, points: np.ndarray) -> np.ndarray:
    if type(process).features is Process.features:
        return points
    return np.asarray(_features(process, points))


def _power_of_two_below(limit: int) -> int:
    return 1 << (limit.bit_length() - 1)


def chunks(count: int, values: int) -> list[slice]:
    """Consecutive rows, when each has so many values over its draws and cells."""
    size = _power_of_two_below(min(MOST_POINTS, max(MIXTURE_VALUES // values, 4)))
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def mixture(
    process: Process,
    states: list[Any],
    cells: np.ndarray | None,
    points: np.ndarray,
    noise: bool,
    runs: int,
) -> Mixture:
    # Padding to one of a few sizes keeps new numbers of points from compiling again.
    count = len(points)
    size = next(size for size in (4, 32, 2 ** (count - 1).bit_length()) if size >= count)
    padded = points if size == count else np.pad(points, ((0, size - count), (0, 0)), "edge")
    block = min(size, _power_of_two_below(max(CACHE_VALUES // runs, 128)))
    blocks = features(process, padded).reshape(size // block, block, -1)
    each = [_marginals(process, state, cells, blocks, np.array(float(noise))) for state in states]
    location, squared = (
        np.stack([np.asarray(part).reshape(size, -1)[:count] for part in parts])
        for parts in zip(*each, strict=True)
    )
    return Mixture(location, np.sqrt(squared), process.freedom, np.array(1 / len(each)))
