"""A nonstationary emulator, led by diagnostics (Volodina and Williamson 2020, section 3)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import numpyro
import pandas as pd

from bayesemu.data.runs import Runs
from bayesemu.errors import InputError, check_choice, check_count
from bayesemu.kernels.blend import Blend
from bayesemu.kernels.family import Family
from bayesemu.kernels.kernel import Nugget
from bayesemu.numerics.trends import Basis
from bayesemu.process.density import Setup
from bayesemu.process.kriging import IntegratedNormal
from bayesemu.process.parameters import Declaration, ParameterTable, Priors, Row, all_fixed
from bayesemu.process.priors import support
from bayesemu.process.settings import POSITIVE, REAL
from bayesemu.process.simulation import Given
from bayesemu.process.trend import clean_trend, own_trend, parse_terms
from bayesemu.solvers.solver import DENSE, Solver
from bayesemu.zoo import nugget_gp, stationary
from bayesemu.zoo.kernel_mixture.binding import MixtureBinding
from bayesemu.zoo.kernel_mixture.emulator import MixtureEmulator
from bayesemu.zoo.kernel_mixture.error_mixture import Regions
from bayesemu.zoo.kernel_mixture.process import BlendedRuns, region_weights
from bayesemu.zoo.nugget_gp import NuggetGP

MOST_REGIONS = 20


def kernel_mixture(runs: BlendedRuns, priors: Priors, correlation: Family) -> None:
    """The last stage has a kernel for each region, blended by weights that the runs carry."""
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
    (region, term), skips the search for regions. `priors` may have it too, and `error_sd`, the size
    of each region's standardised errors.

    Args:
        noise: Only "constant".
        censored: Only False.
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

    _name = "kernel-mixture"
    _takes_gradients = False
    _emulator = MixtureEmulator
    _binding = MixtureBinding
    _defaults = stationary.Defaults(0.5, 1.5, 1e-4, 4.0)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.regions != "auto":
            check_count('regions, unless it is "auto",', self.regions, 1)
            if int(self.regions) > MOST_REGIONS:
                raise InputError(f"There can be up to {MOST_REGIONS} regions. Ask for fewer.")
        check_choice("noise for a mixture", self.noise, ["constant"])
        if self.censored:
            raise InputError("KernelMixture takes no censored runs. Use NuggetGP for them.")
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
        self._check_error_priors()

    def _check_error_priors(self) -> None:
        if "error_sd" in self.fixed:
            raise InputError("error_sd only serves to find the regions. Fix `mixing` instead.")
        if "mixing" in self.fixed and (unused := {"mixing", "error_sd"} & self.priors.keys()):
            raise InputError(f"mixing is fixed, so a prior on {unused.pop()} would have no effect.")
        prior = self.priors.get("error_sd")
        if prior is not None and (
            isinstance(prior, Mapping) or prior.batch_shape or support(prior) != (0, np.inf)
        ):
            raise InputError(
                "The regions' error_sd are kept in order, so they share one prior, which must "
                "allow every positive value, as LogNormal(-1, 1) does."
            )

    @property
    def _learns_shape(self) -> bool:
        return self.regions != 1

    def _table(self) -> ParameterTable:
        return nugget_gp.PARAMETERS | {"mixing": Row(REAL), "error_sd": Row(POSITIVE)}

    def _solver(self, runs: Runs) -> Solver:
        """A blend is no product over the inputs."""
        return DENSE

    def _lengthscale_if_any(self, runs: Runs) -> Declaration:
        if not (found := super()._lengthscale_if_any(runs)):
            raise InputError(
                "KernelMixture learns lengthscales for each region. Leave them out of the kernel, "
                "as in Matern52()."
            )
        return found

    def _set_up(self, runs: Runs) -> Setup:
        """Set up a stationary process, to which the binding adds the regions."""
        setup = super()._set_up(runs)
        return replace(setup, density=replace(setup.density, function=kernel_mixture))

    def _mixing_basis(self, runs: Runs) -> tuple[Basis, pd.Index]:
        terms = parse_terms(self.mixing_terms, runs)
        varying = [term for term in terms.powers if any(term)]
        low, high = terms.bounds()
        if not varying:
            raise InputError('mixing_terms needs a term in the inputs, such as "linear" or ["a"].')
        terms = terms.having([(0,) * terms.width, *varying] if self.intercept else varying)
        reach = np.where(high > low, (high - low) / 2, 1.0)
        return Basis((low + high) / 2, reach, terms.powers, terms.variables), terms.labels()

    def _given_regions(self, runs: Runs, settings: Mapping[str, Any], count: int) -> Regions:
        """Return the regions that `mixing` fixes, or else regions of equal weight everywhere."""
        axes = {"region": pd.RangeIndex(1, count + 1), "term": self._mixing_basis(runs)[1]}
        return Regions.given(all_fixed(runs, "mixing", settings.get("mixing", 0.0), axes))

    def _simulate(self, given: Given) -> np.ndarray:
        runs = given.runs
        if self.regions == "auto" or (self.regions != 1 and "mixing" not in given.settings):
            raise InputError("To simulate, give `regions` a number, and give `mixing`.")
        regions = self._given_regions(runs, given.settings, int(self.regions))
        weights = region_weights(self._mixing_basis(runs)[0](runs.x), regions.thinned())
        axes = {"region": pd.RangeIndex(1, regions.count + 1)}
        kernels = [given.kernel(self._family(runs), axes, at) for at in range(regions.count)]
        each = [given.normal(given.matrix(kernel)) for kernel in kernels]
        smooth = (weights * np.transpose(each)) @ np.sqrt(given.value("variance", axes, 1))
        noise = given.value("noise_variance", axes, 0)[weights.argmax(axis=1)]
        trend = given.trend(parse_terms(own_trend(self.trend, runs), runs))[:, 0]
        standard = given.generator.standard_normal(runs.count)
        return np.asarray(trend + smooth + np.sqrt(noise) * standard)
