"""What a run would give at each sample of the inputs, and the tails in which to sample more."""

from functools import partial
from typing import Any

import numpy as np
from scipy import special

from bayesemu.analysis.uncertain_inputs import Distributions
from bayesemu.design import importance
from bayesemu.design.importance import Tail, heavy_tails, some_of, upper_tail
from bayesemu.distributions.distribution import Distribution
from bayesemu.distributions.predictor import Request, combined
from bayesemu.posterior.predictive import Grouped, moments_at

FARTHEST = 1e6  # In sds.
# The most draws of a sampled emulator's parameters: for the samples, and in seeking a tail.
DRAWS = 32
SEEKING_DRAWS = 4
RARE = 0.02  # A side of the threshold with less chance than this is sought.


def _chance_above(predicted: Distribution, threshold: np.ndarray) -> np.ndarray:
    """Return its normal score, which keeps its digits on both sides."""
    chances = np.zeros(1)
    for weight, latent, transform, limits in predicted.parts():
        mean, variance = latent.moments()
        crossing = threshold if limits is None else np.clip(threshold, *limits.thresholds)
        z = (mean - transform.nearest_latent(crossing)) / np.sqrt(variance + 1e-200)
        z = np.where(z == 0, -FARTHEST * (variance == 0), z.clip(-FARTHEST, FARTHEST))
        if limits is not None:  # A value on a limit does not lie above that limit.
            z = np.where(threshold < limits.ends[0], FARTHEST, z)
            z = np.where(threshold >= limits.ends[1], -FARTHEST, z)
        chances = chances + weight * special.ndtr([z, -z])
    score = special.ndtri(chances.min(axis=0)).clip(-FARTHEST)
    return np.where(chances[0] < chances[1], score, -score)


def _pair(both: list[Distribution]) -> Any:
    return both


def _measured(
    noise: np.ndarray, threshold: np.ndarray | None, rows: slice, both: list[Distribution]
) -> list[Any]:
    noisy, smooth = both
    scores = noise[rows, None]
    values = centre = 0.0
    for part, plain in zip(noisy.parts(), smooth.parts(), strict=True):
        (mean, variance), (location, error) = part.latent.moments(), plain.latent.moments()
        values += part.weight * part.to_output(mean + scores * np.sqrt((variance - error).clip(0)))
        centre += part.weight * part.to_output(location)
    if threshold is None:
        return [values, centre]
    # The error and the noise each take their share of one normal score, as in a Gaussian copula.
    share = ((smooth.moments()[1] + 1e-300) / (noisy.moments()[1] + 1e-300)).clip(1e-12, 1)
    side = (_chance_above(noisy, threshold) + np.sqrt(1 - share) * scores) / np.sqrt(share)
    return [values, centre, side]


def outcomes(
    predictive: Grouped,
    x: np.ndarray,
    noise: np.ndarray,
    thresholds: np.ndarray | None = None,
    cells: np.ndarray | None = None,
    draws: int = DRAWS,
) -> np.ndarray:
    """Tabulate (2 or 3, points, cells) the outputs with this score of the noise, and without it.

    With thresholds, add how many of the emulator's sds the first lies above its threshold.
    """
    cells = np.arange(predictive.runs.width) if cells is None else cells
    table = np.full((2 + (thresholds is not None), len(x), cells.size), np.nan)
    for places, piece, within in predictive.holding(cells):
        own = None if within.size == piece.runs.width else within
        both = [piece.marginal(Request(each, own, draws=draws)) for each in (True, False)]
        levels = None if thresholds is None else thresholds[cells[places]]
        table[..., places] = combined(_pair, both).tabulate(x, partial(_measured, noise, levels))
    return table


def tails_of(
    predictive: Grouped,
    inputs: Distributions,
    thresholds: np.ndarray | None,
    far: np.ndarray,
    generator: np.random.Generator,
) -> list[Tail]:
    """Find the heavy tails, those of the far quantiles, and the rare sides of the thresholds."""

    def values(cells: np.ndarray, normal: np.ndarray) -> np.ndarray:
        x = inputs.values(normal)
        found = outcomes(predictive, x, normal[:, -1], None, cells, SEEKING_DRAWS)[0]
        return np.where(inputs.allows(normal)[:, None], found, np.nan)

    def with_error(cells: np.ndarray, normal: np.ndarray) -> np.ndarray:
        predictor = predictive.marginal(Request(True, cells, draws=SEEKING_DRAWS))
        mean, variance = moments_at(predictor, inputs.values(normal))
        found = mean + normal[:, -1:] * np.sqrt(variance)
        return np.where(inputs.allows(normal)[:, None], found, np.nan)

    def tail(function: Any, cell: int, sign: float, **end: Any) -> list[Tail]:
        def signed(normal: np.ndarray) -> np.ndarray:
            return np.asarray(sign * function(np.array([cell]), normal)[:, 0])

        return upper_tail(signed, inputs.size, generator, **end)

    fitted = np.sort(np.hstack([cells for cells, _ in predictive.split()]))
    tails = heavy_tails(values, predictive.runs.width, inputs.size, generator)
    for sign, chances in ((-1, far[far < 0.5]), (1, 1 - far[far > 0.5])):
        for cell in some_of(fitted) if chances.size else ():
            tails += tail(values, cell, sign, chance=chances.min() / 3)
    if thresholds is None:
        return tails
    cells = some_of(fitted[~np.isnan(thresholds[fitted])], importance.MOST_SCREENED)
    pilot = inputs.sample(importance.PARTICLES, generator, [])
    above = (outcomes(predictive, pilot.x, pilot.noise, None, cells)[0] > thresholds[cells]).mean(0)
    for at in some_of(np.flatnonzero(np.minimum(above, 1 - above) < RARE)):
        sign = 1 if above[at] < 0.5 else -1
        threshold = sign * thresholds[cells[at]]
        tails += tail(values, cells[at], sign, threshold=threshold)
        # The interval depends as well on where the emulator's error could pass the threshold.
        doubtful = tail(with_error, cells[at], sign, threshold=threshold)
        tails += [Tail(each.centre[:-1], each.sd[:-1]).padded(0, 1) for each in doubtful]
    return tails
