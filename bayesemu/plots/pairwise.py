"""Plots with a panel for each pair of inputs."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bayesemu.data.inputs import Inputs, read_inputs
from bayesemu.errors import InputError, check_choice
from bayesemu.plots import canvas
from bayesemu.plots.canvas import ALERT, MAIN

MOST_INPUTS = 12
USUAL_INPUTS = 6


def chosen_inputs(inputs: Inputs, wanted: Sequence[str] | None, ranked: Sequence[str]) -> Inputs:
    """Keep the wanted inputs. By default keep all, or the first `ranked` if there are many."""
    if wanted is None:
        few = len(inputs.names) <= MOST_INPUTS
        wanted = [name for name in inputs.names if few or name in ranked[:USUAL_INPUTS]]
    wanted = [wanted] if isinstance(wanted, str) else [*wanted]
    for name in wanted or [""]:
        check_choice("input in `inputs`", name, inputs.names)
    return replace(inputs, names=tuple(wanted))


def square_of_axes(ax: Any, inputs: Inputs) -> np.ndarray:
    size = len(inputs.names)
    if size > MOST_INPUTS:
        raise InputError(
            f"{size} inputs are too many to show in pairs. Give `inputs` up to {MOST_INPUTS}."
        )
    if ax is None:
        side = 1.5 + min(1.8 * size, 11)
        ax = canvas.new_figure(side, side - 0.6).subplots(size, size, squeeze=False)
    grid = canvas.several_axes(ax, size**2).reshape(size, size)
    for (row, column), axes in np.ndenumerate(grid):
        axes.tick_params(
            labelbottom=row == size - 1, labelleft=column == 0 and row > 0, labelsize="small"
        )
    for at, name in enumerate(inputs.names):
        for axes in grid[at, :at]:
            canvas.label_levels(axes.yaxis, inputs, name)
        canvas.label_input(grid[-1, at].xaxis, inputs, name)
        grid[at, 0].set_ylabel(grid[-1, at].get_xlabel())
    return grid


def pairs(
    X: Any, new: Any = None, *, inputs: Sequence[str] | None = None, ax: Any = None
) -> np.ndarray:
    """A design, by each pair of inputs and each alone. `new` runs have another colour.

    Args:
        X: The inputs (run, input): a table, a dict or an array.
        new: The inputs of further runs.
        inputs: The names of up to 12 to show. By default, all.
        ax: Matplotlib axes, one for each panel. By default, a new figure.

    Returns:
        The axes, one for each panel.

    Examples:
        >>> be.plots.pairs(X, X_new)
    """
    every = read_inputs(X)[2]
    shown_inputs = chosen_inputs(every, every.names if inputs is None else inputs, ())
    columns = [*map(every.names.index, shown_inputs.names)]
    batches = [every.match(each)[0][:, columns] for each in (X, new) if each is not None]
    grid = square_of_axes(ax, shown_inputs)
    colours = [MAIN, ALERT][: len(batches)]
    for (row, column), axes in np.ndenumerate(grid):
        axes.set_visible(row >= column)
        if row == column:
            bins = int(np.clip(np.sqrt(sum(map(len, batches))), 3, 30))
            by_batch = [each[:, row] for each in batches]
            axes.hist(by_batch, bins, stacked=True, color=colours, alpha=0.7)
            axes.set_yticks([])
        elif row > column:
            for each, colour in zip(batches, colours, strict=True):
                shown = each[canvas.thinned(len(each))]
                axes.scatter(shown[:, column], shown[:, row], 8, colour, linewidths=0)
    return grid
