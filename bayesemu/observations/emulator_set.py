"""One emulator or several, as one function of the inputs."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesemu.data.labels import locate, time_axis
from bayesemu.data.levels import numbers_of
from bayesemu.data.sphere import find_axis
from bayesemu.data.summary import whole_inputs
from bayesemu.data.units import SAME, conversion
from bayesemu.design.discrete import Discrete, discrete
from bayesemu.design.shares import fixed_sums
from bayesemu.design.space import Bounds, Constraint, Range, Space
from bayesemu.emulator.crashes import LIKELY, MOST_CHECKED
from bayesemu.emulator.emulator import Emulator, crashes_of, predictive_of, runs_of
from bayesemu.errors import InputError, check_choice, listing, warn
from bayesemu.observations.table import Places, Table, firsts_of, numbered
from bayesemu.posterior.predictive import Predictive

Emulators = Emulator | Sequence[Emulator] | Mapping[str, Emulator]

ACROSS_PIECES = -1  # For a value between times that were fitted apart.
BEYOND = 0.25  # Bounds that pass the runs' range by this share of it draw a warning.
FEW_CRASHES = 0.05


class Source(NamedTuple):
    """Cells of an emulator that are predicted together, and the rows of a table that they give."""

    predictive: Predictive
    cells: np.ndarray  # Among those of `predictive`.
    rows: np.ndarray
    corners: np.ndarray  # (rows, corners), among `cells`.
    shares: np.ndarray
    settings: np.ndarray  # (settings, inputs), with NaN for an input that is no control.
    setting_of: np.ndarray  # (rows,)
    noise: bool

    def columns(self, names: Sequence[str]) -> list[int]:
        return [names.index(name) for name in self.predictive.runs.inputs.names]

    def of_values(self, of_cells: np.ndarray) -> np.ndarray:
        """Pick or interpolate the observed values from an array (..., `cells`)."""
        return np.asarray(between_corners(of_cells, self.corners, self.shares))

    def of_runs(self) -> np.ndarray:
        return self.of_values(self.predictive.runs.y[:, self.cells])


def between_corners(of_cells: Any, corners: Any, shares: Any) -> Any:
    if corners.shape[1] == 1:
        return of_cells[..., corners[:, 0]]
    return (of_cells[..., corners] * shares).sum(axis=-1)


class EmulatorSet:
    """Emulators used together. With `noise`, an observation is of a run and not of the mean."""

    def __init__(self, emulators: Emulators, noise: bool = True) -> None:
        if not isinstance(noise, bool | np.bool_):
            raise InputError(
                f"noise must be True or False, not {noise!r}. Give the size of the observations' "
                "own errors as their `sd`."
            )
        self.noise = bool(noise)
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
        stated = dict[str, str]()
        for name, units in (pair for inputs in every for pair in inputs.units.items()):
            if conversion(name, units, first := stated.setdefault(name, units)) != SAME:
                raise InputError(
                    f"One emulator has {name} in {first}, and another in {units}. Fit both in the "
                    "same units, as when the waves are read together."
                )

    def output_names(self) -> list[str]:
        layouts = (runs_of(each).layout for each in self.emulators)
        return [*self.names, *(name for layout in layouts for name in layout.by_output())]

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

    def predicted_cells(self, owner: int) -> np.ndarray:
        """Leave out the cells that are masked, and those that could not be fitted."""
        pieces = predictive_of(self.emulators[owner]).split()
        return np.hstack([cells[np.isfinite(one.runs.y).any(axis=0)] for cells, one in pieces])

    def without_masked(self, places: Places) -> Places:
        """Move the interpolation weights of masked cells to the other cells, largest first."""
        shares = places.shares.copy()
        for owner, emulator in enumerate(self.emulators):
            predicted = np.zeros(runs_of(emulator).width, bool)
            mine = places.owners == owner
            predicted[self.predicted_cells(owner)] = True
            shares[mine] *= predicted[places.cells[mine]]
        corners = max((shares > 0).sum(axis=1).max(), 1)
        order = np.argsort(-shares, axis=1, kind="stable")[:, :corners]
        cells, shares = (np.take_along_axis(each, order, 1) for each in (places.cells, shares))
        total = np.maximum(shares.sum(axis=1, keepdims=True), 1e-300)
        return Places(places.owners, np.where(shares > 0, cells, cells[:, :1]), shares / total)

    def sources(self, table: Table) -> list[Source]:
        found = []
        for owner, emulator in enumerate(self.emulators):
            whole = predictive_of(emulator)
            pieces = whole.split()
            piece_of, within = np.zeros((2, whole.runs.width), int)
            for at, (cells, _) in enumerate(pieces):
                piece_of[cells], within[cells] = at, np.arange(cells.size)
            unknown = np.full(table.size, np.nan)
            held = np.array([table.settings.get(name, unknown) for name in whole.runs.inputs.names])
            mine = np.flatnonzero(table.places.owners == owner)
            around = piece_of[table.places.cells[mine]]
            which = np.where(np.ptp(around, axis=1) > 0, ACROSS_PIECES, around[:, 0])
            for at in np.unique(which):
                rows = mine[which == at]
                _, cells, shares = table.places.take(rows)
                piece, cells = (pieces[at][1], within[cells]) if at >= 0 else (whole, cells)
                distinct, corners = np.unique(cells, return_inverse=True)
                setting_of = numbered(*np.nan_to_num(held[:, rows]))
                settings = held.T[rows[firsts_of(setting_of)]]
                found.append(
                    Source(piece, distinct, rows, corners, shares, settings, setting_of, self.noise)
                )
        return found

    def run_variances(self, table: Table) -> np.ndarray:
        """Return the variance of each row's value over the runs."""
        variances = np.zeros(table.size)
        for source in self.sources(table):
            variances[source.rows] = np.nanvar(source.of_runs(), axis=0)
        return variances

    def limits(self, places: Places) -> np.ndarray:
        """Return the limits (2, rows) of each row's output."""
        ends = np.zeros((2, places.owners.size))
        for owner, emulator in enumerate(self.emulators):
            mine = places.owners == owner
            ends[:, mine] = runs_of(emulator).ends()[:, places.cells[mine, 0]]
        return ends

    def series(self, places: Places) -> pd.Categorical:
        """Name each row's output, with any site. The times or cells of a series share its name."""
        names = np.empty(places.owners.size, object)
        for owner, emulator in enumerate(self.emulators):
            layout = runs_of(emulator).layout
            mine = places.owners == owner
            place = layout.place_of(places.cells[mine, 0])
            words = [] if "output" in place else [[self.names[owner]] * mine.sum()]
            named = [dim for dim in ("output", "site") if dim in place]
            words += [layout.cells.get_index(dim)[place[dim]].map(str) for dim in named]
            names[mine] = [*map(", ".join, zip(*words, strict=True))]
        return pd.Categorical(names, pd.unique(names))

    def coordinates(self, table: Table) -> tuple[pd.DataFrame, pd.Series]:
        """Tabulate the time, the place and the controls, with levels last. Add their ranges."""
        columns: dict[str, np.ndarray] = {}
        spans = {}
        for owner, emulator in enumerate(self.emulators):
            layout = runs_of(emulator).layout
            mine = table.places.owners == owner
            _, cells, shares = table.places.take(mine)
            for dim, labels in layout.axes(layout.dims).items():
                if dim in ("output", "site") or len(labels) < 2 or not mine.any():
                    continue
                axis = labels if labels.dtype.kind in "iuf" else range(len(labels))
                axis = np.asarray(time_axis(labels)[0] if dim == layout.time else axis, float)
                around = axis[layout.place_of(cells)[dim]]
                if dim == find_axis(layout.cells, "lon"):  # The seam goes opposite the first row.
                    around = (around - around[0, 0] + 180) % 360 + around[0, 0] - 180
                columns.setdefault(dim, np.zeros(mine.size))[mine] = (around * shares).sum(axis=1)
                spans[dim] = np.ptp(axis)
        runs = self.points()
        for name in sorted(table.settings, key=self.levels.__contains__):
            columns[name] = table.settings[name]
            spans[name] = 2.0 if name in self.levels else np.ptp(runs[name].dropna()) or 1.0
        return pd.DataFrame(columns, range(table.size)), pd.Series(spans, dtype=float)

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
