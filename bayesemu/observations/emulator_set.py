"""One emulator or several, as one function of the inputs."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesemu.data.labels import locate
from bayesemu.data.levels import numbers_of
from bayesemu.design.discrete import Discrete, discrete
from bayesemu.design.shares import fixed_sums
from bayesemu.design.space import Bounds, Constraint, Range, Space
from bayesemu.emulator.crashes import LIKELY, MOST_CHECKED
from bayesemu.emulator.emulator import Emulator, crashes_of, posterior_of, runs_of, whole_inputs
from bayesemu.errors import InputError, check_choice, listing, warn
from bayesemu.posterior.posterior import Posterior

Emulators = Emulator | Sequence[Emulator] | Mapping[str, Emulator]

ACROSS_PIECES = -1
BEYOND = 0.25  # Bounds that pass the runs' range by this share of it draw a warning.
FEW_CRASHES = 0.05


class Places(NamedTuple):
    """Some values, each a weighted mean of a few cells of one emulator."""

    owners: np.ndarray
    cells: np.ndarray  # (values, corners)
    shares: np.ndarray

    def take(self, rows: np.ndarray) -> "Places":
        return Places(*(each[rows] for each in self))


class Source(NamedTuple):
    """A piece of an emulator that predicts some of the wanted values."""

    posterior: Posterior
    cells: np.ndarray  # Within the piece.
    places: np.ndarray  # Among the wanted values.
    corners: np.ndarray  # (places, corners), among `cells`.
    shares: np.ndarray
    setting: Mapping[str, float] = {}  # Of the controls, whatever a point has for them.

    def held(self) -> np.ndarray:
        """Return the setting of each of its inputs, or NaN for one that is no control."""
        return np.array(
            [self.setting.get(name, np.nan) for name in self.posterior.runs.inputs.names]
        )

    def columns(self, names: Sequence[str]) -> list[int]:
        return [names.index(name) for name in self.posterior.runs.inputs.names]

    def of_values(self, of_cells: np.ndarray) -> np.ndarray:
        """Pick or interpolate the observed values from an array (..., `cells`)."""
        return np.asarray(between_corners(of_cells, self.corners, self.shares))

    def of_runs(self) -> np.ndarray:
        return self.of_values(self.posterior.runs.y[:, self.cells])


def between_corners(of_cells: Any, corners: Any, shares: Any) -> Any:
    if corners.shape[1] == 1:
        return of_cells[..., corners[:, 0]]
    return (of_cells[..., corners] * shares).sum(axis=-1)


class EmulatorSet:
    def __init__(self, emulators: Emulators) -> None:
        given: Any = list(emulators.values()) if isinstance(emulators, Mapping) else emulators
        given = [given] if isinstance(given, Emulator) else given
        listed = isinstance(given, list | tuple)
        if not listed or {isinstance(each, Emulator) for each in given} != {True}:
            raise InputError(
                "Give a fitted emulator, or a list of them, or a dict of them by name."
            )
        self.emulators: list[Emulator] = list(given)
        own = [runs_of(each).layout.cells.name for each in given]
        keys = emulators if isinstance(emulators, Mapping) else own
        self.names = [str(key or f"y{at if len(own) > 1 else ''}") for at, key in enumerate(keys)]
        every = [runs_of(each).inputs for each in given]
        self.inputs = tuple(dict.fromkeys(name for each in every for name in each.names))
        self.levels = {name: levels for each in every for name, levels in each.levels.items()}
        for inputs in every:
            for name in {*inputs.names} & {*self.levels}:
                if inputs.levels.get(name) != self.levels[name]:
                    raise InputError(
                        f"The emulators have different levels of {name!r}. Fit each to runs at all "
                        f"of them, as when a later wave keeps the earlier runs."
                    )

    def points(self) -> pd.DataFrame:
        """Every emulator's runs, with levels as their numbers."""
        each = map(runs_of, self.emulators)
        return pd.concat([pd.DataFrame(one.x, one.keys, list(one.inputs.names)) for one in each])

    def near_crashes(self, x: np.ndarray, names: Sequence[str], share: float) -> np.ndarray:
        """Mark the points that `Crashes.beyond` marks for any of the emulators."""
        near = np.zeros(len(x), bool)
        for each in self.emulators:
            columns = [names.index(name) for name in runs_of(each).inputs.names]
            near |= crashes_of(each).beyond(x[:, columns], share)
        return near

    def warn_of_crashes(self, x: np.ndarray, names: Sequence[str], what: str) -> None:
        checked = x[:: len(x) // MOST_CHECKED + 1]
        if len(x) and (share := self.near_crashes(checked, names, LIKELY).mean()) > FEW_CRASHES:
            warn(
                f"{share:.0%} of {what} lies where the simulator is likely to crash, so no runs "
                f"stand behind it. `emulator.failure_probability` shows where."
            )

    def _of_levels(self, name: str, given: Any) -> Discrete:
        """Read a categorical input's bounds, on the emulators' own numbers for the levels."""
        levels = self.levels[name]
        margin = discrete(
            name,
            [given] if isinstance(given, str | bool) else {given} if np.isscalar(given) else given,
        )
        if margin is None:
            if isinstance(levels[0], str) or np.shape(given) != (2,):
                raise InputError(
                    f"{name} is categorical, so its bounds are one or more of its levels: "
                    f"{listing(map(repr, levels), 50)}."
                )
            within = {each for each in levels if given[0] <= each <= given[1]}
            return self._of_levels(name, within or "none")
        named = [margin.levels[at] for at in margin.values] if margin.levels else margin.values
        numbers = numbers_of(named, levels, name).astype(int)
        return Discrete(np.sort(numbers), margin.chances[np.argsort(numbers)], levels)

    def space(
        self, bounds: Bounds | None, constraint: Constraint | None = None, trusted: bool = False
    ) -> Space:
        """An input without bounds spans its runs, and one with a single number is held there."""
        runs = self.points()
        spans = {name: (runs[name].min(), runs[name].max()) for name in self.inputs}
        given: dict[str, Any] = {
            name: (low, high) if low < high else low for name, (low, high) in spans.items()
        }
        for name in self.inputs:
            own = [each for each in map(runs_of, self.emulators) if name in each.inputs.names]
            if name in self.levels:
                given[name] = {*self.levels[name]}
            elif all(name in whole_inputs(each) for each in own):
                given[name] = (*spans[name], "integer")
        if bounds is not None and not isinstance(bounds, Mapping):
            raise InputError('bounds must be a dict by input, such as {"a": (0, 1)}.')
        for name, each in (bounds or {}).items():
            at = locate(pd.Index([name]), pd.Index(self.inputs))[0]
            check_choice("input in `bounds`", self.inputs[at] if at >= 0 else name, self.inputs)
            given[self.inputs[at]] = each
        given |= {name: self._of_levels(name, given[name]) for name in self.levels}
        numbers = runs.drop(columns=[*self.levels]).dropna()
        space = Space(given, constraint, True, fixed_sums(numbers.to_numpy(), [*numbers]))
        if other := [*space.levels.keys() - self.levels.keys()]:
            raise InputError(
                f"The emulator takes {other[0]} as a number. Give it bounds, or fit with "
                f"categorical=[{other[0]!r}]."
            )
        beyond = [
            f"{name} ({low:.4g} to {high:.4g})"
            for (name, (low, high)), margin in zip(spans.items(), space.margins, strict=True)
            if isinstance(margin, Range)
            and max(low - margin.low, margin.high - high) > BEYOND * (high - low)
        ]
        if beyond and not trusted:
            warn(f"Extrapolating: the bounds go well beyond the runs' range of {listing(beyond)}.")
        return space

    def extent(self) -> str:
        """What the emulators predict, in words."""
        layouts = [runs_of(each).layout for each in self.emulators]
        words = []
        for name, layout in zip(self.names, layouts, strict=True):
            axes = [f"{dim} {listing(each, 6)}" for dim, each in layout.axes(layout.dims).items()]
            words.append(listing(axes or [name]))
        return "; ".join(words)

    def without_masked(self, places: Places) -> Places:
        """Cells that nothing predicts give their shares to the others. The greatest is first."""
        shares = places.shares.copy()
        for owner, emulator in enumerate(self.emulators):
            predicted = np.zeros(runs_of(emulator).width, bool)
            mine = places.owners == owner
            for _, cells, posterior in posterior_of(emulator).pieces:
                predicted[cells] = np.isfinite(posterior.runs.y).any(axis=0)
            shares[mine] *= predicted[places.cells[mine]]
        corners = max((shares > 0).sum(axis=1).max(), 1)
        order = np.argsort(-shares, axis=1, kind="stable")[:, :corners]
        cells, shares = (np.take_along_axis(each, order, 1) for each in (places.cells, shares))
        total = np.maximum(shares.sum(axis=1, keepdims=True), 1e-300)
        return Places(places.owners, np.where(shares > 0, cells, cells[:, :1]), shares / total)

    def sources(self, wanted: Places) -> list[Source]:
        found = []
        for owner, emulator in enumerate(self.emulators):
            whole = posterior_of(emulator)
            mine = np.flatnonzero(wanted.owners == owner)
            piece_of, within = np.zeros((2, whole.runs.width), int)
            for at, piece in enumerate(whole.pieces):
                piece_of[piece.cells] = at
                within[piece.cells] = np.arange(piece.cells.size)
            pieces = piece_of[wanted.cells[mine]]
            which = np.where(np.ptp(pieces, axis=1) > 0, ACROSS_PIECES, pieces[:, 0])
            for at in np.unique(which):
                places = mine[which == at]
                cells = wanted.cells[places]
                cells = cells if at == ACROSS_PIECES else within[cells]
                posterior = whole if at == ACROSS_PIECES else whole.pieces[at].posterior
                distinct, corners = np.unique(cells, return_inverse=True)
                found.append(Source(posterior, distinct, places, corners, wanted.shares[places]))
        return found

    def label(self, owner: int, cell: int) -> str:
        """Such as "temperature, time 2000"."""
        layout = runs_of(self.emulators[owner]).layout
        position = np.unravel_index(cell, layout.cells.shape)
        words = [
            str(labels[at]) if dim in ("output", "site") else f"{dim} {labels[at]}"
            for (dim, labels), at in zip(layout.axes(layout.dims).items(), position, strict=True)
        ]
        unnamed = self.names[owner] == "y" and words
        prefix = [] if "output" in layout.dims or unnamed else [self.names[owner]]
        return ", ".join(prefix + words)
