"""The keys of runs: which column holds them, and how two sources are joined by them."""

import re
from typing import Any

import numpy as np
import pandas as pd

from bayesemu.data.labels import UNKEYED, check_unique, is_default, locate
from bayesemu.errors import InputError, counted, listing

_SUFFIX = r"([ _.-]?(id|no|num|number|name|label|index|member))?"
RUN_NAME = re.compile(
    rf"(run|member|ens|ensemble|simulation|sim|reali[sz]ation|real(?=_)|eval(?=_)|input_run){_SUFFIX}"
    r"|\[run number\]"
)
# These may also be the names of inputs.
MAYBE_RUN_NAME = re.compile(rf"(experiment|sample|case|trial|job){_SUFFIX}|id|index")
NAMELESS = ("", "unnamed: 0")
ABSENT = -1


def is_unkeyed(keys: pd.Index) -> bool:
    """Whether the rows were only numbered, by us or by pandas."""
    return keys.name == UNKEYED or (keys.name is None and is_default(keys))


def could_be_keys(values: Any) -> bool:
    """Whether they all differ, and are names or whole numbers."""
    index = pd.Index(values)
    whole = index.dtype.kind == "f" and bool((index == np.round(index)).all())
    return index.is_unique and not index.hasnans and (whole or index.dtype.kind in "iuOSUT")


def are_consecutive(values: Any) -> bool:
    index = pd.Index(values)
    numbered = index.dtype.kind in "iuf" and could_be_keys(index)
    return numbered and np.ptp(index.to_numpy()) == len(index) - 1


def numbers_in(labels: Any) -> pd.Index | None:
    """The one number that tells the labels apart, as 7 does in run_007."""
    found = [[int(digits) for digits in re.findall(r"\d{1,15}", str(each))] for each in labels]
    if len({len(each) for each in found}) != 1:
        return None
    varying = {each for each in zip(*found, strict=True) if len(set(each)) == len(found)}
    return pd.Index(varying.pop()) if len(varying) == 1 else None


def _numbers_in_most(labels: pd.Index) -> pd.Index | None:
    """A stray label keeps its own text, so that an error can name it alone."""
    if (numbers := numbers_in(labels)) is not None:
        return numbers
    forms = pd.Series([re.sub(r"\d+", "0", str(each)) for each in labels])
    usual = (forms == forms.mode()[0]).to_numpy() if len(forms) else np.zeros(0, bool)
    if usual.sum() < max(0.8 * usual.size, 2) or (numbers := numbers_in(labels[usual])) is None:
        return None
    return pd.Index(
        pd.Series(labels, dtype=object).mask(
            usual, pd.Series(numbers, np.flatnonzero(usual), object)
        )
    )


def find_keys(wanted: pd.Index, present: pd.Index) -> np.ndarray:
    """The position of each, by its name or else by the number in it."""
    found = locate(wanted, present)
    if (found >= 0).any() or {wanted.dtype.kind, present.dtype.kind} <= {*"iuf"}:
        return found
    numbers = [
        each if each.dtype.kind in "iuf" else _numbers_in_most(each) for each in (wanted, present)
    ]
    return found if numbers[0] is None or numbers[1] is None else locate(numbers[0], numbers[1])


def overlap(keys: pd.Index, others: pd.Index) -> float:
    """The share of the keys that are among the others."""
    return float(np.mean(find_keys(keys.unique(), others.unique()) >= 0)) if len(keys) else 0.0


def by_shared_column(X: Any, Y: Any) -> tuple[Any, Any]:
    """Two tables that both have a column of keys, of any name, indexed by it."""
    if not all(isinstance(each, pd.DataFrame) and each.shape[1] > 1 for each in (X, Y)):
        return X, Y
    if "run" in X or not (X.columns.is_unique and Y.columns.is_unique) or Y.columns.nlevels > 1:
        return X, Y
    for name in (name for name in X if isinstance(name, str) and name in Y):
        possible = could_be_keys(X[name]) and could_be_keys(Y[name])
        if possible and overlap(pd.Index(Y[name]), pd.Index(X[name])) > 0.5:
            return X.set_index(name), Y.set_index(name)
    return X, Y


def align(
    input_keys: pd.Index,
    output_keys: pd.Index,
    names: tuple[str, str] = ("X", "Y"),
) -> tuple[np.ndarray, pd.Index]:
    """The row of the outputs for each row of the inputs, or ABSENT, and the keys of those runs."""
    rows = np.arange(len(input_keys))
    same_size = len(input_keys) == len(output_keys)
    if input_keys.equals(output_keys):
        return rows, input_keys
    message = (
        f"{names[0]} has {counted(len(input_keys), 'run')} and {names[1]} has {len(output_keys)}"
    )
    if is_unkeyed(input_keys) or is_unkeyed(output_keys):
        if not same_size:
            raise InputError(f"{message}. Give both a row per run, in the same order.")
        # pandas' own numbers follow the rows through a shuffle. An array's are only its order.
        keyed = all(each.name != UNKEYED and each.is_unique for each in (input_keys, output_keys))
        if keyed and ((order := locate(input_keys, output_keys)) >= 0).all():
            return order, input_keys
        return rows, output_keys if is_unkeyed(input_keys) else input_keys
    check_unique(input_keys, f"run keys in {names[0]}")
    check_unique(output_keys, f"run keys in {names[1]}")
    order = find_keys(input_keys, output_keys)
    if (spare := np.setdiff1d(np.arange(len(output_keys)), order)).size:
        absent = input_keys[order < 0]
        lacking = f"only {names[0]} has run {listing(absent)}; " if len(absent) else ""
        raise InputError(
            f"{message}: {lacking}only {names[1]} has run {listing(output_keys[spare])}. Runs are "
            "matched by key, so give both the same keys."
        )
    return order, input_keys
