"""Whatever a file holds, as one type: it gives inputs or outputs, and knows what it left out."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesemu.data import replicates
from bayesemu.data.attributes import in_units_of
from bayesemu.data.cells import is_number, is_value
from bayesemu.data.inputs import as_table
from bayesemu.data.keys import are_consecutive
from bayesemu.data.labels import matching, rejoined
from bayesemu.data.outputs import as_array
from bayesemu.data.runs import runs_first
from bayesemu.data.status import is_status, unfinished
from bayesemu.errors import InputError, listing, warn
from bayesemu.io import arrays, long, netcdf, per_run, rows, sheets
from bayesemu.io.dialects import LEVELS, NETLOGO_KEY
from bayesemu.io.files import check_size
from bayesemu.io.joining import by_keys_of_other, by_shared_keys
from bayesemu.io.tables import R_SUFFIXES, Sheet, read_sheet

REMARKS = re.compile(r"(?i)(note|remark|comment)s?|description")
NO_NAME = "has no name"
LEAST_COUNTED = 8  # Runs, for a column 1, 2, 3 to look like their numbers.


@dataclass(frozen=True)
class Choices:
    inputs: list[str] | None = None
    outputs: list[str] | None = None
    variables: list[str] | None = None
    sheets: list[str] | None = None
    key: str | None = None
    dimension: str | None = None
    finished: tuple[Any, ...] | None = ()  # None, if only the inputs matter.
    fills: tuple[float, ...] = ()

    @property
    def named(self) -> list[str]:
        """What was named as an input or an output is data, and never a status."""
        return [*(self.inputs or ()), *(self.outputs or ()), *(self.variables or ())]


@dataclass(frozen=True)
class FileSource:
    """Arrays, whose labels and types need no guessing. Outputs may wait for the runs' keys."""

    file: Path
    choices: Choices
    data: Any
    parts: Sequence[str] = ()  # Its columns or variables.
    used: set[str] = field(default_factory=set)
    # Why each of some parts is no input or output, unless it is asked for. "" needs no warning.
    set_aside: dict[str, str] = field(default_factory=dict)
    unfinished: Any = False  # Marks the runs that a status beside the inputs says did not finish.

    def failed(self) -> Any:
        return self.unfinished

    def names(self) -> pd.Index:
        return as_table(self.data, 1)[0].columns

    def keys(self) -> pd.Index:
        return as_table(self.data, 1)[0].index

    def key_name(self) -> str | None:
        return None

    def beside(self, outputs: "FileSource") -> tuple["FileSource", "FileSource"]:
        """Return both, arranged so that their runs can be joined."""
        own, other = runs_first(self.data, outputs.data)
        return replace(self, data=own), replace(outputs, data=other).keyed_like(self.keys())

    def keyed_like(self, keys: pd.Index) -> "FileSource":
        return self

    def split(self, outputs: list[str]) -> tuple["FileSource", xr.DataArray]:
        """Take the outputs from a source that has the inputs too."""
        return self, as_array(as_table(self.data, 1)[0][outputs])[0]

    def wanted(self, outputs: Sequence[str]) -> list[str]:
        names = self.names()
        if self.choices.inputs:
            return [
                one for one in matching(names, self.choices.inputs, self.file) if one not in outputs
            ]
        return [name for name in names if name not in (*outputs, *self.set_aside)]

    def inputs(self, outputs: Sequence[str]) -> pd.DataFrame:
        return as_table(self.data, 1)[0][self.wanted(outputs)]

    def outputs(self, keys: pd.Index) -> xr.DataArray:
        return self._chosen(self.data(keys) if callable(self.data) else self.data)

    def _chosen(self, given: Any) -> xr.DataArray:
        Y = as_array(given)[0]
        names = self.choices.outputs
        if Y.name is None and Y.ndim == 1 and self.choices.variables:
            Y.name = self.choices.variables[0]
        if names is None or [Y.name] == rejoined(names, [Y.name]):
            return Y
        if "output" not in Y.dims:
            raise InputError(
                f"{self.file} has no named outputs to choose from. Leave output_columns out."
            )
        return Y.sel(output=matching(Y.get_index("output"), names, self.file))


