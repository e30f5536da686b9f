"""What all plots share: axes, colours, labels, and the choice of what to show."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure

from bayesemu.data.calendars import on_axis
from bayesemu.data.inputs import Inputs
from bayesemu.data.labels import locate
from bayesemu.data.outputs import Layout
from bayesemu.errors import InputError, check_choice, listing

# They stay apart for readers with the common kinds of colour blindness.
MAIN = "#0072b2"
ALERT = "#d55e00"
NEUTRAL = "#555555"
DEPTHS = LinearSegmentedColormap.from_list("depths", ["white", MAIN, "#00283f"])
MOST_MARKS = 5000

_hidden: ContextVar[bool] = ContextVar("hidden", default=False)


@contextmanager
def off_screen() -> Iterator[None]:
    """New figures stay out of pyplot, so that they need no display and no closing."""
    token = _hidden.set(True)
    try:
        yield
    finally:
        _hidden.reset(token)


def new_figure(width: float, height: float) -> Figure:
    if _hidden.get():
        return Figure(figsize=(width, height), layout="constrained")
    import matplotlib.pyplot as plt

    return plt.figure(figsize=(width, height), layout="constrained")


def one_axes(ax: Axes | None, width: float = 5.2, height: float = 3.8) -> Axes:
    return new_figure(width, height).subplots() if ax is None else ax


def several_axes(ax: Any, count: int, *, share: bool = True, most: int = 5) -> np.ndarray:
    if ax is not None:
        given = np.ravel(np.array(ax, dtype=object))
        if given.size < count:
            raise InputError(f"This plot has {count} panels. Give that many axes, or none.")
        return given[:count]
    rows = -(-count // most)
    columns = -(-count // rows)
    figure = new_figure(1 + max(2.3, 8 / max(columns, 2)) * columns, 0.4 + 2.5 * rows)
    grid = figure.subplots(rows, columns, sharey=share, squeeze=False).ravel()
    for spare in grid[count:]:
        spare.remove()
    return np.asarray(grid[:count])


def label_left(axes: np.ndarray, label: str) -> None:
    for each in axes:
        place = each.get_subplotspec()
        if each is axes[0] or (place is not None and place.is_first_col()):
            each.set_ylabel(label)


def band(axes: Axes, x: Any, lower: Any, upper: Any, label: str | None = None) -> None:
    axes.fill_between(x, lower, upper, color=MAIN, alpha=0.25, lw=0, label=label)


def text(name: object, units: object = "") -> str:
    """A name with its units. Dollar signs are escaped, or matplotlib would typeset them."""
    return (f"{name} ({units})" if units else str(name)).replace("$", r"\$")


def axis_label(coordinate: xr.DataArray) -> str:
    return text(coordinate.name, coordinate.attrs.get("units"))


def output_label(cells: xr.DataArray, prefix: str = "") -> str:
    """The name and units of some selected cells."""
    name = cells.name or "output"
    units = cells.attrs.get("units")
    if "output" in cells.coords and not cells["output"].ndim:
        name = cells["output"].item()
    if "units" in cells.coords and not cells["units"].ndim:
        units = cells["units"].item()
    return text(f"{prefix}{name}", units)


def place_label(cells: xr.DataArray, layout: Layout) -> str:
    """Such as "time = 2100"."""
    chosen = [dim for dim in layout.dims if dim != "output" and dim not in cells.dims]
    return text(", ".join(f"{dim} = {_short(cells[dim].values[()])}" for dim in chosen))


def _short(label: Any) -> str:
    if isinstance(label, np.datetime64):
        return str(np.datetime_as_string(label, unit="auto"))
    return f"{label:.6g}" if isinstance(label, np.floating) else str(label)


def choose(
    layout: Layout, where: Mapping[str, Any], keep: Sequence[str] | None = None
) -> dict[str, int]:
    """Positions along Y's dimensions: as asked, or else the first output and the last time.

    Dimensions in `keep` are left whole unless asked for. Without it, that is all but "output".
    """
    for dim in where:
        check_choice("dimension of Y", dim, layout.dims)
    positions = {}
    for dim, labels in layout.axes(layout.dims).items():
        if dim in where:
            date = on_axis(where[dim], layout.cells[dim])
            positions[dim] = _position(dim, labels, where[dim] if date is None else date)
        elif dim == "output":
            positions[dim] = 0
        elif keep is not None and dim not in keep:
            positions[dim] = int(labels.argmax()) if dim == layout.time else len(labels) // 2
    return positions


def _position(dim: str, labels: pd.Index, wanted: Any) -> int:
    position = int(locate(pd.Index([wanted]), labels)[0])
    if position < 0 and labels.dtype.kind in "iufM" and dim != "output":
        with suppress(TypeError, ValueError):
            target = pd.Timestamp(wanted) if labels.dtype.kind == "M" else float(wanted)
            distance = np.abs((labels - target).to_numpy())
            if distance.min() <= np.diff(np.sort(labels)).max():  # The nearest, if it is near.
                position = int(distance.argmin())
    if position < 0:
        raise InputError(f"Y has no {dim} {wanted!r}. It has {listing(labels)}.")
    return position


def time_dimension(layout: Layout, where: Mapping[str, Any]) -> str:
    if layout.time is None or layout.time in where:
        raise InputError("This plot needs a whole time series for each run. Try another plot.")
    return layout.time


def thinned(count: int) -> np.ndarray:
    """Choose as many of these marks as can usefully be drawn."""
    return np.sort(np.random.default_rng(0).permutation(count)[:MOST_MARKS])


def label_levels(axis: Any, inputs: Inputs, name: str) -> None:
    """The names of a categorical input's levels, at their numbers."""
    if levels := inputs.levels.get(name):
        axis.set_ticks(range(len(levels)), [text(str(each)) for each in levels])


def label_input(axis: Any, inputs: Inputs, name: str) -> None:
    axis.set_label_text(text(name, inputs.units.get(name)))
    label_levels(axis, inputs, name)
