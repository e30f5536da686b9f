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

    def edges(self) -> np.ndarray:
        """Give each value a stretch about itself, which reaches halfway to the next."""
        steps = np.diff(self.values) if self.values.size > 1 and not self.levels else np.ones(1)
        between = self.values[:-1] + np.diff(self.values) / 2
        return np.hstack([self.values[0] - steps[0] / 2, between, self.values[-1] + steps[-1] / 2])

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


def _of_distribution(name: str, given: Any) -> Discrete | None:
    """Tabulate one of SciPy's or NumPyro's."""
    if hasattr(given, "log_prob"):
        import jax

        if given.batch_shape or given.event_shape:
            raise InputError(f"The distribution of {name} must be that of one number.")
        low = int(getattr(given.support, "lower_bound", 0))
        high = given.enumerate_support().max() if given.has_enumerate_support else low + MOST_VALUES
        with jax.enable_x64(True):
            chances = np.exp(given.log_prob(values := np.arange(low, int(high) + 1)))
        chances = np.broadcast_to(chances, values.shape) * (chances > 1e-14)
    else:
        quantile = getattr(given, "ppf", None) or given.icdf
        low, high = (
            quantile(np.array([1e-12, 1 - 1e-12])) if np.ndim(quantile(0.5)) == 0 else (0, 0)
        )
        if not 0 < high - low < MOST_VALUES:
            return None
        listed = getattr(getattr(given, "dist", given), "xk", None)
        values = (
            np.arange(low, high + 1)
            if listed is None
            else listed + (given.support()[0] - listed[0])
        )
        chances = given.pmf(values)
    if not chances.any():
        return None
    return Discrete(values[chances > 0], chances[chances > 0] / chances.sum())


def _is_discrete(given: Any) -> bool:
    """SciPy's newer continuous distributions have a `pmf` too. Only a step repeats a quantile."""
    if not hasattr(given, "pmf"):
        return False
    quantile = getattr(given, "ppf", None) or given.icdf
    return bool(np.any(quantile(0.3) == quantile(0.3 + 1e-9)))


def discrete(name: str, given: Any) -> Discrete | None:
    """Read bounds as a discrete input's, if they are of that kind."""
    if isinstance(given, Discrete):
        return given
    if _is_discrete(given) or getattr(getattr(given, "support", None), "is_discrete", False):
        return _of_distribution(name, given)
    is_listed = isinstance(
        given, list | tuple | range | np.ndarray | set | pd.Categorical | pd.Index
    )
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
    # Two numbers are a range, and a tuple of three may be meant as a range with its step.
    rising = all(isinstance(each, numbers.Real) for each in listed) and (np.diff(listed) > 0).all()
    if (
        rising
        and not isinstance(given, tuple | set | pd.Categorical)
        and (len(listed) > 2 or (listed and isinstance(given, range)))
    ):
        return evenly(np.array(listed))
    worded = all(isinstance(each, str | bool | np.bool_) for each in listed)
    if not listed or not (worded or isinstance(given, set | pd.Categorical)):
        return None
    levels = in_order(listed, name)
    return evenly(np.arange(len(levels)), levels)
