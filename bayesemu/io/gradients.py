"""Gradients that are given as a file."""

import os
from collections.abc import Mapping
from typing import Any

import pandas as pd

from bayesemu.data.gradients import with_gradients
from bayesemu.data.inputs import as_table
from bayesemu.data.runs import Runs
from bayesemu.io.files import PathLike, check_readable
from bayesemu.io.sources import Choices, TextSource, open_source


def read_gradients(path: PathLike, key: str | None = None) -> pd.DataFrame:
    """Read a table with a row for each run that has a gradient."""
    source = open_source(check_readable(path), "inputs", Choices(key=key))
    if isinstance(source, TextSource):
        wanted = source.wanted(()) if source.data.named else None
        return source.data.table(wanted)[~source.failed()]
    table, named = as_table(source.data, 1)
    return table if named else table.set_axis(range(table.shape[1]), axis=1)


def with_any_gradients(runs: Runs, given: Any) -> Runs:
    """Add the gradients, of which any table may be the path of its file."""

    def read(each: Any) -> Any:
        return read_gradients(each) if isinstance(each, str | os.PathLike) else each

    if isinstance(given, Mapping):
        given = {name: read(each) for name, each in given.items()}
    return with_gradients(runs, read(given))
