"""`bayesemu fit`, `bayesemu refit` and `bayesemu predict`."""

from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

import bayesemu as be
from bayesemu.cli.arguments import (
    FillValues,
    Finished,
    InputColumns,
    Key,
    Level,
    OutputColumns,
    RunDimension,
    SavedEmulator,
    Scheduler,
    Seed,
    SheetName,
    ShortRuns,
    Variable,
    assignments,
    by_output,
    check_outputs,
    connected,
    is_netcdf_name,
    load_emulator,
    output_flag,
    read_ends,
    read_names,
    read_points,
    read_runs,
)
from bayesemu.cli.flags import in_flags
from bayesemu.errors import check_choice, check_share, counted, listing

MODEL_HELP = (
    "auto, adaptive-gp, local-gp, deep-ensemble, t-process, nugget-gp, series-gp, matrix-t, "
    "multivator, kernel-mixture, field-pca or multi-fidelity."
)
Chains = Annotated[int | None, typer.Option(help="The number of NUTS chains.")]
Warmup = Annotated[int | None, typer.Option(help="Tuning steps in each chain.")]
Draws = Annotated[int | None, typer.Option(help="Draws kept from each chain.")]
MaxRounds = Annotated[
    int | None, typer.Option(help="The most rounds of draws, for chains that mix slowly.")
]
TargetAccept = Annotated[float | None, typer.Option(help="Raise it against divergences.")]
Starts = Annotated[int | None, typer.Option(help="Starting points for the optimiser.")]


def fit(
    inputs: Annotated[Path, typer.Argument(help="A table of inputs, with a row per run.")],
    output: Annotated[Path, output_flag("Where to save the emulator.")],
    outputs: Annotated[
        list[Path] | None,
        typer.Argument(
            help="The outputs: a table, or NetCDF, or a NetCDF file per run. Further waves' inputs "
            "and outputs may follow in turn."
        ),
    ] = None,
    model: Annotated[str, typer.Option(help=MODEL_HELP)] = "auto",
    method: Annotated[
        str, typer.Option(help="auto, nuts, laplace, or a point fit: map, mle, loo or staged.")
    ] = "auto",
    kernel: Annotated[
        str | None, typer.Option(help="Such as matern52 or squared_exponential.")
    ] = None,
    trend: Annotated[
        str | None, typer.Option(help="constant, linear, quadratic, or terms such as 1,a,a*b.")
    ] = None,
    fix: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=VALUE", help="Fix a parameter, as in nugget=0."),
    ] = None,
    option: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=VALUE", help="Any option of the model, as in time_scale=constant."
        ),
    ] = None,
    seed: Seed = 0,
    chains: Chains = None,
    warmup: Warmup = None,
    draws: Draws = None,
    max_rounds: MaxRounds = None,
    target_accept: TargetAccept = None,
    starts: Starts = None,
    transform: Annotated[
        str | None, typer.Option(help="log, for positive or skewed outputs.")
    ] = None,
    categorical: Annotated[
        str | None, typer.Option(help="Inputs whose numbers only label their levels, as in a,b.")
    ] = None,
    limits: Annotated[
        list[str] | None,
        typer.Option(
            metavar="[NAME=]LOW:HIGH", help="What an output cannot pass, as in 0:1 or rain=0:."
        ),
    ] = None,
    output_sd: Annotated[
        Path | None,
        typer.Option(help="A file like the outputs, of each value's Monte Carlo error."),
    ] = None,
    gradients: Annotated[
        Path | None,
        typer.Option(help="A table of derivatives by run, with columns such as dlift_dspan."),
    ] = None,
    widen_beyond: Annotated[
        bool, typer.Option(help="Let the error bars grow outside the runs' range.")
    ] = True,
    name: Annotated[str | None, typer.Option(help="What to call the output.")] = None,
    units: Annotated[
        list[str] | None,
        typer.Option(metavar="[NAME=]UNITS", help="The outputs' units, as in K or rain=mm."),
    ] = None,
    output_columns: OutputColumns = None,
    input_columns: InputColumns = None,
    key: Key = None,
    fill_value: FillValues = None,
    finished: Finished = None,
    short_runs: ShortRuns = None,
    variable: Variable = None,
    run_dimension: RunDimension = None,
    sheet: SheetName = None,
    scheduler: Scheduler = None,
) -> None:
    """Fit an emulator to an ensemble, and save it."""
    from bayesemu.io.ensemble import expand
    from bayesemu.io.gradients import read_gradients

    check_outputs([output], [inputs, output_sd, gradients, *expand(outputs or inputs)])
    reading = (output_columns, fill_value, variable, key, finished, short_runs)
    X, Y = read_runs(inputs, outputs, *reading, input_columns, run_dimension, sheet)
    print(_summary(X, Y, name), flush=True)
    flags = _given(kernel=kernel, trend=_trend(trend), transform=transform)
    settings = assignments("--option", option) | flags
    if fix:
        settings["fixed"] = assignments("--fix", fix)
    options = _given(chains=chains, warmup=warmup, draws=draws, max_rounds=max_rounds)
    ends = by_output("--limits", limits, read_ends)
    options |= _given(target_accept=target_accept, starts=starts, limits=ends)
    options |= _given(
        categorical=read_names(categorical, X.columns), fill_values=fill_value or None
    )
    options |= _given(widen_beyond=widen_beyond, name=name, units=by_output("--units", units))
    if output_sd is not None:
        sd = read_runs(inputs, [output_sd], *reading, input_columns, run_dimension)[1]
        options["known_variance"] = sd.copy(data=sd.values * abs(sd.values))
    if gradients is not None:
        options["gradients"] = read_gradients(gradients, key)
    fitter: Any = be.fit
    if model != "auto" or settings:  # A model of your own choice is sampled, unless you say.
        fitter = _model(model, settings, X, Y).fit
        method = "nuts" if method == "auto" else method
    with connected(scheduler) as executor:
        emulator = fitter(X, Y, method=method, seed=seed, executor=executor, **options)
    emulator.save(output)
    print(f"{in_flags(emulator)}\nSaved to {output}")


