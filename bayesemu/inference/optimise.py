"""L-BFGS from several starts.

Optax gives the directions. The line search is ours: one flat loop that evaluates the gradient in
one place, so that it compiles once, and in which a failed factorisation just shortens the step.
"""

import time
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from bayesemu.compiled_code import compiled, compiled_plainly
from bayesemu.inference.target import Target
from bayesemu.numerics.records import Array
from bayesemu.runtime import in_threads, stop_if_cancelled

MOST_EVALUATIONS = 2000
USUAL_EVALUATIONS = 5000  # Over the starts, the folds and a few outputs.
MOST_TRIES = 12
LONGEST_STEP = 2.0  # Longer steps land on plateaus, where the gradient says nothing.
# Each is the gain, in log density, that the next step must promise for the search to go on.
SCREENING_GAIN = 1e-3
FINAL_GAIN = 1e-10
NEGLIGIBLE_GAIN = 0.05  # Rounding can stop a line search. Below this, that is no failure.

_RUNNING = 0
_CONVERGED = 1
_STUCK = 2
_directions = optax.scale_by_lbfgs(memory_size=20)


@dataclass(frozen=True)
class Optimum:
    position: np.ndarray
    potential: float
    failure: str = ""


class _Point(NamedTuple):
    position: Array
    potential: Array  # Infinite where the density or its gradient fails.
    gradient: Array


class _Search(NamedTuple):
    base: _Point  # Where this line search began.
    best: _Point  # Every step goes downhill.
    direction: Array
    bracket: Array  # The longest step that is too short, the next, and the shortest too long.
    memory: Any
    tries: Array
    quiet: Array  # How many steps in a row have promised little.
    status: Array


def _choose(condition: Array, one: Any, other: Any) -> Any:
    return jax.tree.map(lambda left, right: jnp.where(condition, left, right), one, other)


def _longest(direction: Array) -> Array:
    return LONGEST_STEP / jnp.abs(direction).max()


def _try_step(target: Target, search: _Search) -> tuple[_Search, Array]:
    """One trial, and whether it ends the line search, as the weak Wolfe conditions do."""
    base = search.base
    direction = search.direction
    low, step, high = jnp.asarray(search.bracket)
    position = base.position + step * direction
    slope = base.gradient @ direction
    potential, gradient = jax.value_and_grad(target.potential)(position)
    potential = jnp.where(jnp.isfinite(potential + gradient.sum()), potential, jnp.inf)
    lower = potential < base.potential + 1e-4 * step * jnp.minimum(slope, 0)
    enough = lower & ((gradient @ direction >= 0.9 * slope) | (step >= _longest(direction)))
    further = jnp.minimum(jnp.minimum(4 * step, (step + high) / 2), _longest(direction))
    # The minimum of the parabola through both ends, kept away from either.
    share = -slope * step / (2 * (potential - base.potential - slope * step))
    nearer = low + (step - low) * jnp.clip(share, 0.1, 0.5)
    tries = search.tries + 1
    best = _choose(lower, _Point(position, potential, gradient), search.best)
    bracket = jnp.where(lower, jnp.stack([step, further, high]), jnp.stack([low, nearer, step]))
    tried = search._replace(best=best, bracket=bracket, tries=tries)
    # Where next to nothing is promised, failures are rounding, and more tries would not help.
    return tried, enough | (slope >= 0) | (tries >= jnp.where(slope > -1e-5, 2, MOST_TRIES))


def _turn(search: _Search, gain: Array) -> _Search:
    """Begin the next line search. After a failed one, forget the curvature and try once more."""
    point = search.best
    moved = search.best.potential < search.base.potential
    missed = -search.base.gradient @ search.direction
    memory = _choose(moved, search.memory, _directions.init(point.position))
    scaled, memory = _directions.update(point.gradient, memory, point.position)
    promised = point.gradient @ scaled
    # One small promise may only mean that the memory has not yet seen a flat direction.
    quiet = jnp.where((promised >= 0) & (promised < gain), search.quiet + 1, 0)
    settled = (quiet >= 3) | (jnp.abs(promised) < 1e-3 * FINAL_GAIN)
    converged = jnp.where(moved, settled, (missed >= 0) & (missed < NEGLIGIBLE_GAIN))
    stuck = ~moved & (search.memory.count <= 1)
    status = jnp.where(converged, _CONVERGED, jnp.where(stuck, _STUCK, _RUNNING))
    bracket = jnp.array([0, jnp.minimum(1, _longest(scaled)), jnp.inf])
    return _Search(point, point, -scaled, bracket, memory, 0 * quiet, quiet, status.astype(int))


