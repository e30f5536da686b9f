"""A Gaussian process with explicit variances and a normal prior on its trend.

Volodina and Williamson (2020), sections 2.1 and 3.3.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import numpyro
import pandas as pd

from bayesemu.data.runs import Runs
from bayesemu.emulator.binding import Binding
from bayesemu.emulator.model import Model
from bayesemu.emulator.process_model import ProcessBinding
from bayesemu.errors import InputError, check_choice, listing
from bayesemu.kernels.family import Family
from bayesemu.kernels.kernel import Nugget
from bayesemu.numerics.trends import Basis
from bayesemu.process import gradients, levels
from bayesemu.process.density import Density, Setup
from bayesemu.process.gradients import with_derivatives
from bayesemu.process.kriging import IntegratedNormal
from bayesemu.process.levels import over_levels
from bayesemu.process.parameters import (
    Declaration,
    Facts,
    ParameterTable,
    Priors,
    Row,
    all_fixed,
    elements_for,
)
from bayesemu.process.priors import describe, log_normal
from bayesemu.process.regression import (
    Regression,
    TrendPrior,
    least_squares,
    regression,
    root_mean_square,
)
from bayesemu.process.settings import NOT_NEGATIVE, POSITIVE, REAL, square_matrix
from bayesemu.process.simulation import Given
from bayesemu.process.trend import (
    SPARE_RUNS,
    check_enough_runs,
    own_trend,
    parse_terms,
    usable_terms,
)
from bayesemu.solvers.solver import Solver
from bayesemu.zoo import stationary
from bayesemu.zoo.replicated.model import Replicated
from bayesemu.zoo.tobit.binding import TobitBinding

# For inputs on [-1, 1] and a standardised output, as in the paper.
TREND_SD = 10.0
# A smooth process has a far greater variance than its values show over the design.
VARIANCE_MEDIAN = 4.0
VARIANCE_LOG_SD = 3.0
NOISE_FLOOR = 1e-10


def nugget_gp(runs: Regression, priors: Priors, correlation: Family) -> None:
    """y is multivariate normal once the trend is integrated out."""
    lengthscale = priors.sample("lengthscale")
    variance = priors.sample("variance")
    noise_variance = priors.sample("noise_variance")
    kernel, runs = with_derivatives(correlation(lengthscale), runs, priors)
    kernel = variance * over_levels(kernel, runs, priors) + Nugget(noise_variance)
    numpyro.sample("y", IntegratedNormal(kernel, runs), obs=runs.y)


def _unit(facts: Facts) -> float:
    """Return the variance about the trend, or 1 if the trend is exact."""
    return facts.prepared.scale[0] ** 2 or 1.0


def _variance(facts: Facts) -> Declaration:
    median = VARIANCE_MEDIAN * _unit(facts)
    return Declaration(log_normal(median, VARIANCE_LOG_SD), median)


def _noise_variance(facts: Facts) -> Declaration:
    return facts.model._nugget(facts.runs, _unit(facts), NOISE_FLOOR)


PARAMETERS = {
    "lengthscale": stationary.PARAMETERS["lengthscale"],
    "variance": Row(POSITIVE, _variance),
    "noise_variance": Row(NOT_NEGATIVE, _noise_variance),
    "beta": Row(REAL),
}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class NuggetGP(stationary.StationaryModel):
    """An emulator of noisy scalar outputs.

    Its parameters are `lengthscale`, `variance` and `noise_variance`. The trend's coefficients,
    `beta`, may be fixed, or given a normal prior. Pass `known_variance` to `fit` if each run has
    noise of a known size besides.

    Args:
        noise: With "varying", runs at the same inputs are replicates, and their noise changes
            over the inputs, as in `Replicated`.
        censored: Whether a run that lies on one of the fit's `limits` says only that the process
            passed a threshold there (a Tobit model). The output may jump from the limit.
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
        >>> model = be.NuggetGP(fixed={"noise_variance": 0.01})
    """

    noise: str = "constant"
    censored: bool = False

    _name = "nugget-gp"
    _takes_known_variance = True

    def __post_init__(self) -> None:
        check_choice("noise", self.noise, ["constant", "varying"])
        if self.censored and (self.transform or self.noise == "varying"):
            raise InputError('censored=True cannot go with a transform, or with noise="varying".')
        super().__post_init__()

    @property
    def _binding(self) -> type[Binding]:  # type: ignore[override]
        return TobitBinding if self.censored else ProcessBinding

    def _for(self, runs: Runs) -> Model:
        if self.censored and not runs.on_limits().any():
            return replace(self, censored=False)
        if self.noise == "constant":
            return self
        return Replicated(replace(self, noise="constant", transform=None), transform=self.transform)

    @property
    def _learns_shape(self) -> bool:
        return self.noise == "varying"

    @property
    def _takes_gradients(self) -> bool:
        return self.noise == "constant" and not self.censored

    def _table(self) -> ParameterTable:
        return PARAMETERS | levels.PARAMETERS | gradients.PARAMETERS

    def _solver(self, runs: Runs) -> Solver:
        return self._exact_solver(runs)

    def _set_up(self, runs: Runs) -> Setup:
        check_enough_runs(runs, "constant", SPARE_RUNS)
        terms = parse_terms(own_trend(self.trend, runs), runs)
        if "beta" not in {*self.fixed, *self.priors}:
            terms = terms.varying()
            if runs.count >= len(terms.powers) + SPARE_RUNS:
                terms = usable_terms(runs, terms)
        basis = terms.basis()
        labels = terms.labels()
        known = 0.0 if runs.known_variance is None else runs.known_variance[:, 0]

        coefficients, sd = least_squares(basis(runs.x), runs.y)
        roomy = runs.count >= len(labels) + SPARE_RUNS
        told = {"variance", "noise_variance", "beta"} & {*self.fixed, *self.priors} or np.any(known)
        if not sd[0] and not told and (roomy or not np.ptp(runs.y)):
            trend = TrendPrior(coefficients, treatment="known")
        else:
            sizes = (sd[0] * roomy, runs.y.std(), np.abs(runs.y).max(), 1.0)
            sd = np.array([next(size for size in sizes if size > 0)])
            trend = self._trend_prior(runs, basis, labels, sd[0])

        prepared = regression(runs, basis, trend, sd, None, self._solver(runs))
        density = Density(nugget_gp, prepared, (self._family(runs),))
        return Setup(density, {"beta": {"term": labels}})

    def _simulate(self, given: Given) -> np.ndarray:
        runs = given.runs
        smooth = given.value("variance", default=1) * given.kernel(self._family(runs))
        matrix = given.matrix(smooth + Nugget(given.value("noise_variance", default=0)))
        trend = given.trend(parse_terms(own_trend(self.trend, runs), runs))
        return np.asarray(trend[:, 0] + given.normal(matrix))

    def _trend_prior(self, runs: Runs, basis: Basis, terms: pd.Index, scale: float) -> TrendPrior:
        change = basis.to_data_units()
        if "beta" in self.fixed:
            if "beta" in self.priors:
                raise InputError("beta is both fixed and given a prior. Choose one.")
            beta = all_fixed(runs, "beta", self.fixed["beta"], {"term": terms})
            return TrendPrior(np.linalg.solve(change, beta)[:, None], treatment="known")
        if "beta" in self.priors:
            mean, precision = self._normal_prior(runs, terms)
            centre = np.linalg.solve(change, mean)[:, None]
            return TrendPrior(centre, scale**2 * change.T @ precision @ change)
        mean = np.where(terms == "1", runs.y.mean(), 0.0)
        size = max(root_mean_square(runs.y - mean.sum())[0], scale)
        return TrendPrior(mean[:, None], np.eye(len(terms)) * (scale / (TREND_SD * size)) ** 2)

    def _normal_prior(self, runs: Runs, terms: pd.Index) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the precision of the user's prior on beta."""
        setting = self.priors["beta"]
        prior = None if isinstance(setting, Mapping) else describe(setting, "beta")
        if prior is not None and prior.family == "MultivariateNormal":
            matrix = prior.arguments["covariance_matrix"]
            covariance = square_matrix("beta's prior covariance", matrix, terms)
            return np.broadcast_to(prior.arguments["loc"], len(terms)), np.linalg.inv(covariance)
        elements = elements_for(runs, "beta", setting, {"term": terms})
        if any(each is None or each.family != "Normal" for each in elements):
            raise InputError(
                "beta is integrated out, so its prior must be a Normal or a MultivariateNormal "
                f"over all the terms: {listing(terms, 40)}."
            )
        mean = np.array([each.arguments["loc"] for each in elements])
        sd = np.array([each.arguments["scale"] for each in elements])
        return mean, np.diag(sd**-2.0)
