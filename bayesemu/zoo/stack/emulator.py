"""What an emulator with a `Stack` offers besides the usual."""

from functools import partial
from typing import Any, cast

import numpy as np
import xarray as xr

from bayesemu.emulator import fitting
from bayesemu.emulator.emulator import Emulator
from bayesemu.emulator.wrapper import Wrapper, inheriting, with_inner
from bayesemu.posterior.posterior import Posterior
from bayesemu.posterior.stacked import StackedPosterior
from bayesemu.posterior.tree import collect, find, swapped

Member = tuple[int, str]  # Its place from the end of a stack, and its name.


def _weights(stack: StackedPosterior) -> dict[Member, float]:
    pairs = zip(enumerate(stack.names, -len(stack.names)), stack.weights, strict=True)
    return {member: weight for member, weight in pairs if weight}


def _posterior_of(member: Member, stack: StackedPosterior) -> Posterior | None:
    return dict(zip(_weights(stack), stack.members, strict=True)).get(member)


def _model_of(member: Member, model: Any) -> Any:
    if model._emulator is StackEmulator:
        named = {
            (at, repr(inner)): inner for at, inner in enumerate(model.models, -len(model.models))
        }
        return inheriting(named[member], model) if member in named else model
    return with_inner(model, partial(_model_of, member)) if isinstance(model, Wrapper) else model


class StackEmulator(Emulator):
    """What `Stack` gives: an `Emulator` that also has its members and their weights.

    Examples:
        >>> be.Stack([be.TProcess(), be.NuggetGP()]).fit(X, y, method="map").members
    """

    @property
    def _used(self) -> list[Member]:
        stacks = find(self._posterior, StackedPosterior).values()
        return sorted({member for stack in stacks for member in _weights(stack)})

    @property
    def members(self) -> list[Emulator]:
        """The emulators that have any weight. Each predicts NaN for outputs where it has none.

        Where a field's scores are stacked, they are emulators of those scores.
        """
        emulators = []
        for member in self._used:
            alone = partial(swapped, kind=StackedPosterior, change=partial(_posterior_of, member))
            if (posterior := self._posterior.mapped(alone)).pieces:
                model = _model_of(member, self._model)
                emulators.append(fitting.emulator_of(model, posterior, self._options))
        return emulators or cast(Any, self).scores().members

    @property
    def weights(self) -> xr.DataArray:
        """The stacking weights (member, ...), in the order of `members`. Each output's sum to 1."""
        used = self._used

        def read(stack: StackedPosterior) -> xr.DataArray:
            weights = [_weights(stack).get(member, 0.0) for member in used]
            return xr.DataArray(weights, dims="member", name="weight")

        found = collect(self._posterior, StackedPosterior, read)
        members = np.array([name for _, name in used])
        return found.assign_coords(member=members).transpose("member", ...)
