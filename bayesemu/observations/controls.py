"""The settings at which observations were made, of inputs that are known (control inputs)."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesemu.data.inputs import Inputs
from bayesemu.data.labels import as_pandas, in_order_of, locate, table_of_columns
from bayesemu.data.sphere import find_axis
from bayesemu.design.space import Bounds
from bayesemu.emulator.emulator import runs_of
from bayesemu.errors import InputError, listing, warn
from bayesemu.io.records import is_error_name
from bayesemu.observations.emulator_set import BEYOND, EmulatorSet
from bayesemu.observations.labelling import ANY, PLACES, TIMES, flatten


def as_settings(given: Any, what: str) -> pd.DataFrame:
    """Read a table with a named column for each control, and a row for each setting."""
    given = as_pandas(given)
    if isinstance(given, pd.Series) and given.name is not None:
        given = given.to_frame()
    if isinstance(given, Mapping) and given:
        try:
            given = table_of_columns(given)
        except ValueError:
            raise InputError(
                f"The columns of `{what}` differ in length. Give one for each row."
            ) from None
    if not isinstance(given, pd.DataFrame) or not given.size:
        raise InputError(f'`{what}` is a table or a dict by input, such as {{"load": [4, 5]}}.')
    return given


def as_values(value: Any, at: Any) -> Any:
    """Read other libraries' types. Beside several settings, a dict of columns is a table."""
    value = as_pandas(value)
    if not isinstance(value, Mapping):
        return value
    if at is None or len(as_settings(at, "at")) == 1:
        return {key: as_values(each, None) for key, each in value.items()}
    return as_settings(value, "value")


def in_order(settings: pd.DataFrame, value: Any) -> pd.DataFrame:
    """Give the settings the order and the labels of the values' rows."""
    if isinstance(value, xr.DataArray) and value.ndim and settings.index.name == value.dims[0]:
        labels = value.get_index(value.dims[0])
    elif isinstance(value, pd.Series | pd.DataFrame):
        labels = value.index
    else:
        return settings
    if len(settings) == 1 or len(labels) != len(settings):
        return settings
    return in_order_of(settings, labels, "The observed value and `at`").set_axis(labels)


