"""The log density of one observed value, or the log chance of one range, by itself."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import log_softmax
from jax.scipy.special import log_ndtr, logsumexp
from scipy.special import roots_sh_legendre

from bayesemu.distributions.transform import FAR
from bayesemu.misfit.normals import Normals
from bayesemu.numerics.gaussian import LOG_TWO_PI
from bayesemu.numerics.records import Array, record, static

FARTHEST = 1e4  # In sds. It stands in for an open end.
REACH = 5.0  # In sds. What lies further out is left out of an integral.
NODES, WEIGHTS = roots_sh_legendre(20)


@record
class Targets:
    """The observed values or ranges, with their errors. Each array has the rows last."""

    ends: Array  # (2, rows). They differ only for a range.
    below: Array  # The variance of the errors, where a prediction falls below the ends.
    above: Array
    softness: Array  # A variance that blurs a range's edges, since a sampler needs a slope.
    has_ranges: bool = static()

    def take(self, rows: Array) -> "Targets":
        return jax.tree.map(lambda each: each[..., rows], self)

    def plus(self, variance: Array) -> "Targets":
        return replace(self, below=self.below + variance, above=self.above + variance)


def _in_sds(gap: Array, sd: Array) -> Array:
    return jnp.clip(gap, -FARTHEST * sd, FARTHEST * sd) / sd


def log_chance(mean: Any, sd: Any, ends: Any) -> Array:
    """Return the log of the chance that a normal lies within the ends."""
    low, high = (jnp.clip(end, -FAR, FAR) for end in ends)
    inside = _in_sds(mean - low, sd), _in_sds(high - mean, sd)
    past_nearer, past_further = log_ndtr(jnp.minimum(*inside)), log_ndtr(-jnp.maximum(*inside))
    return past_nearer + jnp.log(-jnp.expm1(jnp.minimum(past_further - past_nearer, -1e-12)))


def _of_normal(mean: Array, variance: Any, targets: Targets) -> Array:
    """Return the log density of a split normal, or the log probability of a range."""
    is_range = targets.ends[0] < targets.ends[1]
    gap = jnp.where(is_range, 0, mean - targets.ends[0])
    below, above = jnp.sqrt(targets.below + variance), jnp.sqrt(targets.above + variance)
    height = (below + above) / 2
    density = -jnp.log(height) - ((gap / jnp.where(gap > 0, above, below)) ** 2 + LOG_TWO_PI) / 2
    return jnp.where(is_range, log_chance(mean, height, targets.ends), density)


def _off_limits(mean: Array, variance: Array, edges: Array, targets: Targets) -> Array:
    """Return the part of `_of_normal` that comes from latent values between the edges.

    Given an observed value, the latent value is normal again. A range is integrated over.
    """
    is_range = targets.ends[0] < targets.ends[1]
    gap = jnp.where(is_range, 0, mean - targets.ends[0])
    error = jnp.where(gap > 0, targets.above, targets.below)
    wide = jnp.sqrt(variance + error)
    slope, sd = variance / wide, jnp.sqrt(variance * error) / wide  # Of the latent value, given z.
    of_values = _of_normal(mean, variance, targets) + log_chance(
        mean - slope * gap / wide, sd, edges
    )
    if not targets.has_ranges:
        return of_values
    # The nodes keep to where the observation has any density and may lie off the limits.
    low, high = (_in_sds(end.clip(-FAR, FAR) - mean, wide) for end in targets.ends)
    low = jnp.maximum(low, _in_sds(edges[0] - mean - REACH * sd, slope))
    high = jnp.minimum(high, _in_sds(edges[1] - mean + REACH * sd, slope))
    reach = jnp.hypot(jnp.clip(0, low, high), REACH)
    z = low.clip(-reach) + jnp.tensordot(NODES, high.clip(max=reach) - low.clip(-reach), 0)
    weights = log_softmax(np.log(WEIGHTS)[:, None, None, None] - z**2 / 2, axis=0)
    between = logsumexp(weights + log_chance(mean + slope * z, sd, edges), axis=0)
    return jnp.where(is_range, log_chance(0.0, 1.0, (low, high)) + between, of_values)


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
