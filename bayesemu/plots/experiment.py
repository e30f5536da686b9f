"""Plots of a calibration to measurements at several settings."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from bayesemu.errors import InputError, check_choice
from bayesemu.inference.arviz_bridge import SAMPLES
from bayesemu.plots import canvas
from bayesemu.plots.calibration import group_of, observed_outputs
from bayesemu.plots.canvas import ALERT, MAIN, NEUTRAL

SHIFT = 0.012  # Of an axis, so that the simulator and reality stand apart.
FEW_TICKS = 4
DODGE = 0.6  # Of the least step between values.


def has_positions(data: Any) -> bool:
    return "position" in group_of(data, "constant_data")


def _panels(
    data: Any, output: str | None, ax: Any
) -> tuple[np.ndarray, pd.DataFrame, dict[str, Axes]]:
    """Return one output's observations, their positions, and axes for each that varies."""
    if not has_positions(data):
        raise InputError('This plot needs settings, or discrepancy="gp". Use `projections`.')
    known = group_of(data, "constant_data")
    outputs = observed_outputs(data)
    check_choice("output", output := output or outputs[0], outputs)
    own = np.flatnonzero(
        np.where(known["output"] == "", known["variable"], known["output"]) == output
    )
    position = pd.DataFrame(known["position"].values[own], columns=known["coordinate"].values)
    names = [name for name in position if position[name].nunique() > 1] or [*position][:1]
    panels = dict(zip(names, canvas.several_axes(ax, len(names), most=3), strict=True))
    for name, axes in panels.items():
        axes.set_xlabel(canvas.text(name))
        if position[name].nunique() <= FEW_TICKS:
            axes.set_xticks(np.unique(position[name]))
        if len(levels := np.atleast_1d(known["position"].attrs.get(f"levels of {name}", ()))):
            axes.set_xticks(range(len(levels)), [*map(canvas.text, levels)])
    return own, position, panels


def _dodged(position: pd.DataFrame, name: str) -> np.ndarray:
    """Move apart the settings that have one value of this coordinate."""
    number = position.groupby([*position]).ngroup().groupby(position[name]).rank("dense")
    centred = number - (number.groupby(position[name]).transform("max") + 1) / 2
    step = np.diff(np.unique(position[name])).min() if position[name].nunique() > 1 else 1
    return np.asarray(position[name] + centred * DODGE * step / number.max())


def _along(
    axes: Axes, position: pd.DataFrame, name: str, draws: xr.DataArray, side: int, **style: Any
) -> None:
    """Draw medians and 95% intervals. A line joins those that differ in this coordinate alone."""
    low, middle, high = draws.quantile([0.025, 0.5, 0.975], SAMPLES).values
    distinct = position.drop_duplicates().sort_values(name)
    lines = [line.index for _, line in distinct.assign(**{name: 0}).groupby([*distinct])]
    x = _dodged(position, name)
    rows = distinct.index
    if len(lines) == 1 and len(distinct) > 2:
        axes.fill_between(x[rows], low[rows], high[rows], color=style["color"], alpha=0.25, lw=0)
        axes.plot(x[rows], middle[rows], **style)
        return
    x = x + side * SHIFT * np.ptp(x)
    axes.vlines(x[rows], low[rows], high[rows], color=style["color"], lw=2.5, alpha=0.4)
    for line in lines:
        axes.plot(x[line], middle[line], "_-", lw=0.6, **style)
        style["label"] = None


def measurements(data: Any, *, output: str | None = None, ax: Any = None) -> np.ndarray:
    """The measurements along each control, with 95% intervals for the simulator and for reality.

    Args:
        data: From `calibrate`, with settings or with discrepancy="gp".
        output: One that was observed. By default, the first.
        ax: Matplotlib axes, one for each panel. By default, a new figure.

    Returns:
        The axes, one for each panel.

    Examples:
        >>> be.plots.measurements(experiment)
    """
    own, position, panels = _panels(data, output, ax)
    drawn = group_of(data, "posterior_predictive").isel(observation=own)
    known = group_of(data, "constant_data").isel(observation=own)
    value = group_of(data, "observed_data")["value"][own]
    for name, axes in panels.items():
        _along(axes, position, name, drawn["simulator"], -1, color=NEUTRAL, label="simulator")
        if drawn["discrepancy"].std() > 1e-50:
            real = drawn["simulator"] + drawn["discrepancy"]
            _along(axes, position, name, real, 1, color=MAIN, label="reality")
        x = _dodged(position, name)
        axes.scatter(x, value, 6, ALERT, linewidths=0, label="measured", zorder=3)
        for end, marker in (("low", "^"), ("high", "v")):
            axes.scatter(x, known[end].where(value.isnull()), 14, ALERT, marker=marker)
    grid = np.array([*panels.values()])
    canvas.label_left(grid, canvas.text(output or observed_outputs(data)[0]))
    grid[0].legend(
        frameon=False, fontsize="small", ncols=3, loc=(0, 1), columnspacing=0.8, handlelength=1
    )
    return grid


def discrepancy(data: Any, *, output: str | None = None, ax: Any = None) -> np.ndarray:
    """Reality less the calibrated simulator along each control, with its 95% interval.

    Args:
        data: From `calibrate`, with settings or with discrepancy="gp".
        output: One that was observed. By default, the first.
        ax: Matplotlib axes, one for each panel. By default, a new figure.

    Returns:
        The axes, one for each panel.

    Examples:
        >>> be.plots.discrepancy(experiment)
    """
    own, position, panels = _panels(data, output, ax)
    drawn = group_of(data, "posterior_predictive")["discrepancy"].isel(observation=own)
    for name, axes in panels.items():
        _along(axes, position, name, drawn, 0, color=MAIN)
        axes.axhline(0, color=NEUTRAL, lw=0.8, ls="--")
    grid = np.array([*panels.values()])
    canvas.label_left(grid, canvas.text(f"discrepancy of {output or observed_outputs(data)[0]}"))
    return grid