@dataclass(frozen=True)
class TextSource(FileSource):
    """Text, whose key and whose numbers are read only once it is known what is wanted."""

    data: Sheet
    numbered: bool = False  # Whether keys that repeated were made distinct, as in 7/3.

    def _with(self, sheet: Sheet) -> "TextSource":
        return replace(self, data=sheet)

    def failed(self) -> Any:
        return np.array([row.line in self.data.failed for row in self.data.body])

    def names(self) -> pd.Index:
        return self.data.names() if self.data.named else as_table(self.data.table(), 1)[0].columns

    def keys(self) -> pd.Index:
        return self.data.keys(False)

    def key_name(self) -> str | None:
        sheet = self.data
        return None if sheet.key is None else sheet.header[sheet.key] or "the first column"

    def _with_distinct_keys(self) -> "TextSource":
        if self.data.key is None or not replicates.are_repeated(self.keys()):
            return self
        return replace(self, data=replicates.with_numbered_keys(self.data), numbered=True)

    def beside(self, outputs: FileSource) -> tuple[FileSource, FileSource]:
        own = self._with_distinct_keys()
        if not isinstance(outputs, TextSource):
            return own, outputs
        other = outputs.data
        if (self.file, self.data.body) == (other.file, other.body):
            raise which_outputs(self.file)
        if own.numbered and other.key is not None:
            other = replicates.with_numbered_keys(other)
            counting = [at for at, name in enumerate(other.header) if replicates.is_replicate(name)]
            other = other.without(counting[0]) if counting else other
        sheet, other = (own.data, other) if self.choices.key else by_shared_keys(own.data, other)
        return own._with(sheet), outputs._with(other)

    def keyed_like(self, keys: pd.Index) -> FileSource:
        is_input = self.data.header[0] in (self.choices.inputs or ())
        return self if is_input else self._with(by_keys_of_other(self.data, keys))

    def split(self, outputs: list[str]) -> tuple[FileSource, xr.DataArray]:
        """A time that is no input shows that a run has a row for each step."""
        sheet, wanted = self.data, self.wanted(outputs)
        if not sheet.named:
            return FileSource(self.file, self.choices, sheet.table()).split(outputs)
        columns = [*map(sheet.header.index, wanted)]
        by_run = sheet if sheet.key is not None else long.keyed_by_point(sheet, columns)
        if by_run is not sheet and sheet.failed:
            by_run = rows.with_whole_runs_failed(by_run)
        spare = [at for at in sheet.columns if sheet.header[at] not in (*wanted, *outputs)]
        time = rows.time_column(by_run)
        is_timed = time in spare and len({*by_run.texts(time or 0)}) > 1
        if not by_run.keys(False).is_unique and (is_timed or rows.counters(by_run, spare)):
            whole = self._with(by_run).outputs(pd.Index([]), spare)
            return self._with(long.first_rows(by_run, columns)), whole
        if not any(map(replicates.is_replicate, sheet.header)):
            rows.refuse_ordered_replicates(by_run, spare)
        own = self._with_distinct_keys()
        return own, as_array(own.data.table(outputs)[outputs])[0]

    def wanted(self, outputs: Sequence[str]) -> list[str]:
        sheet = self.data
        for at in sheet.columns if sheet.named else ():
            name, texts = sheet.header[at], sheet.texts(at)
            if _is_remarks(sheet, at) or (name == "[step]" and NETLOGO_KEY in sheet.header):
                self.set_aside[name] = ""
            elif not any(texts):
                self.set_aside[name] = "is blank in every run"
        return super().wanted(outputs)

    def inputs(self, outputs: Sequence[str]) -> pd.DataFrame:
        sheet, asked = replace(self.data, failed=frozenset()), self.choices.inputs
        wanted = self.wanted(outputs)
        if not sheet.named:
            return as_table(sheet.table(), 1)[0][wanted]
        X = sheet.table(
            wanted, [one for one in wanted if sheet.has_levels(sheet.header.index(one))]
        )
        # A column that was asked for by name stays an input when it is fitted.
        worded = [name for name in X.select_dtypes(exclude="number") if is_status(name, X[name])]
        X = X.astype(dict.fromkeys(worded, "category"))
        seeds = [name for name in X if replicates.is_replicate(name) and not asked]
        if seeds and X.shape[1] > len(seeds) and X.drop(columns=seeds).duplicated().any():
            X = X.drop(columns=seeds)  # It only tells the replicates apart.
            self.used.difference_update(seeds)
        unkeyed = sheet.key is None and not asked and X.shape[1] > 1
        if unkeyed and len(X) >= LEAST_COUNTED and are_consecutive(X.iloc[:, 0]):
            raise InputError(
                f"{X.columns[0]!r} in {self.file} numbers the rows. If it names the runs, give it "
                "as `key`, or --key. If it is an input, name all the inputs in `input_columns`."
            )
        return X

    def outputs(self, keys: pd.Index, spare: list[int] | None = None) -> xr.DataArray:
        """`spare` are the columns that could count through a run's rows."""
        sheet, names = self.data, self.choices.outputs
        if spare is None:
            spare = [at for at in sheet.columns if sheet.header[at] not in (names or ())]
        counting = [sheet.header[at] for at in rows.counters(sheet, spare)]
        if not (parts := replicates.by_replicate(sheet, rows.is_tall(sheet, spare))):
            return self._of_one_replicate(keys, counting)
        if not any(map(replicates.is_replicate, sheet.header)):
            rows.refuse_ordered_replicates(sheet, sheet.columns)
        each = [self._with(one)._of_one_replicate(keys, counting) for one in parts]
        each = [in_units_of(one, each[0]) for one in each]
        both = xr.concat(each, "replicate", join="outer", coords="minimal", compat="override")
        return both.transpose("run", ...)

    def _of_one_replicate(self, keys: pd.Index, counting: list[str]) -> xr.DataArray:
        sheet, names = self.data, self.choices.outputs
        given: Any = long.from_long(sheet, names, counting)
        given = long.from_columns_of_runs(sheet, keys) if given is None else given
        if given is None:
            remarks = [sheet.header[at] for at in sheet.columns if _is_remarks(sheet, at)]
            wanted = [
                one for one in sheet.names() if one not in (*self.set_aside, *remarks)
            ] or None
            if names and LEVELS not in sheet.header[-1]:
                wanted = matching(sheet.names(), names, sheet.file)
            given = sheet.table(wanted)
        if not sheet.named:
            values = runs_first(keys, given.to_numpy())[1]
            given = values[:, 0] if values.shape[1] == 1 else values
        return self._chosen(given)


