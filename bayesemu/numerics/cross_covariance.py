"""Hankin's (2012) correlation between outputs that each have their own roughness.

With Λ the matrix of squared lengthscales and Λ̄ = (Λᵣ + Λₛ) / 2, it is |Λᵣ|^¼ |Λₛ|^¼ / |Λ̄|^½ times
the kernel with distances measured by Λ̄. The first factor is the bound (25). The paper has the
squared exponential, and every other kernel here is a mixture of those, so it is valid too.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bayesemu.numerics.records import Array, namespace


class Roughness(NamedTuple):
    """The roughness between each pair of outputs."""

    bound: Array
    stretch: Array  # What multiplies the inputs: a vector, or for full matrices a matrix.


def of_lengthscales(lengthscale: Array) -> Roughness:
    """Build the roughness from lengthscales (..., outputs, inputs)."""
    left = lengthscale[..., :, None, :]
    right = lengthscale[..., None, :, :]
    xp = namespace(lengthscale)
    mean = xp.sqrt((left**2 + right**2) / 2)
    return Roughness(xp.exp(xp.log(left * right / mean**2).sum(axis=-1) / 2), 1 / mean)


def of_matrices(matrices: np.ndarray) -> Roughness:
    """Build the roughness from the paper's B (outputs, inputs, inputs), as in exp(-ΔᵀBΔ)."""
    squares = np.linalg.inv(2 * matrices)
    mean = (squares[:, None] + squares) / 2
    own = np.linalg.slogdet(squares)[1]
    bound = np.exp((own[:, None] + own) / 4 - np.linalg.slogdet(mean)[1] / 2)
    return Roughness(bound, np.linalg.inv(np.linalg.cholesky(mean)).swapaxes(-1, -2))


def between(
    kernel: Callable[[Array, Array], Array],
    roughness: Roughness,
    scale: Array,
    left: Array,
    right: Array,
) -> Array:
    """Covariances between points (outputs, points, inputs), output by output on both sides.

    The kernel has a lengthscale of 1.
    """

    def block(stretch: Array, one: Array, other: Array) -> Array:
        apply = jnp.matmul if stretch.ndim == 2 else jnp.multiply
        return kernel(apply(one, stretch), apply(other, stretch))

    blocks = jax.vmap(jax.vmap(block, (0, None, 0)), (0, 0, None))(roughness.stretch, left, right)
    blocks *= (scale * roughness.bound)[:, :, None, None]
    return blocks.swapaxes(1, 2).reshape(len(left) * left.shape[1], -1)
