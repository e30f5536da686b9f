"""The report's sections, and the page that holds them."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesemu.data import summary
from bayesemu.data.naming import units_by_output
from bayesemu.data.runs import Runs
from bayesemu.emulator.emulator import Emulator, posterior_of, runs_of
from bayesemu.errors import InputError, counted, listing, quietly
from bayesemu.fits.estimates import of_uninformed
from bayesemu.inference.arviz_bridge import import_arviz
from bayesemu.io.files import PathLike, check_writable
from bayesemu.report import analyses, figures
from bayesemu.report.layout import Section, table_of, write_page
from bayesemu.validation.validation import Validation, distances_of, scored_of, summary_of
from bayesemu.validation.verdict import lines

MOST_LINES = 4
MOST_LEADING = 6


def write_report(
    emulator: Any,
    path: PathLike,
    *,
    validation: Any = None,
    title: str = "Emulator report",
) -> None:
    """Write one HTML page: whether to trust an emulator, how good it is, and which inputs matter.

    Args:
        emulator: An emulator. For a `Match`, or the result of `calibrate`, the page is of that.
        path: The HTML file.
        validation: One made by this emulator. By default it is `emulator.check()`. For a
            calibration, it is the result of `closure_test`.
        title: Of the page.

    Examples:
        >>> be.write_report(emulator, "report.html")
    """
    check_writable(path)
    if not isinstance(emulator, Emulator):
        return analyses.write(
            emulator, path, "" if title == "Emulator report" else title, validation
        )
    validation = emulator.check() if validation is None else validation
    if scored_of(validation).posterior is not posterior_of(emulator):
        raise InputError("The validation is of another emulator. Give one made by this emulator.")
    verdict = validation.verdict()
    shares = figures.influences(emulator, validation)
    sections = [
        _skill(validation),
        _leading(shares, runs_of(emulator)),
        Section("How the output responds", [], [], figures.of_response(emulator, shares)),
        Section("Predictions against the runs", [], [], figures.of_fit(emulator, validation)),
    ]
    details = [_checks(emulator, validation), _data(emulator), _model(emulator)]
    sections += [each._replace(folded=True) for each in (*details, _convergence(emulator))]
    found = lines(verdict)
    if len(found) > MOST_LINES:  # The first screen must still hold the other answers.
        sections.insert(4, Section("The whole verdict", found, [], [], folded=True))
        found = [
            *found[: MOST_LINES - 1],
            f"The whole verdict, below, has {len(found) - MOST_LINES + 1} more remarks.",
        ]
    heading = _in_words(runs_of(emulator), posterior_of(emulator).used.size)
    question = "Can I trust it?"
    write_page(path, title, heading, verdict.status, found, emulator.warnings, sections, question)


def _in_words(runs: Runs, used: int) -> str:
    names = [*units_by_output(runs.layout)]
    what = "one output" if names == ["output"] else listing(names, 4)
    over = [f"{dim} ({size:,})" for dim, size in runs.layout.cells.sizes.items() if dim != "output"]
    inputs = counted(len(runs.inputs.names), "input")
    spans = f" over {listing(over)}" if over else ""
    return f"An emulator of {what}{spans}, from {counted(used, 'run')} of {inputs}"


def _skill(validation: Validation) -> Section:
    scores = summary_of(validation)
    caption = scored_of(validation).heading()
    if len(scores) > figures.MOST_OUTPUTS:
        caption += f": the {figures.MOST_OUTPUTS} least skilled of {len(scores)} outputs"
        scores = scores.nsmallest(figures.MOST_OUTPUTS, "skill")
    table = pd.DataFrame(
        {
            "skill": scores["skill"].map(lambda each: f"{np.floor(1e3 * each) / 1e3:.3f}"),
            "typical error": scores["rmse"].map("{:.3g} ".format) + scores["units"],
            f"inside the {100 * validation.level:g}% intervals": scores["coverage"].map(
                "{:.1%}".format
            ),
        }
    )
    words = "Skill is 1 for a perfect emulator, and 0 for one no better than the mean of the runs."
    return Section("How good is it?", [words], [table_of(caption, table)], [])


def _leading(shares: dict[str, pd.Series], runs: Runs) -> Section:
    rows = {}
    for name, each in shares.items():
        strongest = figures.leading(each, MOST_LEADING).items()
        listed = ", ".join(f"{input} {min(share, 1):.0%}" for input, share in strongest)
        rows[name or next(iter(units_by_output(runs.layout)))] = listed
    table = pd.Series(rows, name="leading inputs").rename_axis("output").to_frame()
    words = (
        "Each figure is roughly the share of the output's variance that the input has a hand in. "
        "Inputs that act together both count it."
    )
    return Section("Which inputs matter?", [words], [table_of("", table)], [])


def _data(emulator: Emulator) -> Section:
    runs = runs_of(emulator)
    of_inputs = table_of("Inputs", summary.of_inputs(runs))
    tables = [of_inputs, table_of("Outputs", summary.of_outputs(runs))]
    return Section("Data", [], tables, figures.of_data(emulator))


def _model(emulator: Emulator) -> Section:
    priors = pd.Series(emulator.priors, name="prior").rename_axis("parameter").to_frame()
    tables = [table_of("Priors, in the data's units", priors)]
    notes = posterior_of(emulator).notes()
    frames = {caption: make() for caption, make in notes.tables.items()}
    tables += [table_of(caption, frame) for caption, frame in frames.items() if len(frame)]
    if len(emulator.candidates):
        caption = "Models tried, with the mean log density of a run that is left out"
        tables.append(table_of(caption, emulator.candidates.set_index("model")))
    paragraphs = [
        f"{emulator.model!r}, fitted by {emulator.method}.",
        emulator.reason,
        *notes.remarks,
    ]
    return Section("Model and priors", paragraphs, tables, figures.of_model(emulator))


def _convergence(emulator: Emulator) -> Section:
    estimates = posterior_of(emulator).estimates
    if emulator.convergence is None:
        fitted = {name: float(each.ravel()[0]) for name, each in estimates.elements().items()}
        table = pd.Series(fitted, name="value").rename_axis("parameter").to_frame()
        words = "This is a point fit: it has no chains, and ignores its parameters' uncertainty."
        return Section("Convergence", [words], [table_of("Fitted parameters", table)], [])
    chains = estimates.elements(free=True)
    draws = xr.Dataset({"p": (("chain", "draw", "parameter"), np.stack([*chains.values()], -1))})
    az = import_arviz()
    values = draws["p"].values
    index = pd.Index(list(chains), name="parameter")
    quantiles = {f"{q:.0%}": np.quantile(values, q, axis=(0, 1)) for q in (0.05, 0.5, 0.95)}
    if not emulator.convergence.from_chains:
        tables = [table_of("Posterior quantiles", pd.DataFrame(quantiles, index))]
        return Section(
            "Convergence", [str(emulator.convergence), of_uninformed(estimates)], tables, []
        )
    with quietly():
        table = pd.DataFrame(quantiles, index)
        for method in ("bulk", "tail"):
            table[f"ess_{method}"] = az.ess(draws, method=method)["p"].values.round()
        table["r_hat"] = [f"{each:.3f}" for each in az.rhat(draws)["p"].values]
    complaints = emulator.convergence.complaints() or ["The chains agree, and can be trusted."]
    tables = [table_of("Posterior quantiles, and ArviZ's diagnostics", table)]
    paragraphs = [f"{emulator.convergence}.", *complaints, of_uninformed(estimates)]
    return Section("Convergence", paragraphs, tables, figures.of_chains(emulator))


def _checks(emulator: Emulator, validation: Validation) -> Section:
    scored = scored_of(validation)
    paragraphs = [
        f"{scored.heading()}, with {100 * validation.level:g}% intervals. RMSE, CRPS and the "
        "interval score are in the data's units, and lower is better. rms_error is the size of the "
        "errors in predicted standard deviations, which should be near 1."
    ]
    tables = [table_of("Scores", summary_of(validation))]
    if validation.kind == "test-set":
        caption = (
            "Mahalanobis distance and its reference interval (medians over any times or cells)"
        )
        tables.append(table_of(caption, distances_of(validation)))
    elif validation.kind == "leave-one-out":
        how = "The parameters are not fitted again, so they have seen it."
        if validation.pareto_k is not None and not scored.posterior.notes().tuned:
            how = "The draws of the parameters are reweighted."
            if validation.pareto_k.isnull().all():
                how = "The parameters are found without its fold."
        paragraphs.append(f"Each run is left out in closed form. {how}")
    return Section("More checks", paragraphs, tables, figures.of_validation(emulator, validation))
