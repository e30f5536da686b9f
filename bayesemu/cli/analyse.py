"""`bayesemu match`, `calibrate` and `sensitivity`."""

from pathlib import Path
from typing import Annotated, Any

import typer

import bayesemu as be
from bayesemu.cli.arguments import (
    Bounds,
    Constraint,
    Scheduler,
    Seed,
    assignments,
    check_outputs,
    connected,
    is_netcdf_name,
    load_emulator,
    output_flag,
    read_bounds,
    read_names,
    save_picture,
    show_table,
)
from bayesemu.cli.flags import in_flags
from bayesemu.errors import InputError

Emulators = Annotated[list[Path], typer.Argument(help="One or more saved emulators.")]
Observed = Annotated[
    Path,
    typer.Argument(help="NetCDF, or a table: labels such as time or an input, value, and any sd."),
]
ObservedVariable = Annotated[str | None, typer.Option(help="The one observed, in a NetCDF file.")]
Sd = Annotated[float | None, typer.Option(help="One error for all the observations.")]
Ignore = Annotated[
    list[str] | None, typer.Option(metavar="COLUMN", help="A column of observations to leave out.")
]
Report = Annotated[Path | None, typer.Option(help="An HTML page about the result.")]
Noise = Annotated[
    bool, typer.Option(help="--no-noise if the observations are of a Monte Carlo simulator's mean.")
]


def _load(files: list[Path], others: list[Path | None], outputs: list[Path | None]) -> Any:
    """Several emulators that have no names of their own go by those of their files."""
    check_outputs(outputs, [*files, *others])
    loaded = [load_emulator(file) for file in files]
    names = [each.Y.name or file.stem for each, file in zip(loaded, files, strict=True)]
    return dict(zip(names, loaded, strict=True)) if 1 < len(set(names)) == len(names) else loaded


def _log_normals(texts: list[str] | None) -> dict[str, Any]:
    import numpy as np
    import numpyro.distributions as dist

    priors = {}
    for name, pair in assignments("--prior", texts).items():
        if np.shape(pair) != (2,) or not all(
            isinstance(one, int | float) and one > 0 for one in pair
        ):
            raise InputError(f"--prior takes two positive numbers, as in {name}=0.5,1.")
        priors[name] = dist.LogNormal(np.log(pair[0]), float(pair[1]))
    return priors


def _settings(path: Path | None) -> Any:
    from bayesemu.io.records import read_settings

    return path and read_settings(path)


def match(
    emulators: Emulators,
    observed: Observed,
    bounds: Bounds = None,
    output: Annotated[Path | None, output_flag("A CSV file for the points that are left.")] = None,
    next_runs: Annotated[
        int | None, typer.Option(help="Write this many new runs instead, spread over what is left.")
    ] = None,
    spread: Annotated[
        bool,
        typer.Option(help="Keep the new runs apart. Without it they are random, and more fit."),
    ] = True,
    plot: Annotated[
        Path | None, typer.Option(help="A PNG of what is left, by pairs of inputs.")
    ] = None,
    samples: Annotated[int, typer.Option(help="The number of candidates.")] = 10**5,
    cutoff: Annotated[
        float | None, typer.Option(help="The greatest implausibility to keep, such as 3.")
    ] = None,
    rank: Annotated[
        int | None, typer.Option(help="2 judges by the second largest implausibility.")
    ] = None,
    multivariate: Annotated[
        bool | None, typer.Option(help="Judge the observations together. By default, over ten.")
    ] = None,
    save: Annotated[
        Path | None, typer.Option(help="Save the match, for the next wave's --previous.")
    ] = None,
    previous: Annotated[
        Path | None, typer.Option(help="The last wave's match. What it ruled out stays out.")
    ] = None,
    noise: Noise = True,
    constraint: Constraint = None,
    report: Report = None,
    variable: ObservedVariable = None,
    sd: Sd = None,
    ignore: Ignore = None,
    seed: Seed = 0,
    scheduler: Scheduler = None,
) -> None:
    """Rule out the inputs at which the simulator would miss the observations."""
    from bayesemu.io.export import write_csv

    loaded = _load(emulators, [observed, previous], [output, plot, save, report])
    records = be.Observations.read(observed, variable=variable, sd=sd, ignore=ignore or ())
    earlier = None if previous is None else be.load(previous)
    if previous and not isinstance(earlier, be.Match):
        raise InputError(
            f"{previous} holds an emulator. Give --previous a file from `match --save`."
        )
    with connected(scheduler) as executor:
        found = be.history_match(
            loaded,
            records,
            read_bounds(bounds),
            samples=samples,
            cutoff=cutoff,
            rank=rank,
            multivariate=multivariate,
            noise=noise,
            constraint=constraint,
            previous=earlier,
            seed=seed,
            executor=executor,
        )
    print(found if len(found.points) else "Nothing is left.")
    if previous is not None and (output is not None or next_runs is None):
        show_table(found.history)
    if save is not None:
        found.save(save)
    if report is not None:
        be.write_report(found, report)
    if plot is not None:
        save_picture(plot, be.plots.optical_depth, found)
    if output is not None or next_runs is not None:
        points = found.points
        if next_runs is not None:
            points = found.next_design(next_runs, spread=spread, seed=seed)
        write_csv(points.reset_index(), output)


