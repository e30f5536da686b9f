"""A kernel for each region of the inputs (Volodina and Williamson 2020, section 3.1)."""

from collections.abc import Sequence

import jax.numpy as jnp

from bayesemu.kernels.kernel import Kernel
from bayesemu.numerics.records import Array, record


@record
class Blend(Kernel):
    """Σ λ(x) λ(x') k(x, x') over regions. Points carry their weights λ as their last columns.

    Each point takes the noise of its heaviest region.
    """

    regions: Sequence[Kernel]

    def _between(self, left: Array, right: Array) -> Array:
        inputs = left.shape[1] - len(self.regions)
        total = jnp.zeros(())
        for at, kernel in enumerate(self.regions, inputs):
            weights = left[:, at, None] * right[:, at]
            total += weights * kernel._between(left[:, :inputs], right[:, :inputs])
        return total

    def _variances(self, points: Array) -> tuple[Array, Array]:
        x, weights = jnp.split(points, [points.shape[1] - len(self.regions)], axis=1)
        each = [kernel._variances(x) for kernel in self.regions]
        smooth, noise = (jnp.stack(both, axis=1) for both in zip(*each, strict=True))
        heaviest = jnp.take_along_axis(noise, weights.argmax(axis=1)[:, None], axis=1)
        return (weights**2 * smooth).sum(axis=1), heaviest[:, 0]
