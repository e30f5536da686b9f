"""What a user asks of an emulator: a goal, under a constraint, over some uncertain inputs."""

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from bayesemu.design.conditions import Condition
from bayesemu.design.fronts import MOST_OBJECTIVES
from bayesemu.design.joint import margins_of
from bayesemu.design.space import Bounds, Constraint
from bayesemu.errors import InputError, check_choice, check_share

Goal = str | float | Mapping[str, str] | None
Output = str | Sequence[str] | Mapping[str, Any] | None
SIGNS = {"minimum": 1.0, "maximum": -1.0}
PROBABILITY = 0.95
RAREST = 1e-10


@dataclass(frozen=True)
class Question:
    goal: Any
    output: Output = None
    constraint: Constraint | None = None
    probability: float = PROBABILITY
    over: Mapping[Any, Any] | None = None

    def __post_init__(self) -> None:
        goal = self.goal
        is_named = isinstance(goal, str) and goal in (*SIGNS, "quantile")
        is_level = isinstance(goal, numbers.Real) and math.isfinite(goal)
        if not (goal is None or is_named or is_level or (isinstance(goal, Mapping) and goal)):
            raise InputError(
                'goal must be "minimum", "maximum", a dict of those by output, a number for that '
                f'contour, "quantile", or None, not {goal!r}. For observations, use history_match '
                "and its `next_design`."
            )
        if len(self.aims()) > (MOST_OBJECTIVES if self.is_optimum else 1):
            raise InputError(
                f"A front may have up to {MOST_OBJECTIVES} objectives, and any other goal is about "
                "one output. Put the other outputs in the constraint."
            )
        check_share("probability", self.probability)
        if min(self.probability, 1 - self.probability) < RAREST:
            raise InputError(f"probability must lie at least {RAREST:g} from 0 and from 1.")
        if self.over is not None and not (isinstance(self.over, Mapping) and self.is_optimum):
            raise InputError(
                "`over` is a dict of distributions by input, for a minimum or a maximum. For any "
                "other goal, give the distributions as bounds."
            )

    @property
    def is_optimum(self) -> bool:
        return isinstance(self.goal, Mapping) or self.goal in SIGNS

    def aims(self) -> list[tuple[dict[str, Any], float]]:
        """Return the labels of each value that the goal is about, and -1 if more is better."""
        output = [self.output] if isinstance(self.output, str) else self.output or {}
        if isinstance(self.goal, Mapping):
            if not isinstance(output, Mapping) or "output" in output:
                raise InputError("The goal names its outputs already, so leave out `output`.")
            for name, each in self.goal.items():
                check_choice(f"goal for {name}", each, SIGNS)
            return [({"output": name, **output}, SIGNS[each]) for name, each in self.goal.items()]
        sign = SIGNS.get(self.goal, 1.0)
        if isinstance(output, Mapping):
            return [] if self.goal is None else [(dict(output), sign)]
        return [({"output": name}, sign) for name in dict.fromkeys(output) if self.goal is not None]

    def uncertain(self) -> dict[str, Any]:
        """Return the distribution of each input that is not chosen."""
        return margins_of(self.over or {})

    def with_uncertain(self, bounds: Bounds | None) -> Any:
        is_dict = bounds is None or isinstance(bounds, Mapping)
        return {**(bounds or {}), **self.uncertain()} if self.over and is_dict else bounds

    def split(
        self, inputs: Sequence[str], outputs: Sequence[str] = ()
    ) -> tuple[Constraint | None, dict[Condition, set[str]]]:
        """Return the constraint on the chosen inputs, and the other clauses with their names."""
        constraint, uncertain = self.constraint, [*self.uncertain()]
        for name in uncertain:
            check_choice("input in `over`", name, inputs)
        if callable(constraint) and uncertain:
            return lambda runs: constraint(runs.drop(columns=uncertain)), {}
        if not isinstance(constraint, str):
            return constraint, {}
        clauses = Condition(constraint).clauses([*inputs, *outputs])
        chosen = {*inputs} - {*uncertain}
        by_chance = {clause: names for clause, names in clauses.items() if names - chosen}
        if not by_chance:
            return constraint, {}
        certain = " and ".join(f"({clause.text})" for clause in clauses if clause not in by_chance)
        return certain or None, by_chance