def refit(
    emulator: SavedEmulator,
    output: Annotated[Path, output_flag("Where to save the new one.")],
    method: Annotated[
        str, typer.Option(help="nuts, laplace, or a point fit: map, mle or loo.")
    ] = "nuts",
    seed: Annotated[int | None, typer.Option(help="By default, the emulator's own.")] = None,
    chains: Chains = None,
    warmup: Warmup = None,
    draws: Draws = None,
    max_rounds: MaxRounds = None,
    target_accept: TargetAccept = None,
    starts: Starts = None,
    scheduler: Scheduler = None,
) -> None:
    """Sample a saved emulator's own model in full, starting from the parameters that it has."""

    check_outputs([output], [emulator])
    options = _given(chains=chains, warmup=warmup, draws=draws, max_rounds=max_rounds)
    options |= _given(target_accept=target_accept, starts=starts, seed=seed)
    with connected(scheduler) as executor:
        refitted = load_emulator(emulator).refit(method, executor=executor, **options)
    refitted.save(output)
    print(f"{in_flags(refitted)}\nSaved to {output}")


def _summary(X: Any, Y: Any, name: str | None) -> str:
    key = f"keyed by {X.attrs['key']}" if X.attrs["key"] else "in the order of their rows"
    names = Y["output"].values if "output" in Y.dims else [name or Y.name or "one, with no name"]
    sizes = {dim: size for dim, size in Y.sizes.items() if dim not in ("run", "output")}
    over = " by ".join(f"{dim} ({size:,})" for dim, size in sizes.items())
    lines = [
        f"Read {counted(len(X), 'run')}, {key}.",
        f"Inputs: {listing(X, 60)}.",
        f"Outputs: {listing(names, 60)}{f', over {over}' if over else ''}.",
    ]
    if unused := X.attrs["unused"]:
        lines.append(f"Not used: {listing(unused, 20)}.")
    return "\n".join(lines)


def _given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def _trend(text: str | None) -> str | list[str] | None:
    if text is None or not (text == "1" or set(text) & set(",(*^/")):
        return text
    return [term.strip() for term in text.split(",") if term.strip()]


def _model(name: str, settings: dict[str, Any], X: Any, Y: Any) -> "be.Model":
    from dataclasses import replace

    from bayesemu.choice.choice import by_shape
    from bayesemu.data.runs import gather
    from bayesemu.emulator.description import model_to_tree
    from bayesemu.zoo import MODELS

    names = [
        each for each in MODELS if each not in ("by-output", "custom", "replicated", "stack")
    ]  # These take code.
    check_choice("model", name, ["auto", *names])
    model = by_shape(gather(X, Y))[0] if name == "auto" else MODELS[name]()
    if hasattr(model, "model"):  # What a field's model lacks is meant for that of its scores.
        inner = settings.pop("model", model.model)
        kind = inner if isinstance(inner, str) else model_to_tree(inner)[0]
        check_choice("model of the scores", kind, names)
        own = {key: settings.pop(key) for key in list(settings) if key not in vars(model)}
        build = MODELS[inner] if isinstance(inner, str) else partial(replace, inner)
        settings["model"] = build(**own)
    return replace(model, **settings)


def predict(
    emulator: SavedEmulator,
    inputs: Annotated[Path, typer.Argument(help="A table of new inputs, with a row per run.")],
    output: Annotated[
        Path | None, output_flag("A .csv or .nc file. Without it, print the table.")
    ] = None,
    level: Level = 0.95,
    noise: Annotated[bool, typer.Option(help="Include the nugget in the error bars.")] = True,
    times: Annotated[
        str | None, typer.Option(help="Predict series at these times, as in 2030.5,2040.")
    ] = None,
    scheduler: Scheduler = None,
) -> None:
    """Predict new runs, as a tidy table: run, the outputs' labels, mean, sd, lower and upper."""
    from bayesemu.io.export import write_csv, write_prediction

    check_share("--level", level)
    check_outputs([output], [emulator, inputs])
    fitted = load_emulator(emulator)
    with connected(scheduler) as executor:
        points = read_points(inputs, fitted)
        wanted = times and times.split(",")
        prediction = fitted.predict(points, noise=noise, times=wanted, executor=executor)
    results = prediction.to_dataset(level)
    if output is not None and is_netcdf_name(output):
        write_prediction(results, output)
    else:
        table = results.reset_coords(drop=True).to_dataframe(prediction.mean.dims)[[*results]]
        write_csv(table.reset_index(), output)
    if output is not None:
        print(f"{prediction!r}".partition(":")[0], f"written to {output}")
