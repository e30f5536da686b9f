"""How far a statistic of a sample may lie from that of the distribution, downwards and upwards.

Light samples resolve only the tail that they were drawn for. So a cell whose tail was not `sought`
is known no more finely than the heaviest sample.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from bayesemu.analysis.uncertain_inputs import Sample
from bayesemu.errors import InputError
from bayesemu.numerics.weighted import mean_and_variance, weighted_quantiles

# If outputs as rare as this hold so much of the variance, it may be infinite.
OUTERMOST = 1e-10
MOST_OUTER_VARIANCE = 0.1
PLATEAU = 4  # So many samples share the greatest value only if the output goes no higher.


def _of_mean(terms: np.ndarray, sample: Sample, level: float) -> np.ndarray:
    """Return half of the t interval of a weighted mean, from the scatter of the batches."""
    weights = (np.unique(sample.batches)[:, None] == sample.batches) * sample.weights
    if (count := len(weights)) < 2:
        return np.full(terms.shape[1], np.inf)
    parts = weights @ (terms - sample.weights @ terms)
    error = np.sqrt((parts**2).sum(axis=0) * count / (count - 1))
    return np.asarray(special.stdtrit(count - 1, (1 + level) / 2) * error)


def moment_errors(values: np.ndarray, sample: Sample, level: float) -> np.ndarray:
    """Return the sampling errors (2, 2, cells) of the mean and of the variance."""
    mean, variance = mean_and_variance(values, sample.weights)
    squares = (values - mean) ** 2
    errors = np.array([[_of_mean(each, sample, level)] * 2 for each in (values, squares)])
    if sample.weights.min() < OUTERMOST:
        outer = squares > weighted_quantiles(squares, sample.weights, np.array([1 - OUTERMOST]))
        errors[1, 1, sample.weights @ (squares * outer) > MOST_OUTER_VARIANCE * variance] = np.inf
    return errors


def _grain(values: np.ndarray, marked: np.ndarray, sample: Sample, pick: Callable) -> np.ndarray:
    """Return the usual weight of a marked sample. If there is none, that of the nearest to it."""
    share = sample.weights @ marked
    usual = (sample.weights * sample.grains) @ marked / (share + 1e-300)
    return np.where(share > 0, usual, sample.grains[pick(np.nan_to_num(values), axis=0)])


def share_errors(
    values: np.ndarray,
    above: np.ndarray,
    sample: Sample,
    sought: np.ndarray,
    level: float,
    share: float | None = None,
) -> np.ndarray:
    """Return the sampling errors (2, cells) of the share that lies above some value.

    Batches may agree by luck where few samples pass, so it is at least Jeffreys' interval.
    """
    chance = sample.weights @ above if share is None else np.full(values.shape[1], share)
    upper, lower = (
        _grain(values, above, sample, np.argmax),
        _grain(values, ~above, sample, np.argmin),
    )
    count = 1 / np.where(sought, np.where(chance < 0.5, upper, lower), sample.grains.max())
    ends = np.array([[(1 - level) / 2], [(1 + level) / 2]])
    low, high = special.betaincinv(count * chance + 0.5, count * (1 - chance).clip(0) + 0.5, ends)
    return np.maximum([chance - low, high - chance], _of_mean(above, sample, level))


def quantile_errors(
    values: np.ndarray,
    sample: Sample,
    wanted: np.ndarray,
    far: np.ndarray,
    sought: np.ndarray,
    level: float,
) -> np.ndarray:
    """Return the sampling errors (2, quantiles, cells) of quantiles, by Woodruff (1952).

    An end that lies beyond all the samples is open.
    """
    unseen = []  # The chance of lying below the least value, and above the greatest.
    for extreme in (values == values.min(axis=0), values == values.max(axis=0)):
        grain = np.where(extreme, sample.grains[:, None], 1).min(axis=0)
        grain = np.where(sought, grain, sample.grains.max())
        unseen.append(grain * (sample.weights @ extreme < PLATEAU * grain) * extreme.any(axis=0))
    for each in far:
        if ((each < unseen[0]) | (1 - each < unseen[1])).any():
            raise InputError(
                f"The quantile {each:.12g} lies beyond all the samples of the inputs. Give their "
                "distributions, for few outputs, or give more draws and raise `samples`."
            )
    found = weighted_quantiles(values, sample.weights, wanted)
    places = np.zeros((2, *found.shape))
    for at, each in enumerate(wanted):
        fewer, more = share_errors(values, values > found[at], sample, sought, level, 1 - each)
        places[:, at] = each - more, each + fewer
    ends = weighted_quantiles(values, sample.weights, places.reshape(-1, values.shape[1]))
    is_open = [places[0].clip(0) < unseen[0], (1 - places[1]).clip(0) < unseen[1]]
    return np.where(is_open, np.inf, np.abs(ends.reshape(places.shape) - found))
