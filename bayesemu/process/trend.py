"""Trends as users write them: a name, a list of terms, or a function of the inputs."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayesemu.data.runs import Runs
from bayesemu.errors import InputError, Unfittable, check_choice, counted, listing, warn
from bayesemu.numerics.trends import Basis, Term, best_subset, independent_columns, scaled_basis
from bayesemu.process import expressions
from bayesemu.process.expressions import Expression
from bayesemu.process.variables import Derived, OfFunction

OneTrend = str | Sequence[str] | Callable[[Any], Any]
Trend = OneTrend | Mapping[str, OneTrend]

DEGREES = {"constant": 0, "linear": 1, "quadratic": 2}
HIGHEST_POWER = 12
MOST_TERMS = 2000
MOST_SUBSETS = 2_000_000
# A t distribution has a variance only above 2 degrees of freedom.
SPARE_RUNS = 3


def clean_trend(trend: Any) -> Trend:
    """Check the form of a trend, and copy it so that it cannot change later."""
    if isinstance(trend, Mapping):
        return {str(output): _clean_one(each) for output, each in trend.items()}
    return _clean_one(trend)


def _clean_one(trend: Any) -> OneTrend:
    if isinstance(trend, list | tuple) and all(isinstance(term, str) for term in trend):
        return tuple(trend)
    if callable(trend):
        return trend
    if not isinstance(trend, str):
        raise InputError(
            f'A trend is "constant", "linear", "quadratic", a list of terms such as '
            f'["1", "a", "a*b", "log(a)"], or a function of the inputs, not {trend!r}.'
        )
    check_choice("trend", trend, DEGREES)
    return trend


def trend_of(trend: Trend, output: str, outputs: Sequence[Any]) -> OneTrend:
    """One output's trend, from a trend that may be a mapping over outputs."""
    if not isinstance(trend, Mapping):
        return trend
    for name in trend:
        check_choice("output in `trend`", name, outputs)
    if output not in trend:
        raise InputError(
            f"`trend` has no entry for the output {output!r}. Give one for each output."
        )
    return trend[output]


def own_trend(trend: Trend, runs: Runs) -> OneTrend:
    """The trend of a piece of an ensemble that is fitted by itself."""
    alone = ([runs.layout.cells.name or "y"], 0)
    labels, position = runs.place.get("output") or next(iter(runs.place.values()), alone)
    return trend_of(trend, str(labels[position]), labels)


@dataclass(frozen=True)
class Terms:
    """Monomials in some variables: those of the inputs, and then any of time."""

    powers: tuple[Term, ...]
    names: tuple[str, ...]  # Of the variables.
    over_runs: np.ndarray  # The values of the inputs' variables.
    over_time: np.ndarray  # (times, time's variables)
    variables: Callable[..., Any] | None  # As in `Basis`.
    trend: OneTrend

    @property
    def width(self) -> int:
        return self.over_runs.shape[1]

    def labels(self) -> pd.Index:
        def label(term: Term) -> str:
            each = zip(self.names, term, strict=True)
            factors = [f"{name}^{power}" if power > 1 else name for name, power in each if power]
            return "*".join(factors)

        return pd.Index([label(term) or "1" for term in self.powers])

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        both = self.over_runs, self.over_time
        return np.hstack([each.min(0) for each in both]), np.hstack([each.max(0) for each in both])

    def having(self, powers: Sequence[Term]) -> "Terms":
        return replace(self, powers=tuple(dict.fromkeys(powers)))

    def varying(self) -> "Terms":
        """Drop the terms in a variable that is the same throughout."""
        low, high = self.bounds()
        return self.having([term for term in self.powers if not np.dot(term, low == high)])

    def of_inputs(self) -> "Terms":
        """The different factors that the terms have in the inputs."""
        narrow = replace(self, names=self.names[: self.width], over_time=np.zeros((1, 0)))
        return narrow.having([term[: self.width] for term in self.powers])

    def basis(self) -> Basis:
        return scaled_basis(self.powers, *self.bounds(), self.variables)

    def factors(self, basis: Basis) -> tuple[np.ndarray, np.ndarray]:
        """Each regressor's factor over the runs, and its factor over time."""
        of_inputs, of_time = basis.split(self.width)
        return replace(of_inputs, variables=None)(self.over_runs), of_time(self.over_time)


def parse_terms(
    trend: OneTrend, runs: Runs, over_time: Mapping[str, np.ndarray] | None = None
) -> Terms:
    """`over_time` holds the time and any forcings. A function's terms are followed by those."""
    timed = dict(over_time or {})
    clock = np.column_stack([*timed.values()]) if timed else np.zeros((1, 0))
    terms = Terms((), (*runs.inputs.names, *timed), runs.x, clock, None, trend)
    if isinstance(trend, str):
        every = range(len(terms.names))
        # Over two levels have no order, so their numbers can be in no trend.
        used = [at for at in every if len(runs.inputs.levels.get(terms.names[at], ())) < 3]
        if (count := math.comb(len(every) + DEGREES[trend], DEGREES[trend])) > MOST_TERMS:
            raise InputError(
                f"A {trend} trend in {len(every)} variables has {count:,} terms, and the limit is "
                f"{MOST_TERMS:,}. Use a simpler trend, or list the terms that matter."
            )
        degrees = range(DEGREES[trend] + 1)
        products = [itertools.combinations_with_replacement(used, each) for each in degrees]
        return terms.having([tuple(map(one.count, every)) for one in itertools.chain(*products)])
    terms = _of_function(terms, trend, runs) if callable(trend) else _of_texts(terms, trend)
    for name, values in zip(terms.names, [*terms.over_runs.T, *terms.over_time.T], strict=True):
        if not np.isfinite(values).all():
            own = name in terms.names[: terms.width]
            where = f"at run {listing(runs.keys[~np.isfinite(values)])}" if own else "at every time"
            raise InputError(
                f"The trend's {name!r} is not finite {where}. Shift what it is taken of, or use "
                "another term."
            )
    return terms


