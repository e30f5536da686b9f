"""An emulator whose kernel comes from a user's own NumPyro function."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np
import numpyro

from bayesemu.data.outputs import Layout
from bayesemu.data.runs import Runs
from bayesemu.emulator.description import MODEL, Codec
from bayesemu.emulator.model import Model
from bayesemu.emulator.process_model import ProcessModel
from bayesemu.errors import InputError
from bayesemu.kernels.kernel import Kernel, with_noise
from bayesemu.kernels.validity import check_kernel_is_valid
from bayesemu.process.density import Density, Setup
from bayesemu.process.kriging import IntegratedT
from bayesemu.process.parameters import (
    ParameterTable,
    Priors,
    Row,
    all_fixed,
)
from bayesemu.process.regression import Regression, flat_regression
from bayesemu.process.settings import REAL
from bayesemu.process.simulation import Given
from bayesemu.process.trend import Trend, clean_trend, own_trend, parse_terms, usable_terms
from bayesemu.solvers.kronecker import exact_solver
from bayesemu.solvers.solver import DENSE, Solver
from bayesemu.zoo.custom.binding import CopyBinding, CustomBinding
from bayesemu.zoo.custom.copy import original_of
from bayesemu.zoo.custom.function import OwnFunction, SiteSurvey, survey
from bayesemu.zoo.custom.start import starting_point


def custom(runs: Regression, priors: Priors, function: OwnFunction) -> None:
    """y is multivariate t once the trend and the overall variance are integrated out."""
    kernel, mean = function(priors.sample_all())  # What `priors` and `fixed` set is put in place.
    numpyro.sample("y", IntegratedT(kernel, runs.about(mean) if mean else runs), obs=runs.y)


class _OfEitherForm(ProcessModel):
    """A function with arguments is a copy, which has a class of its own."""

    def __new__(cls, *unnamed: Any, **options: Any) -> Any:
        function = options.get("function", next(iter(unnamed), None))
        is_copy = cls is Custom and _needs_arguments(function)
        return super().__new__(CustomCopy if is_copy else cls, *unnamed, **options)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Custom(_OfEitherForm):
    """An emulator whose kernel, mean and priors you write in NumPyro.

    Args:
        function: Takes no arguments, draws its parameters with `numpyro.sample`, and returns a
            kernel from `kernels`. The trend and the overall variance are integrated out, as in
            `TProcess`, so the kernel is a correlation, give or take a factor. It may return a
            mean function of the points after the kernel. Or else it is a changed copy of the
            function of `TProcess`, `NuggetGP`, `AdaptiveGP` or `SeriesGP`, with its arguments.
        trend: As in `TProcess`. A copy has the trend of `like`, unless this is another.
        like: The model that a copy is of, with any options. By default it is the one whose
            distribution the function names.
        priors: Other distributions for whole sites, by name. For a copy, as in `like`.
        fixed: Values for whole sites, by name. For a copy, as in `like`.
        transform: "log" models the logarithms of the outputs.

    Examples:
        >>> import numpyro, numpyro.distributions as dist
        >>> def smooth():
        ...     lengthscale = numpyro.sample("lengthscale", dist.LogNormal(1.0, 1.0))
        ...     return be.kernels.Matern52(lengthscale) + be.kernels.Nugget(1e-6)
        >>> be.Custom(smooth).fit(X, y, method="map")
    """

    function: Callable[..., Any] = field(kw_only=False)
    trend: Trend = "linear"
    like: Any = None

    _name = "custom"
    _binding = CustomBinding
    _codecs: ClassVar = {
        "like": Codec(
            lambda like: like and MODEL.write(like), lambda tree: tree and MODEL.read(tree)
        )
    }

    def __post_init__(self) -> None:
        if not callable(self.function) or isinstance(self.function, Kernel):
            raise InputError(
                f"Custom takes a function that returns a kernel, not {self.function!r}. For a "
                "kernel with no priors of its own, use TProcess(kernel=...)."
            )
        if self.like is not None and not _needs_arguments(self.function):
            raise InputError(
                "`like` is for a function that takes a model's arguments. Leave it out."
            )
        super().__post_init__()
        object.__setattr__(self, "trend", clean_trend(self.trend))

    def _survey(self, runs: Runs | None = None) -> SiteSurvey:
        return survey(self.function, runs.inputs.names if runs else None)

    def _check_levels(self, runs: Runs) -> None:
        """The user's kernel is given each level's number, as `Categorical` takes it."""

    def _takes_levels(self) -> bool:
        return False

    def _table(self) -> ParameterTable:
        found = self._survey()
        # Deterministic sites are accepted, so that an emulator's `parameters` can be passed back.
        return dict.fromkeys([*found.sites, *found.derived], Row(REAL))

    def _solver(self, runs: Runs) -> Solver:
        return exact_solver(runs, self._survey(runs).kernel)

    def _set_up(self, runs: Runs) -> Setup:
        found = self._survey(runs)
        terms = usable_terms(runs, parse_terms(own_trend(self.trend, runs), runs))
        if named := set(self.priors) & set(found.derived):
            raise InputError(f"{named.pop()} is deterministic, so it cannot have a prior.")
        fixed = {name: self._whole(runs, found, name) for name in self.fixed if name in found.sites}
        guesses, wording = starting_point(self.function, fixed)
        check_kernel_is_valid(found.function(guesses)[0], runs.x)
        prepared = flat_regression(runs, terms.basis(), exact_solver(runs, found.kernel))
        return Setup(
            Density(custom, prepared, (found.function,)),
            {"beta": {"term": terms.labels()}, "variance": {}},
            derived=found.derived,
            positive=found.positive,
            declarations=found.declarations(guesses, wording),
        )

    def _whole(self, runs: Runs, found: SiteSurvey, name: str) -> np.ndarray:
        return all_fixed(runs, name, self.fixed[name], found.sites[name])

    def _simulate(self, given: Given) -> np.ndarray:
        runs = given.runs
        found = self._survey(given.runs)
        values = {name: given.value(name, axes) for name, axes in found.sites.items()}
        kernel, mean = found.function(values)
        sd = 1.0 if "variance" in found.sites else np.sqrt(given.value("variance", default=1))
        trend = given.trend(parse_terms(own_trend(self.trend, runs), runs))
        centre = trend[:, 0] + (np.ravel(mean(runs.x)) if mean else 0)
        return np.asarray(centre + sd * given.normal(np.asarray(with_noise(kernel, runs.x))))

    def _default(self) -> "Custom":
        return Custom(print)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class CustomCopy(Custom):
    """A user's edited copy of a built-in model, which otherwise behaves as `like` does."""

    _binding = CopyBinding
    _needs_runs = "A copy's function needs runs. Draw from its prior with `numpyro_model`."
    _simulate = Model._simulate

    def __post_init__(self) -> None:
        like = original_of(self.function, self.like)
        object.__setattr__(self, "like", like)
        object.__setattr__(self, "transform", self.transform or like.transform)
        super().__post_init__()

    @property
    def _original(self) -> Any:
        like = self.like
        trend = like.trend if self.trend == Custom.trend else self.trend
        priors = {**like.priors, **self.priors}
        return replace(like, trend=trend, priors=priors, fixed={**like.fixed, **self.fixed})

    _needs_time = property(lambda self: self.like._needs_time)
    _takes_known_variance = property(lambda self: self.like._takes_known_variance)
    _learns_shape = property(lambda self: self.like._learns_shape)

    def _table(self) -> ParameterTable:
        return self.like._table()

    def _together(self, layout: Layout) -> tuple[str, ...]:
        return self.like._together(layout)

    def _takes_levels(self) -> bool:
        return True

    def _solver(self, runs: Runs) -> Solver:
        return DENSE

    def __repr__(self) -> str:
        return super().__repr__().replace("CustomCopy", "Custom", 1)


def _needs_arguments(function: Any) -> bool:
    if not callable(function) or isinstance(function, Kernel):
        return False
    try:
        inspect.signature(function).bind()
    except TypeError:
        return True
    except ValueError:  # A builtin may have no signature.
        pass
    return False
