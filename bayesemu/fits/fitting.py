"""Find a process's parameters, by whichever method was asked for."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bayesemu import rules
from bayesemu.data.runs import Runs
from bayesemu.errors import Unfittable, listing, warn
from bayesemu.fits.algebra import Algebra
from bayesemu.fits.fit import Chains, Draws, Fit
from bayesemu.fits.laplace import Laplace
from bayesemu.inference.chains import run_chains
from bayesemu.inference.optimise import LocalMinimum, minimise
from bayesemu.inference.options import FitOptions
from bayesemu.inference.target import Target
from bayesemu.numerics.padding import MOST_SAMPLED_PADDED
from bayesemu.process.density import Density
from bayesemu.process.parameters import Parameter, Site, free_sites

# Both are for each run. Below this pivot a factorisation is mostly rounding.
LEAST_PIVOT = 2e-15
JITTERS = (0.0, 1e-12, 1e-10, 1e-8)
CHECKED_DRAWS = 16


def fit_process(algebra: Algebra, options: FitOptions) -> Fit:
    return with_least_jitter(algebra, partial(_fit, options=options))


def refit_process(fit: Fit, options: FitOptions) -> Fit:
    """Fit again, starting from the earlier fit's best parameters."""
    best = fit.draws.at(fit.best)
    setup = fit.algebra.setup
    parameters = tuple(each.starting_at(best[each.name]) for each in setup.density.parameters)
    started = replace(setup, density=replace(setup.density, parameters=parameters))
    return fit_process(replace(fit.algebra, setup=started), options)


def with_enough_jitter(fit: Fit) -> Fit:
    """Raise the jitter, if added runs lie too near the earlier ones to factorise."""

    def attempt(algebra: Algebra) -> Fit | None:
        return replace(fit, algebra=algebra) if factorises(algebra, fit.draws) else None

    return attempt(fit.algebra) or with_least_jitter(fit.algebra, attempt)


def with_least_jitter(algebra: Algebra, attempt: Callable[[Algebra], Fit | None]) -> Fit:
    runs = algebra.runs
    for jitter in np.array(JITTERS) * runs.count:
        if fit := attempt(replace(algebra, jitter=float(jitter))):
            break
    else:
        raise Unfittable(
            f"The likelihood{runs.subject} is not finite anywhere that was tried. Check that "
            "`fixed` and `priors` are in the data's own units, or leave them out."
        )
    if jitter:
        warn(
            f"Added a jitter of {jitter:.0e} times the variance{runs.subject}, because the runs "
            "are too strongly correlated to factorise without it. A nugget or a rougher kernel "
            "avoids this."
        )
    return fit


def _fit(algebra: Algebra, options: FitOptions) -> Fit | None:
    runs = algebra.runs
    target, optima, best = _search(algebra, options)
    if best is None or not factorises(algebra, best):
        return None
    mode = Fit(algebra, best, options.seed)
    if target is not None and options.method == "nuts":
        generator = np.random.default_rng(mode.stream(1))
        chains = run_chains(target, optima, generator, options, f"Sampling {runs.name}".strip())
        draws = Draws.of_positions(algebra.fitted, target, chains.positions)
        # Chains can leave a sound mode for where the likelihood is mostly rounding.
        sampled = Chains(algebra, draws, options.seed, chains.statistics)
        return sampled if factorises(algebra, draws) else None
    if target is not None and options.method == "laplace":
        return Laplace(algebra, best, options.seed, {"position": optima[0].position})
    if optima and optima[0].failure:
        warn(
            f"The optimiser{runs.subject} did not converge: {optima[0].failure}. The best point "
            'found is used. Try more `starts`, or method="nuts".'
        )
    return mode


