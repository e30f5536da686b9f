"""A t process that learns how the simulator departs from being stationary."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import numpyro

from bayesemu.data.labels import time_axis
from bayesemu.data.outputs import Layout
from bayesemu.data.runs import Runs
from bayesemu.emulator.process_model import ProcessBinding, Saved
from bayesemu.errors import InputError, Unfittable, check_choice, listing
from bayesemu.kernels import Linear, Matern32, Matern52, Modulated, Warped
from bayesemu.kernels.family import Family
from bayesemu.process import levels
from bayesemu.process.density import Density, Setup
from bayesemu.process.levels import over_levels
from bayesemu.process.parameters import Declaration, Facts, ParameterTable, Priors, Row
from bayesemu.process.priors import Prior, centred_normal, log_normal
from bayesemu.process.regression import Regression, flat_regression
from bayesemu.process.settings import CORRELATION, NOT_NEGATIVE, POSITIVE, REAL
from bayesemu.process.trend import Trend, own_trend, parse_terms, usable_terms
from bayesemu.solvers.solver import DENSE
from bayesemu.zoo import stationary
from bayesemu.zoo.adaptive_gp.process import SkewedRuns, SkewedT
from bayesemu.zoo.adaptive_gp.shape import Shape, shape_of, spans_decades
from bayesemu.zoo.series_gp.model import varying_rho
from bayesemu.zoo.series_gp.varying import VaryingRuns, VaryingSeries, varying_runs

WARP_SD = 0.7
SKEW_SD = 0.5
SLOPE_SD = 0.5


def adaptive_gp(runs: Any, priors: Priors, correlation: Family, shape: Shape) -> None:
    """It has warped inputs, two scales, a variance that changes, and a skewed output."""
    lengthscale = priors.sample("lengthscale") / shape.span
    fine = lengthscale * priors.sample("fine_scale") * priors.sample("fine_stretch")
    kernel = correlation(lengthscale) + priors.sample("fine_share") * Matern32(fine)
    if shape.extra == "ridge":
        direction = priors.sample("ridge")[:, None]
        kernel += priors.sample("ridge_share") * Warped(Matern52(1.0), lambda u: u @ direction)
    if shape.extra == "additive":
        sizes = priors.sample("additive_size")
        decay = priors.sample("additive_decay")
        kernel += Warped(Linear(), partial(shape.polynomials, sizes, decay))
    kernel = Warped(kernel, partial(shape.warped, priors.sample("warp")))
    runs, noise = runs.with_nugget(priors.sample("nugget"))
    kernel = Modulated(kernel + noise, partial(shape.amplitude, priors.sample("variance_slope")))
    kernel = over_levels(kernel, runs, priors)
    if runs.y.ndim > 1:  # A series, whose times share the kernel.
        numpyro.sample("y", VaryingSeries(kernel, priors.sample("rho"), runs), obs=runs.y)
    else:
        numpyro.sample("y", SkewedT(kernel, priors.sample("skew"), runs), obs=runs.y)


def _for_each_input(prior: Prior, guess: Any) -> Callable[[Facts], Declaration]:
    return lambda facts: Declaration(prior, guess, facts.by_input)


def _about(median: float, log_sd: float) -> Callable[[Facts], Declaration]:
    return lambda facts: Declaration(log_normal(median, log_sd), median)


def _root_of_inputs(facts: Facts) -> float:
    """A divisor, without which many inputs together could change the variance enormously."""
    return np.sqrt(max(np.isfinite(facts.options[1].reach).sum(), 1))


def _variance_slope(facts: Facts) -> Declaration:
    return Declaration(centred_normal(SLOPE_SD / _root_of_inputs(facts)), 0.0, facts.by_input)


def _additive_size(facts: Facts) -> Declaration:
    median = 0.3 / _root_of_inputs(facts)
    return Declaration(log_normal(median, 1.5), median, facts.by_input)


def _ridge(facts: Facts) -> Declaration:
    """Start along the slope of the residuals' leading component."""
    unit = (facts.runs.x - facts.runs.x.mean(axis=0)) / facts.options[1].span
    leading = np.linalg.svd(facts.prepared.standard, full_matrices=False)[0][:, 0]
    slopes = np.linalg.solve(unit.T @ unit + 0.1 * np.eye(unit.shape[1]), unit.T @ leading)
    guess = 2 * slopes / (np.linalg.norm(slopes) + 1e-300)
    return Declaration(centred_normal(1.0), guess, facts.by_input)


def _skew(facts: Facts) -> Declaration | None:
    if isinstance(facts.prepared, VaryingRuns):
        return None
    return Declaration(centred_normal(SKEW_SD) if facts.prepared.scale.all() else 0.0, 0.0)


