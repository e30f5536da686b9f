"""Fit the pieces of an ensemble, here or on an executor, keeping those that succeed."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bayesemu.data.runs import Runs
from bayesemu.emulator.description import Description
from bayesemu.errors import Unfittable, counted, listing, noting_warnings, warn
from bayesemu.inference.options import BY_USER, Choice, FitOptions
from bayesemu.inference.progress import progress_bar
from bayesemu.posterior.joined import Joined
from bayesemu.posterior.limited import joined
from bayesemu.posterior.logarithm import LogPosterior
from bayesemu.posterior.posterior import Placed, Posterior
from bayesemu.posterior.screening import screen, warn_without_skill
from bayesemu.runtime import blas_for, current_executor, float64, in_threads, spread


def usable(model: Description, piece: Runs) -> np.ndarray:
    return model._for(piece)._usable(piece)


def split(model: Description, runs: Runs) -> list[tuple[np.ndarray, np.ndarray, Runs]]:
    """The rows, the cells and the usable runs of each piece that is fitted by itself."""
    pieces = []
    for cells, piece in runs.split(model._together(runs.layout)):
        rows = np.flatnonzero(usable(model, piece))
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


def _attempt(step: Callable[..., Any], *arguments: Any) -> tuple[Any, list[str]]:
    """The result or the failure, and the warnings, which the caller raises in a fixed order."""
    with noting_warnings(silent=True) as notes:
        try:
            return step(*arguments), notes
        except Unfittable as error:
            return error, notes


def prepare(model: Description, runs: Runs) -> Callable[[FitOptions], Posterior]:
    """Check one piece now, and return the slow step that fits it."""
    if not runs.count:
        raise Unfittable(
            f"No run has finite values of {runs.name or 'all the outputs'}. Remove what is missing "
            "in every run."
        )
    model = model._for(runs)
    model._check_size(runs)
    fit = model._prepare(model._modelled(runs))
    return (lambda options: LogPosterior(runs, fit(options))) if model.transform else fit


def restore_piece(model: Description, runs: Runs, options: FitOptions, tree: Any) -> Posterior:
    model = model._for(runs)
    posterior = model._restore(model._modelled(runs), options, tree)
    return LogPosterior(runs, posterior) if model.transform else posterior


def _fit_elsewhere(model: Description, options: FitOptions, runs: Runs) -> tuple[Any, list[str]]:
    """As plain data, since compiled code cannot travel."""
    with blas_for(runs.count):
        return _attempt(lambda: prepare(model, runs)(options).to_tree())


def _fit_pieces(model: Description, runs: Runs, options: FitOptions, whole: bool) -> Joined:
    """Unless the `whole` is needed, an output that cannot be fitted is named and left out."""
    pieces, results = split(model, runs), dict[int, Any]()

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
    ready, quiet = remaining(), replace(options, progress=False)
    if len(ready) == 1:
        keep(ready[0], *_attempt(results[ready[0]], options))
    elif current_executor() is not None:
        trees = spread(partial(_fit_elsewhere, model, quiet), [pieces[at][2] for at in ready])
        for at, (tree, notes) in zip(ready, trees, strict=True):
            failed = isinstance(tree, Unfittable)
            keep(
                at,
                tree if failed else _attempt(restore_piece, model, pieces[at][2], options, tree)[0],
                notes,
            )
    else:
        label = f"Fitting {counted(len(ready), next(iter(pieces[0][2].place)))}"
        with progress_bar(label, len(ready), options.progress) as advance:

            def fit(at: int) -> tuple[Any, list[str]]:
                result = _attempt(results[at], quiet)
                advance(1)
                return result

            # The first compiles for the others. Its chains or starts use the cores meanwhile.
            fitted = [fit(ready[0]), *in_threads(fit, ready[1:])]
        for at, result in zip(ready, fitted, strict=True):
            keep(at, *result)

    kept = remaining()
    for at in sorted(set(results) - set(kept)):
        warn(f"Could not fit {pieces[at][2].name}, which will be predicted as NaN. {results[at]}")
    return joined(
        runs,
        [
            Placed(*piece[:2], results[at]) if at in kept else None
            for at, piece in enumerate(pieces)
        ],
    )


@float64()
def fit_checked(model: Description, runs: Runs, options: FitOptions) -> tuple[Joined, list[str]]:
    """A fit with every check of the runs and the chains, and the warnings that they raised."""
    with noting_warnings() as notes, blas_for(runs.count):
        screen(runs)
        posterior = _fit_pieces(model, runs, options, whole=False)
        warn_without_skill(posterior)
        if (convergence := posterior.convergence()) and (found := convergence.complaints()):
            warn(" ".join(found))
    return posterior, notes


@float64()
def fit_inside(model: Description, runs: Runs, options: FitOptions) -> Joined:
    """A fit within another, which needs every piece, and checks the runs and chains itself."""
    with blas_for(runs.count):
        return _fit_pieces(model, runs, options, whole=True)


def fit_emulator(
    model: Description, runs: Runs, options: FitOptions, choice: Choice = BY_USER
) -> Any:
    posterior, notes = fit_checked(model, runs, options)
    return emulator_of(model, posterior, options, choice, notes)


def emulator_of(
    model: Description,
    posterior: Joined,
    options: FitOptions,
    choice: Choice = BY_USER,
    notes: Sequence[str] = (),
) -> Any:
    return model._emulator(model, posterior, options, choice, notes)


def restore(model: Description, runs: Runs, options: FitOptions, trees: Sequence[Any]) -> Joined:
    """From the plain data of each piece. One that was not fitted has None."""
    with noting_warnings(silent=True):
        pieces = [
            tree and Placed(rows, cells, restore_piece(model, piece, options, tree))
            for (rows, cells, piece), tree in zip(split(model, runs), trees, strict=True)
        ]
    return joined(runs, pieces)


def piece_densities(model: Description, piece: Runs) -> dict[str, Callable[[], None]]:
    return model._for(piece)._densities(piece)


def densities(model: Description, runs: Runs) -> dict[str, Callable[[], None]]:
    """The NumPyro model of each piece, by its name."""
    return {
        name: density
        for _, _, piece in split(model, runs)
        for name, density in piece_densities(model, piece).items()
    }