@compiled
def _search(target: Target, search: _Search, gain: Array, evaluations: Array) -> _Search:
    def going(state: tuple[_Search, Array]) -> Array:
        return (state[0].status == _RUNNING) & (state[1] > 0)

    def step(state: tuple[_Search, Array]) -> tuple[_Search, Array]:
        tried, ended = _try_step(target, state[0])
        return jax.lax.cond(ended, _turn, lambda same, _: same, tried, gain), state[1] - 1

    return jax.lax.while_loop(going, step, (search, evaluations))[0]


def _advance(target: Target, search: _Search, gain: Array, evaluations: Array) -> _Search:
    return _search.for_work(USUAL_EVALUATIONS * target.work)(target, search, gain, evaluations)


@compiled_plainly
def _begin(position: Array) -> _Search:
    """A search whose first trial is the position itself."""
    zero = jnp.zeros_like(position)
    count = jnp.zeros((), int)
    point = _Point(position, jnp.array(jnp.inf, float), zero)
    return _Search(point, point, zero, jnp.zeros(3), _directions.init(position), *[count] * 3)


def evaluate(target: Target, position: np.ndarray) -> tuple[float, np.ndarray]:
    """The potential and its gradient. Where either fails, the potential is infinite."""
    point = _advance(target, _begin(position), np.zeros(()), np.ones((), int)).best
    return float(np.asarray(point.potential)), np.asarray(point.gradient)


def _descend(target: Target, search: _Search, gain: float, block: int, most: int) -> _Search:
    """Descend in blocks of evaluations, between which Ctrl-C gets through."""
    for spent in range(0, most, block):
        stop_if_cancelled()
        evaluations = np.array(min(block, most - spent))
        search = _advance(target, search, np.array(gain), evaluations)
        if np.asarray(search.status) != _RUNNING:
            break
    return search


def _optimum(search: _Search) -> Optimum:
    failure = {
        _RUNNING: f"it was still improving after {MOST_EVALUATIONS} evaluations",
        _CONVERGED: "",
        _STUCK: "no step improved the fit, though its slope is not flat",
    }[int(np.asarray(search.status))]
    potential = float(np.asarray(search.best.potential))
    return Optimum(np.asarray(search.best.position), potential, failure)


def minimise(
    target: Target,
    guess: np.ndarray,
    starts: int,
    generator: np.random.Generator,
    scatter: float = 0.6,
    polish: bool = True,
    most: int | None = None,
    gain: float = SCREENING_GAIN,
) -> list[Optimum]:
    """The optima reached from the guess and from points around it, best first.

    `polish` takes the best on to full precision, and `most` limits the evaluations from each start.
    The list is empty if the density was not finite at any start.
    """
    most = most or MOST_EVALUATIONS
    offsets = scatter * generator.standard_normal((starts, guess.size))
    offsets[0] = 0
    # No evaluations: this compiles once, not once in each thread.
    _advance(target, _begin(guess), np.zeros(()), np.zeros((), int))

    def screen(offset: np.ndarray) -> tuple[Optimum, _Search, int]:
        began = time.perf_counter()
        search = _advance(target, _begin(guess + offset), np.array(gain), np.array(1))
        np.asarray(search.status)
        block = int(np.clip(0.25 / (time.perf_counter() - began), 1, MOST_EVALUATIONS))
        search = _descend(target, search, gain, block, most)
        return _optimum(search), search, block

    screened = [each for each in in_threads(screen, offsets) if each[0].potential < np.inf]
    if not screened:
        return []
    screened.sort(key=lambda each: each[0].potential)
    best, search, block = screened[0]
    if polish and not best.failure:
        resumed = search._replace(status=np.array(_RUNNING), quiet=np.array(0))
        best = _optimum(_descend(target, resumed, FINAL_GAIN, block, most))
    # Rounding can stop one search at a point where another has seen that all is flat.
    as_good = best.potential + NEGLIGIBLE_GAIN
    if any(not each.failure and each.potential < as_good for each, _, _ in screened):
        best = replace(best, failure="")
    return [best, *(each[0] for each in screened[1:])]