PARAMETERS = {
    **stationary.PARAMETERS,
    "warp": Row(REAL, _for_each_input(centred_normal(WARP_SD), 0.0)),
    "variance_slope": Row(REAL, _variance_slope),
    "fine_share": Row(NOT_NEGATIVE, _about(np.exp(-5), 3.0)),
    "fine_scale": Row(POSITIVE, _about(np.exp(-1), 1.0)),
    "fine_stretch": Row(POSITIVE, _for_each_input(log_normal(1.0, 0.7), 1.0)),
    "skew": Row(REAL, _skew),
    "rho": Row(CORRELATION, varying_rho),
    **levels.PARAMETERS,
}
EXTRAS: dict[Any, dict[str, Row]] = {
    "ridge": {
        "ridge": Row(REAL, _ridge),
        "ridge_share": Row(NOT_NEGATIVE, lambda facts: Declaration(log_normal(1.0, 3.0), 10.0)),
    },
    "additive": {
        "additive_size": Row(NOT_NEGATIVE, _additive_size),
        "additive_decay": Row(NOT_NEGATIVE, _about(0.4, 0.5)),
    },
}


@dataclass(frozen=True, eq=False)
class AdaptiveBinding(ProcessBinding):
    def set_up(self, saved: Saved) -> Setup:
        return self.completed(self.model._set_up(self.runs, saved and saved["logged"]), saved)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class AdaptiveGP(stationary.StationaryModel):
    """An emulator of scalar outputs or series that learns the simulator's shape.

    Each departure from a stationary process is shrunk towards none, and `fixed` can switch it
    off.

    Args:
        extra: A further kernel. "ridge" is a function of one learned direction in the inputs,
            and "additive" is a sum of functions of one input each.
        kernel: That of the broader scale, by name.
        trend: "constant", "linear", "quadratic", a list of terms, a function of the inputs, or a
            dict by output.
        groups: Lists of inputs that share a lengthscale, or "all".
        power: That of the "power_exponential" kernel.
        priors: NumPyro distributions by parameter, in the data's units. Each may be a dict by
            input or output.
        fixed: Values by parameter, given in the same way.
        transform: "log" models the logarithms of the outputs.

    Examples:
        >>> model = be.AdaptiveGP(extra="additive")
    """

    trend: Trend = "constant"
    extra: str | None = None

    _name = "adaptive-gp"
    _binding = AdaptiveBinding
    _learns_shape = True
    _needs_runs = (
        "AdaptiveGP's skew is set by the spread of the runs. Draw from its prior with "
        "`numpyro_model`, or simulate a TProcess."
    )
    _defaults = stationary.Defaults(1.0, 1.5, 1e-4, 4.0)

    def __post_init__(self) -> None:
        if self.extra is not None:
            check_choice("extra", self.extra, EXTRAS)
        super().__post_init__()

    def _takes_noise_of_means(self, means: Runs) -> bool:
        return means.width == 1 and "nugget" not in self.fixed

    def _table(self) -> ParameterTable:
        return PARAMETERS | EXTRAS.get(self.extra, {})

    def _together(self, layout: Layout) -> tuple[str, ...]:
        return (layout.time,) if layout.time and layout.cells.sizes[layout.time] > 1 else ()

    def _family(self, runs: Runs) -> Family:
        if not (family := super()._family(runs)).is_radial:
            raise InputError(
                "AdaptiveGP's kernel is one of the distance between warped inputs. Give a name, "
                'such as "matern52".'
            )
        return family

    def _set_up(self, runs: Runs, logged: Any = None) -> Setup:
        terms = usable_terms(runs, parse_terms(own_trend(self.trend, runs), runs))
        plain = flat_regression(runs, terms.basis(), DENSE)
        by_time = runs.layout.axes(runs.layout.dims)
        logged = spans_decades(runs.x) if logged is None else np.array(logged)
        if (runs.x[:, logged] <= 0).any():
            raise Unfittable(
                f"A run is not positive in {listing(np.array(runs.inputs.names)[logged])}, of "
                "which this emulator takes logarithms. Fit all the runs afresh."
            )
        shape = shape_of(runs.x, runs.spans(), self.extra, logged)
        unused, owner = ("skew", "a scalar") if by_time else ("rho", "a series")
        if unused in {*self.fixed, *self.priors}:
            raise InputError(f"Only {owner} has a {unused}. Leave it out.")
        prepared: Regression
        if by_time:
            times, unit = time_axis(*by_time.values())
            prepared = varying_runs(plain, (times - times[0]) / unit)
        else:
            sd = np.array(runs.y.std() or 1.0)
            supported = np.array(sd**2 if runs.bounds_means else np.inf)
            prepared = SkewedRuns(**vars(plain), centre=runs.y.mean(), unit=sd, supported=supported)
        names = listing(np.array(runs.inputs.names)[logged], 40)
        return Setup(
            Density(adaptive_gp, prepared, (self._family(runs), shape)),
            {"variance": by_time, "beta": {"term": terms.labels(), **by_time}},
            shown=("variance", "beta") if by_time else (),
            remarks=(f"On a log scale, since they span decades: {names}.",) if names else (),
            decided={"logged": logged.tolist()},
        )
