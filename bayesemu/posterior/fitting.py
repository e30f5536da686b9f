"""Find a process's parameters, by whichever method was asked for."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial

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
from bayesemu.process.parameters import Parameter, Site, free_sites

# Both are per run. Below this pivot a factorisation is mostly rounding.
LEAST_PIVOT = 2e-15
# Laplace's method gains nothing from the last digits of the mode. Few runs get more evaluations,
# since those are cheap.
ROUGH_GAIN, ROUGH_EVALUATIONS, ROUGH_WORK = 0.01, (100, 400), 40_000
JITTERS = (0.0, 1e-12, 1e-10, 1e-8)


@dataclass(frozen=True)
class Draws:
    values: dict[str, np.ndarray]  # Each parameter (chain, draw, ...). A point fit has one draw.
    jitter: float = 0.0
    statistics: dict[str, np.ndarray] = field(default_factory=dict)  # The sampler's, if it ran.
    # Under Laplace's method the values are the mode. This has its `position`, and once it is
    # saved the `root` of the covariance there.
    normal: dict[str, np.ndarray] | None = None
    widening: float = 1.0  # Of error bars.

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
    if target is not None and options.method == "laplace":
        return replace(best, jitter=float(jitter), normal={"position": optima[0].position})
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
    target, guess = target_of(replace(density, left_out=options.method == "loo"))
    objective = target
    if options.method not in ("nuts", "laplace"):
        # A default prior is stated on a log scale, and so is its mode. A user's stands as given.
        defaults = [site.name for site in free if site.prior is not None and site.prior.is_default]
        objective = target.for_mode(priors=options.method != "mle", unconstrained=defaults)
    search: Callable[..., list[Optimum]] = minimise
    if options.method == "laplace":
        search = partial(rough_search, runs=len(density.runs.y))
    optima = search(objective, guess, options.starts, np.random.default_rng(options.seed))
    if not optima:
        return target, optima, None
    return (
        target,
        optima,
        draws_at(density, target, optima[0].position[None, None]),
    )


def target_of(density: Density) -> tuple[Target, np.ndarray]:
    """The posterior, and where searches start."""
    guesses = {site.name: site.value for site in free_sites(density.parameters)}
    target, guess = posterior(density, guesses)
    return replace(
        target, work=len(density.runs.y) * max(density.runs.work, density.runs.y[0].size)
    ), guess


def rough_search(
    target: Target, guess: np.ndarray, starts: int, generator: np.random.Generator, runs: int
) -> list[Optimum]:
    most = int(np.clip(ROUGH_WORK // runs, *ROUGH_EVALUATIONS))
    return minimise(target, guess, starts, generator, polish=False, most=most, gain=ROUGH_GAIN)


def searched_briefly(density: Density, evaluations: int) -> tuple[Parameter, ...]:
    """Its parameters, with searches to start from where so many evaluations lead."""
    if not free_sites(density.parameters):
        return density.parameters
    (target, guess), generator = target_of(density), np.random.default_rng(0)
    optima = minimise(target, guess, 1, generator, polish=False, most=evaluations, gain=ROUGH_GAIN)
    found = target.constrain((optima[0].position if optima else guess)[None, None])

    def moved(site: Site) -> Site:
        return replace(site, value=found[site.name][0, 0]) if site.name in found else site

    return tuple(replace(each, sites=tuple(map(moved, each.sites))) for each in density.parameters)


def draws_at(density: Density, target: Target, positions: np.ndarray) -> Draws:
    return Draws(assembled(density, target.constrain(positions), positions.shape[:2]))


def assembled(
    density: Density, sites: Mapping[str, Array], leading: tuple[int, ...]
) -> dict[str, np.ndarray]:
    """Whole parameters, from draws of their free sites."""
    return {each.name: each.assemble(sites, leading, np) for each in density.parameters}


def _pivot(density: Density, point: Draws) -> float:
    bare = density.without_priors()
    state = condition.plain(bare, point.at(0))
    summary, _ = summarise(bare, state, np.zeros(1, int))
    return float(summary.pivot) if np.isfinite(summary.log_likelihood.item()) else 0.0


def _sample(target: Target, optima: list[Optimum], runs: Runs, options: FitOptions) -> nuts.Chains:
    # Outputs that are fitted apart must not share a stream, or their draws would correlate.
    generator = np.random.default_rng([options.seed, 1, *(at for _, at in runs.place.values())])
    return run_chains(target, optima, generator, options, f"Sampling {runs.name}".strip())
