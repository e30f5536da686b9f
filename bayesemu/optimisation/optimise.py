"""The best inputs, according to an emulator."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesemu.design.objective import SIGNS, Objective, Output
from bayesemu.design.search import maximise
from bayesemu.design.space import Bounds, Constraint
from bayesemu.emulator.emulator import Emulator
from bayesemu.emulator.prediction import Prediction
from bayesemu.errors import InputError, check_choice, check_count
from bayesemu.observations.emulator_set import EmulatorSet
from bayesemu.runtime import float64

SEARCHES = 4
ROUNDS = 14
PROMISING = 8


class Optimum(NamedTuple):
    """What `optimise` gives.

    Attributes:
        X: The best inputs, as one row.
        prediction: That of every output there, with the emulator's own uncertainty.
    """

    X: pd.DataFrame
    prediction: Prediction

    def __repr__(self) -> str:
        return f"{self.X.to_string(index=False)}\n{self.prediction!r}"


@float64()
def optimise(
    emulator: Emulator,
    bounds: Bounds | None = None,
    goal: str = "minimum",
    *,
    output: Output = None,
    constraint: Constraint | None = None,
    seed: int = 0,
) -> Optimum:
    """Find the inputs at which the predicted mean is best, away from where runs crash.

    It is only as good as the emulator. `design.extend` and `explore` choose runs to improve it.

    Args:
        emulator: One.
        bounds: As in `history_match`.
        goal: "minimum" or "maximum".
        output: The value to optimise, if a run has several: a name, or labels.
        constraint: As in `history_match`.
        seed: Of the search.

    Returns:
        The inputs `X`, and their `prediction`.

    Examples:
        >>> best, prediction = be.optimise(emulator, bounds, "maximum", output={"time": 2000})
    """
    check_choice("goal", goal, SIGNS)
    check_count("seed", seed, 0)
    if not isinstance(emulator, Emulator):
        raise InputError(f"emulator must be one fitted emulator, not {emulator!r}.")
    space = EmulatorSet(emulator).space(bounds, constraint)
    objective = Objective(emulator, space, output)
    sign = SIGNS[goal]

    def score(unit: np.ndarray) -> np.ndarray:
        x = objective.points(unit)
        return np.where(objective.is_avoided(x), -np.inf, -sign * objective.mean(x))

    promising = objective.best_runs(sign)[0][:PROMISING]
    generator = np.random.default_rng(seed)
    found = [maximise(score, space, promising, ROUNDS, generator) for _ in range(SEARCHES)]
    unit, best = max(found, key=lambda each: each[1])
    if best < -1e300:
        raise InputError("All of this region is near runs that crashed. Widen the bounds.")
    X = space.frame(unit[None])
    return Optimum(X, emulator.predict(X))
