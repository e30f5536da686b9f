"""Which columns of a file of observations are values, errors and settings."""

from typing import Any

import numpy as np
import pandas as pd

from bayesemu.data.cells import is_number
from bayesemu.errors import InputError, listing
from bayesemu.io.records import Records, is_label
from bayesemu.observations import controls
from bayesemu.observations.emulator_set import EmulatorSet


def arguments_of(
    records: Records, sd: float | None, emulator_set: EmulatorSet | None
) -> tuple[dict[str, Any], np.ndarray]:
    """Return the arguments of `Observations`, and the units of each value.

    Only a table with a column `value` can be read without the emulators.
    """
    data = []
    if emulator_set is not None:
        data = [
            *controls.controls_among([*records.labels], emulator_set),
            *emulator_set.output_names(),
        ]
    records = records.with_errors(data)
    table, numbers = records.labels, dict(records.numbers)
    if sd is not None:
        numbers = {name: numbers[name] for name in {"value", "discrepancy", "within"} & {*numbers}}
        numbers["sd"] = np.array(sd)
    if "value" in numbers or emulator_set is None:
        index = pd.MultiIndex.from_frame(table) if table.size else None
        return numbers | {"value": pd.Series(numbers["value"], index)}, records.row_units
    at, outputs = _settings_and_outputs(table, emulator_set)
    values = pd.DataFrame({name: records.column(name) for name in outputs})
    by_column = np.array([records.column_units.get(name, "") for name in outputs], object)
    by_row = records.row_units[:, None]
    stated = np.where(by_row == "", by_column, by_row).ravel()
    return numbers | {"value": values, "at": table[at]}, stated


def _settings_and_outputs(
    table: pd.DataFrame, emulator_set: EmulatorSet
) -> tuple[list[str], list[str]]:
    named = controls.controls_among([*table], emulator_set)
    at = [
        one for one in table if one in named or is_label(one) or controls.is_axis(one, emulator_set)
    ]
    if not (outputs := [name for name in table if name not in at]):
        raise InputError(
            f"The observations have only {listing(table.columns, 20)}. Add a column `value`, or "
            "one that is named after an output."
        )
    filled = {name: table[name].dropna() for name in outputs}
    if worded := [
        name for name, own in filled.items() if own.size and not any(map(is_number, own))
    ]:
        raise InputError(
            f"The observations have no column `value`, and {listing(worded)} can be no output. "
            "Name the columns `output`, `value` and `sd`, and leave out the rest with `ignore`, or "
            "--ignore."
        )
    if not at:
        raise InputError(
            f"No column of the observations is named after an input, of "
            f"{listing(emulator_set.inputs, 20)}. Correct them, or add a column `value`."
        )
    return at, outputs
