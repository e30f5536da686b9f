"""The moments of many pieces within compiled code. Their members are mapped over in batches."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from bayesemu.distributions.student import StudentT
from bayesemu.numerics.batches import Batch, in_batches
from bayesemu.numerics.records import Array, record


class MixturePart(NamedTuple):
    """One part of the mixture that predicts some columns."""

    columns: np.ndarray
    weight: float
    moments: Callable[[Array], tuple[Array, Array]]  # A pytree.


@record
class Batched:
    batches: list[Batch]
    columns: list[Array]  # For each batch, (members, cells)
    weights: list[Array]  # and (members, 1, 1).
    origin: Array  # 0 in each column, or NaN if no member has it.

    def _mixed(self, means: Sequence[Array]) -> Array:
        """Sum arrays (members, points, cells) by their weights, into (points, columns)."""
        total = jnp.tile(self.origin, (means[0].shape[1], 1))
        for own, columns, weights in zip(means, self.columns, self.weights, strict=True):
            total = total.at[:, columns].add((weights * own).swapaxes(0, 1))
        return total

    def _about_mean(self, points: Array) -> tuple[Array, list[Array], Sequence[Array]]:
        """Return the mixture's mean, each member's gap from it, and each member's second moment."""
        means, seconds = zip(*(batch(points) for batch in self.batches), strict=True)
        mean = self._mixed(means)
        pairs = zip(means, self.columns, strict=True)
        return mean, [own - mean[:, columns].swapaxes(0, 1) for own, columns in pairs], seconds

    def marginal(self, points: Array) -> StudentT:
        """Mix the parts' means and variances into one normal for each value."""
        mean, gaps, variances = self._about_mean(points)
        pairs = zip(gaps, variances, strict=True)
        return StudentT(mean, self._mixed([gap**2 + own for gap, own in pairs]), np.inf)

    def joint(self, points: Array) -> tuple[Array, Array]:
        """Mix the parts' means and covariances."""
        mean, gaps, covariances = self._about_mean(points)
        total = jnp.zeros((mean.size, mean.size))
        firsts = len(self.origin) * np.arange(len(points))[:, None]
        for gap, own, columns, weights in zip(
            gaps, covariances, self.columns, self.weights, strict=True
        ):
            places, gap = (
                each.reshape(len(gap), -1, 1) for each in (firsts + columns[:, None], gap)
            )
            total = total.at[places, places.mT].add(weights * (own + gap * gap.mT))
        return mean, total


def batched(pieces: Sequence[Sequence[MixturePart]], width: int) -> Batched:
    members = [member for piece in pieces for member in piece]
    owners = [at for at, piece in enumerate(pieces) for _ in piece]
    columns, weights, functions = zip(*members, strict=True)
    groups: Any = in_batches(functions, owners)
    return Batched(
        batches=[batch for _, batch in groups],
        columns=[np.array([columns[at] for at in places]) for places, _ in groups],
        weights=[np.take(weights, places)[:, None, None] for places, _ in groups],
        origin=np.where(np.isin(np.arange(width), np.concatenate(columns)), 0, np.nan),
    )
