"""Match each observation to the cells of an emulator, and to the settings of its inputs."""

from typing import Any

import numpy as np
import pandas as pd

from bayesemu.data.fills import is_certain_fill, usual_fills
from bayesemu.emulator.emulator import runs_of
from bayesemu.errors import InputError, counted, listing, warn
from bayesemu.observations import controls, units
from bayesemu.observations.emulator_set import EmulatorSet
from bayesemu.observations.labelling import ANY, MOST_CORNERS, cells_of
from bayesemu.observations.observations import Observations
from bayesemu.observations.table import Places, Table

LEAST_OF_MAP = 10


def located(observed: Any, emulator_set: EmulatorSet) -> Table:
    """Return the table of all that was observed, with its places, labels and settings."""
    if not isinstance(observed, Observations):
        raise InputError("Wrap what was observed in bayesemu.Observations(value, sd=...).")
    observed = observed._in_rows(emulator_set)
    held, others = _split_labels(observed, emulator_set)
    places = _places(observed, emulator_set, others, bool(held.size))
    remedy = f"The emulated values have {emulator_set.extent()}."
    observed._refuse(places.owners < 0, "An observation matches no output", remedy)
    places = emulator_set.without_masked(places)
    seen = observed._seen & places.shares.any(axis=1)
    # An observed map seldom has just the simulator's coasts.
    if seen.sum() >= LEAST_OF_MAP and (lost := np.flatnonzero(observed._seen & ~seen)).size:
        warn(
            f"Left out {counted(lost.size, 'observation')} where the emulator predicts nothing, "
            f"at {listing(map(observed._name, lost[:100]), 3)}."
        )
    else:
        remedy = "Leave out what is masked or was not fitted."
        observed._refuse(~seen, "The emulator predicts nothing", remedy)
    whole = observed._table._replace(places=places, labels=[""] * seen.size)
    kept = np.flatnonzero(seen & ~_fills(observed, whole, seen, emulator_set))
    table = units.in_units_of_runs(
        whole.take(kept), observed._units[kept], observed._is_change, emulator_set
    )
    labels = [
        emulator_set.label(owner, cells[0]) if shares[0] == 1 else observed._name(at, others)
        for at, owner, cells, shares in zip(kept, *table.places, strict=True)
    ]
    held = held.iloc[kept] if held.size else held
    settings = controls.numbers_of(held, emulator_set)
    controls.warn_of_extrapolation(settings, emulator_set)
    return table._replace(labels=_distinct(labels, held), settings=settings)


def _fills(
    observed: Observations, table: Table, seen: np.ndarray, emulator_set: EmulatorSet
) -> np.ndarray:
    """Mark the values that are fill values, by the rule for the runs that they are set beside."""
    marked = np.zeros(table.size, bool)
    for at in np.flatnonzero(seen & ~table.is_range & is_certain_fill(table.value)):
        runs = runs_of(emulator_set.emulators[table.places.owners[at]])
        column = np.append(runs.y[:, table.places.cells[at, 0]], table.value[at])
        marked[at] = usual_fills(column[:, None])[0][-1, 0]
    if marked.any():
        if not (seen & ~marked).any():
            observed._refuse(marked, "There is only a fill value", "Give an observed value.")
        names = listing(map(observed._name, np.flatnonzero(marked)[:100]), 3)
        warn(f"Left out the observed fill value {table.value[marked][0]:g}, at {names}.")
    return marked


def _split_labels(
    observed: Observations, emulator_set: EmulatorSet
) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """Return the labels that are settings, by input, and the others."""
    labels = pd.DataFrame() if observed._labels is None else observed._labels
    every = labels.join(observed._beside.drop(columns=labels.columns, errors="ignore"), how="outer")
    every = units.converted_labels(every, observed._label_units, emulator_set)
    named = controls.controls_among([*every], emulator_set)
    others = every[labels.columns].drop(columns=[*named], errors="ignore")
    controls.check_used(others, [] if observed._at is None else [*observed._at], emulator_set)
    return every[[*named]].rename(columns=named), others if others.size else None


def _places(
    observed: Observations, emulator_set: EmulatorSet, labels: pd.DataFrame | None, held: bool
) -> Places:
    """Unlabelled values are of every cell in turn, at each setting."""
    sizes = [runs_of(each).width for each in emulator_set.emulators]
    count = observed._table.size
    single = sum(sizes) == count == 1
    if labels is None or (single and not {ANY, "output"} & {*labels}):
        settings = 1 if observed._at is None else len(observed._at)
        settings = count if held and sum(sizes) == 1 else settings
        if sum(sizes) * settings != count:
            raise InputError(
                f"There are {count} unlabelled observations of {sum(sizes)} emulated values. "
                "Label them, with a dict or a DataArray, or give NaN for those not observed."
            )
        cells = np.concatenate([np.arange(size) for size in sizes])
        owners = np.repeat(range(len(sizes)), sizes)
        return Places.of_cells(np.tile(owners, settings), np.tile(cells, settings))
    corners = (count, MOST_CORNERS)
    places = Places(np.full(count, -1), np.zeros(corners, int), np.zeros(corners))
    for at in range(len(sizes)):
        cells, shares = cells_of(labels, emulator_set, at)
        found = cells[:, 0] >= 0
        observed._refuse(
            found & (places.owners >= 0),
            "Two emulators predict the same observation",
            "Give them as a dict by name, and label it with one.",
        )
        places.owners[found] = at
        places.cells[found] = cells[found]
        places.shares[found] = shares[found]
    return places


def _distinct(labels: list[str], settings: pd.DataFrame) -> list[str]:
    """Add any settings to the labels, and then number those that repeat."""
    for name, column in settings.items():
        labels = [f"{label}, {name} {each}" for label, each in zip(labels, column, strict=True)]
    earlier = pd.Series(labels).groupby(labels).cumcount()
    return [f"{one} ({at + 1})" if at else one for one, at in zip(labels, earlier, strict=True)]
