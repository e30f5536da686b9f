"""Faults of ensembles, looked for once on behalf of every model."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from bayesemu.data.runs import Runs
from bayesemu.errors import InputError, listing, warn
from bayesemu.posterior.joined import Joined
from bayesemu.process.parameters import Parameter
from bayesemu.process.regression import ROUNDING

REPEAT = 1e-9  # Runs closer than this share of every range are repeats.
MANY_INPUTS = 6
FEW_RUNS_PER_INPUT = 20
NO_SKILL = 0.95  # Left-out errors with this share of the runs' own spread.


def screen(runs: Runs) -> None:
    if constant := [runs.inputs.names[at] for at in np.flatnonzero(np.ptp(runs.x, axis=0) == 0)]:
        warn(f"Set aside the inputs that are the same in every run: {listing(constant, 40)}.")
    for name, levels in runs.inputs.levels.items():
        counts = np.bincount(runs.x[:, runs.inputs.names.index(name)].astype(int))
        if lone := [repr(one) for one, count in zip(levels, counts, strict=False) if count == 1]:
            warn(f"Only one run has {name} at {listing(lone)}. Check the spelling, or add runs.")
    warn_of_constants(runs)


def warn_of_constants(runs: Runs) -> None:
    if "output" in runs.layout.dims:
        high = np.fmax.reduce(runs.y, axis=0)
        low = np.fmin.reduce(runs.y, axis=0)
        still = high - low <= 4 * ROUNDING * np.abs(high)
        if names := [name for name, cells in runs.layout.by_output().items() if still[cells].all()]:
            warn(
                "These outputs are the same in every run, but for any rounding: "
                f"{listing(names, 40)}."
            )


def check_repeats(runs: Runs, parameters: Sequence[Parameter]) -> None:
    """Refuse different outputs at the same inputs, if the model has no noise."""
    for parameter in parameters:
        if parameter.name not in ("nugget", "noise_variance"):
            continue
        exact = np.ravel(~parameter.free() & (parameter.assemble({}, ()) == 0))
        if not exact.any():
            continue
        y = runs.y[:, exact] if exact.size == runs.y.shape[1] else runs.y
        reach = np.ptp(runs.x, axis=0)
        tree = KDTree((runs.x - runs.x[0]) / np.where(reach > 0, reach, 1))
        tolerance = 1e-6 * (np.nanmax(y) - np.nanmin(y))
        for pair in sorted(map(list, tree.query_pairs(REPEAT, np.inf))):
            noisy = runs.known_variance is not None and runs.known_variance[pair].any()
            if not noisy and (np.abs(y[pair[0]] - y[pair[1]]) > tolerance).any():
                raise InputError(
                    f"Runs {listing(runs.keys[pair])} have the same inputs but different outputs"
                    f"{runs.subject}, which {parameter.name}=0 forbids. Leave it free, or average "
                    "them."
                )


def warn_without_skill(posterior: Joined) -> None:
    """Warn if, with many inputs and few runs, those that matter may not have been found."""
    runs = posterior.runs
    inputs = int(np.count_nonzero(np.ptp(runs.x, axis=0)))
    poor = []
    if inputs < MANY_INPUTS or runs.count >= FEW_RUNS_PER_INPUT * inputs:
        return
    for _, _, piece in posterior.pieces:
        predicted = piece.leave_one_out(quick=True).distribution
        y = piece.runs.y
        first, *others = predicted.parts()
        if not (others or first.limits):  # It is judged on the scale that it was fitted on.
            predicted, y = first.latent, first.transform.to_latent(y)
        squares = np.nansum((y - predicted.moments()[0]) ** 2) / len(y)
        variance = np.ma.masked_invalid(y).var(axis=0).sum()
        exact = variance <= (1e-13 * np.nanmax(np.abs(y))) ** 2
        if piece.notes().tuned:  # The AIC penalty for a lengthscale for each input.
            squares *= np.exp(2 * inputs / len(y))
        if not exact and squares > NO_SKILL**2 * variance:
            poor.append(piece.runs.name)
    if poor:
        warn(
            f"The emulator has next to no skill{f' for {listing(poor)}' if poor[0] else ''}: runs "
            f"that are left out are missed by about their whole spread. With {inputs} inputs, add "
            "runs, or drop inputs that cannot matter."
        )
