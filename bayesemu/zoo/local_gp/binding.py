"""Fit a process to its runs in blocks, and set its error bars on runs that it reserves."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from bayesemu import rules
from bayesemu.distributions.distribution import Distribution, LeftOut
from bayesemu.emulator.binding import KEPT, Binding
from bayesemu.errors import InputError, TooLarge
from bayesemu.fits.fit import Draws, Fit
from bayesemu.fits.fitting import (
    fit_process,
    is_thrifty,
    searched_briefly,
)
from bayesemu.fits.start import AFRESH, Reuse, Start
from bayesemu.inference.options import FitOptions
from bayesemu.inference.progress import progress_bar
from bayesemu.posterior.posterior import Notes, Posterior
from bayesemu.posterior.process import ProcessPosterior
from bayesemu.posterior.recalibration import recalibrated
from bayesemu.process.density import Density, Setup
from bayesemu.process.parameters import free_sites
from bayesemu.zoo.adaptive_gp.model import AdaptiveBinding
from bayesemu.zoo.local_gp import plan
from bayesemu.zoo.local_gp.algebra import LocalAlgebra
from bayesemu.zoo.local_gp.plan import Plan, Scales, Sizes

MOST_LEFT_OUT = 2 * 10**6  # Runs times passes over them, for ArviZ.


@dataclass(frozen=True, eq=False, repr=False)
class LocalPosterior(ProcessPosterior):
    reserved: np.ndarray = field(kw_only=True)

    def given_others(self, rows: np.ndarray) -> Distribution:
        algebra: Any = self.fit.algebra
        return algebra.given_others(self.fit.states, rows).widened(self.widening)

    @cached_property
    def _left_out(self) -> LeftOut:
        pareto_k = None if type(self.fit) is Fit else np.full(self.runs.count, np.nan)
        return LeftOut(self.given_others(np.arange(self.runs.count)), pareto_k)

    def leave_one_out(self, quick: bool = False) -> LeftOut:
        return self._left_out if self.reserved.size else super().leave_one_out(quick)

    @property
    def _reweights(self) -> bool:
        return super()._reweights and not self.reserved.size

    def left_out_draws(
        self, predicted: np.ndarray, generator: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        if self.runs.count > rules.MOST_EXACT and self.fit.passes * self.runs.count > MOST_LEFT_OUT:
            raise TooLarge(f"{self.runs.count:,} runs are too many to leave out at every draw")
        return super().left_out_draws(predicted, generator)

    def notes(self) -> Notes:
        recalibrated = self.reserved.size > 0
        tuned = self.fit.tuned and not recalibrated
        return super().notes()._replace(tuned=tuned, recalibrated=recalibrated)


@dataclass(frozen=True, eq=False)
class LocalBinding(AdaptiveBinding):
    @property
    def is_tuned(self) -> bool:
        return bool(free_sites(self.setup.density.parameters))

    def sizes(self, reserving: bool = True) -> Sizes:
        sizes = plan.sizes_for(self.model, self.runs.count)
        return sizes if reserving and self.is_tuned else sizes._replace(reserved=0)

    def reserved(self) -> np.ndarray:
        return plan.reserved_rows(self.runs, self.sizes().reserved)

    def _planned(self, density: Density, reserving: bool = True) -> tuple[Plan, Scales]:
        """Measure distances at the values where the density's searches start."""
        values = Draws.of_sites(density, {}, ()).values
        warp = np.array(values["warp"])
        scales = Scales(density.options[1], warp, np.array(values["lengthscale"]))
        return plan.make_plan(self.model, self.runs, self.sizes(reserving), scales), scales

    def _localised(self, reserving: bool) -> Density:
        layout, scales = self._planned(self.setup.density, reserving)
        return layout.localise(self.setup.density, scales)

    def _algebra(self, setup: Setup, layout: Plan, scales: Scales) -> LocalAlgebra:
        whole = layout.localise(setup.density, scales)
        remarks = [*setup.remarks]
        if layout.nearest:
            remarks.append(
                f"Each prediction rests on {layout.inducing.size:,} runs from all over, and on the "
                f"{layout.nearest} nearest of the others."
            )
        if layout.reserved.size:
            remarks.append(
                f"The parameters were fitted to {plan.neighbourhoods(whole).scored_rows().size:,} "
                f"runs, and the error bars were set on {layout.reserved.size:,} others."
            )
        metric = [scales.warp, scales.lengthscale]
        decided = {**setup.decided, "plan": vars(layout), "scales": metric}
        for_fitting = plan.for_fitting(whole)
        setup = replace(setup, density=for_fitting, remarks=(*remarks,), decided=decided)
        return LocalAlgebra(self.runs, setup, whole=whole)

    def density(self) -> Density:
        return self._localised(reserving=False)

    def _check_method(self, options: FitOptions) -> None:
        if options.method == "loo" and self.runs.count > rules.MOST_EXACT:
            raise InputError(
                f'method="loo" takes at most {rules.MOST_EXACT} runs in LocalGP. Use "map".'
            )

    def _searched(self, options: FitOptions) -> LocalPosterior:
        self._check_method(options)
        # The sampler has a bar of its own.
        with progress_bar("Fitting", 3, options.method != "nuts" and options.progress) as advance:
            first = plan.for_fitting(self._localised(reserving=True))
            thrifty = is_thrifty(self.runs)
            most = rules.THRIFTY_FIRST_EVALUATIONS if thrifty else rules.FIRST_EVALUATIONS
            started = searched_briefly(first, most, options.starts)
            setup = replace(self.setup, density=replace(self.setup.density, parameters=started))
            algebra = self._algebra(setup, *self._planned(setup.density))
            advance(1)
            # The starts went into the first search, and a rough one has no need of more.
            rough = options.method == "laplace"
            fit = fit_process(algebra, replace(options, starts=1) if rough else options)
        return self._reserving(fit, self.reserved())

    def _reserving(self, fit: Fit, reserved: np.ndarray) -> LocalPosterior:
        fit = fit.for_recalibration() if reserved.size else fit
        return LocalPosterior(self.runs, fit, reserved=reserved)

    def fit(self, options: FitOptions, start: Start = AFRESH) -> LocalPosterior:
        if start.samples:  # The NumPyro model that they were drawn from reserves no runs.
            setup = self.setup
            layout, scales = self._planned(setup.density, reserving=False)
        elif start.tree is None:
            return self._recalibrated(self._searched(options))
        else:
            setup = self.set_up(start.tree)
            scales = Scales(setup.density.options[1], *start.tree["scales"])
            layout = Plan(**start.tree["plan"])
        if start.reuse is Reuse.MORE_RUNS:
            layout = plan.make_plan(self.model, self.runs, self.sizes(), scales)
        elif start.reuse is Reuse.WARM_START:
            self._check_method(options)
        fit = self.find(self._algebra(setup, layout, scales), options, start)
        if start.keeps_parameters:
            return LocalPosterior(self.runs, fit, start.widening, reserved=layout.reserved)
        return self._recalibrated(self._reserving(fit, layout.reserved))

    def _recalibrated(self, posterior: LocalPosterior) -> LocalPosterior:
        rows = posterior.reserved
        return recalibrated(posterior, self.runs.y[rows], lambda: posterior.given_others(rows))

    def held_out(self, options: FitOptions, held: np.ndarray) -> Distribution:
        """A mask would not change its blocks."""
        return Binding.held_out(self, options, held)

    def cross_validated(
        self, options: FitOptions, folds: np.ndarray
    ) -> tuple[Posterior, Distribution]:
        if not np.array_equal(np.flatnonzero(folds != KEPT), self.reserved()):
            return Binding.cross_validated(self, options, folds)
        posterior = self._searched(options)
        return posterior, posterior.given_others(posterior.reserved)
