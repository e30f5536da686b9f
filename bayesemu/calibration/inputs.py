"""The prior of the inputs that a calibration is to find. Discrete inputs are summed over."""

import math
from collections.abc import Callable
from itertools import product
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import xarray as xr
from scipy.special import ndtr

from bayesemu.design.shares import Shares
from bayesemu.design.space import KNOTS, Space, tabulated
from bayesemu.errors import InputError, listing
from bayesemu.numerics.records import Array, namespace, record

MOST_COMBINATIONS = 128


@record
class Switches:
    summed: Array  # Which of the inputs.
    values: Array  # (combinations, inputs)
    log_chances: Array

    def points(self, x: Array) -> Array:
        """Repeat one point at every combination of the discrete inputs."""
        return namespace(x, self.values).where(self.summed, self.values, x)


def _switches_of(space: Space) -> Switches | None:
    """Choose the inputs to sum over. Categories come first, and other integers are rounded."""
    chosen: dict[int, Any] = {}
    cost = {at: (not each.levels, each.values.size) for at, each in space.discrete.items()}
    for at, margin in sorted(space.discrete.items(), key=lambda each: cost[each[0]]):
        if math.prod(each.values.size for each in (*chosen.values(), margin)) <= MOST_COMBINATIONS:
            chosen[at] = margin
        elif margin.levels:
            raise InputError(
                f"The levels of {listing(space.levels)} have over {MOST_COMBINATIONS} "
                f"combinations. Hold some still in `bounds`, or use history_match."
            )
    if not chosen:
        return None
    summed = np.isin(range(len(space.names)), [*chosen])
    combinations = [*product(*(each.values for each in chosen.values()))]
    values = np.zeros((len(combinations), summed.size))
    values[:, [*chosen]] = combinations
    chances = [*product(*(each.chances for each in chosen.values()))]
    return Switches(summed, values, np.log(chances).sum(axis=1))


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
        """Evaluate the log likelihood at each discrete combination, plus its log prior."""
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
    return Unknowns(np.array(quantiles), _switches_of(space), tuple(space.shares))


def quantiles_for_sampling(margin: Any, unit: np.ndarray) -> np.ndarray:
    """Spread a discrete input evenly about each value, since a sampler needs a slope."""
    return np.asarray(np.interp(unit, np.append(0, np.cumsum(margin.chances)), margin.edges()))


def as_drawn(numbers: np.ndarray, levels: tuple[Any, ...], dims: Any) -> xr.Variable:
    """Store a discrete input's draws as numbers, with any names in the attribute `levels`."""
    places = numbers if (numbers % 1).any() else numbers.astype(int)
    if levels and isinstance(levels[0], str):
        return xr.Variable(dims, places, {"levels": list(levels)})
    return xr.Variable(dims, np.array(levels, float)[places] if levels else places)
