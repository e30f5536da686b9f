"""The best inputs, according to an emulator."""

from functools import partial

import numpy as np
from scipy import special

from bayesemu.design.importance import Weighted
from bayesemu.design.problem import Problem
from bayesemu.design.question import PROBABILITY, Goal, Output, Question
from bayesemu.design.response import output_names
from bayesemu.design.search import CANDIDATES, search
from bayesemu.design.space import Bounds, Constraint
from bayesemu.emulator.emulator import Emulator, runs_of
from bayesemu.errors import InputError, check_count
from bayesemu.observations.emulator_set import EmulatorSet
from bayesemu.optimisation.optimum import Optimum, optimum_at
from bayesemu.runtime import blas_threads, float64

SCOUTS = 3  # Short searches, which may end in different basins.
SCOUT_ROUNDS = 8
ROUNDS = 80
PROMISING = 8
# With uncertain inputs each design is predicted at many nodes, so a search tries fewer.
CANDIDATES_WITH_NODES = 32
ROUNDS_WITH_NODES = 40
# Scenarios in which a constraint is judged: in a search, and of the designs that it finds.
FEW = 128
MANY = 2**13
CORRECTIONS = 4
SLACK = 0.01  # In the reliability index.


def _cost(
    problem: Problem, scenarios: Weighted | None, wanted: float, unit: np.ndarray
) -> np.ndarray:
    shortfall = 0 if scenarios is None else wanted - problem.reliability(unit, scenarios)
    violation = np.where(problem.is_avoided(problem.nominal(unit)), np.inf, shortfall)
    return np.column_stack([violation, problem.costs(unit)])


def _best(problem: Problem, generator: np.random.Generator) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the best designs, and the chance that each meets the constraint.

    A search can afford few scenarios. So what it finds is judged in many, and it goes on from there
    with its target moved by the difference (as in Du and Chen 2004).
    """
    count, rounds = (
        (CANDIDATES_WITH_NODES, ROUNDS_WITH_NODES) if problem.over else (CANDIDATES, ROUNDS)
    )
    find = partial(search, space=problem.space, generator=generator, count=count)
    size, wanted = problem.scenario_size, problem.wanted
    few = problem.sample(size, FEW) if problem.constraint else None
    cost = partial(_cost, problem, few, wanted)
    runs = problem.best_runs()[0][:PROMISING]
    scouted = [find(cost, promising=runs, rounds=SCOUT_ROUNDS)[0] for _ in range(SCOUTS)]
    unit, costs = find(cost, promising=np.vstack(scouted), rounds=rounds)
    if costs[0, 0] == np.inf:
        raise InputError("All of this region is near runs that crashed. Widen the bounds.")
    if few is None:
        return unit, None

    tails = problem.failures(unit)
    few, many = problem.sample(size, FEW, tails), problem.sample(size, MANY, tails)
    target, exact = wanted, problem.reliability(unit, many)
    for attempt in range(CORRECTIONS):
        rough = problem.reliability(unit, few)
        binding = (np.minimum(rough - target, exact - wanted) < 1) & (np.abs(exact - wanted) < 3)
        is_settled = exact.min() >= wanted and (attempt > 0 and exact.min() < wanted + 3 * SLACK)
        if is_settled or not binding.any():
            break
        target = wanted + SLACK + (rough - exact)[binding].max()
        cost = partial(_cost, problem, few, target)
        unit = find(cost, promising=unit, rounds=rounds // 2)[0]
        exact = problem.reliability(unit, many)
    if not (holds := exact >= wanted).any():
        assert problem.constraint
        best = special.ndtr(exact.max())
        raise InputError(
            f"No inputs meet {problem.constraint.text!r} with a probability of "
            f"{problem.question.probability:.12g}. The best have {best:.{3 + int(-np.log10(1 - best))}g}. "
            "Loosen the constraint, lower `probability`, or widen the bounds. If the emulator is "
            "unsure, `design.extend` with this goal and constraint finds runs that help."
        )
    return unit[holds], problem.chances(unit[holds], many)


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
    problem = Problem(emulator, space, question, clauses, generator)
    problem.cap()
    with blas_threads(1):
        unit, chances = _best(problem, generator)
    return optimum_at(emulator, problem, unit, chances)
