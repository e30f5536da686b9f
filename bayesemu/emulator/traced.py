"""An emulator as functions that JAX can compile and differentiate."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from bayesemu.distributions.predictor import Predictor, Request
from bayesemu.errors import InputError, listing
from bayesemu.limits import check_size
from bayesemu.numerics.gaussian import add_diagonal
from bayesemu.numerics.records import Array
from bayesemu.posterior.joined import Joined
from bayesemu.runtime import require_float64, usual_promotion

# What a covariance needs in order to factorise, though points repeat or a cell is exact: shares of
# its own diagonal, of the runs' variance, and of their square.
JITTERS = 1e-9, 1e-13, 1e-24
COVARIANCE_COPIES = 6  # With its factor and their gradients.


def _predictor(posterior: Joined, noise: bool, caller: str) -> Predictor:
    """Condition on the runs at once, so that this work is not part of the user's trace."""
    require_float64(caller)
    with jax.ensure_compile_time_eval(), usual_promotion():
        return posterior.marginal(Request(noise, traced=True))


def _as_points(x: Array, names: tuple[str, ...], caller: str) -> Array:
    require_float64(f"The function from {caller}")
    x = jnp.asarray(x, dtype=float)
    if x.shape[-1:] != (len(names),):
        raise InputError(
            f"The inputs have shape {x.shape}, but the last axis must hold {listing(names, 40)}."
        )
    return x.reshape(-1, len(names))


def marginal_function(
    posterior: Joined, noise: bool
) -> Callable[[Array], tuple[jax.Array, jax.Array]]:
    predictor = _predictor(posterior, noise, "as_jax")
    runs = posterior.runs

    @jax.jit
    @usual_promotion()
    def predict(x: Array) -> tuple[jax.Array, jax.Array]:
        both = predictor(_as_points(x, runs.inputs.names, "as_jax")).moments()
        shape = jnp.asarray(x).shape[:-1] + runs.layout.cells.shape
        mean, variance = (jnp.reshape(each, shape) for each in both)
        return mean, variance

    return predict


def joint_function(posterior: Joined, noise: bool) -> Callable[[Array], dist.MultivariateNormal]:
    _predictor(posterior, noise, "as_numpyro")
    runs = posterior.runs
    y = np.ma.masked_invalid(runs.y)
    floor = (JITTERS[1] * y.var(axis=0) + JITTERS[2] * (y**2).mean(axis=0) + 1e-200).filled(1)

    @jax.jit
    @usual_promotion()
    def moments(points: Array) -> tuple[Array, Array]:
        mean, covariance = posterior.joint(points, noise).moments()
        covariance = jnp.nan_to_num(covariance)
        jitter = JITTERS[0] * jnp.diagonal(covariance) + np.tile(floor, len(points))
        return mean.ravel(), add_diagonal(covariance, jitter)

    def distribution(x: Array) -> dist.MultivariateNormal:
        points = _as_points(x, runs.inputs.names, "as_numpyro")
        size = len(points) * runs.width
        remedy = "Ask for fewer points, or for a field's sites with `at`."
        check_size(f"A distribution over {size:,} values", COVARIANCE_COPIES * size**2, remedy)
        return dist.MultivariateNormal(*moments(points), validate_args=False)

    return distribution
