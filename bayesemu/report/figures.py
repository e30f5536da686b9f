"""The report's pictures. Which are drawn follows from the shape of the data."""

import base64
import io
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesemu import plots
from bayesemu.analysis.influence import influence
from bayesemu.emulator.emulator import Emulator, posterior_of, runs_of
from bayesemu.errors import quietly
from bayesemu.plots.canvas import off_screen, several_axes
from bayesemu.plots.maps import map_dimensions
from bayesemu.plots.response import sweep
from bayesemu.posterior.tree import find
from bayesemu.validation.validation import Validation, scored_of
from bayesemu.zoo.field_pca.posterior import FieldPosterior
from bayesemu.zoo.kernel_mixture.process import MixturePosterior

MOST_OUTPUTS = 6
MOST_SCANS = 4
LEAST_SHARE = 0.01
DOTS_PER_INCH = 110

Kinds = list[tuple[str, Callable[..., Any]]]  # Captions and plots.


class Picture(NamedTuple):
    caption: str
    png: str  # In base 64.
    width: int


def draw(caption: str, plot: Callable[..., Any], *arguments: Any, **where: Any) -> Picture:
    with off_screen(), quietly():  # A font may lack the letters in a name.
        figure = np.ravel(plot(*arguments, **where))[0].figure
        buffer = io.BytesIO()
        figure.savefig(buffer, format="png", dpi=DOTS_PER_INCH)
    caption = f"{where['output']}: {caption}" if "output" in where else caption
    encoded = base64.b64encode(buffer.getvalue()).decode()
    return Picture(caption, encoded, round(85 * figure.get_figwidth()))


def _outputs(emulator: Emulator, validation: Validation | None = None) -> list[dict[str, Any]]:
    """Selections of the outputs to draw: those that vary, and of too many the worst."""
    runs = runs_of(emulator)
    outputs = runs.layout.by_output()
    if "" in outputs:
        return [{}]
    sd = np.ma.masked_invalid(runs.y).std(axis=0).filled(0)
    names = [name for name, cells in outputs.items() if sd[cells].any()] or [*outputs]
    if validation is not None:
        sizes = scored_of(validation).table()["rms_error"].rename(str)[names].dropna()
        names = [name for name in names if name in sizes.nlargest(MOST_OUTPUTS).index]
    return [{"output": name} for name in names[:MOST_OUTPUTS]]


def of_data(emulator: Emulator) -> list[Picture]:
    data = (emulator.X, emulator.Y)
    return [draw("The runs.", plots.ensemble, *data, **where) for where in _outputs(emulator)]


def of_model(emulator: Emulator) -> list[Picture]:
    pictures = []
    fields = find(posterior_of(emulator), FieldPosterior)
    mixtures = find(posterior_of(emulator), MixturePosterior)
    for where in _outputs(emulator):
        output = where.get("output", "")
        if output in fields and map_dimensions(runs_of(emulator).layout):
            pca = fields[output].components()
            pictures.append(draw(f"The first components {output}", plots.components, pca))
        if output in mixtures and mixtures[output].notes().loo_caveat:
            names = [*influence(emulator, output).index[:2]]
            pictures += [
                draw("The stationary fit's errors.", plots.errors_by_region, emulator, **where),
                draw("The regions.", plots.region_weights, emulator, *names, **where),
            ]
    return pictures


def of_chains(emulator: Emulator) -> list[Picture]:
    return [draw("The chains, which should overlap and show no drift.", plots.trace, emulator)]


def _pictures(emulator: Emulator, validation: Validation, kinds: Kinds) -> list[Picture]:
    places = _outputs(emulator, validation)
    return [draw(caption, plot, validation, **where) for where in places for caption, plot in kinds]


def of_fit(emulator: Emulator, validation: Validation) -> list[Picture]:
    layout = runs_of(emulator).layout
    kinds: Kinds = [("Points should lie near the line.", plots.predicted_vs_actual)]
    if map_dimensions(layout):
        kinds.append(("Where the errors are.", plots.error_map))
    elif layout.time is not None:
        kinds = [("Three runs, ranked by their RMSE.", plots.series)]
    return _pictures(emulator, validation, kinds)


def of_validation(emulator: Emulator, validation: Validation) -> list[Picture]:
    kinds: Kinds = [
        ("A slope above the line's means that intervals are too narrow.", plots.qq),
        (
            "Errors should be as large at one end of an input as at the other.",
            plots.errors_by_input,
        ),
    ]
    if validation.kind == "test-set":
        kinds.append(("Uncorrelated errors, which should mostly lie inside.", plots.pivoted_errors))
    if map_dimensions(scored_of(validation).runs.layout):
        sizes = partial(plots.error_map, show="rms_error")
        kinds.append(("Errors in predicted sds: red where intervals are too narrow.", sizes))
    if scored_of(validation).runs.layout.time is not None:
        kinds.append(("Coverage over time.", plots.coverage_over_time))
    return _pictures(emulator, validation, kinds)


def influences(emulator: Emulator, validation: Validation) -> dict[str, pd.Series]:
    names = [where.get("output", "") for where in _outputs(emulator, validation)]
    return {name: influence(emulator, name) for name in names}


def leading(shares: pd.Series, most: int) -> pd.Series:
    return shares[shares >= min(LEAST_SHARE, shares.max())].head(most)


def _scans(emulator: Emulator, names: list[str], **where: Any) -> np.ndarray:
    panels = several_axes(None, len(names))
    for axes, name in zip(panels, names, strict=True):
        plots.scan(emulator, name, ax=axes, **where)
        if axes is not panels[0]:
            axes.set(ylabel="", title="")
            axes.get_legend().remove()
    return np.asarray(panels)


def of_response(emulator: Emulator, shares: dict[str, pd.Series]) -> list[Picture]:
    pictures = []
    for output, each in [*shares.items()][:3]:
        where = {"output": output} if output else {}
        names = [*leading(each, MOST_SCANS).index]
        pictures.append(draw("Other inputs are in mid range.", _scans, emulator, names, **where))
        if map_dimensions(runs_of(emulator).layout):
            with quietly():
                middle = emulator.predict(sweep(emulator, [], 1, None)[0])
            for show in ("mean", "sd"):
                plot = partial(plots.prediction_map, show=show)
                pictures.append(draw("With every input in mid range.", plot, middle, **where))
    return pictures
