"""Predictions scored against runs that they were not made from."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from bayesemu.data.naming import units_by_output
from bayesemu.display import as_html
from bayesemu.errors import InputError, check_count, check_share
from bayesemu.runtime import float64
from bayesemu.validation import diagnostics, verdict
from bayesemu.validation.scoring import Scored
from bayesemu.validation.verdict import Advice, Verdict

MOST_SHOWN = 12


class Validation:
    """Scores in the data's units, and the predictions behind them.

    `rmse`, `crps` and `interval_score` are over all values. If the outputs differ in their
    units, read them from `scores("output")`.

    Attributes:
        kind: "leave-one-out", "test-set" or "refitted".
        level: Of the intervals.
        pareto_k: For each run, or None unless draws were reweighted.

    Examples:
        >>> print(validation.skill, validation.coverage)
    """

    def __init__(self, scored: Scored, advice: Advice) -> None:
        self._advice = advice
        self._scored = scored
        self._runs = scored.runs
        self.level = scored.level
        self.kind = scored.kind
        self.pareto_k: xr.DataArray | None = scored.pareto_k

    @cached_property
    def pointwise(self) -> xr.Dataset:
        """The predictions and scores of each value of Y.

        They are `actual`, `mean`, `sd`, `lower`, `upper`, `error`, `covered`, `crps`,
        `interval_score`, `probability` and `log_density`.
        """
        return self._scored.pointwise

    @property
    def X(self) -> pd.DataFrame:
        """The inputs of the runs that were predicted."""
        return self._runs.inputs.frame(self._runs.x.copy(), self._runs.keys)

    @property
    def errors(self) -> xr.DataArray:
        """(actual - mean) / sd, shaped like Y. It is NaN where the prediction has no spread."""
        return self._scored.labelled("error")

    @property
    def rmse(self) -> float:
        """The root of the mean squared error."""
        return float(self._scored.score("rmse"))

    @property
    def crps(self) -> float:
        """The continuous ranked probability score, which is like a mean absolute error."""
        return float(self._scored.score("crps"))

    @property
    def interval_score(self) -> float:
        """The mean width of the intervals, plus a penalty for each miss."""
        return float(self._scored.score("interval_score"))

    @property
    def coverage(self) -> float:
        """The share of values that lie inside their intervals."""
        return float(self._scored.score("coverage"))

    @property
    def skill(self) -> float:
        """1 less the squared error over that of the training runs' mean, averaged over outputs.

        It is 1 for a perfect emulator, and 0 for one that does no better than that mean.
        """
        return float(self._scored.score("skill"))

    def scores(self, by: str | Sequence[str] = ()) -> xr.Dataset:
        """The five scores, and the errors' root mean square, for each label of these dimensions.

        Args:
            by: "run" or any of Y's own dimensions, as in "output", "time" or ("lat", "lon").

        Returns:
            `rmse`, `crps`, `interval_score`, `coverage`, `skill` and `rms_error`.

        Examples:
            >>> validation.scores("time")["rmse"]
        """
        return self._scored.scores(by)

    @float64()
    def diagnostics(self, *, seed: int = 0) -> xr.Dataset:
        """Bastos and O'Hagan's diagnostics of a test set, for each output, time or cell.

        Args:
            seed: Fixes the random numbers.

        Returns:
            `mahalanobis`, with its `expected` value, the `lower` and `upper` ends of its central
            interval, and the `probability` of a smaller one. `pivoted_error` (pivot, ...) holds
            the pivoted Cholesky errors, and `pivot_run` the position of the run behind each.

        Examples:
            >>> validation.diagnostics()["mahalanobis"]
        """
        check_count("seed", seed, 0)
        if self.kind != "test-set":
            raise InputError(
                "These diagnostics need runs that are all predicted together. Use "
                "`emulator.validate(X_test, Y_test)`."
            )
        return diagnostics.joint_diagnostics(self._scored, np.random.default_rng(seed))

    @float64()
    def verdict(self, *, significance: float = 0.05, seed: int = 0) -> Verdict:
        """What the errors say, and what to do next.

        Args:
            significance: About how often an emulator whose model is right fails.
            seed: Fixes the random numbers.

        Returns:
            Whether it `passed`, and in words why not.

        Examples:
            >>> print(validation.verdict())
        """
        check_share("significance", significance, 0.05)
        check_count("seed", seed, 0)
        return verdict.judge(self._scored, self._advice, significance, np.random.default_rng(seed))

    @cached_property
    def _diagnostics(self) -> xr.Dataset:
        return self.diagnostics()

    def __repr__(self) -> str:
        table = summary_of(self)
        lines = []
        for name, row in table.head(MOST_SHOWN).iterrows():
            units = f" {row['units']}".rstrip()
            label = f"{name}: " if len(table) > 1 else ""
            lines.append(
                f"{label}RMSE {row['rmse']:.4g}{units}, CRPS {row['crps']:.4g}{units}, interval "
                f"score {row['interval_score']:.4g}{units}, coverage {row['coverage']:.1%} of a "
                f"nominal {100 * self.level:g}%, skill {row['skill']:.4g}"
            )
        if len(table) > MOST_SHOWN:
            lines.append(f'`scores("output")` has all {len(table)} outputs.')
        heading = self._scored.heading() + (":\n" if len(table) > 1 else ": ")
        return heading + "\n".join([*lines, *self._scored.cautions()])

    def _repr_html_(self) -> str:
        heading = f"{self._scored.heading()}, with {100 * self.level:g}% intervals"
        return as_html([heading, *self._scored.cautions()], summary_of(self))


def summary_of(validation: Validation) -> pd.DataFrame:
    """A row for each output, since errors in different units must not be pooled."""
    units = units_by_output(validation._runs.layout)
    table = validation._scored.table().set_axis(pd.Index([*units], name="output"))
    table = table.assign(units=units.values())
    return table[["skill", "coverage", "rmse", "crps", "interval_score", "units", "rms_error"]]


def scored_of(validation: Validation) -> Scored:
    return validation._scored


def pivoted_errors_of(validation: Validation) -> xr.DataArray:
    return validation._diagnostics["pivoted_error"]


def distances_of(validation: Validation) -> pd.DataFrame:
    """Each output's Mahalanobis distance and its reference, as medians over its cells."""
    names = ["mahalanobis", "expected", "lower", "upper"]
    flat = pd.DataFrame({name: validation._diagnostics[name].values.ravel() for name in names})
    medians = [flat.iloc[cells].median() for cells in validation._runs.layout.by_output().values()]
    return pd.DataFrame(medians, validation._scored.table().index)
