"""The covariance of a mixture over draws: the mean of their covariances, plus that of their means.

`departures` (points, cells, draws) are the draws' means less the mean of all.
"""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from bayesemu.numerics.skew import Skew
from bayesemu.process.process import Joint

BATCH = 16  # Draws whose products are summed by one matrix product.
BATCH_VALUES = 2**22


def with_loadings(joint: Joint, more: np.ndarray) -> Joint:
    """From (directions, points, cells)."""
    if not len(more):
        return joint
    columns = more.reshape(len(more), -1).T
    return joint._replace(
        loadings=columns if joint.loadings is None else np.hstack([joint.loadings, columns])
    )


def skewed(joint: Joint, mean: np.ndarray, skew: Skew) -> Joint:
    """Of one cell's outputs: their own variances, and the latent values' correlation."""
    latent = pooled(joint, np.ones(1))
    variance = skew.moments(mean[:, 0], np.diagonal(latent))[1] * (np.diagonal(latent) > 0)
    sd = np.sqrt(np.maximum(variance, 0))
    return Joint([unit_diagonal(latent) * sd * sd[:, None]], [np.ones((1, 1))])


def whole(joints: Iterator[Joint], departures: np.ndarray) -> np.ndarray:
    """Over (points, cells) in C order."""
    flat = departures.reshape(-1, departures.shape[-1])
    total = flat @ flat.T
    while batch := list(islice(joints, max(min(BATCH, BATCH_VALUES // len(departures) ** 2), 1))):
        if lefts := [each for joint in batch for each in joint.between_points]:
            add_products(total, lefts, [each for joint in batch for each in joint.between_cells])
        if loadings := [joint.loadings for joint in batch if joint.loadings is not None]:
            stacked = np.concatenate(loadings, axis=1)
            total += stacked @ stacked.T
    total /= departures.shape[-1]
    return np.asarray(total)


def by_cell(joints: Iterator[Joint], departures: np.ndarray) -> np.ndarray:
    """(cells, points, points)"""

    def squared(loadings: np.ndarray) -> np.ndarray:
        each = loadings.reshape(*departures.shape[:2], -1).swapaxes(0, 1)
        return np.asarray(each @ each.swapaxes(1, 2))

    total = squared(departures)
    for joint in joints:
        for left, right in zip(joint.between_points, joint.between_cells, strict=True):
            total += np.diagonal(right)[:, None, None] * left
        if joint.loadings is not None:
            total += squared(joint.loadings)
    return np.asarray(total / departures.shape[-1])


def pooled(joint: Joint, weights: np.ndarray) -> np.ndarray:
    """One draw's weighted sum over cells of their covariances between points."""
    pairs = zip(joint.between_points, joint.between_cells, strict=True)
    total = sum(left * (np.diagonal(right) @ weights) for left, right in pairs)
    if joint.loadings is not None:
        each = joint.loadings.reshape(-1, weights.size, joint.loadings.shape[1])
        flat = (each * np.sqrt(weights)[:, None]).reshape(len(each), -1)
        total += flat @ flat.T
    return np.asarray(total)


def add_products(total: np.ndarray, lefts: list[np.ndarray], rights: list[np.ndarray]) -> None:
    """Add the sum of the Kronecker products, as one matrix product for each block of rows."""
    if rights[0].size == 1:  # Row by row, so that there is no second matrix.
        for matrix, factor in zip(lefts, rights, strict=True):
            for start in range(0, len(total), 256):
                total[start : start + 256] += factor.item() * matrix[start : start + 256]
        return
    left, right = np.stack(lefts, axis=-1), np.stack(rights)
    blocks = total.reshape(len(left), right.shape[1], len(left), right.shape[1])
    for rows, factors in zip(blocks, left, strict=True):
        rows += np.tensordot(factors, right, axes=1).swapaxes(0, 1)


def unit_diagonal(matrix: np.ndarray) -> np.ndarray:
    scale = np.sqrt(np.maximum(np.diagonal(matrix), np.finfo(float).tiny))
    return np.asarray(matrix / scale[:, None] / scale)
