"""The report's sections, and the page that holds them."""

import warnings
from importlib.resources import files
from typing import Any, NamedTuple

import jinja2
import numpy as np
import pandas as pd
import xarray as xr

from bayesemu import __version__
from bayesemu.data.files import PathLike, check_writable, replacing
from bayesemu.emulator.emulator import Emulator, posterior_of, runs_of
from bayesemu.errors import InputError
from bayesemu.inference.arviz_bridge import import_arviz
from bayesemu.report import figures
from bayesemu.report.figures import Picture
from bayesemu.validation.validation import Validation, distances_of, scored_of
from bayesemu.validation.verdict import lines

MOST_ROWS = 120


class Table(NamedTuple):
    caption: str
    columns: list[str]
    rows: list[list[str]]


class Section(NamedTuple):
    heading: str
    paragraphs: list[str]
    tables: list[Table]
    pictures: list[Picture]


def write_report(
    emulator: Emulator,
    path: PathLike,
    *,
    validation: Validation | None = None,
    title: str = "Emulator report",
) -> None:
    """Write a page with the data, the model, its convergence, a validation and the verdict.

    The validation is leave-one-out, unless another of this emulator is given.
    """
    check_writable(path)
    validation = emulator.loo() if validation is None else validation
    if scored_of(validation).posterior is not posterior_of(emulator):
        raise InputError("The validation is of another emulator. Give one made by this emulator.")
    verdict = validation.verdict()
    sections = [
        _data(emulator),
        _model(emulator),
        _convergence(emulator),
        _checks(emulator, validation),
    ]
    sections.append(Section("Response", [], [], figures.of_response(emulator, validation)))
    template = files("bayesemu.report").joinpath("page.html").read_text(encoding="utf-8")
    page = jinja2.Template(template, autoescape=True, undefined=jinja2.StrictUndefined).render(
        title=title,
        summary=str(emulator).splitlines()[0],
        passed=verdict.passed,
        verdict=lines(verdict),
        warnings=emulator.warnings,
        sections=sections,
        version=__version__,
    )
    with replacing(path) as temporary:
        temporary.write_text(page, encoding="utf-8")


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return "" if np.isnan(value) else f"{value:.{4 if not 0.999 < value < 1 else 7}g}"
    return ", ".join(map(str, value)) if isinstance(value, tuple) else str(value)


def _table(caption: str, frame: pd.DataFrame) -> Table:
    if len(frame) > MOST_ROWS:
        caption += f" (the first {MOST_ROWS} of {len(frame):,} rows)"
    rows = [[_cell(each) for each in row] for row in frame.head(MOST_ROWS).itertuples()]
    return Table(caption, [str(frame.index.name or ""), *map(str, frame.columns)], rows)


def _data(emulator: Emulator) -> Section:
    runs = runs_of(emulator)
    inputs = emulator.X.agg(["min", "mean", "max"]).T.rename_axis("input")
    inputs["units"] = [runs.inputs.units.get(name, "") for name in inputs.index]
    outputs = {}
    for name, cells in runs.layout.by_output().items():
        values = np.ma.masked_invalid(runs.y[:, cells])
        outputs[name or runs.layout.cells.name or "output"] = {
            "runs": int(values.count(axis=1).astype(bool).sum()),
            "values per run": cells.size,
            **{each: float(getattr(values, each)()) for each in ("min", "mean", "max")},
        }
    tables = [
        _table("Inputs", inputs),
        _table("Outputs", pd.DataFrame.from_dict(outputs, orient="index").rename_axis("output")),
    ]
    return Section("Data", [], tables, figures.of_data(emulator))


def _model(emulator: Emulator) -> Section:
    priors = pd.Series(emulator.priors, name="prior").rename_axis("parameter").to_frame()
    tables = [_table("Priors, in the data's units", priors)]
    tables += [_table(caption, frame) for caption, frame in posterior_of(emulator).tables().items()]
    if len(emulator.candidates):
        caption = "Models tried, with the mean log density of a run that is left out"
        tables.append(_table(caption, emulator.candidates.set_index("model")))
    paragraphs = [
        f"{emulator.model!r}, fitted by {emulator.method}.",
        emulator.reason,
        *posterior_of(emulator).remarks(),
    ]
    return Section("Model and priors", paragraphs, tables, figures.of_model(emulator))


def _convergence(emulator: Emulator) -> Section:
    if emulator.convergence is None:
        fitted = {
            name: float(each.ravel()[0]) for name, each in posterior_of(emulator).elements().items()
        }
        table = pd.Series(fitted, name="value").rename_axis("parameter").to_frame()
        words = "This is a point fit: it has no chains, and ignores its parameters' uncertainty."
        return Section("Convergence", [words], [_table("Fitted parameters", table)], [])
    chains = posterior_of(emulator).chains()
    draws = xr.Dataset({"p": (("chain", "draw", "parameter"), np.stack([*chains.values()], -1))})
    az, values = import_arviz(), draws["p"].values
    index = pd.Index(list(chains), name="parameter")
    quantiles = {f"{q:.0%}": np.quantile(values, q, axis=(0, 1)) for q in (0.05, 0.5, 0.95)}
    if not emulator.convergence.from_chains:
        tables = [_table("Posterior quantiles", pd.DataFrame(quantiles, index))]
        return Section("Convergence", [str(emulator.convergence)], tables, [])
    with warnings.catch_warnings(action="ignore"):
        table = pd.DataFrame(
            {
                **quantiles,
                "ess_bulk": az.ess(draws, method="bulk")["p"].values.round(),
                "ess_tail": az.ess(draws, method="tail")["p"].values.round(),
                "r_hat": [f"{each:.3f}" for each in az.rhat(draws)["p"].values],
            },
            index,
        )
    complaints = emulator.convergence.complaints() or ["The chains agree, and can be trusted."]
    tables = [_table("Posterior quantiles, and ArviZ's diagnostics", table)]
    paragraphs = [f"{emulator.convergence}.", *complaints]
    return Section("Convergence", paragraphs, tables, figures.of_chains(emulator))


def _checks(emulator: Emulator, validation: Validation) -> Section:
    scored = scored_of(validation)
    paragraphs = [
        f"{scored.heading()}, with {100 * validation.level:g}% intervals. RMSE, CRPS and the "
        "interval score are in the data's units, and lower is better. rms_error is the size of the "
        "errors in predicted standard deviations, which should be near 1."
    ]
    tables = [_table("Scores", scored.table())]
    if validation.kind == "test-set":
        caption = (
            "Mahalanobis distance and its reference interval (medians over any times or cells)"
        )
        tables.append(_table(caption, distances_of(validation)))
    elif validation.kind == "leave-one-out":
        how = "The parameters are not fitted again, so they have seen it."
        if validation.pareto_k is not None and not scored.posterior.is_tuned():
            how = "The draws of the parameters are reweighted."
            how = how if validation.pareto_k.any() else "The parameters are found without its fold."
        paragraphs.append(f"Each run is left out in closed form. {how}")
    return Section("Validation", paragraphs, tables, figures.of_validation(emulator, validation))
