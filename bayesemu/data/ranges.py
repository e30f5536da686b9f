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
    are_counts = not (values % 1).any()
    return 0.0 if are_counts or piles_at(0) or high < np.inf else -np.inf, high


def declared_limits(runs: Runs, given: Any) -> dict[str, tuple[float, float]]:
    outputs = runs.layout.by_output()
    limits = {}
    names = {str(name or runs.layout.cells.name or "y"): name for name in outputs}
    if not isinstance(given, Mapping):
        given = {} if given is None else dict.fromkeys(names, given)
    if "" in outputs and runs.layout.cells.name is None and len(given) == 1:
        names = {str(next(iter(given))): ""}
    for name, ends in given.items():
        check_choice("output in `limits`", str(name), names)
        limits[names[str(name)]] = _ends(ends)
    return limits


def with_guessed_limits(runs: Runs) -> Runs:
    """Give each output that has no declared limits those that its runs show."""
    outputs = runs.layout.by_output().items()
    shown = {
        name: _shown_by(runs.y[:, cells]) for name, cells in outputs if name not in runs.limits
    }
    shown = {name: ends for name, ends in shown.items() if np.isfinite(ends).any()}
    return replace(runs, limits={**runs.limits, **shown}, guessed=tuple(shown))


def within_limits(runs: Runs) -> Runs:
    """Lift a guessed limit that a run passes. To pass a declared one is an error."""
    limits = dict(runs.limits)
    for name, (low, high) in runs.limits.items():
        y = runs.y[:, runs.layout.by_output()[name]]
        rounding = 1e-6 * np.nanstd(y)
        below, above = (y < low - rounding).any(axis=1), (y > high + rounding).any(axis=1)
        if name in runs.guessed:
            limits[name] = -np.inf if below.any() else low, np.inf if above.any() else high
        elif (outside := below | above).any():
            raise InputError(
                f"{name or runs.layout.cells.name or 'y'} is outside its limits, {low:g} to "
                f"{high:g}, at run {listing(runs.keys[outside])}. Correct the runs, or the limits."
            )
    return replace(
        runs, limits={name: own for name, own in limits.items() if np.isfinite(own).any()}
    )
