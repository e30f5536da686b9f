"""A region of inputs, as the image of the unit cube."""

import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy

from bayesemu.data.inputs import Inputs
from bayesemu.data.levels import to_levels
from bayesemu.design.conditions import Condition
from bayesemu.design.discrete import Discrete, discrete
from bayesemu.design.shares import Shares, Sum, shares_of
from bayesemu.errors import InputError, listing

Bounds = Mapping[str, Any]
Constraint = Callable[[pd.DataFrame], Any] | str

EDGE = 1e-12  # An unbounded distribution has no quantile at 0 or 1.
MOST_TRIED = 2**22
KNOTS = np.linspace(-6.5, 6.5, 2601)


@dataclass(frozen=True)
class Range:
    low: float
    high: float
    log: bool = False

    def ppf(self, unit: np.ndarray) -> np.ndarray:
        if self.log:
            return np.asarray(self.low ** (1 - unit) * self.high**unit)
        return np.asarray(np.minimum(self.low + (self.high - self.low) * unit, self.high))

    def cdf(self, values: np.ndarray) -> np.ndarray:
        if self.low == self.high:
            return np.full(values.shape, 0.5)
        if self.log:
            ratio = np.maximum(values / self.low, np.finfo(float).tiny)
            return np.asarray(np.log(ratio) / np.log(self.high / self.low))
        return np.asarray((values - self.low) / (self.high - self.low))


@dataclass(frozen=True)
class FromNumPyro:
    distribution: Any

    def _call(self, method: str, values: np.ndarray) -> np.ndarray:
        import jax

        with jax.enable_x64(True):
            return np.asarray(getattr(self.distribution, method)(values), dtype=float)

    def ppf(self, unit: np.ndarray) -> np.ndarray:
        # NumPyro has the quantiles of these only through TensorFlow.
        given = self.distribution
        family = type(self.distribution).__name__
        if family in ("Gamma", "Chi2"):
            return np.asarray(scipy.stats.gamma.ppf(unit, given.concentration) / float(given.rate))
        if family == "InverseGamma":
            return np.asarray(
                scipy.stats.invgamma.ppf(unit, given.concentration) * float(given.rate)
            )
        if family == "Beta":
            return np.asarray(
                scipy.stats.beta.ppf(unit, given.concentration1, given.concentration0)
            )
        if family == "StudentT":
            return np.asarray(scipy.stats.t.ppf(unit, given.df, given.loc, given.scale))
        return self._call("icdf", unit)

    def cdf(self, values: np.ndarray) -> np.ndarray:
        return self._call("cdf", values)


