"""The attributes of labelled arrays that change what their values mean: units and packing."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesemu.data.calendars import in_terms_of
from bayesemu.data.labels import (
    locate,
)
from bayesemu.data.units import SAME, Conversion, conversion, of_axis

_PACKING = {"_FillValue", "missing_value", "scale_factor", "add_offset"}


def units_of(array: xr.DataArray) -> dict[str, str]:
    """Give the units by the names that people are shown. Unknown units are empty."""
    own = array.coords.get("units")
    shared = str(array.attrs.get("units", ""))
    if "output" not in array.dims:
        return {str(array.name or "output"): shared}
    names = [*map(str, array.get_index("output"))]
    each = own.values if own is not None and own.dims == ("output",) else [shared] * len(names)
    return dict(zip(names, map(str, each), strict=True))


def conversions(array: xr.DataArray, like: xr.DataArray) -> list[Conversion]:
    """Find what takes each output to the units that it has in `like`."""
    known, stated = units_of(like), units_of(array)
    names = pd.Index([*known])
    places = [0] if len(known) == len(stated) == 1 else locate(pd.Index([*stated]), names)
    found = []
    for at, ((name, units), place) in enumerate(zip(stated.items(), places, strict=True)):
        if place < 0 or units == known[names[place]]:
            found.append(SAME)
            continue
        both = (
            each.isel(output=own, missing_dims="ignore").values
            for each, own in ((array, at), (like, place))
        )
        convert = conversion(name, units, known[names[place]], *both)
        found.append(Conversion(convert.scale) if is_difference(array, like) else convert)
    return found


def is_difference(*arrays: Any) -> bool:
    """Whether CF's attribute declares the temperatures to be differences."""
    return any("difference" in str(each.attrs.get("units_metadata")) for each in arrays)


def in_units_of(array: xr.DataArray, like: xr.DataArray) -> xr.DataArray:
    """Convert the values. The attributes are left as they were."""
    if {*(each := conversions(array, like))} == {SAME}:
        return array
    if "output" not in array.dims:
        return array.copy(data=each[0](array.values))
    axis = array.dims.index("output")
    outputs = zip(each, np.moveaxis(array.values, axis, 0), strict=True)
    return array.copy(data=np.stack([convert(own) for convert, own in outputs], axis))


def labels_on(given: xr.DataArray, axis: xr.DataArray) -> pd.Index:
    """Give one axis's labels in the calendar or the units of another."""
    convert = of_axis(axis.name, given.attrs.get("units"), axis.attrs.get("units"))
    if convert == SAME or not {given.dtype.kind, axis.dtype.kind} <= {*"iuf"}:
        return in_terms_of(given, axis)
    labels = convert(given.values)
    ordered = axis.to_index().sort_values()
    near = ordered[ordered.get_indexer(labels, method="nearest")]
    return pd.Index(np.where(np.isclose(labels, near, 1e-6, 0), near, labels))


def in_one_unit(array: xr.DataArray, units: Sequence[Any]) -> xr.DataArray:
    """Bring the columns of one series to the first units that any of them states."""
    if not (first := next(filter(None, units), None)):
        return array
    pairs = zip(units, array.values.T, strict=True)
    columns = [conversion(array.name or "Y", own, first)(column) for own, column in pairs]
    return array.copy(data=np.transpose(columns)).assign_attrs(units=str(first))


def unpacked(array: xr.DataArray) -> xr.DataArray:
    """Apply CF's fill values and packing, if the array was opened without them."""
    if not _PACKING & {*array.attrs}:
        return array
    bare = xr.Dataset({"values": array.variable})
    decoded = xr.decode_cf(bare, decode_times=False, decode_timedelta=False)["values"]
    return array.copy(data=decoded.values).drop_attrs(deep=False).assign_attrs(decoded.attrs)
