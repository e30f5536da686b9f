"""What each row of a table is: a run, a step of one or a replicate, and whether it finished."""

import re
from collections.abc import Collection, Iterable
from dataclasses import replace
from fnmatch import fnmatch
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayesemu.data.cells import parse_number
from bayesemu.data.outputs import TIME_NAMES
from bayesemu.data.replicates import is_replicate
from bayesemu.data.status import is_status, may_be_status, unfinished
from bayesemu.errors import InputError
from bayesemu.io.tables import Sheet

OUTPUT_NAMES = ("output", "variable", "name", "quantity")
UNIT_NAMES = ("units", "unit")
LEAST_SHARED = 0.6  # Of a counter's values, that a usual run has. Some runs may stop early.
STRAY_ROWS = 0.05  # So few duplicates are slips, to be named, and no sign of replicates.
LEAST_LOG_ORDERS = 14.0  # Then one order in a million is the sorted one.
# Of a column that tells the rows of one run apart, as in "Step", "[step]" or "time (s)".
STEP_NAME = re.compile(
    r"\[?(time|time_?steps?|steps?|ticks?|hours?|days|weeks?|months)\]?( *[(\[].*|_\w{1,5})?"
)


def column_named(sheet: Sheet, names: tuple[str, ...]) -> int | None:
    return next((at for at, name in enumerate(sheet.header) if name.casefold() in names), None)


def time_column(sheet: Sheet) -> int | None:
    """Find the time column by name. A name such as "step" counts only if a run has many rows."""
    if (found := column_named(sheet, TIME_NAMES)) is not None or sheet.key is None:
        return found
    keys = sheet.texts(sheet.key)
    for at in (at for at, name in enumerate(sheet.header) if STEP_NAME.fullmatch(name.casefold())):
        places = len({*zip(keys, sheet.texts(at), strict=True)})
        # An output such as a run's duration would differ in every row.
        if len({*keys}) < places and 2 * len({*sheet.texts(at)}) <= places:
            return at
    return None


def counters(sheet: Sheet, among: Iterable[int] | None = None) -> list[int]:
    """Find other columns that tell a run's rows apart, by taking the same values in every run.

    A depth or a frequency does so. Without such columns, rows that share a key are replicates.
    """
    if sheet.key is None:
        return []
    seeds = [at for at, name in enumerate(sheet.header) if is_replicate(name)]
    known = [sheet.key, *seeds, time_column(sheet), column_named(sheet, OUTPUT_NAMES)]
    places = pd.DataFrame({at: sheet.texts(at) for at in known if at is not None})
    repeated, runs, found = places.duplicated().sum(), places[sheet.key].nunique(), list[int]()
    for at in sheet.columns if among is None else among:
        if not repeated or at in known or sheet.header[at].casefold() in UNIT_NAMES:
            continue
        wider = pd.concat([places, pd.Series(sheet.texts(at), name=at)], axis=1)
        shared = len(wider[[sheet.key, at]].drop_duplicates()) / (runs * wider[at].nunique())
        if runs > 1 and shared >= LEAST_SHARED and (left := wider.duplicated().sum()) < repeated:
            places, repeated, found = wider, left, [*found, at]
    return [] if repeated > STRAY_ROWS * len(places) else found


def refuse_ordered_replicates(sheet: Sheet, columns: Iterable[int]) -> None:
    """Replicates come in no order, so a column that rises through every run shows a curve."""
    keys = sheet.keys(False)
    if special.gammaln(keys.value_counts() + 1).sum() < LEAST_LOG_ORDERS:
        return
    for at in columns:
        values = pd.Series([*map(parse_number, sheet.texts(at))], dtype=float)
        steps = np.sign(values.groupby(np.asarray(keys)).diff().dropna())
        if abs(steps.sum()) == keys.duplicated().sum() and not is_replicate(sheet.header[at]):
            raise InputError(
                f"{sheet.file} has several rows for each run, in order of {sheet.header[at]!r}. If "
                "they are a curve, name the column that it runs over `time`. If they are "
                "replicates, add a column `replicate`."
            )


def is_tall(sheet: Sheet, among: Iterable[int] | None = None) -> bool:
    named = time_column(sheet) is not None or column_named(sheet, OUTPUT_NAMES) is not None
    return named or bool(counters(sheet, among))


def with_statuses(
    sheet: Sheet, data: Collection[str], finished: Collection[Any] | None, is_spare: bool = True
) -> Sheet:
    """Find the statuses, among the columns that `data` does not name, and the failed lines.

    `is_spare` says that words in a column which is not named cannot be the levels of an input.
    """
    table = pd.DataFrame(index=pd.Index([row.line for row in sheet.body], name="line"))
    for at, name in enumerate(sheet.header if len(sheet.columns) > 1 else ()):  # One is the data.
        is_named = name in data or (
            not may_be_status(name) and any(fnmatch(name, one) for one in data)
        )
        if at != sheet.key and not is_named and is_status(name, sheet.texts(at), is_spare):
            table[name] = sheet.take(at)
    failed = frozenset(table.index[unfinished(table, sheet.file, finished)])
    return with_whole_runs_failed(replace(sheet, statuses=(*table,), failed=failed))


def with_whole_runs_failed(sheet: Sheet) -> Sheet:
    """One failed step of a series fails its whole run. A replicate fails alone."""
    if not sheet.failed or sheet.key is None or not is_tall(sheet):
        return sheet
    seeds = [at for at, name in enumerate(sheet.header) if is_replicate(name)]
    runs = {row.line: tuple(row.cells[at] for at in (sheet.key, *seeds)) for row in sheet.body}
    failed = {runs[line] for line in sheet.failed}
    return replace(sheet, failed=frozenset(line for line, run in runs.items() if run in failed))
