"""What `be.fit` does unasked. It rests on sizes alone, so that a seed fixes the result."""

from dataclasses import replace

import numpy as np

from bayesemu.data.runs import Runs
from bayesemu.emulator.model import Model
from bayesemu.zoo import AdaptiveGP, FieldPCA, LocalGP, Stack

MOST_EXACT = 700  # Runs. Beyond it, exact algebra on every fold would take too long.
# Further kernels overfit, and are not worth compiling, below so many runs for each input.
RUNS_FOR_ADDITIVE, RUNS_FOR_RIDGE, LEAST_FOR_RIDGE = 7, 4, 150
RUNS_FOR_ONE = 300  # For each input. Runs so dense leave the form of the model little to add.
INPUTS_FOR_RIDGE, RATIO_FOR_LOG = 10, 30.0  # The ratio is of the greatest output to the least.


def count_runs(runs: Runs) -> int:
    return int(np.isfinite(runs.y).any(axis=1).sum())


def stack_for(runs: Runs, plain: Model) -> Model:
    """In place of the plain model for this shape of ensemble."""
    count, inputs = count_runs(runs), int(np.count_nonzero(np.ptp(runs.x, axis=0)))
    shaped = AdaptiveGP if count <= MOST_EXACT else LocalGP
    if isinstance(plain, FieldPCA):
        scores = Stack([plain.model, AdaptiveGP()]) if count <= MOST_EXACT else LocalGP()
        return replace(plain, model=scores)
    if count > max(MOST_EXACT, RUNS_FOR_ONE * inputs):
        return LocalGP()
    models: list[Model] = [shaped()]
    if RUNS_FOR_ADDITIVE * inputs <= count:
        models.append(shaped(kernel="squared_exponential", extra="additive"))
    # With many runs each member is dear, and these two are tried only where they tend to win.
    least_inputs, least_ratio = (2, 1) if count <= MOST_EXACT else (INPUTS_FOR_RIDGE, RATIO_FOR_LOG)
    if inputs >= least_inputs and max(RUNS_FOR_RIDGE * inputs, LEAST_FOR_RIDGE) <= count:
        models.append(shaped(extra="ridge"))
    outputs = [runs.y[:, cells] for cells in runs.layout.by_output().values()]
    positive = [
        0 < least_ratio * np.nanmin(y, initial=np.inf) <= np.nanmax(y, initial=0) for y in outputs
    ]
    if any(positive):
        models.append(shaped(transform="log"))
    return Stack([*models, plain] if count <= MOST_EXACT else models)
