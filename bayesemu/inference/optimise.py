"""L-BFGS from several starts.

Optax gives the directions, from a small program that serves every model. The line search is ours,
so that a failed factorisation just shortens the step. It runs in Python, and so all that a model
compiles is its gradient.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bayesemu.compilation.programs import compiled, compiled_plainly
from bayesemu.inference.target import Target
from bayesemu.numerics.records import Array
from bayesemu.runtime import in_threads, stop_if_cancelled

MOST_EVALUATIONS = 2000
USUAL_EVALUATIONS = 2000  # About 100 for each start of a default fit and of its folds.
MOST_TRIES = 12
LONGEST_STEP = 2.0  # Longer steps land on plateaus, where the gradient says nothing.
# Each is the gain, in log density, that the next step must promise for the search to go on.
SCREENING_GAIN = 1e-3
FINAL_GAIN = 1e-10
NEGLIGIBLE_GAIN = 0.05  # Rounding can stop a line search. Below this, that is no failure.
MEMORY = 20
LEAST_WIDTH = 64  # Positions are padded to a power of two, so that their sizes share a program.


@dataclass(frozen=True)
class LocalMinimum:
    position: np.ndarray
    potential: float
    failure: str = ""


class Point(NamedTuple):
    position: np.ndarray
    potential: float  # Infinite where the density or its gradient fails.
    gradient: np.ndarray


Evaluate = Callable[[np.ndarray], Point]


@compiled
def _gradient(target: Target, position: Array) -> Array:
    """Append the potential, since each array that comes back costs microseconds."""
    potential, gradient = jax.value_and_grad(target.potential)(position)
    return jnp.append(gradient, potential)


def evaluator(target: Target) -> Evaluate:
    """Return the function from a position to the potential and its gradient there."""
    program = _gradient.for_work(USUAL_EVALUATIONS * target.work)
    compute = program.of_last(target, np.zeros(target.size))

    def evaluate(position: np.ndarray) -> Point:
        stop_if_cancelled()
        both = np.asarray(compute(position))
        if not np.isfinite(both).all():
            return Point(position, math.inf, np.zeros(position.size))
        return Point(position, float(both[-1]), both[:-1])

    return evaluate


@compiled_plainly
def _lbfgs(memory: tuple[Array, ...], point: Array) -> tuple[Array, tuple[Array, ...]]:
    import optax  # Only to compile: a program from the cache has no need of it.

    position, gradient = point
    directions = optax.scale_by_lbfgs(memory_size=MEMORY)
    scaled, state = directions.update(gradient, optax.ScaleByLBFGSState(*memory), position)
    return scaled, tuple(state)


class _Search:
    """One descent, which can be stopped and taken further. Every step goes downhill."""

    def __init__(self, evaluate: Evaluate, position: np.ndarray) -> None:
        self.evaluate = evaluate
        self.point = evaluate(position)
        self.left = 0  # Evaluations.
        self._forget()

    def _forget(self) -> None:
        width = max(1 << (self.point.position.size - 1).bit_length(), LEAST_WIDTH)
        last = np.zeros(width)
        changes = np.zeros((MEMORY, width))
        self.memory: tuple[Array, ...]
        self.memory = np.zeros((), np.int32), last, last, changes, changes, np.zeros(MEMORY)
        self.turns = 0
        self._turn()

    def _turn(self) -> None:
        position, _, gradient = self.point
        padded = np.zeros((2, len(self.memory[1])))
        padded[:, : position.size] = position, gradient
        scaled, self.memory = _lbfgs(self.memory, padded)
        self.direction = -np.asarray(scaled)[: position.size]
        self.slope = float(gradient @ self.direction)
        self.turns += 1

    def _line_search(self) -> Point:
        """Return the best point found on the way to the weak Wolfe conditions."""
        base = best = self.point
        slope = self.slope
        if not slope < 0:
            return base
        longest = LONGEST_STEP / float(np.abs(self.direction).max())
        low = 0.0  # The longest step that is too short.
        high = math.inf  # The shortest that is too long.
        step = min(1.0, longest)
        # Where next to nothing is promised, failures are rounding, and more tries would not help.
        for _ in range(min(2 if slope > -1e-5 else MOST_TRIES, self.left)):
            self.left -= 1
            trial = self.evaluate(base.position + step * self.direction)
            rise = trial.potential - base.potential
            if rise < 1e-4 * step * slope:
                best = trial
                if trial.gradient @ self.direction >= 0.9 * slope or step >= longest:
                    break
                low = step
                step = min(4 * step, (step + high) / 2, longest)
            else:
                # The minimum of the parabola through both ends, kept away from either.
                share = -slope * step / (2 * (rise - slope * step))
                high = step
                step = low + (step - low) * min(max(share, 0.1), 0.5)
        return best

    def descend(self, gain: float, most: int) -> LocalMinimum:
        self.left = most
        failure = self._until_settled(gain)
        return LocalMinimum(self.point.position, self.point.potential, failure)

    def _until_settled(self, gain: float) -> str:
        """Return why it failed, if it did."""
        quiet = 0  # How many steps in a row have promised little.
        while quiet < 3 and not abs(self.slope) < 1e-3 * FINAL_GAIN:
            found = self._line_search()
            if found is not self.point:
                self.point = found
                self._turn()
                # One small promise may only mean that the memory has not yet seen a flat direction.
                quiet = quiet + 1 if 0 <= -self.slope < gain else 0
            elif not self.left:
                return f"it was still improving after {MOST_EVALUATIONS} evaluations"
            elif 0 <= -self.slope < NEGLIGIBLE_GAIN:
                break
            elif self.turns == 1:
                return "no step improved the fit, though its slope is not flat"
            else:
                self._forget()  # The curvature may be what misled it.
        return ""


def minimise(
    target: Target,
    guess: np.ndarray,
    starts: int,
    generator: np.random.Generator,
    scatter: float = 0.6,
    polish: bool = True,
    most: int | None = None,
    gain: float = SCREENING_GAIN,
    margin: float = 0.0,
) -> list[LocalMinimum]:
    """The optima reached from the guess and from points around it, best first.

    `polish` takes the best on to full precision, and `most` limits the evaluations from each start.
    Another start must beat the guess's own optimum by the `margin`, in log density.
    The list is empty if the density was not finite at any start.
    """
    most = most or MOST_EVALUATIONS
    offsets = scatter * generator.standard_normal((starts, guess.size))
    offsets[0] = 0
    evaluate = evaluator(target)

    def screen(offset: np.ndarray) -> tuple[LocalMinimum, _Search]:
        search = _Search(evaluate, guess + offset)
        return search.descend(gain, most - 1), search

    ends = in_threads(screen, offsets)
    ranks = [optimum.potential - margin * (at == 0) for at, (optimum, _) in enumerate(ends)]
    screened = [ends[at] for at in np.argsort(ranks, kind="stable") if ranks[at] < np.inf]
    if not screened:
        return []
    best, search = screened[0]
    if polish and not best.failure:
        best = search.descend(FINAL_GAIN, most)
    # Rounding can stop one search at a point where another has seen that all is flat.
    as_good = best.potential + NEGLIGIBLE_GAIN
    if any(not each.failure and each.potential < as_good for each, _ in screened):
        best = replace(best, failure="")
    return [best, *(each for each, _ in screened[1:])]
