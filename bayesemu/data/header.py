"""Find the header, the units and the data among a file's rows."""

import re
from collections import Counter
from pathlib import Path

import numpy as np

from bayesemu.data.cells import MISSING, Row, is_number, is_value, parse_number
from bayesemu.data.keys import MAYBE_RUN_NAME, NAMELESS, RUN_NAME
from bayesemu.data.outputs import TIME_NAMES
from bayesemu.errors import InputError, counted, warn

UNHEADED = "column 1"  # The name of the first column, in a file that names none.
LEVELS = "\x1f"  # Between the two labels of a column, in a header of two rows.


def _is_comment(row: Row) -> bool:
    return (
        row.cells[0].startswith(("#", "%", "!", "//", "```"))
        and row.cells[0].lower() not in MISSING
    )


def _extent(row: Row) -> int:
    """The number of cells up to the last that is filled."""
    return max(at for at, cell in enumerate(row.cells) if cell) + 1


def _with_one_heading(rows: list[Row]) -> list[Row]:
    """pandas writes columns by output and time as two rows, and then one with the key's name."""
    if len(rows) < 4 or len(rows[0].cells) != len(rows[1].cells) or not all(rows[1].cells[1:]):
        return rows
    pairs = [*zip(rows[0].cells[1:], rows[1].cells[1:], strict=True)]
    firsts = {first for first, _ in pairs}
    indexed = _extent(rows[2]) == 1 and not is_value(rows[2].cells[0])
    named = all(first and not is_value(first) for first in firsts)
    named = named or all(not is_value(second) for _, second in pairs)
    nested = all(firsts) and len(firsts) < len(pairs) == len({*pairs})
    if not (named and nested and (indexed or not rows[1].cells[0])):
        return rows
    return [Row(rows[0].line, ["run", *map(LEVELS.join, pairs)]), *rows[2 + indexed :]]


def sections(
    file: Path, rows: list[Row], delimiter: str, timed: bool, runs: int | None
) -> tuple[list[str], list[str], list[Row]]:
    """The header, the units if any, and the data, all of one width.

    If `timed`, a first row of numbers may be times, unless it is needed to make up the `runs`.
    """
    rows = _with_one_heading(rows) if timed else rows
    plain = [row for row in rows if not _is_comment(row)]
    numeric = [row for row in plain if _is_data(row)]
    if not timed and 2 * len(numeric) < len(plain):  # Most of the inputs may be words.
        numeric = []
        for row in plain:
            like_last = len(row.cells) == len(plain[-1].cells) and any(map(is_number, row.cells))
            if _is_data(row) or (like_last and not _has_heading(row)):
                numeric.append(row)
    if not numeric:
        raise InputError(f"{file} has no rows of numbers. It needs a header, then a row per run.")
    width = Counter(_extent(row) for row in numeric).most_common(1)[0][0]
    first = next(row for row in numeric if 2 * _extent(row) > width or _is_bare_data(row))
    above = [row for row in plain if row.line < first.line]
    header_row, units = _find_header(above, width)
    if units is not None and _is_a_run(units, numeric):
        units = None
    if header_row is None:
        header_row = _commented_header(rows, first, width, delimiter)
    only_values = all(is_value(cell) for row in plain for cell in row.cells)
    bare = not above and only_values and first.cells[0]
    headless = bare and (not timed or len(plain) == runs)
    if header_row is None and not headless and _labels_times(first, numeric):
        header_row = first
    if header_row is None and bare:
        header_row = Row(0, [f"column {at + 1}" for at in range(width)])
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
    one_longer = all(len(row.cells) == len(header_row.cells) + 1 for row in body)
    if one_longer and any(_extent(row) == len(header) + 1 for row in body):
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
    if unit_cells:
        unit_cells = [cell.strip("[]()").removeprefix("-") for cell in unit_cells + padding]
    return header, unit_cells, [Row(row.line, (row.cells + padding)[: len(header)]) for row in body]


def _is_data(row: Row) -> bool:
    filled = [cell for cell in row.cells if cell]
    # A long table has up to four labels beside its one value.
    labelled = 1 < len(filled) <= 5 and is_number(filled[-1]) and not _has_heading(row)
    mostly_values = 2 * sum(map(is_value, filled)) >= len(filled)
    return labelled or (any(map(is_number, filled)) and mostly_values)


def _has_heading(row: Row) -> bool:
    cells = [cell.casefold() for cell in row.cells if cell]
    of_runs = any(RUN_NAME.fullmatch(cell) or MAYBE_RUN_NAME.fullmatch(cell) for cell in cells)
    return of_runs or any(cell in (*NAMELESS, *TIME_NAMES) for cell in cells)


def _is_bare_data(row: Row) -> bool:
    return all(map(is_value, row.cells)) and len(row.cells) > 1


def _is_units(row: Row) -> bool:
    cells = row.cells[1:] or row.cells
    # A dash is a missing value, but where the run's key should be too it means "no unit".
    words = sum(not is_value(cell) for cell in cells) + (set(row.cells) - {""} == {"-"})
    return words > 0 and all(not is_number(cell) or cell == "1" for cell in cells)


def _is_a_run(row: Row, data: list[Row]) -> bool:
    """Whether what looks like units has a spreadsheet's error, or a word that the runs have too."""
    return any(
        re.fullmatch(r"#[A-Z/0]+[!?]", cell)
        or (not is_value(cell) and any(other.cells[at : at + 1] == [cell] for other in data))
        for at, cell in enumerate(row.cells)
    )


def _is_footnote(row: Row, width: int) -> bool:
    return width > 1 and _extent(row) == 1 and " " in row.cells[0] and not is_value(row.cells[0])


def _find_header(above: list[Row], width: int) -> tuple[Row | None, Row | None]:
    """The header and the row of units, among the rows of text above the numbers."""
    least = max(width - 1, min(width, 2) if len(above) > 1 else 1)
    worded = [row for row in above if not all(map(is_value, row.cells[1:] or row.cells))]
    wide = [row for row in worded if _extent(row) >= least]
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
    if not np.isfinite(known).all():  # Names at both ends, as in load,1990,2000,sd.
        return named and times[-1] is None and all(map(_is_bare_data, numeric[1:]))
    steps = np.diff(known)
    if named and all(is_number(other.cells[0]) for other in numeric[1:]):
        return bool(numeric)
    years = named and steps.size and (steps > 0).all() and (known % 1 == 0).all()
    if years and len(numeric) > 1 and any({*".,"} & {*cell} for cell in numeric[1].cells[1:]):
        return True
    return bool(steps.size > 1 and steps[0] and np.allclose(steps, steps[0], rtol=1e-2, atol=0))
