"""A nonstationary emulator, led by diagnostics (Volodina and Williamson 2020, section 3)."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import numpyro
import pandas as pd

from bayesemu.data.runs import Runs
from bayesemu.emulator.emulator import Emulator
from bayesemu.errors import InputError, check_choice, check_count, noting_warnings, warn
from bayesemu.inference.options import FitOptions
from bayesemu.kernels.blend import Blend
from bayesemu.kernels.family import Family
from bayesemu.kernels.kernel import Nugget
from bayesemu.numerics.trends import Basis
from bayesemu.posterior.fitting import Draws, fit_density
from bayesemu.posterior.posterior import Posterior
from bayesemu.posterior.screening import check_repeats
from bayesemu.process.density import Density, Setup
from bayesemu.process.kriging import IntegratedNormal
from bayesemu.process.parameters import Declaration, Parameter, Priors, all_fixed, resolve
from bayesemu.process.priors import Prior, log_normal
from bayesemu.process.settings import REAL, Domain
from bayesemu.process.simulation import Given
from bayesemu.process.trend import clean_trend, own_trend, parse_terms
from bayesemu.zoo import stationary
from bayesemu.zoo.kernel_mixture import error_mixture
from bayesemu.zoo.kernel_mixture.emulator import MixtureEmulator
from bayesemu.zoo.kernel_mixture.error_mixture import Regions
from bayesemu.zoo.kernel_mixture.process import (
    BlendedRuns,
    History,
    MixturePosterior,
    region_weights,
)
from bayesemu.zoo.nugget_gp import NuggetGP

MOST_REGIONS = 20
# Each region's default priors are log-normal. Their median is a multiple of a quantile of the
# stationary fit, and the last figure is their log sd. That fit's lengthscales are too short, since
# its roughest part sets them. Its noise is real only so far as even a low quantile shows it.
REGION_PRIORS = {
    "lengthscale": (1.5, 0.5, 0.8),
    "variance": (1.0, 0.5, 3.0),
    "noise_variance": (1.0, 0.05, 2.0),
}


def kernel_mixture(runs: BlendedRuns, priors: Priors, correlation: Family) -> None:
    """The last stage: a kernel for each region, blended by weights that the runs carry."""
    lengthscale = priors.sample("lengthscale")
    variance = priors.sample("variance")
    noise_variance = priors.sample("noise_variance")
    regions = [
        variance[at] * correlation(lengthscale[at]) + Nugget(noise_variance[at])
        for at in range(len(variance))
    ]
    numpyro.sample("y", IntegratedNormal(Blend(regions), runs), obs=runs.y)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class KernelMixture(NuggetGP):
    """An emulator of a scalar output whose roughness changes over the inputs.

    It has `NuggetGP`'s parameters for each region. Fixing `mixing`, the softmax's coefficients
    (region, term), skips the search for regions.

    Args:
        noise: Only "constant".
        regions: A number, or "auto" to choose by WAIC.
        rule: For that choice: "largest_drop" or "lowest".
        mixing_terms: The softmax's terms, written as a trend, in inputs scaled to [-1, 1].
        intercept: Without one, as in the paper, every boundary passes through the centre. "auto"
            keeps it only if it lowers WAIC.
        mixing_method: "nuts", or "map" for a given number of regions.
        kernel: A name such as "matern52" or "squared_exponential", or one made from `kernels`.
        trend: "constant", "linear", "quadratic", a list of terms, a function of the inputs, or a
            dict by output.
        groups: Lists of inputs that share a lengthscale, or "all".
        power: That of the "power_exponential" kernel.
        priors: NumPyro distributions by parameter, in the data's units. Each may be a dict by
            input or output.
        fixed: Values by parameter, given in the same way.
        transform: "log" models the logarithms of the outputs.

    Examples:
        >>> model = be.KernelMixture(regions=2)
    """

    regions: int | str = "auto"
    rule: str = "largest_drop"
    mixing_terms: str | Sequence[str] = "linear"
    intercept: bool | str = "auto"
    mixing_method: str = "nuts"

    _name: ClassVar[str] = "kernel-mixture"
    _emulator: ClassVar[type[Emulator]] = MixtureEmulator
    _defaults: ClassVar[stationary.Defaults] = stationary.Defaults(0.5, 1.5, 1e-4, 4.0)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.regions != "auto":
            check_count('regions, unless it is "auto",', self.regions, 1)
            if int(self.regions) > MOST_REGIONS:
                raise InputError(f"There can be up to {MOST_REGIONS} regions. Ask for fewer.")
        check_choice("noise for a mixture", self.noise, ["constant"])
        check_choice("rule", self.rule, ["largest_drop", "lowest"])
        check_choice("mixing_method", self.mixing_method, ["nuts", "map"])
        if not isinstance(self.intercept, bool):
            check_choice("value of intercept, besides True or False:", self.intercept, ["auto"])
        if isinstance(self.mixing_terms, Mapping):
            raise InputError("mixing_terms must be a name or a list of terms, for all outputs.")
        object.__setattr__(self, "mixing_terms", clean_trend(self.mixing_terms))
        if self.regions == "auto" and ("mixing" in self.fixed or self.mixing_method == "map"):
            raise InputError(
                "WAIC needs draws of the mixing to choose by. Give `regions` a number."
            )
        if "mixing" in self.priors:
            raise InputError("mixing has the paper's Normal(0, 5) prior. It can only be fixed.")

    def _learns_levels(self) -> bool:
        return False

    def _learns_shape(self) -> bool:
        return self.regions != 1

    def _domains(self) -> Mapping[str, Domain]:
        return {**super()._domains(), "mixing": REAL}

    def _grid(self, runs: Runs) -> None:
        """A blend is no product over the inputs."""

    def _lengthscales(self, runs: Runs) -> list[Declaration]:
        if not (found := super()._lengthscales(runs)):
            raise InputError(
                "KernelMixture learns lengthscales for each region. Leave them out of the kernel, "
                "as in Matern52()."
            )
        return found

    def _mixing_basis(self, runs: Runs) -> tuple[Basis, pd.Index]:
        terms = parse_terms(self.mixing_terms, runs)
        varying, (low, high) = [term for term in terms.powers if any(term)], terms.bounds()
        if not varying:
            raise InputError('mixing_terms needs a term in the inputs, such as "linear" or ["a"].')
        terms = terms.having([(0,) * terms.width] * bool(self.intercept) + varying)
        reach = np.where(high > low, (high - low) / 2, 1.0)
        return Basis((low + high) / 2, reach, terms.powers, terms.variables), terms.labels()

    def _given_regions(self, runs: Runs, settings: Mapping[str, Any], count: int) -> Regions:
        """Those that `mixing` fixes, or else regions of equal weight everywhere."""
        axes = {"region": pd.RangeIndex(1, count + 1), "term": self._mixing_basis(runs)[1]}
        return Regions.given(all_fixed(runs, "mixing", settings.get("mixing", 0.0), axes))

    def _bind_regions(self, runs: Runs, regions: Regions, history: History | None = None) -> Setup:
        """`NuggetGP`'s set-up, with the regions' weights as inputs that the trend ignores."""
        setup, count, mixing = self._set_up(runs), regions.count, regions.thinned()
        mixing_basis = self._mixing_basis(runs)[0]
        x = np.hstack([runs.x, region_weights(mixing_basis(runs.x, np), mixing, np)])
        given: dict[str, Any] = vars(setup.density.runs) | {"x": x}
        prepared = BlendedRuns(**given, mixing_basis=mixing_basis, mixing=mixing)
        declarations = []
        for each in setup.declarations:
            ties = (
                None
                if each.ties is None
                else each.ties + each.ties.size * np.arange(count)[:, None]
            )
            each = replace(
                each, axes={"region": pd.RangeIndex(1, count + 1), **each.axes}, ties=ties
            )
            if history and count > 1 and each.name in REGION_PRIORS:
                assert isinstance(each.default, Prior)
                multiple, share, log_sd = REGION_PRIORS[each.name]
                draws, floor = (
                    history.stationary.draws.values[each.name],
                    each.default.arguments["floor"],
                )
                median = multiple * np.quantile(draws, share, axis=(0, 1)) + floor
                each = replace(each, default=log_normal(median, log_sd, floor), guess=median)
            declarations.append(each)
        density = replace(setup.density, function=kernel_mixture, runs=prepared)
        return self._bind(runs, replace(setup, density=density, declarations=declarations))

    def _resolve(self, declaration: Declaration, runs: Runs) -> Parameter:
        try:
            return super()._resolve(declaration, runs)
        except InputError:
            if self.regions in ("auto", len(declaration.axes["region"])):
                raise
            # A setting for each region says nothing about the stationary first stage.
            return resolve(declaration, runs, None, None)

    def _blend(
        self,
        runs: Runs,
        regions: Regions,
        history: History | None,
        options: FitOptions,
        draws: Draws | None = None,
    ) -> MixturePosterior:
        setup = self._bind_regions(runs, regions, history)
        draws = draws or fit_density(setup.density, runs, options)
        blend = MixturePosterior(runs, setup, draws, options.seed)
        blend.regions, blend.history, blend.mixing_terms = (
            regions,
            history,
            self._mixing_basis(runs)[1],
        )
        return blend

    def _find_regions(self, runs: Runs, options: FitOptions) -> tuple[Regions, History | None]:
        if "mixing" in self.fixed:
            return self._given_regions(runs, self.fixed, int(self.regions)), None
        single = self._given_regions(runs, {}, 1)
        first = self._blend(runs, single, None, options)
        mean, sd = first.left_out_moments()
        errors = ((runs.y - mean) / np.where(sd > 0, sd, np.inf))[:, 0]
        if self.regions == 1 or not errors.any():
            return single, History(first, errors, {})
        terms = self._mixing_basis(runs)[0](runs.x, np)
        options = replace(options, method=self.mixing_method)
        regions, tried = error_mixture.search(terms, errors, self.regions, self.rule, options)
        if self.intercept == "auto" and regions.count > 1 and options.method == "nuts":
            regions = error_mixture.with_needed_intercept(regions, terms, errors, options)
        return regions, History(first, errors, tried)

    def _prepare(self, runs: Runs) -> Callable[[FitOptions], Posterior]:
        count = 1 if self.regions == "auto" else int(self.regions)
        check_repeats(
            runs,
            self._bind_regions(
                runs, self._given_regions(runs, self.fixed, count)
            ).density.parameters,
        )

        def fit(options: FitOptions) -> Posterior:
            regions, history = self._find_regions(runs, options)
            if history is None or (regions.count > 1 and self.regions != "auto"):
                return self._blend(runs, regions, history, options)
            first, cause = history.stationary, f"The errors{runs.subject} show one region"
            if regions.count > 1:
                # Uneven errors do not prove that a blend fits better: a very smooth function has
                # them at its edges, and blending spoils it. So Akaike's price must be paid.
                blend = self._blend(runs, regions, history, options)
                if blend.log_likelihood() - first.log_likelihood() > blend.size - first.size:
                    return blend
                cause = (
                    f"{regions.count} regions fit the runs{runs.subject} no better than one region"
                )
            if self.regions != 1:
                warn(f"{cause}, so the stationary emulator is used.")
            return self._blend(
                runs, self._given_regions(runs, {}, 1), history, options, first.draws
            )

        return fit

    def _density(self, runs: Runs) -> Density:
        """The last stage, once the others have been run with a point fit first."""
        with noting_warnings():
            return self._bind_regions(runs, *self._find_regions(runs, FitOptions("map"))).density

    def _restore(self, runs: Runs, options: FitOptions, tree: Mapping[str, Any]) -> Posterior:
        if history := tree["history"]:
            single, draws = self._given_regions(runs, {}, 1), Draws(**history["stationary"])
            history = History(
                **history | {"stationary": self._blend(runs, single, None, options, draws)}
            )
        return self._blend(
            runs, Regions(**tree["regions"]), history, options, Draws(**tree["draws"])
        )

    def _simulate(self, given: Given) -> np.ndarray:
        runs = given.runs
        if self.regions == "auto" or (self.regions != 1 and "mixing" not in given.settings):
            raise InputError("To simulate, give `regions` a number, and give `mixing`.")
        regions = self._given_regions(runs, given.settings, int(self.regions))
        weights = region_weights(self._mixing_basis(runs)[0](runs.x, np), regions.thinned(), np)
        axes = {"region": pd.RangeIndex(1, regions.count + 1)}
        kernels = [given.kernel(self._family(runs), axes, at) for at in range(regions.count)]
        each = [given.normal(given.matrix(kernel)) for kernel in kernels]
        smooth = (weights * np.transpose(each)) @ np.sqrt(given.value("variance", axes, 1))
        noise = given.value("noise_variance", axes, 0)[weights.argmax(axis=1)]
        trend = given.trend(parse_terms(own_trend(self.trend, runs), runs))[:, 0]
        return np.asarray(
            trend + smooth + np.sqrt(noise) * given.generator.standard_normal(runs.count)
        )