@dataclass(frozen=True)
class FromSciPy:
    """One of SciPy's newer distributions, such as `stats.Normal`."""

    distribution: Any

    def ppf(self, unit: np.ndarray) -> np.ndarray:
        return np.asarray(self.distribution.icdf(unit))

    def cdf(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(self.distribution.cdf(values))


@dataclass(frozen=True)
class Tabulated:
    """Any distribution as plain data: its quantiles at the normal's `KNOTS`."""

    quantiles: np.ndarray

    def ppf(self, unit: np.ndarray) -> np.ndarray:
        return np.asarray(np.interp(scipy.stats.norm.ppf(unit), KNOTS, self.quantiles))

    def cdf(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(scipy.stats.norm.cdf(np.interp(values, self.quantiles, KNOTS)))


def tabulated(margin: Any) -> Tabulated:
    return Tabulated(np.asarray(margin.ppf(scipy.stats.norm.cdf(KNOTS))))


def _margin(name: str, given: Any) -> Any:
    if found := discrete(name, given):
        return found
    if any(hasattr(given, method) for method in ("ppf", "icdf", "log_prob")):
        margin = given
        if not hasattr(given, "ppf"):
            margin = FromNumPyro(given) if hasattr(given, "log_prob") else FromSciPy(given)
        try:
            quantiles = np.asarray(margin.ppf(np.array([0.25, 0.75])))
            usable = np.ndim(margin.ppf(np.array(0.5))) == 0 and quantiles[0] < quantiles[1]
        except (NotImplementedError, ImportError, TypeError, ValueError):
            usable = False
        if not usable:
            raise InputError(
                f"The distribution of {name} has no usable quantiles. Give a scalar distribution "
                "with all its parameters, such as scipy.stats.norm(0, 1)."
            )
        return margin
    ends = list(given) if isinstance(given, list | tuple | np.ndarray | pd.Series) else []
    log = len(ends) == 3 and str(ends[2]) == "log"
    if len(ends) != 2 + log or not all(isinstance(end, numbers.Real) for end in ends[:2]):
        raise InputError(
            f'The bounds of {name} must be (low, high), (low, high, "log"), '
            f'(low, high, "integer"), a list of words or of rising numbers, or a distribution, not '
            f"{given!r}."
        )
    low = float(ends[0])
    high = float(ends[1])
    if not (np.isfinite([low, high]).all() and low < high):
        raise InputError(
            f"The bounds of {name} are {low:g} and {high:g}. Give finite numbers, the lower first."
        )
    if log and low <= 0:
        raise InputError(f"The log bounds of {name} start at {low:g}. They must be positive.")
    return Range(low, high, log)


class Space:
    def __init__(
        self,
        bounds: Bounds,
        constraint: Constraint | None = None,
        held: bool = False,
        sums: Sequence[Sum] | None = (),
    ) -> None:
        """`held` lets an input be given one number.

        It keeps the `sums` that some runs have, and those that the constraint fixes. With None it
        keeps neither, and is a plain box.
        """
        if not isinstance(bounds, Mapping) or not bounds:
            raise InputError('bounds must be a dict by input, such as {"a": (0, 1)}.')
        if constraint is not None and not (callable(constraint) or isinstance(constraint, str)):
            raise InputError(
                'constraint must be a function of a DataFrame of runs, or text such as "a < b".'
            )
        self.names = tuple(map(str, bounds))
        if "run" in self.names:
            raise InputError("An input is named 'run', which labels the rows. Rename it.")
        self.bounds = dict(bounds)
        fixed = [isinstance(each, numbers.Real) and math.isfinite(each) for each in bounds.values()]
        self.varies = np.array([not (held and each) for each in fixed])
        self.margins = [
            _margin(str(name), given) if varies else Range(float(given), float(given))
            for (name, given), varies in zip(bounds.items(), self.varies, strict=True)
        ]
        self.constraint = constraint
        self.discrete = {
            at: each for at, each in enumerate(self.margins) if isinstance(each, Discrete)
        }
        self.levels = {
            self.names[at]: each.levels for at, each in self.discrete.items() if each.levels
        }
        self.varies[[at for at, each in self.discrete.items() if each.values.size == 1]] = False
        self.sums: list[Sum] = []
        self.shares: list[Shares] = []
        stated = Condition(constraint).sums(self.names) if isinstance(constraint, str) else []
        for each in [] if sums is None else [*stated, *sums]:
            self._keep_sum(*each, stated=each in stated)

    def _keep_sum(self, names: tuple[str, ...], total: float, stated: bool) -> None:
        if not {*names} <= {*self.names} or any({*names} & {*own} for own, _ in self.sums):
            return
        columns = [*map(self.names.index, names)]
        own = [self.margins[at] for at in columns]
        if not self.varies[columns].any() or (stated and {*columns} <= {*self.discrete}):
            return  # Whole numbers can meet a sum by chance.
        ends = np.zeros((len(self.names), 2))
        even = all(isinstance(each, Range) and not each.log for each in own)
        ends[columns] = [(each.low, each.high) for each in own] if even else 0
        if shares := shares_of(ends, columns, total):
            self.sums.append((names, total))
            self.shares.append(shares)
            return
        remedy = "Give each of them plain bounds (low, high), which leave room for that."
        if stated:
            raise InputError(f"{listing(names)} cannot be made to sum to {total:g}. {remedy}")
        raise InputError(
            f"{listing(names)} sum to {total:g} in every run, so the runs say nothing of other "
            f"sums. {remedy}"
        )

    def box(self) -> "Space":
        """Return the space that has the same margins, and keeps no sum."""
        return Space(self.bounds, self.constraint, True, None) if self.shares else self

    def ends(self) -> np.ndarray:
        """Return each input's range (2, inputs). A distribution loses 0.1% at each end."""
        box = self.box()
        ends = box.values(np.tile([[0.001], [0.999]], len(self.names)))
        for at, margin in enumerate(box.margins):
            if isinstance(margin, Range):
                ends[:, at] = margin.low, margin.high
        return ends

    def in_box(self, unit: np.ndarray) -> np.ndarray:
        """Give the same points in the coordinates of the `box`."""
        return self.box().unit_of(self.values(unit)) if self.shares else unit

    def values(self, unit: np.ndarray) -> np.ndarray:
        columns = [
            margin.ppf(column if isinstance(margin, Range) else column.clip(EDGE, 1 - EDGE))
            for margin, column in zip(self.margins, unit.T, strict=True)
        ]
        x = np.stack(columns).T
        for shares in self.shares:
            x = shares.filled(x)
        return x

    def frame(self, unit: np.ndarray, first: int = 0) -> pd.DataFrame:
        keys = pd.RangeIndex(first, first + len(unit), name="run")
        table = pd.DataFrame(self.values(unit), keys, list(self.names), copy=False)
        integers = [at for at, each in self.discrete.items() if each.values.dtype.kind == "i"]
        whole = {self.names[at]: int for at in integers}
        return to_levels(table.astype(whole) if whole else table, self.levels)

    def snapped(self, unit: np.ndarray) -> np.ndarray:
        """Give each discrete value one place, so that distances are those between runs."""
        unit = unit.copy()
        for at, margin in self.discrete.items():
            unit[:, at] = margin.middles()[margin.places(unit[:, at])]
        for shares in self.shares:
            unit[:, shares.picks[-1].argmax()] = 0.5
        return unit

    def unit(self, X: Any) -> np.ndarray:
        return self.unit_of(Inputs(self.names, {}, True, self.levels).match(X)[0])

    def unit_of(self, x: np.ndarray) -> np.ndarray:
        for shares in self.shares:
            x = shares.in_box(x)
        return np.column_stack([each.cdf(at) for each, at in zip(self.margins, x.T, strict=True)])

    def quantiles(self) -> np.ndarray:
        """Return enough of each input's quantiles to tell one space from another."""
        return self.values(np.tile(np.linspace(0.01, 0.99, 15)[:, None], len(self.names)))

    def is_like(self, other: "Space") -> bool:
        """Whether both have the same inputs and distributions, whatever their constraints."""
        if self.names != other.names:
            return False
        own, theirs = self.quantiles(), other.quantiles()
        return bool((np.abs(own - theirs) <= 1e-4 * np.ptp(own, axis=0)).all())

    def allows(self, unit: np.ndarray) -> np.ndarray:
        if self.constraint is None or not len(unit):
            return np.ones(len(unit), bool)
        return check_constraint(self.constraint, self.frame(unit))


def check_constraint(constraint: Constraint, runs: pd.DataFrame) -> np.ndarray:
    condition = Condition(constraint) if isinstance(constraint, str) else constraint
    try:
        allowed = np.asarray(condition(runs))
    except KeyError as error:
        raise InputError(
            f"The constraint asks for {error}, but a function is given only {listing([*runs])}. "
            'Write one on an output or on an uncertain input as text, such as "stress < 2".'
        ) from error
    if allowed.shape != (len(runs),) or allowed.dtype != bool:
        raise InputError(
            "The constraint must give True or False for each row of its DataFrame, as "
            '`lambda X: X["a"] < X["b"]` does.'
        )
    return allowed


def first_allowed(
    allows: Callable[[np.ndarray], np.ndarray], engine: "scipy.stats.qmc.QMCEngine", runs: int
) -> np.ndarray:
    """The first points of the sequence that meet the constraint."""
    kept = np.zeros((0, engine.d))
    size = 1 << (runs - 1).bit_length()
    while len(kept) < runs:
        if engine.num_generated >= max(MOST_TRIED, 4 * runs):
            raise InputError(
                f"The constraint allows only {len(kept)} of {engine.num_generated:,} points that "
                "were tried. Loosen it, or narrow the bounds."
            )
        points = engine.random(max(size, engine.num_generated))
        kept = np.vstack([kept, points[allows(points)]])
    return kept[:runs]
