"""Plots of a validation."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from scipy.special import ndtri

from bayesemu.data.calendars import for_plots
from bayesemu.errors import check_choice
from bayesemu.plots import canvas
from bayesemu.plots.canvas import ALERT, MAIN, NEUTRAL, output_label
from bayesemu.validation.validation import Validation, pivoted_errors_of, scored_of


def _selected(
    validation: Validation, where: dict[str, Any], keep: list[str] | None = None
) -> tuple[xr.Dataset, xr.DataArray, str]:
    """The pointwise results, their cells, and words for where those are."""
    layout = scored_of(validation).runs.layout
    positions = canvas.choose(layout, where, keep)
    cells = layout.cells.isel(positions)
    return validation.pointwise.isel(positions), cells, canvas.place_label(cells, layout)


def _percent(validation: Validation) -> str:
    return f"{100 * validation.level:g}%"


def _error_guides(axes: Axes, validation: Validation) -> None:
    axes.axhline(0, color=NEUTRAL, linewidth=0.6)
    for side in (-1, 1):
        bound = side * ndtri((1 + validation.level) / 2)
        axes.axhline(bound, color=NEUTRAL, linewidth=0.6, linestyle="--")


def _error_label(cells: xr.DataArray, kind: str) -> str:
    return output_label(cells.drop_attrs().drop_vars("units", errors="ignore"), f"{kind} error, ")


def predicted_vs_actual(validation: Validation, *, ax: Axes | None = None, **where: Any) -> Axes:
    """Predictions with their intervals against the simulator's values.

    Args:
        validation: From `loo`, `validate` or `cross_validate`.
        ax: The matplotlib axes to draw on. By default, a new figure.
        **where: Labels to show, such as output="rain" or time=2100.

    Returns:
        The axes.

    Examples:
        >>> be.plots.predicted_vs_actual(validation)
    """
    results, cells, place = _selected(validation, where)
    flat = {name: values.values.ravel() for name, values in results.items()}
    shown = np.flatnonzero(np.isfinite(flat["covered"]))
    shown = shown[canvas.thinned(shown.size)]
    axes = canvas.one_axes(ax, 4.6, 4.2)
    few = shown.size <= 500
    for inside, colour, label in ((1, MAIN, "inside"), (0, ALERT, "outside")):
        at = shown[flat["covered"][shown] == inside]
        actual = flat["actual"][at]
        ends = (flat["lower"][at], flat["upper"][at])
        axes.vlines(actual, *ends, color=colour, linewidth=0.8, alpha=0.6 if few else 0.06)
        label = f"{label} the {_percent(validation)} interval"
        axes.scatter(actual, flat["mean"][at], 14 if few else 3, colour, linewidths=0, label=label)
    anchor = float(np.mean(flat["actual"][shown])) if shown.size else 0.0
    axes.axline((anchor, anchor), slope=1, color=NEUTRAL, linewidth=0.8)
    axes.set(xlabel=output_label(cells, "actual "), ylabel=output_label(cells, "predicted "))
    axes.set_title(place)
    axes.legend(frameon=False, fontsize="small", markerscale=1 if few else 2.5, loc="upper left")
    return axes


def predicted_by_input(
    validation: Validation, name: str | None = None, *, ax: Any = None, **where: Any
) -> np.ndarray:
    """Predictions with their intervals against an input, and the runs, with the misses marked.

    Args:
        validation: From `loo`, `validate` or `cross_validate`.
        name: The input. By default each has a panel.
        ax: Matplotlib axes, one for each panel. By default, a new figure.
        **where: Labels to show, such as output="rain" or time=2100.

    Returns:
        The axes, one for each panel.

    Examples:
        >>> be.plots.predicted_by_input(validation, "q10", time=2000)
    """
    results, cells, place = _selected(validation, where, [])
    runs = scored_of(validation).runs
    if name is not None:
        check_choice("input", name, runs.inputs.names)
    names = runs.inputs.names if name is None else (name,)
    shown = np.flatnonzero(np.isfinite(results["covered"].values))
    shown = shown[canvas.thinned(shown.size)]
    at = results.isel(run=shown)
    missed = at["covered"].values == 0
    panels = canvas.several_axes(ax, len(names), most=3)
    for axes, each in zip(panels, names, strict=True):
        x = runs.x[shown, runs.inputs.names.index(each)]
        label = f"prediction and {_percent(validation)} interval"
        axes.vlines(x, at["lower"], at["upper"], color=NEUTRAL, linewidth=0.8, label=label)
        axes.scatter(x, at["mean"], 16, NEUTRAL, marker="_", linewidths=0.8)
        for chosen, colour, marker, label in (
            (~missed, MAIN, "o", "run"),
            (missed, ALERT, "X", "run outside it"),
        ):
            actual = at["actual"].values[chosen]
            size = 40 if marker == "X" else 12
            axes.scatter(
                x[chosen], actual, size, colour, marker=marker, linewidths=0, label=label, zorder=3
            )
        canvas.label_input(axes.xaxis, runs.inputs, each)
    canvas.label_left(panels, output_label(cells))
    panels[0].set_title(place, loc="left")
    low, high = panels[0].get_ylim()
    panels[0].set_ylim(low, high + 0.3 * (high - low))  # Room for the legend, above the runs.
    panels[0].legend(frameon=False, fontsize="x-small", loc="upper left")
    return panels


def errors_by_input(validation: Validation, *, ax: Any = None, **where: Any) -> np.ndarray:
    """Standardised errors against each input, a panel each. Several cells give their RMS.

    Args:
        validation: From `loo`, `validate` or `cross_validate`.
        ax: Matplotlib axes, one for each panel. By default, a new figure.
        **where: Labels to show, such as output="rain" or time=2100.

    Returns:
        The axes, one for each panel.

    Examples:
        >>> be.plots.errors_by_input(validation)
    """
    results, cells, place = _selected(validation, where)
    errors = results["error"]
    runs = scored_of(validation).runs
    panels = canvas.several_axes(ax, len(runs.inputs.names))
    sizes = (errors**2).mean(cells.dims) ** 0.5 if cells.ndim else errors
    colours = np.where(results["covered"].mean(cells.dims) < 0.5, ALERT, MAIN)
    for axes, name, column in zip(panels, runs.inputs.names, runs.x.T, strict=True):
        axes.scatter(column, sizes, 12, colours, linewidths=0)
        canvas.label_input(axes.xaxis, runs.inputs, name)
        if cells.ndim:
            axes.axhline(1, color=NEUTRAL, linewidth=0.6, linestyle="--")
        else:
            _error_guides(axes, validation)
    canvas.label_left(panels, "RMS standardised error" if cells.ndim else "standardised error")
    panels[0].set_title(", ".join(filter(None, [output_label(cells), place])), loc="left")
    return panels


def qq(validation: Validation, *, ax: Axes | None = None, **where: Any) -> Axes:
    """Quantiles of the errors against the normal's.

    A test set gives its pivoted Cholesky errors, which are uncorrelated. Other validations give
    the normal scores of their own errors.

    Args:
        validation: From `loo`, `validate` or `cross_validate`.
        ax: The matplotlib axes to draw on. By default, a new figure.
        **where: Labels to show, such as output="rain" or time=2100.

    Returns:
        The axes.

    Examples:
        >>> be.plots.qq(validation)
    """
    results, cells, place = _selected(validation, where)
    if validation.kind == "test-set":
        positions = canvas.choose(scored_of(validation).runs.layout, where)
        errors = pivoted_errors_of(validation).isel(positions).values
        kind = "pivoted"
    else:
        errors = ndtri(results["probability"].values.clip(1e-15, 1 - 1e-15))
        kind = "standardised"
    errors = np.sort(errors[np.isfinite(errors)])
    normal = ndtri((np.arange(errors.size) + 0.5) / errors.size)
    # Evenly in the normal quantile, so that thinning keeps the tails.
    shown = np.unique(np.searchsorted(normal, np.linspace(-6, 6, 3000)).clip(0, errors.size - 1))
    shown = shown if errors.size > canvas.MOST_MARKS else np.arange(errors.size)
    axes = canvas.one_axes(ax, 4.6, 4.2)
    axes.scatter(normal[shown], errors[shown], 12, MAIN, linewidths=0)
    axes.axline((0, 0), slope=1, color=NEUTRAL, linewidth=0.8)
    axes.set(xlabel="normal quantile", ylabel=_error_label(cells, kind), title=place)
    return axes


def pivoted_errors(validation: Validation, *, ax: Axes | None = None, **where: Any) -> Axes:
    """A test set's pivoted Cholesky errors, in order.

    Large errors on the left point to the variance, and on the right to lengthscales or the
    nugget.

    Args:
        validation: From `loo`, `validate` or `cross_validate`.
        ax: The matplotlib axes to draw on. By default, a new figure.
        **where: Labels to show, such as output="rain" or time=2100.

    Returns:
        The axes.

    Examples:
        >>> be.plots.pivoted_errors(validation)
    """
    layout = scored_of(validation).runs.layout
    positions = canvas.choose(layout, where, [])
    errors = pivoted_errors_of(validation)[positions]
    cells = layout.cells[positions]
    axes = canvas.one_axes(ax)
    axes.scatter(np.arange(1, errors.size + 1), errors, 12, MAIN, linewidths=0)
    _error_guides(axes, validation)
    axes.set(xlabel="pivot", ylabel=_error_label(cells, "pivoted"))
    axes.set_title(canvas.place_label(cells, layout))
    return axes


def series(validation: Validation, *, ax: Any = None, **where: Any) -> np.ndarray:
    """The worst, the lower quartile and the median run by RMSE, each with its band.

    Args:
        validation: From `loo`, `validate` or `cross_validate`.
        ax: Matplotlib axes, one for each panel. By default, a new figure.
        **where: Labels to show, such as output="rain" or time=2100.

    Returns:
        The axes, one for each panel.

    Examples:
        >>> be.plots.series(validation)
    """
    time = canvas.time_dimension(scored_of(validation).runs.layout, where)
    results, cells, _ = _selected(validation, where, [time])
    results = results.sortby(time)
    rmse = (((results["actual"] - results["mean"]) ** 2).mean(time) ** 0.5).values
    order = np.argsort(-rmse)[: np.isfinite(rmse).sum()]
    panels = canvas.several_axes(ax, 3)
    ranks = {"worst": 0, "lower quartile": order.size // 4, "median": order.size // 2}
    for axes, (name, rank) in zip(panels, ranks.items(), strict=True):
        run = results.isel(run=order[rank])
        label = f"{_percent(validation)} interval"
        canvas.band(axes, for_plots(run[time]), run["lower"], run["upper"], label)
        axes.plot(for_plots(run[time]), run["mean"], color=MAIN, label="predicted")
        axes.plot(for_plots(run[time]), run["actual"], "--", color="black", lw=1, label="actual")
        axes.set_title(canvas.text(f"{name}: run {run['run'].item()}"))
        axes.set_xlabel(canvas.axis_label(run[time]))
    canvas.label_left(panels, output_label(cells))
    panels[0].legend(frameon=False, fontsize="small")
    return panels


def coverage_over_time(validation: Validation, *, ax: Axes | None = None, **where: Any) -> Axes:
    """The share of runs inside their intervals at each time.

    Args:
        validation: From `loo`, `validate` or `cross_validate`.
        ax: The matplotlib axes to draw on. By default, a new figure.
        **where: Labels to show, such as output="rain" or time=2100.

    Returns:
        The axes.

    Examples:
        >>> be.plots.coverage_over_time(validation)
    """
    time = canvas.time_dimension(scored_of(validation).runs.layout, where)
    results, cells, place = _selected(validation, where)
    covered = results["covered"].sortby(time)
    axes = canvas.one_axes(ax, 6, 3.2)
    share = covered.mean([dim for dim in covered.dims if dim != time])
    axes.plot(for_plots(covered[time]), 100 * share, color=MAIN, label="actual")
    axes.axhline(100 * validation.level, color=NEUTRAL, lw=0.8, linestyle="--", label="nominal")
    axes.set(xlabel=canvas.axis_label(covered[time]), ylabel="runs inside the interval (%)")
    axes.set_ylim(min(70, 100 * float(share.min()) - 5), 101)
    axes.set_title(", ".join(filter(None, [output_label(cells), place])))
    axes.legend(frameon=False, fontsize="small", loc="lower left")
    return axes
