"""Find the header, the run keys and the numbers among a file's rows."""

import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from bayesemu.data.cells import MISSING, Row, is_number, is_value, parse_number
from bayesemu.data.files import PathLike, check_readable, check_size
from bayesemu.data.labels import check_unique, locate, positions
from bayesemu.data.outputs import TIME_NAMES
from bayesemu.data.sheets import workbook_rows
from bayesemu.data.text import read_rows
from bayesemu.errors import InputError, counted, warn

_KEY_NAME = re.compile(
    r"(run|member|ensemble|simulation|sim|experiment|realization|realisation)"
    r"([ _.-]?(id|no|number|name|index|member))?|id|index|unnamed: 0|"
)


_WORKBOOK = b"PK\x03\x04"


@dataclass(frozen=True)
class Sheet:
    """A file's cells, as text, under their header."""

    file: Path
    header: list[str]
    units: list[str]
    body: list[Row]
    key: int | None
    columns: list[int]  # Those that could not be a key.

    def texts(self, column: int) -> list[str]:
        return [row.cells[column] for row in self.body]

    def keys(self, unique: bool = True) -> pd.Index:
        keys = _keys(self.file, self.body, self.key)
        if unique:
            check_unique(keys, f"run keys in {self.file}")
        return keys

    def numbers(self, columns: list[int]) -> np.ndarray:
        decimal = _decimal_mark(self.file, self.body, columns)
        return np.array(
            [
                [_number(self.file, row, at, self.header[at], decimal) for at in columns]
                for row in self.body
            ]
        )

    def labels(self, texts: list[str], columns: list[int]) -> list[str]:
        """Labels such as times, with decimal points. The numbers in `columns` settle any doubt."""
        decimal = _decimal_mark(self.file, self.body, columns)
        other = "," if decimal == "." else "."
        marked = [text for text in texts if other in text and is_number(text)]
        if marked and all(_may_be_thousands(text, other) for text in marked):
            raise InputError(
                f"{self.file}: the {other!r} in {marked[0]!r} could mark decimals or thousands. "
                "Write times with the values' decimal mark, and no separator of thousands."
            )
        return [text.replace(",", ".") if is_number(text) else text for text in texts]

    def table(self, wanted: pd.Index | None = None) -> pd.DataFrame:
        """Numbers by run and column. Units, if the file has a row of them, are in `attrs`.

        If it has all the `wanted` columns, the others are not read, and so may hold anything.
        """
        header, columns = self.header, self.columns
        if wanted is not None and (found := locate(wanted, pd.Index(header))).min() >= 0:
            columns = [
                at for at, name in enumerate(header) if name in {header[each] for each in found}
            ]
        names = self.labels([header[at] for at in columns], columns)
        check_unique(pd.Index(names), f"column names in {self.file}")
        table = pd.DataFrame(self.numbers(columns), self.keys(), names)
        if self.units:
            table.attrs["units"] = {
                name: self.units[at] for name, at in zip(names, columns, strict=True)
            }
        return table


def read_sheet(path: PathLike, name: str | None = None, role: str = "inputs") -> Sheet:
    file = check_size(check_readable(path))
    with file.open("rb") as stream:
        zipped = stream.read(len(_WORKBOOK)) == _WORKBOOK
    rows, delimiter = (workbook_rows(file, name, role), ",") if zipped else read_rows(file)
    header, units, body = _sections(file, rows, delimiter)
    keyed = [at for at, name in enumerate(header) if _KEY_NAME.fullmatch(name.casefold())]
    labels = header[0].casefold() not in TIME_NAMES and not any(
        is_value(row.cells[0]) for row in body
    )
    if not keyed and labels:
        keyed = [0]  # A first column of names can only label the runs.
    columns = [at for at in range(len(header)) if at not in keyed]
    if not columns or any(not header[at] for at in keyed if at):
        raise InputError(
            f"{file} has no named column of numbers, or a column without a name. Check its header."
        )
    return Sheet(file, header, units, body, _choose_key(header, keyed, body), columns)


def read_table(path: PathLike, wanted: pd.Index | None = None) -> pd.DataFrame:
    return read_sheet(path).table(wanted)