def flatten_at(value: Any, settings: pd.DataFrame, what: str) -> tuple[np.ndarray, pd.DataFrame]:
    """Flatten values that have a row for each setting. One setting is that of them all."""
    if len(settings) == 1:
        values, labels = flatten(value, what)
    else:
        values, labels = _by_row(value, settings, what)
    rows = np.arange(len(settings)).repeat(values.size // len(settings))
    repeated = settings.iloc[rows].reset_index(drop=True)
    if labels is not None and (twice := [*labels.columns.intersection(repeated.columns)]):
        raise InputError(f"{listing(twice)} is in `at` and labels the values too. Give it once.")
    return values, repeated if labels is None else labels.join(repeated)


def _by_row(
    value: Any, settings: pd.DataFrame, what: str
) -> tuple[np.ndarray, pd.DataFrame | None]:
    value = as_values(value, settings)
    if np.shape(value)[:1] != (len(settings),):
        raise InputError(f"{what} needs a row for each of the {len(settings):,} rows of `at`.")
    value = in_order_of(value, settings.index, f"{what} and `at`")
    if isinstance(value, pd.Series):
        value = xr.DataArray(value.to_numpy(), dims="row", name=value.name)
    if isinstance(value, pd.DataFrame):
        across = value.columns.name or ANY
        value = xr.DataArray(value.to_numpy(), {across: value.columns.to_numpy()}, ("row", across))
    if not isinstance(value, xr.DataArray):
        return flatten(value, what)
    first = value.dims[0]
    values, labels = flatten(value.assign_coords({first: np.arange(len(value))}), what)
    return values, None if labels is None else labels.drop(columns=first, errors="ignore")


def other_coordinates(value: Any) -> pd.DataFrame:
    """Tabulate the coordinates of a DataArray that lie along its dimensions, and label none."""
    if not isinstance(value, xr.DataArray):
        return pd.DataFrame()
    others = {
        name: each for name, each in value.coords.items() if each.ndim and name not in value.dims
    }
    sizes = dict(value.sizes)
    return pd.DataFrame(
        {name: each.variable.set_dims(sizes).values.ravel() for name, each in others.items()}
    )


def _dimensions(emulator_set: EmulatorSet) -> set[str]:
    """Name, in lower case, all that an output's own dimensions may be called."""
    names = {ANY, "name", "output"}
    for layout in (runs_of(each).layout for each in emulator_set.emulators):
        names |= {dim.lower() for dim in layout.dims} | {*(TIMES if layout.time else ())}
        on_map = "site" in layout.dims or find_axis(layout.cells, "lat")
        names |= {*(PLACES if on_map else ())}
    return names


def is_axis(column: Any, emulator_set: EmulatorSet) -> bool:
    return any(column in runs_of(each).layout.dims for each in emulator_set.emulators)


def controls_among(columns: Sequence[Any], emulator_set: EmulatorSet) -> dict[Any, str]:
    """Return the input that each column is named after, unless it names a dimension too."""
    taken = _dimensions(emulator_set)
    found = locate(pd.Index([*map(str, columns)]), pd.Index(emulator_set.inputs))
    pairs = zip(columns, found, strict=True)
    return {
        one: emulator_set.inputs[at]
        for one, at in pairs
        if at >= 0 and str(one).lower() not in taken
    }


def numbers_of(table: pd.DataFrame, emulator_set: EmulatorSet) -> dict[str, np.ndarray]:
    """Read columns that are named after inputs, with levels as their numbers."""
    settings = {}
    for name, column in table.items():
        if column.isna().any():
            raise InputError(f"A setting of {name} is missing. Give one in every row, or in none.")
        levels = {key: own for key, own in emulator_set.levels.items() if key == name}
        if not any(isinstance(own[0], str | bool) for own in levels.values()):
            numbers = pd.to_numeric(column.astype(object), errors="coerce")
            if numbers.isna().any():
                text = column[numbers.isna()].iloc[0]
                raise InputError(f"The setting of {name} is {text!r}, but that input is a number.")
            column = numbers
        inputs = Inputs((str(name),), {}, True, levels)
        settings[str(name)] = inputs.match(column.infer_objects().to_frame())[0][:, 0]
    return settings


def check_used(labels: pd.DataFrame, strict: Sequence[Any], emulator_set: EmulatorSet) -> None:
    """Refuse a label that names nothing. Outside `at`, a time or a place may only describe."""
    dimensions = _dimensions(emulator_set)
    coordinates = {
        str(one).lower()
        for each in emulator_set.emulators
        for one in runs_of(each).layout.cells.coords
    }
    stations = bool({str(one).lower() for one in labels} & {*PLACES} & dimensions)
    for column in labels:
        kind = str(column).lower()
        describes = stations or kind in (*TIMES, *PLACES, "site", *coordinates)
        if is_error_name(kind) and kind not in dimensions:
            raise InputError(
                f"{column!r} looks like an error, but of no kind that can be used. Give each "
                "value's standard deviation as `sd`, and any `discrepancy` as a variance. Leave "
                "this column out: for a file, with `ignore`, or --ignore."
            )
        if kind in dimensions or (describes and column not in strict):
            continue
        raise InputError(
            f"The label {column!r} is neither an input, of {listing(emulator_set.inputs, 20)}, "
            "nor a dimension of the outputs. Correct it, or leave it out: for a file, with "
            "`ignore`, or --ignore."
        )


def holding(
    bounds: Bounds | None, settings: Mapping[str, np.ndarray], emulator_set: EmulatorSet
) -> Any:
    """Add bounds that hold each of these controls at its first setting."""
    if not settings or not isinstance(bounds or {}, Mapping):
        return bounds
    levels = emulator_set.levels
    firsts = {name: each[0] for name, each in settings.items()}
    held = {name: {levels[name][int(at)]} if name in levels else at for name, at in firsts.items()}
    return {**(bounds or {}), **held}


def warn_of_extrapolation(settings: Mapping[str, np.ndarray], emulator_set: EmulatorSet) -> None:
    runs = emulator_set.points()
    beyond = [
        f"{name} ({runs[name].min():.4g} to {runs[name].max():.4g})"
        for name, each in settings.items()
        if np.ptp([*each, runs[name].min(), runs[name].max()])
        > (1 + BEYOND) * np.ptp(runs[name].dropna())
    ]
    if beyond:
        warn(f"Extrapolating: some settings go well beyond the runs' range of {listing(beyond)}.")
