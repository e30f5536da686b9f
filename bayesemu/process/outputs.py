"""Labels and matrices over the outputs of a model that takes several together."""

from typing import Any

import numpy as np
import pandas as pd

from bayesemu.data.runs import Runs
from bayesemu.process.parameters import all_fixed
from bayesemu.process.settings import square_matrix


def output_axes(runs: Runs, *, twice: bool = False) -> dict[str, pd.Index]:
    """The dimension of Y that is not time, if it has one. `twice` gives a matrix's axes."""
    axes = runs.layout.axes([dim for dim in runs.layout.dims if dim != runs.layout.time])
    return axes | {f"other_{dim}": labels for dim, labels in axes.items() if twice}


def output_names(runs: Runs) -> list[str]:
    alone = [runs.layout.cells.name or "y"]
    return [str(name) for name in next(iter(output_axes(runs).values()), alone)]


def square_setting(runs: Runs, name: str, setting: Any) -> np.ndarray:
    """A positive definite matrix over the outputs, given by position or by their names."""
    names = output_names(runs)
    if isinstance(setting, dict):
        axes = dict.fromkeys(("output", "other_output"), pd.Index(names))
        setting = all_fixed(runs, name, setting, axes)
    return square_matrix(name, setting, names)
