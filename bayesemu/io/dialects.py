"""The habits of particular programs, undone before a table's header is looked for."""

import re
from pathlib import Path

from bayesemu.data.cells import TextRow, extent, is_number, is_value
from bayesemu.errors import counted, warn

LEVELS = "\x1f"  # Between the two labels of a column, in a header of two rows.
NETLOGO_KEY = "[run number]"
_ANSYS_NOTE = re.compile(r"(?i)#.*\bchange\b.*\binvalidated (the |all )?design point")


def in_plain_form(file: Path, rows: list[TextRow]) -> list[TextRow]:
    return _ungrouped(_still_valid(file, _of_netlogo(rows)))


def _of_netlogo(rows: list[TextRow]) -> list[TextRow]:
    """BehaviorSpace begins with a table of the world's size, and quotes its text twice."""
    start = next((at for at, row in enumerate(rows[:10]) if row.cells[0] == NETLOGO_KEY), None)
    if start is None:
        return rows
    return [TextRow(line, [cell.strip('"') for cell in cells]) for line, cells in rows[start:]]


def _still_valid(file: Path, rows: list[TextRow]) -> list[TextRow]:
    """Ansys Workbench keeps the results that a later note then declares to be invalid."""
    notes = (row for row in rows if _ANSYS_NOTE.match(row.cells[0]))
    last = max((row.line for row in notes), default=0)
    earlier = [row for row in rows if row.line < last and not row.cells[0].startswith("#")]
    if stale := {row.line for row in earlier if any(map(is_number, row.cells))}:
        warn(f"{file}: left out {counted(len(stale), 'row')}, which line {last} says are invalid.")
    return [row for row in rows if row.line not in stale]


def _ungrouped(rows: list[TextRow]) -> list[TextRow]:
    """Drop the separators of thousands in each column that shows them, as 3,929.6 does."""
    for group, decimal in (",", "."), (".", ","):
        grouped = re.compile(rf"[+-]?[1-9]\d{{0,2}}([{group}]\d{{3}})+([{decimal}]\d*)?")
        cells = ((at, cell) for row in rows for at, cell in enumerate(row.cells) if group in cell)
        sure = ((at, cell) for at, cell in cells if decimal in cell or cell.count(group) > 1)
        for column in {at for at, cell in sure if grouped.fullmatch(cell)}:
            marked = [row.cells for row in rows if group in "".join(row.cells[column : column + 1])]
            if all(grouped.fullmatch(own[column]) or not is_number(own[column]) for own in marked):
                for own in (own for own in marked if grouped.fullmatch(own[column])):
                    own[column] = own[column].replace(group, "")
    return rows


def with_one_heading(rows: list[TextRow]) -> list[TextRow]:
    """pandas writes columns by output and time as two rows, and then one with the key's name."""
    if len(rows) < 4 or len(rows[0].cells) != len(rows[1].cells) or not all(rows[1].cells[1:]):
        return rows
    pairs = [*zip(rows[0].cells[1:], rows[1].cells[1:], strict=True)]
    firsts = {first for first, _ in pairs}
    indexed = extent(rows[2]) == 1 and not is_value(rows[2].cells[0])
    named = all(first and not is_value(first) for first in firsts)
    named = named or all(not is_value(second) for _, second in pairs)
    nested = all(firsts) and len(firsts) < len(pairs) == len({*pairs})
    if not (named and nested and (indexed or not rows[1].cells[0])):
        return rows
    return [TextRow(rows[0].line, ["run", *map(LEVELS.join, pairs)]), *rows[2 + indexed :]]
