"""Decide whether many outputs are better predicted through shared principal components.

The components are compared with full stacks of a few pilot outputs, by leave-one-out scores.
"""

from dataclasses import replace

import numpy as np

from bayesemu import rules
from bayesemu.choice.pilots import Fitted, fit_each, scores_of
from bayesemu.data.runs import Runs
from bayesemu.emulator import fitting
from bayesemu.emulator.model import Model
from bayesemu.errors import Unfittable, noting_warnings
from bayesemu.inference.options import FitOptions
from bayesemu.inference.progress import progress_bar
from bayesemu.runtime import blas_for, float64
from bayesemu.zoo import AdaptiveGP, SharedComponents, Stack


def _candidates(runs: Runs) -> np.ndarray:
    """Find the outputs that vary, that every finished run has, and that lie on no limit."""
    y = runs.y[np.isfinite(runs.y).any(axis=1)]
    varies = np.ptp(y, axis=0) > 1e-9 * np.abs(y).max(axis=0)
    return np.flatnonzero(varies & (runs.on_limits().sum(axis=0) < rules.LEAST_PILE))


def _are_few_enough(y: np.ndarray, pilots: Fitted, columns: np.ndarray) -> bool:
    """Tell whether a few components' truncation error is below most pilots' prediction error."""
    y = y[np.isfinite(y).all(axis=1)]
    _, sizes, patterns = np.linalg.svd((y - y.mean(axis=0)) / y.std(axis=0), full_matrices=False)
    count = min(min(y.shape) // rules.OUTPUTS_PER_COMPONENT, rules.MOST_SCREENED_COMPONENTS)
    left = (sizes[count:] ** 2 @ patterns[count:] ** 2 / len(y) * y.var(axis=0))[columns]
    errors = [one.leave_one_out().distribution.moments()[0] - one.runs.y for one in pilots.values()]
    squares = np.mean(np.square(errors), axis=(1, 2))
    return bool(np.mean(left < squares) > 0.5)


def _tried(stack: Stack, runs: Runs, options: FitOptions) -> tuple[Model, Fitted]:
    cells = _candidates(runs)
    if cells.size < rules.LEAST_SHARED:
        return stack, {}
    alone = [piece for _, _, piece in fitting.split(stack, runs)]
    columns = (np.arange(rules.PILOTS) * 2 + 1) * cells.size // (2 * rules.PILOTS)
    pilots = fit_each(stack, [alone[at] for at in cells[columns]], options)
    if not _are_few_enough(runs.y[:, cells], pilots, columns):
        return stack, pilots
    names = np.array([*runs.layout.by_output()])
    scores = Stack([stack.models[-1], AdaptiveGP()])
    model = SharedComponents(stack, outputs=[*names[cells]], scores=scores)
    shared = fit_each(model, [fitting.split(model, runs)[-1][2]], options)
    crps, log_density = scores_of(shared)
    if np.mean(scores_of(pilots)[1] - log_density[columns]) > rules.STACK_OPTIMISM / runs.count:
        return stack, pilots
    # Each output's plain fit shows whether the components miss it.
    plain = fit_each(Stack(stack.models[-1:], folds=2), [alone[at] for at in cells], options)
    sharing = cells[crps < rules.MOST_SHARED_LOSS * scores_of(plain)[0]]
    if sharing.size == cells.size:
        return model, shared
    if sharing.size < rules.LEAST_SHARED:
        return stack, pilots
    return replace(model, outputs=[*names[sharing]]), pilots


@float64()
def shared_if_better(model: Model, runs: Runs, options: FitOptions) -> tuple[Model, Fitted]:
    """Return the model to fit, and the pieces that the comparison has already fitted."""
    many = runs.layout.dims == ("output",) and runs.width >= rules.LEAST_SHARED
    many &= runs.gradients is None  # Components would drop them.
    if not (many and isinstance(model, Stack) and runs.count <= rules.MOST_EXACT):
        return model, {}
    with (
        noting_warnings(silent=True),
        blas_for(runs.count),
        progress_bar("Trying shared components", 1, options.progress),
    ):
        try:
            return _tried(model, runs, replace(options, progress=False))
        except Unfittable:  # The fit itself says which output is at fault.
            return model, {}
