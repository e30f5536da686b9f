"""The simulator's inputs, from NumPy, pandas or xarray."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesemu.data.keys import could_be_keys
from bayesemu.data.labels import (
    as_numbers,
    as_pandas,
    check_unique,
    is_default,
    locate,
    positions,
    table_of_columns,
)
from bayesemu.data.levels import Levels, find_levels, to_levels, to_numbers
from bayesemu.data.units import SAME, conversion
from bayesemu.errors import InputError, check_choice, counted, listing, warn


@dataclass(frozen=True)
class Inputs:
    """The columns of X."""

    names: tuple[str, ...]
    units: Mapping[str, str]
    named: bool  # False when the names were made up for an unlabelled array.
    levels: Levels = field(default_factory=dict)  # Of those that are categorical.

    @property
    def categorical(self) -> np.ndarray:
        return np.array([name in self.levels for name in self.names])

    def match(self, X: Any) -> tuple[np.ndarray, pd.Index]:
        """New points (points, inputs) in this order, and their run keys."""
        if isinstance(X, pd.Series) and (locate(pd.Index(self.names), X.index) >= 0).all():
            X = X.to_frame(0 if X.name is None else X.name).T
        table, named = as_table(X, len(self.names))
        found = locate(pd.Index(self.names), table.columns)
        if named and (self.named or (found >= 0).all()):
            if (found < 0).any():
                missing = [repr(name) for name, at in zip(self.names, found, strict=True) if at < 0]
                raise InputError(
                    f"X has no column for {listing(missing)}. The emulator's inputs are "
                    f"{listing(self.names, 40)}, and X has {listing(table.columns, 40)}."
                )
            table = in_units(table.iloc[:, found], self.names, self.units)
        elif table.shape[1] != len(self.names):
            raise InputError(
                f"X has {counted(table.shape[1], 'column')}, but the emulator has "
                f"{counted(len(self.names), 'input')}: {listing(self.names, 40)}. "
                "Give a row per run and a column per input."
            )
        numbers = to_numbers(table.set_axis(self.names, axis=1), self.levels)
        return _finite_values(numbers), table.index

    def frame(self, x: np.ndarray, keys: pd.Index | None = None) -> pd.DataFrame:
        table = pd.DataFrame(x, index=keys, columns=list(self.names)).rename_axis("run")
        if self.units:
            table.attrs["units"] = dict(self.units)
        return to_levels(table, self.levels)


def stated_units(table: pd.DataFrame) -> dict[Any, str]:
    units = table.attrs.get("units")
    units = units if isinstance(units, Mapping) else {}
    return {name: str(units[name]) for name in table.columns if units.get(name)}


def in_units(table: pd.DataFrame, names: Sequence[str], units: Mapping[str, str]) -> pd.DataFrame:
    """Give the columns these names, and convert those whose units are stated on both sides."""
    stated = stated_units(table)
    result = table.set_axis(names, axis=1)
    for name, own in zip(names, table.columns, strict=True):
        if (convert := conversion(name, stated.get(own), units.get(name))) != SAME:
            result[name] = convert(as_numbers(table[own], name))
    return result


def read_inputs(X: Any) -> tuple[np.ndarray, pd.Index, Inputs]:
    """Training inputs (runs, inputs), their run keys and their description."""
    table, named = as_table(X, 1)
    if "Unnamed: 0" in table and table.shape[1] > 1 and could_be_keys(table["Unnamed: 0"]):
        warn("Left out the column 'Unnamed: 0' of X, which is the index of a table that was saved.")
        table = table.drop(columns="Unnamed: 0")
    if table.shape[1] == 0:
        raise InputError("X has no input columns. Give a row per run and a column per input.")
    levels = find_levels(table)
    inputs = Inputs(tuple(table.columns), stated_units(table), named, levels)
    return _finite_values(to_numbers(table, levels)), table.index, inputs


def with_categories(X: Any, categorical: Any) -> Any:
    """Turn these inputs into pandas' categories."""
    if categorical is None or not len(categorical):
        return X
    table, named = as_table(X, 1)
    for name in [categorical] if isinstance(categorical, str) else categorical:
        name = str(name) if named or isinstance(name, str) else f"x{name}"
        check_choice("input in `categorical`", name, table.columns)
        whole = table[name].dtype.kind == "f" and (table[name] % 1 == 0).all()
        categories = table[name].astype(int if whole else object).astype("category")
        table = table.assign(**{name: categories})
    return table if named else table.set_axis(range(table.shape[1]), axis=1)


def as_table(X: Any, width: int) -> tuple[pd.DataFrame, bool]:
    """A table with text for column names, and whether those came with the data."""
    table = _labelled_table(X := as_pandas(X))
    if table is None:
        values = as_numbers(X, "X")
        if values.ndim > 2:
            raise InputError(
                f"X has shape {values.shape}. Give a row per run and a column per input."
            )
        if values.ndim < 2:  # A column of runs if there is one input, and otherwise one run.
            values = values.reshape((-1, 1) if width == 1 else (1, -1))
        table = pd.DataFrame(values, positions(len(values)), copy=False)
    if isinstance(table.index, pd.MultiIndex):
        table = table.set_axis(["/".join(map(str, key)) for key in table.index])
    if "run" in table.columns:
        table = table.set_index("run")
    named = not is_default(table.columns)
    names = pd.Index([str(name) if named else f"x{name}" for name in table.columns])
    check_unique(names, "input names")
    return table.set_axis(names, axis=1), named


def _labelled_table(X: Any) -> pd.DataFrame | None:
    if isinstance(X, xr.Dataset):
        if len(X.sizes) > 1:
            raise InputError(f"X has dimensions {listing(X.sizes)}. Its variables need only runs.")
        table = pd.DataFrame({name: np.ravel(column) for name, column in X.items()})
        declared = [name for name in X if isinstance(X[name].dtype, pd.CategoricalDtype)]
        table = table.astype(dict.fromkeys(declared, "category"))
        table.attrs["units"] = {name: column.attrs.get("units") for name, column in X.items()}
        return table.set_axis(next(iter(X.indexes.values()), positions(len(table))))
    if isinstance(X, xr.DataArray) and X.ndim == 2:
        X = X.transpose("run" if "run" in X.dims else X.dims[0], ...)
        return X.to_pandas().set_axis(X.indexes.get(X.dims[0], positions(len(X))))
    if isinstance(X, xr.DataArray) and X.dims == ("input",):
        return X.expand_dims("run").to_pandas()
    if isinstance(X, xr.DataArray) and X.ndim == 1:
        X = X.to_pandas().rename(X.name)
    if isinstance(X, Mapping):
        try:
            return table_of_columns(X)
        except ValueError as error:
            raise InputError(f"The columns of X do not form a table: {error}.") from None
    if isinstance(X, pd.Series):
        return X.to_frame()
    if isinstance(X, np.ndarray) and X.ndim == 2 and X.dtype.kind in "OU":
        return pd.DataFrame(X, positions(len(X)))
    return X if isinstance(X, pd.DataFrame) else None


def _finite_values(table: pd.DataFrame) -> np.ndarray:
    values = as_numbers(table, "X")
    if len(values) == 0:
        raise InputError("X has no rows. Give a row per run and a column per input.")
    if not np.isfinite(values).all():
        bad = ~np.isfinite(values)
        raise InputError(
            f"X is missing or not finite in {listing(map(repr, table.columns[bad.any(axis=0)]))}, "
            f"at run {listing(table.index[bad.any(axis=1)])}. Fill in those inputs, or remove "
            "those runs."
        )
    return values
