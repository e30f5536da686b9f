"""Marginal predictions from a process's conditioned states, a chunk of points at a time."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bayesemu.compiled_code import compiled
from bayesemu.errors import InputError
from bayesemu.numerics.mixture import Mixture, variance_factor
from bayesemu.numerics.records import Array
from bayesemu.process.density import Density, State
from bayesemu.process.process import Marginals, Prepared

CACHE_VALUES = 2**16  # Points x runs in one block: few enough to stay in the processor's cache.
MOST_POINTS = 2**14  # In one call to compiled code.
MIXTURE_VALUES = 2**22  # Draws x points x cells held at once.


def _chosen(
    density: Density, state: State, cells: Array | None, points: Array, noise: Array
) -> Marginals:
    marginals = density.at(state.values).marginals(state.solved, points, noise)
    return marginals if cells is None else Marginals(*(each[:, cells] for each in marginals))


@compiled
def _marginals(
    density: Density, state: State, cells: Array | None, blocks: Array, noise: Array
) -> Marginals:
    """Looping over blocks in here reuses one scratch buffer, where each call would map anew."""
    return jax.lax.map(lambda points: _chosen(density, state, cells, points, noise), blocks)


def moments(
    density: Density, states: Any, cells: Array | None, noise: Array, points: Array
) -> tuple[Array, Array]:
    known, draws = density.runs.features(points), len(jax.tree.leaves(states)[0])
    # All draws at once for a few points, as a sampler has. Otherwise memory comes first.
    batch = draws if len(points) <= 8 else None
    means, squared = jax.lax.map(
        lambda state: _chosen(density, state, cells, known, noise), states, batch_size=batch
    )
    return means.mean(0), variance_factor(density.runs.freedom) * squared.mean(0) + means.var(0)


@jax.jit
def between_cells(
    density: Density, states: Any, noise: Array, points: Array
) -> tuple[Array, Array]:
    means, within = jax.lax.map(
        lambda state: density.at(state.values).between_cells(state.solved, points, noise), states
    )
    departures = means - means.mean(axis=0)
    among = jnp.einsum("dpj,dpk->pjk", departures, departures) / len(means)
    return means.mean(axis=0), within.mean(axis=0) + among


_features = jax.jit(lambda runs, points: runs.features(points))


def features(density: Density, points: np.ndarray) -> np.ndarray:
    if type(density.runs).features is Prepared.features:
        return points
    return np.asarray(_features(density.runs, points))


def _power_of_two_below(limit: int) -> int:
    return 1 << (limit.bit_length() - 1)


def check_finite(means: np.ndarray, points: np.ndarray) -> None:
    """Of means (..., points, cells)."""
    if not np.isfinite(means).all():
        first = ", ".join(f"{at:g}" for at in points[np.argwhere(~np.isfinite(means))[0, -2]])
        raise InputError(
            f"The trend or the kernel has no value at the inputs ({first}). Keep to where its "
            "terms are defined, and to the levels that a Categorical has."
        )


def chunks(count: int, values: int) -> list[slice]:
    """Consecutive rows, when each has so many values over its draws and cells."""
    size = _power_of_two_below(min(MOST_POINTS, max(MIXTURE_VALUES // values, 4)))
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def mixture(
    density: Density,
    states: list[State],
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
    blocks = features(density, padded).reshape(size // block, block, -1)
    each = [_marginals(density, state, cells, blocks, np.array(float(noise))) for state in states]
    location, squared = (
        np.stack([np.asarray(part).reshape(size, -1)[:count] for part in parts])
        for parts in zip(*each, strict=True)
    )
    check_finite(location, points)
    return Mixture(location, np.sqrt(squared), density.runs.freedom, np.array(1 / len(each)))
