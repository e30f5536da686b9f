"""Statistics of weighted samples."""

import numpy as np
from scipy import special

STEEPEST = 1e12  # In sds for each unit of a margin, where all its draws agree.


def systematic(weights: np.ndarray, count: int, generator: np.random.Generator) -> np.ndarray:
    """Draw so many rows, each as often as its weight says to within one."""
    steps = (np.arange(count) + generator.random()) / count * weights.sum()
    return np.cumsum(weights).searchsorted(steps).clip(max=weights.size - 1)


def mean_and_variance(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    shares = weights / weights.sum()
    mean = values[0] + shares @ (values - values[0])  # Equal values stay exact.
    return np.array([mean, shares @ (values - mean) ** 2])


def _interpolated(at: np.ndarray, rising: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Do `np.interp` for each row."""
    right = (rising <= at).sum(axis=-1, keepdims=True).clip(1, rising.shape[-1] - 1)
    (low, high), (first, last) = (
        [np.take_along_axis(each, side, -1) for side in (right - 1, right)]
        for each in (rising, values)
    )
    share = (np.clip(at, low, high) - low) / np.maximum(high - low, 1e-300)
    return np.asarray(first + share * (last - first))[..., 0]


def _ranked(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sort along the last axis, and give each value the share that lies below its middle."""
    if not np.ptp(weights):
        shares = (np.arange(weights.size) + 0.5) / weights.size
        return np.sort(values), np.broadcast_to(shares, values.shape)
    order = np.argsort(values)
    own = weights[order] / weights.sum()
    return np.take_along_axis(values, order, -1), own.cumsum(axis=-1) - own / 2


def weighted_quantiles(values: np.ndarray, weights: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Return (quantiles, cells) of values (samples, cells). Each cell may want its own."""
    ordered, shares = _ranked(values.T, weights)
    found = [_interpolated(np.reshape(each, (-1, 1)), shares, ordered) for each in wanted]
    return np.reshape(found, (-1, values.shape[1]))


def reliability_index(margins: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the normal score of the chance that a margin is not positive, along the last axis.

    Where all the draws lie on one side, it goes on as for a normal. So a search has a slope to
    follow however far it is from the limit.
    """
    ordered, shares = _ranked(margins, weights)
    scores = special.ndtri(shares.clip(1e-15, 1 - 1e-15))
    inner = _interpolated(np.zeros(1), ordered, scores)
    ends = ordered[..., [0, -1]]
    median = _interpolated(np.full(1, 0.5), shares, ordered)[..., None]
    slopes = np.abs(scores[..., [0, -1]]) / (np.abs(ends - median) + 1 / STEEPEST)
    return np.asarray(inner - (slopes * np.clip(ends, [0, -np.inf], [np.inf, 0])).sum(axis=-1))
