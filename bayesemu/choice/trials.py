"""Quick point fits of t processes on one kernel, scored by their leave-one-out density.

The kernel is an argument here, and each trend is padded to the widest, so that one compiled
program serves every candidate. Compiling a model for each would take longer than sampling it.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from bayesemu import rules
from bayesemu.data.runs import Runs
from bayesemu.emulator.binding import latent_runs, transform_of
from bayesemu.fits.fit import Draws
from bayesemu.inference.optimise import minimise
from bayesemu.kernels.family import Family
from bayesemu.kernels.radial import Radial
from bayesemu.numerics import profiles
from bayesemu.numerics.records import Array, record, static
from bayesemu.process.density import Density, Values, examine
from bayesemu.process.regression import Regression, flat_regression
from bayesemu.process.trend import SPARE_RUNS, parse_terms, usable_terms
from bayesemu.solvers.solver import DENSE
from bayesemu.zoo.series_gp.varying import effective_columns
from bayesemu.zoo.stationary import StationaryModel, default_parameters
from bayesemu.zoo.t_process import t_process

KERNELS = ("squared_exponential", "matern52")
TRENDS = ("constant", "linear", "quadratic")


class Settings(NamedTuple):
    kernel: str
    trend: str
    transform: str | None


class Result(NamedTuple):
    log_density: float  # Of one left-out value, on average. NaN if the fit failed.
    errors: np.ndarray  # Left out and standardised (runs, cells).
    rmse: float = np.nan  # In the outputs' own units.


@record
class _Either(Radial):
    """One of KERNELS, chosen by its index within compiled code."""

    which: Array
    lengthscale: Any = None
    inputs: Any = static(default=None)

    def _profile(self, squared: Array) -> Array:
        return jax.lax.switch(self.which, [getattr(profiles, name) for name in KERNELS], squared)


def roomy_trends(runs: Runs) -> list[str]:
    """List the trends that leave enough runs for each of their terms."""
    inputs = int(np.count_nonzero(np.ptp(runs.x, axis=0)))
    terms = dict(zip(TRENDS, (0, inputs + 1, (inputs + 1) * (inputs + 2) // 2), strict=True))
    most = (runs.count - SPARE_RUNS) / rules.RUNS_PER_TRIED_TERM
    return [name for name in TRENDS if terms[name] <= most]


class TrialFits:
    """MAP fits to one set of runs, under the default priors of `model`. No cell is constant."""

    def __init__(self, model: StationaryModel, runs: Runs, seed: int) -> None:
        self._runs = runs
        self._seed = seed
        self.trends = roomy_trends(runs)
        terms = {name: usable_terms(runs, parse_terms(name, runs)) for name in self.trends}
        self._bases = {name: each.basis() for name, each in terms.items()}
        self._parameters = default_parameters(model, runs)
        self.columns = effective_columns(runs.y - runs.y.mean(axis=0), runs.count - 1)

    def run(self, settings: Settings) -> Result:
        runs = latent_runs(settings.transform, self._runs)
        transform = transform_of(settings)
        plain = flat_regression(runs, self._bases[settings.trend], DENSE)
        if not plain.scale.all():  # The trend is exact, for all cells or for some.
            return Result(np.nan if plain.scale.any() else np.inf, np.zeros(runs.y.shape))
        family = Family(_Either(np.array(KERNELS.index(settings.kernel))))
        density = Density(t_process, self._widened(plain), (family,), self._parameters).padded()
        if (values := self._mode(density)) is None:
            return Result(np.nan, np.zeros(runs.y.shape))
        left_out = examine.plain(density.without_priors(), values).left_out
        (mean, squared), by_run = left_out.unpadded(runs.count)
        total = by_run.sum() + transform.log_jacobian(self._runs.y).sum()
        with np.errstate(all="ignore"):  # A run that alone fixes a term cannot be left out.
            predicted = transform.moments(mean, squared)[0]
            rmse = float(np.sqrt(np.mean((predicted - self._runs.y) ** 2)))
            return Result(float(total / runs.y.size), (runs.y - mean) / np.sqrt(squared), rmse)

    def _widened(self, plain: Regression) -> Regression:
        """Pad to the widest trend's shapes, and weigh columns as their correlation allows."""
        basis = self._bases[self.trends[-1]]
        standard = np.asarray(plain.standard)
        terms = len(plain.offset)
        more = len(basis.terms) - len(plain.offset)
        share = effective_columns(standard, len(standard) - terms) / standard.shape[1]
        return replace(
            plain,
            y=standard,
            basis=basis,
            regressors=np.pad(plain.regressors, ((0, 0), (0, more))),
            offset=np.pad(plain.offset, ((0, more), (0, 0))),
            # A unit precision for each column of padding leaves every result as it is without it.
            precision=np.diag(np.arange(terms + more) >= terms).astype(float),
            weights=share * plain.weights,
        )

    def _mode(self, density: Density) -> Values | None:
        target, guess = density.target()
        generator = np.random.default_rng(self._seed)
        optima = minimise(target, guess, rules.CONTEST_STARTS, generator, polish=False)
        if not optima:
            return None
        return Draws.of_positions(density, target, optima[0].position[None, None]).at(0)
