"""A weighted mixture of emulators."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from bayesemu.data.runs import Runs, gather
from bayesemu.emulator.description import MODEL, Codec
from bayesemu.emulator.model import Model
from bayesemu.emulator.wrapper import Wrapper, inheriting
from bayesemu.errors import InputError, check_count
from bayesemu.zoo.by_output import ByOutput
from bayesemu.zoo.stack.binding import StackBinding
from bayesemu.zoo.stack.emulator import StackEmulator


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Stack(Wrapper):
    """Mixes several models' predictions by how well they do on runs held out (stacking).

    Args:
        models: The members. One that cannot be fitted to an output is left out for it.
        folds: Each member's parameters are found again without each of this many folds. Those
            runs then set its weight, and the width of its error bars. Under NUTS the members
            that have weight are then sampled, and leave-one-out sets the widths.
        priors: Passed on to the members.
        fixed: Passed on to the members.
        transform: Passed on to the members.

    Examples:
        >>> be.Stack([be.TProcess(), be.NuggetGP()]).fit(X, y, method="map").weights
    """

    models: Sequence[Model] = field(default=(), kw_only=False)
    folds: int = 4

    _name = "stack"
    _emulator = StackEmulator
    _binding = StackBinding
    _held = "models"
    _passes_runs = True
    _sets_widths = True
    _needs_runs = "A stack's weights come from runs. Simulate one of its `models`."
    _codecs: ClassVar = {
        "models": Codec(
            lambda models: [*map(MODEL.write, models)], lambda trees: [*map(MODEL.read, trees)]
        )
    }

    def __post_init__(self) -> None:
        listed = isinstance(self.models, list | tuple) and self.models
        if not listed or any(
            not isinstance(each, Model) or isinstance(each, ByOutput | Stack)
            for each in self.models
        ):
            raise InputError(
                f"Stack takes a list of models, such as [TProcess(), AdaptiveGP()], not "
                f"{self.models!r}."
            )
        check_count("folds", self.folds, 2)
        models = self.models
        if self.transform is not None:
            models = [replace(model, transform=self.transform) for model in models]
        object.__setattr__(self, "models", tuple(models))
        object.__setattr__(self, "transform", None)  # It is the members' own now.
        super().__post_init__()

    def _gather(self, X: Any, Y: Any, known_variance: Any) -> Runs:
        runs = self._gather_as_inner(X, Y, None)
        if known_variance is None:
            return runs
        return self._check_known(gather(X, Y, known_variance=known_variance))

    def _check_known(self, runs: Runs) -> Runs:
        """Members take the known noise of scalar outputs as they take that of replicates' means."""
        scalar = runs.known_variance is not None and runs.layout.dims in ((), ("output",))
        if scalar and self._takes_noise_of_means(runs.of_cells(np.zeros(1, int))):
            return runs
        return super()._check_known(runs)

    @property
    def _takes_gradients(self) -> bool:
        return any(model._takes_gradients for model in self.models)

    def _takes_noise_of_means(self, means: Runs) -> bool:
        return all(inheriting(model, self)._takes_noise_of_means(means) for model in self.models)

    def __repr__(self) -> str:
        shown = self._shown() | {"models": repr([*self.models])}
        plain = {"priors": "{}", "fixed": "{}", "transform": "None", "folds": repr(Stack.folds)}
        more = [f"{name}={text}" for name, text in shown.items() if text != plain.get(name, text)]
        return f"{type(self).__name__}({', '.join([shown['models'], *more])})"


def members_of(model: Model) -> Sequence[Model]:
    return model.models if isinstance(model, Stack) else [model]
