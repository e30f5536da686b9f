"""The text of single cells, read as numbers."""

import re
from typing import NamedTuple

MISSING = frozenset(
    {"", "na", "n/a", "#n/a", "<na>", "nan", "-nan", "null", "none", "missing", "-"}
)
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf(inity)?)", re.ASCII)
# Fortran writes D for E, and drops the letter when the exponent has three digits.
_FORTRAN = re.compile(r"(?<=[\d.])d(?=[+-]?\d)|(?<=\d)(?=[+-]\d{3}$)")
_GROUPING = re.compile(r"(?<=\d)[ \u00a0\u202f'’](?=\d{3}(\D|$))")
# A spreadsheet would run such text, so it is written after an apostrophe.
FORMULA = re.compile(r"'* *[-=+@\t\r]")
SPREADSHEET_ERROR = re.compile(r"#(DIV/0|VALUE|REF|NAME|NUM|NULL|SPILL|CALC)[!?]")
_WIDE = {code + 0xFEE0: code for code in range(0x21, 0x7F)}  # Full-width forms of ASCII.


class TextRow(NamedTuple):
    line: int
    cells: list[str]


def extent(row: TextRow) -> int:
    """Count the cells up to the last that is filled."""
    return max(at for at, cell in enumerate(row.cells) if cell) + 1


def parse_number(text: str, decimal: str = ".") -> float | None:
    """The number, NaN for a missing value, or None if the text is neither."""
    text = (text if text.isascii() else text.translate(_WIDE)).lower()
    text = text.replace("−", "-")
    if text in MISSING:
        return float("nan")
    if decimal == ",":
        if "." in text:
            return None
        text = text.replace(",", ".")
    if not _NUMBER.fullmatch(text):
        text = _GROUPING.sub("", _FORTRAN.sub("e", text) if "." in text or "d" in text else text)
    return float(text) if _NUMBER.fullmatch(text) else None


def is_value(text: str) -> bool:
    """Whether the text is a number, with either decimal mark, or a missing value."""
    return parse_number(text) is not None or parse_number(text, ",") is not None


def is_number(text: str) -> bool:
    return text.lower() not in MISSING and is_value(text)


def plain_number(text: str) -> str:
    """Write a number with a decimal point, in ASCII, and without spaces between its thousands."""
    return _GROUPING.sub("", text.translate(_WIDE)).replace(",", ".").replace("−", "-")
