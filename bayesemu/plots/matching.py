"""Plots of a history match."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter, zoom

from bayesemu.calibration.inputs import quantiles_for_sampling
from bayesemu.matching.match import Match, surveyed
from bayesemu.plots import canvas
from bayesemu.plots.canvas import ALERT, DEPTHS, MAIN
from bayesemu.plots.pairwise import chosen_inputs, square_of_axes
from bayesemu.runtime import float64

BINS = 100
COARSE_BINS = 25
POINTS = 8192
BLUR = 0.9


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
def optical_depth(
    match: Match, *, inputs: Sequence[str] | None = None, ax: Any = None
) -> np.ndarray:
    """Plot pairs of inputs: below, the share that is left, above, the least implausibility.

    An axis closes in on what is left, if that is under 30% of it.

    Args:
        match: From `history_match`.
        inputs: The names of up to 12 to show. By default all, or of more, the six most constrained.
        ax: Matplotlib axes, one for each panel. By default, a new figure.

    Returns:
        The axes, one for each panel.

    Examples:
        >>> be.plots.optical_depth(match)
    """
    space, every, window, kept, (unit, scores) = surveyed(match, POINTS)
    shown = chosen_inputs(every, inputs, [*match.constrained.index])
    grid = square_of_axes(ax, shown)
    steps = np.linspace(0, 1, BINS + 1)
    most = 2 * match.cutoff
    width = np.ptp(window, axis=0)
    edges = space.values(window[0] + steps.clip(1e-3, 1 - 1e-3)[:, None] * width).T
    for at, margin in space.discrete.items():
        edges[at] = quantiles_for_sampling(margin, steps)
    columns = [*map(space.names.index, shown.names)]
    kept, unit = (((each - window[0]) / width)[:, columns] for each in (kept, unit))
    edges, width = edges[columns], width[columns]
    pairs = [(row, column) for row in range(len(columns)) for column in range(row)]
    depths = {pair: _depth(kept[:, pair], match.fraction / width[[*pair]].prod()) for pair in pairs}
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
        if space.varies[columns[column]]:
            axes.set_xlim(edges[column, [0, -1]])
    for (label, each), side in zip(meshes.items(), ("right", "bottom"), strict=False):
        grid[0, 0].figure.colorbar(each, ax=grid, label=label, location=side, shrink=0.6, aspect=30)
    return grid


def waves(match: Match, *, ax: Any = None) -> np.ndarray:
    """For each wave, the share of the space that it left, and that of its runs that really fit.

    Args:
        match: From `history_match`.
        ax: Two matplotlib axes. By default, a new figure.

    Returns:
        The two axes.

    Examples:
        >>> be.plots.waves(match)
    """
    history = match.history
    left, fitting = panels = canvas.several_axes(ax, 2, share=False)
    known = history[history["fraction"] > 0]
    factor = np.exp(2 * known["fraction_error"] / known["fraction"])
    left.vlines(known.index, known["fraction"] / factor, known["fraction"] * factor, color=MAIN)
    left.plot([0, *known.index], [1, *known["fraction"]], "o-", color=MAIN)
    left.set(yscale="log", ylabel="share of the space left", xticks=[0, *history.index])
    fitting.bar(history.index, history["on_target"].fillna(0), color=MAIN, alpha=0.7)
    fitting.set(ylim=(0, 1), ylabel="share of new runs that fit", xticks=history.index)
    for wave, wrong in history["wrongly_ruled_out"].map(len).items():
        if wrong:
            words = f"{wrong} ruled out wrongly"
            fitting.text(wave, 0.98, words, color=ALERT, rotation=90, ha="center", va="top")
    for axes in panels:
        axes.set_xlabel("wave")
    return panels
