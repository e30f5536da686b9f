"""Regions of the inputs, learned from the sizes of errors (Volodina and Williamson 2020, 3.2).

Each standardised error is normal, with the sd of a region that a softmax of the inputs picks.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import scipy
from numpyro.distributions import constraints
from scipy import special

from bayesemu.data.runs import Runs
from bayesemu.distributions.mixture import waic_terms
from bayesemu.errors import counted
from bayesemu.inference import nuts
from bayesemu.inference.chains import run_chains
from bayesemu.inference.convergence import Convergence, diagnose
from bayesemu.inference.optimise import minimise
from bayesemu.inference.options import FitOptions
from bayesemu.inference.target import posterior
from bayesemu.numerics.padding import padded_rows
from bayesemu.numerics.records import Array, record
from bayesemu.process.parameters import Declaration, Parameter, resolve
from bayesemu.process.priors import Prior, centred_normal, describe, log_normal

# The paper's priors.
MIXING_SD = 5.0
LOG_SD_MEAN = -1.0
FIRST_TRIED = 4
MOST_REGIONS = 8
APART = 8.0
WEIGHT_DRAWS = 256
LEAST_DROP = 2.0  # In WAIC, the price of one parameter. A smaller gain is no evidence.


@record
class ErrorMixture:
    """The NumPyro model. It has room for more regions than are `used`, so all share one program."""

    terms: Array  # (runs, terms)
    errors: Array
    used: Array
    mixing: Parameter  # (regions, terms)
    error_sd: Prior  # Of each region's, before they are put in order.
    present: Array | float = 1.0  # 0 for padding.

    def __call__(self) -> None:
        mixing: Any = self.mixing.sample({})
        ordered = dist.ImproperUniform(constraints.ordered_vector, (), self.used.shape)
        log_sd = numpyro.sample("log_sd", ordered)
        # Spare regions lie so far above the others that the order does not bind them.
        lowered = log_sd - APART * jnp.cumsum(~self.used)
        of_sd = self.error_sd.build().log_prob(jnp.exp(lowered))
        numpyro.factor("log_sd_prior", (of_sd + lowered).sum())
        logits = jnp.where(self.used, self.terms @ mixing.T, -1e4)
        each = dist.Normal(0.0, jnp.exp(log_sd)).log_prob(self.errors[:, None])
        mixed = jax.nn.logsumexp(jax.nn.log_softmax(logits) + each, axis=1)
        numpyro.factor("errors", (self.present * mixed).sum())


@dataclass(frozen=True)
class ErrorPriors:
    """A user's priors on `mixing` and `error_sd`, or else the paper's."""

    runs: Runs
    terms: pd.Index
    given: Mapping[str, Any]

    def room_for(self, count: int) -> int:
        """A user's priors may be by region, or too wide to keep spare regions apart."""
        if {"mixing", "error_sd"} & self.given.keys():
            return count
        return FIRST_TRIED if count <= FIRST_TRIED else max(count, MOST_REGIONS)

    def mixing(self, size: int) -> Parameter:
        axes = {"region": pd.RangeIndex(1, size + 1), "term": self.terms}
        default = Declaration(centred_normal(MIXING_SD), 0.0, axes)
        return resolve("mixing", default, self.runs, None, self.given.get("mixing"))

    def error_sd(self) -> Prior:
        if "error_sd" in self.given:
            return describe(self.given["error_sd"], "error_sd")
        return log_normal(np.exp(LOG_SD_MEAN), 1.0)


