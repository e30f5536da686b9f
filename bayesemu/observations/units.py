"""The units that observations state, against those of the runs."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bayesemu.data.labels import plain_spelling, warn_of_units
from bayesemu.data.outputs import units_of, warn_of_axis_units
from bayesemu.emulator.emulator import runs_of
from bayesemu.observations.emulator_set import EmulatorSet
from bayesemu.observations.table import Places


class Stated(NamedTuple):
    values: list[tuple[Any, Any]]  # By output. Those of "" are of whichever was observed.
    axes: list[tuple[Any, Any]]


def stated_by(value: Any, name: Any = "") -> Stated:
    if isinstance(value, Mapping):
        each = [stated_by(own, key) for key, own in value.items()]
        return Stated(
            [one for own in each for one in own.values], [one for own in each for one in own.axes]
        )
    if not isinstance(value, xr.DataArray):
        return Stated([], [])
    axes = [(dim, coordinate.attrs.get("units")) for dim, coordinate in value.coords.items()]
    if "output" in value.dims:
        return Stated([*units_of(value).items()], axes)
    own = value.coords.get("units")
    return Stated(
        [(name, value.attrs.get("units") if own is None or own.ndim else own.item())], axes
    )


def check(stated: Stated, emulator_set: EmulatorSet, places: Places) -> None:
    for owner in np.unique(places.owners):
        layout = runs_of(emulator_set.emulators[owner]).layout
        seen = places.cells[places.owners == owner, 0]
        for (name, cells), known in zip(
            layout.by_output().items(), units_of(layout.cells).values(), strict=True
        ):
            name = name or emulator_set.names[owner]
            for label, given in dict.fromkeys(stated.values):
                if (
                    plain_spelling(label or name) == plain_spelling(name)
                    and np.isin(seen, cells).any()
                ):
                    warn_of_units(f"The observed {name}", given, known)
        for dim, given in stated.axes:
            if dim in layout.dims:
                warn_of_axis_units(given, layout.cells[dim])
