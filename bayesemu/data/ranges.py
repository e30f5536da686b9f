"""Limits that an output cannot pass, such as 0 for rain, and 0 and 1 for a fraction."""

import numbers
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from bayesemu import rules
from bayesemu.data.runs import Runs
from bayesemu.errors import InputError, check_choice, listing


def _ends(given: Any) -> tuple[float, float]:
    pair = [*given] if isinstance(given, list | tuple | np.ndarray) else []
    if len(pair) == 2 and all(each is None or isinstance(each, numbers.Real) for each in pair):
        low, high = (
            float(end if each is None else each)
            for each, end in zip(pair, (-np.inf, np.inf), strict=True)
        )
        if low < high:
            return low, high
    raise InputError(
        f"Limits are (low, high), with None for an open end, or a dict of those by output, not "
        f"{given!r}."
    )


def _shown_by(y: np.ndarray) -> tuple[float, float]:
    values = y[np.isfinite(y)]
    if not values.size or values.min() < 0 or not np.ptp(values):
        return -np.inf, np.inf
    least = max(rules.LEAST_PILE * y.shape[1], rules.PILE_SHARE * values.size)

    def piles_at(end: float) -> bool:
        near = (np.abs(values - end) <= rules.PILE_WIDTH * np.ptp(values)).sum()
        # Values that were scaled to [0, 1] touch each end once, and that is no limit.
        return bool(near >= least and (values == end).sum() != 1)

    high = next((end for end in (1.0, 100.0) if values.max() <= end and piles_at(end)), np.inf)
    return 0.0 if piles_at(0) or high < np.inf else -np.inf, high


def with_limits(runs: Runs, given: Any, unasked: bool = False) -> Runs:
    """Attach the limits. If `unasked`, an output with none gets those that its runs show."""
    outputs = runs.layout.by_output()
    limits = {}
    names = {str(name or runs.layout.cells.name or "y"): name for name in outputs}
    if not isinstance(given, Mapping):
        given = {} if given is None else dict.fromkeys(names, given)
    if "" in outputs and runs.layout.cells.name is None and len(given) == 1:
        names = {str(next(iter(given))): ""}
    for name, ends in given.items():
        check_choice("output in `limits`", str(name), names)
        low, high = limits[names[str(name)]] = _ends(ends)
        y = runs.y[:, outputs[names[str(name)]]]
        rounding = 1e-6 * np.nanstd(y)
        if (outside := ((y < low - rounding) | (y > high + rounding)).any(axis=1)).any():
            raise InputError(
                f"{name} is outside its limits, {low:g} to {high:g}, at run "
                f"{listing(runs.keys[outside])}. Correct the runs, or the limits."
            )
    shown = {name: _shown_by(runs.y[:, cells]) for name, cells in outputs.items() if unasked}
    closed = {name: ends for name, ends in (shown | limits).items() if np.isfinite(ends).any()}
    return replace(runs, limits=closed)
