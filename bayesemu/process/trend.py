"""Trends as users write them: a name or a list of monomials. They are parsed, never run."""

import itertools
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bayesemu.data.runs import Runs
from bayesemu.errors import InputError, Unfittable, check_choice, counted, listing, warn
from bayesemu.numerics.trends import Basis, Term, best_subset, independent_columns, scaled_basis

Trend = str | Sequence[str] | Mapping[str, str | Sequence[str]]

DEGREES = {"constant": 0, "linear": 1, "quadratic": 2}
HIGHEST_POWER = 12
MOST_SUBSETS = 2_000_000
# A t distribution has a variance only above 2 degrees of freedom.
SPARE_RUNS = 3


def clean_trend(trend: Any) -> Trend:
    """Check the form of a trend, and copy it so that it cannot change later."""
    if isinstance(trend, Mapping):
        return {str(output): _clean_one(each) for output, each in trend.items()}
    return _clean_one(trend)


def _clean_one(trend: Any) -> str | tuple[str, ...]:
    if isinstance(trend, list | tuple) and all(isinstance(term, str) for term in trend):
        return tuple(trend)
    if not isinstance(trend, str):
        raise InputError(
            f'A trend is "constant", "linear", "quadratic" or a list of terms such as '
            f'["1", "a", "a*b", "a^2"], not {trend!r}.'
        )
    check_choice("trend", trend, DEGREES)
    return trend


def trend_of(trend: Trend, output: str, outputs: Sequence[Any]) -> str | Sequence[str]:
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


def own_trend(trend: Trend, runs: Runs) -> str | Sequence[str]:
    """The trend of a piece of an ensemble that is fitted by itself."""
    alone = ([runs.layout.cells.name or "y"], 0)
    labels, position = runs.place.get("output") or next(iter(runs.place.values()), alone)
    return trend_of(trend, str(labels[position]), labels)


def parse_terms(trend: str | Sequence[str], names: Sequence[str]) -> tuple[Term, ...]:
    if isinstance(trend, str):
        return tuple(
            tuple(factors.count(k) for k in range(len(names)))
            for degree in range(DEGREES[trend] + 1)
            for factors in itertools.combinations_with_replacement(range(len(names)), degree)
        )
    terms = tuple(_parse_term(text, list(names)) for text in trend)
    for at, term in enumerate(terms):
        if term in terms[:at]:
            raise InputError(f"The trend has the term {trend[at]!r} twice. Remove one.")
    return terms


def _parse_term(text: str, names: list[str]) -> Term:
    powers = [0] * len(names)
    for factor in [text] if text in names else text.replace("**", "^").split("*"):
        name, power = factor.strip(), 1
        if name not in names and (raised := re.fullmatch(r"(.*?)\s*\^\s*(\d{1,3})", name)):
            name, power = raised[1], int(raised[2])
        if name in names:
            powers[names.index(name)] += power
        elif name != "1":
            check_choice(f"input in the trend term {text!r}:", name, names)
    if max(powers) > HIGHEST_POWER:
        raise InputError(f"The trend term {text!r} has a power above {HIGHEST_POWER}. Lower it.")
    return tuple(powers)


def term_names(terms: Sequence[Term], names: Sequence[str]) -> list[str]:
    return [
        "*".join(
            name if power == 1 else f"{name}^{power}"
            for name, power in zip(names, term, strict=True)
            if power
        )
        or "1"
        for term in terms
    ]


def check_enough_runs(runs: Runs, trend: str | Sequence[str], needed: int) -> None:
    if runs.count >= needed:
        return
    inputs = counted(len(runs.inputs.names), "input")
    subject = f"A {trend} trend in {inputs}" if isinstance(trend, str) else "This trend"
    remedy = "Add runs." if trend == "constant" else 'Use trend="constant", or add runs.'
    raise Unfittable(
        f"{subject} needs at least {needed} runs, and {runs.count} "
        f"{'is' if runs.count == 1 else 'are'} usable{runs.subject}. {remedy}"
    )


def choose_terms(runs: Runs, terms: tuple[Term, ...], size: int) -> tuple[Term, ...]:
    """An intercept, and the `size` other terms that explain the most of the output."""
    candidates = tuple(term for term in terms if any(term))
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
    reach = np.abs(runs.x).max(axis=0)
    regressors = Basis(0 * reach, np.where(reach > 0, reach, 1.0), candidates)(runs.x, np)
    chosen = best_subset(regressors, runs.y[:, 0], size)
    return ((0,) * runs.x.shape[1], *(candidates[at] for at in chosen))


def usable_basis(
    runs: Runs,
    trend: str | Sequence[str],
    terms: tuple[Term, ...],
    times: np.ndarray | None = None,
) -> Basis:
    """The basis for a trend with a flat prior, without terms that the runs cannot tell apart.

    With `times`, the last power in each term is that of time.
    """
    names, (low, high) = runs.inputs.names, runs.bounds()
    if times is not None:
        names, low, high = (*names, "time"), np.append(low, times[0]), np.append(high, times[-1])
    width = runs.x.shape[1]
    varying = {term[:width] for term in terms if not np.dot(term[:width], (low == high)[:width])}
    check_enough_runs(runs, trend, len(varying) + SPARE_RUNS)
    basis = scaled_basis(terms, low, high)
    regressors = basis.of_inputs(slice(width))(runs.x, np)
    gram = regressors.T @ regressors
    if times is not None:
        over_time = basis.of_inputs(slice(width, None))(times[:, None], np)
        gram *= over_time.T @ over_time
    kept = tuple(terms[column] for column in independent_columns(gram))
    if kept == terms:
        return basis
    # Constant inputs are reported once, for the trend and the kernel together.
    if aside := [term for term in terms if term not in kept and not np.dot(term, low == high)]:
        warn(
            f"Set aside from the trend: {listing(term_names(aside, names))}. Over these runs, each "
            "is constant or a combination of the other terms."
        )
    return scaled_basis(kept, low, high)
