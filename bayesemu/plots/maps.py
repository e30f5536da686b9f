"""Maps of fields, of their predictions and of their errors."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator

from bayesemu.data.outputs import Layout
from bayesemu.data.pca import WeightedPCA, layout_of_components
from bayesemu.data.sphere import eastwards, find_axis
from bayesemu.emulator.prediction import Prediction, layout_of
from bayesemu.errors import InputError, check_choice, check_count
from bayesemu.plots import canvas
from bayesemu.validation.validation import Validation, scored_of


def map_dimensions(layout: Layout) -> list[str]:
    """Name the axes to draw upwards and across: lat and lon, or the last two, or none."""
    found = [find_axis(layout.cells, kind) for kind in ("lat", "lon")]
    plain = [dim for dim in layout.dims if dim not in ("output", "site", layout.time)]
    plain = [dim for dim in plain if layout.cells[dim].dtype.kind in "iuf"]
    if all(found):
        return [dim for dim in found if dim]
    return plain[-2:] if len(plain) > 1 else []


def _select(field: xr.DataArray, layout: Layout, where: dict[str, Any]) -> tuple[xr.DataArray, str]:
    dims = map_dimensions(layout)
    if not dims or set(dims) & set(where):
        raise InputError("A map needs two whole dimensions of Y, such as latitude and longitude.")
    positions = canvas.choose(layout, where, dims)
    place = canvas.place_label(layout.cells[positions], layout)
    return field[positions].transpose(..., *dims), place


def _degrees(sides: str, value: float, _: int) -> str:
    """Write an angle as in 60°W, with no letter at 0° or 180°."""
    turned = round((value + 180) % 360 - 180, 8)
    return f"{abs(turned):g}°{sides[int(turned < 0)] if turned % 180 else ''}"


def _draw(axes: Axes, field: xr.DataArray, label: str, centre: float | None = None) -> Axes:
    up, across = field.dims
    field = field.sortby([up, across])
    positions = field[across].values
    if across == find_axis(field, "lon") and not (turned := eastwards(positions))[2]:
        field = field.isel({across: turned[0]})
        positions = turned[1] - 360 * (turned[1][0] > 180)
    colours: dict[str, Any] = {}
    if centre is not None:
        reach = max(float(np.abs(field - centre).max()), 1e-300)
        colours = {"cmap": "RdBu_r", "vmin": centre - reach, "vmax": centre + reach}
    on_globe = (up, across) == (find_axis(field, "lat"), find_axis(field, "lon"))
    if projected := on_globe and hasattr(axes, "coastlines"):
        from cartopy import crs

        colours["transform"] = crs.PlateCarree()
    mesh = axes.pcolormesh(
        positions, field[up], field, shading="nearest", rasterized=True, **colours
    )
    axes.set_facecolor("0.85")
    axes.figure.colorbar(mesh, ax=axes, label=label, shrink=0.7 if projected else 1)
    if not on_globe:
        axes.set(xlabel=canvas.axis_label(field[across]), ylabel=canvas.axis_label(field[up]))
    elif not projected:
        for axis, sides in ((axes.xaxis, "EW"), (axes.yaxis, "NS")):
            axis.set_major_locator(MaxNLocator(6, steps=[1, 1.5, 3, 6, 10]))
            axis.set_major_formatter(FuncFormatter(partial(_degrees, sides)))
    return axes


def prediction_map(
    prediction: Prediction,
    *,
    show: str = "mean",
    run: Any = None,
    ax: Axes | None = None,
    **where: Any,
) -> Axes:
    """The "mean" or the "sd" of one predicted run: the first, unless its key is given.

    Args:
        prediction: Of maps.
        show: "mean" or "sd".
        run: Its key.
        ax: The matplotlib or cartopy axes to draw on. By default, a new figure.
        **where: Labels to show, such as output="rain" or time=2100.

    Returns:
        The axes.

    Examples:
        >>> be.plots.prediction_map(field.predict(X_new), show="sd")
    """
    check_choice("value of show", show, ["mean", "sd"])
    keys = [str(key) for key in prediction.mean["run"].values]
    check_choice("run", keys[0] if run is None else str(run), keys)
    field = getattr(prediction, show)[0 if run is None else keys.index(str(run))]
    field, place = _select(field, layout_of(prediction), where)
    axes = _draw(canvas.one_axes(ax, 6, 3.2), field, canvas.output_label(field, f"{show} of "))
    axes.set_title(place)
    return axes


def error_map(
    validation: Validation, *, show: str = "rmse", ax: Axes | None = None, **where: Any
) -> Axes:
    """Any of the validation's scores in each cell, such as "rmse", "coverage" or "rms_error".

    Args:
        validation: From `loo`, `validate` or `cross_validate`.
        show: The score's name.
        ax: The matplotlib or cartopy axes to draw on. By default, a new figure.
        **where: Labels to show, such as output="rain" or time=2100.

    Returns:
        The axes.

    Examples:
        >>> be.plots.error_map(field.loo())
    """
    layout = scored_of(validation).runs.layout
    scores = validation.scores(layout.dims)
    check_choice("value of show", show, scores)
    field, place = _select(scores[show], layout, where)
    centre = {"coverage": validation.level, "rms_error": 1.0}.get(show)
    cells = _select(layout.cells, layout, where)[0]
    label = show if centre else canvas.output_label(cells, f"{show} of ")
    axes = _draw(canvas.one_axes(ax, 6, 3.2), field, label, centre)
    axes.set_title(place)
    return axes


def components(pca: WeightedPCA, count: int = 4, *, ax: Any = None, **where: Any) -> np.ndarray:
    """The first patterns, each times the sd of its scores. Take them from `emulator.pca()`.

    Args:
        pca: The fitted components.
        count: How many.
        ax: Matplotlib axes, one for each panel. By default, a new figure.
        **where: Labels to show, such as output="rain" or time=2100.

    Returns:
        The axes, one for each panel.

    Examples:
        >>> be.plots.components(field.pca(), 2)
    """
    check_count("count", count, 1)
    if not isinstance(pca, WeightedPCA):
        raise InputError("components takes a fitted WeightedPCA, such as `emulator.pca()`.")
    layout = layout_of_components(pca)
    shares = pca.explained_variance.values[:count]
    fields, _ = _select(pca.patterns * pca.sd, layout, where)
    panels = canvas.several_axes(ax, shares.size, most=2)
    for at, (axes, share) in enumerate(zip(panels, shares, strict=True)):
        _draw(axes, fields[at], canvas.output_label(layout.cells), 0.0)
        axes.set_title(f"component {at + 1}: {share:.1%} of the variance", fontsize="medium")
    return panels
