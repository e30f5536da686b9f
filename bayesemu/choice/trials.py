"""Quick point fits of t processes on one kernel, scored by their leave-one-out density.

The kernel is an argument here, and each trend is padded to the widest, so that one compiled
program serves every candidate. Compiling a model for each would take longer than sampling it.
"""

from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

from bayesemu.compiled_code import compiled
from bayesemu.data.runs import Runs
from bayesemu.inference.optimise import minimise
from bayesemu.inference.target import posterior
from bayesemu.numerics import gaussian
from bayesemu.numerics.kernels import Kernel, squared_distance
from bayesemu.numerics.records import Array, record
from bayesemu.process.kriging import least_squares
from bayesemu.process.process import Density, Process, Values
from bayesemu.process.trend import SPARE_RUNS, parse_terms, usable_basis
from bayesemu.zoo.series_gp.varying import effective_columns
from bayesemu.zoo.stationary import StationaryModel

KERNELS = ("squared_exponential", "matern52")
TRENDS = ("constant", "linear", "quadratic")
RUNS_PER_TERM = 2
STARTS = 2


class Settings(NamedTuple):
    kernel: str
    trend: str
    transform: str | None


class Result(NamedTuple):
    log_density: float  # Of one left-out value, on average. NaN if the fit failed.
    errors: np.ndarray  # Left out and standardised (runs, cells).


@record
class _Trial:
    kernel: Array  # Its place in KERNELS.
    x: Array
    regressors: Array  # With columns of 0 as padding.
    y: Array  # Standardised residuals.
    weight: Array  # The share of an independent column that each one counts for.
    freedom: Array

    def _arguments(self, values: Values) -> tuple[Array, Array, Array, Array, bool]:
        scaled = self.x / values["lengthscale"]
        profiles = [Kernel(name, 2.0).profile for name in KERNELS]
        matrix = jax.lax.switch(self.kernel, profiles, squared_distance(scaled, scaled))
        # A unit precision for each column of padding leaves every result as it is without it.
        precision = jnp.diag(1.0 - self.regressors.any(axis=0))
        matrix = gaussian.add_diagonal(matrix, values["nugget"])
        return matrix, self.regressors, self.y, precision, True

    def log_likelihood(self, values: Values) -> Array:
        log_determinant, quadratic = gaussian.likelihood_terms(*self._arguments(values))
        return -self.weight * (log_determinant + self.freedom * jnp.log(quadratic)).sum() / 2


@compiled
def _condition(trial: _Trial, values: Values) -> tuple[Array, Array, Array]:
    conditional = gaussian.condition(*trial._arguments(values))
    return conditional.precision_diagonal(), conditional.weights, conditional.quadratic


def roomy_trends(runs: Runs) -> list[str]:
    """The trends that leave enough runs for each of their terms."""
    inputs = int(np.count_nonzero(np.ptp(runs.x, axis=0)))
    terms = dict(zip(TRENDS, (0, inputs + 1, (inputs + 1) * (inputs + 2) // 2), strict=True))
    return [name for name in TRENDS if runs.count >= RUNS_PER_TERM * terms[name] + SPARE_RUNS]


class Trials:
    """Fits to the same runs, whose cells all vary, with the default priors of `model`."""

    def __init__(self, model: StationaryModel, runs: Runs, seed: int) -> None:
        self._runs, self._seed = runs, seed
        self.trends = roomy_trends(runs)
        self._regressors = {
            name: usable_basis(runs, name, parse_terms(name, runs.inputs.names))(runs.x, np)
            for name in self.trends
        }
        declarations = model._lengthscale(runs), model._nugget(runs)
        self._parameters = tuple(model._resolve(each, runs) for each in declarations)
        self.columns = effective_columns(runs.y - runs.y.mean(axis=0), runs.count - 1)

    def run(self, settings: Settings) -> Result:
        runs, regressors = self._runs, self._regressors[settings.trend]
        y = np.log(runs.y) if settings.transform else runs.y
        coefficients, scale = least_squares(regressors, y)
        if not scale.all():  # The trend is exact, for all cells or for some.
            return Result(np.nan if scale.any() else np.inf, np.zeros(y.shape))
        residuals = (y - regressors @ coefficients) / scale
        freedom, widest = runs.count - regressors.shape[1], self._regressors[self.trends[-1]]
        trial = _Trial(
            kernel=np.array(KERNELS.index(settings.kernel)),
            x=runs.x - np.mean(runs.bounds(), axis=0),
            regressors=np.pad(regressors, ((0, 0), (0, widest.shape[1] - regressors.shape[1]))),
            y=residuals,
            weight=np.array(effective_columns(residuals, freedom) / y.shape[1]),
            freedom=np.array(float(freedom)),
        )
        if (values := self._mode(trial)) is None:
            return Result(np.nan, np.zeros(y.shape))
        precision, weights, quadratic = jax.device_get(_condition(trial, values))
        with np.errstate(all="ignore"):  # A run that alone fixes a term cannot be left out.
            errors = weights / precision[:, None]
            squared = (quadratic - errors * weights) / (freedom - 1) / precision[:, None]
            errors /= np.sqrt(squared)
            density = stats.t.logpdf(errors, freedom - 1) - np.log(scale * np.sqrt(squared))
        return Result(float(np.mean(density - y if settings.transform else density)), errors)

    def _mode(self, trial: _Trial) -> dict[str, Any] | None:
        density = Density(self._parameters, cast(Process, trial))
        sites = [site for each in self._parameters for site in each.sites if site.prior is not None]
        target, guess = posterior(density, {site.name: site.value for site in sites})
        optima = minimise(target, guess, STARTS, np.random.default_rng(self._seed), polish=False)
        if not optima:
            return None
        drawn = target.constrain(optima[0].position[None, None])
        return {each.name: each.assemble(drawn, (1, 1), np)[0, 0] for each in self._parameters}
