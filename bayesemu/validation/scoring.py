"""Scores of single predictions against the values that they were to predict."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from bayesemu.data.runs import Runs
from bayesemu.errors import InputError
from bayesemu.numerics.mixture import Mixture
from bayesemu.posterior.part import Piece

QUANTITIES = ("mean", "sd", "lower", "upper", "crps", "probability", "log_density")


def empty_table(runs: Runs) -> np.ndarray:
    """(quantity, runs, cells)"""
    return np.full((len(QUANTITIES), *runs.y.shape), np.nan)


def score(mixtures: Iterable[Mixture], actual: np.ndarray, level: float) -> np.ndarray:
    """A table, from the predictions of consecutive chunks of the runs."""
    chunks, start = [], 0
    for mixture in mixtures:
        mean, sd = mixture.moments()
        seen = actual[start : start + len(mean)]
        seen, start = np.where(np.isnan(seen), mean, seen), start + len(mean)
        ends = mixture.quantile((1 - level) / 2), mixture.quantile((1 + level) / 2)
        fits = mixture.crps(seen), mixture.probability(seen), mixture.log_density(seen)
        chunks.append((mean, sd, *ends, *fits))
    return np.concatenate(chunks, axis=1)


def score_unseen(runs: Runs, pieces: Sequence[Piece], level: float) -> np.ndarray:
    table = empty_table(runs)
    for _, cells, part in pieces:
        mixtures = part.mixtures(runs.x, True)
        if runs.known_variance is not None:
            mixtures = _noisier(mixtures, np.nan_to_num(runs.known_variance[:, cells]))
        table[..., cells] = score(mixtures, runs.y[:, cells], level)
    return table


def _noisier(mixtures: Iterator[Mixture], variance: np.ndarray) -> Iterator[Mixture]:
    for mixture in mixtures:
        own, variance = np.split(variance, [mixture.scale.shape[1]])
        yield replace(mixture, scale=np.sqrt(mixture.scale**2 + own))


def pointwise(runs: Runs, table: np.ndarray, level: float) -> xr.Dataset:
    """The table with Y's labels, and the scores that follow from it."""
    values = dict(zip(QUANTITIES, table, strict=True))
    actual, spread = runs.y, np.where(values["sd"] > 0, values["sd"], np.nan)
    scored = np.isfinite(actual) & np.isfinite(values["mean"])
    if not scored.any():
        raise InputError("Y has no finite values to validate against. Give some finished runs.")
    miss = np.maximum(values["lower"] - actual, 0) + np.maximum(actual - values["upper"], 0)
    # An exact prediction has an interval of no width, and rounding must not count as a miss.
    rounding = 1e-13 * np.abs(np.where(scored, actual, 0)).max(axis=0)
    scores = {
        "error": (actual - values["mean"]) / spread,
        "covered": miss <= np.where(np.isnan(spread), rounding, 0),
        "interval_score": values["upper"] - values["lower"] + 2 / (1 - level) * miss,
        "crps": values["crps"],
        **{name: values[name] + 0 * spread for name in ("probability", "log_density")},
    }
    values |= {"actual": actual} | {
        name: np.where(scored, each, np.nan) for name, each in scores.items()
    }
    labelled = {name: runs.layout.label(each, runs.keys) for name, each in values.items()}
    for name in ("error", "covered", "probability", "log_density"):
        labelled[name].attrs = {}
    return xr.Dataset(labelled)
