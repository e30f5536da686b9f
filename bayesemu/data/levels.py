"""Inputs that take one of a few levels. Inside the package each is its level's number, from 0."""

import difflib
import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesemu.data.cells import is_number
from bayesemu.data.labels import locate, plain_spelling
from bayesemu.errors import InputError, listing

Levels = Mapping[str, tuple[Any, ...]]

MOST_LEVELS = 50
GRID_SHARE = 0.75  # A grid may have lost some runs to crashes, or to a constraint.


def in_order(values: Any, name: str) -> tuple[Any, ...]:
    """Each level once, as plain data. Spellings that differ in case or spaces are one level."""
    plain = [each.item() if isinstance(each, np.generic) else each for each in values]
    found = [*{plain_spelling(each): each for each in plain[::-1]}.values()]
    if len(found) > MOST_LEVELS:
        raise InputError(
            f"{name!r} has {len(found):,} levels, and the limit is {MOST_LEVELS}. Merge some, or "
            f"leave it out."
        )
    numeric = all(isinstance(each, int | float) for each in found)
    return tuple(sorted(found if numeric else map(str, found)))


def are_words(values: Any) -> bool:
    """Whether they are text that repeats. Labels that all differ are names or remarks."""
    distinct = {*values}
    only_words = all(isinstance(each, str) and not is_number(each) for each in distinct)
    return len(distinct) < len(values) and only_words


def find_levels(table: pd.DataFrame) -> Levels:
    """Find the levels of columns of text, of True and False, or of pandas' categories."""
    found = {}
    for name, column in table.items():
        if column.dtype.kind in "iufcmM":
            continue
        seen = column.dropna()
        kind = pd.api.types.infer_dtype(seen)
        declared = isinstance(column.dtype, pd.CategoricalDtype)
        if declared or kind == "boolean" or (kind == "string" and are_words(seen)):
            found[name] = in_order(seen.unique(), name)
            if not declared and (slip := find_slip(seen, str(name))):
                raise InputError(slip)
    return found


def find_slip(values: pd.Series, name: str) -> str:
    """Describe a level that is likely misspelt. model_1 and model_2 are meant to differ."""
    counts = values.astype(str).str.strip().str.casefold().value_counts()
    for word in counts.index[counts == 1]:
        others = [
            one
            for one in counts.index[counts > 1]
            if _letters(one) != _letters(word) or sorted(one) == sorted(word)
        ]
        if near := difflib.get_close_matches(word, others, 1, 0.65 if len(word) < 5 else 0.8):
            return (
                f"{name} is {word!r} in only one run, which is close to {near[0]!r}. Correct it, "
                f"or if it is a level of its own, fit with {name} in `categorical`."
            )
    return ""


def _letters(word: str) -> str:
    return re.sub(r"[-+.\d]", "", word)


def numbers_of(values: Any, levels: tuple[Any, ...], name: str) -> np.ndarray:
    """Each value's place among the levels, or NaN if it is missing."""
    which, distinct = pd.factorize(np.asarray(values, object))
    if isinstance(levels[0], bool):
        distinct = [bool(each) if each in (0, 1) else each for each in distinct]
    known = pd.Index(levels, dtype=object)
    checked = distinct[: 2 * MOST_LEVELS]
    places = np.array([locate(pd.Index([each], dtype=object), known)[0] for each in checked])
    if (places < 0).any() or len(places) < len(distinct):
        unseen = [repr(each) for each, at in zip(distinct, places, strict=False) if at < 0]
        raise InputError(
            f"{name!r} has no level {listing(unseen)}. Its levels are "
            f"{listing(map(repr, levels), MOST_LEVELS)}. Use one of those, or add runs at the new "
            f"one."
        )
    return np.asarray(np.append(places, np.nan)[which])


def to_numbers(table: pd.DataFrame, levels: Levels) -> pd.DataFrame:
    own = {name: numbers_of(table[name], levels[name], name) for name in levels if name in table}
    return table.assign(**own) if own else table


def to_levels(table: pd.DataFrame, levels: Levels) -> pd.DataFrame:
    """Levels that are numbers come back as categories, so that a later fit knows them."""
    for name in [name for name in levels if name in table]:
        numbers = np.rint(table[name].to_numpy()).astype(int)
        own = levels[name]
        named = isinstance(own[0], bool | str)
        table[name] = np.array(own)[numbers] if named else pd.Categorical.from_codes(numbers, own)
    return table


def are_whole(values: np.ndarray) -> bool:
    """Whether an input is a count or a class: whole numbers that repeat, with hardly a gap."""
    if (values != np.rint(values)).any():
        return False
    distinct = np.unique(values).size
    return bool(1 < distinct <= len(values) / 2 and distinct > 0.75 * (np.ptp(values) + 1))


def is_grid(x: np.ndarray) -> bool:
    """Whether the runs hold most combinations of the values of two or more inputs."""
    sides = [size for column in x.T if (size := np.unique(column).size) > 1]
    cells = math.prod(sides)
    return (
        len(sides) > 1
        and cells <= len(x) / GRID_SHARE
        and cells <= len(np.unique(x, axis=0)) / GRID_SHARE
    )
