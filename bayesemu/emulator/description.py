"""A model's options, and the steps by which it binds itself to runs."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cache
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from bayesemu.data.archive import fingerprint
from bayesemu.data.outputs import Layout
from bayesemu.data.runs import Runs, gather
from bayesemu.emulator import user_code
from bayesemu.errors import (
    InputError,
    check_choice,
    listing,
)
from bayesemu.inference.options import METHODS, FitOptions
from bayesemu.limits import check_fit
from bayesemu.posterior.fitted import ProcessPosterior
from bayesemu.posterior.fitting import Draws, fit_density
from bayesemu.posterior.logarithm import logged
from bayesemu.posterior.posterior import Posterior
from bayesemu.posterior.screening import check_repeats
from bayesemu.process import levels
from bayesemu.process.density import Density, Setup, for_users
from bayesemu.process.parameters import Declaration, Parameter, resolve
from bayesemu.process.priors import Prior, describe
from bayesemu.process.settings import Domain, clean_fixed, clean_prior, map_setting
from bayesemu.process.simulation import Given

# Every model class by the name that files and the command line know it by.
MODELS: dict[str, Any] = {}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Description(ABC):
    """The part of `Model` that fitting and files work from. Models override its methods."""

    priors: Mapping[str, Any] = field(default_factory=dict)
    fixed: Mapping[str, Any] = field(default_factory=dict)
    transform: str | None = None

    _name: ClassVar[str]
    _methods: ClassVar[tuple[str, ...]] = METHODS
    _emulator: ClassVar[Any]  # The class of its emulators.
    _posterior: ClassVar[type[ProcessPosterior]] = ProcessPosterior
    _needs_time: ClassVar[bool] = False
    _takes_fields: ClassVar[bool] = False
    _takes_known_variance: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        if "_name" in vars(cls) and cls.__module__.startswith("bayesemu."):
            MODELS[cls._name] = cls

    def __new__(cls, *unnamed: Any, **options: Any) -> Self:
        if extra := unnamed[sum(not each.kw_only for each in fields(cls)) :]:
            raise InputError(f"Give {cls.__name__}'s options by name, as in kernel={extra[0]!r}.")
        for name in options:
            check_choice(f"{cls.__name__} option", name, [each.name for each in fields(cls)])
        return super().__new__(cls)

    def __post_init__(self) -> None:
        if self.transform is not None:
            check_choice("transform", self.transform, ["log"])
        # Only if needed: a user's function must run for them.
        domains = cache(lambda: domains_of(self))
        for option, clean in (("priors", clean_prior), ("fixed", clean_fixed)):
            given = getattr(self, option)
            given = {} if given is None else given
            if not isinstance(given, Mapping):
                raise InputError(f"`{option}` must be a dict by parameter name, not {given!r}.")
            for name in given:
                check_choice(f"{type(self).__name__} parameter", name, domains())
            cleaned = {str(name): clean(name, given[name], domains()[name]) for name in given}
            object.__setattr__(self, option, cleaned)

    @abstractmethod
    def _simulate(self, given: Given) -> np.ndarray:
        """One draw of a piece's runs from the prior."""

    @abstractmethod
    def _domains(self) -> Mapping[str, Domain]:
        """The names that `priors` and `fixed` may have, and the values that each can take."""

    @abstractmethod
    def _set_up(self, runs: Runs) -> Setup:
        """Bind to a piece of the ensemble. This is NumPy alone, and raises every InputError."""

    def _together(self, layout: Layout) -> tuple[str, ...]:
        """The dimensions of Y that are modelled jointly. Along the others, fits are separate."""
        return ()

    def _for(self, runs: Runs) -> "Description":
        """The model of one piece."""
        return self

    def _modelled(self, runs: Runs) -> Runs:
        return logged(runs) if self.transform else runs

    def _largest_matrix(self, runs: Runs) -> int:
        """The side of the largest matrix that a fit to this piece factorises."""
        return runs.count

    def _check_size(self, runs: Runs) -> None:
        check_fit(self._largest_matrix(runs))

    def _reserved(self, runs: Runs) -> np.ndarray:
        """The rows that have no say in the parameters."""
        return np.zeros(0, int)

    def _inner_models(self) -> Sequence["Description"]:
        return ()

    def _learns_levels(self) -> bool:
        """Whether its function has `over_levels`."""
        return False

    def _takes_levels(self) -> bool:
        inner = self._inner_models()
        return all(each._takes_levels() for each in inner) if inner else self._learns_levels()

    def _check_levels(self, runs: Runs) -> None:
        many = [name for name, own in runs.inputs.levels.items() if len(own) > 2]
        if many and not self._learns_levels():
            raise InputError(
                f"{self!r} would take the levels of {listing(many)} as evenly spaced numbers. Use "
                f"the default fit, AdaptiveGP, TProcess, NuggetGP or SeriesGP."
            )

    def _learns_shape(self) -> bool:
        """Whether it allows for errors whose size changes over the inputs."""
        return any(each._learns_shape() for each in self._inner_models())

    def _sets_widths(self) -> bool:
        """Whether its error bars are set on runs that did not tune it."""
        return any(each._sets_widths() for each in self._inner_models())

    def _usable(self, runs: Runs) -> np.ndarray:
        return np.asarray(np.isfinite(runs.y).all(axis=1))

    def _gather(self, X: Any, Y: Any, known_variance: Any) -> Runs:
        runs = gather(
            X, Y, series=self._needs_time, field=self._takes_fields, known_variance=known_variance
        )
        return self._check_known(runs)

    def _check_known(self, runs: Runs) -> Runs:
        if runs.known_variance is not None and not self._takes_known_variance:
            raise InputError(f"{type(self).__name__} takes no known_variance. Use NuggetGP.")
        return runs

    def _bind(self, runs: Runs, setup: Setup | None = None) -> Setup:
        """The set-up, with the user's priors and fixed values in its density."""
        self._check_levels(runs)
        setup = setup or self._set_up(runs)
        if self._learns_levels():
            setup = replace(setup, declarations=[*setup.declarations, *levels.declarations(runs)])
        parameters = tuple(self._resolve(each, runs) for each in setup.declarations)
        density = replace(setup.density, parameters=parameters)
        if user_code.pieces_of_code(self._options_tree()):
            density = replace(density, code=user_code.digest(density, runs.x[:1]))
        return replace(setup, density=density)

    def _resolve(self, declaration: Declaration, runs: Runs) -> Parameter:
        name = declaration.name
        return resolve(declaration, runs, self.fixed.get(name), self.priors.get(name))

    def _density(self, runs: Runs) -> Density:
        return self._bind(runs).density

    def _prepare(self, runs: Runs) -> Callable[[FitOptions], Posterior]:
        """Check a piece now, and return the slow step that fits it."""
        setup = self._bind(runs)
        check_repeats(runs, setup.density.parameters)

        def fit(options: FitOptions) -> Posterior:
            draws = fit_density(setup.density, runs, options)
            return self._posterior(runs, setup, draws, options.seed)

        return fit

    def _restore(self, runs: Runs, options: FitOptions, tree: Mapping[str, Any]) -> Posterior:
        setup, draws = self._bind(runs), Draws(**tree)
        shapes = {each.name: tuple(map(len, each.axes.values())) for each in setup.declarations}
        if shapes != {name: each.shape[2:] for name, each in draws.values.items()}:
            raise ValueError(f"the draws of {listing(draws.values)} are not those of this model")
        return self._posterior(runs, setup, draws, options.seed)

    def _densities(self, piece: Runs) -> dict[str, Callable[[], None]]:
        return {piece.name: for_users(self._density(self._modelled(piece)), bool(self.transform))}

    def _options_tree(self) -> dict[str, Any]:
        """The options as plain data, but for any user's code. `_from_options` is its inverse."""
        tree = {each.name: getattr(self, each.name) for each in fields(self)}
        # A list marks where the labels end and a prior begins.
        tree["priors"] = map_setting(lambda each: [describe(each, "").to_tree()], self.priors)
        return tree

    @classmethod
    def _from_options(cls, tree: Mapping[str, Any]) -> Self:
        priors = map_setting(lambda each: Prior.from_tree(each[0]).build(), tree["priors"])
        return cls(**{**tree, "priors": priors})

    def __repr__(self) -> str:
        default = self._default()._shown()
        changed = [
            f"{name}={text}" for name, text in self._shown().items() if text != default[name]
        ]
        return f"{type(self).__name__}({', '.join(changed)})"

    def _default(self) -> "Description":
        return type(self)()

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and self._fingerprint() == other._fingerprint()

    def __hash__(self) -> int:
        return hash(self._fingerprint())

    def _fingerprint(self) -> str:
        return fingerprint(self._options_tree())

    def _shown(self) -> dict[str, str]:
        options = {each.name: getattr(self, each.name) for each in fields(self)}
        options["priors"] = map_setting(lambda each: describe(each, ""), self.priors)
        return {name: _show(value) for name, value in options.items()}


