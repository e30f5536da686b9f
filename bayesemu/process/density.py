"""A model's NumPyro function, bound to runs. Fits and predictions read nothing else."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.primitives import Messenger

from bayesemu.compiled_code import compiled, compiled_plainly
from bayesemu.inference.target import trace_alone
from bayesemu.numerics.records import Array, record, static
from bayesemu.process.parameters import Declaration, Parameter, Priors
from bayesemu.process.process import Marginals, Prepared, Process, Summary
from bayesemu.process.settings import Axes

Values = Mapping[str, Array]  # One value of each parameter, in the data's units.


class State(NamedTuple):
    values: Values
    solved: Any


class _RewritingY(Messenger):
    """Changes the site y of a model, before any other handler sees it."""

    def __init__(self, change: Callable[[dict[str, Any]], None]) -> None:
        self._change = change
        super().__init__()

    def process_message(self, message: dict[str, Any]) -> None:
        if message["type"] == "sample" and message["name"] == "y":
            self._change(message)


def _by_leaving_out(site: dict[str, Any]) -> None:
    process = site["fn"]
    total = process.runs.temper * process.leave_one_out(process.condition())[1].sum()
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

    def __call__(self) -> None:
        with _RewritingY(_by_leaving_out if self.left_out else lambda site: None):
            self.function(self.runs, Priors(self.parameters), *self.options)

    def _trace(self, values: Values) -> dict[str, Any]:
        return trace_alone(lambda: self.function(self.runs, Priors((), values), *self.options))

    def at(self, values: Values) -> Process:
        """The distribution that the function gives y, at these values."""
        return self._trace(values)["y"]["fn"]

    def derived(self, values: Values) -> dict[str, Array]:
        sites = self._trace(values).items()
        return {name: site["value"] for name, site in sites if site["type"] == "deterministic"}

    def with_jitter(self, jitter: float) -> "Density":
        return replace(self, runs=self.runs.with_jitter(jitter))

    def without_priors(self) -> "Density":
        """All that `at` needs, so that models whose priors differ share compiled code."""
        return replace(self, parameters=(), left_out=False)


@compiled
def condition(density: Density, values: Values) -> State:
    return State(values, density.at(values).condition())


@compiled
def leave_one_out(density: Density, values: Values) -> tuple[Marginals, Array]:
    process = density.at(values)
    return process.leave_one_out(process.condition())


@compiled_plainly
def summarise(density: Density, state: State, cells: Array) -> tuple[Summary, dict[str, Array]]:
    """And the function's deterministic sites."""
    return density.at(state.values).summarise(state.solved, cells), density.derived(state.values)


@dataclass(frozen=True)
class Setup:
    """What a model makes of some runs."""

    density: Density
    declarations: list[Declaration]
    integrated: Mapping[str, Axes] = field(default_factory=dict)  # What `recover` returns.
    shown: tuple[str, ...] = ()  # Those of them that count among the parameters.
    derived: Mapping[str, Axes] = field(default_factory=dict)  # The deterministic sites.


class _Exponentiated(dist.Distribution):
    """The outputs, when a process is of their logarithms."""

    pytree_data_fields = ("process", "observed")

    def __init__(self, process: Process) -> None:
        self.process, self.observed = process, np.exp(process.runs.y)
        super().__init__(event_shape=process.event_shape, validate_args=False)

    @property
    def support(self) -> dist.constraints.Constraint:
        return dist.constraints.independent(dist.constraints.positive, len(self.event_shape))

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        return jnp.exp(self.process.sample(key, sample_shape))

    def log_prob(self, value: Array) -> Array:
        runs = self.process.runs
        logs = runs.y if value is self.observed else jnp.log(value)
        counted = np.isfinite(runs.y) & runs.counted().reshape(runs.y.shape[1:])
        jacobian = jnp.where(counted, logs, 0).sum(axis=tuple(range(-counted.ndim, 0)))
        return self.process.log_prob(logs) - jacobian


def for_users(density: Density, logarithms: bool) -> Callable[[], None]:
    """With y in the data's own units, and drawn afresh under NumPyro's `Predictive`."""

    def model() -> None:
        # `Predictive` switches densities off in this way. It would hand an observed site back as
        # it is, and a model without arguments offers no other way to leave the observations out.
        predicting = numpyro.get_mask() is False

        def change(site: dict[str, Any]) -> None:
            if logarithms:
                site["fn"] = _Exponentiated(site["fn"])
                site["value"] = site["fn"].observed
            if predicting:
                site.update(value=None, is_observed=False)

        with _RewritingY(change):
            density()

    return model
