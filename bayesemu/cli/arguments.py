"""Arguments that several commands share."""

import csv
import json
import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

import bayesemu as be
from bayesemu.errors import InputError
from bayesemu.io.files import check_writable

SavedEmulator = Annotated[Path, typer.Argument(help="An emulator saved by `bayesemu fit`.")]
Seed = Annotated[int, typer.Option(help="The same seed gives the same result.")]
Level = Annotated[float, typer.Option(help="The probability inside each interval.")]
OutputColumns = Annotated[
    str | None, typer.Option(help="The columns that are outputs, such as a,b or 'temp_*'.")
]
InputColumns = Annotated[
    str | None, typer.Option(help="The columns that are inputs. By default, all the others.")
]
Key = Annotated[str | None, typer.Option(help="The column or variable that names each run.")]
FillValues = Annotated[
    list[float] | None,
    typer.Option(help="A number that marks a missing value. With nan, every number is data."),
]
Finished = Annotated[
    str | None, typer.Option(help="The statuses of runs that finished, as in CONV,OK2.")
]
ShortRuns = Annotated[
    str | None, typer.Option(help="For series that stop early: trim all, or take them as crashed.")
]
Variable = Annotated[
    str | None, typer.Option(help="The outputs in a NetCDF, .npz or .mat file, as in a,b.")
]
RunDimension = Annotated[str | None, typer.Option(help="The NetCDF dimension that counts runs.")]
SheetName = Annotated[str | None, typer.Option(help="A workbook's sheet, or two: INPUTS,OUTPUTS.")]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Work on this Dask scheduler.")
]
Constraint = Annotated[
    str | None, typer.Option(help='Keep to where this holds, as in "a + b < 1".')
]
ChanceConstraint = Annotated[
    str | None,
    typer.Option(help='Keep to where this holds. It may name outputs: "a + b < 1 and stress < 2".'),
]
Probability = Annotated[
    float, typer.Option(help="The least chance that a constraint on outputs holds.")
]
Over = Annotated[
    list[str] | None,
    typer.Option(metavar="NAME=normal:MEAN:SD", help="An input that is uncertain, and not chosen."),
]
Of = Annotated[
    list[str] | None,
    typer.Option(
        metavar="NAME", help="The output that the goal is about, or a label as in time=2100."
    ),
]
BOUNDS_HELP = (
    "Each input's range: a=0:1, a=0.1:10:log, a=1:6:integer, a=0:1:step:0.25, "
    "a=0.5,1,2, a=normal:MEAN:SD, a=lognormal:MEDIAN:LOG_SD, or levels as in a=old,new."
)
Bounds = Annotated[
    list[str] | None,
    typer.Option(
        "--bounds",
        "-b",
        metavar="NAME=LOW:HIGH",
        help=f"{BOUNDS_HELP} By default, that of the runs.",
    ),
]
KINDS = ("log", "normal", "lognormal", "integer", "int", "step")
MOST_STEPS = 10**5


def output_flag(help: str) -> Any:
    return typer.Option("--output", "-o", help=help)


def check_outputs(outputs: Iterable[Path | None], inputs: Iterable[Path | None]) -> None:
    """Refuse at once a file that could not be written, or that is also to be read."""
    sources = [*filter(None, inputs)]
    for output in filter(None, outputs):
        check_writable(output, sources)


def is_netcdf_name(path: Path) -> bool:
    return path.suffix.lower() in (".nc", ".nc4")


def load_emulator(path: Path) -> "be.Emulator":
    if not isinstance(loaded := be.load(path), be.Emulator):
        raise InputError(f"{path} holds a match. Give an emulator that `bayesemu fit` saved.")
    return loaded


def read_names(text: str | None, known: Any = ()) -> list[str] | None:
    """A name that holds a comma is in double quotes, or else is among those `known`."""
    from bayesemu.data.labels import rejoined

    return (
        rejoined([name.strip() for name in next(csv.reader([text], skipinitialspace=True))], known)
        if text
        else None
    )


def read_points(path: Path, emulator: "be.Emulator", without: Any = (), more: Any = ()) -> Any:
    """Read a table of this emulator's inputs, and any `more` columns."""
    import pandas as pd

    from bayesemu.emulator.emulator import runs_of
    from bayesemu.io.ensemble import read_inputs_file

    wanted = emulator.X.columns.drop([*without], errors="ignore").append(pd.Index(more, object))
    return read_inputs_file(path, wanted, runs_of(emulator).inputs.levels)


def _are_waves(inputs: Path, others: list[Path]) -> bool:
    """Whether the files are inputs and outputs in turn, and not a file of outputs for each run."""
    from bayesemu.io.ensemble import input_names

    if len(others) < 2 or not input_names(others[1]) >= (input_names(inputs) or {None}):
        return False
    if input_names(others[0]) == input_names(others[1]):  # Each run's file repeats its inputs.
        return False
    if len(others) % 2 == 0:
        raise InputError(
            "Give each wave's inputs and then its outputs, so an even number of files."
        )
    return True


def read_runs(
    inputs: Path,
    outputs: list[Path] | None,
    columns: str | None,
    fill_values: list[float] | None,
    variable: str | None,
    key: str | None = None,
    finished: str | None = None,
    short_runs: str | None = None,
    input_columns: str | None = None,
    run_dimension: str | None = None,
    sheet: str | None = None,
) -> tuple[Any, Any]:
    files: Any = inputs, outputs or None
    if outputs and _are_waves(inputs, outputs):
        files = [inputs, *outputs[1::2]], outputs[::2]
    return be.read_ensemble(
        *files,
        output_columns=read_names(columns),
        input_columns=read_names(input_columns),
        key=key,
        fill_values=fill_values or (),
        finished=read_names(finished) or (),
        short_runs=short_runs,
        variable=read_names(variable),
        run_dimension=run_dimension,
        sheet=read_names(sheet) if sheet and sheet.count(",") == 1 else sheet,
    )


