"""`bayesemu fit` and `bayesemu predict`."""

from pathlib import Path
from typing import Annotated, Any

import typer

import bayesemu as be
from bayesemu.cli.arguments import Level, SavedEmulator, Seed, assignments
from bayesemu.errors import check_choice, check_share

MODEL_HELP = "auto, t-process, nugget-gp, series-gp, matrix-t, multivator, kernel-mixture or field-pca."


def fit(
    inputs: Annotated[Path, typer.Argument(help="A table of inputs, with a row per run.")],
    outputs: Annotated[Path, typer.Argument(help="A table of outputs, with a row per run.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="Where to save the emulator.")],
    model: Annotated[str, typer.Option(help=MODEL_HELP)] = "auto",
    method: Annotated[
        str, typer.Option(help="nuts, or a point fit: map, mle, loo or staged.")
    ] = "nuts",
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
    chains: Annotated[int | None, typer.Option(help="The number of NUTS chains.")] = None,
    warmup: Annotated[int | None, typer.Option(help="Tuning steps in each chain.")] = None,
    draws: Annotated[int | None, typer.Option(help="Draws kept from each chain.")] = None,
    target_accept: Annotated[
        float | None, typer.Option(help="Raise it against divergences.")
    ] = None,
    starts: Annotated[int | None, typer.Option(help="Starting points for the optimiser.")] = None,
) -> None:
    """Fit an emulator to an ensemble, and save it."""
    from bayesemu.data.files import check_writable

    check_writable(output, [inputs, outputs])
    X, Y = be.read_ensemble(inputs, outputs)
    settings = assignments("--option", option) | _given(kernel=kernel, trend=_trend(trend))
    if fix:
        settings["fixed"] = assignments("--fix", fix)
    options = _given(
        chains=chains, warmup=warmup, draws=draws, target_accept=target_accept, starts=starts
    )
    fitter = be.fit if model == "auto" and not settings else _model(model, settings, X, Y).fit
    emulator = fitter(X, Y, method=method, seed=seed, **options)
    emulator.save(output)
    print(f"{emulator}\nSaved to {output}")


def _given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def _trend(text: str | None) -> str | list[str] | None:
    if text is None or not ("," in text or text == "1"):
        return text
    return [term.strip() for term in text.split(",") if term.strip()]


def _model(name: str, settings: dict[str, Any], X: Any, Y: Any) -> "be.Model":
    from dataclasses import replace

    from bayesemu.analysis.choice import choose
    from bayesemu.data.runs import gather
    from bayesemu.zoo import MODELS

    check_choice("model", name, ["auto", *MODELS])
    return (
        replace(choose(gather(X, Y))[0], **settings) if name == "auto" else MODELS[name](**settings)
    )


def predict(
    emulator: SavedEmulator,
    inputs: Annotated[Path, typer.Argument(help="A table of new inputs, with a row per run.")],
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="A CSV file. Without it, print the table.")
    ] = None,
    level: Level = 0.95,
    noise: Annotated[bool, typer.Option(help="Include the nugget in the error bars.")] = True,
) -> None:
    """Predict new runs, as a tidy table: run, the outputs' labels, mean, sd, lower and upper."""
    from bayesemu.data.export import write_csv
    from bayesemu.data.files import check_writable
    from bayesemu.data.tables import read_table

    check_share("--level", level)
    if output is not None:
        check_writable(output, [emulator, inputs])
    fitted = be.load(emulator)
    prediction = fitted.predict(read_table(inputs, wanted=fitted.X.columns), noise=noise)
    results = prediction.to_dataset(level).reset_coords(drop=True)
    write_csv(results.to_dataframe(prediction.mean.dims).reset_index(), output)
    if output is not None:
        print(f"{prediction!r}".partition(":")[0], f"written to {output}")
