"""`bayesemu demo` and `bayesemu simulate`, on the built-in simulator."""

from pathlib import Path
from typing import Annotated

import typer

import bayesemu as be
from bayesemu.cli.arguments import Seed
from bayesemu.cli.flags import in_flags

TRAINING_RUNS, TEST_RUNS = 60, 30


def demo(
    output: Annotated[
        Path, typer.Option("--output", "-o", help="Where to write the picture, a PNG.")
    ] = Path("bayesemu-demo.png"),
    seed: Seed = 0,
) -> None:
    """Emulate the built-in climate simulator, and check the result on runs that it has not seen."""
    from bayesemu.data.files import check_writable, replacing
    from bayesemu.plots.canvas import off_screen

    check_writable(output)
    bounds = be.simulators.CLIMATE_BOUNDS
    X = be.design.latin_hypercube(bounds, TRAINING_RUNS, seed=seed)
    X_test = be.design.sobol(bounds, TEST_RUNS, seed=seed)
    print(f"Running an idealised climate simulator {TRAINING_RUNS} times, and fitting its warming.")
    Y, Y_test = (be.simulators.climate(each).sel(output="temperature") for each in (X, X_test))
    emulator = be.fit(X, Y, seed=seed)
    validation = emulator.validate(X_test, Y_test)
    print(*map(in_flags, (emulator.reason, validation, validation.verdict())), sep="\n")
    with off_screen(), replacing(output) as temporary:
        figure = be.plots.series(validation)[0].figure
        figure.suptitle("Runs that the emulator has not seen")
        figure.savefig(temporary, format="png", dpi=130)
    print(f"Wrote {output}")


def simulate(
    inputs: Annotated[
        Path, typer.Argument(help="A table of q10, diffusivity, sensitivity and aerosol_scale.")
    ],
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="A CSV file. Without it, print the table.")
    ] = None,
) -> None:
    """Run the built-in climate simulator, to try a study without one of your own."""
    import pandas as pd

    from bayesemu.data.ensemble import read_inputs_file
    from bayesemu.data.export import write_csv
    from bayesemu.data.files import check_writable

    if output is not None:
        check_writable(output, [inputs])
    Y = be.simulators.climate(read_inputs_file(inputs, pd.Index(be.simulators.CLIMATE_BOUNDS)))
    write_csv(Y.to_dataframe("value").reset_index(), output)
    if output is not None:
        print(f"{len(Y):,} runs written to {output}")
