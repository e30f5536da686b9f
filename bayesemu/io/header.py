"""Find the header, the units and the data among a file's rows."""

import re
from collections import Counter
from pathlib import Path

import numpy as np

from bayesemu.data.cells import (
    MISSING,
    SPREADSHEET_ERROR,
    TextRow,
    extent,
    is_number,
    is_value,
    parse_number,
)
from bayesemu.data.keys import MAYBE_RUN_NAME, NAMELESS, RUN_NAME
from bayesemu.data.outputs import TIME_NAMES
from bayesemu.data.status import says_failure
from bayesemu.errors import InputError, counted, listing, warn
from bayesemu.io.dialects import in_plain_form, with_one_heading

UNHEADED = "column 1"  # The name of the first column, in a file that names none.
COMMENT_MARKS = ("#", "%", "!", "//", "```")


def _is_comment(row: TextRow) -> bool:
    first = row.cells[0]
    is_cell = first.lower() in MISSING or SPREADSHEET_ERROR.fullmatch(first)
    return first.startswith(COMMENT_MARKS) and not is_cell


def sections(
    file: Path, rows: list[TextRow], delimiter: str, timed: bool, runs: int | None
) -> tuple[list[str], list[str], list[TextRow]]:
    """Return the header, the units if any, and the data, all of one width.

    If `timed`, a first row of numbers may be times, unless it is needed to make up the `runs`.
    """
    rows = in_plain_form(file, rows)
    rows = with_one_heading(rows) if timed else rows
    plain = [row for row in rows if not _is_comment(row)]
    numeric = _rows_of_numbers(plain)
    if not (numeric or timed) and len(plain) > 3 and len({len(row.cells) for row in plain}) == 1:
        numeric = plain[1:]  # Every input has levels.
    if not numeric:
        raise InputError(f"{file} has no rows of numbers. It needs a header, then a row per run.")
    width = Counter(extent(row) for row in numeric).most_common(1)[0][0]
    first = next(row for row in numeric if 2 * extent(row) > width or _is_bare_data(row))
    above = [row for row in plain if row.line < first.line]
    header_row, units = _find_header(above, width, numeric)
    header_row = header_row or _commented_header(rows, first, width, delimiter)
    only_values = all(is_value(cell) for row in plain for cell in row.cells)
    bare = not above and only_values and first.cells[0]
    if header_row is None and not above and len(plain) not in (1, runs) and _counts_columns(first):
        if all(cell.isdigit() for cell in plain[1].cells):
            warn(f"{file}, line {first.line}: took 0, 1 and so on for a header, and for no run.")
        header_row = (
            first if timed and width > 2 else TextRow(first.line, _positions(len(first.cells)))
        )
    headless = bare and (not timed or len(plain) == runs)
    if header_row is None and not headless and _labels_times(first, numeric):
        header_row = first
    if header_row is None and bare:
        header_row = TextRow(0, _positions(width))
    if header_row is None:
        raise InputError(
            f"{file} has no header above its numbers, which start on line {first.line}. "
            "Add a row that names each column."
        )
    below = [row for row in plain if row.line > header_row.line and row is not units]
    body = [row for row in below if row.cells != header_row.cells]
    if body and header_row is first and _is_units(body[0]) and not _is_a_run(body[0], body[1:]):
        units = body.pop(0)
    while body and _is_footnote(body[-1], extent(header_row)):
        warn(f"{file}, line {body[-1].line}: ignored the note {body.pop().cells[0]!r}.")
    if not body:
        raise InputError(f"{file} has a header but no runs. Add a row per run.")
    used = {header_row.line, *(row.line for row in [*below, *filter(None, [units])])}
    _warn_of_lost_runs(file, [row for row in rows if row.line not in used], body[-1])
    return _of_one_width(file, header_row, units, body, delimiter)


def _positions(width: int) -> list[str]:
    return [f"column {at + 1}" for at in range(width)]


def _counts_columns(row: TextRow) -> bool:
    """Whether it is the header that pandas gives to columns with no names."""
    return row.cells == [*map(str, range(len(row.cells)))]


def _warn_of_lost_runs(file: Path, others: list[TextRow], run: TextRow) -> None:
    """Each row is used, or is a title or a comment. One that has the form of a run is named."""

    def form(row: TextRow) -> list[bool]:
        cells = row.cells[1:] if row.cells[0] in COMMENT_MARKS and row.cells[1:] else row.cells
        return [is_value(cell.lstrip("#%!/ ")) for cell in cells]

    def is_like_run(row: TextRow) -> bool:
        numbered = any(is_number(cell.lstrip("#%!/ ")) for cell in row.cells)
        marked = _is_comment(row) and [*map(is_value, row.cells[1:])] == form(run)[1:] != []
        return (numbered or not any(map(is_number, run.cells))) and (
            marked or form(row) == form(run)
        )

    if lost := [row.line for row in others if is_like_run(row)]:
        warn(
            f"{file}: left out line {listing(lost)}, which has the form of a run, but starts like "
            "a comment or lies above the header."
        )


