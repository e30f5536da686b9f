"""`bayesemu validate` and `bayesemu report`."""

import json
import math
from pathlib import Path
from typing import Annotated, Any

import typer

import bayesemu as be
from bayesemu.cli.arguments import (
    FillValues,
    Finished,
    Key,
    Level,
    OutputColumns,
    SavedEmulator,
    Scheduler,
    Seed,
    Variable,
    check_outputs,
    connected,
    load_emulator,
    output_flag,
    read_runs,
    show_table,
)
from bayesemu.cli.flags import in_flags
from bayesemu.errors import InputError

TestInputs = Annotated[Path | None, typer.Argument(help="The inputs of a test set, if any.")]
TestOutputs = Annotated[Path | None, typer.Argument(help="The outputs of that test set.")]
Folds = Annotated[int | None, typer.Option(help="Fit again on this many random folds.")]
Groups = Annotated[
    Path | None, typer.Option(help="Fit again without each group: a table of run and group number.")
]


def _validation(
    files: tuple[Path, Path | None, Path | None, Path | None],
    output: Path | None,
    folds: int | None,
    level: float,
    seed: int,
    reading: tuple[Any, ...],
    scheduler: str | None,
) -> tuple["be.Emulator", "be.Validation"]:
    from bayesemu.io.tables import read_table

    saved, inputs, outputs, groups = files
    if inputs is not None and outputs is None and reading[0] is None and reading[2] is None:
        raise InputError("A test set needs two files. Give its inputs and then its outputs.")
    if sum(each is not None for each in (inputs, folds, groups)) > 1:
        raise InputError("Give only one of a test set, --folds and --groups.")
    check_outputs([output], files)
    emulator = load_emulator(saved)
    if inputs is not None:
        runs = read_runs(inputs, None if outputs is None else [outputs], *reading)
        return emulator, emulator.validate(*runs, level=level, fill_values=reading[1] or None)
    labels = None
    if groups is not None:
        table = read_table(groups)
        if table.shape[1] != 1:
            raise InputError(f"{groups} must have one column besides the run: its group's number.")
        labels = table.iloc[:, 0]
    with connected(scheduler) as executor:
        if folds is None and groups is None:
            return emulator, emulator.check(level=level, seed=seed, executor=executor)
        count = 2 if folds is None else folds
        return emulator, emulator.cross_validate(
            count, groups=labels, level=level, seed=seed, executor=executor
        )


def validate(
    emulator: SavedEmulator,
    inputs: TestInputs = None,
    outputs: TestOutputs = None,
    folds: Folds = None,
    groups: Groups = None,
    json_file: Annotated[Path | None, typer.Option("--json", help="Also write JSON here.")] = None,
    strict: Annotated[
        bool, typer.Option("--strict", help="Exit with status 1 unless the verdict passes.")
    ] = False,
    level: Level = 0.95,
    seed: Seed = 0,
    output_columns: OutputColumns = None,
    fill_value: FillValues = None,
    variable: Variable = None,
    key: Key = None,
    finished: Finished = None,
    scheduler: Scheduler = None,
) -> None:
    """Check the error bars, on runs that are left out or on a test set."""
    from bayesemu.io.files import replacing
    from bayesemu.validation.validation import distances_of, scored_of

    files = (emulator, inputs, outputs, groups)
    reading = (output_columns, fill_value, variable, key, finished)
    _, validation = _validation(files, json_file, folds, level, seed, reading, scheduler)
    verdict = validation.verdict(seed=seed)
    scores = scored_of(validation).table()
    print(f"{scored_of(validation).heading()}, with {100 * level:g}% intervals")
    show_table(scores)
    distances = distances_of(validation) if validation.kind == "test-set" else None
    if distances is not None:
        show_table(distances)
    print(in_flags(verdict))
    if json_file is not None:
        worst = math.nan if validation.pareto_k is None else float(validation.pareto_k.max())
        document = {
            "kind": validation.kind,
            "level": level,
            **_plain(validation.scores().expand_dims(output=["all"]).to_dataframe())["all"],
            "outputs": _plain(scores if distances is None else scores.join(distances)),
            "pareto_k": None if math.isnan(worst) else min(worst, 1e300),
            "verdict": {
                "status": verdict.status,
                "passed": verdict.passed,
                "conclusive": verdict.conclusive,
                "findings": [each._asdict() for each in verdict.findings],
                "notes": verdict.notes,
            },
        }
        with replacing(json_file) as temporary:
            temporary.write_text(json.dumps(document, indent=2, allow_nan=False) + "\n")
    if strict and not verdict.passed:
        raise typer.Exit(1)


def _plain(table: Any) -> dict[str, dict[str, float | None]]:
    """JSON has no NaN."""
    return {
        str(name): {key: value if abs(value) < float("inf") else None for key, value in row.items()}
        for name, row in table.to_dict("index").items()
    }


def report(
    emulator: SavedEmulator,
    inputs: TestInputs = None,
    outputs: TestOutputs = None,
    output: Annotated[
        Path | None, output_flag("The page. By default, the emulator's name with .html.")
    ] = None,
    folds: Folds = None,
    groups: Groups = None,
    level: Level = 0.95,
    seed: Seed = 0,
    output_columns: OutputColumns = None,
    fill_value: FillValues = None,
    variable: Variable = None,
    key: Key = None,
    finished: Finished = None,
    scheduler: Scheduler = None,
) -> None:
    """Write one HTML page: whether to trust it, how good it is, and which inputs matter."""
    page = output or emulator.parent / f"{emulator.stem}.html"
    files = (emulator, inputs, outputs, groups)
    reading = (output_columns, fill_value, variable, key, finished)
    fitted, validation = _validation(files, page, folds, level, seed, reading, scheduler)
    be.write_report(fitted, page, validation=validation, title=f"Emulator report: {emulator.name}")
    print(f"Wrote {page}")
