"""Versions of one simulator, each a multiple of the last plus a process of its own.

Kennedy and O'Hagan (2000). All the values are jointly normal, so the designs need not be nested.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
import scipy

from bayesemu.data.outputs import Layout
from bayesemu.data.replicates import point_numbers
from bayesemu.data.runs import Runs
from bayesemu.errors import InputError, listing
from bayesemu.kernels.family import Family
from bayesemu.kernels.kernel import Kernel, between
from bayesemu.numerics.records import Array
from bayesemu.process.density import Density, Setup
from bayesemu.process.outputs import output_axes, output_names
from bayesemu.process.parameters import Declaration, Facts, ParameterTable, Priors, Row
from bayesemu.process.priors import Prior, log_normal
from bayesemu.process.settings import NOT_NEGATIVE, POSITIVE, REAL
from bayesemu.process.simulation import Given
from bayesemu.process.trend import Trend
from bayesemu.zoo import stationary
from bayesemu.zoo.multivator.model import by_output, nugget_by_output
from bayesemu.zoo.multivator.process import CorrelatedOutputs, MultivatorRuns
from bayesemu.zoo.multivator.runs import each_alone, multivator_runs

# Times the variance about the trend.
VARIANCE_MEDIAN = 2.0
VARIANCE_LOG_SD = 3.0
LINK_SD = (
    4.0  # Times the ratio of the levels' sds, which a few high-fidelity runs may get far wrong.
)
MOST_INTERPOLATED = 500
LEAST_OWN = 0.05


def multi_fidelity(runs: MultivatorRuns, priors: Priors, correlation: Family, order: Array) -> None:
    """Each fidelity is `link`, which is the paper's ρ, times the last plus a process of its own."""
    lengthscale = priors.sample("lengthscale")
    mixing = loadings(jnp.sqrt(priors.sample("variance")), priors.sample("link"), order)
    values = _Values(correlation, lengthscale, mixing @ mixing.T, priors.sample("nugget"), mixing)
    numpyro.sample("y", Fidelities(values, runs), obs=runs.y)


def loadings(sd: Array, link: Array, order: Any) -> Array:
    """Return how much (outputs, outputs) of each fidelity's own process is in each fidelity."""
    own = jnp.diag(sd)[jnp.asarray(order)]
    rows = [own[0]]
    for at in range(1, len(own)):
        rows.append(link[at - 1] * rows[-1] + own[at])
    return jnp.stack(rows)[jnp.argsort(jnp.asarray(order))]


class _Values(NamedTuple):
    correlation: Family
    lengthscale: Array
    output_cov: Array
    nugget: Array
    loadings: Array


class Fidelities(CorrelatedOutputs):
    def _between(self, left: Array, right: Array) -> Array:
        correlation, lengthscale, *_, loadings = self.values
        flat = [each.reshape(-1, each.shape[2]) for each in (left, right)]
        scaled = loadings / self.runs.scale[:, None]
        parts = [
            jnp.outer(own.repeat(left.shape[1]), own.repeat(right.shape[1]))
            * between(correlation(lengthscale[at]), *flat)
            for at, own in enumerate(scaled.T)
        ]
        return sum(parts[1:], parts[0])

    def _at_one_point(self) -> Array:
        return self._output_cov()

    def _noise_cov(self) -> Array:
        """What is rough in a low fidelity is carried up too, or the process would chase it."""
        scaled = self.values.loadings / self.runs.scale[:, None]
        return (scaled * self.values.nugget) @ scaled.T

    def _variances(self) -> tuple[Array, Array]:
        return jnp.diagonal(self._output_cov()), jnp.diagonal(self._noise_cov())

    def _with_noise(self, matrix: Array, variances: Array) -> Array:
        run = self.runs.run_of
        output = self.runs.output_of
        noise = self._noise_cov()
        noise += jnp.diag(variances - jnp.diagonal(noise))  # Any jitter.
        return matrix + (run[:, None] == run) * noise[output][:, output]


def _interpolated(low: Runs, x: np.ndarray) -> np.ndarray:
    distinct = np.unique(point_numbers(low.x), return_index=True)[1]
    low = low.take(distinct).at_most(MOST_INTERPOLATED, 0)
    span = low.spans()
    centre = low.x.mean(axis=0)
    options = {"kernel": "multiquadric", "epsilon": 2, "smoothing": 1e-8}
    function = scipy.interpolate.RBFInterpolator((low.x - centre) / span, low.y[:, 0], **options)
    return np.asarray(function((x - centre) / span))


def correlation_between(low: Runs, high: Runs) -> float:
    """Correlate the high-fidelity values with the low ones, interpolated to their inputs."""
    both = np.cov(_interpolated(low, high.x), high.y[:, 0]) + 1e-300 * np.eye(2)
    return float(both[0, 1] / np.sqrt(both[0, 0]) / np.sqrt(both[1, 1]))


def _link_guess(low: Runs, high: Runs) -> tuple[float, float]:
    """Return the slope, and the share of the high fidelity's variance that it leaves.

    Levels often differ by a tilt, which would bias the slope and strand the search.
    """
    guessed, y = (each - each.mean() for each in (_interpolated(low, high.x), high.y[:, 0]))
    tilts = (high.x - high.x.mean(axis=0)) / high.spans() * guessed.std()
    roomy = high.count >= 2 * (tilts.shape[1] + 1)
    slope = np.linalg.lstsq(np.column_stack([guessed, tilts] if roomy else [guessed]), y)[0][0]
    return slope, LEAST_OWN + (y - slope * guessed).var() / (y.var() or 1.0)


