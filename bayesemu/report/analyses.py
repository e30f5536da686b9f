"""The pages of a match and of a calibration."""

from typing import Any

import pandas as pd

from bayesemu import plots
from bayesemu.analysis.matching import Match
from bayesemu.data.files import PathLike
from bayesemu.plots.calibration import group_of, observed_outputs
from bayesemu.plots.pairwise import MOST_INPUTS
from bayesemu.report.figures import MOST_OUTPUTS, draw
from bayesemu.report.layout import Section, table_of, write_page


def write(result: Any, path: PathLike, title: str) -> None:
    if isinstance(result, Match):
        _of_match(result, path, title or "History match")
    else:
        _of_calibration(result, path, title or "Calibration")


def _of_match(match: Match, path: PathLike, title: str) -> None:
    left, ranges = not match.points.empty, match.points.agg(["min", "median", "max"]).T
    ranges["least implausible"] = match.best.iloc[0]
    caption = "Below the diagonal, the share that is left. Above it, the least implausibility."
    pictures = [draw(caption, plots.optical_depth, match)] if len(ranges) <= MOST_INPUTS else []
    ruled_out = table_of(
        "The share that each would rule out by itself", match.ruled_out.head(20).to_frame()
    )
    sections = [
        Section("What is left", [], [table_of("Inputs", ranges.rename_axis("input"))], pictures),
        Section("Observations", [], [ruled_out], []),
    ]
    summary = "Inputs at which the simulator would miss the observations are ruled out"
    write_page(path, title, summary, left, str(match).splitlines(), [], sections)


def quantiles_of(data: Any) -> pd.DataFrame:
    """Of each input that was free."""
    draws = group_of(data, "posterior")
    table = draws[[name for name in draws if draws[name].ndim == 2]].to_dataframe()
    return table.describe([0.025, 0.5, 0.975]).T.drop(columns=["count", "min", "max"])


def _of_calibration(data: Any, path: PathLike, title: str) -> None:
    said, table = group_of(data, "posterior").attrs, quantiles_of(data).rename_axis("input")
    caption = (
        "The darker region holds half of the posterior, and the lighter 95%. The axes span "
        "the priors."
    )
    pairs = [draw(caption, plots.posterior_pairs, data)] if 0 < len(table) <= MOST_INPUTS else []
    against = [
        draw(
            "The calibrated simulator should pass through the observations.",
            plots.projections,
            data,
            output=name,
        )
        for name in observed_outputs(data)[:MOST_OUTPUTS]
    ]
    sections = [
        Section("Inputs", [], [table_of("Posterior", table)], pairs),
        Section("Projections", [], [], against),
    ]
    doubts = said["warnings"].splitlines()
    verdict = [
        *(doubts or ["The chains agree, and some inputs fit the observations."]),
        f"{said['convergence']}.",
    ]
    write_page(
        path, title, f"Calibrated to {said['observations']}", not doubts, verdict, [], sections
    )
