"""The stages of a `KernelMixture`: a stationary fit, a mixture of its errors, and the blend."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayesemu.distributions.distribution import Distribution
from bayesemu.emulator.binding import Binding
from bayesemu.emulator.process_model import ProcessBinding, Saved
from bayesemu.errors import InputError, noting_warnings, warn
from bayesemu.fits.algebra import Algebra
from bayesemu.fits.start import AFRESH, Reuse, Start, saved
from bayesemu.inference.options import FitOptions
from bayesemu.process.density import Density, Setup
from bayesemu.process.parameters import Declaration, Parameter, resolve
from bayesemu.process.priors import Prior, log_normal
from bayesemu.zoo.kernel_mixture import error_mixture
from bayesemu.zoo.kernel_mixture.error_mixture import Regions
from bayesemu.zoo.kernel_mixture.process import (
    BlendedRuns,
    EarlierStages,
    MixturePosterior,
    region_weights,
)

# Each region's default priors are log-normal. Their median is a multiple of a quantile of the
# stationary fit, and the last figure is their log sd. That fit's lengthscales are too short, since
# its roughest part sets them. Its noise is real only so far as even a low quantile shows it.
REGION_PRIORS = {
    "lengthscale": (1.5, 0.5, 0.8),
    "variance": (1.0, 0.5, 3.0),
    "noise_variance": (1.0, 0.05, 2.0),
}


def _by_region(
    name: str, single: Declaration, count: int, history: EarlierStages | None
) -> Declaration:
    axes = {"region": pd.RangeIndex(1, count + 1), **single.axes}
    by_region = np.arange(count)[:, None]
    ties = None if single.ties is None else single.ties + single.ties.size * by_region
    if not history or count == 1:
        return replace(single, axes=axes, ties=ties)
    assert isinstance(single.default, Prior)
    multiple, share, log_sd = REGION_PRIORS[name]
    floor = single.default.arguments["floor"]
    draws = history.stationary.fit.draws.values[name]
    median = multiple * np.quantile(draws, share, axis=(0, 1)) + floor
    default = log_normal(median, log_sd, floor)
    return replace(single, axes=axes, ties=ties, default=default, guess=median)


@dataclass(frozen=True, eq=False)
class MixtureBinding(ProcessBinding):
    def _given(self, settings: Mapping[str, Any], count: Any) -> Regions:
        return self.model._given_regions(self.runs, settings, 1 if count == "auto" else int(count))

    def set_up(self, saved: Saved) -> Setup:
        return self._blended(self._given(self.model.fixed, self.model.regions), None, saved)

    def _blended(
        self, regions: Regions, history: EarlierStages | None, tree: Saved = None
    ) -> Setup:
        """Add the regions' weights, as inputs that the trend ignores."""
        setup = self.model._set_up(self.runs)
        basis = self.model._mixing_basis(self.runs)[0]
        mixing = regions.thinned()
        x = np.hstack([self.runs.x, region_weights(basis(self.runs.x), mixing)])
        own = {"x": x, "mixing_basis": basis, "mixing": mixing}
        prepared = BlendedRuns(**vars(setup.density.runs) | own)
        density = replace(setup.density, runs=prepared)
        declarations = {
            name: _by_region(name, single, regions.count, history)
            for name, single in self.declare(density).items()
        }
        return self.completed(replace(setup, density=density, declarations=declarations), tree)

    def resolve(self, name: str, declaration: Declaration) -> Parameter:
        try:
            return super().resolve(name, declaration)
        except InputError:
            if self.model.regions in ("auto", len(declaration.axes["region"])):
                raise
            # A setting for each region says nothing about the stationary first stage.
            return resolve(name, declaration, self.runs, None, None)

    def _blend(
        self,
        regions: Regions,
        history: EarlierStages | None,
        options: FitOptions,
        start: Start = AFRESH,
    ) -> MixturePosterior:
        algebra = Algebra(self.runs, self._blended(regions, history, start.tree))
        fit = self.find(algebra, options, start)
        terms = self.model._mixing_basis(self.runs)[1]
        return MixturePosterior(
            self.runs, fit, start.widening, regions=regions, history=history, mixing_terms=terms
        )

    def _find_regions(self, options: FitOptions) -> tuple[Regions, EarlierStages | None]:
        model = self.model
        if "mixing" in model.fixed:
            return self._given(model.fixed, model.regions), None
        first = self._blend(self._given({}, 1), None, options)
        mean, variance = first.leave_one_out().distribution.moments()
        errors = ((self.runs.y - mean) / np.sqrt(np.where(variance > 0, variance, np.inf)))[:, 0]
        if model.regions == 1 or not errors.any():
            return first.regions, EarlierStages(first, errors, {})
        basis, labels = model._mixing_basis(self.runs)
        terms = basis(self.runs.x)
        priors = error_mixture.ErrorPriors(self.runs, labels, model.priors)
        options = replace(options, method=model.mixing_method)
        regions, tried = error_mixture.search(
            terms, errors, model.regions, model.rule, priors, options
        )
        if model.intercept == "auto" and regions.count > 1 and options.method == "nuts":
            regions = error_mixture.with_needed_intercept(regions, terms, errors, priors, options)
        return regions, EarlierStages(first, errors, tried)

    def fit(self, options: FitOptions, start: Start = AFRESH) -> MixturePosterior:
        if start.samples:
            return self._blend(*self._default_regions(), options, start)
        if start.tree is None:
            return self._fit_in_stages(options)
        # With more runs the regions stay, but the errors that chose them are of too few runs.
        history = None if start.reuse is Reuse.MORE_RUNS else start.tree["history"]
        if history:
            first = self._blend(self._given({}, 1), None, options, saved(history["stationary"]))
            history = EarlierStages(**history | {"stationary": first})
        regions = Regions(**start.tree["regions"])
        return self._blend(regions, history, options, start.within("draws"))

    def _fit_in_stages(self, options: FitOptions) -> MixturePosterior:
        regions, history = self._find_regions(options)
        if history is None or (regions.count > 1 and self.model.regions != "auto"):
            return self._blend(regions, history, options)
        first = history.stationary
        cause = f"The errors{self.runs.subject} show one region"
        if regions.count > 1:
            # Uneven errors do not prove that a blend fits better: a very smooth function has them
            # at its edges, and blending spoils it. So the blend must win by AIC.
            blend = self._blend(regions, history, options)
            if blend.log_likelihood() - first.log_likelihood() > blend.fit.size - first.fit.size:
                return blend
            cause = (
                f"{regions.count} regions fit the runs{self.runs.subject} no better than one region"
            )
        if self.model.regions != 1:
            warn(f"{cause}, so the stationary emulator is used.")
        return replace(first, history=history)

    def held_out(self, options: FitOptions, held: np.ndarray) -> Distribution:
        """Refit whole, since there is no density to mask until the regions have been found."""
        return Binding.held_out(self, options, held)

    def _default_regions(self) -> tuple[Regions, EarlierStages | None]:
        with noting_warnings():
            return self._find_regions(FitOptions())

    def density(self) -> Density:
        """Return the last stage, once the others have been run as `fit` runs them by default."""
        return self._blended(*self._default_regions()).density
