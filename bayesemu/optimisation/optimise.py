"""The best inputs, according to an emulator."""

from functools import partial

import numpy as np
from scipy import special
from scipy.spatial.distance import cdist

from bayesemu.design.fronts import on_front
from bayesemu.design.importance import Weighted
from bayesemu.design.problem import DesignProblem
from bayesemu.design.question import PROBABILITY, Goal, Output, Question
from bayesemu.design.response import output_names
from bayesemu.design.search import search
from bayesemu.design.space import Bounds, Constraint
from bayesemu.emulator.emulator import Emulator, runs_of
from bayesemu.errors import InputError, check_count
from bayesemu.observations.emulator_set import EmulatorSet
from bayesemu.optimisation.optimum import Optimum, chance_in_words, optimum_at
from bayesemu.runtime import blas_threads, float64

SCOUTS = 3  # Short searches, which may end in different basins.
SCOUT_ROUNDS = 8
ROUNDS = 80
PROMISING = 8
ROUNDS_WITH_NODES = 40
FINE_NODES = 256
# Scenarios in which a constraint is judged: in a search, and of the designs that it finds.
FEW = 128
MANY = 2**13
STEPS = (0.15, 0.4, 1.0, 2.5)  # In the reliability index, by which a search's target is moved.
BISECTIONS = 7


def _search(
    problem: DesignProblem,
    generator: np.random.Generator,
    scenarios: Weighted | None,
    target: float,
    promising: np.ndarray,
    rounds: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the best designs whose reliability index reaches the target, and their shortfalls."""

    def cost(unit: np.ndarray) -> np.ndarray:
        shortfall = 0 if scenarios is None else target - problem.reliability(unit, scenarios)
        violation = np.where(problem.is_avoided(problem.nominal(unit)), np.inf, shortfall)
        return np.column_stack([violation, problem.costs(unit)])

    unit, costs = search(cost, problem.space, promising, rounds, generator, problem.candidates)
    return unit, costs[:, 0]


def _onto_limit(
    problem: DesignProblem, many: Weighted, bold: np.ndarray, safe: np.ndarray
) -> np.ndarray:
    """Move each design that fails towards the nearest safe one, until it just holds."""
    chosen = np.delete(np.arange(bold.shape[1]), problem.columns)
    safe = safe[cdist(bold[:, chosen], safe[:, chosen]).argmin(axis=1)]
    for _ in range(BISECTIONS):
        middle = (bold + safe) / 2
        holds = (problem.reliability(middle, many) >= problem.wanted) & problem.space.allows(middle)
        bold, safe = np.where(holds[:, None], [bold, middle], [middle, safe])
    return safe


def _best(
    problem: DesignProblem, generator: np.random.Generator
) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the best designs, and the chance that each meets the constraint.

    A search can afford few scenarios. So it is repeated with a lower and a higher target, and many
    scenarios then find the limit between those.
    """
    find, size, wanted = partial(_search, problem, generator), problem.scenario_size, problem.wanted
    rounds = ROUNDS_WITH_NODES if problem.over else ROUNDS
    few = problem.sample(size, FEW) if problem.constraint else None
    runs = problem.best_runs()[0][:PROMISING]
    scouted = [find(few, wanted, runs, SCOUT_ROUNDS)[0] for _ in range(SCOUTS)]
    problem.set_nodes(FINE_NODES)
    unit, shortfalls = find(few, wanted, np.vstack(scouted), rounds)
    if shortfalls[0] == np.inf:
        raise InputError("All of this region is near runs that crashed. Widen the bounds.")
    if problem.constraint is None:
        return unit, None

    tails = problem.failures(unit)
    few, many = problem.sample(size, FEW, tails), problem.sample(size, MANY, tails)

    def moved(sign: int) -> tuple[np.ndarray, np.ndarray]:
        for step in STEPS:
            found, shortfalls = find(few, wanted + sign * step, unit, rounds // 2)
            indices = problem.reliability(found, many)
            is_free = sign < 0 and shortfalls.max() < -STEPS[0]  # The constraint does not bind.
            if is_free or (indices.min() >= wanted) == (sign > 0):
                break
        return found, indices

    indices = problem.reliability(unit, many)
    if indices.min() >= wanted and shortfalls.max() > -STEPS[-1]:
        unit, indices = moved(-1)
    if (fails := indices < wanted).any():
        safe, higher = moved(1)
        if (higher >= wanted).any():
            unit[fails] = _onto_limit(problem, many, unit[fails], safe[higher >= wanted])
        elif fails.all():
            _refuse(problem, max(indices.max(), higher.max()))
        else:
            unit = unit[~fails]
        unit = unit[on_front(problem.costs(unit))] if len(unit) > 1 else unit
    return unit, problem.chances(unit, many)


def _refuse(problem: DesignProblem, index: float) -> None:
    assert problem.constraint
    best = chance_in_words(special.ndtr(index))
    raise InputError(
        f"No inputs meet {problem.constraint.text!r} with a probability of "
        f"{problem.question.probability:.12g}. The best have {best}. "
        "Loosen the constraint, lower `probability`, or widen the bounds. If the emulator is "
        "unsure, `design.extend` with this goal and constraint finds runs that help."
    )


@float64()
def optimise(
    emulator: Emulator,
    bounds: Bounds | None = None,
    goal: Goal = "minimum",
    *,
    output: Output = None,
    constraint: Constraint | None = None,
    probability: float = PROBABILITY,
    over: Bounds | None = None,
    seed: int = 0,
) -> Optimum:
    """Find the inputs at which the predicted mean is best, away from where runs crash.

    It is only as good as the emulator. `design.extend` and `explore` choose runs to improve it.

    Args:
        emulator: One.
        bounds: As in `history_match`.
        goal: "minimum" or "maximum", or a dict of those by output for their Pareto front.
        output: The value to optimise, if a run has several: a name, or labels.
        constraint: As in `history_match`. As text it may name outputs too, as in "stress < 2".
        probability: The least chance that a run at those inputs meets the whole constraint. It
            counts the emulator's error, any noise, and the inputs of `over`.
        over: Distributions of the inputs that are uncertain and not chosen. An objective is then
            its mean over them.
        seed: Of the search.

    Returns:
        The inputs `X`, with a row for each point of a front, and their `prediction`.

    Examples:
        >>> best, prediction = be.optimise(emulator, bounds, "maximum", output={"time": 2000})
    """
    question = Question(goal, output, constraint, probability, over)
    if not question.is_optimum:
        raise InputError(f'goal must be "minimum", "maximum" or a dict of those, not {goal!r}.')
    check_count("seed", seed, 0)
    outputs = output_names(emulator)
    certain, clauses = question.split(runs_of(emulator).inputs.names, outputs)
    space = EmulatorSet(emulator).space(question.with_uncertain(bounds), certain)
    generator = np.random.default_rng(seed)
    problem = DesignProblem(emulator, space, question, clauses, generator)
    problem.cap()
    with blas_threads(1):
        unit, chances = _best(problem, generator)
    return optimum_at(emulator, problem, unit, chances)
