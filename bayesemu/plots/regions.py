"""Plots of the regions that `KernelMixture` found."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from bayesemu.emulator.emulator import Emulator, runs_of
from bayesemu.errors import InputError
from bayesemu.plots import canvas
from bayesemu.plots.response import SCAN_POINTS, sweep
from bayesemu.runtime import float64
from bayesemu.zoo.kernel_mixture.emulator import MixtureEmulator, learned_regions

COLOURS = np.array(
    [canvas.MAIN, canvas.ALERT, "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000"]
)


def _mixture(emulator: Emulator) -> MixtureEmulator:
    if not isinstance(emulator, MixtureEmulator):
        raise InputError("Only an emulator from KernelMixture has regions to plot.")
    return emulator


@float64()
def errors_by_region(
    emulator: Emulator, *, output: str | None = None, ax: Any = None
) -> np.ndarray:
    """The stationary fit's errors against each input, coloured by their heaviest region.

    Args:
        emulator: A fitted `KernelMixture`.
        output: Its name, if there are several.
        ax: Matplotlib axes, one for each panel. By default, a new figure.

    Returns:
        The axes, one for each panel.

    Examples:
        >>> be.plots.errors_by_region(mixture)
    """
    mixture = learned_regions(_mixture(emulator), output)
    assert mixture.history is not None
    inputs = mixture.runs.inputs
    heaviest = mixture.weights(mixture.runs.x).argmax(axis=1)
    panels = canvas.several_axes(ax, len(inputs.names))
    for axes, name, column in zip(panels, inputs.names, mixture.runs.x.T, strict=True):
        axes.axhline(0, color=canvas.NEUTRAL, linewidth=0.6)
        for region in range(mixture.regions.count):
            own = heaviest == region
            colour = COLOURS[region % COLOURS.size]
            errors = mixture.history.errors[own]
            axes.scatter(column[own], errors, 14, colour, label=f"region {region + 1}")
        canvas.label_input(axes.xaxis, inputs, name)
    canvas.label_left(panels, "standardised error")
    panels[0].legend(frameon=False, fontsize="small")
    return panels


def region_weights(
    emulator: Emulator,
    x: str,
    y: str | None = None,
    *,
    region: int | None = None,
    at: Mapping[str, float] | None = None,
    ax: Axes | None = None,
    **where: Any,
) -> Axes:
    """Each region's weight over one input, or one region's over two: by default the roughest.

    Args:
        emulator: A fitted `KernelMixture`.
        x: The input that runs across.
        y: Any input that runs up.
        region: Its number, from 1.
        at: Values for the other inputs, which are otherwise in mid range.
        ax: The matplotlib axes to draw on. By default, a new figure.
        **where: Labels to show, such as output="rain" or time=2100.

    Returns:
        The axes.

    Examples:
        >>> be.plots.region_weights(mixture, "sensitivity", "aerosol_scale")
    """
    names = [x] if y is None else [x, y]
    inputs = runs_of(emulator).inputs
    points, lines = sweep(emulator, names, SCAN_POINTS, at)
    chosen = canvas.choose(runs_of(emulator).layout, where, [])
    weights = _mixture(emulator).region_weights(points)[chosen]
    weights = weights[:, weights.values.any(axis=0)]
    labels = weights["region"].values.tolist()
    if region is not None and region not in labels:
        raise InputError(
            f"There is no region {region!r}. They are numbered from 1 to {labels[-1]}."
        )
    axes = canvas.one_axes(ax, 5.6, 4.2)
    canvas.label_input(axes.xaxis, inputs, x)
    if y is None:
        for label in labels if region is None else [region]:
            colour = COLOURS[(label - 1) % COLOURS.size]
            axes.plot(lines[0], weights.sel(region=label), color=colour, label=f"region {label}")
        axes.set(ylabel="weight", ylim=(-0.02, 1.02))
        axes.legend(frameon=False, fontsize="small")
        return axes
    region = region or labels[-1]
    values = weights.sel(region=region).values.reshape(SCAN_POINTS, -1).T.clip(0, 1)
    filled = axes.contourf(*lines, values, np.linspace(0, 1, 11), cmap="Oranges")
    axes.figure.colorbar(filled, ax=axes, label=f"weight of region {region}")
    first, second = runs_of(emulator).x.T[emulator.X.columns.get_indexer([x, y])]
    axes.scatter(first, second, 9, "white", edgecolors=canvas.NEUTRAL, linewidths=0.5)
    canvas.label_input(axes.yaxis, inputs, y)
    return axes
