"""Sample a calibration's posterior, and label the draws."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import xarray as xr

from bayesemu.calibration.inputs import as_drawn
from bayesemu.calibration.model import CalibrationModel
from bayesemu.compilation.programs import compiled
from bayesemu.design.space import KNOTS, Space
from bayesemu.errors import InputError, noting_warnings, warn
from bayesemu.inference import modes
from bayesemu.inference.arviz_bridge import SAMPLES
from bayesemu.inference.chains import run_chains
from bayesemu.inference.convergence import diagnose
from bayesemu.inference.optimise import minimise
from bayesemu.inference.options import FitOptions
from bayesemu.inference.target import posterior
from bayesemu.process.parameters import free_sites

PILOT = FitOptions(chains=2, warmup=100, draws=100, max_rounds=1, starts=8, progress=False)
LEAST_RIVAL = 0.02  # The share of a mode that must not be misjudged.
LEAST_FOR_STUCK = 500  # Draws. Shorter chains may only need longer, as their R-hat then says.


class Sampled(NamedTuple):
    """Each array is (chain, draw, ...)."""

    x: np.ndarray
    normal: np.ndarray  # The sampler's own form of the inputs.
    values: dict[str, np.ndarray]  # The other parameters, fixed or free.
    statistics: dict[str, np.ndarray]

    def flat(self, kept: Any = slice(None)) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Return `x` and `values` at these draws of each chain, along one axis."""
        return jax.tree.map(lambda each: np.concatenate(each[:, kept]), (self.x, self.values))

    def thinned(self, most: float) -> np.ndarray:
        """Choose evenly spaced draws of each chain, so that there are about `most` in all."""
        chains, draws = self.x.shape[:2]
        count = int(np.clip(most // chains, 8, max(draws, 8)))
        return np.unique(np.linspace(0, draws - 1, count).astype(int))


def sample(model: CalibrationModel, space: Space, options: FitOptions) -> Sampled:
    guess = {site.name: site.value for site in free_sites(model.parameters)}
    generator = np.random.default_rng(options.seed)
    target, start = posterior(model, {"normal": np.zeros(len(space.names)), **guess})
    if not (optima := minimise(target, start, options.starts, generator, scatter=1.2)):
        raise InputError("The observations are impossible at every input tried. Check their units.")
    found = modes.distinct(target, optima)
    chains = run_chains(target, [each.optimum for each in found], generator, options, "Calibrating")
    has_rival = False
    if len(found) > 1:
        chains, mixed = modes.jump(target, found, chains, generator)
        has_rival = not mixed and found[1].share > LEAST_RIVAL
    if options is not PILOT:  # A pilot need only find typical inputs.
        _refuse_if_stuck(chains.positions, has_rival)
    sites = target.constrain(chains.positions)
    normal = sites.pop("normal")
    rows = enumerate(model.unknowns.quantiles)
    x = np.stack([np.interp(normal[..., at], KNOTS, row) for at, row in rows], axis=-1)
    x = np.asarray(model.unknowns.with_sums(x))
    values = {each.name: each.assemble(sites, x.shape[:2]) for each in model.parameters}
    if switches := model.unknowns.switches:  # They are drawn given the rest.
        scores = np.asarray(_by_combination(model, *jax.tree.map(np.concatenate, (x, values))))
        scores = scores + np.random.default_rng([options.seed, 2]).gumbel(size=scores.shape)
        chosen = np.asarray(switches.values)[scores.argmax(axis=1)]
        x = np.where(switches.summed, chosen.reshape(x.shape), x)
    for at, margin in space.discrete.items():
        nearest = np.searchsorted(margin.edges()[1:], x[..., at])
        x[..., at] = margin.values[nearest.clip(max=margin.values.size - 1)]
    return Sampled(x, normal, values, chains.statistics)


def _refuse_if_stuck(positions: np.ndarray, has_rival: bool) -> None:
    """Chains (chain, draw, parameter) that differ more than each one's draws do show no posterior.

    `has_rival` says that there is a second mode, which the jumps did not reach.
    """
    chains, draws, _ = positions.shape
    apart = (positions.mean(axis=1).var(axis=0) > positions.var(axis=1).mean(axis=0)).any()
    if (has_rival and (apart or chains == 1)) or (apart and draws >= LEAST_FOR_STUCK):
        raise InputError(
            "The chains stay in separate modes of the posterior, so they cannot give each its true "
            "share. history_match shows them all. Then calibrate within bounds around each."
        )


def pilot(model: CalibrationModel, space: Space) -> np.ndarray:
    """Return draws (draws, inputs) from short chains."""
    with noting_warnings(silent=True):
        return sample(model, space, PILOT).flat()[0]


@compiled
def _by_combination(model: CalibrationModel, x: Any, values: dict[str, Any]) -> Any:
    return jax.lax.map(lambda each: model.by_combination(*each), (x, values))


def labelled(
    sampled: Sampled, space: Space, others: Mapping[str, xr.DataArray]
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
        "posterior": result.assign_attrs(convergence=str(convergence)),
        "sample_stats": xr.Dataset(statistics, coords),
    }
