"""The labels of observed values, and the cells of an emulator that they name."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesemu.analysis.bank import Bank
from bayesemu.data.labels import as_numbers, as_times, is_default, locate
from bayesemu.data.sphere import find_axis
from bayesemu.emulator.emulator import runs_of
from bayesemu.errors import InputError

ANY = "label"  # The dimension of labels that came without one.


def flatten(value: Any, what: str) -> tuple[np.ndarray, pd.DataFrame | None]:
    """Values, and a column of labels for each of their dimensions."""
    if isinstance(value, Mapping):
        parts = {key: flatten(each, what) for key, each in value.items()}
        if not parts:
            raise InputError(f"{what} is empty. Give at least one observation.")
        nested = any(labels is not None for _, labels in parts.values())
        rows = [
            (pd.DataFrame(index=range(each.size)) if labels is None else labels).assign(
                **{"output" if nested else ANY: [key] * each.size}
            )
            for key, (each, labels) in parts.items()
        ]
        return np.concatenate([each for each, _ in parts.values()]), pd.concat(
            rows, ignore_index=True
        ).astype(object)
    if isinstance(value, xr.DataArray):
        value = value.squeeze("run", drop=True) if value.sizes.get("run") == 1 else value
        if all(dim in value.coords for dim in value.dims):
            coords = {
                name: each
                for name, each in value.coords.items()
                if name in value.dims or not each.ndim
            }
            columns = {
                name: each.variable.set_dims(dict(value.sizes)).values.ravel()
                for name, each in coords.items()
            }
            named = {} if "output" in columns or value.name is None else {"name": value.name}
            labels = (
                pd.DataFrame(columns, range(value.size))
                .assign(**named)
                .drop(columns=["run", "units"], errors="ignore")
            )
            labels.attrs["dims"] = value.dims
            return as_numbers(value.values, what).ravel(), labels if labels.size else None
    if isinstance(value, pd.DataFrame) and len(value) == 1:
        value = value.iloc[0]
    if isinstance(value, pd.Series) and (value.index.name == "time" or not is_default(value.index)):
        labels = value.index.to_frame(index=False)
        return as_numbers(value, what), labels.set_axis(
            [name or ANY for name in value.index.names], axis=1
        )
    return as_numbers(value, what).ravel(), None


def cells_of(labels: pd.DataFrame, bank: Bank, owner: int) -> np.ndarray:
    """The cell of one emulator that each row of labels names, or -1."""
    layout = runs_of(bank.emulators[owner]).layout
    axes, single = layout.axes(layout.dims), len(bank.emulators) == 1
    positions = {
        dim: np.full(len(labels), 0 if len(each) == 1 else -1) for dim, each in axes.items()
    }
    wrong, own = np.zeros(len(labels), bool), pd.Index([bank.names[owner]])
    for column, values in labels.items():
        given, kind = values.notna().to_numpy(), str(column).lower()
        aliases = {
            "time": layout.time,
            "year": layout.time,
            "lat": find_axis(layout.cells, "lat"),
            "lon": find_axis(layout.cells, "lon"),
        }
        dim = column if column in axes else aliases.get(kind)
        named = locate(pd.Index(values.astype(str)), own) >= 0
        if (
            dim is None and column == "name"
        ):  # A DataArray's name matters only to tell emulators apart.
            wrong |= ~named & (not single and "output" not in axes)
            dims = [each for each in ["output"] if each in axes]
        else:
            dims = [str(dim)] if dim else [*axes] * (kind in (ANY, "output", "site"))
        matched = named & (dim is None)
        for each in dims:
            found = _positions(values, axes[each], each == aliases["lon"])
            positions[each], matched = (
                np.where(found >= 0, found, positions[each]),
                matched | (found >= 0),
            )
        # A label that the emulator has no dimension for may say where its one value was taken.
        optional = dim is None and (
            column == "name" or (kind not in (ANY, "output") and values.nunique() == 1)
        )
        unnamed = (
            single
            and layout.cells.name is None
            and "output" not in axes
            and kind == "output"
            and values.nunique() == 1
        )
        wrong |= given & ~matched & (not optional and not unnamed)
    index = np.array([*positions.values()], int).reshape(len(axes), len(labels))
    cells = layout.cells.values[tuple(index)]
    return np.where(wrong | (index < 0).any(axis=0), -1, cells)


def _positions(values: pd.Series, labels: pd.Index, longitude: bool) -> np.ndarray:
    codes, wanted = pd.factorize(values.to_numpy())
    found = np.full(len(wanted) + 1, -1)  # The last is for missing labels.
    for at, label in enumerate(wanted):
        time = as_times(pd.Index([label])) if labels.dtype.kind in "iufM" else None
        if time is None:
            found[at] = locate(pd.Index([label]), labels)[0]
        elif labels.dtype.kind == "M" or time.dtype.kind == "M":
            found[at] = labels.get_indexer(time)[0] if time.dtype.kind == labels.dtype.kind else -1
        else:
            gaps = labels.to_numpy(float) - float(time[0])
            gaps = np.abs((gaps + 180) % 360 - 180 if longitude else gaps)
            step = np.diff(np.sort(labels)).min() if len(labels) > 1 else 1e-3
            found[at] = gaps.argmin() if gaps.min() <= 1e-3 * step else -1
    return np.asarray(found[codes])
