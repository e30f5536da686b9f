"""What a run would give at each sample of the inputs, and the tails in which to sample more."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from bayesemu.analysis.uncertain_inputs import Distributions
from bayesemu.design.importance import (
    MOST_SCREENED,
    MOST_TAILS,
    PARTICLES,
    Tail,
    heavy_tails,
    some_of,
    upper_tail,
)
from bayesemu.distributions.distribution import Distribution, Part
from bayesemu.distributions.predictor import Request, combined
from bayesemu.posterior.predictive import Grouped, moments_at

FARTHEST = 1e6  # In sds.
# The most draws of a sampled emulator's parameters: for the samples, and in seeking a tail.
DRAWS = 32
SEEKING_DRAWS = 4
MOST_OUTPUTS = 12  # Of one number each, whose tails are sought.
RARE = 0.02  # A side of the threshold with less chance than this is sought.

# It takes the predictions with and without noise, the noise's scores, and the cells' thresholds.
Measure = Callable[[list[Distribution], np.ndarray, np.ndarray], list[Any]]


def _chance_above(predicted: Distribution, threshold: np.ndarray) -> np.ndarray:
    """Return the chance of exceeding as a normal score, which is precise in both tails."""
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


def _with_noise(both: list[Distribution], scores: np.ndarray) -> Iterator[tuple[Part, Any, Any]]:
    """Yield each part of the noisy prediction, its latent noise, and its latent mean without it."""
    for part, smooth in zip(both[0].parts(), both[1].parts(), strict=True):
        (mean, variance), (centre, error) = part.latent.moments(), smooth.latent.moments()
        yield part, mean - centre + scores * np.sqrt((variance - error).clip(0)), centre


def _side(both: list[Distribution], scores: np.ndarray, threshold: np.ndarray) -> np.ndarray:
    """The error and the noise each take their share of one normal score, as in a copula."""
    noisy, smooth = (each.moments()[1] + 1e-300 for each in both)
    share = (smooth / noisy).clip(1e-12, 1)
    return np.asarray(
        (_chance_above(both[0], threshold) + np.sqrt(1 - share) * scores) / share**0.5
    )


def outcomes(both: list[Distribution], scores: np.ndarray, threshold: np.ndarray) -> list[Any]:
    """Measure the output with the noise and without it.

    Add by how many of the emulator's sds the first lies above any threshold.
    """
    parts = [*_with_noise(both, scores)]
    noisy = sum(part.weight * part.to_output(centre + noise) for part, noise, centre in parts)
    smooth = sum(part.weight * part.to_output(centre) for part, _, centre in parts)
    return [noisy, smooth, *([] if np.isnan(threshold).all() else [_side(both, scores, threshold)])]


def _to_follow(both: list[Distribution], scores: np.ndarray, threshold: np.ndarray) -> list[Any]:
    """A limit may clip the output flat, so a trace of the latent value leads a search on."""
    total = 0.0
    for part, noise, centre in _with_noise(both, scores):
        free = part.transform.to_output(centre + noise)
        total += part.weight * (part.to_output(centre + noise) + 1e-9 * free)
    return [total]


def crossings(both: list[Distribution], scores: np.ndarray, threshold: np.ndarray) -> list[Any]:
    """Measure the value that a draw without noise must pass, and how it counts below and above.

    That is 0 and 1, unless the value lies past a limit. A draw on the limit then counts in part.
    """
    limits = both[1].parts()[0].limits
    cut = crossing = threshold if limits is None else np.clip(threshold, *limits.thresholds)
    for part, noise, _ in _with_noise(both, scores):
        latent = part.transform.nearest_latent(crossing)
        shift = part.transform.to_output(latent - noise) - part.transform.to_output(latent)
        cut = cut + part.weight * shift
    if limits is None:
        return [cut, 0 * cut, 1 + 0 * cut]
    within = np.clip(cut, limits.thresholds[0], np.nextafter(limits.thresholds[1], -np.inf))
    chance, passing = special.ndtr([_side(both, scores, threshold), _chance_above(both[1], within)])
    below = np.where(cut < within, (chance - passing) / (1 - passing + 1e-300), 0)
    above = np.where(cut > within, chance / (passing + 1e-300), 1)
    counts = np.clip([below, above], 1.0 * (threshold < limits.ends[0]), threshold < limits.ends[1])
    return [within, *counts]


def tabulated(
    measure: Measure,
    predictive: Grouped,
    x: np.ndarray,
    noise: np.ndarray,
    thresholds: np.ndarray,
    cells: np.ndarray | None = None,
    draws: int = DRAWS,
) -> np.ndarray:
    """Return (quantities, points, cells), with a normal score of the noise for each point."""
    cells = np.arange(predictive.runs.width) if cells is None else cells

    def of_rows(threshold: np.ndarray, rows: slice, both: Any) -> list[Any]:
        return measure(both, noise[rows, None], threshold)

    found = []
    for places, piece, within in predictive.holding(cells):
        own = None if within.size == piece.runs.width else within
        both = combined(
            _pair, [piece.marginal(Request(one, own, draws=draws)) for one in (True, False)]
        )
        found.append((places, both.tabulate(x, partial(of_rows, thresholds[cells[places]]))))
    table = np.full((max((len(each) for _, each in found), default=1), len(x), cells.size), np.nan)
    for places, each in found:
        table[: len(each), :, places] = each
    return table


def tails_of(
    predictive: Grouped,
    inputs: Distributions,
    thresholds: np.ndarray,
    far: np.ndarray,
    generator: np.random.Generator,
) -> tuple[list[Tail], np.ndarray]:
    """Find the heavy tails, those of the far quantiles, and the rare sides of the thresholds.

    Also mark the cells (2, cells) that had a search for their quantiles, and for their threshold.
    """

    def values(cells: np.ndarray, normal: np.ndarray) -> np.ndarray:
        x = inputs.values(normal)
        found = tabulated(
            _to_follow, predictive, x, normal[:, -1], thresholds, cells, SEEKING_DRAWS
        )[0]
        return np.where(inputs.allows(normal)[:, None], found, np.nan)

    def with_error(cells: np.ndarray, normal: np.ndarray) -> np.ndarray:
        predictor = predictive.marginal(Request(True, cells, draws=SEEKING_DRAWS))
        mean, variance = moments_at(predictor, inputs.values(normal))
        found = mean + normal[:, -1:] * np.sqrt(variance)
        return np.where(inputs.allows(normal)[:, None], found, np.nan)

    def tail(function: Any, cell: int, sign: float, **end: Any) -> list[Tail]:
        def signed(normal: np.ndarray) -> np.ndarray:
            return np.asarray(sign * function(np.array([cell]), normal)[:, 0])

        return upper_tail(signed, inputs.size, generator, particles=particles, **end)

    particles = PARTICLES if predictive.runs.width <= MOST_TAILS else PARTICLES // MOST_TAILS
    most = MOST_OUTPUTS if predictive.runs.layout.dims == ("output",) else MOST_TAILS
    sought = np.zeros((2, predictive.runs.width), bool)
    fitted = np.sort(np.hstack([cells for cells, _ in predictive.split()]))
    tails = heavy_tails(values, predictive.runs.width, inputs.size, generator)
    for sign, chances in ((-1, far[far < 0.5]), (1, 1 - far[far > 0.5])):
        for cell in some_of(fitted, most) if chances.size else ():
            sought[0, cell] = True
            tails += tail(values, cell, sign, chance=chances.min() / 3)
    if not (cells := some_of(fitted[~np.isnan(thresholds[fitted])], MOST_SCREENED)).size:
        return tails, sought
    pilot = inputs.sample(PARTICLES, generator, [])
    found = tabulated(outcomes, predictive, pilot.x, pilot.noise, thresholds, cells, SEEKING_DRAWS)
    above = (found[2] > 0).mean(axis=0)
    for at in some_of(np.flatnonzero(np.minimum(above, 1 - above) < RARE), most):
        sought[1, cells[at]] = True
        sign = 1 if above[at] < 0.5 else -1
        threshold = sign * thresholds[cells[at]]
        tails += tail(values, cells[at], sign, threshold=threshold)
        # The interval depends as well on where the emulator's error could pass the threshold.
        doubtful = tail(with_error, cells[at], sign, threshold=threshold)
        tails += [Tail(each.centre[:-1], each.sd[:-1]).padded(0, 1) for each in doubtful]
    return tails, sought
