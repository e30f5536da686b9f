"""An emulator whose kernel comes from a user's own NumPyro function."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np
import numpyro

from bayesemu.data.runs import Runs
from bayesemu.emulator.model import Model
from bayesemu.errors import InputError
from bayesemu.inference.options import FitOptions
from bayesemu.kernels.kernel import Kernel, with_noise
from bayesemu.kernels.validity import check_kernel_is_valid
from bayesemu.numerics.kronecker import Grid
from bayesemu.posterior.fitted import ProcessPosterior
from bayesemu.posterior.posterior import Posterior
from bayesemu.process.density import Density, Setup
from bayesemu.process.kriging import IntegratedT
from bayesemu.process.parameters import (
    Declaration,
    Parameter,
    Priors,
    Site,
    all_fixed,
    elements_for,
    resolve,
)
from bayesemu.process.priors import Prior
from bayesemu.process.regression import Regression, flat_regression, largest_matrix, usable_grid
from bayesemu.process.settings import REAL, Domain
from bayesemu.process.simulation import Given
from bayesemu.process.trend import Trend, clean_trend, own_trend, parse_terms, usable_terms
from bayesemu.zoo.custom.function import OwnFunction, OwnSite, Survey, survey
from bayesemu.zoo.custom.start import starting_point

CHECKED_DRAWS = 4


def custom(runs: Regression, priors: Priors, function: OwnFunction) -> None:
    """y is multivariate t once the trend and the overall variance are integrated out."""
    kernel = function(priors.sample_all())  # What `priors` and `fixed` set is put in its place.
    numpyro.sample("y", IntegratedT(kernel, runs), obs=runs.y)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Custom(Model):
    """An emulator of scalar outputs, with a kernel and priors that you write in NumPyro.

    Args:
        function: Takes no arguments, draws its parameters with `numpyro.sample`, and returns a
            kernel from `kernels`. The trend and the overall variance are integrated out, as in
            `TProcess`, so the kernel is a correlation, give or take a factor.
        trend: As in `TProcess`.
        priors: Other distributions for whole sites, by name.
        fixed: Values for whole sites, by name.
        transform: "log" models the logarithms of the outputs.

    Examples:
        >>> import numpyro, numpyro.distributions as dist
        >>> def smooth():
        ...     lengthscale = numpyro.sample("lengthscale", dist.LogNormal(1.0, 1.0))
        ...     return be.kernels.Matern52(lengthscale) + be.kernels.Nugget(1e-6)
        >>> be.Custom(smooth).fit(X, y, method="map")
    """

    function: Callable[[], Kernel] = field(kw_only=False)
    trend: Trend = "linear"

    _name: ClassVar[str] = "custom"

    def __post_init__(self) -> None:
        if not callable(self.function) or isinstance(self.function, Kernel):
            raise InputError(
                f"Custom takes a function that returns a kernel, not {self.function!r}. For a "
                "kernel with no priors of its own, use TProcess(kernel=...)."
            )
        super().__post_init__()
        object.__setattr__(self, "trend", clean_trend(self.trend))

    def _survey(self, runs: Runs | None = None) -> Survey:
        return survey(self.function, runs.inputs.names if runs else None)

    def _check_levels(self, runs: Runs) -> None:
        """The user's kernel is given each level's number, as `Categorical` takes it."""

    def _domains(self) -> Mapping[str, Domain]:
        found = self._survey()
        # Deterministic sites are accepted, so that an emulator's `parameters` can be passed back.
        return dict.fromkeys([*found.sites, *found.derived], REAL)

    def _grid(self, runs: Runs, found: Survey) -> Grid | None:
        return usable_grid(runs, found.kernel)

    def _largest_matrix(self, runs: Runs) -> int:
        return largest_matrix(runs, self._grid(runs, self._survey(runs)))

    def _set_up(self, runs: Runs) -> Setup:
        found, terms = (
            self._survey(runs),
            usable_terms(runs, parse_terms(own_trend(self.trend, runs), runs)),
        )
        if named := set(self.priors) & set(found.derived):
            raise InputError(f"{named.pop()} is deterministic, so it cannot have a prior.")
        fixed = {name: self._whole(runs, found, name) for name in self.fixed if name in found.sites}
        guesses, wording = starting_point(found.function, fixed)
        check_kernel_is_valid(found.function(guesses), runs.x)
        prepared = flat_regression(runs, terms.basis(), self._grid(runs, found))
        return Setup(
            Density(custom, prepared, (found.function,)),
            [
                Declaration(name, OwnSite.prior_of(wording[name]), guesses[name], axes)
                for name, axes in found.sites.items()
            ],
            {"beta": {"term": terms.labels()}, "variance": {}},
            derived=found.derived,
        )

    def _whole(self, runs: Runs, found: Survey, name: str) -> np.ndarray:
        return all_fixed(runs, name, self.fixed[name], found.sites[name])

    def _resolve(self, declaration: Declaration, runs: Runs) -> Parameter:
        name, guess = declaration.name, np.asarray(declaration.guess)
        if name not in {*self.fixed, *self.priors}:
            assert isinstance(declaration.default, Prior)
            return OwnSite((Site(guess, declaration.default, name),), None, name)
        if name in self.priors:
            elements = elements_for(runs, name, self.priors[name], declaration.axes)
            if any(each is None for each in elements.flat):
                raise InputError(
                    f"Only some of {name} is given a prior. Give all of it one, or none."
                )
        return resolve(
            replace(declaration, default=0.0), runs, self.fixed.get(name), self.priors.get(name)
        )

    def _prepare(self, runs: Runs) -> Callable[[FitOptions], Posterior]:
        unchecked, function = super()._prepare(runs), self._survey(runs).function

        def fit(options: FitOptions) -> Posterior:
            fitted = unchecked(options)
            assert isinstance(fitted, ProcessPosterior)
            # A kernel may be valid where the search starts, and not where it ends.
            for index in fitted.draws.thinned(CHECKED_DRAWS):
                check_kernel_is_valid(function(fitted.draws.at(index)), runs.x)
            return fitted

        return fit

    def _simulate(self, given: Given) -> np.ndarray:
        runs, found = given.runs, self._survey(given.runs)
        kernel = found.function(
            {name: given.value(name, axes) for name, axes in found.sites.items()}
        )
        sd = 1.0 if "variance" in found.sites else np.sqrt(given.value("variance", default=1))
        trend = given.trend(parse_terms(own_trend(self.trend, runs), runs))
        return np.asarray(trend[:, 0] + sd * given.normal(np.asarray(with_noise(kernel, runs.x))))

    def _default(self) -> "Custom":
        return Custom(print)  # type: ignore[arg-type]
