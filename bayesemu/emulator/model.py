"""The model contract: a frozen description that binds itself to runs."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar, Self

import numpy as np
import xarray as xr
from numpyro import handlers

from bayesemu.data.archive import fingerprint
from bayesemu.data.outputs import Layout
from bayesemu.data.runs import Runs, gather
from bayesemu.emulator.emulator import Emulator
from bayesemu.errors import (
    InputError,
    check_choice,
    check_count,
    noting_warnings,
    warn,
)
from bayesemu.inference.options import BY_USER, METHODS, Choice, FitOptions, read_options
from bayesemu.posterior.fitted import FittedProcess
from bayesemu.posterior.fitting import Draws, fit_density
from bayesemu.posterior.logarithm import logged
from bayesemu.posterior.part import Part, Piece
from bayesemu.posterior.pieces import fit_pieces, restore, split
from bayesemu.posterior.screening import check_repeats, screen, warn_without_skill
from bayesemu.process.parameters import Declaration, Parameter, resolve
from bayesemu.process.priors import Prior, describe
from bayesemu.process.process import Density, Setup
from bayesemu.process.settings import POSITIVE, REAL, Domain, clean_fixed, clean_prior, map_setting
from bayesemu.process.simulation import Given, blank_runs
from bayesemu.runtime import blas_for, float64, require_float64, using

# Every model class by the name that files and the command line know it by.
MODELS: dict[str, type["Model"]] = {}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Model(ABC):
    """What every model offers. Make one of its subclasses, such as `TProcess`.

    `priors` maps a parameter's name to a NumPyro distribution, and `fixed` to a value, both in
    the data's own units. Either may instead be a mapping by input or output. `transform="log"`
    models the logarithms of the outputs, and gives predictions in the outputs' own units.
    """

    priors: Mapping[str, Any] = field(default_factory=dict)
    fixed: Mapping[str, Any] = field(default_factory=dict)
    transform: str | None = None

    _name: ClassVar[str]
    _methods: ClassVar[tuple[str, ...]] = METHODS
    _emulator: ClassVar[type[Emulator]] = Emulator
    _needs_time: ClassVar[bool] = False
    _takes_fields: ClassVar[bool] = False
    _takes_known_variance: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        if "_name" in vars(cls):
            MODELS[cls._name] = cls

    def __new__(cls, *unnamed: Any, **options: Any) -> Self:
        if unnamed:
            raise InputError(f"Give {cls.__name__}'s options by name, as in kernel={unnamed[0]!r}.")
        for name in options:
            check_choice(f"{cls.__name__} option", name, [each.name for each in fields(cls)])
        return super().__new__(cls)

    def __post_init__(self) -> None:
        if self.transform is not None:
            check_choice("transform", self.transform, ["log"])
        domains = self._domains()
        for option, clean in (("priors", clean_prior), ("fixed", clean_fixed)):
            given = getattr(self, option)
            given = {} if given is None else given
            if not isinstance(given, Mapping):
                raise InputError(f"`{option}` must be a dict by parameter name, not {given!r}.")
            for name in given:
                check_choice(f"{type(self).__name__} parameter", name, domains)
            cleaned = {str(name): clean(name, given[name], domains[name]) for name in given}
            object.__setattr__(self, option, cleaned)

    def fit(
        self,
        X: Any,
        Y: Any,
        *,
        method: str = "nuts",
        seed: int = 0,
        known_variance: Any = None,
        executor: Any = None,
        **options: Any,
    ) -> Emulator:
        """Fit to inputs X (run, input) and outputs Y (run, ...).

        `method` is "nuts", "map", "mle" or "loo". `known_variance` is each run's noise variance,
        for the models that take one. The options are `chains`, `warmup`, `draws`, `max_rounds` and
        `target_accept` for NUTS, `starts` for the optimiser, and `progress`. Outputs or
        components that are fitted apart go to `executor`, if one is given.
        """
        settings = read_options({"method": method, "seed": seed, **options}, self._methods)
        with using(executor):
            return self._fit(self._gather(X, Y, known_variance), settings)

    def numpyro_model(self, X: Any, Y: Any, *, known_variance: Any = None) -> Callable[[], None]:
        """The NumPyro model that `fit` uses, with no arguments left. It needs float64.

        Outputs that are fitted apart have their sites prefixed, as in "rain/lengthscale".
        """
        require_float64("numpyro_model")
        with noting_warnings():
            densities = self._numpyro_models(self._gather(X, Y, known_variance))

        def model() -> None:
            require_float64("The NumPyro model")
            for name, density in densities.items():
                (handlers.scope(density, name) if len(densities) > 1 else density)()

        return model

    @float64()
    def simulate(
        self,
        X: Any,
        parameters: Mapping[str, Any] | None = None,
        *,
        outputs: Sequence[Any] | None = None,
        times: Any = None,
        seed: int = 0,
    ) -> xr.DataArray:
        """Draw synthetic runs at inputs X from the prior, at `fixed` and these parameters.

        `outputs` and `times` label the result. Unless given, `beta` and nuggets are 0, and
        variances are 1. A point fit's `parameters` can be passed as they are.
        """
        check_count("seed", seed, 0)
        domains, settings = (
            {"variance": POSITIVE, "beta": REAL, **self._domains()},
            dict(self.fixed),
        )
        for name, setting in ({} if parameters is None else parameters).items():
            check_choice(f"{type(self).__name__} parameter", name, domains)
            settings[name] = clean_fixed(name, setting, domains[name])
        runs, generator = (
            blank_runs(X, outputs, times, self._needs_time),
            np.random.default_rng(seed),
        )
        for cells, piece in runs.split(self._together(runs.layout)):
            model = self._for(piece)
            drawn = model._simulate(Given(piece, {**model.fixed, **settings}, generator))
            runs.y[:, cells] = (np.exp(drawn) if model.transform else drawn).reshape(runs.count, -1)
        return runs.layout.label(runs.y, runs.keys)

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

    def _for(self, runs: Runs) -> "Model":
        """The model of one piece."""
        return self

    def _modelled(self, runs: Runs) -> Runs:
        return logged(runs) if self.transform else runs

    def _largest_matrix(self, runs: Runs) -> int:
        """The side of the largest matrix that a fit to this piece factorises."""
        return runs.count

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

    def _split(self, runs: Runs) -> list[tuple[np.ndarray, np.ndarray, Runs]]:
        return split(self, runs)

    def _bind(self, runs: Runs) -> tuple[Setup, tuple[Parameter, ...]]:
        setup = self._set_up(runs)
        return setup, tuple(self._resolve(each, runs) for each in setup.declarations)

    def _resolve(self, declaration: Declaration, runs: Runs) -> Parameter:
        name = declaration.name
        return resolve(declaration, runs, self.fixed.get(name), self.priors.get(name))

    def _density(self, runs: Runs) -> Density:
        setup, parameters = self._bind(runs)
        return Density(parameters, setup.process)

    def _prepare(self, runs: Runs) -> Callable[[FitOptions], Part]:
        """Check a piece now, and return the slow step that fits it."""
        setup, parameters = self._bind(runs)
        check_repeats(runs, parameters)

        def fit(options: FitOptions) -> Part:
            draws = fit_density(Density(parameters, setup.process), runs, options)
            return FittedProcess(runs, setup, parameters, draws, options.seed)

        return fit

    def _restore(self, runs: Runs, options: FitOptions, tree: Mapping[str, Any]) -> Part:
        return FittedProcess(runs, *self._bind(runs), Draws(**tree), options.seed)

    @float64()
    def _fit(self, runs: Runs, options: FitOptions, choice: Choice = BY_USER) -> Emulator:
        with noting_warnings() as notes, blas_for(runs.count):
            screen(runs)
            pieces = fit_pieces(self, runs, options, whole=False)
            warn_without_skill(runs, pieces)
            emulator = self._emulator(self, runs, pieces, options, choice, notes)
            if emulator.convergence and (found := emulator.convergence.complaints()):
                warn(" ".join(found))
        return emulator

    @float64()
    def _fit_inside(self, runs: Runs, options: FitOptions) -> Emulator:
        """A fit within another, which needs every piece, and checks the runs and chains itself."""
        with blas_for(runs.count):
            pieces = fit_pieces(self, runs, options, whole=True)
        return self._emulator(self, runs, pieces, options, BY_USER, [])

    def _assemble(
        self,
        runs: Runs,
        options: FitOptions,
        trees: Sequence[Any],
        choice: Choice = BY_USER,
        notes: Sequence[str] = (),
    ) -> Emulator:
        """An emulator from the plain data of its parts. A piece that was not fitted has None."""
        with noting_warnings(silent=True):
            pieces = [
                Piece(rows, cells, restore(self, piece, options, tree))
                for (rows, cells, piece), tree in zip(self._split(runs), trees, strict=True)
                if tree is not None
            ]
        return self._emulator(self, runs, pieces, options, choice, list(notes))

    def _numpyro_models(self, runs: Runs) -> dict[str, Callable[[], None]]:
        pieces = [(self._for(piece), piece) for _, _, piece in self._split(runs)]
        return {
            name: density
            for model, piece in pieces
            for name, density in model._densities(piece).items()
        }

    def _densities(self, piece: Runs) -> dict[str, Callable[[], None]]:
        return {piece.name: self._density(self._modelled(piece))}

    def _options_tree(self) -> dict[str, Any]:
        """The options as plain data. `_from_options` is its inverse."""
        tree = {each.name: getattr(self, each.name) for each in fields(self)}
        # A list marks where the labels end and a prior begins.
        tree["priors"] = map_setting(lambda each: [describe(each, "").to_tree()], self.priors)
        return tree

    @classmethod
    def _from_options(cls, tree: Mapping[str, Any]) -> Self:
        priors = map_setting(lambda each: Prior.from_tree(each[0]).build(), tree["priors"])
        return cls(**{**tree, "priors": priors})

    def __repr__(self) -> str:
        default = type(self)()._shown()
        changed = [
            f"{name}={text}" for name, text in self._shown().items() if text != default[name]
        ]
        return f"{type(self).__name__}({', '.join(changed)})"

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and self._fingerprint() == other._fingerprint()

    def __hash__(self) -> int:
        return hash(self._fingerprint())

    def _fingerprint(self) -> str:
        return fingerprint(self._options_tree())

    def _shown(self) -> dict[str, str]:
        options = {each.name: getattr(self, each.name) for each in fields(self)}
        options["priors"] = map_setting(lambda each: describe(each, ""), self.priors)
        return {name: repr(value) for name, value in options.items()}
