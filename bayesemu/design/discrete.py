"""Inputs that take only some values: whole numbers, switches and categories."""

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesemu.data.levels import in_order
from bayesemu.errors import InputError

MOST_VALUES = 10**6
WHOLE = ("integer", "int")


@dataclass(frozen=True)
class Discrete:
    """Each value has a stretch of the unit interval, as long as its chance."""

    values: np.ndarray  # In order. Of categories, they are the levels' numbers.
    chances: np.ndarray
    levels: tuple[Any, ...] = ()

    def places(self, unit: np.ndarray) -> np.ndarray:
        return np.asarray(np.searchsorted(np.cumsum(self.chances)[:-1], unit))

    def ppf(self, unit: np.ndarray) -> np.ndarray:
        return np.asarray(self.values[self.places(unit)], float)

    def middles(self) -> np.ndarray:
        return np.asarray(np.cumsum(self.chances) - self.chances / 2)

    def cdf(self, values: np.ndarray) -> np.ndarray:
        """The middle of each one's stretch, or a place off the interval."""
        return np.asarray(np.interp(values, self.values, self.middles(), -1, 2))

    def evening(self, taken: np.ndarray, runs: int) -> np.ndarray:
        """The middles for so many new runs, which bring each value nearest to its share."""
        inside = taken[(taken >= 0) & (taken <= 1)]
        counts = np.bincount(self.places(inside), minlength=self.values.size)
        lacking = np.maximum(self.chances * (counts.sum() + runs) - counts, 0)
        evenly = (np.arange(runs) + 0.5) * lacking.sum() / runs
        return np.asarray(self.middles()[np.searchsorted(np.cumsum(lacking), evenly)])


def evenly(values: Any, levels: tuple[Any, ...] = ()) -> Discrete:
    return Discrete(np.asarray(values), np.full(len(values), 1 / len(values)), levels)


def discrete(name: str, given: Any) -> Discrete | None:
    """Read bounds as a discrete input's, if they are of that kind."""
    if isinstance(given, Discrete):
        return given
    if hasattr(given, "pmf"):  # SciPy's.
        low, high = given.ppf([1e-12, 1 - 1e-12]) if np.ndim(given.ppf(0.5)) == 0 else (0, 0)
        if not 0 < high - low < MOST_VALUES:
            return None
        chances = given.pmf(values := np.arange(low, high + 1))
        return Discrete(values[chances > 0], chances[chances > 0] / chances.sum())
    is_listed = isinstance(given, list | tuple | np.ndarray | set | pd.Categorical | pd.Index)
    listed = [*given] if is_listed else []
    has_ends = all(isinstance(each, numbers.Real) for each in listed[:2])
    if len(listed) == 3 and str(listed[2]) in WHOLE and has_ends:
        low, high = listed[:2]
        if not (0 < high - low < MOST_VALUES and low % 1 == high % 1 == 0):
            raise InputError(
                f"The bounds of {name} are {low:g} and {high:g}. Give whole numbers, the lower "
                f"first, and under {MOST_VALUES:,} apart."
            )
        return evenly(np.arange(int(low), int(high) + 1))
    worded = all(isinstance(each, str | bool | np.bool_) for each in listed)
    if not listed or not (worded or isinstance(given, set | pd.Categorical)):
        return None
    levels = in_order(listed, name)
    return evenly(np.arange(len(levels)), levels)
