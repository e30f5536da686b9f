"""What `optimise` gives."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesemu.data.naming import units_by_output
from bayesemu.design.problem import DesignProblem
from bayesemu.design.response import output_names
from bayesemu.display import as_html, as_text
from bayesemu.emulator.emulator import Emulator, pooled_prediction
from bayesemu.emulator.prediction import Prediction

POOLED_NODES = 512
POOLED_VALUES = 2**22


def chance_in_words(chance: float) -> str:
    """Keep two digits of the chance of failing."""
    return f"{chance:.{2 - int(np.log10(max(1 - chance, 1e-14)))}f}"


@dataclass(frozen=True, repr=False, eq=False)
class Optimum:
    """What `optimise` gives. It unpacks as `X, prediction`.

    Attributes:
        X: The best inputs: one row, or a row for each point of a Pareto front. It leaves out the
            inputs of `over`.
        prediction: That of every output there. Its spread holds the emulator's error, and any that
            comes from the inputs of `over`.
        probability: The chance that each row meets a constraint on outputs, or None.
        objectives: The `mean`, `lower` and `upper` (run, objective) of that prediction, with a 95%
            interval. Without `over` it adds what the feasible runs `attained`.
    """

    X: pd.DataFrame
    prediction: Prediction
    probability: pd.Series | None
    objectives: xr.Dataset

    def __iter__(self) -> Iterator[Any]:
        return iter((self.X, self.prediction))

    def to_dataframe(self) -> pd.DataFrame:
        """The inputs, each objective with the ends of its interval, and any probability.

        Returns:
            A row for each row of `X`.

        Examples:
            >>> be.optimise(emulator, bounds, output={"time": 2000}).to_dataframe()
        """
        columns = {
            f"{name}{suffix}": self.objectives[each].sel(objective=name).values
            for name in self.objectives["objective"].values
            for each, suffix in (("mean", ""), ("lower", "_lower"), ("upper", "_upper"))
        }
        chances = {} if self.probability is None else {"probability": self.probability}
        return pd.concat([self.X, pd.DataFrame(columns | chances, self.X.index)], axis=1)

    def _lines(self) -> list[str]:
        return [
            f"A Pareto front of {len(self.X)} points." if len(self.X) > 1 else "The best inputs."
        ]

    def __repr__(self) -> str:
        shown: Any = {"float_format": as_text, "formatters": {"probability": chance_in_words}}
        table = self.to_dataframe().to_string(index=False, max_rows=12, **shown)
        return "\n".join([*self._lines(), table, *[repr(self.prediction)] * (len(self.X) == 1)])

    def _repr_html_(self) -> str:
        return as_html(self._lines(), self.to_dataframe())


def optimum_at(
    emulator: Emulator, problem: DesignProblem, unit: np.ndarray, chances: np.ndarray | None
) -> Optimum:
    order = np.argsort(problem.signs[0] * problem.costs(unit)[:, 0])
    X = problem.space.frame(unit := unit[order]).drop(columns=problem.over)
    if problem.over:
        count = int(np.clip(POOLED_VALUES // (len(X) * problem.runs.width), 32, POOLED_NODES))
        x = problem.at_nodes(unit, problem.sample(len(problem.over), count).normal)
        prediction = pooled_prediction(emulator, x, X.index)
    else:
        prediction = emulator.predict(X)
    cells = [each.cell for each in problem.responses]
    layout = problem.runs.layout
    names = np.array(output_names(emulator))[layout.place_of(cells).get("output", [0])]
    variables = {
        name: (("run", "objective"), each.values.reshape(len(X), -1)[:, cells])
        for name, each in prediction.to_dataset().drop_vars("sd").items()
    }
    if not problem.over:
        attained = problem.attained()
        variables["attained"] = (
            ("feasible_run", "objective"),
            problem.signs * attained[~np.isnan(attained[:, 0])],
        )
    units = [*units_by_output(layout).values()]
    coords = {"run": X.index, "objective": names}
    coords["units"] = "objective", np.take(units, layout.place_of(cells).get("output", [0]))
    probability = (
        None if chances is None else pd.Series(chances[order], X.index, name="probability")
    )
    return Optimum(X, prediction, probability, xr.Dataset(variables, coords))
