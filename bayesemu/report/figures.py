"""The report's pictures. Which are drawn follows from the shape of the data."""

import base64
import io
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import rankdata

from bayesemu import plots
from bayesemu.emulator.emulator import Emulator, posterior_of, runs_of
from bayesemu.errors import quietly
from bayesemu.plots.canvas import off_screen
from bayesemu.plots.maps import map_dimensions
from bayesemu.plots.response import sweep
from bayesemu.validation.validation import Validation, scored_of

MOST_OUTPUTS = 6
DOTS_PER_INCH = 110


class Picture(NamedTuple):
    caption: str
    png: str  # In base 64.
    width: int


def draw(caption: str, plot: Callable[..., Any], *arguments: Any, **where: Any) -> Picture:
    with off_screen(), quietly():  # A font may lack the letters in a name.
        figure, buffer = np.ravel(plot(*arguments, **where))[0].figure, io.BytesIO()
        figure.savefig(buffer, format="png", dpi=DOTS_PER_INCH)
    caption = f"{where['output']}: {caption}" if "output" in where else caption
    return Picture(
        caption, base64.b64encode(buffer.getvalue()).decode(), round(85 * figure.get_figwidth())
    )


def _outputs(emulator: Emulator, validation: Validation | None = None) -> list[dict[str, Any]]:
    """Selections of the outputs to draw: those that vary, and of too many the worst."""
    runs = runs_of(emulator)
    outputs = runs.layout.by_output()
    if "" in outputs:
        return [{}]
    spread = np.ma.masked_invalid(runs.y).std(axis=0).filled(0)
    names = [name for name, cells in outputs.items() if spread[cells].any()] or [*outputs]
    if validation is not None:
        sizes = scored_of(validation).table()["rms_error"].rename(str)[names].dropna()
        names = [name for name in names if name in sizes.nlargest(MOST_OUTPUTS).index]
    return [{"output": name} for name in names[:MOST_OUTPUTS]]


def of_data(emulator: Emulator) -> list[Picture]:
    return [
        draw("The runs.", plots.ensemble, emulator.X, emulator.Y, **where)
        for where in _outputs(emulator)
    ]


def of_model(emulator: Emulator) -> list[Picture]:
    pictures = []
    if hasattr(emulator, "pca") and map_dimensions(runs_of(emulator).layout):
        for where in _outputs(emulator):
            pca = emulator.pca(where.get("output"))
            pictures.append(
                draw(f"The first components {where.get('output', '')}", plots.components, pca)
            )
    if posterior_of(emulator).optimism() and hasattr(emulator, "region_weights"):
        for where in _outputs(emulator):
            names = _by_influence(emulator, where)[:2]
            pictures += [
                draw("The stationary fit's errors.", plots.errors_by_region, emulator, **where),
                draw("The regions.", plots.region_weights, emulator, *names, **where),
            ]
    return pictures


def of_chains(emulator: Emulator) -> list[Picture]:
    return [draw("The chains, which should overlap and show no drift.", plots.trace, emulator)]


def of_validation(emulator: Emulator, validation: Validation) -> list[Picture]:
    kinds: list[tuple[str, Callable[..., Any]]] = [
        ("Points should lie near the line.", plots.predicted_vs_actual),
        ("A slope above the line's means that intervals are too narrow.", plots.qq),
        (
            "Errors should be as large at one end of an input as at the other.",
            plots.errors_by_input,
        ),
    ]
    if validation.kind == "test-set":
        kinds.append(("Uncorrelated errors, which should mostly lie inside.", plots.pivoted_errors))
    if map_dimensions(scored_of(validation).runs.layout):
        kinds.append(("Where the errors are.", plots.error_map))
        sizes = partial(plots.error_map, show="rms_error")
        kinds.append(("Errors in predicted sds: red where intervals are too narrow.", sizes))
    if scored_of(validation).runs.layout.time is not None:
        kinds.append(("Three runs, ranked by their RMSE.", plots.series))
        kinds.append(("Coverage over time.", plots.coverage_over_time))
    return [
        draw(caption, plot, validation, **where)
        for where in _outputs(emulator, validation)
        for caption, plot in kinds
    ]


def of_response(emulator: Emulator, validation: Validation) -> list[Picture]:
    pictures = []
    for where in _outputs(emulator, validation)[:3]:
        names = _by_influence(emulator, where)
        held = "Other inputs are in mid range."
        pictures += [draw(held, plots.scan, emulator, name, **where) for name in names[:1]]
        if len(names) > 1:
            pictures.append(draw(held, plots.surface, emulator, *names[:2], **where))
        if map_dimensions(runs_of(emulator).layout):
            middle = emulator.predict(sweep(emulator, [], 1, None)[0])
            for show in ("mean", "sd"):
                plot = partial(plots.prediction_map, show=show)
                pictures.append(draw("With every input in mid range.", plot, middle, **where))
    return pictures


def _by_influence(emulator: Emulator, where: dict[str, Any]) -> list[str]:
    """The inputs that vary, by their rank correlation with the output."""
    runs = runs_of(emulator)
    y = np.ma.masked_invalid(runs.y[:, runs.layout.by_output()[where.get("output", "")]])
    ranks = rankdata(runs.x, axis=0) - (runs.count + 1) / 2
    strength = np.linalg.norm(ranks.T @ (y - y.mean(axis=0)).filled(0), axis=1)
    return [runs.inputs.names[at] for at in np.argsort(-strength) if ranks[:, at].any()]
