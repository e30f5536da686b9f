"""`bayesemu optimise` and `propagate`."""

from pathlib import Path
from typing import Annotated, Any

import typer

import bayesemu as be
from bayesemu.cli.arguments import (
    Bounds,
    ChanceConstraint,
    Constraint,
    Level,
    Of,
    Over,
    Probability,
    SavedEmulator,
    Seed,
    assignments,
    by_output,
    check_outputs,
    is_netcdf_name,
    load_emulator,
    output_flag,
    read_bounds,
    read_goal,
    read_labels,
    read_points,
    save_picture,
    show_table,
)
from bayesemu.errors import InputError, counted

MOST_SHOWN = 60


def optimise(
    emulator: SavedEmulator,
    bounds: Bounds = None,
    goal: Annotated[
        list[str] | None,
        typer.Option(help="minimum (the default), maximum, or NAME=minimum for each objective."),
    ] = None,
    of: Of = None,
    output: Annotated[Path | None, output_flag("A CSV file for the best inputs.")] = None,
    constraint: ChanceConstraint = None,
    probability: Probability = 0.95,
    over: Over = None,
    plot: Annotated[Path | None, typer.Option(help="A picture of a Pareto front.")] = None,
    seed: Seed = 0,
) -> None:
    """Find the inputs at which the prediction is least or greatest, or a Pareto front."""
    from bayesemu.io.export import write_csv
    from bayesemu.optimisation.optimum import chance_in_words

    check_outputs([output, plot], [emulator])
    aim = read_goal(goal or ["minimum"])
    is_front = isinstance(aim, dict) and len(aim) > 1
    if plot is not None and not is_front:
        raise InputError("--plot draws a front. Give --goal NAME=minimum for each objective.")
    best = be.optimise(
        load_emulator(emulator),
        read_bounds(bounds),
        aim,
        output=read_labels(of),
        constraint=constraint,
        probability=probability,
        over=read_bounds(over) or None,
        seed=seed,
    )
    table = best.to_dataframe() if is_front else best.X
    if is_front:
        print(f"A Pareto front of {counted(len(table), 'point')}, with 95% intervals:")
        show_table(table.rename_axis("point"))
    else:
        show_table(table.T.set_axis(["best"], axis=1).rename_axis("input"))
        print("Predicted there, with a 95% interval:")
        _show(best.prediction.to_dataset().isel(run=0, drop=True))
    if best.probability is not None:
        least = chance_in_words(best.probability.min())
        print(f"The constraint holds with a chance of at least {least}.")
    if output is not None:
        write_csv(table.reset_index(), output)
    if plot is not None:
        save_picture(plot, be.plots.pareto_front, best)


def _table(result: Any) -> Any:
    plain = result.reset_coords(drop=True)
    return (plain if plain.dims else plain.expand_dims(output=[""])).to_dataframe()


def _show(result: Any) -> None:
    table = _table(result)
    show_table(table.iloc[:: -(-len(table) // MOST_SHOWN)])
    if len(table) > MOST_SHOWN:
        print(f"Those are some of {len(table):,} rows.")


def _draws(path: Path, emulator: "be.Emulator", held: Any, weights: Any) -> Any:
    """Open a match, a calibration or a table."""
    from bayesemu.inference.arviz_bridge import import_arviz
    from bayesemu.io.archive import is_saved
    from bayesemu.io.netcdf import has_group

    if is_saved(path):
        if not isinstance(match := be.load(path), be.Match):
            raise InputError(f"{path} holds an emulator. Give --draws a table, or a match.")
        return match
    if has_group(path, "posterior"):
        return import_arviz().from_netcdf(path)
    from bayesemu.analysis.uncertain_inputs import weight_columns
    from bayesemu.io.ensemble import input_names

    named = (
        weight_columns(input_names(path), emulator)
        if weights is None
        else [*filter(None, [weights])]
    )
    return read_points(path, emulator, held, sorted(named))


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"--threshold takes a number, or NAME=NUMBER, not {text!r}.") from None


def propagate(
    emulator: SavedEmulator,
    bounds: Bounds = None,
    draws: Annotated[
        Path | None,
        typer.Option(help="In place of bounds: a table of inputs, a saved match or a calibration."),
    ] = None,
    weights: Annotated[
        str | None, typer.Option(help='The column that has the weights of the draws, or "none".')
    ] = None,
    threshold: Annotated[
        list[str] | None,
        typer.Option(metavar="[NAME=]NUMBER", help="Also give the chance of lying above this."),
    ] = None,
    quantile: Annotated[
        list[float] | None, typer.Option(help="The probability of a quantile, such as 0.999999.")
    ] = None,
    at: Annotated[
        list[str] | None, typer.Option(metavar="NAME=VALUE", help="Hold an input at a value.")
    ] = None,
    output: Annotated[Path | None, output_flag("A .csv or a .nc of the results.")] = None,
    samples: Annotated[int | None, typer.Option(help="The most draws of the inputs.")] = None,
    level: Level = 0.95,
    constraint: Constraint = None,
    seed: Seed = 0,
) -> None:
    """Find the distribution of the outputs, when the inputs are uncertain."""
    import xarray as xr

    from bayesemu.io.export import write_csv, write_groups

    if draws is not None and bounds:
        raise InputError("Give either --bounds or --draws.")
    check_outputs([output], [emulator, draws])
    fitted = load_emulator(emulator)
    held = assignments("--at", at)
    column = False if weights == "none" else weights
    result = be.propagate(
        fitted,
        read_bounds(bounds) if draws is None else _draws(draws, fitted, held, column),
        weights=column,
        threshold=by_output("--threshold", threshold, _number),
        **({"quantiles": quantile} if quantile else dict[str, Any]()),
        at=held,
        constraint=constraint,
        samples=samples,
        level=level,
        seed=seed,
    )

    def with_ends(found: Any, name: str) -> Any:
        ends = {"estimate": name, "lower": f"{name}_lower", "upper": f"{name}_upper"}
        return xr.Dataset(
            {label: found[each].reset_coords(drop=True) for label, each in ends.items()}
        )

    rows = {
        name: with_ends(result, name) for name in ("mean", "sd", "exceedance") if name in result
    }
    for each in result["probability"].values:
        rows[f"{100 * each:.12g}% quantile"] = with_ends(result.sel(probability=each), "quantile")
    tidy = xr.concat([*rows.values()], xr.DataArray([*rows], dims="statistic", name="statistic"))
    print(f"From {result.attrs['samples']:,} draws, with {level:.0%} intervals.")
    _show(tidy)
    if output is not None and is_netcdf_name(output):
        write_groups({"/": result}, output)
    elif output is not None:
        write_csv(_table(tidy).reset_index(), output)
