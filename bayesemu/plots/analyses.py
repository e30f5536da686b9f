"""Plots of a history match and of a sensitivity analysis."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import Normalize, TwoSlopeNorm

from bayesemu.analysis.matching import Match, surveyed
from bayesemu.analysis.switches import quantiles_for_sampling
from bayesemu.data.outputs import Layout
from bayesemu.plots import canvas
from bayesemu.plots.canvas import ALERT, MAIN
from bayesemu.plots.pairwise import square_of_axes
from bayesemu.runtime import float64

BINS, MOST_SCORED = 20, 20_000


@float64()
def optical_depth(match: Match, *, ax: Any = None) -> np.ndarray:
    """By pairs of inputs: below, the share that is left, and above, the least implausibility."""
    space, inputs, kept, (unit, scores) = surveyed(match, MOST_SCORED)
    grid, size = square_of_axes(ax, inputs), len(space.names)
    steps = np.linspace(0, 1, BINS + 1)
    edges = space.values(np.tile(steps.clip(1e-3, 1 - 1e-3)[:, None], size)).T
    for at, margin in space.discrete.items():
        edges[at] = quantiles_for_sampling(margin, steps)
    bins = np.minimum(unit * BINS, BINS - 1).astype(int)
    weight = match.fraction / max(len(kept), 1)
    depths = {
        (row, column): np.histogram2d(kept[:, row], kept[:, column], [steps] * 2)[0]
        * weight
        * BINS**2
        for row in range(size)
        for column in range(row)
    }
    deepest = min(max([each.max() for each in depths.values()], default=1.0), 1.0) or 1.0
    scales = Normalize(0, deepest), TwoSlopeNorm(match.cutoff, 0, 2 * match.cutoff)
    meshes = {}
    for (row, column), axes in np.ndenumerate(grid):
        if row == column:
            axes.stairs(
                np.histogram(kept[:, row], steps)[0] * weight * BINS,
                edges[row],
                fill=True,
                color=MAIN,
                alpha=0.6,
            )
            axes.set_yticks([])
        elif row > column:
            depth = np.ma.masked_equal(depths[row, column], 0)
            meshes["share that is left"] = axes.pcolormesh(
                edges[column], edges[row], depth, norm=scales[0]
            )
        else:
            least = np.full((BINS, BINS), np.inf)
            np.minimum.at(least, (bins[:, row], bins[:, column]), scores)
            meshes["least implausibility"] = axes.pcolormesh(
                edges[column],
                edges[row],
                np.ma.masked_invalid(least),
                norm=scales[1],
                cmap="RdBu_r",
            )
        if space.varies[column]:
            axes.set_xlim(edges[column, [0, -1]])
    for (label, mesh), side in zip(meshes.items(), ("right", "bottom"), strict=False):
        grid[0, 0].figure.colorbar(mesh, ax=grid, label=label, location=side, shrink=0.6, aspect=30)
    return grid


def _one_value(result: xr.Dataset, where: dict[str, Any]) -> tuple[xr.Dataset, xr.DataArray, str]:
    cells = result["first"].isel(input=0, drop=True).rename(None)
    layout = Layout(cells, "time" if "time" in cells.dims else None, named=True)
    positions = canvas.choose(layout, where, [])
    result = result.drop_dims(["pair", "group"], errors="ignore")
    return result[positions], cells[positions], canvas.place_label(cells[positions], layout)


def sobol_indices(result: xr.Dataset, *, ax: Axes | None = None, **where: Any) -> Axes:
    """The first-order and total indices from `sensitivity`, with bars of two sds."""
    chosen, cells, place = _one_value(result, where)
    chosen = chosen.sortby("total")
    axes, rows = (
        canvas.one_axes(ax, 5.5, 1.4 + 0.4 * chosen.sizes["input"]),
        np.arange(chosen.sizes["input"]),
    )
    for name, shift, colour in (("first", 0.2, MAIN), ("total", -0.2, ALERT)):
        axes.barh(
            rows + shift, chosen[name], 0.4, xerr=2 * chosen[f"{name}_sd"], color=colour, label=name
        )
    axes.set_yticks(rows, [canvas.text(name) for name in chosen["input"].values])
    axes.set(
        xlabel=canvas.output_label(
            cells.drop_vars("units", errors="ignore"), "share of the variance of "
        ),
        title=place,
    )
    axes.legend(frameon=False, fontsize="small")
    return axes


def main_effects(result: xr.Dataset, *, ax: Any = None, **where: Any) -> np.ndarray:
    """The main effects from `sensitivity`, a panel each, with bands of two sds."""
    chosen, cells, place = _one_value(result, where)
    panels = canvas.several_axes(ax, chosen.sizes["input"])
    for at, axes in enumerate(panels):
        one = chosen.isel(input=at)
        effect, reach = one["main_effect"], 2 * one["main_effect_sd"]
        axes.fill_between(
            one["value"], effect - reach, effect + reach, color=MAIN, alpha=0.25, lw=0
        )
        axes.plot(one["value"], effect, color=MAIN)
        axes.set_xlabel(canvas.text(one["input"].item()))
    canvas.label_left(panels, canvas.output_label(cells, "effect on "))
    panels[0].set_title(place, loc="left")
    return panels
