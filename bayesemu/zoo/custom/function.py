"""A user's NumPyro function: its sites, and its kernel at given values."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpyro import handlers

from bayesemu.errors import InputError, only_jax
from bayesemu.inference.target import trace_alone
from bayesemu.kernels.kernel import Kernel, bind, terms
from bayesemu.numerics.records import Array, record, static
from bayesemu.process.parameters import Parameter
from bayesemu.process.priors import Prior
from bayesemu.process.settings import Axes
from bayesemu.runtime import float64

# Results use these names for their own dimensions.
RESERVED = ("y", "x", "chain", "draw", "run", "input", "term", "output", "component")


@record
class OwnFunction:
    function: Callable[[], Kernel] = static()
    # The inputs' names, if its kernel uses any. Otherwise renaming them need compile nothing.
    names: tuple[str, ...] = static()

    def __call__(self, given: Mapping[str, Array]) -> Kernel:
        """Sites that are given are hidden from the model that calls this."""
        hidden = handlers.block(handlers.substitute(self.function, dict(given)), hide=[*given])
        return bind(hidden(), self.names)


@record
class OwnSite(Parameter):
    """A site that the function draws for itself."""

    @staticmethod
    def prior_of(wording: str) -> Prior:
        return Prior({}, wording)

    def sample(self, earlier: Mapping[str, Array]) -> None:
        return None

    def wording(self) -> np.ndarray:
        (site,) = self.sites
        return np.full(site.value.shape, site.prior and site.prior.family)


class Survey(NamedTuple):
    function: OwnFunction
    sites: dict[str, Axes]
    derived: dict[str, Axes]
    kernel: Any  # Bound, and only of use for its form.


def _refuse_others(site: dict[str, Any]) -> None:
    name = site["name"]
    if site["type"] == "param":
        raise InputError(f"{name} is a numpyro.param. Give it a prior, and use numpyro.sample.")
    if site["type"] in ("sample", "deterministic") and name in RESERVED:
        raise InputError(
            f"The function has a site named {name!r}, which bayesemu uses itself. Rename it. The "
            "function only returns a kernel, and the runs are observed for it."
        )
    if site["type"] == "sample" and not site["is_observed"] and site["fn"].support.is_discrete:
        raise InputError(
            f"The site {name!r} is discrete, but NUTS and the optimisers need continuous ones. Fit "
            "a model for each of its values and compare them, or use a continuous weight."
        )


def _feasible(site: dict[str, Any]) -> Array | None:
    _refuse_others(site)
    if site["type"] != "sample" or site["is_observed"]:
        return None
    shape = site["fn"].shape(site["kwargs"]["sample_shape"])
    return site["fn"].support.feasible_like(jnp.zeros(shape))


@float64()
def survey(function: Callable[[], Kernel], names: tuple[str, ...] | None) -> Survey:
    """Trace by shapes alone, so that nothing compiles. Labels need the inputs' names."""
    try:
        inspect.signature(function).bind()
    except TypeError:
        raise InputError(
            "Custom's function must take no arguments. It draws parameters and returns a kernel, "
            "and the runs are observed for it."
        ) from None
    found: list[Any] = []

    def run() -> None:
        feasible = handlers.substitute(function, substitute_fn=_feasible)
        trace = trace_alone(lambda: found.append(feasible()))
        if not isinstance(kernel := found[0], Kernel):
            what = "nothing" if kernel is None else f"a {type(kernel).__name__}"
            raise InputError(
                f"Custom's function returned {what}. It must return a kernel from "
                "bayesemu.kernels, as in `return Matern52(lengthscale) + Nugget(nugget)`."
            )
        found.extend([trace, bind(kernel, names) if names else None])

    with only_jax("Custom's function"):
        jax.eval_shape(run)
    kernel, trace, bound = found
    used = [each for term in terms(kernel) for each in getattr(term, "inputs", None) or ()]
    named = any(isinstance(each, str) for each in used)
    axes: dict[str, dict[str, Any]] = {"sample": {}, "deterministic": {}}
    for name, site in trace.items():
        if site["type"] in axes and not site.get("is_observed"):
            axes[site["type"]][name] = _axes(site, bound, names or ())
    own = OwnFunction(function, (names or ()) if named else ("",) * len(names or ()))
    return Survey(own, axes["sample"], axes["deterministic"], bound)


def _axes(site: dict[str, Any], kernel: Kernel | None, names: tuple[str, ...]) -> Axes:
    """A vector that goes straight into a kernel of some inputs is labelled by them."""
    name = site["name"]
    value = site["value"]
    for term in terms(kernel) if kernel and jnp.ndim(value) == 1 else ():
        if any(each is value for each in vars(term).values()):
            own = tuple(names[at] for at in getattr(term, "inputs", None) or range(len(names)))
            return {"input" if own == names else f"{name}_input": pd.Index(own)}
    return {f"{name}_dim_{at}": pd.RangeIndex(size) for at, size in enumerate(jnp.shape(value))}