def restore_fit(algebra: Algebra, tree: Mapping[str, Any], seed: int) -> Fit:
    draws = Draws(tree["values"])
    declared = algebra.setup.declarations.items()
    shapes = {name: tuple(map(len, declaration.axes.values())) for name, declaration in declared}
    if shapes != {name: values.shape[2:] for name, values in draws.values.items()}:
        raise ValueError(f"the draws of {listing(draws.values)} are not those of this model")
    algebra = replace(algebra, jitter=tree["jitter"])
    if draws.count > 1:
        return Chains(algebra, draws, seed, tree["statistics"])
    if tree["normal"]:
        return Laplace(algebra, draws, seed, tree["normal"], "directions" in tree["normal"])
    return Fit(algebra, draws, seed)


def _search(
    algebra: Algebra, options: FitOptions
) -> tuple[Target | None, list[LocalMinimum], Draws | None]:
    """Return the target, its optima and the parameters at the best, if there are any."""
    density = algebra.fitted
    if not free_sites(density.parameters):
        return None, [], Draws.of_sites(density, {}, (1, 1))
    runs = density.runs
    if options.method == "nuts" and len(runs.y) > MOST_SAMPLED_PADDED:
        runs = algebra.setup.density.runs.with_jitter(algebra.jitter)
    target, guess = algebra.target(runs=runs, left_out=options.method == "loo")
    objective = target
    if options.method not in ("nuts", "laplace"):
        objective = target.for_mode(priors=options.method != "mle")
    search: Callable[..., list[LocalMinimum]] = minimise
    if options.method == "laplace":
        search = partial(rough_search, algebra=algebra)
    optima = search(objective, guess, options.starts, np.random.default_rng(options.seed))
    if not optima:
        return target, optima, None
    return target, optima, Draws.of_positions(density, target, optima[0].position[None, None])


def is_many(outputs: int, runs: int, inputs: int) -> bool:
    """Tell whether the outputs are so many, or so costly, that each must get less work."""
    dear = outputs > 1 and runs > rules.MOST_EXACT and outputs * inputs >= rules.MANY_LENGTHSCALES
    return dear or outputs >= rules.MANY_OUTPUTS


def is_thrifty(runs: Runs) -> bool:
    """Tell whether the ensemble is large enough for a reduced optimisation budget."""
    return is_many(runs.pieces, *runs.x.shape) and runs.count >= rules.LEAST_RUNS_FOR_RACE


def rough_search(
    target: Target, guess: np.ndarray, starts: int, generator: np.random.Generator, algebra: Algebra
) -> list[LocalMinimum]:
    runs = len(algebra.setup.density.runs.y)
    most = int(np.clip(rules.ROUGH_WORK // runs, *rules.ROUGH_EVALUATIONS))
    most = rules.THRIFTY_EVALUATIONS if is_thrifty(algebra.runs) else most
    most = rules.WARM_EVALUATIONS if algebra.setup.is_warm else most
    search = partial(minimise, polish=False, most=most, gain=rules.ROUGH_GAIN)
    return search(target, guess, starts, generator, margin=rules.START_MARGIN * guess.size)


def searched_briefly(density: Density, evaluations: int, starts: int) -> tuple[Parameter, ...]:
    """Return the density's parameters, with their starting values improved by a short search."""
    if not free_sites(density.parameters):
        return density.parameters
    target, guess = density.target()
    search = partial(minimise, polish=False, most=evaluations, gain=rules.ROUGH_GAIN)
    optima = search(target, guess, starts, np.random.default_rng(0))
    found = target.constrain((optima[0].position if optima else guess)[None, None])

    def moved(site: Site) -> Site:
        return replace(site, value=found[site.name][0, 0]) if site.name in found else site

    return tuple(replace(each, sites=tuple(map(moved, each.sites))) for each in density.parameters)


def factorises(algebra: Algebra, draws: Draws) -> bool:
    def is_sound(index: int) -> bool:
        examined = algebra.examine(draws.at(index), draws.count)
        least = LEAST_PIVOT * algebra.runs.count
        return bool(np.isfinite(examined.log_likelihood) and np.asarray(examined.pivot) > least)

    return all(map(is_sound, draws.thinned(CHECKED_DRAWS)))
