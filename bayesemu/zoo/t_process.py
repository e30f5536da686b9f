"""The t process: a Gaussian process whose trend and variance are integrated out.

Domingo (2019), chapter 2 and appendix C.
"""

from dataclasses import asdict, dataclass
from typing import Any, ClassVar

import numpy as np
import numpyro
import pandas as pd

from bayesemu.data.labels import as_numbers
from bayesemu.data.runs import Runs
from bayesemu.emulator.description import Codec
from bayesemu.errors import InputError, check_count, listing
from bayesemu.kernels.family import Family
from bayesemu.numerics.trends import Basis
from bayesemu.process import gradients, levels
from bayesemu.process.density import Density, Setup
from bayesemu.process.gradients import with_derivatives
from bayesemu.process.kriging import IntegratedT
from bayesemu.process.levels import over_levels
from bayesemu.process.parameters import ParameterTable, Priors
from bayesemu.process.regression import Regression, TrendPrior, flat_regression, regression
from bayesemu.process.settings import POSITIVE, REAL, square_matrix
from bayesemu.process.simulation import Given
from bayesemu.process.trend import (
    SPARE_RUNS,
    check_enough_runs,
    choose_terms,
    own_trend,
    parse_terms,
    usable_terms,
)
from bayesemu.solvers.solver import Solver
from bayesemu.zoo import stationary


def t_process(runs: Regression, priors: Priors, correlation: Family) -> None:
    """y is multivariate t once the trend and the variance are integrated out."""
    lengthscale = priors.sample("lengthscale")
    runs, noise = runs.with_nugget(priors.sample("nugget"))
    kernel, runs = with_derivatives(correlation(lengthscale), runs, priors)
    numpyro.sample("y", IntegratedT(over_levels(kernel, runs, priors) + noise, runs), obs=runs.y)


@dataclass(frozen=True)
class NIG:
    """A normal inverse gamma prior, in the data's units.

    variance ~ InverseGamma(shape, scale), and beta ~ Normal(mean, variance / precision).

    Args:
        mean: One number, or one for each term of the trend.
        precision: One number, one for each term, or a matrix.
        shape: Half the number of runs that the prior is worth.
        scale: Half their sum of squares.

    Examples:
        >>> be.TProcess(nig=be.NIG(mean=0.0, precision=0.01, shape=2.0, scale=1.0))
    """

    mean: Any
    precision: Any
    shape: float
    scale: float

    def __post_init__(self) -> None:
        domains = {"mean": REAL, "precision": REAL, "shape": POSITIVE, "scale": POSITIVE}
        for name, domain in domains.items():
            values = as_numbers(getattr(self, name), f"The NIG {name}")
            domain.check_fixed(f"The NIG {name}", values)
            if domain is POSITIVE and values.ndim:
                raise InputError(f"The NIG {name} must be one number.")
            object.__setattr__(self, name, values.tolist())

    def _trend_prior(self, basis: Basis, terms: pd.Index) -> TrendPrior:
        if np.shape(self.mean) not in ((), (len(terms),)):
            raise InputError(
                f"The NIG mean has shape {np.shape(self.mean)}. Give one number, or one for each "
                f"term of the trend: {listing(terms, 40)}."
            )
        precision = square_matrix("The NIG precision", self.precision, terms)
        change = basis.to_data_units()
        mean = np.linalg.solve(change, np.broadcast_to(self.mean, len(terms)))
        return TrendPrior(mean[:, None], change.T @ precision @ change)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class TProcess(stationary.StationaryModel):
    """An emulator of scalar outputs. Its parameters are `lengthscale` and `nugget`.

    Args:
        best_terms: Keep an intercept and only this many of the trend's terms, chosen by R².
        nig: A proper `NIG` prior on the trend and the variance, in place of 1 / variance.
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
        >>> be.TProcess(trend="constant").fit(X, y, method="map")
    """

    best_terms: int | None = None
    nig: NIG | None = None

    _name = "t-process"
    _takes_gradients = True
    _codecs: ClassVar = {
        "nig": Codec(lambda nig: nig and asdict(nig), lambda tree: tree and NIG(**tree))
    }

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.best_terms is not None:
            check_count("best_terms", self.best_terms, 1)
        if self.nig is not None and not isinstance(self.nig, NIG):
            raise InputError(
                f"nig must be a bayesemu.NIG(mean, precision, shape, scale), not {self.nig!r}."
            )

    def _takes_noise_of_means(self, means: Runs) -> bool:
        return self.nig is None and "nugget" not in self.fixed

    def _table(self) -> ParameterTable:
        return stationary.PARAMETERS | levels.PARAMETERS | gradients.PARAMETERS

    def _solver(self, runs: Runs) -> Solver:
        return self._exact_solver(runs)

    def _set_up(self, runs: Runs) -> Setup:
        terms = parse_terms(own_trend(self.trend, runs), runs)
        if self.best_terms is not None:
            terms = choose_terms(runs, terms, self.best_terms)
        if self.nig is None:
            terms = usable_terms(runs, terms)
            prepared = flat_regression(runs, terms.basis(), self._solver(runs))
        else:
            check_enough_runs(runs, "constant", SPARE_RUNS)
            prior = self.nig._trend_prior(terms.basis(), terms.labels())
            shape = self.nig.shape
            scale = self.nig.scale
            unit = np.sqrt([scale / shape])
            solver = self._solver(runs)
            prepared = regression(runs, terms.basis(), prior, unit, (shape, scale), solver)
        density = Density(t_process, prepared, (self._family(runs),))
        return Setup(density, {"beta": {"term": terms.labels()}, "variance": {}})

    def _simulate(self, given: Given) -> np.ndarray:
        runs = given.runs
        sd = np.sqrt(given.value("variance", default=1))
        trend = given.trend(parse_terms(own_trend(self.trend, runs), runs))
        return np.asarray(trend[:, 0] + sd * given.over_runs(self._family(runs)))
