"""Whether more runs would change a study's answer by less than its tolerance."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bayesemu.analysis.propagation import propagate
from bayesemu.design.plans import sobol
from bayesemu.design.question import Question
from bayesemu.design.response import cell_of
from bayesemu.design.space import Space
from bayesemu.emulator.emulator import Emulator, runs_of
from bayesemu.optimisation.ledger import PlannedRuns

PATIENCE = 3  # Batches in a row, since an emulator of few runs may be too sure for a while.
PROBES = 512


def change_left(emulator: Emulator, space: Space, question: Question, seed: int) -> float:
    """Return the share by which the answer is unsure, for accuracy, a contour or a quantile."""
    runs = runs_of(emulator)
    if question.goal is None:
        X = sobol(space.bounds, PROBES, constraint=space.constraint, seed=seed)
        errors = (emulator.predict(X, noise=False).sd.values.reshape(PROBES, -1) ** 2).mean(axis=0)
        variance = np.ma.masked_invalid(runs.y).var(axis=0).filled(0)
        each = runs.layout.by_output().values()
        return max(np.sqrt(np.nansum(errors[at]) / (variance[at].sum() or np.inf)) for at in each)
    ((labels, _),) = question.aims()
    cell = cell_of(runs.layout, labels)
    asked: dict[str, Any]
    if question.goal == "quantile":
        name, asked = "quantile", {"quantiles": [question.probability]}
    else:
        name, asked = "exceedance", {"threshold": question.goal, "quantiles": [0.5]}
    found = propagate(emulator, space.bounds, constraint=space.constraint, seed=seed, **asked)
    middle, lower, upper = (found[name + end].values.flat[cell] for end in ("", "_lower", "_upper"))
    size = found["sd"].values.flat[cell] if name == "quantile" else min(middle, 1 - middle)
    return float((upper - lower) / 2 / size) if size else np.inf


def reason_to_stop(
    batches: Sequence[PlannedRuns], tolerance: float | None, question: Question, in_waves: bool
) -> str | None:
    """The last of the batches is the one that would be run next."""
    changes = [each.change for each in batches[-PATIENCE:]]
    if tolerance is None or not all(each < tolerance for each in changes):
        return None
    share = f"{100 * max(changes[-1], 0):.2g}%"
    if in_waves:
        words = f"the last wave ruled out only {share} of what was left"
    elif question.is_optimum:
        words = f"the next run was expected to gain only {share} of the runs' sd"
    elif question.goal is None:
        words = f"the emulator's error was down to {share} of the runs' sd"
    elif question.goal == "quantile":
        words = f"the quantile was known to {share} of the output's sd"
    else:
        words = f"the chance of crossing {question.goal:g} was known to {share} of itself"
    return f"It stopped because {words}."
