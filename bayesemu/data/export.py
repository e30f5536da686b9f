"""Results as CSV."""

import sys
from typing import Any

import pandas as pd

from bayesemu.data.files import PathLike, replacing


def write_csv(table: pd.DataFrame, path: PathLike | None) -> None:
    """Write the columns to a file, or without a path to standard output."""
    texts = [name for name, column in table.items() if column.dtype.kind in "OSUT"]
    table = table.assign(**{name: table[name].map(_inert) for name in texts}).rename(columns=_inert)
    if path is None:
        table.to_csv(sys.stdout, index=False, lineterminator="\n")
        return
    with replacing(path) as temporary:
        table.to_csv(temporary, index=False, lineterminator="\n", compression=None)


def _inert(label: Any) -> Any:
    """A leading apostrophe stops a spreadsheet from running a name as a formula."""
    risky = isinstance(label, str) and label.lstrip(" ").startswith(
        ("=", "+", "-", "@", "\t", "\r")
    )
    return f"'{label}" if risky else label
