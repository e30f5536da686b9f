"""Delimited text, as spreadsheets, R, Fortran and people write it."""

import csv
import io
import re
from collections import Counter
from collections.abc import Sequence
from math import inf
from pathlib import Path

import charset_normalizer
from xopen import xopen

from bayesemu.data.cells import FORMULA, TextRow, is_value
from bayesemu.errors import InputError
from bayesemu.io.files import MOST_TABLE_BYTES

_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]
# In order of precedence: a file with semicolons may also have decimal commas.
_DELIMITERS = ("\t", ";", "|", ",", " ")
_JSON = re.compile(r'\s*(\[\s*)?\{\s*"|\s*\[\s*\[')
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f]")


def read_rows(path: Path) -> tuple[list[TextRow], str]:
    """The rows that are not empty, and the delimiter between their cells."""
    if _JSON.match(text := _decode(path)):
        raise InputError(
            f"{path} holds JSON, and not a table. Flatten it to a row for each run, as "
            "pandas.json_normalize does, and save that as CSV."
        )
    lines = re.split(r"\r\r\n|\r\n|\r|\n", text)
    declared = re.fullmatch(r'"?sep=(.)"?', lines[0].strip(" "), re.IGNORECASE)
    if declared:
        lines[0] = ""
    try:
        delimiter = declared[1] if declared else _find_delimiter(lines)
        rows = _split(lines, delimiter)
        return _with_spaced_names(rows, lines) if delimiter == " " else rows, delimiter
    except (csv.Error, ValueError) as error:
        raise InputError(f"{path} cannot be read as a table: {error}. Check its quotes.") from None


def _content(path: Path) -> bytes:
    try:  # Without a name to go by, it tells any compression from the content.
        with xopen(io.BytesIO(path.read_bytes()), "rb", threads=0) as stream:
            content: bytes = stream.read(MOST_TABLE_BYTES + 1)
    except Exception as error:  # Each format's library has errors of its own.
        raise InputError(f"{path} cannot be unpacked ({error}). Copy it afresh.") from None
    if len(content) > MOST_TABLE_BYTES:
        raise InputError(
            f"{path} unpacks to over {MOST_TABLE_BYTES // 2**20} MB. Save it as NetCDF or .npy."
        )
    if content[257:262] == b"ustar":
        raise InputError(f"{path} is an archive of files. Unpack it, and give those.")
    return content


def _decode(path: Path) -> str:
    found = charset_normalizer.from_bytes(_content(path), cp_isolation=_ENCODINGS, threshold=inf)
    # Valid UTF-8 goes first, since the library judges by prose and finds "CO₂" unlikely.
    ranked = sorted(found, key=lambda each: each.encoding != "utf_8" or b"\0" in each.raw[:4])
    text = str(ranked[0] if ranked else "").replace("\ufeff", "").rstrip("\x1a\x00")
    if not found or _CONTROL.search(text):
        raise InputError(f"{path} is not a text table. Save it as CSV, in UTF-8.")
    return text


def _split(lines: Sequence[str], delimiter: str) -> list[TextRow]:
    if delimiter == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    # A stray quote in a comment must not swallow the lines after it.
    lines = [line.replace('"', "") if line.lstrip().startswith("#") else line for line in lines]
    reader = csv.reader(io.StringIO("\n".join(lines)), delimiter=delimiter, skipinitialspace=True)
    rows = [TextRow(reader.line_num, [*map(_plain, row)]) for row in reader]
    return [row for row in rows if any(row.cells)]


def _plain(cell: str) -> str:
    cell = cell.strip().strip("\u200b")
    return cell[1:].strip() if cell.startswith("'") and FORMULA.match(cell) else cell


def _with_spaced_names(rows: list[TextRow], lines: Sequence[str]) -> list[TextRow]:
    """In padded columns, as COMSOL writes them, a name may hold single spaces."""
    width = Counter(len(row.cells) for row in rows[-30:]).most_common(1)[0][0] if rows else 0

    def by_padding(row: TextRow) -> TextRow:
        line = lines[row.line - 1].strip()
        first, *rest = re.split(r"\s\s+|\t", line.lstrip("#%").strip())
        fits = len(rest) + 1 == width > 1 and '"' not in line
        return TextRow(row.line, [line[: line.index(first)] + first, *rest]) if fits else row

    return [row if len(row.cells) == width else by_padding(row) for row in rows]


def _find_delimiter(lines: Sequence[str]) -> str:
    """The first delimiter that cuts most of the last lines into cells, mostly of numbers."""
    if lines[0].startswith("run,"):  # As our own tables do, whatever their names and levels hold.
        return ","
    sample = [line for line in lines if line.strip() and not line.lstrip().startswith("#")][-30:]
    for delimiter in _DELIMITERS:
        rows = _split(sample, delimiter)
        if not rows:
            continue
        filled = [cell for row in rows[len(rows) // 2 :] for cell in row.cells if cell]
        wide = Counter(len(row.cells) > 1 for row in rows)
        if wide[True] > wide[False] and 5 * sum(map(is_value, filled)) >= len(filled):
            # One column of numbers with decimal commas has no comma in its header.
            lone = all(re.fullmatch(r"\s*-?\d+(,\d+)?\s*", line) for line in sample[1:])
            return ";" if delimiter == "," and lone and len(rows[0].cells) == 1 else delimiter
    return next((mark for mark in _DELIMITERS[:-1] if sample and mark in sample[-1]), ",")
