"""Plots. Each draws on the matplotlib axes `ax`, or on a new figure, and returns the axes.

Keywords such as `output="rain"` or `time=2100` choose what is shown.
"""

from bayesemu.plots.calibration import posterior_pairs, projections, residuals
from bayesemu.plots.checks import (
    coverage_over_time,
    errors_by_input,
    pivoted_errors,
    predicted_by_input,
    predicted_vs_actual,
    qq,
    series,
)
from bayesemu.plots.experiment import discrepancy, measurements
from bayesemu.plots.front import pareto_front
from bayesemu.plots.maps import components, error_map, prediction_map
from bayesemu.plots.matching import optical_depth, waves
from bayesemu.plots.pairwise import pairs
from bayesemu.plots.regions import errors_by_region, region_weights
from bayesemu.plots.response import ensemble, scan, surface, trace
from bayesemu.plots.sensitivity import main_effects, sobol_heat_map, sobol_indices

__all__ = [
    "components",
    "coverage_over_time",
    "discrepancy",
    "ensemble",
    "error_map",
    "errors_by_input",
    "errors_by_region",
    "main_effects",
    "measurements",
    "optical_depth",
    "pairs",
    "pareto_front",
    "pivoted_errors",
    "posterior_pairs",
    "predicted_by_input",
    "predicted_vs_actual",
    "prediction_map",
    "projections",
    "qq",
    "region_weights",
    "residuals",
    "scan",
    "series",
    "sobol_heat_map",
    "sobol_indices",
    "surface",
    "trace",
    "waves",
]
