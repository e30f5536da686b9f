"""How alike the levels of categorical inputs are."""

import jax.numpy as jnp
import numpy as np

from bayesemu.kernels.kernel import Kernel, Wrapping
from bayesemu.numerics.records import Array, record, static


@record
class OverLevels(Wrapping):
    """(kernel(z, z') Π (g g' + own δ) + Σ offset δ) / (1 + Σ offset), over categorical inputs.

    In z each level has a learned position (Zhang, Tao, Chen and Apley 2020). Its gain g may be
    negative, for a level that acts in the opposite way. δ is 1 between runs at the same level.
    """

    kernel: Kernel
    position: Array  # These two have a value for each level of each input.
    gain: Array
    own: Array  # And these for each input.
    offset: Array
    counts: tuple[int, ...] = static()  # Of each input's levels, or 0 if it is a number.

    def _placed(self, points: Array) -> tuple[Array, Array]:
        """z, and each point's places (points, categorical inputs) among all the levels."""
        columns = np.flatnonzero(self.counts)
        counts = np.array([*filter(None, self.counts)])
        numbers = jnp.rint(points[:, columns]).astype(int)
        places = numbers.clip(0, counts - 1) + np.cumsum(counts) - counts
        unknown = (numbers < 0) | (numbers >= counts)
        position = jnp.where(unknown, jnp.nan, jnp.asarray(self.position)[places])
        return jnp.asarray(points).at[:, columns].set(position), places

    def _between(self, left: Array, right: Array) -> Array:
        left, ours = self._placed(left)
        right, theirs = self._placed(right)
        gain = jnp.asarray(self.gain)
        matrix = self.kernel._between(left, right)
        offsets = jnp.zeros(())
        for at in range(ours.shape[1]):
            same = ours[:, at, None] == theirs[:, at]
            matrix *= jnp.outer(gain[ours[:, at]], gain[theirs[:, at]]) + self.own[at] * same
            offsets += self.offset[at] * same
        return (matrix + offsets) / (1 + self.offset.sum())

    def _variances(self, points: Array) -> tuple[Array, Array]:
        points, places = self._placed(points)
        smooth, noise = self.kernel._variances(points)
        sizes = (jnp.asarray(self.gain)[places] ** 2 + self.own).prod(axis=1)
        return (smooth * sizes + self.offset.sum()) / (1 + self.offset.sum()), noise
