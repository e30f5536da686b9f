"""Results as a notebook shows them: some sentences and some tables."""

from collections.abc import Iterable
from html import escape
from typing import Any

import numpy as np
import pandas as pd


def as_text(value: Any) -> str:
    """A cell of a table, with digits enough to tell a correlation from 1."""
    if isinstance(value, float):
        digits = 7 if 0.999 < value < 1 else 5 if 1e4 <= abs(value) < 1e5 else 4
        return "" if np.isnan(value) else f"{value:.{digits}g}"
    return ", ".join(map(str, value)) if isinstance(value, tuple) else str(value)


def as_html(lines: Iterable[str], *tables: pd.DataFrame) -> str:
    """The first line is the heading. Columns that are all blank are left out."""
    heading, *rest = map(escape, lines)
    shown = [table.map(as_text) for table in tables if not table.empty]
    paragraphs = "".join(f"<p>{line}</p>" for line in rest)
    drawn = [each.loc[:, (each != "").any()].to_html(max_rows=40, border=0) for each in shown]
    return f"<div><p><b>{heading}</b></p>{paragraphs}{''.join(drawn)}</div>"
