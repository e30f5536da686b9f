"""An ensemble: inputs and outputs, matched by run and checked once."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesemu.data.attributes import labels_on, units_of
from bayesemu.data.inputs import Inputs, as_table, read_inputs
from bayesemu.data.keys import ABSENT, align, by_shared_column
from bayesemu.data.labels import as_numbers, as_pandas
from bayesemu.data.outputs import Layout, as_array, read_outputs, run_keys
from bayesemu.data.replicates import are_repeated, occurrences, with_repeated_keys
from bayesemu.data.status import without_statuses
from bayesemu.data.times import at_times, have_own_times, on_common_times
from bayesemu.data.units import of_variance
from bayesemu.errors import InputError, listing


@dataclass(frozen=True)
class Runs:
    x: np.ndarray  # (runs, inputs)
    y: np.ndarray  # (runs, cells), NaN where missing
    keys: pd.Index
    inputs: Inputs
    layout: Layout
    known_variance: np.ndarray | None = None  # Like y.
    # For a piece of a larger ensemble: each dimension split off, its labels, and the position.
    place: Mapping[str, tuple[pd.Index, int]] = field(default_factory=dict)
    limits: Mapping[str, tuple[float, float]] = field(default_factory=dict)  # As in `by_output`.
    guessed: tuple[str, ...] = ()  # The outputs whose limits the runs suggested.
    # Whether a transform's tail moves a mean only as far as the runs' own spread supports.
    bounds_means: bool = True
    gradients: np.ndarray | None = None  # (runs, cells, inputs), NaN where missing
    # The ensemble that a piece was split from, and its cells there. The piece may have changed.
    origin: tuple["Runs", np.ndarray] | None = field(default=None, repr=False)

    @property
    def count(self) -> int:
        return len(self.x)

    @property
    def width(self) -> int:
        """The number of cells."""
        return self.y.shape[1]

    @property
    def pieces(self) -> int:
        """The number of pieces in the ensemble that this is one of."""
        return math.prod(len(labels) for labels, _ in self.place.values())

    @property
    def name(self) -> str:
        """The output that this piece is, or "" for a whole ensemble."""
        at = {dim: labels[index] for dim, (labels, index) in self.place.items()}
        return ", ".join(str(at[dim]) if dim == "output" else f"{dim} {at[dim]}" for dim in at)

    @property
    def subject(self) -> str:
        """Words that say in a message which output is meant."""
        return f" for {self.name}" if self.name else ""

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        return self.x.min(axis=0), self.x.max(axis=0)

    def spans(self) -> np.ndarray:
        """Each input's range. A constant input has none, so its size stands in."""
        low, high = self.bounds()
        return np.where(high > low, high - low, np.where(high == 0, 1.0, np.abs(high)))

    def ends(self) -> np.ndarray:
        """The limits (2, cells)."""
        ends = np.outer([-np.inf, np.inf], np.ones(self.y.shape[1]))
        for name, cells in self.layout.by_output().items() if self.limits else ():
            ends[:, cells] = np.reshape(
                self.limits.get(name or self.name, (-np.inf, np.inf)), (2, 1)
            )
        return ends

    def on_limits(self) -> np.ndarray:
        """Mark the values that lie on a limit."""
        return np.asarray((self.y[:, None] == self.ends()).any(axis=1))

    def take(self, rows: np.ndarray) -> "Runs":
        return self._at(rows, x=self.x[rows], keys=self.keys[rows])

    def of_cells(self, cells: np.ndarray) -> "Runs":
        """Some of the cells, in a row and without their labels."""
        layout = Layout(xr.DataArray(np.arange(cells.size), dims="cell"), None, named=False)
        return self._at(np.s_[:, cells], layout=layout)

    def _at(self, index: Any, **changes: Any) -> "Runs":
        """Index all that is given for each run and cell, but for what `changes` replaces."""
        for name in ("y", "known_variance", "gradients"):
            if name not in changes and (values := getattr(self, name)) is not None:
                changes[name] = values[index]
        return replace(self, **changes)

    def at_most(self, count: int, seed: int) -> "Runs":
        """A random subset, if there are more."""
        if self.count <= count:
            return self
        return self.take(np.sort(np.random.default_rng(seed).choice(self.count, count, False)))

    def like(self, X: Any, Y: Any, known_variance: Any = None) -> "Runs":
        """Other runs of the same simulator, matched to these by name."""
        X, Y = by_shared_column(as_pandas(X), as_pandas(Y))
        X, failed = without_statuses(X, "X", self.inputs.names)
        Y, apart = with_repeated_keys(X, Y)
        time = self.layout.time
        has_axes = isinstance(Y, xr.DataArray) and {"run", time} <= {*Y.dims}
        if has_axes and time and have_own_times(Y, time):
            wanted = self.layout.cells.get_index(time)
            own = time, labels_on(Y[time], self.layout.cells[time]), self.layout.cells[time].attrs
            Y = Y.assign_coords({time: own})
            Y = Y if wanted.isin(Y.get_index(time)).all() else at_times(Y, time, wanted)
        x, input_keys = self.inputs.match(X)
        y, output_keys = self.layout.match(Y, self.y)
        known = _known_variance(known_variance, Y, output_keys, self.layout)
        runs = _joined(
            x, input_keys, y, output_keys, self.inputs, self.layout, known, apart, failed
        )
        return replace(runs, limits=self.limits, guessed=self.guessed)

    def followed_by(self, more: "Runs") -> "Runs":
        """Add runs that are `like` these. If their numbers are taken, they are counted on."""
        keys = more.keys
        if (taken := keys[keys.isin(self.keys)]).size:
            if not self.keys.dtype.kind == keys.dtype.kind == "i":
                raise InputError(
                    f"There is a run {listing(taken)} already. Give new runs new keys."
                )
            keys = pd.RangeIndex(more.count) + self.keys.max() + 1
        known = [each.known_variance for each in (self, more) if each.known_variance is not None]
        if len(known) == 1:
            raise InputError(
                "Give known_variance for the new runs just if the earlier ones had it."
            )
        x, y = np.vstack([self.x, more.x]), np.vstack([self.y, more.y])
        keys = self.keys.append(keys).rename(self.keys.name)
        variance = np.vstack(known) if known else None
        if more.gradients is not None and self.gradients is None:
            raise InputError(
                "The earlier runs had no gradients, so the parameters say nothing of their errors. "
                "Fit all the runs afresh."
            )
        gradients = self.gradients
        if gradients is not None:
            lacking = np.full((more.count, *gradients.shape[1:]), np.nan)
            gradients = np.vstack(
                [gradients, lacking if more.gradients is None else more.gradients]
            )
        return replace(self, x=x, y=y, keys=keys, known_variance=variance, gradients=gradients)

    def split(self, together: Sequence[str]) -> Iterator[tuple[np.ndarray, "Runs"]]:
        """Pieces that keep the dimensions `together`, with times in order, and their cells."""
        cells = self.layout.cells
        time = self.layout.time
        if time in together and not cells.get_index(time).is_monotonic_increasing:
            cells = cells.sortby(time)
        apart = self.layout.axes([dim for dim in self.layout.dims if dim not in together])
        cells = cells.transpose(*apart, *together)
        for position in np.ndindex(cells.shape[: len(apart)]):
            piece = cells[position]
            chosen = piece.values.ravel()
            renumbered = piece.copy(data=np.arange(piece.size).reshape(piece.shape))
            layout = Layout(renumbered, time if time in together else None, self.layout.named)
            place = {dim: (apart[dim], at) for dim, at in zip(apart, position, strict=True)}
            y = self.y.take(chosen, axis=1)  # In C order.
            origin = (self, chosen) if place else None
            yield chosen, self._at(np.s_[:, chosen], y=y, layout=layout, place=place, origin=origin)


