"""The inputs that a calibration is to find, and their posterior."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import xarray as xr
from scipy.special import ndtr

from bayesemu.calibration.inputs import Switches, as_drawn, quantiles_for_sampling, switches_of
from bayesemu.compilation.programs import compiled
from bayesemu.design.shares import Shares
from bayesemu.design.space import KNOTS, Space, tabulated
from bayesemu.errors import InputError, warn
from bayesemu.inference import modes
from bayesemu.inference.arviz_bridge import SAMPLES
from bayesemu.inference.chains import run_chains
from bayesemu.inference.convergence import diagnose
from bayesemu.inference.optimise import minimise
from bayesemu.inference.options import FitOptions
from bayesemu.inference.target import posterior
from bayesemu.numerics.records import Array, namespace, record

LEAST_RIVAL = 0.02  # The share of a mode that is worth a warning.


@record
class Unknowns:
    quantiles: Array  # (inputs, knots). Each input is a standard normal, mapped through them.
    switches: Switches | None
    shares: tuple[Shares, ...]

    def with_sums(self, x: Array) -> Array:
        for shares in self.shares:
            x = shares.filled(x, namespace(x))
        return x

    def sample(self) -> Array:
        normal = numpyro.sample("normal", dist.Normal(jnp.zeros(len(self.quantiles))))
        return self.with_sums(jax.vmap(jnp.interp, (0, None, 0))(normal, KNOTS, self.quantiles))

    def by_combination(self, log_likelihood: Callable[[Array], Array], x: Array) -> Array:
        """Evaluate it at each combination of the discrete inputs, and add their log chances."""
        if self.switches is None:
            return log_likelihood(x)[None]
        return jax.lax.map(log_likelihood, self.switches.points(x)) + self.switches.log_chances


def unknowns_of(space: Space) -> Unknowns:
    quantiles = [
        quantiles_for_sampling(each, ndtr(KNOTS))
        if at in space.discrete
        else tabulated(each).quantiles
        for at, each in enumerate(space.margins)
    ]
    return Unknowns(np.array(quantiles), switches_of(space), tuple(space.shares))


class Sampled(NamedTuple):
    """Each array is (chain, draw, ...)."""

    x: np.ndarray
    normal: np.ndarray  # The sampler's own form of the inputs.
    sites: dict[str, np.ndarray]  # The other parameters.
    statistics: dict[str, np.ndarray]


def sample(model: Any, guess: Mapping[str, Any], space: Space, options: FitOptions) -> Sampled:
    """The model has `unknowns` and a `by_combination`. The guess is of its other sites."""
    generator = np.random.default_rng(options.seed)
    target, start = posterior(model, {"normal": np.zeros(len(space.names)), **guess})
    if not (optima := minimise(target, start, options.starts, generator, scatter=1.2)):
        raise InputError("The observations are impossible at every input tried. Check their units.")
    found = modes.distinct(target, optima)
    chains = run_chains(target, [each.optimum for each in found], generator, options, "Calibrating")
    if len(found) > 1:
        chains, mixed = modes.jump(target, found, chains, generator)
        if not mixed and found[1].share > LEAST_RIVAL:
            warn(
                f"The posterior has {len(found)} separate modes, and the draws may not give each "
                "its true share. history_match shows them all. Then calibrate within bounds around "
                "each."
            )
    sites = target.constrain(chains.positions)
    normal = sites.pop("normal")
    rows = enumerate(model.unknowns.quantiles)
    x = np.stack([np.interp(normal[..., at], KNOTS, row) for at, row in rows], axis=-1)
    x = model.unknowns.with_sums(x)
    if model.unknowns.switches:
        x = _with_switches(model, x, sites, options.seed)
    for at, margin in space.discrete.items():
        nearest = np.searchsorted(margin.edges()[1:], x[..., at])
        x[..., at] = margin.values[nearest.clip(max=margin.values.size - 1)]
    return Sampled(x, normal, sites, chains.statistics)


@compiled
def _by_combination(model: Any, x: Any, sites: dict[str, Any]) -> Any:
    return jax.lax.map(lambda each: model.by_combination(*each), (x, sites))


def _with_switches(
    model: Any, x: np.ndarray, sites: dict[str, np.ndarray], seed: int
) -> np.ndarray:
    """Each draw, with its discrete inputs drawn given the rest."""
    switches = model.unknowns.switches
    flat = jax.tree.map(lambda each: each.reshape(-1, *each.shape[2:]), (x, sites))
    scores = np.asarray(_by_combination(model, *flat))
    chosen = (scores + np.random.default_rng([seed, 2]).gumbel(size=scores.shape)).argmax(axis=1)
    return np.where(switches.summed, np.asarray(switches.values)[chosen].reshape(x.shape), x)


def labelled(
    sampled: Sampled, space: Space, others: Mapping[str, xr.DataArray], observations: str
) -> dict[str, xr.Dataset]:
    """Return ArviZ's posterior and sample_stats. The `others` are (chain, draw, one more)."""
    x = sampled.x
    chains = {name: x[..., at] for at, name in enumerate(space.names) if space.varies[at]}
    coords = dict(zip(SAMPLES, map(np.arange, x.shape[:2]), strict=True))
    result = xr.Dataset({name: (SAMPLES, each) for name, each in chains.items()}, coords)
    for at, margin in space.discrete.items():
        if space.varies[at]:
            result[space.names[at]] = as_drawn(x[..., at], margin.levels, SAMPLES)
            # What is summed over has no chain, but its place in the sampler must still mix.
            chains[space.names[at]] = sampled.normal[..., at]
    for name, draws in others.items():
        result[name] = draws
        for at, label in enumerate(draws[draws.dims[-1]].values):
            if np.ptp(own := draws.values[..., at]):
                chains[f"{name}[{label}]"] = own
    convergence = diagnose(chains, sampled.statistics["diverging"])
    if complaints := convergence.complaints():
        warn(
            " ".join([*complaints, "If separate sets of inputs fit, history_match will show them."])
        )
    statistics = {name: (SAMPLES, each) for name, each in sampled.statistics.items()}
    return {
        "posterior": result.assign_attrs(convergence=str(convergence), observations=observations),
        "sample_stats": xr.Dataset(statistics, coords),
    }
