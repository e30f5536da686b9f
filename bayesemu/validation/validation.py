"""Predictions scored against runs that they were not made from."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from bayesemu.data.runs import Runs
from bayesemu.errors import (
    InputError,
    check_choice,
    check_count,
    check_share,
    counted,
    listing,
    noting_warnings,
    warn,
)
from bayesemu.inference.options import FitOptions
from bayesemu.runtime import float64, spread
from bayesemu.validation import diagnostics, scoring, verdict
from bayesemu.validation.verdict import Verdict

if TYPE_CHECKING:
    from bayesemu.emulator.emulator import Emulator
    from bayesemu.emulator.model import Model

HIGHEST_PARETO_K = 0.7


class Validation:
    """Scores in the data's units, and the predictions behind them.

    `pointwise` holds, for each value of Y: `actual`, `mean`, `sd`, `lower`, `upper`, `error`,
    `covered`, `crps`, `interval_score`, `probability` and `log_density`. `kind` is
    "leave-one-out", "test-set" or "refitted". `pareto_k` is None unless draws were reweighted.
    """

    def __init__(
        self, emulator: Emulator, runs: Runs, table: np.ndarray, level: float, kind: str
    ) -> None:
        self._emulator, self._runs = emulator, runs
        self.pointwise = scoring.pointwise(runs, table, level)
        self.level, self.kind = level, kind
        self.pareto_k: xr.DataArray | None = None

    @property
    def X(self) -> pd.DataFrame:
        """The inputs of the runs that were predicted."""
        return self._runs.inputs.frame(self._runs.x.copy(), self._runs.keys)

    @property
    def errors(self) -> xr.DataArray:
        """(actual - mean) / sd, shaped like Y. It is NaN where the prediction has no spread."""
        return self.pointwise["error"]

    @property
    def rmse(self) -> float:
        return float(self.scores()["rmse"])

    @property
    def crps(self) -> float:
        return float(self.scores()["crps"])

    @property
    def interval_score(self) -> float:
        return float(self.scores()["interval_score"])

    @property
    def coverage(self) -> float:
        """The share of values that lie inside their intervals."""
        return float(self.scores()["coverage"])

    def scores(self, by: str | Sequence[str] = ()) -> xr.Dataset:
        """The four scores, and the errors' root mean square, for each label of these dimensions.

        `by` may name "run" and Y's own dimensions, as in "output", "time" or ("lat", "lon").
        """
        each, kept = self.pointwise, [by] if isinstance(by, str) else list(by)
        for dim in kept:
            check_choice("dimension", dim, self.errors.dims)
        over = [dim for dim in self.errors.dims if dim not in kept]
        return xr.Dataset(
            {
                "rmse": ((each["actual"] - each["mean"]) ** 2).mean(over) ** 0.5,
                "crps": each["crps"].mean(over),
                "interval_score": each["interval_score"].mean(over),
                "coverage": each["covered"].mean(over),
                "rms_error": (each["error"] ** 2).mean(over) ** 0.5,
            }
        )

    @float64()
    def diagnostics(self, *, seed: int = 0) -> xr.Dataset:
        """Bastos and O'Hagan's diagnostics of a test set, for each output, time or cell.

        `mahalanobis` comes with its `expected` value, the `lower` and `upper` ends of its central
        interval, and the `probability` of a smaller one. `pivoted_error` (pivot, ...) holds the
        pivoted Cholesky errors, and `pivot_run` the position of the run behind each.
        """
        check_count("seed", seed, 0)
        if self.kind != "test-set":
            raise InputError(
                "These diagnostics need runs that are all predicted together. Use "
                "`emulator.validate(X_test, Y_test)`."
            )
        return diagnostics.joint_diagnostics(self, np.random.default_rng(seed))

    @float64()
    def verdict(self, *, significance: float = 0.05, seed: int = 0) -> Verdict:
        """What the errors say, and what to do next.

        An emulator whose model is right fails with a probability of about `significance`.
        """
        check_share("significance", significance, 0.05)
        check_count("seed", seed, 0)
        return verdict.judge(self, significance, np.random.default_rng(seed))

    def _cautions(self) -> list[str]:
        """Reasons to doubt these scores themselves."""
        cautions = [self._emulator._optimism()] if self.kind == "leave-one-out" else []
        if self.pareto_k is not None and (high := self.pareto_k > HIGHEST_PARETO_K).any():
            cautions.append(
                f"Leaving out run {listing(self._runs.keys[high.values])} changes the posterior "
                f"too much to reweight it well (Pareto k up to {self.pareto_k.max():.2f}). "
                "`cross_validate` refits instead."
            )
        return [each for each in cautions if each]

    def _heading(self) -> str:
        scored = int(self.pointwise["crps"].notnull().any(self._runs.layout.dims).sum())
        return f"{self.kind.capitalize()} validation on {counted(scored, 'run')}"

    def _table(self) -> pd.DataFrame:
        """The scores for each output, as people are shown them."""
        if "output" in self.errors.dims:
            return self.scores("output").reset_coords(drop=True).to_dataframe()
        name = self._runs.layout.cells.name or "all"
        return self.scores().expand_dims(output=[name]).to_dataframe()

    @cached_property
    def _diagnostics(self) -> xr.Dataset:
        return self.diagnostics()

    def _distances(self) -> pd.DataFrame:
        """Each output's Mahalanobis distance and its reference, as medians over its cells."""
        names = ["mahalanobis", "expected", "lower", "upper"]
        flat = pd.DataFrame({name: self._diagnostics[name].values.ravel() for name in names})
        medians = [flat.iloc[cells].median() for cells in self._runs.layout.by_output().values()]
        return pd.DataFrame(medians, self._table().index)

    def __repr__(self) -> str:
        scores = (
            f"{self._heading()}: RMSE {self.rmse:.4g}, CRPS {self.crps:.4g}, interval score "
            f"{self.interval_score:.4g}, coverage {self.coverage:.1%} of a nominal "
            f"{100 * self.level:g}%"
        )
        return "\n".join([scores, *self._cautions()])


