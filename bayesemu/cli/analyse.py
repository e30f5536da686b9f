"""`bayesemu match`, `calibrate` and `sensitivity`."""

from pathlib import Path
from typing import Annotated, Any

import typer

import bayesemu as be
from bayesemu.cli.arguments import BOUNDS_HELP, Scheduler, Seed, connected, read_bounds, show_table

Emulators = Annotated[list[Path], typer.Argument(help="One or more saved emulators.")]
Observed = Annotated[
    Path,
    typer.Argument(help="A table: labels such as output and time, value, and sd or low and high."),
]
Bounds = Annotated[
    list[str] | None,
    typer.Option(
        "--bounds",
        "-b",
        metavar="NAME=LOW:HIGH",
        help=f"{BOUNDS_HELP} By default, that of the runs.",
    ),
]


def _load(files: list[Path], others: list[Path], outputs: list[Path | None]) -> Any:
    """Several emulators that have no names of their own go by those of their files."""
    from bayesemu.data.files import check_writable

    for output in filter(None, outputs):
        check_writable(output, [*files, *others])
    loaded = [be.load(file) for file in files]
    names = [each.Y.name or file.stem for each, file in zip(loaded, files, strict=True)]
    return dict(zip(names, loaded, strict=True)) if 1 < len(set(names)) == len(names) else loaded


def _save_picture(path: Path, plot: Any, *arguments: Any) -> None:
    from bayesemu.data.files import replacing
    from bayesemu.plots.canvas import off_screen

    with off_screen(), replacing(path) as temporary:
        plot(*arguments).flat[0].figure.savefig(temporary, format="png", dpi=130)


def match(
    emulators: Emulators,
    observed: Observed,
    bounds: Bounds = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="A CSV file for the points that are left.")
    ] = None,
    next_runs: Annotated[
        int | None, typer.Option(help="Write this many new runs instead, spread over what is left.")
    ] = None,
    plot: Annotated[
        Path | None, typer.Option(help="A PNG of what is left, by pairs of inputs.")
    ] = None,
    samples: Annotated[int, typer.Option(help="The number of candidates.")] = 10**5,
    cutoff: Annotated[float, typer.Option(help="The greatest implausibility to keep.")] = 3.0,
    rank: Annotated[int, typer.Option(help="2 judges by the second largest implausibility.")] = 1,
    seed: Seed = 0,
    scheduler: Scheduler = None,
) -> None:
    """Rule out the inputs at which the simulator would miss the observations."""
    from bayesemu.data.export import write_csv

    bank, records = _load(emulators, [observed], [output, plot]), be.Observations.read(observed)
    with connected(scheduler) as executor:
        found = be.history_match(
            bank,
            records,
            read_bounds(bounds),
            samples=samples,
            cutoff=cutoff,
            rank=rank,
            seed=seed,
            executor=executor,
        )
    print(found if len(found.points) else "Nothing is left.")
    if plot is not None:
        _save_picture(plot, be.plots.optical_depth, found)
    if output is not None or next_runs is not None:
        points = found.points if next_runs is None else found.next_design(next_runs, seed=seed)
        write_csv(points.reset_index(), output)


def calibrate(
    emulators: Emulators,
    observed: Observed,
    bounds: Bounds = None,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", help="ArviZ's .nc with projections, or a .csv of draws."),
    ] = None,
    discrepancy: Annotated[str | None, typer.Option(help="independent, or ar1 for series.")] = None,
    draws: Annotated[int, typer.Option(help="Draws kept from each chain.")] = 1000,
    warmup: Annotated[int, typer.Option(help="Tuning steps in each chain.")] = 300,
    target_accept: Annotated[float, typer.Option(help="Raise it against divergences.")] = 0.9,
    seed: Seed = 0,
) -> None:
    """Find the posterior of the simulator's inputs, given the observations."""
    from bayesemu.data.export import write_csv
    from bayesemu.data.netcdf import write_groups
    from bayesemu.inference.arviz_bridge import groups_of

    bank, records = _load(emulators, [observed], [output]), be.Observations.read(observed)
    options: dict[str, Any] = {"draws": draws, "warmup": warmup, "target_accept": target_accept}
    groups = groups_of(
        be.calibrate(
            bank, records, read_bounds(bounds), discrepancy=discrepancy, seed=seed, **options
        )
    )
    posterior = groups["posterior"]
    table = posterior[[name for name in posterior if posterior[name].ndim == 2]].to_dataframe()
    show_table(table.describe([0.025, 0.5, 0.975]).T.drop(columns=["count", "min", "max"]))
    if output is not None and output.suffix.lower() == ".csv":
        write_csv(table.reset_index(), output)
    elif output is not None:
        write_groups(groups, output)


def sensitivity(
    emulators: Emulators,
    bounds: Bounds = None,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", help="A .csv of the indices, or a .nc with main effects too."
        ),
    ] = None,
    samples: Annotated[int | None, typer.Option(help="Rows of the Sobol design.")] = None,
    seed: Seed = 0,
) -> None:
    """Find which inputs matter, by their Sobol indices."""
    from bayesemu.data.export import write_csv
    from bayesemu.data.netcdf import write_netcdf

    result = be.sensitivity(
        _load(emulators, [], [output]), read_bounds(bounds), samples=samples, seed=seed
    )
    indices = result[["first", "first_sd", "total", "total_sd"]].reset_coords(drop=True)
    if others := [str(dim) for dim in indices.dims if dim not in ("input", "output")]:
        print(f"The mean over {' and '.join(others)}")
    shown = indices.mean(others)
    show_table(
        shown.to_dataframe([dim for dim in ("output", "input") if dim in shown.dims]).round(3)
    )
    if output is not None and output.suffix.lower() in (".nc", ".nc4"):
        write_netcdf(result, output)
    elif output is not None:
        write_csv(indices.to_dataframe().reset_index(), output)
