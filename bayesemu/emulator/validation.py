"""Predictions scored against runs that they were not made from."""

from collections.abc import Iterable, Sequence

import numpy as np
import xarray as xr

from bayesemu.data.runs import Runs
from bayesemu.emulator.part import Piece
from bayesemu.errors import InputError, check_share, counted
from bayesemu.numerics.mixture import Mixture

_POINTWISE = ("mean", "sd", "lower", "upper", "crps", "probability", "log_density")


class Validation:
    """Scores in the data's units, for which lower is better, and the values behind them."""

    def __init__(self, runs: Runs, pointwise: xr.Dataset, level: float, kind: str) -> None:
        self._runs = runs
        self.pointwise = pointwise
        self.level = level
        self.kind = kind

    @property
    def errors(self) -> xr.DataArray:
        """(actual - mean) / sd, shaped like Y. It is NaN where the prediction has no spread."""
        return self.pointwise["error"]

    @property
    def rmse(self) -> float:
        return float(self._scores(None)["rmse"])

    @property
    def crps(self) -> float:
        return float(self._scores(None)["crps"])

    @property
    def interval_score(self) -> float:
        return float(self._scores(None)["interval_score"])

    @property
    def coverage(self) -> float:
        """The share of values that lie inside their intervals."""
        return float(self._scores(None)["coverage"])

    def _scores(self, over: Sequence[str] | None) -> xr.Dataset:
        each = self.pointwise
        return xr.Dataset(
            {
                "rmse": ((each["actual"] - each["mean"]) ** 2).mean(over) ** 0.5,
                "crps": each["crps"].mean(over),
                "interval_score": each["interval_score"].mean(over),
                "coverage": each["covered"].mean(over),
            }
        )

    def __repr__(self) -> str:
        return (
            f"{self.kind.capitalize()} validation on {counted(self._runs.count, 'run')}: RMSE "
            f"{self.rmse:.4g}, CRPS {self.crps:.4g}, interval score {self.interval_score:.4g}, "
            f"coverage {self.coverage:.1%} of a nominal {100 * self.level:g}%"
        )


def _score(mixtures: Iterable[Mixture], actual: np.ndarray, level: float) -> np.ndarray:
    """(quantity, runs, cells), from the predictions of consecutive chunks of the runs."""
    chunks, start = [], 0
    for mixture in mixtures:
        mean, sd = mixture.moments()
        seen = actual[start : start + len(mean)]
        seen, start = np.where(np.isnan(seen), mean, seen), start + len(mean)
        ends = mixture.quantile((1 - level) / 2), mixture.quantile((1 + level) / 2)
        fits = mixture.crps(seen), mixture.probability(seen), mixture.log_density(seen)
        chunks.append((mean, sd, *ends, *fits))
    return np.concatenate(chunks, axis=1)


def _assemble(runs: Runs, table: np.ndarray, level: float, kind: str) -> Validation:
    values = dict(zip(_POINTWISE, table, strict=True))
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
    return Validation(runs, xr.Dataset(labelled), level, kind)


def on_test_runs(runs: Runs, pieces: Sequence[Piece], level: float) -> Validation:
    check_share("level", level)
    table = np.full((len(_POINTWISE), *runs.y.shape), np.nan)
    for _, cells, part in pieces:
        table[..., cells] = _score(part.mixtures(runs.x, True), runs.y[:, cells], level)
    return _assemble(runs, table, level, "test-set")


def leave_one_out(runs: Runs, pieces: Sequence[Piece], level: float) -> Validation:
    check_share("level", level)
    table = np.full((len(_POINTWISE), *runs.y.shape), np.nan)
    for rows, cells, part in pieces:
        mixture = part.leave_one_out().mixture
        if mixture.freedom <= 2:
            raise InputError(
                f"With one of {part.runs.count} runs left out, too few remain for this trend. "
                "Use a simpler trend, or add runs."
            )
        table[:, rows[:, None], cells] = _score([mixture], part.runs.y, level)
    return _assemble(runs, table, level, "leave-one-out")
