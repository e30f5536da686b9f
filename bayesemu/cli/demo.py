"""`bayesemu demo` and `bayesemu simulate`, on the built-in simulator."""

from pathlib import Path
from typing import Annotated, Any

import typer

import bayesemu as be
from bayesemu.cli.arguments import Seed, check_outputs, output_flag
from bayesemu.cli.flags import in_flags
from bayesemu.errors import InputError, listing

TRAINING_RUNS = 60
TEST_RUNS = 30
TRUTH = {"q10": 2.0, "diffusivity": 1.5, "sensitivity": 3.0, "aerosol_scale": 0.8}
# K
OBSERVED_YEARS = range(1880, 1981, 5)
ERROR = 0.03


def demo(
    output: Annotated[Path, output_flag("Where to write the picture, a PNG.")] = Path(
        "bayesemu-demo.png"
    ),
    seed: Seed = 0,
    files: Annotated[
        Path | None,
        typer.Option(
            help="Only write the runs and some observations to this folder, as the tutorial needs."
        ),
    ] = None,
) -> None:
    """Emulate the built-in climate simulator, and check the result on runs that it has not seen."""
    from bayesemu.io.files import replacing
    from bayesemu.plots.canvas import off_screen

    bounds = be.simulators.CLIMATE_BOUNDS
    X = be.design.latin_hypercube(bounds, TRAINING_RUNS, seed=seed)
    X_test = be.design.sobol(bounds, TEST_RUNS, seed=seed)
    X_test = X_test.clip(X.min(), X.max(), axis=1)
    if files is not None:
        return _write_files(files, X, X_test, seed)
    check_outputs([output], [])
    print(f"Running an idealised climate simulator {TRAINING_RUNS} times, and fitting its warming.")
    emulator = be.fit(X, _warming(X), seed=seed)
    validation = emulator.validate(X_test, _warming(X_test))
    verdict = validation.verdict()
    print(*map(in_flags, (validation, verdict)), sep="\n")
    with off_screen(), replacing(output) as temporary:
        figure = be.plots.series(validation)[0].figure
        figure.suptitle("Runs that the emulator has not seen")
        figure.savefig(temporary, format="png", dpi=130)
    print(f"Wrote {output}, which shows three of those runs.")
    print(
        f"This emulator can stand in for the simulator, to about {validation.rmse:.2g} K."
        if verdict.passed
        else "Do not rely on this emulator's error bars until that is mended."
    )
    print("Next: `bayesemu demo --files study` writes these runs, for docs/tutorial.md.")


def _warming(X: Any) -> Any:
    temperature = be.simulators.climate(X).sel(output="temperature", drop=True)
    return temperature.rename("warming").assign_attrs(units="K")


def _write_files(folder: Path, X: Any, X_test: Any, seed: int) -> None:
    import numpy as np

    from bayesemu.io.export import write_csv

    seen = _warming(TRUTH)[0].sel(time=OBSERVED_YEARS).to_series().rename("value")
    seen += np.random.default_rng(seed).normal(0, ERROR, len(seen))
    tables = {"observed.csv": seen.round(3).reset_index().assign(sd=ERROR)}
    for prefix, each in {"": X, "test_": X_test}.items():
        tables[f"{prefix}inputs.csv"] = each.reset_index()
        tables[f"{prefix}outputs.csv"] = _warming(each).to_pandas().reset_index()
    if taken := [name for name in tables if (folder / name).exists()]:
        raise InputError(f"{folder} has {listing(taken)} already. Name another folder.")
    folder.mkdir(parents=True, exist_ok=True)
    for name, table in tables.items():
        write_csv(table, folder / name)
    print(f"Wrote {listing(folder / name for name in sorted(tables))}")


def simulate(
    inputs: Annotated[
        Path, typer.Argument(help="A table of q10, diffusivity, sensitivity and aerosol_scale.")
    ],
    output: Annotated[Path | None, output_flag("A CSV file. Without it, print the table.")] = None,
) -> None:
    """Run the built-in climate simulator, to try a study without one of your own."""
    import pandas as pd

    from bayesemu.io.ensemble import read_inputs_file
    from bayesemu.io.export import write_csv

    check_outputs([output], [inputs])
    Y = be.simulators.climate(read_inputs_file(inputs, pd.Index(be.simulators.CLIMATE_BOUNDS)))
    write_csv(Y.to_dataframe("value").reset_index(), output)
    if output is not None:
        print(f"{len(Y):,} runs written to {output}")
