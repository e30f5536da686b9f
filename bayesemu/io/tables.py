"""A table in a file: its run keys and its numbers."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayesemu.data.cells import TextRow, is_number, is_value, parse_number, plain_number
from bayesemu.data.fills import blanked
from bayesemu.data.keys import MAYBE_RUN_NAME, NAMELESS, RUN_NAME, are_consecutive, could_be_keys
from bayesemu.data.labels import check_unique, locate, positions
from bayesemu.data.levels import are_words
from bayesemu.data.outputs import TIME_NAMES
from bayesemu.data.status import is_status, says_failure
from bayesemu.errors import InputError, warn
from bayesemu.io.dialects import LEVELS
from bayesemu.io.files import PathLike, check_readable, check_size
from bayesemu.io.header import UNHEADED, sections
from bayesemu.io.sheets import as_text, frame_rows, parquet_frame, r_frame, workbook_rows
from bayesemu.io.text import read_rows

_WORKBOOK = b"PK\x03\x04"
_PARQUET = b"PAR1"
R_SUFFIXES = (".rdata", ".rda", ".rds")
_EMA = {"scenario", "policy", "model"}  # EMA workbench's scenario numbers the runs.
SUMMARY = re.compile(
    r"(ensemble |grand )?(mean|avg|average|median|total|sum|min|max|sd|std|stdev|count)(imum)?\.?:?"
)


@dataclass(frozen=True)
class Sheet:
    """A file's cells, as text, under their header."""

    file: Path
    header: list[str]
    units: list[str]
    body: list[TextRow]
    key: int | None = None
    of_inputs: bool = False  # Then a column of words is an input, with levels.
    # The levels of each column that its file declares to be categories, by their text.
    categories: Mapping[str, Mapping[str, Any]] = field(default_factory=dict, compare=False)
    unnamed: tuple[str, ...] = ()  # The columns that we have named.
    used: set[str] = field(default_factory=set, compare=False)  # Those that have been read.
    statuses: tuple[str, ...] = ()  # The columns that say whether a run finished.
    failed: frozenset[int] = frozenset()  # The lines whose numbers are not to be read.
    fills: tuple[float, ...] = ()  # The numbers that were declared to be missing.

    @property
    def named(self) -> bool:
        return self.header[0] != UNHEADED

    def labels_of(self, column: int) -> pd.Index:
        return _labels(self.texts(column))

    def without(self, column: int) -> "Sheet":
        def rest(cells: list[str]) -> list[str]:
            return cells[:column] + cells[column + 1 :]

        body = [row._replace(cells=rest(row.cells)) for row in self.body]
        key = self.key and self.key - (self.key > column)
        return replace(self, header=rest(self.header), units=rest(self.units), body=body, key=key)

    def has_levels(self, column: int) -> bool:
        texts = self.texts(column)
        spellings = {text.casefold() for text in texts if text}
        missing = all(map(is_value, spellings)) and not ("none" in spellings and len(spellings) > 1)
        return self.of_inputs and (
            self.header[column] in self.categories or (are_words(texts) and not missing)
        )

    def key_columns(self) -> list[int]:
        """List the columns that could be the key by their names, the likeliest first."""
        names = [name.casefold() for name in self.header]
        ranks = {}
        for at, name in enumerate(names):
            if RUN_NAME.fullmatch(name):
                ranks[at] = (1 - (name == "input_run_id"), not self.labels_of(at).is_unique)
            elif self.has_levels(at):
                continue
            elif MAYBE_RUN_NAME.fullmatch(name) and _are_names(self.texts(at)):
                ranks[at] = (2 + (name == "index"), not self.labels_of(at).is_unique)
            elif name in NAMELESS or (
                name == "scenario" and {*names} >= _EMA and self.labels_of(at).is_unique
            ):
                ranks[at] = (3, False)
        unclaimed = not ranks and self.named and names[0] not in TIME_NAMES
        unclaimed = unclaimed and not is_status(self.header[0], self.texts(0))
        if unclaimed and not self.has_levels(0) and not any(map(is_value, self.texts(0))):
            return [0]  # A first column of names can only label the runs.
        return sorted(ranks, key=ranks.__getitem__)

    def keyed_by(self, key: int | None) -> "Sheet":
        """Make a column the key, and drop any rows of totals at the end."""
        body = [*self.body]
        while (
            key is not None and len(body) > 2 and SUMMARY.fullmatch(body[-1].cells[key].casefold())
        ):
            if not re.search(r"\d", body[0].cells[key]):  # Runs may be named low, mean and high.
                break
            warn(
                f"{self.file}, line {body[-1].line}: left out {body.pop().cells[key]!r}, which is "
                f"no run."
            )
        return replace(self, key=key, body=body)

    @cached_property
    def columns(self) -> list[int]:
        """The columns that hold data. One that is named like a key may still be an input."""

        def numbers_the_runs(at: int) -> bool:
            labels = self.labels_of(at)
            certain = RUN_NAME.fullmatch(self.header[at].casefold())
            if labels.dtype.kind in "iu":
                return are_consecutive(labels) or (bool(certain) and labels.is_unique)
            levels = self.has_levels(at) and labels.nunique() > 1
            return _are_names(self.texts(at)) and not levels

        spare = [
            at
            for at in self.key_columns()
            if self.header[at].casefold() in NAMELESS
            or (self.key is not None and numbers_the_runs(at))
        ]
        skipped = {self.key, *spare}
        for at, name in enumerate(self.header):
            of_dakota = name == "interface" and (
                self.header[0] == "eval_id" or len({*self.texts(at)}) == 1
            )
            if name in self.statuses or (of_dakota and not is_number(self.body[0].cells[at])):
                skipped.add(at)
        return [at for at in range(len(self.header)) if at not in skipped]

    def position(self, name: str) -> int | None:
        at = int(locate(pd.Index([name]), pd.Index(self.header).drop_duplicates())[0])
        return None if at < 0 else self.header.index(pd.Index(self.header).drop_duplicates()[at])

    def texts(self, column: int) -> list[str]:
        return [row.cells[column] for row in self.body]

    def take(self, column: int) -> list[str]:
        """Read a column as labels."""
        self.used.add(self.header[column])
        return self.texts(column)

    def keys(self, unique: bool = True) -> pd.Index:
        keys = _keys(self.file, self.body, self.key)
        if unique:
            check_unique(keys, f"run keys in {self.file}")
        return keys

    def numbers(self, columns: list[int]) -> np.ndarray:
        self.used.update(self.header[at] for at in columns)
        decimal = _decimal_mark(self.file, self.body, columns)
        read = partial(_number, self.file)
        values = np.full((len(self.body), len(columns)), np.nan)
        for own, row in zip(values, self.body, strict=True):
            if row.line not in self.failed:
                own[:] = [read(row, at, self.header[at], decimal) for at in columns]
        return blanked(values, self.fills)

    def unit_of(self, column: int) -> str:
        """What the file's row of units, if it has one, says of a column."""
        return self.units[column] if self.units else ""

    def labels(self, texts: list[str], columns: list[int]) -> list[str]:
        """Labels such as times, with decimal points. The numbers in `columns` settle any doubt."""
        decimal = _decimal_mark(self.file, self.body, columns)
        other = "," if decimal == "." else "."
        marked = [text for text in texts if other in text and is_number(text)]
        if marked and all(_may_be_thousands(text, other) for text in marked):
            raise InputError(
                f"{self.file}: the {other!r} in {marked[0]!r} could mark decimals or thousands. "
                "Write it with the values' decimal mark, and no separator of thousands."
            )
        return [plain_number(text) if is_number(text) else text for text in texts]

    def names(self) -> pd.Index:
        """The names of the columns of data."""
        return pd.Index([self.header[at] for at in self.columns])

    def table(
        self, wanted: Collection[Any] | None = None, worded: Collection[Any] = ()
    ) -> pd.DataFrame:
        """Numbers by run and column. Units, if the file has a row of them, are in `attrs`.

        Columns that are not `wanted` are not read, and so may hold anything. Those that are
        `worded` are kept as text.
        """
        header = self.header
        columns = self.columns
        if wanted is not None:
            columns = [at for at, name in enumerate(header) if name in wanted]
        if not columns:
            raise InputError(f"{self.file} has no named column of numbers. Check its header.")
        words = [at for at in columns if header[at] in worded]
        values = np.zeros((len(self.body), len(columns)))
        numeric = [at for at in columns if at not in words]
        values[:, ~np.isin(columns, words)] = self.numbers(numeric)
        if not self.named:
            return pd.DataFrame(values, self.keys())
        names = self.labels([header[at] for at in columns], columns)
        check_unique(pd.Index(names), f"column names in {self.file}")
        table = pd.DataFrame(values, self.keys(), names)
        for at in words:
            levels = self.categories.get(header[at])
            texts = self.take(at)
            table[names[columns.index(at)]] = (
                pd.Categorical([*map(levels.get, texts)]) if levels else _words(texts)
            )
        if all(LEVELS in name for name in names):
            table.columns = pd.MultiIndex.from_tuples([name.split(LEVELS) for name in names])
        elif self.units:
            units = [self.units[at] for at in columns]
            table.attrs["units"] = dict(zip(names, units, strict=True))
        return table


