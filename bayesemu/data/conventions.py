"""What the CF conventions say of variables: which describe others, and which values are missing."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

_REFERRING = (
    "bounds",
    "climatology",
    "grid_mapping",
    "cell_measures",
    "formula_terms",
    "ancillary_variables",
    "coordinates",
)
_AREA = re.compile(r"(cell_?|grid_?|t|u)?area(cell[ao]|_cell)?")
_DESCRIBING = re.compile(r".*_(bnds|bounds)|crs|spatial_ref|gw")
# What NetCDF leaves where nothing was written. Bytes have none.
_DEFAULT_FILLS = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
}
_FLOAT_FILL = 9.969209968386869e36


def referred_to(variable: Any, attributes: tuple[str, ...] = _REFERRING) -> set[str]:
    texts = (str((variable.attrs | variable.encoding).get(name, "")) for name in attributes)
    return {word for text in texts for word in text.split() if not word.endswith(":")}


def _over_runs(variable: xr.Variable, dataset: xr.Dataset) -> bool:
    """An output may be called "area" too, but then it has as many dimensions as any."""
    return variable.ndim == max(each.ndim for each in dataset.values())


def _areas_of(variable: Any) -> list[str]:
    return re.findall(
        r"\barea:\s*(\S+)", str((variable.attrs | variable.encoding).get("cell_measures"))
    )


def cell_measures(dataset: xr.Dataset, of: Sequence[str] = ()) -> list[str]:
    """The variables that are the cells' areas: those that some variables name, or else any."""
    variables = dataset.variables
    if own := [area for name in of for area in _areas_of(variables[name]) if area in variables]:
        return own[:1]
    named = {name for each in variables.values() for name in _areas_of(each)}
    found = []
    for name, each in variables.items():
        if each.ndim and name not in dataset.dims and each.dtype.kind in "iuf":
            declared = name in named or each.attrs.get("standard_name") == "cell_area"
            fixed = name in dataset.coords or (each.ndim > 1 and not _over_runs(each, dataset))
            if declared or (_AREA.fullmatch(str(name).lower()) and fixed):
                found.append(str(name))
    return sorted(found, key=lambda name: name not in named)


def with_areas(dataset: xr.Dataset, areas: Sequence[str]) -> xr.Dataset:
    """Make cell areas labelled coordinates, since joining variables loses attributes."""
    return dataset.assign_coords(
        {name: dataset[name].assign_attrs(standard_name="cell_area").variable for name in areas}
    )


def describing(dataset: xr.Dataset) -> set[str]:
    """Bounds, projections, areas and the like, which are neither inputs nor outputs."""
    found = {name for each in dataset.variables.values() for name in referred_to(each)}
    for name, each in dataset.variables.items():
        if _DESCRIBING.fullmatch(str(name).lower()) or "grid_mapping_name" in each.attrs:
            found.add(str(name))
    return found | {*cell_measures(dataset)}


def missing(raw: xr.Variable) -> np.ndarray:
    """Mark stored values that are outside the valid range, or were never written (CF 2.5.1)."""
    values = raw.values
    given = raw.attrs
    marked = np.isclose(values, _FLOAT_FILL, rtol=1e-6)
    if "_FillValue" not in given and values.dtype.str[1:] in _DEFAULT_FILLS:
        marked |= values == _DEFAULT_FILLS[values.dtype.str[1:]]
    ends = [given.get("valid_min", -np.inf), given.get("valid_max", np.inf)]
    low, high = np.ravel(given.get("valid_range", ends))
    limits = [given[name] for name in ("valid_range", "valid_min", "valid_max") if name in given]
    # Many packed files give their limits unpacked, which shows in their type.
    if limits and values.dtype.kind in "iu" and np.asarray(limits[0]).dtype.kind == "f":
        values = values * given.get("scale_factor", 1) + given.get("add_offset", 0)
    elif str(given.get("_Unsigned")).lower() == "true" and values.dtype.kind == "i":
        size = 2 ** (8 * values.itemsize)
        values = values.astype(float) % size
        low, high = (float(each) % size if np.isfinite(each) else each for each in (low, high))
    return np.asarray(marked | (values < low) | (values > high))
