"""What each wave of a match left, how its real runs did, and which inputs it narrowed."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from bayesemu.matching.implausibility import Region, Wave
from bayesemu.numerics.subsets import Size

POINTS_PER_BIN = 40
MOST_BINS = 40


def _runs_of(wave: Wave) -> pd.DataFrame:
    """Tabulate the observed values of the runs that have them all, by their inputs and key.

    There are none if the observations have settings, since no run was made at all of those.
    """
    columns = []
    for source in wave.sources:
        runs = source.predictive.runs
        if wave.observed.settings or {*runs.inputs.names} != {*wave.names}:
            return pd.DataFrame()
        x = runs.x[:, [runs.inputs.names.index(name) for name in wave.names]]
        index = pd.MultiIndex.from_arrays([*x.T, runs.keys])
        columns.append(pd.DataFrame(source.of_runs(), index, source.rows))
    table = pd.concat(columns, axis=1).sort_index(axis=1)
    return table.set_axis(wave.observed.labels, axis=1).dropna()


def _points(runs: pd.DataFrame) -> np.ndarray:
    return runs.index.to_frame(index=False).iloc[:, :-1].to_numpy(float)


def _wrongly_ruled_out(wave: Wave, every: list[pd.DataFrame]) -> tuple[object, ...]:
    labels = wave.observed.labels
    found = dict[tuple[object, ...], object]()
    for runs in (each[labels] for each in every if len(each) and {*labels} <= {*each}):
        fitting = runs[wave.of_runs(runs.to_numpy()) <= wave.cutoff]
        wrong = fitting.index[wave.scores(_points(fitting)) > wave.cutoff]
        found |= {each: each[-1] for each in wrong}
    return (*found.values(),)


def history_of(region: Region, sizes: Sequence[Size]) -> pd.DataFrame:
    every = [*map(_runs_of, region.waves)]
    seen = set[tuple[float, ...]]()
    rows = []
    for wave, runs, size in zip(region.waves, every, sizes, strict=True):
        points = [each[:-1] for each in runs.index]
        new = runs[[each not in seen for each in points]]
        seen.update(points)
        share = np.mean(wave.of_runs(new.to_numpy()) <= wave.cutoff) if len(new) else np.nan
        rows.append([*size, len(new), share, _wrongly_ruled_out(wave, every)])
    columns = ["fraction", "fraction_error", "runs", "on_target", "wrongly_ruled_out"]
    return pd.DataFrame(rows, pd.RangeIndex(1, len(rows) + 1, name="wave"), columns)


def effective_width(unit: np.ndarray) -> float:
    """Return the width of a uniform distribution that has the entropy of these points."""
    if not unit.size:
        return np.nan
    bins = int(np.clip(unit.size // POINTS_PER_BIN, 1, MOST_BINS))
    counts = np.histogram(unit, bins, (unit.min(), unit.max() + 1e-12))[0]
    return float(np.ptp(unit) * np.exp(special.entr(counts / unit.size).sum()) / bins)
