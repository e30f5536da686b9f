"""Marginal predictions from a process's conditioned states, a chunk of points at a time."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bayesemu.compiled_code import compiled, compiled_plainly
from bayesemu.errors import InputError
from bayesemu.numerics.mixture import Mixture, variance_factor
from bayesemu.numerics.records import Array
from bayesemu.numerics.shapes import mixture_of
from bayesemu.numerics.skew import Skew
from bayesemu.process.density import Density, State, Values
from bayesemu.process.process import Marginals, Prepared

CACHE_VALUES = 2**16  # Points x runs in one block: few enough to stay in the processor's cache.
MOST_POINTS = 2**14  # In one call to compiled code.
FEW_POINTS = 2**10
MIXTURE_VALUES = 2**22  # Draws x points x cells held at once.


class Shifts(NamedTuple):
    """Under Laplace's method: states a small step from the mode, and the factor on differences."""

    states: Any  # A list, or stacked.
    gain: Array


class Conditioned(NamedTuple):
    """All that predictions need. Inside compiled code, the states are stacked."""

    density: Density
    states: Any
    shifts: Shifts | None
    cells: Array | None  # Which to pick, if the process gives more than are wanted.

    def of_cells(self, cells: np.ndarray) -> "Conditioned":
        runs = self.density.runs
        if (first := runs.restrict(self.states[0].solved, cells)) is None:
            return self._replace(cells=cells)

        def narrow(states: list[State]) -> list[State]:
            return [
                State(values, (runs.restrict(solved, cells) or first)[1])
                for values, solved in states
            ]

        shifts = self.shifts and self.shifts._replace(states=narrow(self.shifts.states))
        density = replace(self.density, runs=first[0])
        return jax.device_put(Conditioned(density, narrow(self.states), shifts, None))

    def stacked(self) -> "Conditioned":
        shifts = self.shifts and self.shifts._replace(states=_stack(self.shifts.states))
        return self._replace(states=_stack(self.states), shifts=shifts)


def _stack(states: list[State]) -> Any:
    return jax.device_put(jax.tree.map(lambda *leaves: np.stack(leaves), *states))


def relocated(own: Skew | None, other: Skew | None, location: Array, library: Any = jnp) -> Any:
    """A latent value, as another skew has the same output."""
    if own is None or other is None:
        return location
    return other.to_latent(own.to_output(location, library), library)


def _chosen(
    density: Density, state: State, cells: Array | None, points: Array, noise: Array
) -> Marginals:
    marginals = density.at(state.values).marginals(state.solved, points, noise)
    return marginals if cells is None else Marginals(*(each[:, cells] for each in marginals))


def _shifted(
    density: Density, mode: Values, state: State, cells: Array | None, points: Array
) -> Array:
    location = density.at(state.values).location(state.solved, points)
    location = relocated(density.runs.skew(state.values), density.runs.skew(mode), location)
    return location if cells is None else location[:, cells]


@compiled
def _marginals(
    density: Density, state: State, cells: Array | None, blocks: Array, noise: Array
) -> Marginals:
    """Looping over blocks in here reuses one scratch buffer, where each call would map anew."""
    return jax.lax.map(lambda points: _chosen(density, state, cells, points, noise), blocks)


@compiled
def _locations(
    density: Density, mode: Values, state: State, cells: Array | None, blocks: Array
) -> Array:
    return jax.lax.map(lambda points: _shifted(density, mode, state, cells, points), blocks)


def _loadings(given: Conditioned, location: Array, points: Array) -> Array:
    """(directions, points, cells), whose squares the uncertainty of the parameters adds."""
    if given.shifts is None:
        return jnp.zeros((0, *location.shape))
    mode = jax.tree.map(lambda leaf: leaf[0], given.states.values)
    each = partial(_shifted, given.density, mode, cells=given.cells, points=points)
    return given.shifts.gain * (jax.lax.map(each, given.shifts.states) - location)


def moments(given: Conditioned, noise: Array, points: Array) -> tuple[Array, Array]:
    runs, draws = given.density.runs, len(jax.tree.leaves(given.states)[0])
    known = runs.features(points)

    def of_draw(state: State) -> tuple[Array, Array]:
        mean, squared = _chosen(given.density, state, given.cells, known, noise)
        variance = variance_factor(runs.freedom) * squared + (
            _loadings(given, mean, known) ** 2
        ).sum(0)
        skew = runs.skew(state.values)
        return (mean, variance) if skew is None else skew.moments(mean, variance, jnp)

    # All draws at once for a few points, as a sampler has. Otherwise memory comes first.
    batch = draws if len(points) <= 8 else None
    means, variances = jax.lax.map(of_draw, given.states, batch_size=batch)
    return means.mean(0), variances.mean(0) + means.var(0)


@jax.jit
def between_cells(given: Conditioned, noise: Array, points: Array) -> tuple[Array, Array]:
    means, within = jax.lax.map(
        lambda state: given.density.at(state.values).between_cells(state.solved, points, noise),
        given.states,
    )
    mean = means.mean(axis=0)
    roots = jnp.concatenate([(means - mean) / np.sqrt(len(means)), _loadings(given, mean, points)])
    return mean, within.mean(axis=0) + jnp.einsum("dpj,dpk->pjk", roots, roots)


_features = compiled_plainly(lambda runs, points: runs.features(points))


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


def _blocks(density: Density, points: np.ndarray) -> np.ndarray:
    # Padding to one of a few sizes keeps new numbers of points from compiling again.
    count = len(points)
    size = next(size for size in (4, 32, 2 ** (count - 1).bit_length()) if size >= count)
    padded = points if size == count else np.pad(points, ((0, size - count), (0, 0)), "edge")
    block = min(size, _power_of_two_below(max(CACHE_VALUES // len(density.runs.y), 128)))
    return features(density, padded).reshape(size // block, block, -1)


def _work(given: Conditioned, points: np.ndarray) -> float:
    """Many points at once are likely to be one chunk of many."""
    many = len(points) > FEW_POINTS
    return np.inf if many else len(given.states) * len(points) * given.density.runs.work


def _unpadded(blocks: Array, count: int) -> np.ndarray:
    return np.asarray(blocks).reshape(-1, blocks.shape[-1])[:count]


def loadings(given: Conditioned, location: np.ndarray, points: np.ndarray) -> np.ndarray:
    """As `_loadings`, outside compiled code."""
    if given.shifts is None:
        return np.zeros((0, *location.shape))
    blocks, mode = _blocks(given.density, points), given.states[0].values
    each = [
        _locations.for_work(_work(given, points))(given.density, mode, one, given.cells, blocks)
        for one in given.shifts.states
    ]
    return np.asarray(
        float(given.shifts.gain) * ([_unpadded(one, len(points)) for one in each] - location)
    )


def mixture(given: Conditioned, points: np.ndarray, noise: bool) -> Mixture:
    density, runs, blocks = given.density, given.density.runs, _blocks(given.density, points)
    each = [
        _marginals.for_work(_work(given, points))(
            density, one, given.cells, blocks, np.array(float(noise))
        )
        for one in given.states
    ]
    location, squared = (
        np.stack([_unpadded(part, len(points)) for part in parts])
        for parts in zip(*each, strict=True)
    )
    check_finite(location, points)
    if given.shifts is not None:
        squared += (loadings(given, location[0], points) ** 2).sum(axis=0) / variance_factor(
            runs.freedom
        )
    skews = [runs.skew(state.values) for state in given.states]
    return mixture_of(location, np.sqrt(squared), runs.freedom, np.array(1 / len(each)), skews)
