"""The log density of one observed value, or the log chance of one range, by itself."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.scipy.special import log_ndtr, logsumexp

from bayesemu.distributions.transform import FAR
from bayesemu.misfit.normals import Normals
from bayesemu.numerics.gaussian import LOG_TWO_PI
from bayesemu.numerics.records import Array

FARTHEST = 1e4  # In sds. It stands in for an open end.


class Targets(NamedTuple):
    """What predictions are set against. Each array has the rows last."""

    ends: Array  # (2, rows). They differ only for a range.
    below: Array  # The variance of the errors, where a prediction falls below the ends.
    above: Array
    softness: Array  # A variance that blurs a range's edges, since a sampler needs a slope.

    def take(self, rows: Array) -> "Targets":
        return Targets(*(each[..., rows] for each in self))

    def plus(self, variance: Array) -> "Targets":
        return self._replace(below=self.below + variance, above=self.above + variance)


def _in_sds(gap: Array, sd: Array) -> Array:
    return jnp.clip(gap, -FARTHEST * sd, FARTHEST * sd) / sd


def log_chance(mean: Array, sd: Array, ends: Any) -> Array:
    """Return the log of the chance that a normal lies within the ends."""
    low, high = (jnp.clip(end, -FAR, FAR) for end in ends)
    inside = _in_sds(mean - low, sd), _in_sds(high - mean, sd)
    past_nearer, past_further = log_ndtr(jnp.minimum(*inside)), log_ndtr(-jnp.maximum(*inside))
    return past_nearer + jnp.log(-jnp.expm1(jnp.minimum(past_further - past_nearer, -1e-12)))


def _of_normal(mean: Array, variance: Any, targets: Targets) -> Array:
    """Unequal sides make a split normal, whose height must not jump at its peak."""
    is_range = targets.ends[0] < targets.ends[1]
    gap = jnp.where(is_range, 0, mean - targets.ends[0])
    below, above = jnp.sqrt(targets.below + variance), jnp.sqrt(targets.above + variance)
    height = (below + above) / 2
    density = -jnp.log(height) - ((gap / jnp.where(gap > 0, above, below)) ** 2 + LOG_TWO_PI) / 2
    return jnp.where(is_range, log_chance(mean, height, targets.ends), density)


def _off_limits(mean: Array, variance: Array, edges: Array, targets: Targets) -> Array:
    """Return the part of `_of_normal` that comes from latent values between the edges."""
    is_range = targets.ends[0] < targets.ends[1]
    whole = _of_normal(mean, variance, targets)
    gap = jnp.where(is_range, 0, mean - targets.ends[0])
    error = jnp.where(gap > 0, targets.above, targets.below)
    sd, wide = jnp.sqrt(variance), jnp.sqrt(variance + error)
    # Given an observed value, the latent value is normal again, so this is exact.
    of_value = whole + log_chance(mean - gap * (sd / wide) ** 2, sd / wide * error**0.5, edges)
    # A range would need a bivariate normal. That is taken as a mixture of two variables that move
    # as one and two that are independent, with the same Blomqvist's β. It is exact if either the
    # emulator or the discrepancy has no variance.
    low, high = (mean + wide * _in_sds(edge - mean, sd) for edge in edges)
    overlap = jnp.maximum(targets.ends[0], low), jnp.minimum(targets.ends[1], high)
    as_one = jnp.log(jnp.arctan2(sd, error**0.5)) + log_chance(mean, wide, overlap)
    apart = jnp.log(jnp.arctan2(error**0.5, sd)) + log_chance(mean, sd, edges) + whole
    return jnp.where(is_range, jnp.logaddexp(as_one, apart) + jnp.log(2 / jnp.pi), of_value)


def log_densities(normals: Normals, targets: Targets) -> Array:
    """Return an array (points, rows). Each limit adds the mass that lies on it."""
    mean, variance = normals.mean, normals.variance + targets.softness
    if normals.limits is None:
        each = _of_normal(mean, variance, targets)
    else:
        variance += 1e-12 * jnp.minimum(targets.below, targets.above)  # Its root needs a slope.
        each = _off_limits(mean, variance, normals.edges, targets)
        for sign, end, edge in zip((1, -1), normals.limits.ends, normals.edges, strict=True):
            mass = log_ndtr(sign * _in_sds(edge - mean, jnp.sqrt(variance)))
            is_limit = jnp.abs(end) < FAR
            on_limit = mass + _of_normal(jnp.where(is_limit, end, 0), 0.0, targets)
            each = jnp.where(is_limit, jnp.logaddexp(each, on_limit), each)
    return logsumexp(jnp.log(normals.weights) + each, axis=0)
