"""An emulator of one time series per run, after Olson et al. (2018), the stilt paper."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import numpyro
from scipy.special import logit

from bayesemu.data.labels import time_axis
from bayesemu.data.outputs import Layout
from bayesemu.data.runs import Runs
from bayesemu.errors import InputError, check_choice
from bayesemu.kernels.family import Family
from bayesemu.kernels.kernel import Nugget
from bayesemu.numerics.autoregression import colour
from bayesemu.process import levels
from bayesemu.process.density import Density, Setup
from bayesemu.process.forcing import over_time
from bayesemu.process.levels import over_levels
from bayesemu.process.parameters import Declaration, Facts, ParameterTable, Priors, Row, all_fixed
from bayesemu.process.priors import Prior
from bayesemu.process.regression import TrendPrior, least_squares, regression
from bayesemu.process.settings import CORRELATION, NOT_NEGATIVE, POSITIVE, REAL
from bayesemu.process.simulation import Given
from bayesemu.process.trend import (
    Terms,
    check_forcings_are_used,
    own_trend,
    parse_terms,
    usable_terms,
)
from bayesemu.solvers.solver import DENSE, Solver
from bayesemu.zoo import stationary
from bayesemu.zoo.series_gp.constant import (
    ConstantRuns,
    ConstantSeries,
    constant_runs,
    least_squares_over_time,
)
from bayesemu.zoo.series_gp.varying import VaryingRuns, VaryingSeries, varying_runs

TREATMENTS = {"integrate": "integrate", "profile": "profile", "ols": "known"}
RHO_LOGIT_SD = 3.0
VARIANCE_LOG_SD = 3.0


def series_gp(runs: VaryingRuns, priors: Priors, correlation: Family) -> None:
    """Each time is a t process with its own trend and variance, and all share one kernel."""
    lengthscale = priors.sample("lengthscale")
    nugget = priors.sample("nugget")
    rho = priors.sample("rho")
    kernel = over_levels(correlation(lengthscale), runs, priors) + Nugget(nugget)
    numpyro.sample("y", VaryingSeries(kernel, rho, runs), obs=runs.y)


def constant_series_gp(runs: ConstantRuns, priors: Priors, correlation: Family) -> None:
    """stilt's model: one trend and one variance, with errors that are AR(1) over time."""
    lengthscale = priors.sample("lengthscale")
    nugget = priors.sample("nugget")
    rho = priors.sample("rho")
    variance = priors.sample("variance")
    kernel = correlation(lengthscale) + Nugget(nugget)
    numpyro.sample("y", ConstantSeries(kernel, rho, variance, runs), obs=runs.y)


def _rho(residuals: np.ndarray, clock: np.ndarray) -> Declaration:
    """The prior is wide, about the residuals' correlation over a typical step."""
    step = np.median(np.diff(clock))
    change = np.mean(np.diff(residuals, axis=1) ** 2) / max(2 * np.mean(residuals**2), 1e-300)
    memory = np.clip(1 - change, 0.1, 1 - 1e-7)
    arguments = {"loc": logit(memory), "scale": np.array(RHO_LOGIT_SD), "step": step}
    return Declaration(Prior(arguments, "StepLogitNormal"), memory ** (1 / step))


def varying_rho(facts: Facts) -> Declaration | None:
    runs: Any = facts.prepared
    if not isinstance(facts.prepared, VaryingRuns):
        return None
    varies = runs.counted() if runs.counted().sum() > 1 else slice(None)
    return _rho(runs.standard[:, varies], runs.clock[varies])


def _constant_rho(facts: Facts) -> Declaration:
    return _rho(facts.prepared.standard, facts.prepared.clock)


def _innovation_variance(facts: Facts) -> Declaration:
    """The prior is on the innovations over a typical step, so the unit of time has no effect."""
    marginal = float(facts.prepared.scale) ** 2
    rho = _constant_rho(facts).guess
    step = np.median(np.diff(facts.prepared.clock))
    over_step = marginal * (1 - rho ** (2 * step))
    arguments = {"loc": np.log(over_step), "scale": np.array(VARIANCE_LOG_SD), "step": step}
    prior = Prior(arguments, "InnovationLogNormal", given=("rho",))
    return Declaration(prior, marginal * (1 - rho**2))


