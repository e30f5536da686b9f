"""The default stack and its starts. They depend on sizes alone, so a seed fixes the result."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from bayesemu import rules
from bayesemu.data.runs import Runs
from bayesemu.emulator.model import Model
from bayesemu.fits.fitting import is_many
from bayesemu.process.outputs import output_names
from bayesemu.zoo import AdaptiveGP, DeepEnsemble, FieldPCA, LocalGP, NuggetGP, Stack, TProcess
from bayesemu.zoo.multi_fidelity import correlation_between
from bayesemu.zoo.multivator.runs import each_alone


def fidelities(runs: Runs) -> list[str]:
    """Name the outputs, cheapest first, if they look like versions of one simulator."""
    counts = np.isfinite(runs.y).sum(axis=0)
    plain = runs.known_variance is None and all(len(own) < 3 for own in runs.inputs.levels.values())
    if runs.layout.dims != ("output",) or not (plain and 1 < counts.size <= rules.MOST_FIDELITIES):
        return []
    order = np.argsort(-counts)
    alone = each_alone(runs)
    if counts.min() < rules.LEAST_HIGH_FIDELITY_RUNS or counts.sum() > 2 * rules.MOST_EXACT:
        return []
    for low, high in pairwise(order):
        if (
            counts[high] > rules.MOST_RUNS_SHARE * counts[low]
            or abs(correlation_between(alone[low], alone[high])) < rules.LEAST_CORRELATION
        ):
            return []
    return [output_names(runs)[at] for at in order]


def count_runs(runs: Runs) -> int:
    return int(np.isfinite(runs.y).any(axis=1).sum())


def can_stack(runs: Runs) -> bool:
    """With known noise, only several scalar outputs are stacked, and only by exact algebra."""
    several = runs.layout.dims == ("output",) and runs.width > 1
    return runs.known_variance is None or (several and count_runs(runs) <= rules.MOST_EXACT)


def _networks_for(runs: Runs, plain: Model, inputs: int) -> list[Model]:
    """Add DeepEnsemble where it tends to win: with many runs and inputs, or with gradients."""
    count = count_runs(runs)
    sized = count >= rules.LEAST_RUNS_FOR_NETWORKS and inputs >= rules.LEAST_INPUTS_FOR_NETWORKS
    suits = isinstance(plain, TProcess) and runs.known_variance is None
    if runs.gradients is not None:
        return [DeepEnsemble()] * suits
    small = count <= rules.MOST_RUNS_TRAINED_BRIEFLY
    small &= runs.width <= rules.MOST_OUTPUTS_TRAINED_BRIEFLY
    return [DeepEnsemble(steps=rules.BRIEF_STEPS if small else None)] * (suits and sized)


def stack_for(runs: Runs, plain: Model, networks: bool = True) -> Model:
    """Choose the members of the stack. `plain` is the stationary model for this shape."""
    count = count_runs(runs)
    inputs = int(np.count_nonzero(np.ptp(runs.x, axis=0)))
    exact = count <= rules.MOST_EXACT
    shaped = AdaptiveGP if exact else LocalGP
    if isinstance(plain, FieldPCA):
        scores = Stack([plain.model, AdaptiveGP()]) if exact else LocalGP()
        return replace(plain, model=scores)
    models = _networks_for(runs, plain, inputs) if networks else []
    if count > max(rules.MOST_EXACT, rules.RUNS_PER_INPUT_FOR_ONE * inputs):
        return LocalGP() if runs.gradients is None else Stack([*models, LocalGP()])
    many = is_many(len(runs.layout.by_output()), count, inputs)
    if many and not exact:
        return Stack([*models, LocalGP(neighbours=rules.THRIFTY_NEIGHBOURS)])
    models.append(shaped())
    if rules.RUNS_PER_INPUT_FOR_ADDITIVE * inputs <= count:
        models.append(shaped(kernel="squared_exponential", extra="additive"))
    least_inputs = 2 if exact else rules.LOCAL_INPUTS_FOR_RIDGE
    least_ratio = rules.THRIFTY_RATIO_FOR_LOG if many else 1 if exact else rules.LOCAL_RATIO_FOR_LOG
    least_runs = max(rules.RUNS_PER_INPUT_FOR_RIDGE * inputs, rules.LEAST_RUNS_FOR_RIDGE)
    if inputs >= least_inputs and count >= least_runs:
        models.append(shaped(extra="ridge"))
    outputs = [runs.y[:, cells] for cells in runs.layout.by_output().values()]
    ends = [(np.nanmin(y, initial=np.inf), np.nanmax(y, initial=0)) for y in outputs]
    positive = [0 < least_ratio * low <= high for low, high in ends]
    if any(positive):
        models.append(shaped(transform="log"))
    piled = runs.on_limits().sum(axis=0) >= max(rules.LEAST_PILE, rules.PILE_SHARE * count)
    if exact and isinstance(plain, TProcess) and piled.any():
        models.append(NuggetGP(trend=plain.trend, censored=True))
    return Stack([*models, plain] if exact else models)


def starts_for(runs: Runs) -> int:
    """Choose how many starts each member of the stack searches from."""
    count = count_runs(runs)
    inputs = runs.x.shape[1]
    outputs = len(runs.layout.by_output())
    if runs.gradients is not None or is_many(outputs, count, inputs):
        return 1
    if count > rules.MOST_EXACT:
        few = inputs <= rules.MOST_INPUTS_FOR_LOCAL_STARTS
        return rules.LOCAL_STARTS if few and count <= rules.MOST_RUNS_FOR_LOCAL_STARTS else 1
    return int(
        np.clip(rules.STARTS_WORK / (outputs * inputs * count**2), 1, rules.MOST_DEFAULT_STARTS)
    )
