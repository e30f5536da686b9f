"""Plots of a sensitivity analysis."""

from itertools import product
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from bayesemu.data.outputs import Layout
from bayesemu.errors import check_choice
from bayesemu.plots import canvas
from bayesemu.plots.canvas import ALERT, DEPTHS, MAIN

MOST_NAMED = 70


def _one_value(result: xr.Dataset, where: dict[str, Any]) -> tuple[xr.Dataset, xr.DataArray, str]:
    cells = result["first"].isel(input=0, drop=True).rename(result.attrs.get("output"))
    layout = Layout(cells, "time" if "time" in cells.dims else None, named=True)
    positions = canvas.choose(layout, where, [])
    result = result.drop_dims(["pair", "group"], errors="ignore")
    return result[positions], cells[positions], canvas.place_label(cells[positions], layout)


def sobol_indices(result: xr.Dataset, *, ax: Axes | None = None, **where: Any) -> Axes:
    """The first-order and total indices from `sensitivity`, with bars of two sds.

    Args:
        result: From `sensitivity`.
        ax: The matplotlib axes to draw on. By default, a new figure.
        **where: Labels to show, such as output="rain" or time=2100.

    Returns:
        The axes.

    Examples:
        >>> be.plots.sobol_indices(indices, time=2000)
    """
    chosen, cells, place = _one_value(result, where)
    chosen = chosen.sortby("total")
    axes = canvas.one_axes(ax, 5.5, 1.4 + 0.4 * chosen.sizes["input"])
    rows = np.arange(chosen.sizes["input"])
    for name, shift, colour in (("first", 0.2, MAIN), ("total", -0.2, ALERT)):
        bars = 2 * chosen[f"{name}_sd"]
        axes.barh(rows + shift, chosen[name], 0.4, xerr=bars, color=colour, label=name)
    axes.set_yticks(rows, [canvas.text(name) for name in chosen["input"].values])
    unitless = cells.drop_vars("units", errors="ignore")
    axes.set(xlabel=canvas.output_label(unitless, "share of the variance of "), title=place)
    axes.legend(frameon=False, fontsize="small")
    return axes


def main_effects(result: xr.Dataset, *, ax: Any = None, **where: Any) -> np.ndarray:
    """The main effects from `sensitivity`, a panel each, with bands of two sds.

    Args:
        result: From `sensitivity`.
        ax: Matplotlib axes, one for each panel. By default, a new figure.
        **where: Labels to show, such as output="rain" or time=2100.

    Returns:
        The axes, one for each panel.

    Examples:
        >>> be.plots.main_effects(indices)
    """
    chosen, cells, place = _one_value(result, where)
    panels = canvas.several_axes(ax, chosen.sizes["input"])
    for at, axes in enumerate(panels):
        one = chosen.isel(input=at)
        effect = one["main_effect"]
        reach = 2 * one["main_effect_sd"]
        canvas.band(axes, one["value"], effect - reach, effect + reach)
        axes.plot(one["value"], effect, color=MAIN)
        axes.set_xlabel(canvas.text(one["input"].item()))
    canvas.label_left(panels, canvas.output_label(cells, "effect on "))
    panels[0].set_title(place, loc="left")
    return panels


def sobol_heat_map(
    result: xr.Dataset, *, index: str = "total", ax: Axes | None = None, **where: Any
) -> Axes:
    """One Sobol index from `sensitivity`, for each input and each output or time.

    Args:
        result: From `sensitivity`.
        index: "total" or "first".
        ax: The matplotlib axes to draw on. By default, a new figure.
        **where: Labels to keep to, such as time=2100.

    Returns:
        The axes.

    Examples:
        >>> be.plots.sobol_heat_map(indices)
    """
    check_choice("index", index, ["total", "first"])
    cells = result[index].isel(input=0, drop=True)
    layout = Layout(cells, "time" if "time" in cells.dims else None, named=True)
    asked = {dim: at for dim, at in canvas.choose(layout, where).items() if dim in where}
    shares = result[index][asked].reset_coords(drop=True)
    dims = [dim for dim in shares.dims if dim != "input"]
    labels = product(*(shares[dim].values for dim in dims))
    names = [canvas.text(", ".join(map(str, each))) for each in labels]
    table = shares.values.reshape(len(shares), -1).T
    axes = canvas.one_axes(ax, 3.5 + 0.35 * len(shares), 2 + 0.15 * min(len(table), MOST_NAMED))
    image = axes.imshow(table, DEPTHS, aspect="auto", interpolation="nearest", vmin=0, vmax=1)
    named = slice(None, None, -(-len(names) // MOST_NAMED))
    axes.set_yticks(np.arange(len(names))[named], names[named], fontsize="x-small")
    axes.set_xticks(range(len(shares)), [*map(canvas.text, shares["input"].values)], rotation=90)
    axes.figure.colorbar(image, ax=axes, label=f"share of the variance ({index} index)")
    return axes