def _show(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key!r}: {_show(each)}" for key, each in value.items()) + "}"
    if isinstance(value, pd.Series):
        return f"<{value.size} values>"
    return value.__name__ if callable(value) and hasattr(value, "__name__") else repr(value)


def domains_of(model: Description) -> Mapping[str, Domain]:
    """The model's parameters, and the values that each can take."""
    return {**model._domains(), **(levels.DOMAINS if model._learns_levels() else {})}


def inheriting(model: Any, outer: Description) -> Any:
    """The model, with those of an outer one's settings that it has parameters for."""
    settings: dict[str, Any] = {
        option: dict(getattr(model, option))
        | {name: each for name, each in getattr(outer, option).items() if name in domains_of(model)}
        for option in ("priors", "fixed")
    }
    return replace(model, **settings, transform=outer.transform or model.transform)


def gather_for(model: Description, X: Any, Y: Any, known_variance: Any) -> Runs:
    return model._gather(X, Y, known_variance)


def methods(model: Description) -> tuple[str, ...]:
    return model._methods


def together(model: Description, layout: Layout) -> tuple[str, ...]:
    return model._together(layout)


def check_size_for(model: Description, runs: Runs) -> None:
    model._check_size(runs)


def reserved(model: Description, runs: Runs) -> np.ndarray:
    return model._reserved(runs)


def check_known(model: Description, runs: Runs) -> Runs:
    return model._check_known(runs)


def kind_of(model: Description) -> Any:
    """Its name in the zoo. A user's subclass is code, and must not pass for its parent."""
    return model._name if MODELS.get(model._name) is type(model) else type(model)


def model_to_tree(model: Description) -> list[Any]:
    return [kind_of(model), model._options_tree()]


def model_from_tree(kind: Any, options: Mapping[str, Any]) -> Any:
    return (MODELS[kind] if isinstance(kind, str) else kind)._from_options(options)


def model_for(model: Description, piece: Runs) -> Any:
    return model._for(piece)


def takes_known_variance(model: Description) -> bool:
    return model._takes_known_variance
