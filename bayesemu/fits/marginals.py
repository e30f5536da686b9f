"""Marginal predictions from a process's conditioned states, a chunk of points at a time."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bayesemu.compilation.programs import compiled, compiled_plainly, on_device
from bayesemu.distributions.distribution import Distribution
from bayesemu.distributions.predictor import power_of_two_below
from bayesemu.distributions.student import StudentT, variance_factor
from bayesemu.distributions.student_mixture import by_draw, over_draws
from bayesemu.distributions.transform import Identity, Transform
from bayesemu.errors import InputError
from bayesemu.numerics.gaussian import rescaled
from bayesemu.numerics.padding import to_multiple
from bayesemu.numerics.records import Array
from bayesemu.process.density import Density, State, Values
from bayesemu.process.process import Marginals, Prepared

CACHE_VALUES = 2**16  # Points x runs in one block: few enough to stay in the processor's cache.
FEW_POINTS = 2**10
STEPS = (32, 256, 2**10, 2**14)  # Points in one call to compiled code. Each size compiles once.


class Shifts(NamedTuple):
    """The delta method's states, a small step from the mode, and its factor on differences."""

    states: Any  # A list, or stacked.
    gain: Array


class Conditioned(NamedTuple):
    """All that predictions need. Inside compiled code, the states are stacked."""

    density: Density
    states: Any
    shifts: Shifts | None
    cells: Array | None  # Which to pick, if the process gives more than are wanted.

    def narrowed(self, cells: np.ndarray | None, draws: int | None) -> "Conditioned":
        """Keep only what these cells need, at no more than so many draws."""
        if draws is not None:
            thinned = self.states[:: -(-len(self.states) // draws)]
            return self._replace(states=thinned).narrowed(cells, None)
        runs = self.density.runs
        if cells is None or np.array_equal(cells, np.arange(math.prod(runs.y.shape[1:]))):
            return self
        if (first := runs.restrict(self.states[0].solved, cells)) is None:
            return self._replace(cells=cells)

        def narrow(states: list[State]) -> list[State]:
            return [
                State(values, (runs.restrict(solved, cells) or first)[1])
                for values, solved in states
            ]

        shifts = self.shifts and self.shifts._replace(states=narrow(self.shifts.states))
        density = replace(self.density, runs=first[0])
        return on_device(Conditioned(density, narrow(self.states), shifts, None))

    def stacked(self) -> "Conditioned":
        shifts = self.shifts and self.shifts._replace(states=stack_draws(self.shifts.states))
        return on_device(self._replace(states=stack_draws(self.states), shifts=shifts))

    def mixture(self, latent: Marginals, df: float) -> Distribution:
        runs = self.density.runs
        transform = by_draw([runs.transform(state.values) for state in self.states])
        return over_draws(StudentT(*latent, df), transform)


def stack_draws(each: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *each)


def _chosen(
    density: Density, state: State, cells: Array | None, points: Array, noise: Array
) -> Marginals:
    marginals = density.at(state.values).marginals(state.solved, points, noise)
    return marginals if cells is None else Marginals(*(each[:, cells] for each in marginals))


def _shifted(
    density: Density, mode: Values, state: State, cells: Array | None, points: Array
) -> Array:
    location = density.at(state.values).location(state.solved, points)
    # The transform has parameters too, so both locations must be under the mode's.
    outputs = density.runs.transform(state.values).to_output(location)
    location = density.runs.transform(mode).to_latent(outputs)
    return location if cells is None else location[:, cells]


@compiled
def _marginals(
    density: Density, state: State, cells: Array | None, noise: Array, blocks: Array
) -> Marginals:
    """Looping over blocks in here reuses one scratch buffer, where each call would map anew."""
    return jax.lax.map(lambda points: _chosen(density, state, cells, points, noise), blocks)


@compiled
def _locations(
    density: Density, mode: Values, state: State, cells: Array | None, blocks: Array
) -> Array:
    return jax.lax.map(lambda points: _shifted(density, mode, state, cells, points), blocks)


def _loadings(given: Conditioned, location: Array, points: Array) -> Array:
    """Return (directions, points, cells), whose squares the uncertainty of the parameters adds."""
    if given.shifts is None:
        return jnp.zeros((0, *location.shape))
    mode = jax.tree.map(lambda leaf: leaf[0], given.states.values)
    each = partial(_shifted, given.density, mode, cells=given.cells, points=points)
    return given.shifts.gain * (jax.lax.map(each, given.shifts.states) - location)


def traced(given: Conditioned, noise: Array, points: Array) -> Distribution:
    """Predict within compiled code, where only moments count. So the latent values are normal."""
    runs = given.density.runs
    features = runs.features(points)

    def of_draw(state: State) -> tuple[StudentT, Transform]:
        location, squared_scale = _chosen(given.density, state, given.cells, features, noise)
        variance = variance_factor(runs.df) * squared_scale
        variance += (_loadings(given, location, features) ** 2).sum(axis=0)
        transform = jax.tree.map(lambda leaf: leaf.reshape(1, 1), runs.transform(state.values))
        return StudentT(location, variance, np.inf), transform

    # All draws at once for a few points, as a sampler has. Otherwise memory comes first.
    batch = len(jax.tree.leaves(given.states)[0]) if len(points) <= 8 else None
    return over_draws(*jax.lax.map(of_draw, given.states, batch_size=batch))


def traced_joint(
    given: Conditioned, factors: list[Array], widening: Array, noise: Array, points: Array
) -> tuple[Array, Array]:
    """Return the mean and the covariance, given each draw's `factors` between the cells."""
    runs = given.density.runs
    features = runs.features(points)

    def add_draw(total: Any, draw: tuple[State, list[Array]]) -> tuple[Any, Array]:
        state, own = draw
        process = given.density.at(state.values)
        joint = process.joint(state.solved, features, noise)
        loadings = _loadings(given, joint[0], features)
        loadings = loadings.reshape(len(loadings), joint[0].size)
        latent = widening**2 * (process.dense_covariance(joint, own) + loadings.T @ loadings)
        transform = runs.transform(state.values)
        if isinstance(transform, Identity):
            return total + latent, joint[0].ravel()
        mean, variance = transform.moments(joint[0].ravel(), jnp.diagonal(latent))
        return total + rescaled(latent, variance), mean

    size = len(points) * math.prod(runs.y.shape[1:])
    total, means = jax.lax.scan(add_draw, jnp.zeros((size, size)), (given.states, factors))
    mean = means.mean(axis=0)
    return mean.reshape(len(points), -1), (total + (means - mean).T @ (means - mean)) / len(means)


@compiled
def between_cells(
    given: Conditioned, widening: Array, noise: Array, points: Array
) -> tuple[Array, Array]:
    """Return the mean and the covariance (points, cells, cells), for a process of a few outputs."""

    def of_draw(state: State) -> tuple[Array, Array]:
        return given.density.at(state.values).between_cells(state.solved, points, noise)

    means, within = jax.lax.map(of_draw, given.states)
    mean = means.mean(axis=0)
    gaps = (means - mean) / np.sqrt(len(means))
    roots = jnp.concatenate([gaps, widening * _loadings(given, mean, points)])
    return mean, widening**2 * within.mean(axis=0) + jnp.einsum("dpj,dpk->pjk", roots, roots)


@compiled_plainly
def _features(runs: Prepared, points: Array) -> Array:
    return runs.features(points)


def features(density: Density, points: np.ndarray) -> np.ndarray:
    if type(density.runs).features is Prepared.features:
        return points
    return np.asarray(_features(density.runs, points))


def check_finite(means: np.ndarray, points: np.ndarray) -> None:
    """The means are (..., points, cells)."""
    if not np.isfinite(means).all():
        first = ", ".join(f"{at:g}" for at in points[np.argwhere(~np.isfinite(means))[0, -2]])
        raise InputError(
            f"The trend or the kernel has no value at the inputs ({first}). Keep to where its "
            "terms are defined, and to the levels that a Categorical has."
        )


def in_steps(given: Conditioned, points: np.ndarray) -> np.ndarray:
    """Return the points' features (steps, blocks, points, features), padded to fill the steps."""
    step = max(each for each in STEPS if each <= max(2 * len(points), STEPS[0]))
    if len(points) <= FEW_POINTS and len(given.states) == 1:
        step = STEPS[0]  # With one draw, a few more calls cost less than another program.
    density = given.density
    block = min(step, power_of_two_below(max(CACHE_VALUES // len(density.runs.y), 128)))
    whole = to_multiple(points, step)
    steps = [features(density, each) for each in np.split(whole, len(whole) // step)]
    return np.reshape(steps, (len(steps), step // block, block, -1))


def _work(given: Conditioned, count: int) -> float:
    """Many points at once are likely to be one chunk of many."""
    return np.inf if count > FEW_POINTS else len(given.states) * count * given.density.runs.work


def _unpadded(count: int, *steps: Array) -> np.ndarray:
    return np.concatenate(steps).reshape(-1, steps[0].shape[-1])[:count]


def _over_steps(program: Any, steps: np.ndarray, count: int, *arguments: Any) -> Any:
    each = [program(*arguments, blocks) for blocks in steps]
    return jax.tree.map(partial(_unpadded, count), *each)


def loadings(given: Conditioned, steps: np.ndarray, location: Any) -> np.ndarray:
    """Return the `_loadings` outside compiled code."""
    assert given.shifts
    count = len(location)
    locate = partial(_over_steps, _locations.for_work(_work(given, count)), steps, count)
    mode = given.states[0].values
    moved = [locate(given.density, mode, state, given.cells) for state in given.shifts.states]
    return float(given.shifts.gain) * (np.array(moved) - location)


def of_draws(given: Conditioned, steps: np.ndarray, points: np.ndarray, noise: bool) -> Marginals:
    count = len(points)
    predict = partial(_over_steps, _marginals.for_work(_work(given, count)), steps, count)
    switch = np.array(float(noise))
    each = [predict(given.density, state, given.cells, switch) for state in given.states]
    location, squared_scale = stack_draws(each)
    check_finite(location, points)
    if given.shifts is not None:
        added = (loadings(given, steps, location[0]) ** 2).sum(axis=0)
        squared_scale += added / variance_factor(given.density.runs.df)
    return Marginals(location, squared_scale)
