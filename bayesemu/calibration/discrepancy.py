"""The simulator's own error: independent, autoregressive in time, or a Gaussian process."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

from bayesemu.emulator.emulator import runs_of
from bayesemu.errors import InputError
from bayesemu.kernels.family import Family, check_kernel, family_of
from bayesemu.kernels.kernel import with_noise
from bayesemu.numerics.records import Array, record
from bayesemu.observations.emulator_set import EmulatorSet
from bayesemu.observations.table import Table, numbered
from bayesemu.process.parameters import Declaration
from bayesemu.process.priors import Prior, log_normal

Values = Mapping[str, Array]  # Of the parameters, by name.

LENGTHSCALE_SHARE = 0.75  # Of each coordinate's range.
LENGTHSCALE_LOG_SD = 0.6
POWER = 1.9


@record
class Discrepancy:
    """A discrepancy that is independent between values. Its arrays have an entry for each point."""

    series: Array
    size: Array  # Times the sd of its series.
    related: Any  # (points, points): 1 where two may correlate. None if none may.

    def sd(self, values: Values) -> Any:
        return self.size * values["discrepancy_sd"][..., self.series]

    def correlation(self, values: Values) -> Any:
        return jnp.eye(len(self.size)) if self.related is None else self.related

    def covariance(self, values: Values) -> Array:
        sd = self.sd(values)
        return sd[:, None] * self.correlation(values) * sd


@record
class Autoregressive(Discrepancy):
    lags: Array  # (points, points), in steps between observations.

    def correlation(self, values: Values) -> Array:
        return self.related * values["rho"][self.series] ** self.lags


@record
class GaussianProcess(Discrepancy):
    family: Family
    numbers: Array  # (points, coordinates), and then the coordinates that are:
    levels: Array

    def correlation(self, values: Values) -> Array:
        """Levels that differ are a distance of 1 apart."""
        lengthscale, count = values["discrepancy_lengthscale"], self.numbers.shape[1]
        differ = self.levels[:, None] != self.levels
        of_levels = self.related * jnp.exp(-(differ / lengthscale[count:]).sum(axis=-1))
        if not count:
            return of_levels
        return of_levels * with_noise(self.family(lengthscale[:count]), self.numbers)


def _same(groups: np.ndarray) -> np.ndarray:
    return np.asarray(1.0 * (groups[:, None] == groups))


class Independent:
    """The base form of discrepancy. A form declares its parameters, and builds a `Discrepancy`."""

    correlates = False

    def __init__(self, emulator_set: EmulatorSet, observed: Table, kernel: Any) -> None:
        self.emulator_set = emulator_set
        self.observed = observed
        self.kernel = "matern52" if kernel is None else kernel

    def declarations(self, series: pd.Index) -> dict[str, Declaration]:
        return {}

    def at(self, points: Table, series: np.ndarray, size: np.ndarray) -> Discrepancy:
        """Build the discrepancy. Repeated measurements of one value share theirs."""
        values = points.value_numbers()
        return Discrepancy(series, size, _same(values) if values.max() + 1 < values.size else None)


class InTime(Independent):
    """An AR(1) process in time, for each series at each setting and place."""

    correlates = True

    def _times(self, points: Table) -> tuple[np.ndarray, np.ndarray]:
        """Return each point's time, and a number for all else that sets it apart."""
        table = self.emulator_set.coordinates(points)[0]
        axes = {runs_of(each).layout.time for each in self.emulator_set.emulators} & {*table}
        series = self.emulator_set.series(points.places).codes
        others = table.drop(columns=[*axes]).to_numpy().T
        return table[[*axes]].sum(axis=1).to_numpy(), numbered(series, *others)

    def _step(self) -> float:
        times, groups = self._times(self.observed)
        distinct = pd.Series(times).groupby(groups).transform("nunique").to_numpy()
        if not (in_series := times[distinct > 1]).size:
            raise InputError(
                'discrepancy="ar1" needs observations at several times. Use "independent".'
            )
        return float(np.median(np.diff(np.unique(in_series))))

    def declarations(self, series: pd.Index) -> dict[str, Declaration]:
        prior = Prior({"concentration1": np.array(1.5), "concentration0": np.array(1.5)}, "Beta")
        return {"rho": Declaration(prior, 0.5, {"series": series})}

    def at(self, points: Table, series: np.ndarray, size: np.ndarray) -> Discrepancy:
        times, groups = self._times(points)
        lags = np.abs(times[:, None] - times) / self._step()
        return Autoregressive(series, size, _same(groups), lags)


class OverCoordinates(Independent):
    """A Gaussian process for each series, over the controls and any time or place."""

    correlates = True

    def _family(self, names: pd.Index) -> Family:
        check_kernel(self.kernel)
        return family_of(self.kernel, POWER, [*names])

    def declarations(self, series: pd.Index) -> dict[str, Declaration]:
        spans = self.emulator_set.coordinates(self.observed)[1]
        if not spans.size:
            raise InputError(
                'discrepancy="gp" runs over controls, times or places, and these observations have '
                'none. Give their settings with `at`, or use "independent".'
            )
        median = LENGTHSCALE_SHARE * spans.to_numpy()
        numeric = ~spans.index.isin([*self.emulator_set.levels])
        aside = np.zeros(spans.size, bool)
        aside[numeric] = ~self._family(spans.index[numeric]).learned(numeric.sum())
        prior = log_normal(median, LENGTHSCALE_LOG_SD)
        axes = {"coordinate": spans.index}
        return {"discrepancy_lengthscale": Declaration(prior, median, axes, aside=aside)}

    def at(self, points: Table, series: np.ndarray, size: np.ndarray) -> Discrepancy:
        table = self.emulator_set.coordinates(points)[0]
        numbers = table.drop(columns=[*self.emulator_set.levels], errors="ignore")
        levels = table.drop(columns=numbers.columns).to_numpy()
        family = self._family(numbers.columns)
        return GaussianProcess(series, size, _same(series), family, numbers.to_numpy(), levels)


FORMS = {"independent": Independent, "ar1": InTime, "gp": OverCoordinates}
