"""The parameters that a model gains when some of its inputs are categorical."""

import numpy as np
import pandas as pd
from scipy import linalg
from scipy.spatial.distance import cdist

from bayesemu.data.runs import Runs
from bayesemu.kernels.kernel import Kernel
from bayesemu.kernels.levels import OverLevels
from bayesemu.process.parameters import Declaration, Priors
from bayesemu.process.priors import Prior, log_normal
from bayesemu.process.regression import Regression
from bayesemu.process.settings import NOT_NEGATIVE, REAL

DOMAINS = {
    "level_position": REAL,
    "level_gain": REAL,
    "level_own": NOT_NEGATIVE,
    "level_offset": NOT_NEGATIVE,
}
POSITION_SD, GAIN_SD = 0.5, 0.7  # The first is a share of the positions' span.
MOST_GUESSED, LENGTHSCALES, NUGGETS = 120, (0.25, 0.5, 1.0, 2.0), (1e-3, 0.1)
LEAST_GAIN = 4.0  # In log likelihood, to take a level as opposed. A wrong sign is hard to undo.


def over_levels(kernel: Kernel, runs: Regression, priors: Priors) -> Kernel:
    """The kernel as it is, if no input is categorical."""
    if not any(runs.levels):
        return kernel
    position, gain, own, offset = map(priors.sample, DOMAINS)
    return OverLevels(kernel, position, gain, own, offset, runs.levels)


def _log_likelihood(matrix: np.ndarray, y: np.ndarray) -> float:
    """With the variance at its best, but for a constant."""
    factor = np.linalg.cholesky(matrix)
    white = linalg.solve_triangular(factor, y, lower=True)
    return float(-np.log(factor.diagonal()).sum() - len(y) * np.log(white @ white + 1e-300) / 2)


def _signs(x: np.ndarray, at: np.ndarray, offsets: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Flip levels for as long as that helps a plain process of the other inputs."""
    squared, same = cdist(x, x, "sqeuclidean") / max(x.shape[1], 1), at.T @ at
    smooth = [np.exp(-squared / (2 * each**2)) for each in LENGTHSCALES]

    def score(signs: np.ndarray) -> float:
        shared = np.outer(signs @ at, signs @ at) + 0.05 * same
        noises = [each * np.eye(len(y)) + offsets for each in NUGGETS]
        return max(_log_likelihood(each * shared + more, y) for each in smooth for more in noises)

    signs = np.ones(len(at))
    best = score(signs)
    for level in [*range(len(at))] * 2:
        flipped = np.where(np.arange(len(at)) == level, -signs, signs)
        if (own := score(flipped)) > best + LEAST_GAIN:
            signs, best = flipped, own
    return signs * (np.sign(signs.sum()) or signs[0])


def _guesses(runs: Runs, column: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Positions in the order of the levels' means, and gains by the sign of their responses."""
    runs = runs.at_most(MOST_GUESSED, 0)
    centred = np.nan_to_num(runs.y - runs.y.mean(axis=0))
    y = np.linalg.svd(centred, full_matrices=False)[0][:, 0]
    y *= np.sign(y @ centred.sum(axis=1)) or 1
    x = runs.x[:, ~runs.inputs.categorical]
    x = (x - x.mean(axis=0)) / np.maximum(x.std(axis=0), 1e-300)
    at = (runs.x[:, column] == np.arange(count)[:, None]).astype(float)
    terms = np.hstack([at.T, x])
    means = np.linalg.solve(terms.T @ terms + 0.1 * np.eye(terms.shape[1]), terms.T @ y)[:count]
    classes = runs.x[:, runs.inputs.categorical]
    signs = _signs(x, at, (classes[:, None] == classes).sum(axis=2), y)
    return (count - 1) * (means - means.min()) / max(np.ptp(means), 1e-300), signs


def declarations(runs: Runs) -> list[Declaration]:
    levels = {
        name: runs.inputs.levels[name] for name in runs.inputs.names if name in runs.inputs.levels
    }
    if not levels:
        return []
    counts = [*map(len, levels.values())]
    each = [_guesses(runs, runs.inputs.names.index(name), len(own)) for name, own in levels.items()]
    position, gain = (np.concatenate(both) for both in zip(*each, strict=True))
    by_level = {
        "category": pd.Index([f"{name}={one}" for name, own in levels.items() for one in own])
    }
    by_input = {"categorical": pd.Index([*levels])}
    # Mirrored positions or gains give the same kernel. Priors about the guesses pick one of each.
    spans = np.repeat(np.maximum(np.array(counts) - 1, 1), counts)
    return [
        Declaration(
            "level_position",
            Prior({"loc": position, "scale": POSITION_SD * spans}, "ScaledNormal"),
            position,
            by_level,
        ),
        Declaration(
            "level_gain",
            Prior({"loc": gain, "scale": GAIN_SD + 0 * gain}, "ScaledNormal"),
            gain,
            by_level,
        ),
        Declaration("level_own", log_normal(0.01, 3.0), 0.01, by_input),
        Declaration("level_offset", log_normal(0.1, 3.0), 0.1, by_input),
    ]
