"""Fit an ensemble piece by piece, on threads or on an executor.

A piece is a set of cells that one model fits together: one output, one series or one map.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from bayesemu.data.runs import Runs
from bayesemu.data.unfinished import refuse_short_runs
from bayesemu.emulator.binding import Binding, Densities, TransformedBinding, latent_runs
from bayesemu.emulator.description import Description, walk
from bayesemu.errors import Unfittable, counted, listing, noting_warnings, warn
from bayesemu.fits.start import AFRESH, Start, saved
from bayesemu.inference.options import BY_USER, Choice, FitOptions
from bayesemu.inference.progress import progress_bar
from bayesemu.posterior.beyond import allowing_beyond
from bayesemu.posterior.copula import Coupled
from bayesemu.posterior.joined import Joined, Piece
from bayesemu.posterior.posterior import Posterior
from bayesemu.runtime import blas_for, current_executor, distribute, first_alone, float64
from bayesemu.validation.screening import screen, warn_without_skill

Fitted = Mapping[str, Posterior]  # Pieces that need no fitting, by their names.


def split(model: Description, runs: Runs) -> list[tuple[np.ndarray, np.ndarray, Runs]]:
    """Return the rows, the cells and the usable runs of each piece that is fitted by itself."""
    pieces = []
    for cells, piece in model._pieces(runs):
        rows = np.flatnonzero(model._for(piece)._usable(piece))
        pieces.append((rows, cells, piece if rows.size == runs.count else piece.take(rows)))
    lost = [np.setdiff1d(np.arange(runs.count), rows) for rows, _, _ in pieces if rows.size]
    if (dropped := np.unique(np.concatenate([[], *lost])).astype(int)).size:
        same = all(each.size == dropped.size for each in lost)
        warn(
            f"Left out {counted(dropped.size, 'run')} with missing or infinite outputs: "
            f"{listing(runs.keys[dropped], 40)}."
            + ("" if same else " Each output keeps the runs that it has.")
        )
    return pieces


def check_finished(model: Description, runs: Runs, first: int = 0) -> None:
    """Refuse series that stop early, from the `first` run on, unless the model can use them."""
    for _, piece in model._pieces(runs) if np.isnan(runs.y[first:]).any() else ():
        unused = ~model._for(piece)._usable(piece)
        refuse_short_runs(piece, unused & (np.arange(runs.count) >= first))


def _attempt(step: Callable[..., Any], *arguments: Any) -> tuple[Any, list[str]]:
    """Return the step's result or its Unfittable error, and its warnings for the caller."""
    with noting_warnings(silent=True) as notes:
        try:
            return step(*arguments), notes
        except Unfittable as error:
            return error, notes


def bind(model: Description, runs: Runs) -> Binding:
    model = model._for(runs)
    if not model._takes_gradients:  # In a stack, other members use them.
        runs = replace(runs, gradients=None)
    binding = model._binding(model, latent_runs(model.transform, runs))
    return TransformedBinding(model, runs, binding) if model.transform else binding


def prepare(model: Description, runs: Runs) -> Binding:
    """Bind one piece, and check that it can be fitted."""
    if not runs.count:
        raise Unfittable(
            f"No run has finite values of {runs.name or 'all the outputs'}. Remove what is missing "
            "in every run."
        )
    model._for(runs)._check_size(runs)
    binding = bind(model, runs)
    binding.check()
    return binding


def _fit_elsewhere(
    model: Description, options: FitOptions, task: tuple[Start, Runs]
) -> tuple[Any, list[str]]:
    """Fit on a worker. The result is plain data, since compiled code cannot be pickled."""
    start, runs = task
    with blas_for(runs.count):
        return _attempt(lambda: prepare(model, runs).fit(options, start).to_tree())


