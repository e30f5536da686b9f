"""The pages of a match and of a calibration."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesemu import plots
from bayesemu.data.levels import to_levels
from bayesemu.data.summary import level_shares
from bayesemu.errors import listing
from bayesemu.inference.arviz_bridge import SAMPLES
from bayesemu.io.files import PathLike
from bayesemu.matching.match import Match, what_is_left
from bayesemu.plots.calibration import are_single_values, group_of, observed_outputs
from bayesemu.plots.experiment import has_positions
from bayesemu.report.figures import MOST_OUTPUTS, draw
from bayesemu.report.layout import Section, table_of, write_page


def write(result: Any, path: PathLike, title: str) -> None:
    if isinstance(result, Match):
        _of_match(result, path, title or "History match")
    else:
        _of_calibration(result, path, title or "Calibration")


def _of_match(match: Match, path: PathLike, title: str) -> None:
    caption = "Below the diagonal, the share that is left. Above it, the least implausibility."
    pictures = [draw(caption, plots.optical_depth, match)]
    strongest = match.ruled_out.head(20).to_frame()
    ruled_out = table_of("The share that each would rule out by itself", strongest)
    left = Section("What is left", [], [table_of("Inputs", what_is_left(match))], pictures)
    sections = [left, Section("Observations", [], [ruled_out], [])]
    if len(history := match.history) > 1:
        history["wrongly_ruled_out"] = history["wrongly_ruled_out"].map(listing)
        advice = "Once most new runs fit, further waves will rule out little more."
        picture = draw(advice, plots.waves, match)
        sections.append(Section("Waves", [], [table_of("Each wave", history)], [picture]))
    summary = "Inputs at which the simulator would miss the observations are ruled out"
    state = "failed" if match.points.empty else "passed"
    write_page(path, title, summary, state, str(match).splitlines(), [], sections)


def draws_of(data: Any) -> pd.DataFrame:
    """Tabulate the draws of each input that was free, with levels by their names."""
    draws = group_of(data, "posterior")
    table = draws[[name for name in draws if draws[name].ndim == 2]].to_dataframe()
    return to_levels(
        table,
        {
            name: tuple(draws[name].attrs["levels"])
            for name in table
            if "levels" in draws[name].attrs
        },
    )


def quantiles_of(data: Any) -> pd.DataFrame:
    """Tabulate each input's quantiles, and the probability of each level as its mean."""
    draws = draws_of(data)
    numbers = draws.select_dtypes("number")
    shares = level_shares(draws.select_dtypes(exclude="number"))
    found = []
    if numbers.shape[1]:
        found = [_summary(numbers)]
    return pd.concat([*found, shares.to_frame("mean")] if len(shares) or not found else found)


def errors_of(data: Any) -> pd.DataFrame:
    """Tabulate the quantiles of each parameter of the noise and of the discrepancy."""
    draws = {
        f"{name}[{own[each.dims[-1]].item()}]": own.values.ravel()
        for name, each in group_of(data, "posterior").items()
        if each.ndim == 3
        for own in each.transpose(each.dims[-1], ...)
        if np.ptp(own.values)
    }
    return _summary(pd.DataFrame(draws)).rename_axis("parameter") if draws else pd.DataFrame()


def predictions_of(data: Any) -> pd.DataFrame:
    """Tabulate each prediction's mean, sd and 95% interval, with a row for each of its labels."""
    tables = []
    for name, draws in group_of(data, "predictions").items():
        lower, upper = draws.quantile([0.025, 0.975], SAMPLES).values
        mean = draws.mean(SAMPLES)
        ends = {"lower": mean.copy(data=lower), "upper": mean.copy(data=upper)}
        summary = xr.Dataset({"mean": mean, "sd": draws.std(SAMPLES), **ends})
        table = summary.expand_dims(prediction=[name]).to_dataframe().reset_index()
        tables.append(table[[*table.columns.difference([*summary], sort=False), *summary]])
    return pd.concat(tables, ignore_index=True)


def _summary(draws: pd.DataFrame) -> pd.DataFrame:
    return draws.describe([0.025, 0.5, 0.975]).T.drop(columns=["count", "min", "max"])


def _of_experiment(data: Any, outputs: list[str]) -> list[Section]:
    advice = (
        "Intervals are of 95%. Reality is the simulator plus its discrepancy, and should pass "
        "through the measurements. A line joins settings that differ in that one control alone."
    )
    measured = [draw(advice, plots.measurements, data, output=name) for name in outputs]
    sections = [Section("Measurements", [], [], measured)]
    if group_of(data, "posterior_predictive")["discrepancy"].std() > 1e-50:
        advice = "Where the interval leaves out 0, no inputs make the simulator right."
        pictures = [draw(advice, plots.discrepancy, data, output=name) for name in outputs]
        sections.append(Section("Discrepancy", [], [], pictures))
    return sections


def _of_calibration(data: Any, path: PathLike, title: str) -> None:
    said = group_of(data, "posterior").attrs
    table = quantiles_of(data).rename_axis("input")
    caption = (
        "The darker region holds half of the posterior, and the lighter 95%. The axes span "
        "the priors."
    )
    pairs = [draw(caption, plots.posterior_pairs, data)] if len(table) else []
    advice = "The calibrated simulator should pass through the observations."
    shown = observed_outputs(data)[:MOST_OUTPUTS]
    sections = [Section("Inputs", [], [table_of("Posterior", table)] if len(table) else [], pairs)]
    if len(errors := errors_of(data)):
        sections.append(Section("Noise and discrepancy", [], [table_of("Posterior", errors)], []))
    if has_positions(data):
        sections += _of_experiment(data, shown)
    elif are_single_values(data):
        sections.append(Section("Projections", [], [], [draw(advice, plots.projections, data)]))
    else:
        against = [draw(advice, plots.projections, data, output=name) for name in shown]
        sections.append(Section("Projections", [], [], against))
    doubts = said["warnings"].splitlines()
    verdict = [
        *(doubts or ["The chains agree, and some inputs fit the observations."]),
        *filter(None, [said.get("remark")]),
        f"The emulator's errors were taken as {said['emulator_error']}.",
        f"{said['convergence']}.",
    ]
    heading = f"Calibrated to {said['observations']}"
    write_page(path, title, heading, "failed" if doubts else "passed", verdict, [], sections)
