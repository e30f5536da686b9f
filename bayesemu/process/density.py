"""A model's NumPyro function, bound to runs. Fits and predictions read nothing else."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.primitives import Messenger

from bayesemu.compilation.programs import compiled, compiled_plainly
from bayesemu.inference.target import Target, posterior, trace_alone
from bayesemu.numerics.records import Array, record, static
from bayesemu.process.parameters import Declaration, Parameter, Priors, free_sites
from bayesemu.process.process import Marginals, Prepared, Process
from bayesemu.process.settings import Axes

Values = Mapping[str, Array]  # One value of each parameter, in the data's units.


class State(NamedTuple):
    values: Values
    solved: Any


class LeftOutRuns(NamedTuple):
    marginals: Marginals
    log_density: Any  # Of each whole run.

    def unpadded(self, count: int) -> "LeftOutRuns":
        return jax.tree.map(lambda leaf: np.asarray(leaf)[:count], self)


class Examined(NamedTuple):
    solved: Any
    log_likelihood: Array
    pivot: Array
    left_out: LeftOutRuns


class RewritingY(Messenger):
    """Changes the site y of a model, before any other handler sees it."""

    def __init__(self, change: Callable[[dict[str, Any]], None]) -> None:
        self._change = change
        super().__init__()

    def process_message(self, message: dict[str, Any]) -> None:
        if message["type"] == "sample" and message["name"] == "y":
            self._change(message)


def _by_leaving_out(site: dict[str, Any]) -> None:
    process = site["fn"]
    total = process.runs.likelihood_power * process.leave_one_out(process.condition())[1].sum()
    site.update(fn=dist.Unit(total), value=jnp.zeros(0))


@record
class Density:
    """The NumPyro model `function(runs, priors, *options)`, as data for compiled code."""

    function: Callable[..., None] = static()
    runs: Prepared
    options: tuple[Any, ...]
    parameters: tuple[Parameter, ...] = ()
    left_out: bool = static(default=False)  # Whether leave-one-out stands in for the likelihood.
    code: str = static(default="")  # Differs if a user's functions now compute something else.

    def __call__(self, given: Values | None = None) -> None:
        with RewritingY(_by_leaving_out if self.left_out else lambda site: None):
            self.function(self.runs, Priors(self.parameters, given), *self.options)

    def _trace(self, values: Values) -> dict[str, Any]:
        return trace_alone(lambda: self.function(self.runs, Priors((), values), *self.options))

    def at(self, values: Values) -> Process:
        """Return the distribution that the function gives y, at these values."""
        return self._trace(values)["y"]["fn"]

    def derived(self, values: Values) -> dict[str, Array]:
        sites = self._trace(values).items()
        return {name: site["value"] for name, site in sites if site["type"] == "deterministic"}

    def target(self, pieces: int = 1) -> tuple[Target, np.ndarray]:
        """Return the log posterior of the unconstrained parameters, and where searches start.

        So many `pieces` of an ensemble will use the same programs.
        """
        guesses = {site.name: site.value for site in free_sites(self.parameters)}
        target, guess = posterior(self, guesses)
        # Cells go through BLAS, which is quick however the rest is compiled.
        work = len(self.runs.y) * max(self.runs.work, self.runs.y[0].size / 8)
        return replace(target, work=float(pieces * work)), guess

    def padded(self) -> "Density":
        return replace(self, runs=self.runs.padded())

    def with_jitter(self, jitter: float) -> "Density":
        return replace(self, runs=self.runs.with_jitter(jitter))

    def without_priors(self) -> "Density":
        """Keep only what `at` needs, so that models whose priors differ share compiled code."""
        return replace(self, parameters=(), left_out=False)


@compiled
def condition(density: Density, values: Values) -> State:
    return State(values, density.at(values).condition())


@compiled
def examine(density: Density, values: Values) -> Examined:
    """All that follows from one factorisation, since one program compiles faster than three."""
    process = density.at(values)
    solved = process.condition()
    log_likelihood, pivot, _ = process.summarise(solved, np.zeros(1, int))
    return Examined(solved, log_likelihood, pivot, LeftOutRuns(*process.leave_one_out(solved)))


@compiled_plainly
def log_likelihood(density: Density, state: State) -> Array:
    return density.at(state.values).summarise(state.solved, np.zeros(1, int)).log_likelihood


@dataclass(frozen=True)
class Setup:
    """What a model makes of some runs."""

    density: Density
    integrated: Mapping[str, Axes] = field(default_factory=dict)  # What `recover` returns.
    shown: tuple[str, ...] = ()  # Those of them that count among the parameters.
    derived: Mapping[str, Axes] = field(default_factory=dict)  # The deterministic sites.
    positive: tuple[str, ...] = ()  # The quantities that are best seen on a log scale.
    remarks: tuple[str, ...] = ()
    decided: Mapping[str, Any] = field(
        default_factory=dict
    )  # By rules of thumb, for files to keep.
    declarations: Mapping[str, Declaration] = field(default_factory=dict)  # From the model's table.
    is_warm: bool = False  # Whether its searches start near their ends, and so can be short.
