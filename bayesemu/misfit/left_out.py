"""The emulator's leave-one-out errors in the observed values."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesemu.distributions.distribution import with_variance
from bayesemu.observations.emulator_set import Source
from bayesemu.posterior.predictive import moments

MOST_RUNS = 512
MOST_SLOPES = 2560  # Points at which the emulator is asked for them,
SLOPED_RUNS = 64, 256  # within so many runs.
STEP = 0.02  # Of each input's range, for slopes.
PROBES = 8  # Points at which the emulator's noise is measured,
MOST_DRAWN = 2**21  # from draws of at most so many values at each.


class LeftOutErrors(NamedTuple):
    """Arrays with the runs first and the values last."""

    y: np.ndarray
    errors: np.ndarray
    variances: np.ndarray
    slopes: np.ndarray  # (first runs, inputs, values), of the mean, over each input's range.


def _rows(source: Source, keys: pd.Index) -> np.ndarray:
    """Choose the same runs in every source, so that their errors keep their correlation."""
    finished = np.flatnonzero(np.isfinite(source.of_runs()).all(axis=1))
    found = source.predictive.runs.keys[finished].get_indexer(keys)
    return np.asarray(finished[np.where(found >= 0, found, np.arange(len(keys)) % finished.size)])


def _slopes(source: Source, rows: np.ndarray, names: Sequence[str]) -> np.ndarray:
    predictive = source.predictive
    x = predictive.runs.x[rows]
    low, high = predictive.runs.bounds()
    signed = STEP * np.where(x < (low + high) / 2, 1, -1)[:, :, None]
    points = np.concatenate([x[:, None], x[:, None] + signed * np.diag(high - low)], axis=1)
    moved = moments(predictive, points.reshape(-1, x.shape[1]), False, source.cells)[0]
    moved = source.of_values(moved).reshape(*points.shape[:2], -1)
    slopes = np.zeros((len(rows), len(names), source.rows.size))
    slopes[:, source.columns(names)] = (moved[:, 1:] - moved[:, :1]) / signed
    return slopes


def _left_out(source: Source, keys: pd.Index, names: Sequence[str]) -> LeftOutErrors:
    predictive = source.predictive
    rows = _rows(source, keys)
    mean, variance = with_variance(predictive.leave_one_out(), predictive.runs.count).moments()
    mean, sd = source.of_values(np.array([mean, np.sqrt(variance)])[:, rows][..., source.cells])
    slopes = _slopes(source, rows[: np.clip(MOST_SLOPES // (len(names) + 1), *SLOPED_RUNS)], names)
    y = source.of_runs()[rows]
    return LeftOutErrors(y, np.nan_to_num(y - mean), np.nan_to_num(sd**2, posinf=0), slopes)


def _in_order(
    sources: Sequence[Source], used: np.ndarray, each: Sequence[np.ndarray]
) -> np.ndarray:
    """Join an array (..., rows) from each source, and keep the rows that `used` marks."""
    rows = np.concatenate([source.rows for source in sources])
    return np.asarray(np.concatenate(each, axis=-1)[..., np.argsort(rows)[used[np.sort(rows)]]])


def left_out_runs(
    sources: Sequence[Source], names: Sequence[str], used: np.ndarray
) -> LeftOutErrors:
    complete = [one.predictive.runs.keys[np.isfinite(one.of_runs()).all(axis=1)] for one in sources]
    most = max(complete, key=len)
    keys = most[np.random.default_rng(0).permutation(len(most))[:MOST_RUNS]]
    found = [_left_out(each, keys, names) for each in sources]
    return LeftOutErrors(*(_in_order(sources, used, parts) for parts in zip(*found, strict=True)))


def predicted_share(
    sources: Sequence[Source], used: np.ndarray
) -> Callable[[np.ndarray | None], np.ndarray]:
    """Return the share of a left-out error's variance that a prediction has too.

    A left-out run has all its noise. A prediction lacks any known variance, and with noise=False
    the rest too. The result is a function of some directions, or of None for each value by itself.
    """
    if all(one.noise and one.predictive.runs.known_variance is None for one in sources):
        return lambda directions: np.ones(())
    generator = np.random.default_rng(0)
    count = int(np.clip(MOST_DRAWN // max(one.predictive.runs.width for one in sources), 8, 256))

    def errors(source: Source) -> np.ndarray:
        """Draw (2, draws, rows): the errors of predictions, and those of left-out runs."""
        runs = source.predictive.runs
        probes = np.stack([generator.choice(column, PROBES) for column in runs.x.T], axis=1)
        joints = (source.predictive.joint(probes, noise) for noise in (source.noise, True))
        drawn = np.array([joint.sample(count, generator)[..., source.cells] for joint in joints])
        if runs.known_variance is not None:
            known = np.nanmean(runs.known_variance[:, source.cells], axis=0)
            drawn[1] = generator.normal(drawn[1], np.sqrt(known))
        drawn -= drawn.mean(axis=1, keepdims=True)
        return source.of_values(drawn).reshape(2, count * PROBES, -1)

    both = _in_order(sources, used, [*map(errors, sources)])

    def share(directions: np.ndarray | None) -> np.ndarray:
        own, whole = (both if directions is None else both @ directions.T).var(axis=1) + 1e-300
        return np.asarray(np.minimum(own / whole, 1))

    return share