def read_sheet(
    path: PathLike,
    name: str | None = None,
    role: str = "inputs",
    *,
    beside: str | None = None,
    runs: int | None = None,
) -> Sheet:
    """`name` is the sheet or data frame, and `beside` the other role's. `runs` is their number."""
    file = check_size(check_readable(path))
    with file.open("rb") as stream:
        start = stream.read(4)
    if file.suffix.lower() in R_SUFFIXES or start == _PARQUET:
        sheet = _of_frame(
            file, parquet_frame(file) if start == _PARQUET else r_frame(file, name, role)
        )
    else:
        if start == _WORKBOOK:
            rows, delimiter = workbook_rows(file, name, role, beside), ","
        else:
            rows, delimiter = read_rows(file)
        sheet = Sheet(file, *sections(file, rows, delimiter, role == "outputs", runs))
    for at in reversed(range(1, len(sheet.header))):
        sheet = sheet if sheet.header[at] or any(sheet.texts(at)) else sheet.without(at)
    header = [name or f"column {at + 1}" * (at > 0) for at, name in enumerate(sheet.header)]
    unnamed = tuple(name for name in header if name not in sheet.header)
    sheet = replace(sheet, header=header, unnamed=unnamed, of_inputs=role == "inputs")
    if role == "observations":
        return replace(sheet, key=None)
    return sheet.keyed_by(next(iter(sheet.key_columns()), sheet.key))


