"""The gradients that come with runs, matched to them by name and by key."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesemu.data.agreement import agree_with_values
from bayesemu.data.attributes import units_of
from bayesemu.data.fills import is_certain_fill
from bayesemu.data.inputs import as_table, stated_units
from bayesemu.data.keys import ABSENT, align
from bayesemu.data.labels import as_numbers, as_pandas, locate
from bayesemu.data.runs import Runs
from bayesemu.data.units import of_difference
from bayesemu.errors import InputError, check_choice, listing

SPELLINGS = ("d{}_d{}", "d{}/d{}")  # Of a column, from the names of an output and an input.
FORMS = (
    "Give a table like X, a dict of those by output, an array (run, input, output), or one table "
    "with columns such as"
)


def _outputs(runs: Runs) -> list[str]:
    if set(runs.layout.dims) - {"output"}:
        raise InputError(
            "Gradients are for outputs of one number each, and not for series or maps. Fit the "
            "values that matter as outputs, or leave `gradients` out."
        )
    return [*runs.layout.by_output()] if runs.layout.dims else [str(runs.layout.cells.name or "y")]


def _column_names(
    outputs: Any, inputs: Any, spellings: Any = SPELLINGS
) -> dict[str, tuple[int, int]]:
    """Return the output's and the input's position, for each name that a column may have."""
    return {
        spelling.format(output, name): (cell, at)
        for spelling in spellings
        for cell, output in enumerate(outputs)
        for at, name in enumerate(inputs)
    }


def _by_output(given: Any, outputs: list[str]) -> dict[int | None, Any]:
    """Return a table for each output's position, or one under None if it names them itself."""
    if isinstance(given, xr.DataArray) and "output" in given.dims:
        labels = given.indexes.get("output", outputs)
        given = {name: given.isel(output=at, drop=True) for at, name in enumerate(labels)}
    elif isinstance(given, np.ndarray) and given.shape[2:] == (len(outputs),):
        given = dict(zip(outputs, np.moveaxis(given, 2, 0), strict=True))
    if not (isinstance(given, Mapping) and any(np.ndim(each) > 1 for each in given.values())):
        return {None: given}
    cells = locate(pd.Index([*given]), pd.Index(outputs))
    for name in np.array([*given], object)[cells < 0]:
        check_choice("output in `gradients`", str(name), outputs)
    return dict(zip(cells.tolist(), given.values(), strict=True))


def _places(
    columns: pd.Index, named: bool, cell: int | None, runs: Runs, outputs: list[str]
) -> list[tuple[int, int]]:
    """Return the output's and the input's position for each column."""
    inputs = runs.inputs.names
    known = _column_names(outputs, inputs)
    if own := cell is not None or len(outputs) == 1:
        known |= {name: (cell or 0, at) for at, name in enumerate(inputs)}
    found = locate(columns, pd.Index([*known]))
    if own and not (named and (runs.inputs.named or (found >= 0).all())):
        if len(columns) != len(inputs):
            raise InputError(
                f"`gradients` has {len(columns)} columns, and X has {len(inputs)}. Name the "
                "columns, or give one for each input, with NaN for what is missing."
            )
        return [(cell or 0, at) for at in range(len(inputs))]
    if (found < 0).any():
        raise InputError(
            f"The column {columns[found < 0][0]!r} of `gradients` is not a derivative of "
            f"{listing(outputs)} by any of {listing(inputs)}. {FORMS} {next(iter(known))!r}."
        )
    places = [*known.values()]
    return [places[at] for at in found]


def _rows(keys: pd.Index, given: pd.Index) -> np.ndarray:
    """Return each run's row, or ABSENT. Some rows of a table keep pandas' own numbers as keys."""
    if keys.name is given.name is None and given.is_unique and given.isin(keys).all():
        return locate(keys, given)
    return align(keys, given, ("Y", "`gradients`"))[0]


def _scale(column: str, stated: Any, runs: Runs, cell: int, at: int) -> float:
    """A table that was made from X still has X's units, which say nothing of the gradients."""
    of_input = runs.inputs.units.get(runs.inputs.names[at])
    of_output = [*units_of(runs.layout.cells).values()][cell]
    if not (of_input and of_output) or stated in (of_input, of_output):
        return 1.0
    return of_difference(column, stated, f"({of_output})/({of_input})").scale


def with_gradients(runs: Runs, given: Any) -> Runs:
    """Add the gradients, in any form that `fit` takes. Runs, inputs and outputs may lack them."""
    if given is None:
        return runs
    outputs = _outputs(runs)
    gradients = np.full((runs.count, runs.width, len(runs.inputs.names)), np.nan)
    seen = set()
    for cell, each in _by_output(as_pandas(given), outputs).items():
        if np.ndim(each) > 2:
            raise InputError(f"`gradients` has shape {np.shape(each)}. {FORMS} 'dy_dx'.")
        table, named = as_table(each, len(runs.inputs.names))
        order = _rows(runs.keys, table.index)
        units = stated_units(table)
        places = _places(table.columns, named, cell, runs, outputs)
        for column, (own, at) in zip(table, places, strict=True):
            if (own, at) in seen:
                raise InputError(f"`gradients` has {column!r} twice, under two names. Keep one.")
            seen.add((own, at))
            values = as_numbers(table[column], f"The gradient {column!r}")[order]
            usable = (order != ABSENT) & np.isfinite(values) & ~is_certain_fill(values)
            scale = _scale(column, units.get(column), runs, own, at)
            gradients[usable, own, at] = scale * values[usable]
    present = np.isfinite(gradients).any(axis=(0, 1))
    if (wrong := present & runs.inputs.categorical).any():
        raise InputError(
            f"{listing(np.array(runs.inputs.names)[wrong])} is categorical, and so has no "
            "gradient. Leave its column out of `gradients`."
        )
    gradients[:, ~agree_with_values(runs, gradients)] = np.nan
    return replace(runs, gradients=gradients) if np.isfinite(gradients).any() else runs


def by_column(runs: Runs) -> dict[str, float]:
    """Return the derivatives that the first run has, under the names of their columns."""
    if runs.gradients is None:
        return {}
    names = _column_names(_outputs(runs), runs.inputs.names, SPELLINGS[:1])
    values = {name: float(runs.gradients[0][place]) for name, place in names.items()}
    return {name: value for name, value in values.items() if np.isfinite(value)}
