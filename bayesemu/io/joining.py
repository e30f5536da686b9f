"""Join what was read: outputs to their inputs, and one wave of runs to the next."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesemu.data.attributes import units_of
from bayesemu.data.cells import is_number
from bayesemu.data.inputs import in_units, stated_units
from bayesemu.data.keys import ABSENT, align, is_unkeyed, overlap
from bayesemu.data.labels import locate
from bayesemu.data.outputs import TIME_NAMES, read_outputs, run_keys
from bayesemu.data.units import conversion
from bayesemu.errors import InputError, listing, warn
from bayesemu.io.files import PathLike
from bayesemu.io.tables import Sheet


def by_shared_keys(inputs: Sheet, outputs: Sheet) -> tuple[Sheet, Sheet]:
    """Keyed by the two columns that agree best, if any do."""

    def candidates(own: Sheet, other: Sheet) -> list[int]:
        shared = [at for at, name in enumerate(own.header) if other.position(name) is not None]
        guesses = [*shared, 0] if own.named and (own.key is None or other.key is None) else []
        untimed = [at for at in guesses if own.header[at].casefold() not in TIME_NAMES]
        labelled = [at for at in untimed if _are_labels(own.labels_of(at))]
        return [*own.key_columns(), *labelled]

    def agreement(pair: tuple[int, int]) -> tuple[float, bool]:
        ours = inputs.labels_of(pair[0])
        theirs = outputs.labels_of(pair[1])
        alike = inputs.header[pair[0]].casefold() == outputs.header[pair[1]].casefold() != ""
        share = overlap(theirs, ours) * ours.is_unique
        # Numbers that only count the rows agree by chance, whatever the order of the runs.
        headings = (inputs.header[pair[0]], outputs.header[pair[1]])
        counts = any(each.casefold() in ("", "index", "unnamed: 0") for each in headings)
        return (share > 0.5) * (1 + alike + (not counts) + share), alike

    pairs = list(itertools.product(candidates(inputs, outputs), candidates(outputs, inputs)))
    if not pairs or not agreement(best := max(pairs, key=agreement))[0]:
        return inputs, outputs
    return inputs.keyed_by(best[0]), outputs.keyed_by(best[1])


def by_keys_of_other(sheet: Sheet, keys: pd.Index) -> Sheet:
    """Keyed by its first column, of any name, if that alone holds the other source's keys."""

    def agrees(at: int) -> bool:
        labels = sheet.labels_of(at)
        return _are_labels(labels) and overlap(keys, labels) > 0.5 and overlap(labels, keys) > 0.25

    if sheet.key is not None or not sheet.named or len(sheet.header) < 2 or is_unkeyed(keys):
        return sheet
    if sheet.header[0].casefold() in TIME_NAMES or not agrees(0):
        return sheet
    return sheet if any(map(agrees, range(1, len(sheet.header)))) else sheet.keyed_by(0)


def _are_labels(labels: pd.Index) -> bool:
    return labels.dtype.kind == "i" or not any(map(is_number, labels))


def output_names(Y: xr.DataArray) -> list[Any]:
    return [*Y["output"].values] if "output" in Y.dims else [Y.name]


def join_runs(
    X: pd.DataFrame, Y: xr.DataArray, names: tuple[str, str]
) -> tuple[pd.DataFrame, xr.DataArray]:
    order, keys = align(X.index, run_keys(Y), names)
    keyed = not (is_unkeyed(X.index) or is_unkeyed(run_keys(Y)))
    keys = keys.rename("run")
    X = X.set_axis(keys)
    Y = Y.isel(run=order).assign_coords(run=keys)
    if (order == ABSENT).any():
        warn(
            f"{names[1]} has nothing for run {listing(keys[order == ABSENT], 40)} of {names[0]}. "
            "Runs without outputs are taken to have crashed."
        )
        Y.values[order == ABSENT] = np.nan
    # Results often repeat the inputs, which shows whether the join is right.
    for name in [name for name in output_names(Y) if name in X and Y.dims == ("run", "output")]:
        own = pd.to_numeric(X[name].astype(object), errors="coerce").astype(float)
        convert = conversion(name, units_of(Y)[name], stated_units(X).get(name))
        repeated = convert(Y.sel(output=name).values)
        if (wrong := np.abs(repeated - own) > 1e-3 * (np.ptp(own) + np.abs(own))).any():
            raise InputError(
                f"{name!r} is in both {names[0]} and {names[1]}, but differs at run "
                f"{listing(keys[wrong])}. "
                "Give both files a column of run keys, or leave it out with `output_columns`."
            )
        Y = Y.drop_sel(output=name) if Y.sizes["output"] > 1 else Y
    X.attrs["key"] = "run" if keyed else ""
    return X, Y


def join_waves(
    each: list[tuple[pd.DataFrame, xr.DataArray]], files: Sequence[PathLike]
) -> tuple[pd.DataFrame, xr.DataArray]:
    X, Y = each[0]
    keys = [inputs.index for inputs, _ in each]
    for (inputs, outputs), file in zip(each[1:], files[1:], strict=True):
        same = inputs.shape[1] == X.shape[1] and (locate(X.columns, inputs.columns) >= 0).all()
        if not same or outputs.shape[1:] != Y.shape[1:]:
            raise InputError(
                f"The wave of {file} has other inputs or outputs than that of {files[0]}. Give "
                "all the same."
            )
    every = keys[0].append(keys[1:])
    if every.has_duplicates:
        warn("The waves share run keys, so each key now starts with its wave's number, as in 2/7.")
        prefixed = [f"{wave}/{key}" for wave, own in enumerate(keys, 1) for key in own]
        every = pd.Index(prefixed, name="run")
    # The first wave that states any units sets them.
    stating = next((outputs for _, outputs in each if any(units_of(outputs).values())), Y)
    like, _, layout = read_outputs(stating, series=False)
    ordered = [inputs.iloc[:, locate(X.columns, inputs.columns)] for inputs, _ in each]
    units = dict[str, str]()
    for wave in ordered:
        stated = stated_units(wave)
        units = {
            name: stated[own] for name, own in zip(X, wave, strict=True) if own in stated
        } | units
    table = pd.concat([in_units(wave, [*X], units) for wave in ordered]).set_axis(every)
    table = table.astype(dict.fromkeys(X.select_dtypes("category"), "category"))
    unused = [name for inputs, _ in each for name in inputs.attrs["unused"]]
    table.attrs = (
        X.attrs | {"unused": [*dict.fromkeys(unused)]} | ({"units": units} if units else {})
    )
    y = np.vstack([layout.match(outputs, like)[0] for _, outputs in each])
    return table, layout.label(y, every)