@dataclass(frozen=True)
class Regions:
    """Draws of the mixture. The first region has the smallest errors."""

    mixing: np.ndarray  # (chain, draw, region, term)
    error_sd: np.ndarray  # (chain, draw, region)
    statistics: dict[str, np.ndarray] = field(default_factory=dict)

    @classmethod
    def given(cls, mixing: np.ndarray) -> "Regions":
        return cls(mixing[None, None], np.ones((1, 1, len(mixing))))

    @property
    def count(self) -> int:
        return self.mixing.shape[2]

    def thinned(self) -> np.ndarray:
        """The draws (draw, region, term) whose softmaxes are averaged into weights."""
        every = self.mixing.reshape(-1, *self.mixing.shape[2:])
        return every[np.linspace(0, len(every) - 1, min(WEIGHT_DRAWS, len(every))).astype(int)]

    def log_densities(self, terms: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """(chain, draw, run), with the region summed out."""
        logs = special.log_softmax(self.mixing @ terms.T, axis=2)
        each = scipy.stats.norm.logpdf(errors, scale=self.error_sd[..., None])
        return np.asarray(special.logsumexp(logs + each, axis=2))

    def waic_shares(self, terms: np.ndarray, errors: np.ndarray) -> np.ndarray:
        densities = self.log_densities(terms, errors).reshape(-1, len(errors))
        return -2 * waic_terms(densities) if len(densities) > 1 else errors * np.nan

    def convergence(self, subject: str) -> Convergence | None:
        if not self.statistics:
            return None
        draws = {f"error_sd[{at + 1}]{subject}": self.error_sd[..., at] for at in range(self.count)}
        for at in np.ndindex(self.mixing.shape[2:]):
            draws[f"mixing[{at[0] + 1}]{subject}, term {at[1] + 1}"] = self.mixing[
                :, :, at[0], at[1]
            ]
        draws = {name: each for name, each in draws.items() if each.any()}
        return diagnose(draws, self.statistics["diverging"])


def fit_regions(
    terms: np.ndarray, errors: np.ndarray, count: int, priors: ErrorPriors, options: FitOptions
) -> Regions:
    size = priors.room_for(count)
    used = np.arange(size) < count
    mixing = priors.mixing(size)
    guess = {site.name: site.value for site in mixing.sites}
    guess["log_sd"] = LOG_SD_MEAN + np.arange(size) / count + APART * np.cumsum(~used)
    rows, present = padded_rows(len(errors))
    model = ErrorMixture(terms[rows], errors[rows], used, mixing, priors.error_sd(), present)
    target, start = posterior(model, guess)
    generator = np.random.default_rng([options.seed, 3, count])
    modes = minimise(target, start, options.starts, generator)
    chains = nuts.SamplerTrace(modes[0].position[None, None], {})
    if options.method == "nuts":
        chains = run_chains(target, modes, generator, options, f"Trying {counted(count, 'region')}")
    drawn = target.constrain(chains.positions)
    sd = np.exp(drawn["log_sd"][:, :, :count])
    return Regions(mixing.assemble(drawn, sd.shape[:2])[:, :, :count], sd, chains.statistics)


def search(
    terms: np.ndarray,
    errors: np.ndarray,
    regions: int | str,
    rule: str,
    priors: ErrorPriors,
    options: FitOptions,
) -> tuple[Regions, dict[str, np.ndarray]]:
    """The chosen mixture, and each number of regions tried with each run's share of its WAIC."""
    fits = list[Regions]()
    shares = list[np.ndarray]()
    counts = range(1, MOST_REGIONS + 1) if isinstance(regions, str) else [regions]
    for count in counts:
        fits.append(fit_regions(terms, errors, count, priors, options))
        shares.append(fits[-1].waic_shares(terms, errors))
        chosen = choose(np.sum(shares, axis=1), rule)
        if count >= FIRST_TRIED and chosen < len(fits) - 1:
            break
    tried = np.array([fit.count for fit in fits])
    return fits[chosen], {"regions": tried, "shares": np.array(shares)}


def with_needed_intercept(
    regions: Regions,
    terms: np.ndarray,
    errors: np.ndarray,
    priors: ErrorPriors,
    options: FitOptions,
) -> Regions:
    """Keep these regions, or set the first term's coefficients to 0 if that does as well."""
    others = np.arange(terms.shape[1]) > 0
    centred = fit_regions(terms * others, errors, regions.count, priors, options)
    centred = replace(centred, mixing=centred.mixing * others)
    with_one, without = (each.waic_shares(terms, errors).sum() for each in (regions, centred))
    return regions if with_one < without - LEAST_DROP else centred


def choose(waic: np.ndarray, rule: str) -> int:
    """The position of the lowest WAIC, or of the one that follows the largest drop."""
    if len(waic) == 1 or waic[0] - waic.min() < LEAST_DROP:
        return 0
    return int(waic.argmin() if rule == "lowest" else np.diff(waic).argmin() + 1)