def _is_remarks(sheet: Sheet, column: int) -> bool:
    """Words under such a heading tell of a run, and are no input or output."""
    return bool(REMARKS.fullmatch(sheet.header[column])) and not all(
        map(is_value, sheet.texts(column))
    )


def which_outputs(file: Path) -> InputError:
    return InputError(
        f"Which columns of {file} are outputs? Name them with `output_columns`, or "
        "--output-columns, or give a second file."
    )


def _table(sheet: Sheet, choices: Choices) -> TextSource:
    if choices.key is not None and (at := sheet.position(choices.key)) is not None:
        sheet = sheet.keyed_by(at)
    elif (
        sheet.of_inputs
        and sheet.key is not None
        and sheet.header[sheet.key] in (choices.inputs or ())
    ):
        sheet = sheet.keyed_by(None)
    is_spare = not sheet.of_inputs or bool(choices.inputs)
    sheet = rows.with_statuses(
        replace(sheet, fills=choices.fills), choices.named, choices.finished, is_spare
    )
    set_aside = dict.fromkeys(sheet.unnamed, NO_NAME)
    return TextSource(sheet.file, choices, sheet, sheet.header * sheet.named, sheet.used, set_aside)


def open_source(file: Path, role: str, choices: Choices, runs: int | None = None) -> FileSource:
    """`role` is "inputs" or "outputs", and `runs` is their number, if that is known."""
    if file.suffix.lower() in R_SUFFIXES and sheets.is_stilt(check_size(file)):
        return FileSource(file, choices, sheets.read_stilt(file, role))
    if file.suffix.lower() in arrays.SUFFIXES or arrays.is_plain_hdf5(file):
        return _of_arrays(file, role, choices)
    if netcdf.is_netcdf(file) and role == "inputs":
        table, others, dimension = netcdf.read_inputs(file, choices.dimension, choices.key)
        statuses = netcdf.statuses(file, dimension, choices.named)
        failed = unfinished(statuses.set_axis(table.index.rename("run")), file, choices.finished)
        set_aside = dict.fromkeys(others, "is a coordinate or a date")
        remarks = filter(REMARKS.fullmatch, table.select_dtypes(exclude="number"))
        set_aside |= dict.fromkeys([*remarks, *statuses], "")
        return FileSource(file, choices, table, [*table], {*statuses}, set_aside, failed)
    if netcdf.is_netcdf(file):
        options = choices.variables, choices.dimension, choices.key, choices.finished
        return _of_netcdf(file, choices, lambda keys: netcdf.read_outputs(file, keys, *options))
    names: list[Any] = choices.sheets or [None]
    own, other = (names[0], names[-1]) if role == "inputs" else (names[-1], names[0])
    return _table(read_sheet(file, own or None, role, beside=other, runs=runs), choices)