def _fit_pieces(
    model: Description, runs: Runs, options: FitOptions, start: Start, whole: bool, fitted: Fitted
) -> Joined:
    """Fit every piece. A piece that fails is left out with a warning, or raises if `whole`."""
    pieces = split(model, runs)
    results = dict[int, Any]()

    def keep(at: int, result: Any, notes: list[str]) -> None:
        results[at] = result
        for note in notes:
            warn(note)
        if isinstance(result, Unfittable) and (whole or len(pieces) == 1):
            raise result

    def remaining() -> list[int]:
        alive = [at for at, result in results.items() if not isinstance(result, Unfittable)]
        if not alive:
            raise results[0]
        return alive

    # Every piece is checked before the first is fitted.
    for at, (_, _, piece) in enumerate(pieces):
        keep(at, *_attempt(prepare, model, piece))
    results |= {at: fitted[one.name] for at, (*_, one) in enumerate(pieces) if one.name in fitted}
    ready = [at for at in remaining() if isinstance(results[at], Binding)]
    starts = {at: start.of_piece(at, pieces[at][2]) for at in ready}
    quiet = replace(options, progress=False)
    if len(ready) <= 1:
        for at in ready:
            keep(at, *_attempt(results[at].fit, options, starts[at]))
    elif current_executor() is not None:
        tasks = [(starts[at], pieces[at][2]) for at in ready]
        trees = distribute(partial(_fit_elsewhere, model, quiet), tasks)
        for at, (tree, notes) in zip(ready, trees, strict=True):
            if isinstance(tree, Unfittable):
                keep(at, tree, notes)
            else:
                keep(at, _attempt(results[at].fit, options, saved(tree))[0], notes)
    else:
        label = f"Fitting {counted(len(ready), next(iter(pieces[0][2].place)))}"
        with progress_bar(label, len(ready), options.progress) as advance:

            def fit(at: int) -> tuple[Any, list[str]]:
                result = _attempt(results[at].fit, quiet, starts[at])
                advance(1)
                return result

            attempts = first_alone(fit, ready)  # The first's chains or starts use the cores.
        for at, result in zip(ready, attempts, strict=True):
            keep(at, *result)

    kept = remaining()
    for at in sorted(set(results) - set(kept)):
        warn(f"Could not fit {pieces[at][2].name}, which will be predicted as NaN. {results[at]}")
    joined = [Piece(*one[:2], results[at]) if at in kept else None for at, one in enumerate(pieces)]
    return Joined(runs, joined)


@float64()
def fit_checked(
    model: Description,
    runs: Runs,
    options: FitOptions,
    start: Start = AFRESH,
    fitted: Fitted | None = None,
) -> tuple[Joined, list[str]]:
    """Screen the runs, fit them and check convergence. Return the posterior and the warnings."""
    with noting_warnings() as notes, blas_for(runs.count):
        screen(runs)
        posterior = _fit_pieces(model, runs, options, start, False, fitted or {})
        warn_without_skill(posterior)
        convergence = posterior.estimates.convergence()
        if convergence and (found := convergence.complaints()):
            warn(" ".join(found))
    return posterior, notes


@float64()
def fit_inside(
    model: Description, runs: Runs, options: FitOptions, start: Start = AFRESH
) -> Joined:
    """Fit as a step of a larger fit, which needs every piece and makes the checks itself."""
    with blas_for(runs.count):
        return _fit_pieces(model, runs, options, start, True, {})


def fit_emulator(
    model: Description,
    runs: Runs,
    options: FitOptions,
    choice: Choice = BY_USER,
    start: Start = AFRESH,
) -> Any:
    posterior, notes = fit_checked(model, runs, options, start)
    return emulator_of(model, posterior, options, choice, notes)


def with_allowances(posterior: Joined, options: FitOptions) -> Joined:
    """Couple the outputs and widen the error bars beyond the runs, if the options ask."""
    kind = Coupled if options.couple_outputs else Joined
    whole = kind(posterior.runs, posterior.attempted)
    return whole.mapped(allowing_beyond) if options.widen_beyond else whole


def fit_fold(model: Description, options: FitOptions, runs: Runs) -> tuple[Joined, list[str]]:
    posterior, notes = fit_checked(model, runs, options)
    return with_allowances(posterior, options), notes


def emulator_of(
    model: Description,
    posterior: Joined,
    options: FitOptions,
    choice: Choice = BY_USER,
    notes: Sequence[str] = (),
) -> Any:
    posterior = with_allowances(posterior, options)
    classes = tuple(dict.fromkeys(each._emulator for each in walk(model)))
    return _with_all_extras(classes)(model, posterior, options, choice, notes)


@cache
def _with_all_extras(classes: tuple[type, ...]) -> type:
    """Combine the emulator classes of nested models, so that all their methods are offered."""
    bases = [one for one in classes if not any(one in other.__mro__[1:] for other in classes)]
    if len(bases) == 1:
        return bases[0]
    return type(bases[0].__name__, tuple(bases), {"__doc__": bases[0].__doc__})


def restore(model: Description, runs: Runs, options: FitOptions, trees: Sequence[Any]) -> Joined:
    """Rebuild a posterior from each piece's saved tree, which is None for an unfitted piece."""
    with noting_warnings(silent=True):
        pieces = [
            tree and Piece(rows, cells, bind(model, piece).fit(options, saved(tree)))
            for (rows, cells, piece), tree in zip(split(model, runs), trees, strict=True)
        ]
    return Joined(runs, pieces)


def densities(model: Description, runs: Runs) -> Densities:
    """Return the NumPyro model of each piece, by its name."""
    bindings = [bind(model, piece) for _, _, piece in split(model, runs)]
    return {name: density for each in bindings for name, density in each.densities().items()}
