"""What `be.fit` does unasked. It rests on sizes alone, so that a seed fixes the result."""

from dataclasses import replace

import numpy as np

from bayesemu.data.runs import Runs
from bayesemu.emulator.model import Model
from bayesemu.zoo import AdaptiveGP, FieldPCA, Stack

MOST_SAMPLED = 30  # Runs. With so few, NUTS is cheap and there is little shape to learn.
# Runs. Beyond these, the folds and then the stack would take too long.
MOST_FOR_ALL, MOST_STACKED = 700, 1500
# Further kernels overfit, and are not worth compiling, below so many runs for each input.
RUNS_FOR_ADDITIVE, RUNS_FOR_RIDGE, LEAST_FOR_RIDGE = 7, 4, 150


def count_runs(runs: Runs) -> int:
    return int(np.isfinite(runs.y).any(axis=1).sum())


def stack_for(runs: Runs, plain: Model) -> Model:
    """In place of the plain model for this shape of ensemble."""
    count, inputs = count_runs(runs), int(np.count_nonzero(np.ptp(runs.x, axis=0)))
    if isinstance(plain, FieldPCA):
        scores = Stack([plain.model, AdaptiveGP()]) if count <= MOST_FOR_ALL else AdaptiveGP()
        return replace(plain, model=scores)
    if count > MOST_STACKED:
        return AdaptiveGP()
    models: list[Model] = [AdaptiveGP()]
    if RUNS_FOR_ADDITIVE * inputs <= count <= MOST_FOR_ALL:
        models.append(AdaptiveGP(kernel="squared_exponential", extra="additive"))
    if inputs > 1 and max(RUNS_FOR_RIDGE * inputs, LEAST_FOR_RIDGE) <= count <= MOST_FOR_ALL:
        models.append(AdaptiveGP(extra="ridge"))
    positive = [
        np.nanmin(runs.y[:, cells], initial=1) > 0 for cells in runs.layout.by_output().values()
    ]
    if any(positive):
        models.append(AdaptiveGP(transform="log"))
    return Stack([*models, plain])
