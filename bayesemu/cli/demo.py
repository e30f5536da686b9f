"""`bayesemu demo`."""

from pathlib import Path
from typing import Annotated, Any

import typer

import bayesemu as be
from bayesemu.cli.arguments import Seed

TRAINING_RUNS, TEST_RUNS = 60, 30


def demo(
    output: Annotated[
        Path, typer.Option("--output", "-o", help="Where to write the picture.")
    ] = Path("bayesemu-demo.png"),
    seed: Seed = 0,
) -> None:
    """Emulate the built-in climate simulator, and check the result on runs that it has not seen."""
    import pandas as pd
    from scipy.stats import qmc

    from bayesemu.data.files import check_writable

    check_writable(output)
    bounds = be.simulators.CLIMATE_BOUNDS
    low, high = zip(*bounds.values(), strict=True)
    sampler = qmc.LatinHypercube(len(bounds), optimization="random-cd", rng=seed)
    X, X_test = (
        pd.DataFrame(qmc.scale(sampler.random(count), low, high), columns=list(bounds))
        for count in (TRAINING_RUNS, TEST_RUNS)
    )
    print(f"Running an idealised climate simulator {TRAINING_RUNS} times, and fitting its warming.")
    Y, Y_test = (be.simulators.climate(each).sel(output="temperature") for each in (X, X_test))
    emulator = be.SeriesGP().fit(X, Y, seed=seed)
    validation = emulator.validate(X_test, Y_test)
    print(emulator, validation, sep="\n")
    _draw(validation.pointwise, output)
    print(f"Wrote {output}")


def _draw(results: Any, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    for run in results["run"].values[:4]:
        one = results.sel(run=run)
        axes.fill_between(one["time"], one["lower"], one["upper"], alpha=0.4)
        axes.plot(one["time"], one["actual"], color="black", linewidth=0.8)
    axes.set(xlabel="time", ylabel="temperature (K)", title="Unseen runs and their 95% intervals")
    figure.savefig(path, dpi=130)