def _of_frame(file: Path, table: pd.DataFrame) -> Sheet:
    """An index that was stored is the key, if it can be and no column is named like one."""
    heading, *body = frame_rows(table)
    if not body:
        raise InputError(f"{file} has a header but no runs. Add a row per run.")
    categories = {
        as_text(name): {as_text(level): level for level in column.cat.categories}
        for name, column in table.items()
        if isinstance(column.dtype, pd.CategoricalDtype)
        and any(is_number(str(one)) for one in column.cat.categories)
    }
    name = table.index.name
    stored = name and str(name).casefold() not in TIME_NAMES and could_be_keys(table.index)
    return Sheet(file, heading.cells, [], body, 0 if stored else None, categories=categories)


def read_table(path: PathLike) -> pd.DataFrame:
    return read_sheet(path).table()


def _words(texts: list[str]) -> list[Any]:
    switches = {"true": True, "false": False, "": None}
    on_off = all(text.casefold() in switches for text in texts)
    return [switches[text.casefold()] if on_off else text or None for text in texts]


def _labels(texts: list[str]) -> pd.Index:
    numbers = [parse_number(text.replace(",", ".")) for text in texts]
    integers = [each for each in numbers if each is not None and each.is_integer()]
    whole = [int(each) for each in integers if abs(each) < 1e15]
    return pd.Index(whole if len(whole) == len(texts) else texts, name="run")


def _are_names(texts: list[str]) -> bool:
    """Whether they are words or whole numbers, and not measurements."""
    return _labels(texts).dtype.kind == "i" or not all(map(is_value, texts))


def _may_be_thousands(text: str, mark: str) -> bool:
    return bool(re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}[{mark}]\d{{3}}", text))


def _decimal_mark(file: Path, body: list[TextRow], columns: list[int]) -> str:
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


def _number(file: Path, row: TextRow, at: int, name: str, decimal: str) -> float:
    value = parse_number(row.cells[at], decimal)
    if value is None and says_failure(row.cells[at]):
        warn(f"{file}, line {row.line}, column {name!r}: {row.cells[at]!r} is taken as missing.")
        return np.nan
    if value is None:
        raise InputError(
            f"{file}, line {row.line}, column {name!r}: {row.cells[at][:60]!r} is not a number. "
            f"Write it like 1234{decimal}5, or leave the cell empty if it is missing. Remove a "
            "column of remarks, or name the ones to read with `input_columns` and `output_columns`."
        )
    return value


def _keys(file: Path, body: list[TextRow], key: int | None) -> pd.Index:
    if key is None:
        return positions(len(body))
    texts = [row.cells[key] for row in body]
    if "" in texts:
        raise InputError(
            f"{file}, line {body[texts.index('')].line}: the run has no key. Give it one."
        )
    return _labels(texts)
