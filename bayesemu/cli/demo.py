"""`bayesemu demo`."""

from pathlib import Path
from typing import Annotated

import typer

import bayesemu as be
from bayesemu.cli.arguments import Seed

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
    emulator = be.SeriesGP().fit(X, Y, seed=seed)
    validation = emulator.validate(X_test, Y_test)
    print(emulator, validation, validation.verdict(), sep="\n")
    with off_screen(), replacing(output) as temporary:
        figure = be.plots.series(validation)[0].figure
        figure.suptitle("Runs that the emulator has not seen")
        figure.savefig(temporary, format="png", dpi=130)
    print(f"Wrote {output}")