def _of_one_width(
    file: Path, header_row: TextRow, units: TextRow | None, body: list[TextRow], delimiter: str
) -> tuple[list[str], list[str], list[TextRow]]:
    """A column that has values and no name keeps a blank one."""
    unit_cells = [] if units is None else units.cells
    widest = max(map(extent, body))
    header = header_row.cells[: max(extent(header_row), widest)]
    if widest == len(header) + 1 and all(len(row.cells) == widest for row in body):
        firsts = [row.cells[0] for row in body]
        if any(re.fullmatch(r"[+-]?\d*[.,]\d+(e.*)?", cell.lower()) for cell in firsts):
            header = [*header, ""]
        else:  # R's write.table gives the row names no heading.
            header = ["", *header]
            unit_cells = unit_cells and ["", *unit_cells][-len(header) :]
    for row in body:
        # With spaces between cells a short row cannot say which of them are missing.
        if extent(row) > len(header) or (len(row.cells) < len(header) and delimiter == " "):
            raise InputError(
                f"{file}, line {row.line}: the row has {counted(extent(row), 'cell')}, but the "
                f"header on line {header_row.line} has {len(header)}. Check its separators."
            )
    padding = [""] * len(header)
    if unit_cells:
        unit_cells = [cell.strip("[]()").removeprefix("-") for cell in unit_cells + padding]
    return (
        header,
        unit_cells,
        [TextRow(row.line, (row.cells + padding)[: len(header)]) for row in body],
    )


def _rows_of_numbers(plain: list[TextRow]) -> list[TextRow]:
    if 2 * len(numeric := [row for row in plain if _is_data(row)]) >= len(plain):
        return numeric
    # Most of the columns are words. Only the first of the full rows could be their header.
    width = len(plain[-1].cells)
    full = [row for row in plain if len(row.cells) == width and 2 * extent(row) > width]
    lines = {row.line for row in full[bool(full and _has_heading(full[0])) :]}
    return [
        row
        for row in plain
        if _is_data(row) or (row.line in lines and any(map(is_number, row.cells)))
    ]


def _is_data(row: TextRow) -> bool:
    filled = [cell for cell in row.cells if cell]
    # A long table has up to four labels beside its one value.
    labelled = 1 < len(filled) <= 5 and is_number(filled[-1]) and not _has_heading(row)
    mostly_values = 2 * sum(map(is_value, filled)) >= len(filled)
    return labelled or (any(map(is_number, filled)) and mostly_values)


def _has_heading(row: TextRow) -> bool:
    cells = [cell.casefold() for cell in row.cells if cell]
    of_runs = any(RUN_NAME.fullmatch(cell) or MAYBE_RUN_NAME.fullmatch(cell) for cell in cells)
    return of_runs or any(cell in (*NAMELESS, *TIME_NAMES, "variable") for cell in cells)


def _is_bare_data(row: TextRow) -> bool:
    return all(map(is_value, row.cells)) and len(row.cells) > 1


def _is_units(row: TextRow) -> bool:
    cells = row.cells[1:] or row.cells
    # A dash is a missing value, but where the run's key should be too it means "no unit".
    words = sum(not is_value(cell) for cell in cells) + (set(row.cells) - {""} == {"-"})
    return words > 0 and all(not is_number(cell) or cell == "1" for cell in cells)


def _is_a_run(row: TextRow, data: list[TextRow]) -> bool:
    """Whether a row of words is a run that went wrong, or that has levels, and is no heading."""
    others = data[:50]
    firsts = {other.cells[0] for other in data}
    forms = {re.sub(r"\d+", "0", cell) for cell in firsts}
    keyed = re.search(r"\d", key := row.cells[0]) and re.sub(r"\d+", "0", key) in forms
    if keyed and key not in firsts:
        return True
    if RUN_NAME.fullmatch(key.casefold()) and key not in firsts:
        return False
    return any(
        SPREADSHEET_ERROR.fullmatch(cell)
        or says_failure(cell)
        or (is_number(cell) and cell != "1")
        or (not is_value(cell) and any(other.cells[at : at + 1] == [cell] for other in others))
        for at, cell in enumerate(row.cells)
    )


def _is_footnote(row: TextRow, width: int) -> bool:
    return width > 1 and extent(row) == 1 and " " in row.cells[0] and not is_value(row.cells[0])


def _find_header(
    above: list[TextRow], width: int, data: list[TextRow]
) -> tuple[TextRow | None, TextRow | None]:
    """The header and the row of units, among the rows of text above the numbers."""
    while any(extent(row) >= max(width - 1, min(width, 2)) for row in above[:-1]) and _is_a_run(
        above[-1], data
    ):
        above = above[:-1]
    least = max(width - 1, min(width, 2) if len(above) > 1 else 1)
    worded = [row for row in above if not all(map(is_value, row.cells[1:] or row.cells))]
    wide = [row for row in worded if extent(row) >= least]
    if not wide:  # Its last columns may have cells, and no names.
        headings = [row for row in worded[-1:] if len(row.cells) >= width and extent(row) > 1]
        return next(iter(headings), None), None
    last = above[-1]
    earlier = [row for row in wide if row is not last]
    # Names of groups, above the header, have gaps where it has none.
    grouped = (
        earlier and all(last.cells[:width]) and "" in earlier[-1].cells[1 : extent(earlier[-1])]
    )
    if (
        earlier
        and not grouped
        and _is_units(last)
        and extent(earlier[-1]) >= extent(last)
        and width > 1
    ):
        return earlier[-1], last
    return wide[-1], None


def _commented_header(
    rows: list[TextRow], first: TextRow, width: int, delimiter: str
) -> TextRow | None:
    """NumPy's savetxt writes the header as a comment."""
    comments = [row for row in rows if row.line < first.line and _is_comment(row)]
    if not comments or (_labels_times(first, []) and not is_value(first.cells[0])):
        return None
    cells = [comments[-1].cells[0].lstrip("#%!/ "), *comments[-1].cells[1:]]
    cells = cells[1:] if delimiter == " " and not cells[0] else cells
    fits = len(cells) in (width, len(first.cells))  # The last columns may be blank.
    return TextRow(comments[-1].line, cells) if fits and any(cells) else None


def _labels_times(row: TextRow, numeric: list[TextRow]) -> bool:
    """Whether a row of numbers is a header of times: it has a key's name, or counts evenly."""
    cells = row.cells[: extent(row)]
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