def calibrate(
    emulators: Emulators,
    observed: Observed,
    bounds: Bounds = None,
    output: Annotated[
        Path | None, output_flag("ArviZ's .nc with projections, or a .csv of draws.")
    ] = None,
    noise: Noise = True,
    likelihood: Annotated[str, typer.Option(help="gaussian gives the textbook's answer.")] = "auto",
    closure_test: Annotated[
        bool,
        typer.Option("--closure-test", help="Also calibrate to held-out runs, after one more fit."),
    ] = False,
    discrepancy: Annotated[
        str | None, typer.Option(help="independent, ar1 for series, or gp over the controls.")
    ] = None,
    kernel: Annotated[str | None, typer.Option(help="That of gp, such as matern32.")] = None,
    estimate_noise: Annotated[
        bool, typer.Option("--estimate-noise", help="Estimate noise beyond the given errors.")
    ] = False,
    fix: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=VALUE", help="Fix a parameter, such as discrepancy_sd=0.3."),
    ] = None,
    prior: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=MEDIAN,LOG_SD", help="Give a parameter a log-normal prior."),
    ] = None,
    predict_at: Annotated[
        Path | None, typer.Option(help="A table of settings of the controls to predict at.")
    ] = None,
    predictions: Annotated[
        Path | None, typer.Option(help="A CSV file for the predictions, with 95% intervals.")
    ] = None,
    draws: Annotated[int, typer.Option(help="Draws kept from each chain.")] = 1000,
    warmup: Annotated[int, typer.Option(help="Tuning steps in each chain.")] = 300,
    target_accept: Annotated[float, typer.Option(help="Raise it against divergences.")] = 0.9,
    plot: Annotated[
        Path | None, typer.Option(help="A PNG of the posterior, by pairs of inputs.")
    ] = None,
    projection: Annotated[
        Path | None, typer.Option(help="A PNG of the calibrated output against the observations.")
    ] = None,
    residuals: Annotated[
        Path | None, typer.Option(help="A PNG of the residuals, in the observations' own sds.")
    ] = None,
    report: Report = None,
    variable: ObservedVariable = None,
    sd: Sd = None,
    ignore: Ignore = None,
    seed: Seed = 0,
) -> None:
    """Find the posterior of the simulator's inputs, given the observations."""
    from bayesemu.data.labels import without_slash
    from bayesemu.inference.arviz_bridge import groups_of
    from bayesemu.io.export import write_csv, write_groups
    from bayesemu.plots.experiment import has_positions
    from bayesemu.report.analyses import (
        closure_table,
        draws_of,
        errors_of,
        predictions_of,
        quantiles_of,
    )

    loaded = _load(
        emulators,
        [observed, predict_at],
        [output, plot, projection, residuals, predictions, report],
    )
    records = be.Observations.read(observed, variable=variable, sd=sd, ignore=ignore or ())
    ranges = read_bounds(bounds)
    options: dict[str, Any] = {"noise": noise, "likelihood": likelihood, "discrepancy": discrepancy}
    options |= {"kernel": kernel, "estimate_noise": estimate_noise, "priors": _log_normals(prior)}
    options |= {"fixed": assignments("--fix", fix), "seed": seed}
    sampling: dict[str, Any] = {"draws": draws, "warmup": warmup, "target_accept": target_accept}
    settings = _settings(predict_at)
    closure = be.closure_test(loaded, records, ranges, **options) if closure_test else None
    data = be.calibrate(loaded, records, ranges, predict_at=settings, **options, **sampling)
    groups = groups_of(data)
    quantiles = quantiles_of(data)
    posterior = groups["posterior"]
    print(
        f"Calibrated to {posterior.attrs['observations']}.",
        f"The emulator's errors were taken as {posterior.attrs['emulator_error']}.",
        f"{posterior.attrs['convergence']}.",
        sep="\n",
    )
    for table in filter(len, [quantiles, errors_of(data)]):
        show_table(table)
    print(in_flags(posterior.attrs["fit"]))
    if closure is not None:
        print(closure.attrs["verdict"])
        show_table(closure_table(closure))
    if remark := posterior.attrs.get("remark"):
        print(remark)
    if predictions is not None or (predict_at is not None and output is None):
        write_csv(predictions_of(data), predictions)
    if plot is not None:
        save_picture(plot, be.plots.posterior_pairs, data)
    if projection is not None:
        several = groups["predictions"].sizes.get("setting", 1) > 1 and has_positions(data)
        save_picture(projection, be.plots.measurements if several else be.plots.projections, data)
    if residuals is not None:
        save_picture(residuals, be.plots.residuals, data)
    if report is not None:
        be.write_report(data, report, validation=closure)
    if output is not None and output.suffix.lower() == ".csv":
        names = {without_slash(name): name for name in posterior}
        write_csv(draws_of(data).rename(columns=names).reset_index(), output)
    elif output is not None:
        write_groups(groups, output)