def _choose_key(header: list[str], keyed: list[int], body: list[Row]) -> int | None:
    """Of several columns that could be the key, the first with a name and no repeats."""

    def rank(at: int) -> tuple[bool, bool]:
        unnamed = header[at].casefold() in ("", "index", "unnamed: 0")
        return unnamed, len({row.cells[at] for row in body}) < len(body)

    return min(keyed, key=rank, default=None)


def _is_comment(row: Row) -> bool:
    return (
        row.cells[0].startswith(("#", "%", "!", "//", "```"))
        and row.cells[0].lower() not in MISSING
    )


def _extent(row: Row) -> int:
    """The number of cells up to the last that is filled."""
    return max(at for at, cell in enumerate(row.cells) if cell) + 1


def _sections(
    file: Path, rows: list[Row], delimiter: str
) -> tuple[list[str], list[str], list[Row]]:
    """The header, the units if any, and the data, all of one width."""
    plain = [row for row in rows if not _is_comment(row)]
    numeric = [row for row in plain if _is_data(row)]
    if not numeric:
        raise InputError(f"{file} has no rows of numbers. It needs a header, then a row per run.")
    width = Counter(_extent(row) for row in numeric).most_common(1)[0][0]
    first = next(row for row in numeric if 2 * _extent(row) > width or _is_bare_data(row))
    above = [row for row in plain if row.line < first.line]
    header_row, units = _find_header(above, width)
    if header_row is None:
        header_row = _commented_header(rows, first, width, delimiter)
    if header_row is None and _labels_times(first, numeric):
        header_row = first
    if header_row is None:
        raise InputError(
            f"{file} has no header above its numbers, which start on line {first.line}. "
            "Add a row that names each column."
        )
    header = header_row.cells[: _extent(header_row)]
    body = [row for row in plain if row.line >= first.line and row.cells != header_row.cells]
    # A row of units, or runs that crashed, may lie between the header and the first numbers.
    body = [row for row in above if row.line > header_row.line and row is not units] + body
    if body and units is None and header_row is first and _is_units(body[0]):
        units = body.pop(0)
    while body and _is_footnote(body[-1], len(header)):
        warn(f"{file}, line {body[-1].line}: ignored the note {body.pop().cells[0]!r}.")
    if not body:
        raise InputError(f"{file} has a header but no runs. Add a row per run.")
    unit_cells = [] if units is None else units.cells
    if all(len(row.cells) == len(header_row.cells) + 1 for row in body) and any(
        _extent(row) == len(header) + 1 for row in body
    ):
        header = ["", *header]  # R's write.table gives the row names no heading.
        unit_cells = unit_cells and ["", *unit_cells][-len(header) :]
    for row in body:
        # With spaces between cells a short row cannot say which of them are missing.
        if _extent(row) > len(header) or (len(row.cells) < len(header) and delimiter == " "):
            raise InputError(
                f"{file}, line {row.line}: the row has {counted(_extent(row), 'cell')}, but the "
                f"header on line {header_row.line} has {len(header)}. Check its separators."
            )
    padding = [""] * len(header)
    unit_cells = unit_cells and [
        cell.strip("[]()").removeprefix("-") for cell in unit_cells + padding
    ]
    return header, unit_cells, [Row(row.line, (row.cells + padding)[: len(header)]) for row in body]


def _is_data(row: Row) -> bool:
    filled = [cell for cell in row.cells if cell]
    # A long table has up to four labels beside its one value.
    labelled = (
        len(filled) <= 5 and len(filled) > 1 and is_number(filled[-1]) and not _has_heading(row)
    )
    return labelled or (
        any(map(is_number, filled)) and 2 * sum(map(is_value, filled)) >= len(filled)
    )


def _has_heading(row: Row) -> bool:
    return any(
        cell and (_KEY_NAME.fullmatch(cell.casefold()) or cell.casefold() in TIME_NAMES)
        for cell in row.cells
    )


def _is_bare_data(row: Row) -> bool:
    return all(map(is_value, row.cells)) and len(row.cells) > 1


