"""Chains with a progress bar, run on for as long as they need."""

import numpy as np

from bayesemu.inference import nuts
from bayesemu.inference.convergence import LEAST_DRAWS_TO_THIN, diagnose
from bayesemu.inference.optimise import LocalMinimum
from bayesemu.inference.options import FitOptions
from bayesemu.inference.progress import progress_bar
from bayesemu.inference.target import Target


def run_chains(
    target: Target,
    optima: list[LocalMinimum],
    generator: np.random.Generator,
    options: FitOptions,
    label: str,
) -> nuts.SamplerTrace:
    kept = options.chains * options.draws
    with progress_bar(label, options.chains * options.warmup + kept, options.progress) as advance:

        def run_on(chains: nuts.SamplerTrace, rounds: int) -> bool:
            if rounds == options.affordable_rounds or kept < LEAST_DRAWS_TO_THIN:
                return False
            if longer := _needs_longer(target, chains, options.affordable_rounds / rounds):
                advance(-kept)
            return longer

        return nuts.sample(
            target,
            optima,
            generator,
            chains=options.chains,
            warmup=options.warmup,
            draws=options.draws,
            acceptance=options.target_accept,
            advance=advance,
            run_on=run_on,
        )


def _needs_longer(target: Target, chains: nuts.SamplerTrace, factor: float) -> bool:
    scalars = {
        f"{name}{at}": values[:, :, *at]
        for name, values in target.constrain(chains.positions).items()
        for at in np.ndindex(values.shape[2:])
    }
    # The zeros and ones of a correlation matrix's factor never move.
    moving = {name: values for name, values in scalars.items() if np.ptp(values)}
    return bool(moving) and diagnose(moving, chains.statistics["diverging"]).needs_longer(factor)
