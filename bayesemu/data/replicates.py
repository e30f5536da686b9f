"""Runs of a stochastic simulator that share their inputs."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesemu.data.labels import positions

_REPLICATE = re.compile(r"replicates?|replication|rep|repeat|repetition|((random|rng)[_ -]?)?seed")
LEAST_REPEATED = 0.2  # Of the keys. Fewer repeats are more likely a slip.


def is_replicate(name: Any) -> bool:
    return bool(_REPLICATE.fullmatch(str(name).casefold()))


def are_repeated(keys: pd.Index) -> bool:
    """Whether so many keys repeat that they must be meant to."""
    repeated = keys[keys.duplicated()].nunique()
    return bool(repeated > 1 and repeated >= LEAST_REPEATED * keys.nunique())


def occurrences(keys: Any) -> np.ndarray:
    """Count how many times each value has come before."""
    which = pd.factorize(np.asarray(keys))[0]
    return np.asarray(pd.Series(which).groupby(which).cumcount())


def point_numbers(x: np.ndarray) -> np.ndarray:
    """Number the distinct rows of inputs, in order of appearance."""
    if any(np.unique(column).size == len(x) for column in x.T[:2]):
        return np.arange(len(x))
    return np.asarray(pd.factorize(np.unique(x + 0.0, axis=0, return_inverse=True)[1].ravel())[0])


def with_repeated_keys(X: Any, Y: Any) -> tuple[Any, bool]:
    """Y with a row for each replicate under its run's key, and whether it had them apart."""
    nested = isinstance(Y, pd.DataFrame | pd.Series) and Y.index.nlevels == 2
    if nested and is_replicate(Y.index.names[1]):
        alike = getattr(getattr(X, "index", None), "nlevels", 1) == 2
        return (Y, False) if alike else (Y.droplevel(1), True)
    every = Y.dims if isinstance(Y, xr.DataArray | xr.Dataset) else ()
    dims = [dim for dim in every if is_replicate(dim)]
    if not dims or len(Y.dims) < 2:
        return Y, False
    run = "run" if "run" in Y.dims else next(dim for dim in Y.dims if dim != dims[0])
    keys = Y.indexes.get(run, positions(Y.sizes[run]))
    count = Y.sizes[dims[0]]
    rows = np.divmod(np.arange(len(keys) * count), count)
    chosen = {run: xr.Variable("row", rows[0]), dims[0]: xr.Variable("row", rows[1])}
    Y = Y.drop_vars([run, dims[0]], errors="ignore").isel(chosen)
    Y = Y.rename(row="run").assign_coords(run=np.asarray(keys)[rows[0]])
    Y["run"].encoding["numbered"] = keys.name
    return Y, True


def by_replicate(sheet: Any, long: bool) -> list[Any]:
    """A sheet for each run's first replicate, one for its second, and so on. Or none."""
    seed = next((at for at, name in enumerate(sheet.header) if is_replicate(name)), None)
    if sheet.key is None or (keys := sheet.keys(False)).is_unique:
        return []
    if seed is None and (long or not are_repeated(keys)):
        return []
    numbers = occurrences(keys)
    if seed is not None:
        sheet.used.add(sheet.header[seed])
        seeds = pd.Series(sheet.texts(seed)).groupby(np.asarray(keys))
        numbers = seeds.transform(lambda each: pd.factorize(each)[0]).to_numpy(int)
        sheet = sheet.without(seed)
    rows = pd.Series(sheet.body).groupby(numbers)
    return [replace(sheet, body=[*own]) for _, own in rows]


def with_numbered_keys(sheet: Any) -> Any:
    """A run's third replicate is keyed as in 7/3."""
    rows = []
    for row, number in zip(sheet.body, occurrences(sheet.keys(False)), strict=True):
        cells = enumerate(row.cells)
        numbered = [f"{cell}/{number + 1}" if at == sheet.key else cell for at, cell in cells]
        rows.append(row._replace(cells=numbered))
    return replace(sheet, body=rows)
