"""Whether calibration and matching hold the inputs of held-out runs of three real ensembles.

There are thousands of posteriors, so each is `calibrate`'s own density, summed over a grid for one
free input, and over a Sobol sequence for all. A slow test does the same for one free input of
SICOPOLIS.
"""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy import special
from scipy.stats import qmc

import bayesemu as be
from bayesemu.calibration.problem import Options
from bayesemu.calibration.problem import Problem as Calibration
from bayesemu.matching.implausibility import USUAL_CUTOFF, Wave
from bayesemu.misfit.components import FEW_VALUES
from bayesemu.misfit.trials import LOG_WEIGHTS
from bayesemu.observations.emulator_set import EmulatorSet
from bayesemu.observations.locate import located
from benchmarks.measure import report
from benchmarks.problems import Problem, of_ensemble

ERRORS = {"sicopolis": 100.0, "citycovid": 5.0, "genie": 0.1}  # In Gt, patients and K.
MOST_TRUTHS, GRID, POINTS, CANDIDATES = 80, 400, 2**16, 512


def _interval(values: np.ndarray, log_weights: np.ndarray) -> np.ndarray:
    order, weights = np.argsort(values), special.softmax(log_weights)
    return np.interp(
        [0.025, 0.975], (np.cumsum(weights[order]) - weights[order] / 2), values[order]
    )


def cases(emulator: Any, problem: Problem, error: float, count: int | None) -> Iterator[dict]:
    emulator_set, generator = EmulatorSet(emulator), np.random.default_rng(0)
    space, truths = emulator_set.space(None), problem.new_Y.values.reshape(len(problem.new_Y), -1)
    size = truths.shape[1]
    cells = (
        np.arange(size) if count is None else ((np.arange(count) + 0.7) * size / count).astype(int)
    )
    given = np.full(size, np.nan)
    given[cells] = truths[0, cells]
    seen = located(be.Observations(given, sd=error), emulator_set)
    calibration = Calibration(emulator_set, seen, space, Options())
    reduction = calibration.model().emulator_error.components
    simulator = calibration.simulator(seen, traced=False)

    def reduced(unit: np.ndarray) -> list[np.ndarray]:
        """Each component's mean and variance. The tangents of logarithms are at the first truth."""
        blocks = np.array_split(space.values(unit), len(unit) // 2048 + 1)
        origin = replace(reduction, value=0 * reduction.value)
        each = [origin.misfit(*simulator.pooled(simulator(block))) for block in blocks]
        return [np.vstack(both)[:, : reduction.count] for both in zip(*each, strict=True)]

    small = replace(
        reduction, projection=np.eye(reduction.count), share=reduction.share[: reduction.count]
    )

    def log_likelihood(mean: np.ndarray, own: np.ndarray, value: np.ndarray) -> np.ndarray:
        gap = mean - (reduction.projection @ value)[: reduction.count]
        return special.logsumexp(LOG_WEIGHTS[:, None] - sum(small.by_factor(gap, own)) / 2, axis=0)

    free, everywhere = (
        np.flatnonzero(space.varies),
        qmc.Sobol(len(space.names), rng=0).random(POINTS),
    )
    spread, line = reduced(everywhere), (np.arange(GRID) + 0.5) / GRID
    for truth, y in list(zip(space.unit(problem.new_X), truths, strict=True))[:MOST_TRUTHS]:
        if ((truth < 0) | (truth > 1)).any():  # The prior itself leaves it out.
            continue
        value = y[cells] + generator.normal(0, error, cells.size)
        many = cells.size > FEW_VALUES
        wave = Wave(
            emulator_set,
            seen._replace(ends=np.tile(value, (2, 1))),
            USUAL_CUTOFF,
            1,
            None,
            space.names,
            many,
            replace(reduction, value=value) if many else None,
        )
        kept = (
            wave.scores(space.values(np.vstack([truth, everywhere[:CANDIDATES]]))) <= USUAL_CUTOFF
        )
        row, weights = {"kept": kept[0], "left": kept[1:].mean()}, log_likelihood(*spread, value)
        row["effective"] = 1 / (special.softmax(weights) ** 2).sum()
        for at in generator.permutation(free)[:5]:
            along = np.where(np.arange(len(truth)) == at, line[:, None], truth)
            ends = {
                "one": _interval(line, log_likelihood(*reduced(along), value)),
                "all": _interval(everywhere[:, at], weights),
            }
            held = {f"held, {name}": low <= truth[at] <= high for name, (low, high) in ends.items()}
            yield (
                row
                | held
                | {f"width, {name}": high - low for name, (low, high) in ends.items()}
                | {"components": reduction.count, "power": reduction.power.item()}
            )


def main(split: int = 0) -> None:
    rows = {}
    for name, error in ERRORS.items():
        problem = of_ensemble(name, split)
        with warnings.catch_warnings(action="ignore"), jax.enable_x64(True):
            emulator = be.fit(problem.X, problem.Y, progress=False)
            for count in (4, 30, None):
                rows[name, count or "all"] = pd.DataFrame(
                    cases(emulator, problem, error, count)
                ).mean()
    table = pd.DataFrame(rows).T
    print(table.round(3).to_string())
    report(
        "least share of intervals that hold the truth",
        table.filter(like="held").min(axis=None),
        "0.9",
    )
    report("least share of truths that a match keeps", table["kept"].min(), "0.93")
