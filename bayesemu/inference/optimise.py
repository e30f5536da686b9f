"""L-BFGS from several starts.

Optax gives the directions. The line search runs here, outside compiled code, so that one
compiled gradient serves every method, and a failed factorisation just shortens the step.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
import optax

from bayesemu.inference.target import Target
from bayesemu.runtime import in_threads, stop_if_cancelled

MOST_ITERATIONS = 1000
LONGEST_STEP = 2.0  # Longer steps land on plateaus, where the gradient says nothing.
# Each is the gain, in log density, that the next step must promise for the search to go on.
SCREENING_GAIN = 1e-3
FINAL_GAIN = 1e-10
NEGLIGIBLE_GAIN = 0.05  # Rounding can stop a line search. Below this, that is no failure.

_directions = optax.scale_by_lbfgs(memory_size=20)
_empty_memory = jax.jit(_directions.init)
_update = jax.jit(_directions.update)


@dataclass(frozen=True)
class Optimum:
    """The best point so far: every step goes downhill."""

    position: np.ndarray
    potential: float
    gradient: np.ndarray
    memory: Any = None
    iterations: int = 0
    failure: str = ""


def _line_search(target: Target, point: Optimum, direction: np.ndarray) -> Optimum | None:
    """A step that meets the weak Wolfe conditions, or failing that any step downhill."""
    slope = float(point.gradient @ direction)
    longest = LONGEST_STEP / np.abs(direction).max()
    low, high, step, best = 0.0, math.inf, min(1.0, longest), None
    for _ in range(12):
        position = point.position + step * direction
        potential, gradient = target.evaluate(position)
        if potential < point.potential + 1e-4 * step * slope:
            best = replace(point, position=position, potential=potential, gradient=gradient)
            if gradient @ direction >= 0.9 * slope or step >= longest:
                break
            low, step = step, min(4 * step, (step + high) / 2, longest)
        else:
            high = step
            # The minimum of the parabola through both ends, kept away from either.
            share = -slope * step / (2 * (potential - point.potential - slope * step))
            step = low + (high - low) * min(max(share, 0.1), 0.5)
    return best


def _descend(target: Target, point: Optimum, gain: float) -> Optimum:
    fresh, quiet = point.memory is None, 0
    while point.iterations < MOST_ITERATIONS:
        stop_if_cancelled()
        memory = _empty_memory(point.position) if fresh else point.memory
        scaled, memory = _update(point.gradient, memory, point.position)
        direction = -np.asarray(scaled)
        promised = -float(point.gradient @ direction)
        # One small promise may only mean that the memory has not yet seen a flat direction.
        quiet = quiet + 1 if 0 <= promised < gain else 0
        if quiet == 3 or 0 <= promised < 1e-3 * FINAL_GAIN:
            return point
        moved = _line_search(target, point, direction) if promised > 0 else None
        if moved is not None:
            point, fresh = replace(moved, memory=memory, iterations=point.iterations + 1), False
        elif 0 <= promised < NEGLIGIBLE_GAIN:
            return point
        elif fresh:
            return replace(point, failure="no step improved the fit, though its slope is not flat")
        else:
            fresh = True
    return replace(point, failure=f"it was still improving after {MOST_ITERATIONS} iterations")


def minimise(
    target: Target, guess: np.ndarray, starts: int, generator: np.random.Generator
) -> list[Optimum]:
    """The optima reached from the guess and from points around it, best first.

    The list is empty if the density was not finite at any start.
    """
    offsets = 0.6 * generator.standard_normal((starts, guess.size))
    offsets[0] = 0
    target.evaluate(guess)  # Compile once, not once in each thread.

    def screen(offset: np.ndarray) -> Optimum:
        point = Optimum(guess + offset, *target.evaluate(guess + offset))
        return _descend(target, point, SCREENING_GAIN) if point.potential < math.inf else point

    optima = [point for point in in_threads(screen, offsets) if point.potential < math.inf]
    optima.sort(key=lambda point: point.potential)
    return [
        _descend(target, replace(best, failure=""), FINAL_GAIN) for best in optima[:1]
    ] + optima[1:]
