"""Choose a model for an ensemble."""

from typing import Any

from bayesemu.data.runs import Runs, gather
from bayesemu.emulator.emulator import Emulator
from bayesemu.emulator.model import Model
from bayesemu.emulator.options import METHODS, read_options
from bayesemu.errors import counted
from bayesemu.runtime import using
from bayesemu.zoo import FieldPCA, NuggetGP, SeriesGP, TProcess

# A linear trend is used when it leaves at least this many runs for each of its terms.
RUNS_PER_TERM = 3
MOST_APART = 40


def fit(
    X: Any,
    Y: Any,
    *,
    method: str = "nuts",
    seed: int = 0,
    known_variance: Any = None,
    executor: Any = None,
    **options: Any,
) -> Emulator:
    """Choose a model by the shape of Y, and fit it. `emulator.reason` says why it was chosen.

    The arguments are those of `Model.fit`.
    """
    settings = read_options({"method": method, "seed": seed, **options}, METHODS)
    runs = gather(X, Y, known_variance=known_variance)
    model, reason = choose(runs)
    with using(executor):
        return model._fit(runs, settings, reason)


def choose(runs: Runs) -> tuple[Model, str]:
    layout, inputs = runs.layout, len(runs.inputs.names)
    others = [dim for dim in layout.dims if dim != layout.time]
    usable = int((runs.y == runs.y).any(axis=1).sum())
    trend = "linear" if usable >= max(RUNS_PER_TERM * (inputs + 1), 8) else "constant"
    detail = (
        "" if trend == "linear" else f" {counted(usable, 'run')} are too few for a linear trend."
    )
    if runs.known_variance is not None:
        return NuggetGP(trend=trend), f"Chose NuggetGP because the runs have known noise.{detail}"
    if [dim for dim in others if dim != "output"] and (
        layout.cells.ndim > 1 or layout.cells.size > MOST_APART
    ):
        return FieldPCA(
            model=TProcess(trend=trend)
        ), f"Chose FieldPCA because each run is a field.{detail}"
    if layout.time is not None and layout.cells.sizes[layout.time] > 1:
        return SeriesGP(trend=trend), f"Chose SeriesGP because each run is a time series.{detail}"
    count = layout.cells.size
    shape = "one output" if count == 1 else f"{count} separate outputs, each fitted by itself"
    return TProcess(trend=trend), f"Chose TProcess because each run has {shape}.{detail}"
