"""Plots of an ensemble, and of an emulator's parameters and response."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy.interpolate import PchipInterpolator
from scipy.special import ndtri

from bayesemu.data.calendars import for_plots
from bayesemu.data.levels import to_levels
from bayesemu.data.pca import cell_weights
from bayesemu.data.runs import gather
from bayesemu.emulator.emulator import Emulator, posterior_of, runs_of
from bayesemu.errors import InputError, check_choice, check_share, noting_warnings
from bayesemu.plots import canvas
from bayesemu.plots.canvas import MAIN, NEUTRAL, output_label
from bayesemu.plots.maps import map_dimensions

SCAN_POINTS = 64
SURFACE_POINTS = 32
MOST_TRACES = 20
KNOTS = 7
MOST_DRAWN = 2**24


def ensemble(X: Any, Y: Any, *, ax: Any = None, **where: Any) -> np.ndarray:
    """The runs: their series in one panel, or else one value against each input.

    Args:
        X: The inputs (run, input): a table, a dict or an array.
        Y: The outputs (run, ...): numbers, series or maps.
        ax: Matplotlib axes, one for each panel. By default, a new figure.
        **where: Labels to show, such as output="rain" or time=2100.

    Returns:
        The axes, one for each panel.

    Examples:
        >>> be.plots.ensemble(X, Y)
    """
    runs = gather(X, Y)
    layout = runs.layout
    time = runs.layout.time
    whole = [time] if time is not None and time not in where else []
    cells = layout.cells.isel(canvas.choose(layout, where, whole))
    if whole:
        cells = cells.sortby(whole)
        panels = canvas.several_axes(ax, 1)
        times = for_plots(cells[whole[0]])
        panels[0].plot(times, runs.y[:, cells].T, color=MAIN, linewidth=0.6, alpha=0.4)
        panels[0].set_xlabel(canvas.axis_label(cells[whole[0]]))
    else:
        panels = canvas.several_axes(ax, len(runs.inputs.names))
        for axes, name, column in zip(panels, runs.inputs.names, runs.x.T, strict=True):
            axes.scatter(column, runs.y[:, cells.item()], 12, MAIN, linewidths=0)
            canvas.label_input(axes.xaxis, runs.inputs, name)
    canvas.label_left(panels, output_label(cells))
    panels[0].set_title(canvas.place_label(cells, layout), loc="left")
    return panels


def sweep(
    emulator: Emulator, names: list[str], count: int, at: Mapping[str, float] | None
) -> tuple[pd.DataFrame, list[np.ndarray]]:
    """A grid over the named inputs, the last varying fastest, with the others held still."""
    runs = runs_of(emulator)
    held = {} if at is None else dict(at)
    X = pd.DataFrame(runs.x, columns=list(runs.inputs.names))
    for name in [*names, *held]:
        check_choice("input", name, X.columns)
    if len(set(names)) < len(names):
        raise InputError(f"{names[0]!r} is given twice. Choose two different inputs.")
    lines = [np.linspace(X[name].min(), X[name].max(), count) for name in names]
    grid = [each.ravel() for each in np.meshgrid(*lines, indexing="ij")]
    commonest = {name: X[name].mode()[0] for name in runs.inputs.levels}
    centre = ((X.min() + X.max()) / 2).to_dict() | commonest
    table = pd.DataFrame(centre | dict(zip(names, grid, strict=True)), None if names else [0])
    held = {name: each for name, each in held.items() if name not in names}
    return to_levels(table, runs.inputs.levels).assign(**held), lines


def _mean_of_map(emulator: Emulator, points: pd.DataFrame, cells: np.ndarray, level: float) -> Any:
    """Average a map by area. Cells err together, so the interval comes from joint draws."""
    check_share("level", level)
    with noting_warnings(silent=True):
        weights = cell_weights("area", runs_of(emulator).layout)[cells]
    mean = emulator.predict(points).mean.values.reshape(len(points), -1)[:, cells]
    seen = np.isfinite(mean[0])
    knots = np.linspace(0, len(points) - 1, KNOTS).astype(int)
    cells = cells[seen]
    weights = weights[seen] / weights[seen].sum()
    count = int(np.clip(MOST_DRAWN // (KNOTS * runs_of(emulator).width), 30, 1000))
    with noting_warnings(silent=True):
        draws = emulator.sample(points.iloc[knots], count).values.reshape(count, KNOTS, -1)
    sd = PchipInterpolator(knots, (draws[..., cells] @ weights).std(axis=0))(range(len(points)))
    middle = mean[:, seen] @ weights
    reach = ndtri((1 + level) / 2) * sd
    return {"mean": middle, "lower": middle - reach, "upper": middle + reach}


def scan(
    emulator: Emulator,
    input: str,
    *,
    at: Mapping[str, float] | None = None,
    level: float = 0.95,
    ax: Axes | None = None,
    **where: Any,
) -> Axes:
    """The response to one input. Of a map it is the mean by area, unless you choose a cell.

    Args:
        emulator: A fitted emulator.
        input: Its name.
        at: Values for the other inputs, which are otherwise in mid range.
        level: The share of outcomes that an interval should hold.
        ax: The matplotlib axes to draw on. By default, a new figure.
        **where: Labels to show, such as output="rain" or time=2100.

    Returns:
        The axes.

    Examples:
        >>> be.plots.scan(emulator, "sensitivity", at={"q10": 2.0})
    """
    layout = runs_of(emulator).layout
    across = [] if {*map_dimensions(layout)} & {*where} else map_dimensions(layout)
    positions = canvas.choose(layout, where, across)
    points, (line,) = sweep(emulator, [input], SCAN_POINTS, at)
    cells = layout.cells[positions]
    if across:
        results = _mean_of_map(emulator, points, cells.values.ravel(), level)
    else:
        results = emulator.predict(points).to_dataset(level)[positions]
    axes = canvas.one_axes(ax)
    label = f"{100 * level:g}% interval"
    canvas.band(axes, line, results["lower"], results["upper"], label)
    axes.plot(line, results["mean"], color=MAIN, label="predicted")
    if points.shape[1] == 1 and not across:
        runs = runs_of(emulator)
        axes.scatter(runs.x[:, 0], runs.y[:, cells.item()], 12, "black", label="runs")
    canvas.label_input(axes.xaxis, runs_of(emulator).inputs, input)
    axes.set_ylabel(output_label(cells, "mean of " if across else ""))
    axes.set_title(canvas.place_label(cells, layout))
    axes.legend(frameon=False, fontsize="small")
    return axes


def surface(
    emulator: Emulator,
    x: str,
    y: str,
    *,
    at: Mapping[str, float] | None = None,
    show: str = "mean",
    ax: Axes | None = None,
    **where: Any,
) -> Axes:
    """The predicted "mean" or "sd" over two inputs, with the runs as dots.

    Args:
        emulator: A fitted emulator.
        x: The input that runs across.
        y: The one that runs up.
        at: Values for the other inputs, which are otherwise in mid range.
        show: "mean" or "sd".
        ax: The matplotlib axes to draw on. By default, a new figure.
        **where: Labels to show, such as output="rain" or time=2100.

    Returns:
        The axes.

    Examples:
        >>> be.plots.surface(emulator, "sensitivity", "aerosol_scale")
    """
    check_choice("value of show", show, ["mean", "sd"])
    layout = runs_of(emulator).layout
    inputs = runs_of(emulator).inputs
    positions = canvas.choose(layout, where, [])
    points, lines = sweep(emulator, [x, y], SURFACE_POINTS, at)
    values = getattr(emulator.predict(points), show)[positions]
    cells = layout.cells[positions]
    axes = canvas.one_axes(ax, 5.6, 4.2)
    filled = axes.contourf(*lines, values.values.reshape(SURFACE_POINTS, -1).T, 14)
    axes.figure.colorbar(
        filled, ax=axes, label=output_label(cells, "sd of " if show == "sd" else "")
    )
    first, second = runs_of(emulator).x.T[[inputs.names.index(x), inputs.names.index(y)]]
    axes.scatter(first, second, 9, "white", edgecolors=NEUTRAL, linewidths=0.5)
    canvas.label_input(axes.xaxis, inputs, x)
    canvas.label_input(axes.yaxis, inputs, y)
    axes.set_title(canvas.place_label(cells, layout))
    return axes


def trace(emulator: Emulator, *, ax: Any = None) -> np.ndarray:
    """The chains of each sampled parameter, or of the first twenty.

    Args:
        emulator: One that was fitted by NUTS.
        ax: Matplotlib axes, one for each panel. By default, a new figure.

    Returns:
        The axes, one for each panel.

    Examples:
        >>> be.plots.trace(be.TProcess().fit(X, y, draws=200))
    """
    chains = posterior_of(emulator).estimates.elements(free=True)
    if posterior_of(emulator).estimates.convergence() is None:
        raise InputError('Nothing was sampled, so there are no chains. Fit with method="nuts".')
    panels = canvas.several_axes(ax, min(len(chains), MOST_TRACES), share=False, most=4)
    for axes, (name, values) in zip(panels, chains.items(), strict=False):
        axes.plot(values.T, linewidth=0.4, alpha=0.7)
        if values.min() > 0 and values.max() > 20 * values.min():
            axes.set_yscale("log")
            axes.tick_params(which="minor", labelleft=False)
        axes.set_xlabel("draw")
        axes.set_title(canvas.text(name), fontsize="small")
    return panels
