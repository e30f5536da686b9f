"""The moments of a field's scores, with their covariance if one model has them all."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from bayesemu.distributions.predictor import Predictor, Request
from bayesemu.fits import marginals
from bayesemu.numerics.padding import to_multiple
from bayesemu.numerics.records import Array
from bayesemu.posterior.joined import Joined
from bayesemu.posterior.stacked import StackedPosterior
from bayesemu.runtime import in_threads

POINTS_AT_ONCE = 32


def score_moments(scores: Joined, request: Request) -> tuple[Partial, int]:
    """Return a function of the points, and the number of values that it holds for each."""
    whole: Any = scores.pieces[0].posterior
    if whole.runs.width == 1:
        predictor = scores.marginal(request)
        return Partial(_apart, predictor), predictor.size
    stacked = isinstance(whole, StackedPosterior)
    members = whole.members if stacked else [whole]
    given = [(member.conditioned.stacked(), np.array(member.widening)) for member in members]
    weights = whole.shares if stacked else np.ones(1)
    function = Partial(_together, given, weights, np.array(float(request.noise)))
    return function if request.traced else Partial(_in_steps, function), whole.runs.width**2


def _apart(predictor: Predictor, points: Array) -> tuple[Array, Array]:
    return predictor(points).moments()


def _together(given: list[Any], weights: Array, noise: Array, points: Array) -> tuple[Array, Array]:
    each = [marginals.between_cells(member, widening, noise, points) for member, widening in given]
    if len(each) == 1:
        return each[0]
    means, within = (jnp.stack(moment) for moment in zip(*each, strict=True))
    mean = jnp.tensordot(weights, means, 1)
    gaps = means - mean
    return mean, jnp.tensordot(weights, within + gaps[..., None] * gaps[..., None, :], 1)


def _in_steps(function: Partial, points: np.ndarray) -> tuple[np.ndarray, ...]:
    """Every step has the same size, so that it compiles once."""
    padded = to_multiple(points, POINTS_AT_ONCE)
    each = in_threads(function, np.split(padded, len(padded) // POINTS_AT_ONCE))
    return tuple(np.vstack(moment)[: len(points)] for moment in zip(*each, strict=True))