def _is_units(row: Row) -> bool:
    cells = row.cells[1:] or row.cells
    # A dash is a missing value, but where the run's key should be too it means "no unit".
    words = sum(not is_value(cell) for cell in cells) + (set(row.cells) - {""} == {"-"})
    return words > 0 and all(not is_number(cell) or cell == "1" for cell in cells)


def _is_footnote(row: Row, width: int) -> bool:
    return width > 1 and _extent(row) == 1 and " " in row.cells[0] and not is_value(row.cells[0])


def _find_header(above: list[Row], width: int) -> tuple[Row | None, Row | None]:
    """The header and the row of units, among the rows of text above the numbers."""
    wide = [
        row
        for row in above
        if _extent(row) >= max(width - 1, min(width, 2) if len(above) > 1 else 1)
        and not all(map(is_value, row.cells[1:] or row.cells))
    ]
    if not wide:
        return None, None
    last = above[-1]
    earlier = [row for row in wide if row is not last]
    if earlier and _is_units(last) and _extent(earlier[-1]) >= _extent(last) and width > 1:
        return earlier[-1], last
    return wide[-1], None


def _commented_header(rows: list[Row], first: Row, width: int, delimiter: str) -> Row | None:
    """NumPy's savetxt writes the header as a comment."""
    comments = [row for row in rows if row.line < first.line and _is_comment(row)]
    if not comments or (_labels_times(first, []) and not is_value(first.cells[0])):
        return None
    cells = [comments[-1].cells[0].lstrip("#%!/ "), *comments[-1].cells[1:]]
    cells = cells[1:] if delimiter == " " and not cells[0] else cells
    return Row(comments[-1].line, cells) if len(cells) == width and any(cells) else None


def _labels_times(row: Row, numeric: list[Row]) -> bool:
    """Whether a row of numbers is a header of times: it has a key's name, or counts evenly."""
    cells = row.cells[: _extent(row)]
    if not cells[0] or _has_heading(row):
        return True
    times = [parse_number(cell.replace(",", ".")) for cell in cells]
    named = times[0] is None
    known = np.array([np.nan if time is None else time for time in times[named:]])
    if not np.isfinite(known).all():
        return False
    steps = np.diff(known)
    if named and all(is_number(other.cells[0]) for other in numeric[1:]):
        return bool(numeric)
    return bool(steps.size > 1 and steps[0] and np.allclose(steps, steps[0], rtol=1e-2, atol=0))


def _may_be_thousands(text: str, mark: str) -> bool:
    return bool(re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}[{mark}]\d{{3}}", text))


def _decimal_mark(file: Path, body: list[Row], columns: list[int]) -> str:
    cells = [(row.line, row.cells[at]) for row in body for at in columns]
    commas = [(line, cell) for line, cell in cells if "," in cell and is_number(cell)]
    if not commas or any("." in cell and is_number(cell) for _, cell in cells):
        return "."
    if all(_may_be_thousands(cell, ",") for _, cell in commas):
        raise InputError(
            f"{file}, line {commas[0][0]}: the comma in {commas[0][1]!r} could mark decimals or "
            "thousands. Write numbers with a decimal point and no separator of thousands."
        )
    return ","


def _number(file: Path, row: Row, at: int, name: str, decimal: str) -> float:
    value = parse_number(row.cells[at], decimal)
    if value is None:
        raise InputError(
            f"{file}, line {row.line}, column {name!r}: {row.cells[at][:60]!r} is not a number. "
            f"Write it like 1234{decimal}5, or leave the cell empty if it is missing. Remove a "
            "column of remarks, and code categories as numbers."
        )
    return value


def _keys(file: Path, body: list[Row], key: int | None) -> pd.Index:
    if key is None:
        return positions(len(body))
    texts = [row.cells[key] for row in body]
    if "" in texts:
        raise InputError(
            f"{file}, line {body[texts.index('')].line}: the run has no key. Give it one."
        )
    numbers = [parse_number(text.replace(",", ".")) for text in texts]
    whole = [
        int(each) for each in numbers if each is not None and each.is_integer() and abs(each) < 1e15
    ]
    return pd.Index(whole if len(whole) == len(texts) else texts, name="run")
