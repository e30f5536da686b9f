"""Targets that are ranges, within which every value is as good as any other."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr

from bayesemu.errors import InputError
from bayesemu.numerics.records import Array

FARTHEST = 1e4  # In sds. It stands in for an open end.
SOFTNESS = 0.02  # Of a range's width, or of the runs' sd: a sampler needs edges with a slope.


def one_end(within: Any, end: int) -> Any:
    """Take the low (0) or the high (1) end of each pair, and keep any dicts that hold them."""
    if isinstance(within, Mapping):
        return {key: one_end(each, end) for key, each in within.items()}
    if not isinstance(within, tuple | list) or len(within) != 2:
        raise InputError(
            "A range is (low, high), with None for an open end, or a dict of those, not "
            f"{within!r}."
        )
    return (-np.inf, np.inf)[end] if within[end] is None else within[end]


def a_value_in(ranges: np.ndarray) -> np.ndarray:
    """Return the middle of each range (ranges, 2), or else its one finite end."""
    return np.asarray(np.ma.masked_invalid(ranges).mean(axis=1).filled(np.nan))


def edge_variance(ends: np.ndarray, run_variance: np.ndarray) -> np.ndarray:
    """It is 0 for a value, which is a range of no width."""
    return np.asarray(SOFTNESS**2 * np.minimum((ends[1] - ends[0]) ** 2, run_variance))


def log_chance(mean: Array, sd: Array, ends: Array) -> Array:
    """Return the log of the chance that a normal lies within the ends."""
    low, high = jnp.clip(ends, -1e100, 1e100)
    inside = jnp.clip(jnp.stack([mean - low, high - mean]), -FARTHEST * sd, FARTHEST * sd) / sd
    past_nearer, past_further = log_ndtr(inside.min(axis=0)), log_ndtr(-inside.max(axis=0))
    return past_nearer + jnp.log(-jnp.expm1(jnp.minimum(past_further - past_nearer, -1e-12)))
