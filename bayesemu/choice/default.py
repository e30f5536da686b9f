"""What `be.fit` does unasked. It rests on sizes alone, so that a seed fixes the result."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from bayesemu.data.runs import Runs
from bayesemu.emulator.model import Model
from bayesemu.process.outputs import output_names
from bayesemu.zoo import AdaptiveGP, FieldPCA, LocalGP, Stack
from bayesemu.zoo.multi_fidelity import likeness
from bayesemu.zoo.multivator.runs import each_alone

MOST_EXACT = 700  # Runs. Beyond it, exact algebra on every fold would take too long.
# Further kernels overfit, and are not worth compiling, below so many runs for each input.
RUNS_FOR_ADDITIVE, RUNS_FOR_RIDGE, LEAST_FOR_RIDGE = 7, 4, 150
RUNS_FOR_ONE = 300  # For each input. Runs so dense leave the form of the model little to add.
INPUTS_FOR_RIDGE, RATIO_FOR_LOG = 10, 30.0  # The ratio is of the greatest output to the least.
# Versions of a simulator: the most that one has of the last one's runs, and their least
# correlation.
DEARER_SHARE, LEAST_LIKENESS, MOST_FIDELITIES, LEAST_DEAR = 0.6, 0.7, 4, 4


def fidelities(runs: Runs) -> list[str]:
    """The outputs, cheapest first, if they look like versions of one simulator."""
    counts = np.isfinite(runs.y).sum(axis=0)
    plain = runs.known_variance is None and all(len(own) < 3 for own in runs.inputs.levels.values())
    if runs.layout.dims != ("output",) or not (plain and 1 < counts.size <= MOST_FIDELITIES):
        return []
    order, alone = np.argsort(-counts), each_alone(runs)
    if counts.min() < LEAST_DEAR or counts.sum() > 2 * MOST_EXACT:
        return []
    for cheap, dear in pairwise(order):
        if (
            counts[dear] > DEARER_SHARE * counts[cheap]
            or abs(likeness(alone[cheap], alone[dear])) < LEAST_LIKENESS
        ):
            return []
    return [output_names(runs)[at] for at in order]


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
