"""What an emulator with a `Stack` offers besides the usual."""

from collections.abc import Sequence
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

MemberKey = tuple[str, int]  # Its name, and how many before it in its stack have that name.


def _numbered(names: Sequence[str]) -> list[MemberKey]:
    return [(name, names[:at].count(name)) for at, name in enumerate(names)]


def _weights(stack: StackedPosterior) -> dict[MemberKey, float]:
    pairs = zip(_numbered(stack.names), stack.weights, strict=True)
    return {member: weight for member, weight in pairs if weight}


def _posterior_of(member: MemberKey, stack: StackedPosterior) -> Posterior | None:
    return dict(zip(_weights(stack), stack.members, strict=True)).get(member)


def _model_of(member: MemberKey, model: Any) -> Any:
    if model._emulator is StackEmulator:
        named = dict(zip(_numbered([*map(repr, model.models)]), model.models, strict=True))
        return inheriting(named[member], model) if member in named else model
    return with_inner(model, partial(_model_of, member)) if isinstance(model, Wrapper) else model


class StackEmulator(Emulator):
    """What `Stack` gives: an `Emulator` that also has its members and their weights.

    Examples:
        >>> be.Stack([be.TProcess(), be.NuggetGP()]).fit(X, y, method="map").members
    """

    @property
    def _used(self) -> list[MemberKey]:
        stacks = find(self._posterior, StackedPosterior).values()
        every = dict.fromkeys(member for stack in stacks for member in _numbered(stack.names))
        return [member for member in every if any(member in _weights(stack) for stack in stacks)]

    def _alone(self, member: MemberKey) -> Emulator:
        alone = partial(swapped, kind=StackedPosterior, change=partial(_posterior_of, member))
        if (posterior := self._posterior.mapped(alone)).pieces:
            return fitting.emulator_of(_model_of(member, self._model), posterior, self._options)
        return cast(Any, self).scores()._alone(member)

    @property
    def members(self) -> list[Emulator]:
        """The emulators that have any weight. Each predicts NaN for outputs where it has none.

        A member that emulates only the scores of components is an emulator of those scores.
        """
        return [*map(self._alone, self._used)]

    @property
    def weights(self) -> xr.DataArray:
        """The stacking weights (member, ...), in the order of `members`. Each output's sum to 1."""
        used = self._used

        def read(stack: StackedPosterior) -> xr.DataArray:
            weights = [_weights(stack).get(member, 0.0) for member in used]
            return xr.DataArray(weights, dims="member", name="weight")

        found = collect(self._posterior, StackedPosterior, read)
        members = np.array([name for name, _ in used])
        return found.assign_coords(member=members).transpose("member", ...)