def on_test_runs(emulator: Emulator, runs: Runs, level: float) -> Validation:
    check_share("level", level)
    table = scoring.score_unseen(runs, emulator._pieces, level)
    return Validation(emulator, runs, table, level, "test-set")


def leave_one_out(emulator: Emulator, level: float) -> Validation:
    check_share("level", level)
    runs = emulator._runs
    table, pareto_k = scoring.empty_table(runs), np.full(runs.count, np.nan)
    for rows, cells, part in emulator._pieces:
        left_out = part.leave_one_out()
        if left_out.mixture.freedom <= 2:
            raise InputError(
                f"With one of {part.runs.count} runs left out, too few remain for this trend. "
                "Use a simpler trend, or add runs."
            )
        table[:, rows[:, None], cells] = scoring.score([left_out.mixture], part.runs.y, level)
        if left_out.pareto_k is not None:
            pareto_k[rows] = np.fmax(pareto_k[rows], left_out.pareto_k)
    table[:, np.isnan(runs.y)] = np.nan
    result = Validation(emulator, runs, table, level, "leave-one-out")
    if not np.isnan(pareto_k).all():
        result.pareto_k = xr.DataArray(pareto_k, {"run": result.errors["run"]}, name="pareto_k")
    return result


def by_refitting(emulator: Emulator, folds: np.ndarray, level: float) -> Validation:
    check_share("level", level)
    runs, options = emulator._runs, replace(emulator._options, progress=False)
    held_out = [folds == fold for fold in np.unique(folds)]
    refit = partial(_refit, emulator.model, runs, options, level)
    table, troubles = scoring.empty_table(runs), []
    results = spread(refit, held_out)
    for rows, (scores, notes) in zip(held_out, results, strict=True):
        table[:, rows] = scores
        troubles += [note for note in notes if note not in emulator.warnings][:1]
    if troubles:
        warn(f"{len(troubles)} of {len(held_out)} refits gave a warning. The first: {troubles[0]}")
    return Validation(emulator, runs, table, level, "refitted")


def _refit(
    model: Model, runs: Runs, options: FitOptions, level: float, held_out: np.ndarray
) -> tuple[np.ndarray, tuple[str, ...]]:
    try:
        with noting_warnings(silent=True):
            finished = np.isfinite(runs.y).any(axis=1)
            fitted = model._fit(runs.take(np.flatnonzero(finished & ~held_out)), options)
    except InputError as error:
        raise InputError(f"With {counted(held_out.sum(), 'run')} left out: {error}") from None
    unseen = runs.take(np.flatnonzero(held_out))
    return scoring.score_unseen(unseen, fitted._pieces, level), fitted.warnings
