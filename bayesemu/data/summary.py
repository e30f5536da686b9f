"""An ensemble's inputs and outputs, as tables for people."""

import numpy as np
import pandas as pd

from bayesemu.data.levels import are_whole, is_grid
from bayesemu.data.naming import units_by_output
from bayesemu.data.runs import Runs
from bayesemu.errors import listing


def of_inputs(runs: Runs) -> pd.DataFrame:
    inputs = runs.inputs
    table = pd.DataFrame(runs.x, columns=list(inputs.names)).agg(["min", "mean", "max"]).T
    if inputs.levels:
        table[inputs.categorical] = np.nan
        table["levels"] = [inputs.levels.get(name, ()) for name in inputs.names]
    units = [inputs.units.get(name, "") for name in inputs.names]
    return table.assign(units=units).rename_axis("input")


def of_outputs(runs: Runs) -> pd.DataFrame:
    rows = {}
    units = units_by_output(runs.layout)
    for name, cells in zip(units, runs.layout.by_output().values(), strict=True):
        values = np.ma.masked_invalid(runs.y[:, cells])
        seen = values.compressed() if values.count() else np.array([np.nan])
        rows[name] = {
            "runs": int(values.count(axis=1).astype(bool).sum()),
            "values per run": cells.size,
            **{each: float(getattr(seen, each)()) for each in ("min", "mean", "max")},
            "units": units[name],
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("output")


def level_shares(table: pd.DataFrame) -> pd.Series:
    """Give the share of each level in every column, labelled as in "scheme=old"."""
    counts = {name: column.value_counts(normalize=True) for name, column in table.items()}
    shares = {f"{name}={level}": one for name in counts for level, one in counts[name].items()}
    return pd.Series(shares, dtype=float)


def kinds_of_input(runs: Runs) -> list[str]:
    levels = [f"{name} ({', '.join(map(str, own))})" for name, own in runs.inputs.levels.items()]
    lines = [f"Categorical: {listing(levels, 20)}."] if levels else []
    if whole := whole_inputs(runs):
        lines.append(f"Whole numbers, unless bounds say otherwise: {listing(whole, 20)}.")
    return lines


def whole_inputs(runs: Runs) -> list[str]:
    """A grid of continuous inputs may happen to lie on whole numbers, so it shows nothing."""
    pairs = zip(runs.inputs.names, runs.x.T, strict=True)
    names = [name for name, values in pairs if name not in runs.inputs.levels and are_whole(values)]
    return names if names and not is_grid(runs.x) else []