def _link_guesses(facts: Facts) -> np.ndarray:
    alone = each_alone(facts.runs)
    return np.transpose([_link_guess(alone[a], alone[b]) for a, b in pairwise(facts.options[1])])


def _variance(facts: Facts) -> Declaration:
    variance = facts.prepared.scale**2
    own_share = np.append(1, _link_guesses(facts)[1])[np.argsort(facts.options[1])]
    prior = log_normal(VARIANCE_MEDIAN * variance, VARIANCE_LOG_SD)
    return Declaration(prior, own_share * variance, output_axes(facts.runs))


def _link(facts: Facts) -> Declaration:
    slopes = _link_guesses(facts)[0]
    sd = facts.prepared.scale[facts.options[1]]
    prior = Prior({"loc": 0 * slopes, "scale": LINK_SD * sd[1:] / sd[:-1]}, "ScaledNormal")
    return Declaration(prior, slopes, facts.model._links(facts.runs))


def _lengthscale(facts: Facts) -> Declaration:
    return by_output(facts.model._lengthscale(facts.runs), facts.runs)


PARAMETERS = {
    "lengthscale": Row(POSITIVE, _lengthscale),
    "variance": Row(NOT_NEGATIVE, _variance),
    "link": Row(REAL, _link),
    "nugget": Row(NOT_NEGATIVE, lambda facts: replace(nugget_by_output(facts), guess=1e-5)),
}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class MultiFidelity(stationary.StationaryModel):
    """An emulator of two or more versions of a simulator, in which the cheap ones inform the dear.

    Y has a column for each level, blank where it was not run. The parameters are `link`, and the
    `lengthscale`, `variance` and `nugget` of each level's own process.

    Args:
        levels: The columns, cheapest first. By default, in order of how many runs they have.
        kernel: A name, such as "matern52".
        trend: "constant", "linear", "quadratic", a list of terms, a function of the inputs, or a
            dict by output.
        groups: Lists of inputs that share a lengthscale, or "all".
        power: That of the "power_exponential" kernel.
        priors: NumPyro distributions by parameter, in the data's units. Each may be a dict by
            input or output.
        fixed: Values by parameter, given in the same way.
        transform: "log" models the logarithms of the outputs.

    Examples:
        >>> fine = (1.1 * y).where(y["run"] < 8).to_series()
        >>> both = fine.to_frame("fine").assign(coarse=y)
        >>> be.MultiFidelity(levels=["coarse", "fine"]).fit(X, both, method="map")
    """

    levels: Sequence[str] = ()
    kernel: str | Kernel = "squared_exponential"
    trend: Trend = "constant"

    _name = "multi-fidelity"
    _defaults = stationary.Defaults(0.5, 1.5, 1e-3, 4.0)

    def __post_init__(self) -> None:
        given = self.levels.split(",") if isinstance(self.levels, str) else self.levels
        if not isinstance(given, list | tuple) or len(given) == 1:
            raise InputError(
                f"levels must name two or more columns of Y, cheapest first, such as "
                f'["coarse", "fine"], not {self.levels!r}.'
            )
        object.__setattr__(self, "levels", tuple(str(each).strip() for each in given))
        super().__post_init__()

    def _table(self) -> ParameterTable:
        return PARAMETERS

    def _together(self, layout: Layout) -> tuple[str, ...]:
        if layout.dims != ("output",) or layout.cells.size < 2:
            raise InputError(
                "MultiFidelity needs Y with a column for each of two or more levels, blank where "
                "it was not run."
            )
        return layout.dims

    def _usable(self, runs: Runs) -> np.ndarray:
        return np.asarray(np.isfinite(runs.y).any(axis=1))

    def _largest_matrix(self, runs: Runs) -> int:
        return int(np.isfinite(runs.y).sum())

    def _family(self, runs: Runs) -> Family:
        if not (family := super()._family(runs)).is_radial:
            raise InputError(
                'MultiFidelity\'s kernel is one of the distance. Give a name, such as "matern52".'
            )
        return family

    def _order(self, runs: Runs) -> np.ndarray:
        names = output_names(runs)
        if not self.levels:
            return np.lexsort((names, -np.isfinite(runs.y).sum(axis=0)))
        if sorted(self.levels) != sorted(names):
            raise InputError(
                f"`levels` has {listing(self.levels)}, but Y has {listing(names, 20)}. Name each "
                f"column once."
            )
        return np.array([names.index(name) for name in self.levels])

    def _links(self, runs: Runs) -> dict[str, pd.Index]:
        return {"dearer": pd.Index(np.array(output_names(runs))[self._order(runs)[1:]])}

    def _set_up(self, runs: Runs) -> Setup:
        prepared, terms = multivator_runs(runs, self.trend, False)
        density = Density(multi_fidelity, prepared, (self._family(runs), self._order(runs)))
        derived = {"beta": {"term": terms}, "output_cov": output_axes(runs, twice=True)}
        return Setup(density, derived)

    def _simulate(self, given: Given) -> np.ndarray:
        runs = given.runs
        axes = output_axes(given.runs)
        names = output_names(runs)
        family = self._family(runs)
        sd = np.sqrt(given.value("variance", axes, 1))
        link = given.value("link", self._links(runs))
        mixing = np.asarray(loadings(sd, link, self._order(runs)))
        kernels = (given.kernel(family, axes, at) for at in range(len(names)))
        own = np.column_stack([given.normal(given.matrix(kernel)) for kernel in kernels])
        noise = np.sqrt(given.value("nugget", axes, 0)) * given.generator.standard_normal(own.shape)
        return np.asarray((own + noise) @ mixing.T)
