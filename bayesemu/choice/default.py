"""What `be.fit` does unasked. It rests on sizes alone, so that a seed fixes the result."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from bayesemu import rules
from bayesemu.data.runs import Runs
from bayesemu.emulator.model import Model
from bayesemu.process.outputs import output_names
from bayesemu.zoo import AdaptiveGP, FieldPCA, LocalGP, NuggetGP, Stack, TProcess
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


def stack_for(runs: Runs, plain: Model) -> Model:
    """Choose what takes the place of the stationary model for this shape of ensemble."""
    count = count_runs(runs)
    inputs = int(np.count_nonzero(np.ptp(runs.x, axis=0)))
    exact = count <= rules.MOST_EXACT
    shaped = AdaptiveGP if exact else LocalGP
    if isinstance(plain, FieldPCA):
        scores = Stack([plain.model, AdaptiveGP()]) if exact else LocalGP()
        return replace(plain, model=scores)
    if count > max(rules.MOST_EXACT, rules.RUNS_PER_INPUT_FOR_ONE * inputs):
        return LocalGP()
    many = len(runs.layout.by_output()) >= rules.MANY_OUTPUTS
    if many and not exact:
        return Stack([LocalGP(neighbours=rules.THRIFTY_NEIGHBOURS)])
    models: list[Model] = [shaped()]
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