def _of_function(plain: Terms, function: Callable[[Any], Any], runs: Runs) -> Terms:
    variables = OfFunction(function, runs.inputs.names)
    names = (*variables.labels(runs), *plain.names[plain.width :])
    values = variables(runs.x)
    powers = np.eye(len(names), dtype=int)
    # A constant column is the intercept, and not a variable that fails to vary.
    powers[np.flatnonzero((np.ptp(values, axis=0) == 0) & (values[0] != 0))] = 0
    terms = replace(plain, names=names, over_runs=values, variables=variables)
    return terms.having([*map(tuple, powers.tolist())])


def _of_texts(plain: Terms, texts: Sequence[str]) -> Terms:
    names = plain.names
    inputs = set(range(plain.width))
    parsed = [expressions.factors(text, names) for text in texts]
    of_inputs = dict[Expression, None]()
    of_time = dict[Expression, None]()
    for text, factors in zip(texts, parsed, strict=True):
        for factor in factors:
            used = expressions.mentioned(factor)
            if used & inputs and used - inputs:
                raise InputError(
                    f"The trend term {text!r} must be a product of a factor in the inputs and a "
                    "factor in time."
                )
            if factor[0] != "name":
                (of_inputs if used <= inputs else of_time)[factor] = None
    named = [("name", at) for at in range(len(names))]
    order = [*named[: plain.width], *of_inputs, *named[plain.width :], *of_time]
    powers = tuple(tuple(map(factors.count, order)) for factors in parsed)
    for at, (text, term) in enumerate(zip(texts, powers, strict=True)):
        if max(term) > HIGHEST_POWER:
            raise InputError(
                f"The trend term {text!r} has a power above {HIGHEST_POWER}. Lower it."
            )
        if term in powers[:at]:
            raise InputError(f"The trend has the term {text!r} twice. Remove one.")
    derived = Derived(plain.width, tuple(of_inputs))
    padded = np.pad(plain.over_time, ((0, 0), (plain.width, 0)))
    return replace(
        plain,
        powers=powers,
        names=tuple(expressions.wording(each, names) for each in order),
        over_runs=derived(plain.over_runs),
        over_time=Derived(len(names), tuple(of_time))(padded)[:, plain.width :],
        variables=derived if of_inputs else None,
    )


def check_forcings_are_used(terms: Terms, forcings: Sequence[str]) -> None:
    labels = " ".join(terms.labels())
    if unused := [name for name in forcings if name not in labels]:
        raise InputError(
            f"The trend has no term in the forcing {listing(map(repr, unused))}. Name it among the "
            'terms, or use trend="linear".'
        )


def check_enough_runs(runs: Runs, trend: OneTrend, needed: int) -> None:
    if runs.count >= needed:
        return
    inputs = counted(len(runs.inputs.names), "input")
    subject = f"A {trend} trend in {inputs}" if isinstance(trend, str) else "This trend"
    remedy = "Add runs." if trend == "constant" else 'Use trend="constant", or add runs.'
    raise Unfittable(
        f"{subject} needs at least {needed} runs, and {runs.count} "
        f"{'is' if runs.count == 1 else 'are'} usable{runs.subject}. {remedy}"
    )


def choose_terms(runs: Runs, terms: Terms, size: int) -> Terms:
    """An intercept, and the `size` other terms that explain the most of the output."""
    candidates = tuple(term for term in terms.powers if any(term))
    if size > len(candidates):
        raise InputError(
            f"best_terms is {size}, but the trend has only {counted(len(candidates), 'term')} to "
            "choose from besides the intercept. Lower it, or give more terms."
        )
    if math.comb(len(candidates), size) > MOST_SUBSETS:
        raise InputError(
            f"There are {math.comb(len(candidates), size):,} ways to choose {size} of "
            f"{len(candidates)} terms, and the limit is {MOST_SUBSETS:,}. Give fewer terms."
        )
    # Not centred: a subset of centred monomials would be a different trend.
    reach = np.abs(terms.over_runs).max(axis=0)
    regressors = Basis(0 * reach, np.where(reach > 0, reach, 1.0), candidates)(terms.over_runs)
    chosen = best_subset(regressors, runs.y[:, 0], size)
    return replace(terms, trend=()).having([(0,) * terms.width, *(candidates[at] for at in chosen)])


def usable_terms(runs: Runs, terms: Terms) -> Terms:
    """Drop the terms that the runs cannot tell apart, as a flat prior on the trend needs."""
    check_enough_runs(runs, terms.trend, len(terms.of_inputs().varying().powers) + SPARE_RUNS)
    over_runs, over_time = terms.factors(terms.basis())
    gram = (over_runs.T @ over_runs) * (over_time.T @ over_time)
    kept = [terms.powers[column] for column in independent_columns(gram)]
    # Constant inputs are reported once, for the trend and the kernel together.
    low, high = terms.bounds()
    reported = (low == high) & np.isin(terms.names, runs.inputs.names)
    if aside := [term for term in terms.powers if term not in kept and not np.dot(term, reported)]:
        warn(
            f"Set aside from the trend: {listing(terms.having(aside).labels())}. Over these runs, "
            "each is constant or a combination of the other terms."
        )
    return terms.having(kept)
