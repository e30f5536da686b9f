"""Choose a model for an ensemble, and fit it."""

from dataclasses import replace
from typing import Any

import numpy as np

from bayesemu.choice import contest
from bayesemu.choice.contest import Outcome
from bayesemu.data.runs import Runs, gather
from bayesemu.emulator import fitting
from bayesemu.emulator.emulator import Emulator
from bayesemu.emulator.model import Model
from bayesemu.errors import counted, noting_warnings
from bayesemu.inference.options import METHODS, Candidate, Choice, FitOptions, read_options
from bayesemu.inference.progress import progress_bar
from bayesemu.limits import MOST_ROWS, check_fit
from bayesemu.numerics.kronecker import find_grid
from bayesemu.runtime import blas_threads, float64, in_threads, using
from bayesemu.zoo import ByOutput, FieldPCA, NuggetGP, SeriesGP, TProcess

# Before any evidence, a linear trend is used when it leaves this many runs for each of its terms.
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
    """Try models by quick fits, and fit the one that best predicts runs that are left out.

    `emulator.reason` says why it was chosen, and `emulator.candidates` what else was tried. The
    arguments are those of `Model.fit`. `method="map"` is the quick route.
    """
    settings = read_options({"method": method, "seed": seed, **options}, METHODS)
    runs = gather(X, Y, known_variance=known_variance)
    with using(executor):
        model, choice = choose(runs, settings)
        return fitting.fit_emulator(model, runs, settings, choice)


def by_shape(runs: Runs) -> tuple[Model, str]:
    """The model to start from, and what kind of ensemble calls for it."""
    layout, inputs = runs.layout, len(runs.inputs.names)
    others = [dim for dim in layout.dims if dim not in (layout.time, "output")]
    usable = int(np.isfinite(runs.y).any(axis=1).sum())
    trend = "linear" if usable >= max(RUNS_PER_TERM * (inputs + 1), 8) else "constant"
    if runs.known_variance is not None:
        return NuggetGP(trend=trend), "The runs have known noise."
    if others and (layout.cells.ndim > 1 or layout.cells.size > MOST_APART):
        return FieldPCA(model=TProcess(trend=trend)), "Each run is a field."
    if layout.time is not None and layout.cells.sizes[layout.time] > 1:
        return SeriesGP(trend=trend), "Each run is a time series."
    return TProcess(trend=trend), f"Each run has {counted(layout.cells.size, 'output')}."


@float64()
def choose(runs: Runs, options: FitOptions) -> tuple[Model, Choice]:
    model, shape = by_shape(runs)
    if runs.count > MOST_ROWS and not isinstance(model, FieldPCA) and find_grid(runs.x):
        product: dict[str, Any] = {"kernel": "squared_exponential"}
        reason = "The runs fill a grid so large that the kernel must be a product over the inputs."
        return replace(model, **product), Choice(f"{shape} {reason}")
    with noting_warnings(silent=True), blas_threads(1):  # The fit itself raises any warning.
        pieces = [piece for _, _, piece in fitting.split(model, runs)]
        for piece in pieces:
            check_fit(piece.count)
        # Fields keep to one model, whose emulator has `at`. So do pieces that are not outputs.
        apart = len(pieces) == 1 or (
            tuple(pieces[0].place) == ("output",) and not isinstance(model, FieldPCA)
        )
        outcomes = (
            _hold_contests(model, pieces, options)
            if apart
            else [contest.hold(model, _pooled(runs, pieces), options, rivals=False)]
        )
    names = [piece.name if apart else "" for piece in pieces]
    candidates = tuple(
        Candidate(name, repr(entry.model), entry.log_density, entry.model == outcome.winner)
        for name, outcome in zip(names, outcomes, strict=False)
        for entry in outcome.entries
    )
    winners = {name: outcome.winner for name, outcome in zip(names, outcomes, strict=False)}
    model = outcomes[0].winner if len(set(winners.values())) == 1 else ByOutput(models=winners)
    return model, Choice(f"{shape} {_evidence(outcomes)}", candidates)


def _hold_contests(model: Model, pieces: list[Runs], options: FitOptions) -> list[Outcome]:
    with progress_bar("Choosing a model", len(pieces), options.progress) as advance:

        def hold(piece: Runs) -> Outcome:
            outcome = contest.hold(model, piece, options, rivals=True)
            advance(1)
            return outcome

        return [hold(pieces[0]), *in_threads(hold, pieces[1:])]  # The first compiles for the rest.


def _pooled(runs: Runs, pieces: list[Runs]) -> Runs:
    """The runs that every piece can use."""
    usable = np.all(
        [runs.keys.isin(piece.keys) for piece in pieces if piece.count] or [[False]], axis=0
    )
    return runs.take(np.flatnonzero(usable))


def _evidence(outcomes: list[Outcome]) -> str:
    tried = sum(len(outcome.entries) for outcome in outcomes)
    if not tried:
        return "The runs are too few, or too alike, to choose between models."
    which = "each output's own" if len(outcomes) > 1 else "this one"
    return (
        f"Of {counted(tried, 'model')} tried, none was clearly better than {which} at predicting "
        "runs that were left out."
    )
