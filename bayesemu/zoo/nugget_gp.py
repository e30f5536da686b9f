"""A Gaussian process with explicit variances and a normal prior on its trend.

Volodina and Williamson (2020), sections 2.1 and 3.3.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
import pandas as pd

from bayesemu.data.runs import Runs
from bayesemu.errors import InputError, listing
from bayesemu.numerics.kernels import Kernel
from bayesemu.numerics.records import Array, record, static
from bayesemu.numerics.trends import Basis, scaled_basis
from bayesemu.process.kriging import (
    Covariance,
    Kriging,
    TrendPrior,
    kriging_fields,
    least_squares,
    root_mean_square,
)
from bayesemu.process.parameters import Declaration, all_fixed, elements_for
from bayesemu.process.priors import describe, log_normal
from bayesemu.process.process import Setup, Values
from bayesemu.process.settings import NOT_NEGATIVE, POSITIVE, REAL, Domain, square_matrix
from bayesemu.process.simulation import Given
from bayesemu.process.trend import (
    SPARE_RUNS,
    check_enough_runs,
    own_trend,
    parse_terms,
    term_names,
    usable_basis,
)
from bayesemu.zoo import stationary

# For inputs on [-1, 1] and a standardised output, as in the paper.
TREND_SD = 10.0
# A smooth process has a far greater variance than its values show over the design.
VARIANCE_MEDIAN, VARIANCE_LOG_SD = 4.0, 3.0
NOISE_FLOOR = 1e-10


@record
class _Variances(Covariance):
    unit: Array  # The variance by which the output was standardised.
    kernel: Kernel = static()

    def between(self, values: Values, left: Array, right: Array) -> Array:
        return values["variance"] / self.unit * self.kernel(left, right, values["lengthscale"])

    def variances(self, values: Values, points: Array) -> tuple[Array, Array]:
        ones = jnp.ones(len(points)) / self.unit
        return values["variance"] * ones, values["noise_variance"] * ones


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class NuggetGP(stationary.StationaryModel):
    """An emulator of noisy scalar outputs.

    Its parameters are `lengthscale`, `variance` and `noise_variance`. The trend's coefficients,
    `beta`, may be fixed, or given a normal prior. Pass `known_variance` to `fit` if each run has
    noise of a known size besides. `kernel`, `power`, `trend` and `groups` are as in `TProcess`.
    """

    _name: ClassVar[str] = "nugget-gp"
    _takes_known_variance: ClassVar[bool] = True

    def _domains(self) -> Mapping[str, Domain]:
        return {
            "lengthscale": POSITIVE,
            "variance": POSITIVE,
            "noise_variance": NOT_NEGATIVE,
            "beta": REAL,
        }

    def _set_up(self, runs: Runs) -> Setup:
        check_enough_runs(runs, "constant", SPARE_RUNS)
        terms = parse_terms(own_trend(self.trend, runs), runs.inputs.names)
        basis = scaled_basis(terms, *runs.bounds())
        if "beta" not in {*self.fixed, *self.priors}:
            low, high = runs.bounds()
            terms = tuple(term for term in terms if not np.dot(term, low == high))
            roomy = runs.count >= len(terms) + SPARE_RUNS
            basis = usable_basis(runs, "", terms) if roomy else scaled_basis(terms, low, high)
            terms = basis.terms
        labels = pd.Index(term_names(terms, runs.inputs.names))
        known = 0.0 if runs.known_variance is None else runs.known_variance[:, 0]

        coefficients, spread = least_squares(basis(runs.x, np), runs.y)
        roomy = runs.count >= len(terms) + SPARE_RUNS
        told = {"variance", "noise_variance", "beta"} & {*self.fixed, *self.priors} or np.any(known)
        if not spread[0] and not told and (roomy or not np.ptp(runs.y)):
            unit, trend = 1.0, TrendPrior(coefficients, treatment="known")
        else:
            sizes = (spread[0] * roomy, runs.y.std(), np.abs(runs.y).max(), 1.0)
            spread = np.array([next(size for size in sizes if size > 0)])
            unit, trend = spread[0] ** 2, self._trend_prior(runs, basis, labels, spread[0])

        covariance = _Variances(np.array(unit), self._kernel())
        median = VARIANCE_MEDIAN * unit
        return Setup(
            Kriging(
                **kriging_fields(covariance, runs.x, runs.y, basis, trend, spread, None, known)
            ),
            [
                self._lengthscale(runs),
                Declaration("variance", log_normal(median, VARIANCE_LOG_SD), median),
                self._nugget(runs, "noise_variance", unit, NOISE_FLOOR),
            ],
            {"beta": {"term": labels}},
        )

    def _simulate(self, given: Given) -> np.ndarray:
        runs = given.runs
        matrix = given.correlation(self._kernel(), runs.x, given.lengthscale())
        noise = given.value("noise_variance", default=0) * np.eye(runs.count)
        trend = given.trend(parse_terms(own_trend(self.trend, runs), runs.inputs.names))
        return np.asarray(trend + given.normal(given.value("variance", default=1) * matrix + noise))

    def _trend_prior(self, runs: Runs, basis: Basis, terms: pd.Index, scale: float) -> TrendPrior:
        change = basis.to_data_units()
        if "beta" in self.fixed:
            if "beta" in self.priors:
                raise InputError("beta is both fixed and given a prior. Choose one.")
            beta = all_fixed(runs, "beta", self.fixed["beta"], {"term": terms})
            return TrendPrior(np.linalg.solve(change, beta)[:, None], treatment="known")
        if "beta" in self.priors:
            mean, precision = self._normal_prior(runs, terms)
            return TrendPrior(
                np.linalg.solve(change, mean)[:, None], scale**2 * change.T @ precision @ change
            )
        mean = np.where(terms == "1", runs.y.mean(), 0.0)
        size = max(root_mean_square(runs.y - mean.sum())[0], scale)
        return TrendPrior(mean[:, None], np.eye(len(terms)) * (scale / (TREND_SD * size)) ** 2)

    def _normal_prior(self, runs: Runs, terms: pd.Index) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the precision of the user's prior on beta."""
        setting = self.priors["beta"]
        if (
            not isinstance(setting, Mapping)
            and (prior := describe(setting, "beta")).family == "MultivariateNormal"
        ):
            covariance = square_matrix(
                "beta's prior covariance", prior.arguments["covariance_matrix"], terms
            )
            return np.broadcast_to(prior.arguments["loc"], len(terms)), np.linalg.inv(covariance)
        elements = elements_for(runs, "beta", setting, {"term": terms})
        if any(each is None or each.family != "Normal" for each in elements):
            raise InputError(
                "beta is integrated out, so its prior must be a Normal or a MultivariateNormal "
                f"over all the terms: {listing(terms, 40)}."
            )
        mean, sd = (
            np.array([each.arguments[name] for each in elements]) for name in ("loc", "scale")
        )
        return mean, np.diag(sd**-2.0)
