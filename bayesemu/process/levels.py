"""The parameters that a model gains when some of its inputs are categorical."""

import numpy as np
import pandas as pd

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


def over_levels(kernel: Kernel, runs: Regression, priors: Priors) -> Kernel:
    """The kernel as it is, if no input is categorical."""
    if not any(runs.levels):
        return kernel
    position, gain, own, offset = map(priors.sample, DOMAINS)
    return OverLevels(kernel, position, gain, own, offset, runs.levels)


def _guesses(runs: Runs, column: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Positions in the order of the levels' means, and gains by the sign of their responses."""
    centred = np.nan_to_num(runs.y - runs.y.mean(axis=0))
    y = (
        centred[:, 0]
        if centred.shape[1] == 1
        else np.linalg.svd(centred, full_matrices=False)[0][:, 0]
    )
    x = runs.x[:, ~runs.inputs.categorical]
    x = (x - x.mean(axis=0)) / np.maximum(x.std(axis=0), 1e-300)
    at = runs.x[:, column] == np.arange(count)[:, None]

    def fitted(terms: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.asarray(
            np.linalg.solve(terms.T @ terms + 0.1 * np.eye(terms.shape[1]), terms.T @ values)
        )

    means = fitted(np.hstack([at.T, x]), y)[:count]
    position = (count - 1) * (means - means.min()) / max(np.ptp(means), 1e-300)
    terms = np.hstack([x, x**2 - 1])
    responses = np.array(
        [
            terms @ fitted(terms[rows] - terms[rows].mean(axis=0), y[rows])
            if rows.sum() > 2
            else 0 * y
            for rows in at
        ]
    )
    responses /= np.maximum(np.linalg.norm(responses, axis=1, keepdims=True), 1e-300)
    gain = np.where(responses @ responses[at.sum(axis=1).argmax()] < -0.5, -1.0, 1.0)
    return position, gain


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