def sensitivity(
    emulators: Emulators,
    bounds: Bounds = None,
    output: Annotated[
        Path | None, output_flag("A .csv of the indices, or a .nc with main effects too.")
    ] = None,
    samples: Annotated[int | None, typer.Option(help="Rows of the Sobol design.")] = None,
    pairs: Annotated[
        bool, typer.Option("--pairs", help="Also give each pair's interaction.")
    ] = False,
    group: Annotated[
        list[str] | None, typer.Option(metavar="NAME=A,B", help="Also give a group's indices.")
    ] = None,
    constraint: Constraint = None,
    heat_map: Annotated[
        Path | None, typer.Option(help="A PNG of the total indices of every output and time.")
    ] = None,
    plot: Annotated[
        Path | None,
        typer.Option(help="A PNG of the indices, at the last time of the first output."),
    ] = None,
    seed: Seed = 0,
) -> None:
    """Find which inputs matter, by their Sobol indices."""
    from bayesemu.io.export import write_csv, write_groups

    loaded = _load(emulators, [], [output, plot, heat_map])
    known = [
        name
        for each in (loaded.values() if isinstance(loaded, dict) else loaded)
        for name in each.X
    ]
    groups = {
        name: read_names(str(text), known) for name, text in assignments("--group", group).items()
    }
    options: dict[str, Any] = {"pairs": pairs, "groups": groups, "constraint": constraint}
    result = be.sensitivity(loaded, read_bounds(bounds), samples=samples, seed=seed, **options)
    indices = result[["first", "first_sd", "total", "total_sd"]].reset_coords(drop=True)
    if others := [str(dim) for dim in indices.dims if dim not in ("input", "output")]:
        print(f"The mean over {' and '.join(others)}")
    for kind in ("input", "pair", "group"):
        without_effects = result.drop_dims("level", errors="ignore")
        if names := [name for name in without_effects if kind in without_effects[name].dims]:
            shown = result[names].reset_coords(drop=True).mean(others)
            dims = [dim for dim in ("output", kind) if dim in shown.dims]
            show_table(shown.to_dataframe(dims).round(3))
    if plot is not None:
        save_picture(plot, be.plots.sobol_indices, result)
    if heat_map is not None:
        save_picture(heat_map, be.plots.sobol_heat_map, result)
    if output is not None and is_netcdf_name(output):
        write_groups({"/": result}, output)
    elif output is not None:
        write_csv(indices.to_dataframe().reset_index(), output)
