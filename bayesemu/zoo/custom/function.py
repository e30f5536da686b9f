"""A user's NumPyro function: its sites, and its kernel at given values."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpyro import handlers
from numpyro.distributions import constraints

from bayesemu.errors import InputError, only_jax
from bayesemu.inference.target import trace_alone
from bayesemu.kernels.kernel import Kernel, bind, terms
from bayesemu.numerics.records import Array, record, static
from bayesemu.process.parameters import Declaration, Parameter, Site
from bayesemu.process.priors import Prior
from bayesemu.process.settings import Axes
from bayesemu.runtime import float64

# Results use these names for their own dimensions.
RESERVED = ("y", "x", "chain", "draw", "run", "input", "term", "output", "component")

MeanFunction = Callable[[Array], Array]


@record
class OwnFunction:
    function: Callable[[], Any] = static()
    # The inputs' names, if its kernel uses any. Otherwise renaming them need compile nothing.
    names: tuple[str, ...] = static()

    def __call__(self, given: Mapping[str, Array]) -> tuple[Kernel, MeanFunction | None]:
        kernel, mean = _kernel_and_mean(taking(self.function, given)())
        return bind(kernel, self.names), mean


def taking(function: Callable[..., Any], given: Mapping[str, Array]) -> Callable[..., Any]:
    """Sites that are given are hidden from the model that calls the function."""
    return handlers.block(handlers.substitute(function, dict(given)), hide=[*given])


def _kernel_and_mean(result: Any) -> tuple[Kernel, MeanFunction | None]:
    is_pair = isinstance(result, tuple) and len(result) == 2
    has_mean = is_pair and callable(result[1]) and not isinstance(result[1], Kernel)
    kernel, mean = result if has_mean else (result, None)
    if not isinstance(kernel, Kernel):
        what = "nothing" if kernel is None else f"a {type(kernel).__name__}"
        raise InputError(
            f"Custom's function returned {what}. It must return a kernel from "
            "bayesemu.kernels, as in `return Matern52(lengthscale) + Nugget(nugget)`, and "
            "after it any mean, as a function of the points."
        )
    return kernel, mean


@record
class OwnSite(Parameter):
    """A site that the function draws for itself."""

    def sample(self, earlier: Mapping[str, Array]) -> None:
        return None

    def wording(self) -> np.ndarray:
        (site,) = self.sites
        return np.full(site.value.shape, site.prior and site.prior.family)


def own_site(name: str, declaration: Declaration) -> OwnSite:
    assert isinstance(declaration.default, Prior)
    return OwnSite((Site(np.asarray(declaration.guess), declaration.default, name),), None, name)


class SiteSurvey(NamedTuple):
    function: OwnFunction
    sites: dict[str, Axes]
    derived: dict[str, Axes]
    kernel: Any  # Bound, and only of use for its form.
    positive: tuple[str, ...]  # The sites whose priors have no bound but 0.

    def declarations(
        self, guesses: Mapping[str, np.ndarray], wording: Mapping[str, str]
    ) -> dict[str, Declaration]:
        """The function has the priors, so these hold only their wording."""
        return {
            name: Declaration(Prior({}, wording[name]), guesses[name], axes)
            for name, axes in self.sites.items()
        }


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
def survey(function: Callable[[], Any], names: tuple[str, ...] | None) -> SiteSurvey:
    """Trace by shapes alone, so that nothing compiles. Labels need the inputs' names."""
    found: list[Any] = []

    def run() -> None:
        feasible = handlers.substitute(function, substitute_fn=_feasible)
        trace = trace_alone(lambda: found.append(feasible()))
        kernel = _kernel_and_mean(found.pop())[0]
        found.extend([kernel, trace, bind(kernel, names) if names else None])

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
    positive = tuple(name for name in axes["sample"] if _is_positive(trace[name]["fn"].support))
    return SiteSurvey(own, axes["sample"], axes["deterministic"], bound, positive)


def _is_positive(support: Any) -> bool:
    inner = getattr(support, "base_constraint", support)
    return any(inner is each for each in (constraints.positive, constraints.nonnegative))


def _axes(site: dict[str, Any], kernel: Kernel | None, names: tuple[str, ...]) -> Axes:
    """A vector that goes straight into a kernel of some inputs is labelled by them."""
    name = site["name"]
    value = site["value"]
    for term in terms(kernel) if kernel and jnp.ndim(value) == 1 else ():
        if any(each is value for each in vars(term).values()):
            own = tuple(names[at] for at in getattr(term, "inputs", None) or range(len(names)))
            return {"input" if own == names else f"{name}_input": pd.Index(own)}
    return {f"{name}_dim_{at}": pd.RangeIndex(size) for at, size in enumerate(jnp.shape(value))}
