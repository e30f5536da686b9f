"""A model's options: how they are checked, shown, compared and saved."""

from abc import ABC, abstractmethod
from collections import ChainMap
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import cache, partial
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd

from bayesemu.data.outputs import Layout
from bayesemu.data.runs import Runs, gather
from bayesemu.emulator.binding import TRANSFORMS, Binding
from bayesemu.errors import InputError, check_choice
from bayesemu.inference.options import METHODS
from bayesemu.io.archive import fingerprint
from bayesemu.io.gradients import with_any_gradients
from bayesemu.process.priors import Prior, describe
from bayesemu.process.settings import Domain, clean_fixed, clean_prior, map_setting

# Every model class by the name that files and the command line know it by.
MODELS: dict[str, Any] = {}


class Codec(NamedTuple):
    """How an option becomes plain data, and is made again from that."""

    write: Callable[[Any], Any]
    read: Callable[[Any], Any]


# A list marks where the labels end and a prior begins.
PRIORS = Codec(
    partial(map_setting, lambda prior: [describe(prior, "").to_tree()]),
    partial(map_setting, lambda tree: Prior.from_tree(tree[0]).build()),
)
MODEL = Codec(lambda model: model_to_tree(model), lambda tree: model_from_tree(*tree))


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Description(ABC):
    """The base of `Model`: its options, and the hooks that fitting and saving call."""

    priors: Mapping[str, Any] = field(default_factory=dict)
    fixed: Mapping[str, Any] = field(default_factory=dict)
    transform: str | None = None

    _name: ClassVar[str]
    _methods: ClassVar[tuple[str, ...]] = METHODS
    _binding: ClassVar[type[Binding]]
    _emulator: ClassVar[Any]  # The Emulator subclass with this model's further methods.
    _codecs: ClassVar[Mapping[str, Codec]] = {"priors": PRIORS}  # Subclasses add to it.
    _needs_time: ClassVar[bool] = False
    _takes_fields: ClassVar[bool] = False
    _takes_known_variance: ClassVar[bool] = False
    _takes_gradients: ClassVar[Any] = False
    # Two things that the advice in a verdict depends on:
    _learns_shape: ClassVar[Any] = False  # It allows for errors whose size changes over the inputs.
    _sets_widths: ClassVar[bool] = False  # It recalibrates its error bars on runs held out.

    def __init_subclass__(cls) -> None:
        if "_name" in vars(cls) and cls.__module__.startswith("bayesemu."):
            MODELS[cls._name] = cls
        each = [vars(base).get("_codecs", {}) for base in cls.__mro__]
        cls._codecs = dict(ChainMap(*each))

    def __new__(cls, *unnamed: Any, **options: Any) -> Self:
        if extra := unnamed[sum(not each.kw_only for each in fields(cls)) :]:
            raise InputError(f"Give {cls.__name__}'s options by name, as in kernel={extra[0]!r}.")
        for name in options:
            check_choice(f"{cls.__name__} option", name, [each.name for each in fields(cls)])
        return super().__new__(cls)

    def __post_init__(self) -> None:
        if self.transform is not None:
            check_choice("transform", self.transform, TRANSFORMS)
        # Only if needed: a user's function must run for them.
        domains = cache(self._domains)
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
    def _domains(self) -> Mapping[str, Domain]:
        """Return the names that `priors` and `fixed` may have, with the values of each."""

    @abstractmethod
    def _takes_levels(self) -> bool: ...

    @abstractmethod
    def _check_size(self, runs: Runs) -> None: ...

    def _together(self, layout: Layout) -> tuple[str, ...]:
        """Name the dimensions of Y that are modelled jointly. Along others, fits are separate."""
        return ()

    def _pieces(self, runs: Runs) -> Iterator[tuple[np.ndarray, Runs]]:
        """Yield the cells and the runs of each piece that is fitted by itself."""
        return runs.split(self._together(runs.layout))

    def _for(self, runs: Runs) -> Any:
        """Return the model of one piece."""
        return self

    def _inner_models(self) -> Sequence["Description"]:
        return ()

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
        if runs.known_variance is not None and self.transform:
            raise InputError(
                "known_variance is in the outputs' units, so it cannot go with "
                f'transform="{self.transform}".'
            )
        return runs

    def _with_gradients(self, runs: Runs, gradients: Any) -> Runs:
        if gradients is not None and not self._takes_gradients:
            raise InputError(
                f"{self!r} takes no gradients. Use the default fit, TProcess, NuggetGP or "
                "DeepEnsemble."
            )
        return with_any_gradients(runs, gradients)

    def _takes_noise_of_means(self, means: Runs) -> bool:
        """Whether the model can take the noise of replicates' means as `known_variance`."""
        return self._takes_known_variance

    def _options_tree(self) -> dict[str, Any]:
        """Write the options as plain data, but for any user's code."""
        tree = {each.name: getattr(self, each.name) for each in fields(self)}
        return tree | {name: codec.write(tree[name]) for name, codec in self._codecs.items()}

    def __repr__(self) -> str:
        default = self._default()._shown()
        shown = self._shown()
        changed = [f"{name}={text}" for name, text in shown.items() if text != default[name]]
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


def walk(model: Description) -> Iterator[Description]:
    """Yield the model and all the models within it, outermost first."""
    yield model
    for inner in model._inner_models():
        yield from walk(inner)


def takes_gradients(model: Description) -> bool:
    return bool(model._takes_gradients)


def kind_of(model: Description) -> Any:
    """Return the model's registered name, or the class itself if it is a user's subclass."""
    ours = MODELS.get(model._name) is type(model) or type(model).__module__.startswith("bayesemu.")
    return model._name if ours else type(model)


def model_to_tree(model: Description) -> list[Any]:
    return [kind_of(model), model._options_tree()]


def model_from_tree(kind: Any, tree: Mapping[str, Any]) -> Any:
    cls = MODELS[kind] if isinstance(kind, str) else kind
    read = {name: codec.read(tree[name]) for name, codec in cls._codecs.items() if name in tree}
    return cls(**{**tree, **read})
