"""Scores of single predictions against the values that they were to predict."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesemu import rules
from bayesemu.data.runs import Runs
from bayesemu.distributions.distribution import Distribution, with_variance
from bayesemu.distributions.predictor import Request
from bayesemu.errors import (
    InputError,
    Unfittable,
    check_choice,
    check_share,
    counted,
    listing,
    noting_warnings,
    warn,
)
from bayesemu.inference.convergence import HIGHEST_PARETO_K
from bayesemu.inference.progress import progress_bar
from bayesemu.limits import check_size
from bayesemu.posterior.joined import Joined
from bayesemu.runtime import distribute

QUANTITIES = ("mean", "sd", "lower", "upper", "crps", "probability", "log_density")
SCORES = ("rmse", "crps", "interval_score", "coverage", "rms_error", "skill")
WITHOUT_UNITS = ("error", "covered", "probability", "log_density")
BLOCK_VALUES = 2**16  # Scored at once, since each step makes copies of them.
TABLES = 14  # As large as Y, that a validation holds at its peak.
REFIT = "`check` fits again without the runs that it scores."

Refit = Callable[[Runs], tuple[Joined, list[str]]]  # A fit, and its warnings.


@dataclass(frozen=True)
class Scored:
    """A posterior's predictions of some runs, as `Validation` describes them."""

    posterior: Joined
    runs: Runs
    predicted: np.ndarray  # The QUANTITIES (quantities, runs, cells). Others follow when asked for.
    level: float
    kind: str
    pareto_k: xr.DataArray | None = None
    # The mean log density of a value by leave-one-out in closed form, less that by refitting.
    optimism: float = np.nan

    def __post_init__(self) -> None:
        if not (np.isfinite(self.runs.y) & np.isfinite(self.predicted[0])).any():
            raise InputError("Y has no finite values to validate against. Give some finished runs.")
        for rows in _blocks(self.runs):
            mean, sd, _, _, crps, *densities = self.predicted[:, rows]
            crps[np.isnan(self.runs.y[rows] + mean)] = np.nan
            for each in densities:
                each[np.isnan(crps) | ~(sd > 0)] = np.nan

    @cached_property
    def _tables(self) -> dict[str, np.ndarray]:
        return {**dict(zip(QUANTITIES, self.predicted, strict=True)), "actual": self.runs.y}

    def flat(self, name: str) -> np.ndarray:
        """One of the pointwise quantities (runs, cells)."""
        if name not in self._tables:
            y = self.runs.y
            # An exact prediction's interval has no width, and rounding must not count as a miss.
            rounding = 1e-13 * np.fmax(np.fmax.reduce(y, axis=0), -np.fmin.reduce(y, axis=0))
            table = np.empty(y.shape)
            for rows in _blocks(self.runs):
                table[rows] = _derived(self.predicted[:, rows], y[rows], rounding, self.level)[name]
            self._tables[name] = table
        return self._tables[name]

    def labelled(self, name: str) -> xr.DataArray:
        array = self.runs.layout.label(self.flat(name), self.runs.keys).rename(name)
        return array.drop_attrs(deep=False) if name in WITHOUT_UNITS else array

    @cached_property
    def pointwise(self) -> xr.Dataset:
        names = *QUANTITIES, "actual", "error", "covered", "interval_score"
        return xr.Dataset({name: self.labelled(name) for name in names})

    def scores(self, by: str | Sequence[str] = ()) -> xr.Dataset:
        return xr.Dataset({name: self.score(name, by) for name in SCORES})

    def score(self, name: str, by: str | Sequence[str] = ()) -> xr.DataArray:
        each = self.labelled
        dims = "run", *self.runs.layout.dims
        kept = [by] if isinstance(by, str) else list(by)
        for dim in kept:
            check_choice("dimension", dim, dims)
        over = [dim for dim in dims if dim not in kept]
        if name == "skill":
            return self._skill(over)
        if name == "rmse":
            return ((each("actual") - each("mean")) ** 2).mean(over) ** 0.5
        if name == "rms_error":
            return (each("error") ** 2).mean(over) ** 0.5
        return each("covered" if name == "coverage" else name).reduce(_mean, over)

    def _skill(self, over: list[str]) -> xr.DataArray:
        each = self.labelled
        seen = np.ma.masked_invalid(self.posterior.runs.y).mean(axis=0).filled(np.nan)
        within = [dim for dim in over if dim != "output"]  # Outputs have their own units.
        own, plain = (
            ((each("actual") - guess) ** 2).where(each("crps").notnull()).sum(within)
            for guess in (each("mean"), seen.reshape(self.runs.layout.cells.shape))
        )
        return (1 - own / plain.where(plain > 0)).mean([dim for dim in over if dim == "output"])

    def doubt(self) -> str:
        """Say why these errors cannot test the error bars, or return "" if they can."""
        if self.kind != "leave-one-out":
            return ""
        if doubt := leave_one_out_doubt(self.posterior):
            return doubt
        if self.pareto_k is not None and (high := self.pareto_k > HIGHEST_PARETO_K).any():
            return (
                f"Leaving out run {listing(self.runs.keys[high.values])} changes the posterior "
                f"too much to reweight it well (Pareto k up to {self.pareto_k.max():.2f})."
            )
        return ""

    def cautions(self) -> list[str]:
        return [f"{doubt} {REFIT}"] if (doubt := self.doubt()) else []

    def heading(self) -> str:
        scored = int(np.isfinite(self.flat("crps")).any(axis=1).sum())
        return f"{self.kind.capitalize()} validation on {counted(scored, 'run')}"

    def table(self) -> pd.DataFrame:
        """The scores for each output, as people are shown them."""
        if "output" in self.runs.layout.dims:
            return self.scores("output").reset_coords(drop=True).to_dataframe()
        name = self.runs.layout.cells.name or "all"
        return self.scores().expand_dims(output=[name]).to_dataframe()


