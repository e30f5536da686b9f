"""Set up Kennedy and O'Hagan's model for some observations, with its default priors."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesemu.calibration.emulator_error import simulator_of
from bayesemu.calibration.noise import (
    Discrepancy,
    Experiment,
    Measurements,
)
from bayesemu.calibration.sampling import unknowns_of
from bayesemu.data.labels import time_axis
from bayesemu.data.sphere import find_axis
from bayesemu.design.space import Space
from bayesemu.emulator.emulator import runs_of
from bayesemu.errors import InputError, check_choice, listing
from bayesemu.kernels.family import check_kernel, family_of
from bayesemu.misfit.components import record_variance
from bayesemu.observations.emulator_set import EmulatorSet, Places
from bayesemu.observations.ranges import edge_variance
from bayesemu.observations.table import Located, firsts_of, numbered, run_variances, series_of
from bayesemu.process.parameters import Declaration, Parameter, resolve
from bayesemu.process.priors import Prior, log_normal
from bayesemu.process.settings import NOT_NEGATIVE, POSITIVE, clean_fixed, clean_prior

MOST_REPEATS = 10**7  # Points times values.
SD_SHARE = 0.5  # Of the runs' sd: the scale of the half-normal priors on both sds.
LENGTHSCALE_SHARE = 0.75  # Of each coordinate's range.
LENGTHSCALE_LOG_SD = 0.6
POWER = 1.9


class Form(NamedTuple):
    """The options of `calibrate` that shape the model."""

    discrepancy: str | None
    kernel: Any
    estimate_noise: bool
    priors: Mapping[str, Any]
    fixed: Mapping[str, Any]


class Points(NamedTuple):
    places: Places
    settings: Mapping[str, np.ndarray]
    variance: np.ndarray  # Of the discrepancy, where the observations state it.

    def then(self, more: "Points") -> "Points":
        corners = ((0, 0), (0, self.places.cells.shape[1] - 1))
        owners, cells, shares = more.places
        padded = owners, np.pad(cells, corners, "edge"), np.pad(shares, corners)
        places = Places(*map(np.concatenate, zip(self.places, padded, strict=True)))
        settings = {
            name: np.append(own, more.settings[name]) for name, own in self.settings.items()
        }
        return Points(places, settings, np.append(self.variance, more.variance))


def coordinates(emulator_set: EmulatorSet, points: Any) -> tuple[pd.DataFrame, pd.Series]:
    """Tabulate the time, the place and the controls, with the levels last, and give their ranges.

    `points` has `places` and `settings`.
    """
    columns: dict[str, np.ndarray] = {}
    spans = {}
    for owner, emulator in enumerate(emulator_set.emulators):
        layout = runs_of(emulator).layout
        mine = points.places.owners == owner
        _, cells, shares = points.places.take(mine)
        for dim, labels in layout.axes(layout.dims).items():
            if dim in ("output", "site") or len(labels) < 2 or not mine.any():
                continue
            numeric = labels.dtype.kind in "iuf"
            axis = (
                time_axis(labels)[0]
                if dim == layout.time
                else labels
                if numeric
                else range(len(labels))
            )
            around = np.asarray(axis, float)[layout.place_of(cells)[dim]]
            if dim == find_axis(layout.cells, "lon"):  # The seam goes opposite the first point.
                around = (around - around[0, 0] + 180) % 360 + around[0, 0] - 180
            columns.setdefault(dim, np.zeros(mine.size))[mine] = (around * shares).sum(axis=1)
            spans[dim] = np.ptp(np.asarray(axis, float))
    runs = emulator_set.points()
    for name in sorted(points.settings, key=emulator_set.levels.__contains__):
        columns[name] = points.settings[name]
        spans[name] = 2.0 if name in emulator_set.levels else np.ptp(runs[name].dropna()) or 1.0
    return pd.DataFrame(columns, range(points.places.owners.size)), pd.Series(spans, dtype=float)


class Design:
    """The observations as points, and the model at those and at any others."""

    def __init__(self, emulator_set: EmulatorSet, seen: Located, space: Space, form: Form) -> None:
        if form.discrepancy == "ar1":
            raise InputError(
                'discrepancy="ar1" is for one setting, without estimate_noise, fixed or '
                'predict_at. Use "gp", with kernel="exponential" for the same roughness.'
            )
        if (open_ended := ~seen.is_closed & ~seen.is_range).any():
            raise InputError(
                f"{listing(np.array(seen.labels)[open_ended])} has only one end. In an experiment, "
                "give that as a range, with `within`."
            )
        self.emulator_set = emulator_set
        self.seen = seen
        self.space = space
        self.form = form
        self.order = np.argsort(seen.is_range, kind="stable")  # The values, and then the ranges.
        self._sorted = ordered = seen.take(self.order)
        apart = ordered.is_range | (seen.covariance is not None)
        self.point_of = numbered(
            ordered.point_numbers(), np.where(apart, np.arange(apart.size), -1)
        )
        if self.point_of.max() * self.point_of.size > MOST_REPEATS:
            raise InputError(
                f"{self.point_of.size:,} observations are too many for this model. Thin them."
            )
        distinct = ordered.take(firsts_of(self.point_of))
        self.points = Points(distinct.places, distinct.settings, distinct.discrepancy)
        groups = series_of(emulator_set, seen.places)[0]
        self.series = pd.Index(groups.categories)
        self._codes = np.asarray(groups.codes, int)[self.order]
        self._run_variance = run_variances(emulator_set, ordered.places)
        self.known_variance = record_variance(ordered, slice(None))
        self.declarations = self._declared()
        self.parameters = self._resolved()

    def by_series(self, values: np.ndarray) -> np.ndarray:
        """Average a number for each observation, in the model's order."""
        return np.asarray(np.bincount(self._codes, values) / np.bincount(self._codes))

    def _declared(self) -> dict[str, Declaration]:
        form = self.form
        series = {"series": self.series}
        scale = SD_SHARE * np.sqrt(self.by_series(self._run_variance) + 1e-200)
        estimated = Declaration(Prior({"scale": scale}, "HalfNormal"), scale / 2, series)
        stated = np.sqrt(self.by_series(self._sorted.discrepancy))
        noisy = form.estimate_noise or (not self.seen.has_error and self.seen.is_closed.any())
        declarations = {
            "discrepancy_sd": estimated
            if form.discrepancy and not stated.any()
            else Declaration(stated, stated, series),
            "noise_sd": estimated if noisy else Declaration(0.0, scale / 2, series),
        }
        if form.discrepancy != "gp":
            return declarations
        spans = coordinates(self.emulator_set, self.points)[1]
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
        lengthscale = Declaration(prior, median, {"coordinate": spans.index}, aside=aside)
        return declarations | {"discrepancy_lengthscale": lengthscale}

    def _family(self, names: Any) -> Any:
        check_kernel(kernel := "matern52" if self.form.kernel is None else self.form.kernel)
        return family_of(kernel, POWER, [*names])

    def _resolved(self) -> tuple[Parameter, ...]:
        if clash := {*self.declarations, "coordinate"} & {*self.space.names}:
            raise InputError(
                f"An input is named {clash.pop()!r}, which the results use. Rename it."
            )
        settings = []
        for given, clean in ((self.form.fixed, clean_fixed), (self.form.priors, clean_prior)):
            for name in given:
                check_choice("parameter of this calibration", name, self.declarations)
            domains = {name: NOT_NEGATIVE if name.endswith("_sd") else POSITIVE for name in given}
            settings.append({name: clean(name, given[name], domains[name]) for name in given})
        runs = runs_of(self.emulator_set.emulators[0])
        return tuple(
            resolve(name, declaration, runs, *(each.get(name) for each in settings))
            for name, declaration in self.declarations.items()
        )

    def series_at(self, places: Places) -> np.ndarray:
        """Number each value's series, with -1 for one that was not observed."""
        return self.series.get_indexer(np.asarray(series_of(self.emulator_set, places)[0]))

    def _discrepancy(self, points: Points) -> Discrepancy:
        series = self.series_at(points.places)
        stated = self.by_series(self._sorted.discrepancy)[series]
        size = np.where(
            np.isnan(points.variance) | (stated == 0),
            1,
            np.sqrt(points.variance / (stated + 1e-300)),
        )
        table = coordinates(self.emulator_set, points)[0]
        numbers = table.drop(columns=[*self.emulator_set.levels], errors="ignore")
        is_process = self.form.discrepancy == "gp"
        kin = series if is_process else numbered(series, *table.to_numpy().T)
        family = self._family(numbers.columns) if is_process else None
        levels = table.drop(columns=numbers.columns).to_numpy()
        return Discrepancy(
            series, size, 1.0 * (kin[:, None] == kin), family, numbers.to_numpy(), levels
        )

    def _measurements(self) -> Measurements:
        seen = self._sorted
        values = ~seen.is_range
        repeats = 1.0 * (np.unique(self.point_of[values])[:, None] == self.point_of[values])
        floor = (1e-9 * seen.value) ** 2 + 1e-14 * self._run_variance + 1e-200
        covariance = np.zeros((len(repeats),) * 2)
        if seen.covariance is not None:
            covariance = seen.covariance[np.ix_(values, values)] * (1 - np.eye(len(repeats)))
        return Measurements(
            value=seen.value[values],
            repeats=repeats,
            series=self._codes[values],
            known_variance=(self.known_variance + floor)[values],
            known_covariance=covariance,
            ends=seen.ends()[:, ~values],
            edge_variance=(edge_variance(seen.ends(), self._run_variance) + floor)[~values],
        )

    def model(self, typical: np.ndarray, more: Points | None = None) -> Experiment:
        """The correlation of the emulator's errors is most exact about the `typical` inputs."""
        points = self.points if more is None else self.points.then(more)
        simulator = simulator_of(self.emulator_set, *points[:2], self.space.names, typical)
        parts = simulator, self._discrepancy(points), self._measurements()
        return Experiment(unknowns_of(self.space), *parts, self.parameters)