VARYING_PARAMETERS = {
    **stationary.PARAMETERS,
    "rho": Row(CORRELATION, varying_rho),
    "variance": Row(NOT_NEGATIVE),
    "beta": Row(REAL),
    **levels.PARAMETERS,
}
CONSTANT_PARAMETERS = {
    **stationary.PARAMETERS,
    "rho": Row(CORRELATION, _constant_rho),
    "variance": Row(POSITIVE, _innovation_variance),
    "beta": Row(REAL),
}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SeriesGP(stationary.ForcedModel):
    """An emulator of one time series per run.

    Its parameters are `lengthscale`, `nugget`, `rho`, `variance` and `beta`. Terms of the trend
    may use "time".

    Args:
        forcing: Known series by name, for the constant model's trend to use as it does time.
        time_scale: "varying" gives each time its own variance and trend. "constant" is stilt's
            model, with one variance, one trend in the inputs and time, and AR(1) errors.
        beta: "integrate" the trend out, "profile" it, or fix it at least squares with "ols".
        kernel: A name such as "matern52" or "squared_exponential", or one made from `kernels`.
        trend: "constant", "linear", "quadratic", a list of terms, a function of the inputs, or a
            dict by output.
        groups: Lists of inputs that share a lengthscale, or "all".
        power: That of the "power_exponential" kernel.
        priors: NumPyro distributions by parameter, in the data's units. Each may be a dict by
            input or output.
        fixed: Values by parameter, given in the same way.
        transform: "log" models the logarithms of the outputs.

    Examples:
        >>> be.SeriesGP().fit(X, Y, method="map")
    """

    time_scale: str = "varying"
    beta: str = "integrate"

    _name = "series-gp"
    _needs_time = True
    # One kernel must serve the roughest times too, so that series do better with shorter scales.
    _defaults = stationary.Defaults(0.5, 1.5, 1e-4, 4.0)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("time_scale", self.time_scale, ["varying", "constant"])
        check_choice("value of beta", self.beta, TREATMENTS)
        if self.forcing and self.time_scale == "varying":
            raise InputError(
                'With time_scale="varying" each time has its own trend, which already follows any '
                'forcing. Use time_scale="constant", or MatrixT.'
            )
        if "beta" in self.priors:
            raise InputError("SeriesGP's beta has a flat prior. Fix it, or use the `beta` option.")
        if "variance" in self.priors and self.time_scale == "varying":
            raise InputError(
                'With time_scale="varying" each time\'s variance is integrated out. Use '
                'time_scale="constant" to give it a prior.'
            )

    def _table(self) -> ParameterTable:
        return CONSTANT_PARAMETERS if self.time_scale == "constant" else VARYING_PARAMETERS

    def _together(self, layout: Layout) -> tuple[str, ...]:
        if layout.time is None or layout.cells.sizes[layout.time] < 2:
            raise InputError(
                "SeriesGP needs a series for each run: two or more columns of Y, labelled by "
                "numbers or dates. For other outputs use TProcess."
            )
        return (layout.time,)

    def _solver(self, runs: Runs) -> Solver:
        return self._exact_solver(runs) if self.time_scale == "varying" else DENSE

    def _terms(self, runs: Runs) -> Terms:
        terms = parse_terms(own_trend(self.trend, runs), runs, over_time(runs, self.forcing))
        check_forcings_are_used(terms, [*self.forcing])
        # A time's own coefficients absorb any factor of time in a term.
        return terms if self.time_scale == "constant" else terms.of_inputs()

    def _set_up(self, runs: Runs) -> Setup:
        if "time" in runs.inputs.names:
            raise InputError(
                "An input is named 'time', which a series keeps for its own axis. Rename it."
            )
        times, unit = time_axis(runs.layout.cells.get_index(runs.layout.dims[0]))
        set_up = self._constant if self.time_scale == "constant" else self._varying
        return set_up(runs, usable_terms(runs, self._terms(runs)), (times - times[0]) / unit)

    def _simulate(self, given: Given) -> np.ndarray:
        runs = given.runs
        rho = float(given.value("rho"))
        by_time = runs.layout.axes(runs.layout.dims)
        times, unit = time_axis(by_time[runs.layout.dims[0]])
        paths = colour(given.over_runs(self._family(runs), times.size), times / unit, rho)
        terms = self._terms(runs)
        if self.time_scale == "constant":
            variance = given.value("variance", default=1) / (1 - rho**2)
            return np.asarray(given.trend(terms) + np.sqrt(variance) * paths)
        trend = given.trend(terms, by_time)[:, 0]
        return np.asarray(trend + np.sqrt(given.value("variance", by_time, 1)) * paths)

    def _constant(self, runs: Runs, terms: Terms, clock: np.ndarray) -> Setup:
        basis = terms.basis()
        axes = {"term": terms.labels()}
        if "beta" in self.fixed:
            beta = all_fixed(runs, "beta", self.fixed["beta"], axes)
            offset = np.linalg.solve(basis.to_data_units(), beta)
            treatment = "known"
        else:
            offset = least_squares_over_time(terms, runs.y)
            treatment = TREATMENTS[self.beta]
        prepared = constant_runs(runs, terms, clock, offset, treatment, "variance" in self.fixed)
        density = Density(constant_series_gp, prepared, (self._family(runs),))
        return Setup(density, {"beta": axes}, shown=("beta",))

    def _varying(self, runs: Runs, terms: Terms, clock: np.ndarray) -> Setup:
        basis = terms.basis()
        by_time = runs.layout.axes(runs.layout.dims)
        axes = {"term": terms.labels(), **by_time}
        regressors = basis(runs.x)
        offset, scale = least_squares(regressors, runs.y)
        treatment = TREATMENTS[self.beta]
        inverse_gamma = (0.0, 0.0)
        if "beta" in self.fixed:
            beta = all_fixed(runs, "beta", self.fixed["beta"], axes)
            offset = np.linalg.solve(basis.to_data_units(), beta)
            treatment = "known"
            scale = least_squares(regressors[:, :0], runs.y - regressors @ offset)[1]
        known = "variance" in self.fixed
        if known:
            scale = np.sqrt(all_fixed(runs, "variance", self.fixed["variance"], by_time))
        trend = TrendPrior(offset, treatment=treatment)
        variance_prior = None if known else inverse_gamma
        prepared = regression(runs, basis, trend, scale, variance_prior, self._solver(runs))
        density = Density(series_gp, varying_runs(prepared, clock), (self._family(runs),))
        return Setup(density, {"variance": by_time, "beta": axes}, shown=("variance", "beta"))