def leave_one_out_doubt(posterior: Joined) -> str:
    """Say how a fit has already seen the runs that it would leave out in closed form, if it has."""
    notes = posterior.notes()
    if notes.loo_caveat:
        return notes.loo_caveat
    if notes.recalibrated:
        return "These same errors set the widths of the error bars, so they cannot test them."
    if notes.tuned:
        return "The parameters were tuned to the runs, so new runs may be covered far less."
    return ""


def _mean(values: np.ndarray, axis: Any) -> np.ndarray:
    """`np.nanmean` would copy the values."""
    known = ~np.isnan(values)
    with np.errstate(invalid="ignore"):
        return np.asarray(values.sum(axis, where=known) / known.sum(axis))


def _check(runs: Runs, level: float) -> None:
    check_share("level", level)
    remedy = "Score fewer runs with `validate`, or some sites with `at`."
    check_size(f"Scoring {runs.y.size:,} values", TABLES * runs.y.size, remedy)


def _blocks(runs: Runs) -> list[slice]:
    size = max(BLOCK_VALUES // runs.width, 1)
    return [slice(start, start + size) for start in range(0, runs.count, size)]


def on_test_runs(posterior: Joined, runs: Runs, level: float) -> Scored:
    _check(runs, level)
    return Scored(posterior, runs, _score_unseen(posterior, runs, level), level, "test-set")


def leave_one_out(posterior: Joined, level: float) -> Scored:
    runs = posterior.runs
    _check(runs, level)
    left_out = posterior.leave_one_out()
    predicted = with_variance(left_out, min(piece.rows.size for piece in posterior.pieces))
    worst = left_out.pareto_k
    table = np.empty((len(QUANTITIES), *runs.y.shape))
    for rows in _blocks(runs):
        scores = _score(predicted.of_rows(rows, runs.count), runs.y[rows], level)
        table[:, rows] = np.where(np.isnan(runs.y[rows]), np.nan, scores)
    pareto_k = None
    if worst is not None:
        pareto_k = xr.DataArray(worst, [runs.keys.rename("run")], name="pareto_k")
    return Scored(posterior, runs, table, level, "leave-one-out", pareto_k)


def by_refitting(
    posterior: Joined,
    refit: Refit,
    known: Sequence[str],
    folds: np.ndarray,
    level: float,
    progress: bool | None,
) -> Scored:
    """Warnings that are `known` from the first fit are not raised again."""
    runs = posterior.runs
    _check(runs, level)
    held_out = [folds == fold for fold in np.unique(folds)]
    table = np.full((len(QUANTITIES), *runs.y.shape), np.nan)
    troubles = []
    with progress_bar(f"Refitting {len(held_out)} folds", len(held_out), progress) as advance:
        results = distribute(partial(_score_fold, refit, runs, level), held_out, done=advance)
    for rows, (scores, notes) in zip(held_out, results, strict=True):
        table[:, rows] = scores
        troubles += [note for note in notes if note not in known][:1]
    if troubles:
        warn(f"{len(troubles)} of {len(held_out)} refits gave a warning. The first: {troubles[0]}")
    scored = Scored(posterior, runs, table, level, "refitted")
    # With fewer folds, the runs that each refit lacks would pass for optimism.
    if len(held_out) < rules.FOLDS_OF_FEW or runs.count > rules.MOST_FOR_MANY_FOLDS:
        return scored
    gains = leave_one_out(posterior, level).flat("log_density") - scored.flat("log_density")
    return replace(scored, optimism=float(_mean(gains, None)))


def _score_fold(
    refit: Refit, runs: Runs, level: float, held_out: np.ndarray
) -> tuple[np.ndarray, list[str]]:
    try:
        with noting_warnings(silent=True):
            finished = np.isfinite(runs.y).any(axis=1)
            posterior, notes = refit(runs.take(np.flatnonzero(finished & ~held_out)))
    except InputError as error:
        raise Unfittable(f"With {counted(held_out.sum(), 'run')} left out: {error}") from None
    return _score_unseen(posterior, runs.take(np.flatnonzero(held_out)), level), notes


def _score(predicted: Distribution, actual: np.ndarray, level: float) -> tuple[np.ndarray, ...]:
    """Return each of the QUANTITIES."""
    mean, variance = predicted.moments()
    seen = np.where(np.isnan(actual), mean, actual)
    ends = predicted.quantile((1 - level) / 2), predicted.quantile((1 + level) / 2)
    fits = predicted.crps(seen), predicted.cdf(seen), predicted.log_density(seen)
    return mean, np.sqrt(variance), *ends, *fits


def _score_unseen(posterior: Joined, runs: Runs, level: float) -> np.ndarray:
    def measure(rows: slice, predicted: Distribution) -> tuple[np.ndarray, ...]:
        if runs.known_variance is not None:
            predicted = predicted.widened(1.0, added=np.nan_to_num(runs.known_variance[rows]))
        return _score(predicted, runs.y[rows], level)

    return posterior.marginal(Request(noise=True)).tabulate(runs.x, measure)


def _derived(
    table: np.ndarray, actual: np.ndarray, rounding: np.ndarray, level: float
) -> dict[str, np.ndarray]:
    mean, sd, lower, upper, *_ = table
    miss = np.maximum(lower - actual, 0) + np.maximum(actual - upper, 0)
    covered = miss <= np.where(sd > 0, 0, rounding)
    return {
        "error": (actual - mean) / np.where(sd > 0, sd, np.nan),
        "covered": np.where(np.isfinite(actual + mean), covered, np.nan),
        "interval_score": upper - lower + 2 / (1 - level) * miss,
    }
