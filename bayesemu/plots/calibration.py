"""Plots of what `calibrate` returns."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from scipy.ndimage import gaussian_filter

from bayesemu.data.calendars import for_plots
from bayesemu.data.inputs import Inputs
from bayesemu.data.labels import without_slash
from bayesemu.errors import InputError, check_choice
from bayesemu.inference.arviz_bridge import SAMPLES
from bayesemu.plots import canvas
from bayesemu.plots.canvas import ALERT, MAIN
from bayesemu.plots.pairwise import chosen_inputs, square_of_axes

BINS = 40
SHARES = (0.95, 0.5)
MOST_NAMED = 120
WORST_NAMED = 5
ALIKE = 30  # Outputs within this ratio of each other share an axis.


def group_of(data: Any, name: str) -> xr.Dataset:
    if "predictions" not in getattr(data, "children", data if hasattr(data, "posterior") else ()):
        raise InputError("Give the result of bayesemu.calibrate.")
    group = data[name].to_dataset() if isinstance(data[name], xr.DataTree) else data[name]
    return group.rename({each: without_slash(each) for each in group.data_vars})


def posterior_pairs(
    data: Any, *, inputs: Sequence[str] | None = None, ax: Any = None
) -> np.ndarray:
    """Each input's posterior, and each pair's regions of 50% and 95%, over the priors' ranges.

    Args:
        data: From `calibrate`.
        inputs: The names of up to 12 to show. By default all, or of more, the six most constrained.
        ax: Matplotlib axes, one for each panel. By default, a new figure.

    Returns:
        The axes, one for each panel.

    Examples:
        >>> be.plots.posterior_pairs(data)
    """
    draws = group_of(data, "posterior")
    ranges = group_of(data, "constant_data")["prior_range"]
    names = [str(name) for name in ranges["input"].values if without_slash(name) in draws]
    own = {name: draws[without_slash(name)] for name in names}
    named = {name: each.attrs.get("levels", ()) for name, each in own.items()}
    narrowest = sorted(
        names, key=lambda name: own[name].std() / np.ptp(ranges.sel(input=name).values)
    )
    shown = chosen_inputs(Inputs(tuple(names), {}, True, named), inputs, narrowest)
    names = [*shown.names]
    grid = square_of_axes(ax, shown)
    columns = [_spread(own[name].values.ravel()) for name in names]
    # The bins follow the draws, since a posterior may be a sliver of its prior.
    edges = [np.linspace(each.min(), each.max() + 1e-300, BINS + 1) for each in columns]
    for (row, column), axes in np.ndenumerate(grid):
        axes.set_visible(row >= column)
        if row == column:
            axes.hist(columns[row], edges[row][::2], color=MAIN, alpha=0.7)
            axes.set_yticks([])
        elif row > column:
            counts = np.histogram2d(columns[row], columns[column], [edges[row], edges[column]])[0]
            density = gaussian_filter(counts, 1.5)
            ranked = np.sort(density.ravel())[::-1]
            levels = ranked[np.searchsorted(np.cumsum(ranked), np.multiply(SHARES, ranked.sum()))]
            middles = [(each[1:] + each[:-1]) / 2 for each in (edges[column], edges[row])]
            for level in levels:
                axes.contourf(*middles, density, [level, np.inf], colors=MAIN, alpha=0.35)
            axes.set_ylim(_reach(ranges.sel(input=names[row]), columns[row]))
        axes.set_xlim(_reach(ranges.sel(input=names[column]), columns[column]))
    return grid


def _spread(draws: np.ndarray) -> np.ndarray:
    """Whole numbers and levels get some width, or they would not show."""
    whole = (draws % 1 == 0).all()
    return np.asarray(draws + whole * np.random.default_rng(0).uniform(-0.4, 0.4, draws.size))


def _reach(prior: xr.DataArray, draws: np.ndarray) -> tuple[float, float]:
    return min(float(prior.min()), draws.min()), max(float(prior.max()), draws.max())


def observed_outputs(data: Any) -> list[str]:
    known = group_of(data, "constant_data")
    return [*dict.fromkeys(np.where(known["output"] == "", known["variable"], known["output"]))]


def are_single_values(data: Any) -> bool:
    """Whether several outputs were observed, with one value each."""
    return 1 < len(observed_outputs(data)) == group_of(data, "constant_data").sizes["observation"]


def _against_observations(data: Any, ax: Axes | None) -> Axes:
    """Outputs of very different sizes are shown relative to their observations."""
    known = group_of(data, "constant_data")
    drawn = group_of(data, "posterior_predictive")["emulator_mean"]
    nearest = drawn.median(SAMPLES).clip(known["low"], known["high"])
    value = group_of(data, "observed_data")["value"].fillna(nearest)
    sd = known["sd"].where(np.isfinite(known["sd"]), 0)
    size = np.maximum(abs(value), sd + drawn.std(SAMPLES)) + 1e-300
    label = "observed, and the posterior of the emulator's mean"
    if size.max() > ALIKE * size.min():
        label += ",\nas departures from the observation over its size"
        drawn, value, sd = (drawn - value) / size, 0 * value, sd / size
    low, middle, high = drawn.quantile([0.025, 0.5, 0.975], SAMPLES).values
    rows = np.arange(middle.size)
    axes = canvas.one_axes(ax, 6.5, 2 + 0.14 * min(rows.size, MOST_NAMED))
    axes.barh(rows, high - low, 0.8, low, color=MAIN, alpha=0.35, label="calibrated, 95%")
    axes.scatter(middle, rows, 24, MAIN, marker="|")
    axes.errorbar(value, rows, None, 1.96 * sd, ".", color=ALERT, lw=0.7, label="observed, 95%")
    named = slice(None, None, -(-rows.size // MOST_NAMED))
    names = [*map(canvas.text, observed_outputs(data)[named])]
    axes.set_yticks(rows[named], names, fontsize="x-small")
    axes.use_sticky_edges = False
    axes.set(xlabel=label, ylim=(rows.size, -1))
    axes.legend(frameon=False, fontsize="small", ncols=2, loc="lower right", bbox_to_anchor=(1, 1))
    return axes


def has_residuals(data: Any) -> bool:
    return bool(group_of(data, "posterior_predictive")["residual"].notnull().any())


def residuals(data: Any, *, ax: Axes | None = None) -> Axes:
    """The emulator's mean less each observation, in that observation's own sds.

    Dots are the best draw's, and bars span 95% of the draws. The grey band is two sds of all the
    errors together, with the emulator's. The worst observations are named.

    Args:
        data: From `calibrate`.
        ax: The matplotlib axes to draw on. By default, a new figure.

    Returns:
        The axes.

    Examples:
        >>> be.plots.residuals(data)
    """
    if not has_residuals(data):
        raise InputError("Residuals are in the observations' own sds, and these have none.")
    predicted = group_of(data, "posterior_predictive")
    drawn = predicted["residual"].dropna("observation")
    sds = group_of(data, "constant_data")["error_sd"]
    sds = sds.isel(observation=predicted["residual"].notnull().all(SAMPLES).values)
    reach = 2 * np.sqrt((sds**2).sum("source")) / sds.sel(source="measurement")
    best = drawn.isel(predicted["chi_square"].argmin(SAMPLES)).values
    worst = np.argsort(-np.abs(best))[:WORST_NAMED]
    rows = np.union1d(np.arange(best.size)[canvas.thinned(best.size)], worst)
    low, high = drawn[..., rows].quantile([0.025, 0.975], SAMPLES).values
    axes = canvas.one_axes(ax, 7.5, 4)
    edges = np.append(rows, best.size) + 0.5
    band: dict[str, Any] = {"color": canvas.NEUTRAL, "alpha": 0.15, "label": "2 sds of all errors"}
    axes.stairs(reach[rows], edges, baseline=-reach[rows].values, fill=True, **band)
    faint = 0.6 if rows.size < 200 else 0.15
    axes.vlines(rows + 1, low, high, color=MAIN, lw=1, alpha=faint, label="95% of draws")
    axes.scatter(rows + 1, best[rows], 12 if rows.size < 200 else 3, MAIN, label="best draw")
    axes.hlines([-2, 0, 2], edges[0], edges[-1], canvas.NEUTRAL, ls=[":", "-", ":"], lw=0.7)
    for rank, at in enumerate(worst):
        name = f"{canvas.text(drawn['observation'].values[at])}: {best[at]:+.1f}"
        marker = "osD^v"[rank]
        axes.scatter(at + 1, best[at], 30, "none", marker=marker, edgecolors=ALERT, label=name)
    axes.use_sticky_edges = False
    axes.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    axes.set(xlabel="observation", ylabel="calibrated less observed,\nin the observation's sds")
    axes.legend(frameon=False, fontsize="x-small", loc="upper left", bbox_to_anchor=(1, 1))
    return axes


def projections(data: Any, *, output: str | None = None, ax: Axes | None = None) -> Axes:
    """The calibrated output against the observations: over time, or else value by value.

    Args:
        data: From `calibrate`.
        output: One that was observed. By default the first, or all if each has one value.
        ax: The matplotlib axes to draw on. By default, a new figure.

    Returns:
        The axes.

    Examples:
        >>> be.plots.projections(data)
    """
    if output is None and are_single_values(data):
        return _against_observations(data, ax)
    known = group_of(data, "constant_data")
    outputs = observed_outputs(data)
    check_choice("output", output := output or outputs[0], outputs)
    observed = np.where(known["output"] == "", known["variable"], known["output"])
    own = np.flatnonzero(observed == output)
    known = known.isel(observation=own)
    value = group_of(data, "observed_data")["value"][own]
    axes = canvas.one_axes(ax, 6, 3.8)
    reach = 1.96 * known["sd"].where(np.isfinite(known["sd"]), 0)
    predicted = group_of(data, "predictions")
    name = known["variable"].values[0]
    if "setting" in predicted.dims:  # Of an experiment, reality is what should meet the values.
        name = f"{output}_real"
    if known["time_step"].notnull().all() and predicted.sizes.get("setting", 1) == 1:
        series = predicted[without_slash(name)].isel(setting=0, missing_dims="ignore")
        series = series.sel(output=output) if "output" in series.dims else series
        (time,) = (dim for dim in series.dims if dim not in SAMPLES)
        stamps = for_plots(series[time])
        axis = series[time].variable.to_base_variable().copy(data=stamps)
        series = series.assign_coords({time: axis})
        at = np.interp(known["time_step"], np.arange(stamps.size), stamps.astype(float))
        at = at.astype(stamps.dtype if stamps.dtype.kind in "mM" else float)
        low, middle, high = series.sortby(time).quantile([0.025, 0.5, 0.975], SAMPLES)
        canvas.band(axes, middle[time], low, high, "95% interval")
        axes.plot(middle[time], middle, color=MAIN, label="calibrated")
        axes.errorbar(
            at, value, reach, fmt=".", color=ALERT, lw=0.6, markersize=4, label="observed"
        )
        for end, marker in (("low", "^"), ("high", "v")) if value.isnull().any() else ():
            axes.scatter(at, known[end].where(value.isnull()), 14, ALERT, marker=marker)
        axes.set(xlabel=canvas.axis_label(series[time]), ylabel=canvas.output_label(series))
        axes.legend(frameon=False, fontsize="small")
        return axes
    drawn = group_of(data, "posterior_predictive")["value"][..., own]
    if value.isnull().any():  # A range stands at its point that is nearest to the prediction.
        value = value.fillna(drawn.median(SAMPLES).clip(known["low"], known["high"]))
    shown = canvas.thinned(own.size)
    low, middle, high = drawn.quantile([0.025, 0.5, 0.975], SAMPLES).values[:, shown]
    axes.vlines(value[shown], low, high, color=MAIN, lw=0.8, alpha=0.7 if own.size < 200 else 0.15)
    axes.scatter(value[shown], middle, 12 if own.size < 200 else 3, MAIN, linewidths=0)
    axes.axline((float(value[0]),) * 2, slope=1, color=ALERT, lw=0.8)
    axes.set(xlabel=canvas.text(f"observed {output}"), ylabel="calibrated, with its 95% interval")
    return axes
