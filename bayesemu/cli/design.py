"""`bayesemu design`."""

from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

import bayesemu as be
from bayesemu.cli.arguments import (
    BOUNDS_HELP,
    ChanceConstraint,
    Of,
    Over,
    Probability,
    Seed,
    check_outputs,
    load_emulator,
    output_flag,
    read_bounds,
    read_goal,
    read_labels,
    read_points,
)
from bayesemu.data.cells import is_number
from bayesemu.errors import InputError, check_choice, listing, warn

MOST_CHECKED = 10**4


def _warn_unless_read_back(path: Path, table: Any) -> None:
    """CSV has no types, so some names and levels need a flag when the runs are fitted."""
    from bayesemu.io.sources import Choices, open_source

    if len(table) > MOST_CHECKED:
        return
    source = open_source(path, "inputs", Choices(finished=None))
    wanted = source.wanted(())
    if lost := [name for name in table if name not in wanted]:
        warn(
            f"By its name, {listing(lost)} is no input. When you fit, name all the inputs with "
            "--input-columns."
        )
    words = table.select_dtypes(exclude=["number", "bool"])
    if numbered := [name for name in words if any(map(is_number, words[name]))]:
        warn(f"The levels of {listing(numbered)} look like numbers. Fit with --categorical.")


def design(
    bounds: Annotated[list[str], typer.Argument(metavar="NAME=LOW:HIGH...", help=BOUNDS_HELP)],
    runs: Annotated[int, typer.Option("--runs", "-n", help="For a grid, the levels per input.")],
    output: Annotated[Path | None, output_flag("A CSV file. Without it, print the table.")] = None,
    kind: Annotated[
        str, typer.Option(help="latin-hypercube, sobol, halton or grid.")
    ] = "latin-hypercube",
    extend: Annotated[
        Path | None, typer.Option(help="Add runs to those of this table, or of this emulator.")
    ] = None,
    emulator: Annotated[
        Path | None, typer.Option(help="Let this emulator choose the runs.")
    ] = None,
    goal: Annotated[
        list[str] | None,
        typer.Option(
            help="minimum, maximum, NAME=minimum for each objective of a front, a number for that "
            "contour, or quantile for that of --probability. By default, accuracy."
        ),
    ] = None,
    of: Of = None,
    constraint: ChanceConstraint = None,
    probability: Probability = 0.95,
    over: Over = None,
    seed: Seed = 0,
) -> None:
    """Choose the runs to do."""
    import pandas as pd

    from bayesemu.design.space import Space
    from bayesemu.io.archive import is_saved
    from bayesemu.io.ensemble import read_inputs_file
    from bayesemu.io.export import write_csv

    check_choice("kind", kind, ["latin-hypercube", "sobol", "halton", "grid"])
    region = read_bounds(bounds)
    sources = [each for each in (extend, emulator) if each is not None]
    if sources and kind != "latin-hypercube":
        raise InputError("Give only one of --kind, --extend and --emulator.")
    if extend is not None and emulator is None and is_saved(extend):
        extend, emulator = None, extend
    if emulator is None and (goal or of or over):
        raise InputError(
            "A goal needs an emulator of the runs. Give --extend one from `bayesemu fit`."
        )
    check_outputs([output], sources)
    extended = partial(be.design.extend, bounds=region, runs=runs, constraint=constraint, seed=seed)
    if emulator is not None:
        fitted = load_emulator(emulator)
        X = fitted.X if extend is None else read_points(extend, fitted)
        asked = {"goal": read_goal(goal), "output": read_labels(of), "probability": probability}
        table = extended(X, emulator=fitted, over=read_bounds(over) or None, **asked)
    elif extend is not None:
        table = extended(read_inputs_file(extend, pd.Index(region), Space(region).levels))
    elif kind == "grid":
        table = be.design.grid(region, runs, constraint=constraint)
    else:
        plan = getattr(be.design, kind.replace("-", "_"))
        table = plan(region, runs, constraint=constraint, seed=seed)
    write_csv(table.reset_index(), output)
    if output is not None:
        _warn_unless_read_back(output, table)
        print(f"{len(table):,} runs written to {output}")
        if (gain := table.attrs.get("gain")) is not None:
            print(f"The first is expected to improve on the runs by {100 * gain:.2g}% of their sd.")
