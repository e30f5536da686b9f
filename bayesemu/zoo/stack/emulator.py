"""What an emulator from `Stack` offers besides the usual."""

from collections.abc import Sequence
from typing import Any, cast

import numpy as np
import xarray as xr

from bayesemu.emulator import fitting
from bayesemu.emulator.description import inheriting
from bayesemu.emulator.emulator import Emulator
from bayesemu.emulator.model import Model
from bayesemu.posterior.joined import join
from bayesemu.posterior.stacked import StackedPosterior


class StackEmulator(Emulator):
    """What `Stack` gives: an `Emulator` that also has its members and their weights.

    Examples:
        >>> be.Stack([be.TProcess(), be.NuggetGP()]).fit(X, y, method="map").members
    """

    @property
    def _stacks(self) -> list[StackedPosterior]:
        return [cast(StackedPosterior, piece.posterior) for piece in self._posterior.pieces]

    @property
    def _models(self) -> Sequence[Model]:
        return cast(Any, self._model).models

    @property
    def _used(self) -> np.ndarray:
        return np.flatnonzero(np.any([each.weights for each in self._stacks], axis=0))

    @property
    def members(self) -> list[Emulator]:
        """The emulators that have any weight. Each predicts NaN for outputs where it has none."""

        def member(at: int) -> Emulator:
            own = self._posterior.mapped(lambda each: cast(StackedPosterior, each).members[at])
            return fitting.emulator_of(
                inheriting(self._models[at], self._model), own, self._options
            )

        return [member(at) for at in self._used]

    @property
    def weights(self) -> xr.DataArray:
        """(member, ...), in the order of `members`. They sum to 1 for each output."""
        names = np.array([*map(repr, self._models)])[self._used]
        each = [xr.Dataset({"weight": ("member", one.weights[self._used])}) for one in self._stacks]
        found = join(each, self._posterior.pieces)["weight"]
        return found.assign_coords(member=names).transpose("member", ...)