def runs_first(X: Any, Y: Any) -> tuple[Any, Any]:
    """Turns an unlabelled array that has its runs last, where the sizes leave no doubt."""
    shapes: list[Any] = [getattr(each, "shape", ()) for each in (X, Y)]
    if not all(shapes) or shapes[0][0] == shapes[1][0]:
        return X, Y
    turn_x = isinstance(X, np.ndarray) and X.ndim > 1 and X.shape[-1] == shapes[1][0]
    turn_y = isinstance(Y, np.ndarray) and Y.ndim > 1 and Y.shape[-1] == shapes[0][0]
    if turn_x != turn_y:
        return (X.T, Y) if turn_x else (X, np.moveaxis(Y, -1, 0))
    return X, Y


def gather(
    X: Any, Y: Any, *, series: bool = False, field: bool = False, known_variance: Any = None
) -> Runs:
    Y, apart = with_repeated_keys(X, as_pandas(Y))
    X, Y = runs_first(*by_shared_column(as_pandas(X), Y))
    X, failed = without_statuses(as_table(X, 1)[0] if isinstance(X, Mapping) else X, "X")
    x, input_keys, inputs = read_inputs(X)
    x = np.where(np.ptp(x, axis=0) <= 1e-15 * np.abs(x[0]), x[0], x)  # Constant, but for rounding.
    y, output_keys, layout = read_outputs(Y, series, field)
    if (
        layout.time
        and np.isnan(y).any()
        and have_own_times(array := layout.label(y, output_keys), layout.time)
    ):
        y, _, layout = read_outputs(on_common_times(array, layout.time), series, field)
    known = _known_variance(known_variance, layout.label(y, output_keys), output_keys, layout)
    return _joined(x, input_keys, y, output_keys, inputs, layout, known, apart, failed)


