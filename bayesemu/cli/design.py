"""`bayesemu design`."""

from functools import partial
from pathlib import Path
from typing import Annotated

import typer

import bayesemu as be
from bayesemu.cli.arguments import BOUNDS_HELP, Constraint, Seed, load_emulator, read_bounds
from bayesemu.errors import InputError, check_choice


def design(
    bounds: Annotated[list[str], typer.Argument(metavar="NAME=LOW:HIGH...", help=BOUNDS_HELP)],
    runs: Annotated[int, typer.Option("--runs", "-n", help="For a grid, the levels per input.")],
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="A CSV file. Without it, print the table.")
    ] = None,
    kind: Annotated[
        str, typer.Option(help="latin-hypercube, sobol, halton or grid.")
    ] = "latin-hypercube",
    extend: Annotated[
        Path | None, typer.Option(help="Add runs to the design in this table.")
    ] = None,
    emulator: Annotated[
        Path | None, typer.Option(help="Add the runs that most reduce this emulator's variance.")
    ] = None,
    constraint: Constraint = None,
    seed: Seed = 0,
) -> None:
    """Choose the runs to do."""
    import pandas as pd

    from bayesemu.data.ensemble import read_inputs_file
    from bayesemu.data.export import write_csv
    from bayesemu.data.files import check_writable

    check_choice("kind", kind, ["latin-hypercube", "sobol", "halton", "grid"])
    region = read_bounds(bounds)
    sources = [each for each in (extend, emulator) if each is not None]
    if len(sources) + (kind != "latin-hypercube") > 1:
        raise InputError("Give only one of --kind, --extend and --emulator.")
    if output is not None:
        check_writable(output, sources)
    extended = partial(be.design.extend, bounds=region, runs=runs, constraint=constraint, seed=seed)
    if emulator is not None:
        fitted = load_emulator(emulator)
        table = extended(fitted.X, emulator=fitted)
    elif extend is not None:
        table = extended(read_inputs_file(extend, pd.Index(region)))
    elif kind == "grid":
        table = be.design.grid(region, runs, constraint=constraint)
    else:
        plan = getattr(be.design, kind.replace("-", "_"))
        table = plan(region, runs, constraint=constraint, seed=seed)
    write_csv(table.reset_index(), output)
    if output is not None:
        print(f"{len(table):,} runs written to {output}")
