"""Sections of text, tables and pictures, and the page that holds them."""

from collections.abc import Sequence
from importlib.resources import files
from typing import NamedTuple

import jinja2
import pandas as pd

from bayesemu import __version__
from bayesemu.display import as_text
from bayesemu.io.files import PathLike, replacing
from bayesemu.report.figures import Picture

MOST_ROWS = 120


class PageTable(NamedTuple):
    caption: str
    columns: list[str]
    rows: list[list[str]]


class Section(NamedTuple):
    heading: str
    paragraphs: list[str]
    tables: list[PageTable]
    pictures: list[Picture]
    folded: bool = False


def table_of(caption: str, frame: pd.DataFrame) -> PageTable:
    frame = frame.loc[:, (frame.map(as_text) != "").any()]
    if len(frame) > MOST_ROWS:
        caption += f" (the first {MOST_ROWS} of {len(frame):,} rows)"
    rows = [[as_text(each) for each in row] for row in frame.head(MOST_ROWS).itertuples()]
    return PageTable(caption, [str(frame.index.name or ""), *map(str, frame.columns)], rows)


def write_page(
    path: PathLike,
    title: str,
    summary: str,
    state: str,  # "passed", "failed" or "inconclusive"
    verdict: Sequence[str],
    warnings: Sequence[str],
    sections: Sequence[Section],
    question: str = "Verdict",
) -> None:
    template = files("bayesemu.report").joinpath("page.html").read_text(encoding="utf-8")
    page = jinja2.Template(template, autoescape=True, undefined=jinja2.StrictUndefined).render(
        title=title,
        summary=summary,
        question=question,
        state=state,
        verdict=verdict,
        warnings=warnings,
        sections=sections,
        version=__version__,
    )
    with replacing(path) as temporary:
        temporary.write_text(page, encoding="utf-8")