def _of_replicates(
    input_keys: pd.Index, y: np.ndarray, output_keys: pd.Index
) -> tuple[np.ndarray, np.ndarray, pd.Index]:
    """Each replicate's row of the inputs, its row of the outputs, and its key."""
    which, distinct = pd.factorize(output_keys)
    order, keys = align(input_keys, distinct.rename(output_keys.name))
    # Blanks only pad the runs that have fewer replicates, unless a run has nothing else.
    filled = np.isfinite(y).any(axis=1)
    kept = np.flatnonzero(filled | ((occurrences(which) == 0) & ~np.isin(which, which[filled])))
    absent = np.flatnonzero(order == ABSENT)
    rows = np.append(np.argsort(order)[absent.size :][which[kept]], absent)
    kept = np.append(kept, order[absent])[np.argsort(rows, kind="stable")]
    rows = np.sort(rows)
    counted = zip(keys[rows], occurrences(rows), strict=True)
    numbered = [f"{key}/{number + 1}" for key, number in counted]
    return rows, kept, pd.Index(numbered, name="run")


def _joined(
    x: np.ndarray,
    input_keys: pd.Index,
    y: np.ndarray,
    output_keys: pd.Index,
    inputs: Inputs,
    layout: Layout,
    known: np.ndarray | None,
    replicated: bool,
    failed: Any,
) -> Runs:
    """`failed` marks the rows of the inputs whose runs did not finish."""
    failed = np.broadcast_to(failed, len(x))
    repeated = not output_keys.is_unique and are_repeated(output_keys) and len(y) > len(x)
    if input_keys.is_unique and (replicated or repeated):
        rows, order, keys = _of_replicates(input_keys, y, output_keys)
        x, failed = x[rows], failed[rows]
    else:
        order, keys = align(input_keys, output_keys)
    y = y[order]
    y[~np.isfinite(y) | (failed | (order == ABSENT))[:, None]] = np.nan  # Those have crashed.
    if known is not None:
        known = known[order]
        if not (known[~np.isnan(y)] >= 0).all() or np.isinf(known).any():
            raise InputError("known_variance must be finite and not negative. Use 0 for no noise.")
    return Runs(x, y, keys if keys.is_unique else pd.RangeIndex(len(x)), inputs, layout, known)


def _known_variance(value: Any, Y: Any, keys: pd.Index, layout: Layout) -> np.ndarray | None:
    """One number, one for each run, or one for each value of Y. By default it has Y's units."""
    if value is None:
        return None
    values = as_numbers(value, "known_variance")
    stated = units_of(as_array(Y)[0])
    if values.ndim:
        array, named = as_array(value)
        if any(own := [*units_of(array).values()]):
            stated = dict.fromkeys(stated, own[0]) if len(own) == 1 else units_of(array)
        if values.ndim == 1:
            values, own_keys = array.values[:, None], run_keys(array)
        else:
            values, own_keys = layout.arrange(array, named)
        order, _ = align(keys, own_keys, ("Y", "known_variance"))
        values = np.where((order == ABSENT)[:, None], np.nan, values[order])
    scales = np.ones(layout.cells.size)
    wanted = units_of(layout.cells)
    for (name, units), cells in zip(wanted.items(), layout.by_output().values(), strict=True):
        given = next(iter(stated.values())) if len(stated) == 1 else stated.get(name)
        scales[cells] = of_variance("known_variance", given, units).scale
    return np.broadcast_to(scales * values, (len(keys), layout.cells.size))
