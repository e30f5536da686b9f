"""What a user says of the outputs: their names, units, limits and fill values."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from bayesemu.data.attributes import units_of
from bayesemu.data.outputs import Layout
from bayesemu.data.ranges import declared_limits, with_guessed_limits, within_limits
from bayesemu.data.runs import Runs
from bayesemu.data.unfinished import without_fills
from bayesemu.data.units import conversion
from bayesemu.errors import InputError, check_choice, listing


def units_by_output(layout: Layout) -> dict[str, str]:
    return units_of(layout.cells)


def renamed(runs: Runs, name: str | None, units: str | Mapping[str, str] | None) -> Runs:
    if name is None and units is None:
        return runs
    texts = [*units.values()] if isinstance(units, Mapping) else [units]
    if not all(each is None or isinstance(each, str) for each in (name, *texts)):
        raise InputError('`name` and `units` are text, as in name="rain", units="mm".')
    cells = runs.layout.cells
    several = "output" in runs.layout.dims
    if name is not None and several and cells.sizes["output"] > 1:
        raise InputError(
            f"Y's outputs have their names already: {listing(cells['output'].values)}. Leave "
            "`name` out, or rename the columns."
        )
    if name is not None:
        cells = cells.assign_coords(output=[name]) if several else cells.rename(name)
    known = units_by_output(replace(runs.layout, cells=cells))
    given = units if isinstance(units, Mapping) else dict.fromkeys(known if units else (), units)
    for output, own in given.items():
        check_choice("output in `units`", str(output), known)
        scale = 1.0
        with suppress(InputError):  # A label that is no unit may be put right.
            scale = conversion(output, known[str(output)], own).scale
        if scale != 1:
            raise InputError(
                f"Y says that {output} is in {known[str(output)]}, but `units` says {own}. Leave "
                "`units` out, or correct Y's own."
            )
        known[str(output)] = str(own)
    if given and several:
        cells = cells.assign_coords(units=("output", np.array([*known.values()])))
        cells.attrs = {key: each for key, each in cells.attrs.items() if key != "units"}
    if given and len(alike := {*known.values()}) == 1:
        cells = cells.assign_attrs(units=alike.pop())
    return replace(runs, layout=replace(runs.layout, cells=cells))


def described(
    runs: Runs, name: str | None, units: Any, limits: Any, fill_values: Any, guess: bool = False
) -> Runs:
    """Apply what a fit is told of the outputs. With `guess`, the runs may suggest limits too."""
    runs = renamed(runs, name, units)
    # A value on a declared limit is no code for a failure, and a fill value passes no limit.
    runs = without_fills(replace(runs, limits=declared_limits(runs, limits)), fill_values)
    return within_limits(with_guessed_limits(runs) if guess else runs)