def _of_arrays(file: Path, role: str, choices: Choices) -> FileSource:
    variables = choices.variables if role == "outputs" else None
    data, every, used = arrays.read_arrays(file, role, variables, choices.key)
    vectors = {name: each for name, each in every.items() if each.shape == (len(data),)}
    statuses = {
        name: each.astype(str)
        for name, each in vectors.items()
        if name not in (*choices.named, *used) and is_status(name, each.astype(str))
    }
    table = pd.DataFrame(statuses, pd.RangeIndex(len(data), name="row"))
    failed = unfinished(table, file, choices.finished)
    if isinstance(data, pd.DataFrame):
        data = data.drop(columns=[*statuses], errors="ignore")
    if role == "outputs":
        data[failed] = np.nan
    return FileSource(file, choices, data, [*every], {*used, *statuses}, unfinished=failed)


def _of_netcdf(file: Path, choices: Choices, read: Callable[[pd.Index], Any]) -> FileSource:
    numeric, describing = netcdf.contents(file) if netcdf.is_netcdf(file) else ({}, set())
    return FileSource(file, choices, read, [name for name in numeric if name not in describing])


def open_outputs(files: Sequence[Path], choices: Choices, runs: int) -> FileSource:
    """Several files are one for each run, or else one for each output."""
    if len(files) == 1:
        return open_source(files[0], "outputs", choices, runs)
    if tables := [
        _table(each, Choices(finished=choices.finished, fills=choices.fills))
        for each in per_run.as_outputs(files, runs)
    ]:
        return FileSource(files[0], choices, lambda keys: _side_by_side(tables, keys))
    wanted = choices.variables or choices.outputs
    rest = choices if choices.variables else replace(choices, outputs=None)
    return _of_netcdf(
        files[0],
        rest,
        lambda keys: per_run.read_files(files, keys, wanted, choices.finished, choices.fills),
    )


def _side_by_side(tables: list[TextSource], keys: pd.Index) -> xr.DataArray:
    """An output that has no name takes that of its file."""
    each = []
    for table in tables:
        Y = table.outputs(keys)
        if not table.data.named and Y.ndim > 1:
            Y = Y.rename({Y.dims[1]: "time"})
        each.append(Y if "output" in Y.dims else Y.expand_dims(output=[table.file.stem], axis=1))
    if len({(Y.dims, Y.shape[2:]) for Y in each}) > 1:
        files = listing(table.file for table in tables)
        raise InputError(f"{files} hold outputs of different shapes. Fit each by itself.")
    joined = xr.concat(each, "output", join="outer", coords="minimal", compat="override")
    joined["run"].encoding = each[0]["run"].encoding
    return joined


def left_out(sources: Sequence[FileSource], kept: set[Any]) -> list[str]:
    """List the parts of the sources that were not used, and warn if any may be data."""
    used = {"", *kept}.union(
        *(each.used for each in sources), (each.key_name() for each in sources)
    )
    unused = {name: each for each in sources for name in each.parts if name not in used}
    for name, source in unused.items():
        asked = source.choices.inputs if source is sources[0] else source.choices.outputs
        if source.set_aside.get(name) == NO_NAME and not asked:
            texts = source.data.texts(source.data.header.index(name))
            if 2 * sum(map(is_number, texts)) > len(texts):
                raise InputError(
                    f"{source.file}: {name} holds numbers, but has no name. Give it one, or name "
                    "the columns to read in `input_columns` and `output_columns`."
                )
        if source.set_aside.get(name) and not asked:
            warn(
                f"Left out {name!r} of {source.file}, which {source.set_aside[name]}. To use it, "
                "name it in `input_columns` or `output_columns`."
            )
    return [*unused]
