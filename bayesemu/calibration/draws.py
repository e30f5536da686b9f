"""Draws of a calibration's unknowns, from the sampler's positions."""

from typing import Any, NamedTuple

import jax
import numpy as np

from bayesemu.calibration.model import CalibrationModel
from bayesemu.compilation.programs import compiled
from bayesemu.design.space import KNOTS, Space
from bayesemu.inference.target import Target, posterior
from bayesemu.process.parameters import free_sites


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

    def taking(self, draws: np.ndarray) -> "Sampled":
        """Take these draws (chain, draw) of each chain."""
        return jax.tree.map(lambda each: each[np.arange(len(draws))[:, None], draws], self)


def target_of(model: CalibrationModel) -> tuple[Target, np.ndarray]:
    """Return the posterior, and the position of the priors' middle."""
    guess = {site.name: site.value for site in free_sites(model.parameters)}
    return posterior(model, {"normal": np.zeros(len(model.unknowns.quantiles)), **guess})


@compiled
def _by_combination(model: CalibrationModel, x: Any, values: dict[str, Any]) -> Any:
    return jax.lax.map(lambda each: model.by_combination(*each), (x, values))


def decoded(
    target: Target, positions: np.ndarray, space: Space, generator: np.random.Generator
) -> Sampled:
    """Turn positions (chain, draw, size) into the data's units."""
    model: Any = target.model
    sites = target.constrain(positions)
    normal = sites.pop("normal")
    rows = enumerate(model.unknowns.quantiles)
    x = np.stack([np.interp(normal[..., at], KNOTS, row) for at, row in rows], axis=-1)
    x = np.asarray(model.unknowns.with_sums(x))
    values = {each.name: each.assemble(sites, x.shape[:2]) for each in model.parameters}
    if switches := model.unknowns.switches:  # They are drawn given the rest.
        scores = np.asarray(_by_combination(model, *jax.tree.map(np.concatenate, (x, values))))
        scores = scores + generator.gumbel(size=scores.shape)
        chosen = np.asarray(switches.values)[scores.argmax(axis=1)]
        x = np.where(switches.summed, chosen.reshape(x.shape), x)
    for at, margin in space.discrete.items():
        nearest = np.searchsorted(margin.edges()[1:], x[..., at])
        x[..., at] = margin.values[nearest.clip(max=margin.values.size - 1)]
    return Sampled(x, normal, values, {})
