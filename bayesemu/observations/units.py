"""The units that observations state, and their conversion to those of the runs."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesemu.data.attributes import is_difference, units_of
from bayesemu.data.labels import as_numbers, locate
from bayesemu.data.sphere import find_axis
from bayesemu.data.units import SAME, Conversion, conversion, of_axis
from bayesemu.emulator.emulator import runs_of
from bayesemu.observations.emulator_set import EmulatorSet
from bayesemu.observations.labelling import PLACES, TIMES
from bayesemu.observations.table import Table


def of_rows(given: Any, flatten: Callable[[Any], np.ndarray]) -> np.ndarray | None:
    """Give the units of each value in the order of `flatten`, or None if none are stated."""
    stated = [""]

    def number(units: Any) -> int:
        stated.append(str(units or ""))
        return len(stated) - 1

    def numbered(value: Any) -> Any:
        """Make a twin that holds the number of each value's units."""
        if isinstance(value, Mapping):
            return {key: numbered(each) for key, each in value.items()}
        units = getattr(value, "attrs", {}).get("units")
        if isinstance(value, xr.DataArray):
            own = value.coords.get("units", xr.DataArray(units or "")).variable
            numbers = own.copy(data=np.reshape([*map(number, own.values.flat)], own.shape))
            return value.copy(data=numbers.set_dims(dict(value.sizes)).values)
        if isinstance(value, pd.DataFrame | pd.Series):
            names = value.axes[-1]
            if isinstance(units, Mapping) and getattr(value, "name", None) in units:
                units = units[value.name]
            each = [units.get(name) if isinstance(units, Mapping) else units for name in names]
            twin = value.astype(object)
            twin[:] = np.broadcast_to([*map(number, each)], value.shape)
            return twin.astype(int)
        return np.zeros(np.shape(value))

    twin = numbered(given)
    return np.array(stated)[np.nan_to_num(flatten(twin)).astype(int)] if any(stated) else None


def of_labels(value: Any) -> dict[Any, str]:
    """Give the units of the coordinates, or of the columns of a table of settings."""
    if isinstance(value, xr.DataArray):
        return {name: each.attrs.get("units", "") for name, each in value.coords.items()}
    if isinstance(value, Mapping):
        return {key: one for each in value.values() for key, one in of_labels(each).items()}
    units = getattr(value, "attrs", {}).get("units")
    return dict(units) if isinstance(units, Mapping) else {}


def converted_labels(
    labels: pd.DataFrame, stated: Mapping[Any, str], emulator_set: EmulatorSet
) -> pd.DataFrame:
    """Put times, places and settings in the units of the runs."""
    for column in [name for name in labels if isinstance(stated.get(name), str)]:
        kind, wanted = str(column).lower(), None
        for runs in map(runs_of, emulator_set.emulators):
            cells, units = runs.layout.cells, pd.Series(runs.inputs.units, dtype=object)
            alias = find_axis(cells, PLACES[kind]) if kind in PLACES else runs.layout.time
            dim = column if column in cells.dims else alias if kind in (*TIMES, *PLACES) else None
            if dim is not None:
                wanted = wanted or cells[dim].attrs.get("units")
            elif (at := locate(pd.Index([column]), units.index)[0]) >= 0:
                wanted = units.iloc[at]
        if (convert := of_axis(column, stated[column], wanted)) != SAME:
            labels = labels.assign(**{column: convert(as_numbers(labels[column], column))})
    return labels


def in_units_of_runs(
    table: Table, stated: np.ndarray, is_change: bool, emulator_set: EmulatorSet
) -> Table:
    """Convert the rows, with their errors. `is_change` says that temperatures are differences."""
    scale, offset = np.ones(table.size), np.zeros(table.size)
    owners, cells = table.places.owners, table.places.cells[:, 0]
    for owner in np.unique(owners[stated != ""]):
        runs = runs_of(emulator_set.emulators[owner])
        outputs = zip(
            units_of(runs.layout.cells).items(), runs.layout.by_output().values(), strict=True
        )
        for (name, wanted), own in outputs:
            mine = (owners == owner) & np.isin(cells, own)
            for given in np.unique(stated[mine]):
                rows = mine & (stated == given)
                seen, like = table.value[rows], runs.y[:, cells[rows]]
                found = conversion(f"The observed {name}", given, wanted, seen, like)
                is_shifted = not (is_change or is_difference(runs.layout.cells))
                scale[rows], offset[rows] = found if is_shifted else Conversion(found.scale)
    covariance = table.covariance
    return table._replace(
        ends=scale * table.ends + offset,
        sides=scale**2 * table.sides,
        discrepancy=scale**2 * table.discrepancy,
        covariance=None if covariance is None else np.outer(scale, scale) * covariance,
    )
