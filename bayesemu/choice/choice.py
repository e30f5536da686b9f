"""Choose a model for an ensemble, and fit it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bayesemu import rules
from bayesemu.choice import contest, default
from bayesemu.choice.contest import Outcome
from bayesemu.choice.guiding import guided_if_as_good
from bayesemu.choice.sharing import shared_if_better
from bayesemu.choice.smoothness import smoother_if_better
from bayesemu.data.inputs import with_categories
from bayesemu.data.naming import described
from bayesemu.data.outputs import TIME_NAMES
from bayesemu.data.runs import Runs, gather
from bayesemu.emulator import fitting
from bayesemu.emulator.emulator import Emulator
from bayesemu.emulator.model import Model
from bayesemu.errors import counted, noting_warnings
from bayesemu.inference.options import (
    BY_LAPLACE,
    METHODS,
    NUTS_OPTIONS,
    Candidate,
    Choice,
    FitOptions,
    read_options,
)
from bayesemu.inference.progress import progress_bar
from bayesemu.io.gradients import with_any_gradients
from bayesemu.limits import MOST_ROWS, check_fit
from bayesemu.numerics.kronecker import find_grid
from bayesemu.posterior.stacked import StackedPosterior
from bayesemu.posterior.tree import find
from bayesemu.runtime import blas_threads, first_alone, float64, using
from bayesemu.zoo import (
    ByOutput,
    DeepEnsemble,
    FieldPCA,
    LocalGP,
    MultiFidelity,
    NuggetGP,
    Replicated,
    SeriesGP,
    SharedComponents,
    TProcess,
)
from bayesemu.zoo.replicated.points import is_stochastic, points_of

LOCAL = "With so many runs, LocalGP takes the place of exact algebra."
FIDELITIES = (
    "The outputs are alike, and some have far fewer runs, so they are taken for versions of one "
    "simulator."
)


def fit(
    X: Any,
    Y: Any,
    *,
    method: str = "auto",
    seed: int = 0,
    known_variance: Any = None,
    gradients: Any = None,
    categorical: Sequence[str] | None = None,
    limits: Any = None,
    fill_values: Any = None,
    name: str | None = None,
    units: str | Mapping[str, str] | None = None,
    widen_beyond: bool = True,
    couple_outputs: bool = True,
    chains: int | None = None,
    warmup: int | None = None,
    draws: int | None = None,
    target_accept: float | None = None,
    max_rounds: int | None = None,
    starts: int | None = None,
    progress: bool | None = None,
    executor: Any = None,
    **options: Any,
) -> Emulator:
    """Fit the emulator that suits the ensemble. `emulator.reason` says what was done.

    Args:
        X: The inputs (run, input): a table, a dict or an array.
        Y: The outputs (run, ...): numbers, series or maps.
        method: "auto" samples by NUTS where that is cheap, and otherwise is "laplace", which
            fits a stack of models that learn the simulator's shape. The other methods of
            `Model.fit` take the one model that best predicts runs that are left out, which under
            "nuts" may be `AdaptiveGP`. Any option of NUTS implies "nuts".
        seed: Fixes the random numbers.
        known_variance: The variance of each run's own noise, like Y.
        gradients: The outputs' derivatives by the inputs: a table like X, a dict of those by
            output, an array (run, input[, output]), or one table with columns such as
            "dlift_dspan". A table may be a file's path. Runs and inputs may be left out, or NaN.
        categorical: The inputs whose numbers only label their levels. Text, True and False, and
            pandas' categories need no declaring.
        limits: What the outputs cannot pass: (low, high) with None for an open end, or a dict of
            those by output. Without them, an output whose runs pile up against 0, 1 or 100 gets
            that limit, and counts stay at or above 0.
        fill_values: The numbers that mark a missing value or a failed run. By default the usual
            ones, such as -9999, are recognised. With [], every number is data.
        name: What plots and reports call the output.
        units: The outputs' units, or a dict of them by output.
        widen_beyond: Whether error bars grow outside the runs' range, beyond the model's own.
        couple_outputs: Whether outputs that were fitted apart err together, as their left-out
            errors do (a Gaussian copula).
        chains: The number of NUTS chains. This and the next four have the defaults of
            `Model.fit`.
        warmup: The tuning steps in each chain.
        draws: The draws that each chain keeps.
        target_accept: Raise it towards 1 against divergences.
        max_rounds: The most rounds of draws, for chains that mix slowly.
        starts: The starting points of the search for the mode. By default 4, and in a stack from
            6 for a small ensemble down to 1.
        progress: Whether to show a bar. By default, only in a terminal or a notebook.
        executor: A pool or a Dask client to work on, in place of local threads.
        **options: There are no others. A mistyped one gets a suggestion.

    Returns:
        The fitted emulator.

    Examples:
        >>> be.fit(X, y, method="map", name="warming", units="K")
    """
    given: dict[str, Any] = {"chains": chains, "warmup": warmup, "draws": draws, "starts": starts}
    given |= {"target_accept": target_accept, "max_rounds": max_rounds}
    options |= {key: each for key, each in given.items() if each is not None}
    options |= {"widen_beyond": widen_beyond, "couple_outputs": couple_outputs}
    common = {"method": method, "seed": seed, "progress": progress, **options}
    settings = read_options(common, ("auto", *METHODS))
    runs = gather(with_categories(X, categorical), Y, known_variance=known_variance)
    runs = described(runs, name, units, limits, fill_values, guess=True)
    runs = with_any_gradients(runs, gradients)
    asked = any(each in options for each in NUTS_OPTIONS)
    fitting.check_finished(by_shape(runs)[0], runs)
    if runs.gradients is not None:
        with using(executor):
            return _fit_gradients(runs, settings, starts, asked)
    # With replicates, the model is chosen for their means.
    stochastic = isinstance(by_shape(runs)[0], TProcess | SeriesGP) and is_stochastic(runs)
    points = points_of(runs).means if stochastic else runs
    count = default.count_runs(points)
    note = ""
    levels = () if stochastic else default.fidelities(runs)
    if method == "auto":
        most = rules.MOST_FIDELITIES_SAMPLED if levels else rules.MOST_SAMPLED
        sampled = asked or count <= most
        settings = replace(settings, method="nuts" if sampled else "laplace")
        if sampled and not asked:
            note = " With so few runs, NUTS is cheap."
    with using(executor):
        if settings.method == "laplace":
            note = BY_LAPLACE
            plain = default.can_stack(runs) and not levels
            if count > rules.MOST_SAMPLED and plain and not _is_large_grid(points):
                return _fit_stack(runs, points, settings, starts)
        model, choice = (
            (MultiFidelity(levels=levels), Choice(FIDELITIES))
            if levels
            else choose(points, settings)
        )
        model = Replicated(model) if stochastic else model
        choice = choice._replace(reason=choice.reason + note)
        return fitting.fit_emulator(model, runs, settings, choice)


def _fit_gradients(runs: Runs, options: FitOptions, starts: int | None, asked: bool) -> Emulator:
    """Each derivative adds a row to the covariance matrix, so NUTS is used only on request."""
    if options.method == "auto":
        options = replace(options, method="nuts" if asked else "laplace")
    note = BY_LAPLACE * (options.method == "laplace")
    count = default.count_runs(runs)
    if note and count >= rules.LEAST_STACKED_GRADIENTS and default.can_stack(runs):
        return _fit_stack(runs, runs, options, starts)
    model, shape = by_shape(runs)
    if count + rules.MOST_DERIVATIVES > MOST_ROWS and runs.known_variance is None:
        model = DeepEnsemble()
    return fitting.fit_emulator(model, runs, options, Choice(shape + note))


def _fit_stack(runs: Runs, points: Runs, options: FitOptions, starts: int | None) -> Emulator:
    options = replace(options, starts=starts or default.starts_for(points))
    plain, shape = by_shape(replace(points, known_variance=None))
    model = default.stack_for(points, plain, networks=points is runs)
    model = model if points is runs else Replicated(model)
    model, fitted = shared_if_better(model, runs, options)
    model, fitted, start = guided_if_as_good(model, fitted, options)
    posterior, notes = fitting.fit_checked(model, runs, options, start, fitted)
    model, posterior = smoother_if_better(model, posterior, options)
    candidates = tuple(
        Candidate(stack.runs.name, name, float(score), bool(weight))
        for stack in find(posterior, StackedPosterior).values()
        for name, weight, score in zip(stack.names, stack.weights, stack.scores, strict=True)
    )
    words = [shape]
    if default.count_runs(points) > rules.MOST_EXACT:
        words.append(LOCAL)
    if isinstance(model, SharedComponents):
        count = len(model.outputs or ())
        words.append(f"{count} of them are best predicted from components that they share.")
    if candidates:
        words.append(
            "Models were weighed, and their error bars set, on runs that did not tune them "
            "(stacking and recalibration, by cross-validation)."
        )
    reason = " ".join(words) + BY_LAPLACE
    return fitting.emulator_of(model, posterior, options, Choice(reason, candidates), notes)


def _is_large_grid(runs: Runs) -> bool:
    return runs.count > MOST_ROWS and not runs.inputs.levels and find_grid(runs.x) is not None


def _in_words(axis: str) -> str:
    is_time = axis.casefold() in TIME_NAMES
    return f"Each run is a {'time series' if is_time else f'curve over {axis}'}."


def by_shape(runs: Runs) -> tuple[Model, str]:
    """Return the stationary model for this shape of ensemble, and that shape in words."""
    layout = runs.layout
    inputs = len(runs.inputs.names)
    others = [dim for dim in layout.dims if dim not in (layout.time, "output")]
    usable = default.count_runs(runs)
    needed = max(rules.RUNS_PER_DEFAULT_TERM * (inputs + 1), rules.LEAST_FOR_LINEAR_TREND)
    trend = "linear" if usable >= needed else "constant"
    if runs.known_variance is not None:
        return NuggetGP(trend=trend), "The runs have known noise."
    if others and (layout.cells.ndim > 1 or layout.cells.size > rules.MOST_CELLS_APART):
        return FieldPCA(model=TProcess(trend=trend)), "Each run is a field."
    if layout.time is not None and layout.cells.sizes[layout.time] > 1:
        return SeriesGP(trend=trend), _in_words(layout.time)
    return TProcess(trend=trend), f"Each run has {counted(layout.cells.size, 'output')}."


@float64()
def choose(runs: Runs, options: FitOptions) -> tuple[Model, Choice]:
    model, shape = by_shape(runs)
    if _is_large_grid(runs) and not isinstance(model, FieldPCA):
        product: dict[str, Any] = {"kernel": "squared_exponential"}
        reason = "The runs fill a grid so large that the kernel must be a product over the inputs."
        return replace(model, **product), Choice(f"{shape} {reason}")
    if default.count_runs(runs) > MOST_ROWS and runs.known_variance is None:
        local = replace(model, model=LocalGP()) if isinstance(model, FieldPCA) else LocalGP()
        return local, Choice(f"{shape} {LOCAL}")
    with noting_warnings(silent=True), blas_threads(1):  # The fit itself raises any warning.
        pieces = [piece for _, _, piece in fitting.split(model, runs)]
        for piece in pieces:
            check_fit(piece.count)
        # Fields keep to one model, whose emulator has `at`. So do pieces that are not outputs.
        by_output = tuple(pieces[0].place) == ("output",) and not isinstance(model, FieldPCA)
        apart = len(pieces) == 1 or by_output
        if apart:
            outcomes = _hold_contests(model, pieces, options)
        else:
            outcomes = [contest.select(model, _pooled(runs, pieces), options, rivals=False)]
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
            outcome = contest.select(model, piece, options, rivals=True)
            if options.method == "nuts" and _may_sample_shape(model, piece):
                outcome = contest.against_adaptive(outcome, piece, options)
            advance(1)
            return outcome

        return first_alone(hold, pieces)


def _may_sample_shape(model: Model, runs: Runs) -> bool:
    sized = rules.MOST_SAMPLED < runs.count <= rules.MOST_SHAPE_SAMPLED
    return sized and isinstance(model, TProcess | SeriesGP)


def _pooled(runs: Runs, pieces: list[Runs]) -> Runs:
    """Return the runs that every piece can use."""
    present = [runs.keys.isin(piece.keys) for piece in pieces if piece.count]
    usable = np.all(present or [[False]], axis=0)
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
