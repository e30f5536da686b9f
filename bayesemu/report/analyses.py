"""The pages of a match and of a calibration."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesemu import plots
from bayesemu.calibration.goodness import MINOR_SHARE
from bayesemu.data.labels import without_slash
from bayesemu.data.levels import to_levels
from bayesemu.data.summary import level_shares
from bayesemu.errors import InputError, listing
from bayesemu.inference.arviz_bridge import SAMPLES
from bayesemu.io.files import PathLike
from bayesemu.matching.match import Match, what_is_left
from bayesemu.plots.calibration import are_single_values, group_of, has_residuals, observed_outputs
from bayesemu.plots.experiment import has_positions
from bayesemu.report.figures import MOST_OUTPUTS, draw
from bayesemu.report.layout import Section, table_of, write_page

WORST_LISTED = 10
STATES = ("failed", "inconclusive", "passed")  # The worst first.


def write(result: Any, path: PathLike, title: str, closure: Any) -> None:
    if closure is not None and (
        isinstance(result, Match) or "verdict" not in getattr(closure, "attrs", ())
    ):
        raise InputError(
            "A calibration's validation is the result of closure_test, and a match takes none."
        )
    if isinstance(result, Match):
        _of_match(result, path, title or "History match")
    else:
        _of_calibration(result, path, title or "Calibration", closure)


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
        best = group_of(data, "constant_data")["best_point"].to_pandas().rename(without_slash)
        found = [best[numbers.columns].to_frame("best").join(_summary(numbers))]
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


def _of_fit(data: Any) -> Section:
    known = group_of(data, "constant_data")
    shares = known["error_share"].to_pandas().rename("share of the variance").to_frame()
    tables, pictures = [table_of("Where the error comes from", shares)], []
    if has_residuals(data):
        predicted = group_of(data, "posterior_predictive")
        columns = {
            "observed": group_of(data, "observed_data")["value"],
            "best draw": known["best_fit"],
            "residual in sds": predicted["residual"].isel(predicted["chi_square"].argmin(SAMPLES)),
            **{f"sd, {name}": known["error_sd"].sel(source=name) for name in shares.index},
        }
        table = pd.DataFrame({name: each.values for name, each in columns.items()})
        table.index = known.get_index("observation")
        worst = table.sort_values("residual in sds", key=abs, ascending=False).head(WORST_LISTED)
        tables.insert(0, table_of("The worst residuals", worst.loc[:, worst.any()]))
        advice = "About 19 in 20 dots should lie between the dotted lines, with no pattern."
        pictures = [draw(advice, plots.residuals, data)]
    return Section("Goodness of fit", [], tables, pictures)


def closure_table(closure: xr.Dataset) -> pd.DataFrame:
    return closure[["coverage", "width", "interval_score"]].to_dataframe()


def _by_closure(data: Any, closure: xr.Dataset | None) -> tuple[str, str]:
    """Without a closure test, the intervals are in doubt only where the emulator's error counts."""
    if closure is not None:
        return closure.attrs["status"], closure.attrs["verdict"]
    own = group_of(data, "constant_data")["error_share"].sel(source=["emulator", "run noise"])
    if own.sum() <= MINOR_SHARE or group_of(data, "predictions").sizes.get("setting", 1) > 1:
        return "passed", ""
    return "inconclusive", (
        "The intervals rest on the emulator's error bars, and no closure test has checked them. "
        "Give the result of closure_test as the report's validation, or use --closure-test."
    )


def _of_calibration(data: Any, path: PathLike, title: str, closure: xr.Dataset | None) -> None:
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
    sections.append(_of_fit(data))
    if len(errors := errors_of(data)):
        sections.append(Section("Noise and discrepancy", [], [table_of("Posterior", errors)], []))
    if has_positions(data):
        sections += _of_experiment(data, shown)
    elif are_single_values(data):
        sections.append(Section("Projections", [], [], [draw(advice, plots.projections, data)]))
    else:
        against = [draw(advice, plots.projections, data, output=name) for name in shown]
        sections.append(Section("Projections", [], [], against))
    if closure is not None:
        scores = table_of("Widths and scores are shares of each range", closure_table(closure))
        sections.append(Section("Closure test", [], [scores], []))
    doubts, (status, tested) = said["warnings"].splitlines(), _by_closure(data, closure)
    state = min("failed" if doubts else said["fit_status"], status, key=STATES.index)
    verdict = [
        *doubts,
        *said["fit"].splitlines(),
        tested,
        said.get("remark"),
        f"The emulator's errors were taken as {said['emulator_error']}.",
        f"{said['convergence']}.",
    ]
    heading = f"Calibrated to {said['observations']}"
    write_page(path, title, heading, state, [*filter(None, dict.fromkeys(verdict))], [], sections)
