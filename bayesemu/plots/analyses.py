"""Plots of a history match and of a sensitivity analysis."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from scipy.ndimage import gaussian_filter, zoom

from bayesemu.analysis.matching import Match, surveyed
from bayesemu.analysis.switches import quantiles_for_sampling
from bayesemu.data.outputs import Layout
from bayesemu.plots import canvas
from bayesemu.plots.canvas import ALERT, MAIN
from bayesemu.plots.pairwise import square_of_axes
from bayesemu.runtime import float64

BINS = 100
COARSE_BINS = 25
POINTS = 8192
BLUR = 0.9
DEPTHS = LinearSegmentedColormap.from_list("depths", ["white", MAIN, "#00283f"])


def _depth(kept: np.ndarray, fraction: float) -> np.ndarray:
    """The share that is left in each bin of one or two inputs, blurred by Scott's rule."""
    count, size = kept.shape
    counts = np.histogramdd(kept, BINS, [(0, 1)] * size)[0]
    blur = BLUR * BINS * kept.std(axis=0) * count ** (-1 / (4 + size)) if count else 0
    return np.asarray(gaussian_filter(counts, blur) * fraction * BINS**size / max(count, 1))


def _least(unit: np.ndarray, scores: np.ndarray, most: float) -> np.ndarray:
    """Each bin's least score, smoothed. A bin's least is noisy unless it has many points."""
    least = np.full((COARSE_BINS,) * 2, most)
    bins = np.minimum(unit * COARSE_BINS, COARSE_BINS - 1).astype(int)
    np.minimum.at(least, tuple(bins.T), scores)
    fine = zoom(least, BINS / COARSE_BINS, order=1, mode="nearest", grid_mode=True)
    return np.asarray(gaussian_filter(fine, 0.6 * BINS / COARSE_BINS))


@float64()
def optical_depth(match: Match, *, ax: Any = None) -> np.ndarray:
    """Plot pairs of inputs: below, the share that is left, above, the least implausibility.

    Args:
        match: From `history_match`.
        ax: Matplotlib axes, one for each panel. By default, a new figure.

    Returns:
        The axes, one for each panel.

    Examples:
        >>> be.plots.optical_depth(match)
    """
    space, inputs, kept, (unit, scores) = surveyed(match, POINTS)
    grid = square_of_axes(ax, inputs)
    size = len(space.names)
    steps = np.linspace(0, 1, BINS + 1)
    most = 2 * match.cutoff
    edges = space.values(np.tile(steps.clip(1e-3, 1 - 1e-3)[:, None], size)).T
    for at, margin in space.discrete.items():
        edges[at] = quantiles_for_sampling(margin, steps)
    pairs = [(row, column) for row in range(size) for column in range(row)]
    depths = {pair: _depth(kept[:, pair], match.fraction) for pair in pairs}
    deepest = min(max([each.max() for each in depths.values()], default=1.0), 1.0) or 1.0
    meshes = {}
    for (row, column), axes in np.ndenumerate(grid):
        mesh = partial(axes.pcolormesh, edges[column], edges[row], rasterized=True)
        if row == column:
            middles = (edges[row, 1:] + edges[row, :-1]) / 2
            depth = _depth(kept[:, [row]], match.fraction)
            axes.fill_between(middles, depth, color=MAIN, alpha=0.6, lw=0)
            axes.set(yticks=[], ylim=(0, None))
        elif row > column:
            meshes["share that is left"] = mesh(
                depths[row, column], vmin=0, vmax=deepest, cmap=DEPTHS
            )
        else:
            least = _least(unit[:, [row, column]], scores, most)
            meshes["least implausibility"] = mesh(least, vmin=0, vmax=most, cmap="RdBu_r")
        if space.varies[column]:
            axes.set_xlim(edges[column, [0, -1]])
    for (label, each), side in zip(meshes.items(), ("right", "bottom"), strict=False):
        grid[0, 0].figure.colorbar(each, ax=grid, label=label, location=side, shrink=0.6, aspect=30)
    return grid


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
