"""Plots. Each draws on the matplotlib axes `ax`, or on a new figure, and returns the axes.

Keywords such as `output="rain"` or `time=2100` choose what is shown.
"""

from bayesemu.plots.checks import (
    coverage_over_time,
    errors_by_input,
    pivoted_errors,
    predicted_vs_actual,
    qq,
    series,
)
from bayesemu.plots.pairwise import pairs
from bayesemu.plots.regions import errors_by_region, region_weights
from bayesemu.plots.response import ensemble, scan, surface, trace

__all__ = [
    "coverage_over_time",
    "ensemble",
    "errors_by_input",
    "pairs",
    "pivoted_errors",
    "predicted_vs_actual",
    "qq",
    "errors_by_region",
    "region_weights",
    "scan",
    "series",
    "surface",
    "trace",
]
