"""Draws of the parameters from their prior, and how far the runs have narrowed it."""

import jax
import numpy as np
from numpyro import handlers

from bayesemu.compilation.programs import compiled_plainly
from bayesemu.fits.fit import Draws
from bayesemu.inference.target import trace_alone
from bayesemu.numerics.keys import as_key
from bayesemu.numerics.records import Array
from bayesemu.process.density import Density
from bayesemu.process.parameters import free_sites

PRIOR_DRAWS = 500
AS_WIDE = 0.9  # Of the prior's own spread.


@compiled_plainly
def _prior_sites(density: Density, keys: Array) -> dict[str, Array]:
    def draw(key: Array) -> dict[str, Array]:
        trace = trace_alone(handlers.seed(density, as_key(key)))
        return {site.name: trace[site.name]["value"] for site in free_sites(density.parameters)}

    return jax.vmap(draw)(keys)


def from_prior(density: Density, keys: np.ndarray) -> Draws:
    """Make one chain, with a draw for each key."""
    sites = jax.device_get(_prior_sites(density.padded(), keys))
    return Draws.of_sites(density, jax.tree.map(lambda site: site[None], sites), (1, len(keys)))


def is_as_wide(posterior: np.ndarray, prior: np.ndarray) -> bool:
    """Compare their ranks among the prior's draws, so that no scale or heavy tail matters."""
    ranks = np.searchsorted(np.sort(prior.ravel()), posterior.ravel()) / prior.size
    return bool(ranks.std() > AS_WIDE / np.sqrt(12))
