"""Find a process's parameters, by whichever method was asked for."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from bayesemu.data.runs import Runs
from bayesemu.errors import Unfittable, warn
from bayesemu.inference import nuts
from bayesemu.inference.chains import run_chains
from bayesemu.inference.optimise import Optimum, minimise
from bayesemu.inference.options import FitOptions
from bayesemu.inference.target import Target, posterior
from bayesemu.numerics.records import Array
from bayesemu.process.density import Density, condition, summarise
from bayesemu.process.parameters import free_sites

# Both are per run. Below this pivot a factorisation is mostly rounding.
LEAST_PIVOT = 2e-15
JITTERS = (0.0, 1e-12, 1e-10, 1e-8)


@dataclass(frozen=True)
class Draws:
    values: dict[str, np.ndarray]  # Each parameter (chain, draw, ...). A point fit has one draw.
    jitter: float = 0.0
    statistics: dict[str, np.ndarray] = field(default_factory=dict)  # The sampler's, if it ran.

    @property
    def shape(self) -> tuple[int, ...]:
        return next((each.shape[:2] for each in self.values.values()), (1, 1))

    @property
    def count(self) -> int:
        return self.shape[0] * self.shape[1]

    def at(self, index: int) -> dict[str, np.ndarray]:
        chain, draw = divmod(index, self.shape[1])
        return {name: values[chain, draw, ...] for name, values in self.values.items()}

    def thinned(self, most: int) -> np.ndarray:
        """The indices of evenly spaced draws."""
        count = min(most, self.count)
        return ((np.arange(count) + 0.5) * self.count / count).astype(int)


def fit_density(density: Density, runs: Runs, options: FitOptions) -> Draws:
    subject = runs.subject
    for jitter in np.array(JITTERS) * runs.count:
        density = density.with_jitter(jitter)
        target, optima, best = _search(density, options)
        if best is not None and _pivot(density, best) > LEAST_PIVOT * runs.count:
            break
    else:
        raise Unfittable(
            f"The likelihood{subject} is not finite anywhere that was tried. Check that `fixed` "
            "and `priors` are in the data's own units, or leave them out."
        )
    if jitter:
        warn(
            f"Added a jitter of {jitter:.0e} times the variance{subject}, because the runs are too "
            "strongly correlated to factorise without it. A nugget or a rougher kernel avoids this."
        )
    if target is not None and options.method == "nuts":
        chains = _sample(target, optima, runs, options)
        return Draws(
            assembled(density, target.constrain(chains.positions), chains.positions.shape[:2]),
            float(jitter),
            chains.statistics,
        )
    if optima and optima[0].failure:
        warn(
            f"The optimiser{subject} did not converge: {optima[0].failure}. The best point found "
            'is used. Try more `starts`, or method="nuts".'
        )
    return replace(best, jitter=float(jitter))


def _search(
    density: Density, options: FitOptions
) -> tuple[Target | None, list[Optimum], Draws | None]:
    """The posterior, its optima and the parameters at the best, if there is anything to search."""
    free = free_sites(density.parameters)
    if not free:
        return (None, [], Draws(assembled(density, {}, (1, 1))))
    model = replace(density, left_out=options.method == "loo")
    target, guess = posterior(model, {site.name: site.value for site in free})
    objective = target
    if options.method != "nuts":
        # A default prior is stated on a log scale, and so is its mode. A user's stands as given.
        defaults = [site.name for site in free if site.prior is not None and site.prior.is_default]
        objective = target.for_mode(priors=options.method != "mle", unconstrained=defaults)
    optima = minimise(objective, guess, options.starts, np.random.default_rng(options.seed))
    if not optima:
        return target, optima, None
    return (
        target,
        optima,
        Draws(assembled(density, target.constrain(optima[0].position[None, None]), (1, 1))),
    )


def assembled(
    density: Density, sites: Mapping[str, Array], leading: tuple[int, ...]
) -> dict[str, np.ndarray]:
    """Whole parameters, from draws of their free sites."""
    return {each.name: each.assemble(sites, leading, np) for each in density.parameters}


def _pivot(density: Density, point: Draws) -> float:
    bare = density.without_priors()
    summary, _ = summarise(bare, condition(bare, point.at(0)), np.zeros(1, int))
    return float(summary.pivot) if np.isfinite(summary.log_likelihood.item()) else 0.0


def _sample(target: Target, optima: list[Optimum], runs: Runs, options: FitOptions) -> nuts.Chains:
    # Outputs that are fitted apart must not share a stream, or their draws would correlate.
    generator = np.random.default_rng([options.seed, 1, *(at for _, at in runs.place.values())])
    return run_chains(target, optima, generator, options, f"Sampling {runs.name}".strip())