@contextmanager
def connected(address: str | None) -> Iterator[Any]:
    """A Dask client, or None without an address."""
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError('--scheduler needs Dask: pip install "bayesemu[dask]"') from None
    try:
        client = Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address} ({error}). Check the address."
        ) from None
    with client:
        yield client


def _read_margin(value: str) -> Any:
    """Return one input's bounds as Python has them, or None if the text is of no known form."""
    from decimal import Decimal

    from scipy import stats

    from bayesemu.data.cells import is_number, parse_number

    if '"' in value or ":" not in value:
        listed = [part.strip() for part in next(csv.reader([value], skipinitialspace=True), [""])]
        if all(listed) and ('"' in value or not any(map(is_number, listed))):
            switches = [part.casefold() in ("true", "false") for part in listed]
            return [part.casefold() == "true" for part in listed] if all(switches) else listed
        if len(listed) > 2 and all(map(is_number, listed)):
            return _listed(sorted(map(parse_number, listed)))
    parts = [part.strip() for part in value.replace(",", ":").split(":")]
    kinds = [part for part in parts if part in KINDS]
    numbers: list[Any] = [parse_number(part) for part in parts if is_number(part)]
    if (
        len(kinds) > 1
        or len(parts) != len(kinds) + len(numbers)
        or len(numbers) != 2 + (kinds == ["step"])
    ):
        return None
    if kinds == ["step"]:
        low, high, step = (Decimal(repr(each)) for each in numbers)
        usable = (
            all(map(math.isfinite, numbers)) and 0 < step <= (high - low) / 2 < MOST_STEPS * step
        )
        return (
            _listed([float(low + at * step) for at in range(int((high - low) / step) + 1)])
            if usable
            else None
        )
    if kinds == ["lognormal"]:
        return stats.lognorm(numbers[1], scale=numbers[0])
    return stats.norm(*numbers) if kinds == ["normal"] else (*numbers, *kinds)


def _listed(numbers: list[Any]) -> list[Any]:
    return numbers if any(each % 1 for each in numbers) else [*map(int, numbers)]


def read_bounds(texts: list[str] | None) -> dict[str, Any]:
    bounds: dict[str, Any] = {}
    for text in texts or []:
        cut = text.rfind("=", 0, text.index('"') if '"' in text else None)
        name, margin = text[: max(cut, 0)].strip(), _read_margin(text[cut + 1 :].strip())
        if not name or name in bounds or margin is None:
            raise InputError(f"Cannot use the bounds {text!r}. {BOUNDS_HELP} Give each input once.")
        bounds[name] = margin
    return bounds


def read_labels(texts: list[str] | None) -> dict[str, str] | None:
    """Read the values of --of. One that names no dimension is an output."""
    parts = [text.rpartition("=") for text in texts or []]
    labels = {dim.strip() or "output": label.strip() for dim, _, label in parts}
    if len(labels) < len(parts):
        raise InputError("Give --of one output. For several, repeat --goal NAME=minimum.")
    return labels or None


def by_output(flag: str, texts: list[str] | None, read: Callable[[str], Any] = str.strip) -> Any:
    """VALUE for every output, or NAME=VALUE for each."""
    parts = [text.rpartition("=") for text in texts or []]
    values = {name.strip(): read(value) for name, _, value in parts}
    if "" in values and len(values) > 1:
        raise InputError(f"Give {flag} once for all outputs, or else name the output each time.")
    return values.get("", values or None)


def read_goal(texts: list[str] | None) -> Any:
    """Read one goal, or NAME=minimum or NAME=maximum for each objective of a front."""
    from bayesemu.data.cells import is_number, parse_number

    goal = by_output("--goal", texts)
    return parse_number(goal) if isinstance(goal, str) and is_number(goal) else goal


def read_ends(text: str) -> tuple[float | None, float | None]:
    try:
        low, high = (float(part) if part.strip() else None for part in text.split(":"))
    except ValueError:
        raise InputError(
            f"Cannot use the limits {text!r}. Write 0:1, or rain=0: for one output with no "
            f"upper end."
        ) from None
    return low, high


def assignments(option: str, texts: list[str] | None) -> dict[str, Any]:
    """NAME=VALUE pairs. A value is JSON, or numbers between commas, or else plain text."""
    pairs = {}
    for text in texts or []:
        name, equals, value = text.partition("=")
        if not equals:
            raise InputError(f"{option} takes NAME=VALUE, not {text!r}.")
        pairs[name.strip()] = _value(value.strip())
    return pairs


def _value(text: str) -> Any:
    try:
        return json.loads(text)
    except ValueError:
        pass
    try:
        numbers = [float(each) for each in text.split(",")]
    except ValueError:
        return text
    return numbers if len(numbers) > 1 else numbers[0]


def show_table(table: Any) -> None:
    named = table
    if table.index.nlevels == 1:
        named = table.rename_axis(index=None, columns=table.index.name)
    print(named.to_string(float_format="{:.4g}".format, na_rep="-"), end="\n\n")


def save_picture(path: Path, plot: Any, *arguments: Any) -> None:
    import numpy as np

    from bayesemu.io.files import replacing
    from bayesemu.plots.canvas import off_screen

    with off_screen(), replacing(path) as temporary:
        np.ravel(plot(*arguments))[0].figure.savefig(temporary, format="png", dpi=130)
