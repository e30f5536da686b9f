"""One emulator or several, as one function of the inputs."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesemu.data.labels import locate
from bayesemu.design.space import Bounds, Constraint, Range, Space
from bayesemu.emulator.emulator import Emulator, posterior_of, runs_of
from bayesemu.errors import InputError, check_choice, listing, warn
from bayesemu.posterior.posterior import Posterior

Emulators = Emulator | Sequence[Emulator] | Mapping[str, Emulator]

BEYOND = 0.25  # Bounds that pass the runs' range by this share of it draw a warning.


class Source(NamedTuple):
    """A piece of an emulator that predicts some of the wanted values."""

    posterior: Posterior
    cells: np.ndarray  # Within the piece.
    places: np.ndarray  # Among the wanted values.

    def columns(self, names: Sequence[str]) -> list[int]:
        return [names.index(name) for name in self.posterior.runs.inputs.names]


class Bank:
    def __init__(self, emulators: Emulators) -> None:
        given: Any = list(emulators.values()) if isinstance(emulators, Mapping) else emulators
        given = [given] if isinstance(given, Emulator) else given
        if not isinstance(given, list | tuple) or {
            isinstance(each, Emulator) for each in given
        } != {True}:
            raise InputError(
                "Give a fitted emulator, or a list of them, or a dict of them by name."
            )
        self.emulators: list[Emulator] = list(given)
        own = [runs_of(each).layout.cells.name for each in given]
        self.names = [
            str(name or f"y{at if len(own) > 1 else ''}")
            for at, name in enumerate(emulators if isinstance(emulators, Mapping) else own)
        ]
        self.inputs = tuple(
            dict.fromkeys(name for each in given for name in runs_of(each).inputs.names)
        )

    def space(
        self, bounds: Bounds | None, constraint: Constraint | None = None, trusted: bool = False
    ) -> Space:
        """An input without bounds spans its runs, and one with a single number is held there."""
        runs = pd.concat([each.X for each in self.emulators])
        spans = {name: (runs[name].min(), runs[name].max()) for name in self.inputs}
        given: dict[str, Any] = {
            name: (low, high) if low < high else low for name, (low, high) in spans.items()
        }
        if bounds is not None and not isinstance(bounds, Mapping):
            raise InputError('bounds must be a dict by input, such as {"a": (0, 1)}.')
        for name, each in (bounds or {}).items():
            at = locate(pd.Index([name]), pd.Index(self.inputs))[0]
            check_choice("input in `bounds`", self.inputs[at] if at >= 0 else name, self.inputs)
            given[self.inputs[at]] = each
        space = Space(given, constraint, held=True)
        beyond = [
            f"{name} ({low:.4g} to {high:.4g})"
            for (name, (low, high)), margin in zip(spans.items(), space.margins, strict=True)
            if isinstance(margin, Range)
            and max(low - margin.low, margin.high - high) > BEYOND * (high - low)
        ]
        if beyond and not trusted:
            warn(f"Extrapolating: the bounds go well beyond the runs' range of {listing(beyond)}.")
        return space

    def sources(self, owners: np.ndarray, cells: np.ndarray) -> list[Source]:
        """For values that are given by their emulator's position and their cell in it."""
        return [
            Source(*held)
            for at, emulator in enumerate(self.emulators)
            for held in posterior_of(emulator).holding(np.where(owners == at, cells, -1))
        ]

    def label(self, owner: int, cell: int) -> str:
        """Such as "temperature, time 2000"."""
        layout = runs_of(self.emulators[owner]).layout
        position = np.unravel_index(cell, layout.cells.shape)
        words = [
            str(labels[at]) if dim in ("output", "site") else f"{dim} {labels[at]}"
            for (dim, labels), at in zip(layout.axes(layout.dims).items(), position, strict=True)
        ]
        unnamed = self.names[owner] == "y" and words
        return ", ".join(
            words if "output" in layout.dims or unnamed else [self.names[owner], *words]
        )
