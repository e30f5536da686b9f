"""Models that hold other models."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from bayesemu.data.outputs import Layout
from bayesemu.data.runs import Runs
from bayesemu.emulator.model import Model
from bayesemu.errors import InputError
from bayesemu.process.settings import Domain


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Wrapper(Model):
    """A model that delegates to inner models, which inherit its `priors` and `fixed`."""

    _held: ClassVar[str]  # The option that holds a model, or a list or a dict of them.
    # Whether the inner models are fitted to the runs themselves, and not to means or scores.
    _passes_runs: ClassVar[bool] = False

    def _inner_models(self) -> Sequence[Model]:
        held = getattr(self, self._held)
        if isinstance(held, Mapping):
            return [*held.values()]
        return [held] if isinstance(held, Model) else held

    def _domains(self) -> Mapping[str, Domain]:
        return {name: one for each in self._inner_models() for name, one in each._domains().items()}

    def _takes_levels(self) -> bool:
        return all(model._takes_levels() for model in self._inner_models())

    def _check_size(self, runs: Runs) -> None:
        for model in self._inner_models():
            model._for(runs)._check_size(runs)

    def _check_known(self, runs: Runs) -> Runs:
        if not self._passes_runs:
            return super()._check_known(runs)
        for model in self._inner_models():
            model._check_known(runs)
        return runs

    def _gather_as_inner(self, X: Any, Y: Any, known_variance: Any) -> Runs:
        """Read Y as a series if any inner model does."""
        each = [model._gather(X, Y, known_variance) for model in self._inner_models()]
        return self._check_known(next((runs for runs in each if runs.layout.time), each[0]))

    def _usable(self, runs: Runs) -> np.ndarray:
        if not self._passes_runs:
            return super()._usable(runs)
        return np.all([model._for(runs)._usable(runs) for model in self._inner_models()], axis=0)

    def _together(self, layout: Layout, apart: str = "") -> tuple[str, ...]:
        wanted = [model._together(layout) for model in self._inner_models()]
        each = {tuple(dim for dim in dims if dim != apart) for dims in wanted}
        if len(each) > 1:
            raise InputError(
                "Some of `models` take a whole series, field or set of outputs, and others take "
                "each value by itself. Use one kind, or fit the outputs apart."
            )
        return each.pop()


def inheriting(model: Model, outer: Wrapper) -> Any:
    """Pass on the outer model's `priors` and `fixed`, where the inner model has the parameter."""
    settings: dict[str, Any] = {}
    for option in ("priors", "fixed"):
        given = getattr(outer, option)
        inherited = {name: given[name] for name in given if name in model._domains()}
        settings[option] = {**getattr(model, option), **inherited}
    if outer._passes_runs and outer.transform:
        settings["transform"] = outer.transform
    return replace(model, **settings)


def with_inner(outer: Wrapper, change: Callable[[Any], Model]) -> Wrapper:
    """Change each inner model, once it has inherited the outer one's settings."""
    held = getattr(outer, outer._held)
    changed: Any = [change(inheriting(model, outer)) for model in Wrapper._inner_models(outer)]
    if isinstance(held, Mapping):
        changed = dict(zip(held, changed, strict=True))
    elif isinstance(held, Model):
        (changed,) = changed
    return replace(outer, priors={}, fixed={}, **{outer._held: changed})
