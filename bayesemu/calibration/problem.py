"""Set up the calibration model for some observations: its parameters, and each of its parts."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from bayesemu.calibration.discrepancy import FORMS, Discrepancy
from bayesemu.calibration.emulator_error import InComponents, own_correlation
from bayesemu.calibration.inputs import unknowns_of
from bayesemu.calibration.model import CalibrationModel
from bayesemu.calibration.noise import noise_of
from bayesemu.calibration.sampling import pilot
from bayesemu.calibration.surrogate import MOST_ROWS, Deferred
from bayesemu.design.space import Space
from bayesemu.emulator.emulator import runs_of
from bayesemu.errors import InputError, check_choice
from bayesemu.inference.arviz_bridge import SAMPLES
from bayesemu.misfit.components import FEW_VALUES, find_components
from bayesemu.misfit.simulator import Simulator, simulator_of
from bayesemu.observations.emulator_set import EmulatorSet
from bayesemu.observations.table import Table
from bayesemu.process.parameters import Declaration, Parameter, free_sites, resolve
from bayesemu.process.priors import Prior
from bayesemu.process.settings import CORRELATION, NOT_NEGATIVE, POSITIVE, clean_fixed, clean_prior

EMULATOR_DRAWS = 16  # Of the emulator's own parameters.
MOST_CORRELATED = 3200  # Points in one dense matrix.
PRIOR_POINTS = 200
MOST_SAMPLED = 4 * 10**6  # Numbers in an emulator, beyond which chains would take many minutes.
USUAL_INPUTS = 3  # More cost in proportion, by longer trajectories and dearer kernels.
SD_SHARE = 0.5  # Of the runs' sd: the scale of the half-normal priors on both sds.
NEAR_LIMIT = 3.0  # In sds of an observation.
DOMAINS = {"rho": CORRELATION, "discrepancy_lengthscale": POSITIVE}


class Options(NamedTuple):
    """The options of `calibrate` that define the model."""

    discrepancy: str | None = None
    kernel: Any = None
    estimate_noise: bool = False
    priors: Mapping[str, Any] | None = None
    fixed: Mapping[str, Any] | None = None
    likelihood: str = "auto"

    def checked(self) -> "Options":
        check_choice("likelihood", self.likelihood, ("auto", "gaussian"))
        if self.discrepancy is not None:
            check_choice("discrepancy", self.discrepancy, FORMS)
        if self.kernel is not None and self.discrepancy != "gp":
            raise InputError('`kernel` is that of discrepancy="gp". Ask for that, or leave it out.')
        return self


class Problem:
    """`table` has a row for each observation, and `points` has the repeats among them pooled."""

    def __init__(
        self, emulator_set: EmulatorSet, table: Table, space: Space, options: Options
    ) -> None:
        self.emulator_set = emulator_set
        self.table = table
        self.points = table.pooled()
        self.space = space
        self.options = options
        series = emulator_set.series(table.places)
        self.series = pd.Index(series.categories)
        self._run_variance = emulator_set.run_variances(table)
        self.noise = noise_of(table, series.codes.astype(int), self._run_variance)
        self._form = FORMS[options.discrepancy or "independent"](
            emulator_set, table, options.kernel
        )
        self.has_settings = bool(table.setting_numbers().any())
        if (self._form.correlates or self.has_settings) and self.points.size > MOST_CORRELATED:
            raise InputError(
                f"{self.points.size:,} observations would need a covariance of "
                f"{8 * self.points.size**2 / 2**30:.2f} GB at each step, and the limit is "
                f"{MOST_CORRELATED:,}. Thin them."
            )
        self.declarations = self._declared()
        self.parameters = self._resolved()

    @property
    def is_experiment(self) -> bool:
        """Whether the results are by setting, and separate reality from the simulator."""
        repeats_give_noise = not self.table.has_error and self.points.size < self.table.size
        return self.has_settings or repeats_give_noise or self.options.discrepancy == "gp"

    @property
    def has_discrepancy(self) -> bool:
        (sd,) = (each for each in self.parameters if each.name == "discrepancy_sd")
        return bool(sd.free().any() or sd.assemble({}, ()).any())

    def by_series(self, values: Any) -> np.ndarray:
        """Average a value of each observation within each series."""
        return np.asarray(np.bincount(self.noise.series, values) / np.bincount(self.noise.series))

    def _declared(self) -> dict[str, Declaration]:
        table, options, axes = self.table, self.options, {"series": self.series}
        scale = SD_SHARE * np.sqrt(self.by_series(self._run_variance) + 1e-200)
        estimated = Declaration(Prior({"scale": scale}, "HalfNormal"), scale / 2, axes)
        stated: Any = np.sqrt(self.by_series(table.discrepancy))
        # Without settings, one value of an output says nothing of its noise.
        most = np.bincount(self.noise.series, table.is_closed).max()
        noisy = options.estimate_noise or (not table.has_error and most + self.has_settings > 1)
        biased = options.discrepancy and not stated.any()
        return {
            "discrepancy_sd": estimated if biased else replace(estimated, default=stated),
            "noise_sd": estimated if noisy else replace(estimated, default=0.0),
            **self._form.declarations(self.series),
        }

    def _resolved(self) -> tuple[Parameter, ...]:
        settings, fixed, priors = [], self.options.fixed, self.options.priors
        for given, clean in ((fixed or {}, clean_fixed), (priors or {}, clean_prior)):
            for name in given:
                check_choice("parameter of this calibration", name, self.declarations)
            domains = {name: DOMAINS.get(name, NOT_NEGATIVE) for name in given}
            settings.append({name: clean(name, given[name], domains[name]) for name in given})
        runs = runs_of(self.emulator_set.emulators[0])
        parameters = tuple(
            resolve(name, declaration, runs, *(each.get(name) for each in settings))
            for name, declaration in self.declarations.items()
        )
        names = {each.name for each in parameters if each.free().any()} | {*SAMPLES}
        names |= {dim for each in self.declarations.values() for dim in each.axes}
        if clash := names & {*self.space.names}:
            raise InputError(
                f"An input is named {clash.pop()!r}, which the results use. Rename it."
            )
        return parameters

    def series_of(self, places: Any) -> np.ndarray:
        """Number each row's series, with -1 for one that was not observed."""
        return self.series.get_indexer(np.asarray(self.emulator_set.series(places)))

    def simulator(self, rows: Table, traced: bool) -> Simulator:
        sources = self.emulator_set.sources(rows)
        return simulator_of(sources, rows, self.space.names, traced, EMULATOR_DRAWS)

    @cached_property
    def deferred(self) -> Deferred:
        return Deferred(
            self.simulator(self.points, False), lambda: self.simulator(self.points, True)
        )

    @cached_property
    def is_dear(self) -> bool:
        """Whether the emulator is so slow to differentiate that chains must follow a surrogate."""
        arrays = {id(each): each for each in jax.tree.leaves(self.deferred.in_batches)}
        work = sum(map(np.size, arrays.values())) * max(self.space.varies.sum() / USUAL_INPUTS, 1)
        return bool(work > MOST_SAMPLED) and self.points.size <= MOST_ROWS

    def discrepancy(self, points: Table) -> Discrepancy:
        """Build the discrepancy at these points. A stated variance scales each point's sd."""
        series = self.series_of(points.places)
        stated = self.by_series(self.table.discrepancy)[series]
        relative = np.sqrt(points.discrepancy / (stated + 1e-300))
        size = np.where(np.isnan(relative) | (stated == 0), 1, relative)
        if not self.has_discrepancy:
            return Discrepancy(series, size, None)
        return self._form.at(points, series, size)

    @cached_property
    def _shares_error(self) -> np.ndarray:
        """Mark the points whose emulator errors correlate. With many points, all of them do."""
        shared = np.full(self.points.size, self.points.size > FEW_VALUES)
        for source in self.emulator_set.sources(self.points):
            shared[source.rows] |= source.rows.size > 1
        return shared

    def _together(self, discrepancy: Discrepancy) -> np.ndarray:
        """Mark the points to be scored together, for which their errors must pass for normal.

        A normal is too rough for an asymmetric error or a value near a limit. It is used for those
        only if there are many points, or if their errors were given as correlated.
        """
        points = self.points
        if self.options.likelihood == "gaussian":
            return points.is_closed
        low, high = self.emulator_set.limits(points.places)
        reach = NEAR_LIMIT * np.sqrt(points.variance + points.discrepancy)
        normal = points.is_normal & (low < points.value - reach) & (points.value + reach < high)
        together = self._shares_error & (normal | (points.size > FEW_VALUES))
        if points.covariance is not None:
            together |= points.covariance.any(axis=1)
        if discrepancy.related is not None:
            together |= discrepancy.related @ points.is_closed > 1
        together &= points.is_closed
        return np.asarray(together & (together.sum() > 1))

    def stated_values(self) -> dict[str, Any]:
        """Return the fixed parameters. Each free sd is set to 0, and other free ones to a guess."""
        sites = free_sites(self.parameters)
        guess = {site.name: site.value * ("_sd" not in site.name) for site in sites}
        return {each.name: each.assemble(guess, ()) for each in self.parameters}

    def _in_components(self, rows: np.ndarray, discrepancy: Discrepancy) -> InComponents:
        """Choose the components by the known errors alone, leaving out any to be estimated."""
        known, unknown = self.stated_values(), bool(free_sites(self.parameters))
        sides = self.table.sides + self.noise.estimated(known["noise_sd"])
        points = self.table._replace(sides=sides).pooled()
        points = points._replace(discrepancy=discrepancy.sd(known) ** 2)
        if discrepancy.related is not None and not unknown:
            whole = np.asarray(discrepancy.covariance(known))
            stated = 0 if points.covariance is None else points.covariance
            points = points._replace(covariance=whole - np.diag(whole.diagonal()) + stated)
        points = points.take(rows)
        sources = self.emulator_set.sources(points)
        every = np.ones(rows.size, bool)
        components, trailing = find_components(sources, points, self.space.names, every)
        return InComponents(components, trailing if unknown else None)

    def over_prior(self) -> np.ndarray:
        unit = np.random.default_rng(0).random((PRIOR_POINTS, len(self.space.names)))
        return self.space.values(unit)

    def model(self, typical: np.ndarray | None = None, defer: bool = False) -> CalibrationModel:
        """Assemble the model. The observations decide how the emulator's errors correlate.

        The emulator's correlation is tabulated near the `typical` inputs, or those of a pilot run.
        """
        points, space = self.points, self.space
        discrepancy = self.discrepancy(points)
        together = self._together(discrepancy)
        rows = np.flatnonzero(together)
        model = CalibrationModel(
            unknowns=unknowns_of(space),
            parameters=self.parameters,
            simulator=self.deferred if defer or self.is_dear else self.deferred.traced(),
            emulator_error=None,
            discrepancy=discrepancy,
            noise=self.noise,
            together=rows,
            alone=np.flatnonzero(~together),
        )
        if not rows.size:
            return model
        usual = self.options.likelihood == "auto" and not self.has_settings
        if usual and self._shares_error[rows].any():
            return replace(model, emulator_error=self._in_components(rows, discrepancy))
        sources = self.emulator_set.sources(points.take(rows))

        def about(inputs: np.ndarray) -> CalibrationModel:
            return replace(model, emulator_error=own_correlation(sources, space.names, inputs))

        if typical is None:
            typical = self.over_prior()
            if any(source.rows.size > 1 for source in sources):
                typical = pilot(about(typical), space)
        return about(typical)
