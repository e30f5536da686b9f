"""Priors as plain data, so that they can be sliced, passed to compiled code and saved."""

import inspect
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import transforms

from bayesemu.errors import InputError
from bayesemu.numerics.distributions import (
    FlooredLogNormal,
    InnovationLogNormal,
    ScaledNormal,
    StepLogitNormal,
)
from bayesemu.numerics.records import record, static

_DEFAULTS = (ScaledNormal, FlooredLogNormal, InnovationLogNormal, StepLogitNormal)
_DEFAULT_FAMILIES = {family.__name__: family for family in _DEFAULTS}
# The only classes that a saved file can name.
_FAMILIES: dict[str, Any] = _DEFAULT_FAMILIES | {
    name: family
    for name, family in (vars(dist) | vars(transforms)).items()
    if isinstance(family, type) and issubclass(family, dist.Distribution | transforms.Transform)
}
_MATRIX_FORMS = ("precision_matrix", "scale_tril")  # A covariance matrix already says it all.


@record
class Prior:
    """A NumPyro distribution or transform, as the name of its class and its arguments."""

    arguments: Mapping[str, Any]
    family: str = static()
    given: tuple[str, ...] = static(default=())  # Earlier parameters that are arguments too.
    size: int = static(default=0)  # The side of the matrix, for a prior on one.

    @property
    def is_default(self) -> bool:
        return self.family in _DEFAULT_FAMILIES

    def build(self, earlier: Mapping[str, Any] | None = None) -> Any:
        def argument(value: Any) -> Any:
            if isinstance(value, list):
                return [argument(item) for item in value]
            return value.build() if isinstance(value, Prior) else value

        arguments = {name: argument(value) for name, value in self.arguments.items()}
        arguments |= {name: (earlier or {})[name] for name in self.given}
        if self.family == "TransformedDistribution":
            # NumPyro takes the support from the last transform, which must know its domain.
            domain = arguments["base_distribution"].support
            steps = arguments["transforms"]
            for at, step in enumerate(steps):
                if isinstance(step, transforms.AffineTransform):
                    steps[at] = transforms.AffineTransform(step.loc, step.scale, domain)
                domain = steps[at].codomain
        dimension = {"dimension": self.size} if self.size else {}
        return _FAMILIES[self.family](**arguments, **dimension)

    def to_tree(self) -> dict[str, Any]:
        arguments = jax.tree.map(
            lambda value: value.to_tree() if isinstance(value, Prior) else value,
            dict(self.arguments),
            is_leaf=lambda value: isinstance(value, Prior),
        )
        return {"family": self.family, "arguments": arguments}

    @classmethod
    def from_tree(cls, tree: Any) -> Any:
        if isinstance(tree, list):
            return [cls.from_tree(item) for item in tree]
        if not isinstance(tree, Mapping):
            return tree
        arguments = {name: cls.from_tree(value) for name, value in tree["arguments"].items()}
        return cls(arguments, tree["family"])

    def to_numbers(self) -> list[Any]:
        """Write a default prior without arrays, each of which would be a variable of a file."""
        arguments = {name: np.asarray(value).tolist() for name, value in self.arguments.items()}
        return [self.family, arguments, self.given]

    @classmethod
    def from_numbers(cls, family: str, arguments: Mapping[str, Any], given: Any) -> "Prior":
        return cls({name: np.array(value) for name, value in arguments.items()}, family, (*given,))

    def __repr__(self) -> str:
        given = self.arguments
        if self.family in ("FlooredLogNormal", "InnovationLogNormal"):
            return f"log-normal, median {np.exp(given['loc']):.3g}, log sd {given['scale']:.2g}"
        if self.family == "ScaledNormal":
            return f"normal, mean {given['loc']:.3g}, sd {given['scale']:.2g}"
        if self.family == "StepLogitNormal":
            return f"logit over one step ~ Normal({given['loc']:.3g}, {given['scale']:.2g})"
        # JAX sorts the arguments by name, so their own order comes from the class.
        signature = inspect.signature(_FAMILIES[self.family])
        order = [name for name in signature.parameters if name in given]
        return f"{self.family}({', '.join(_show(given[name]) for name in order)})"


def _show(value: Any) -> str:
    if isinstance(value, list):
        return ", ".join(map(_show, value))
    if isinstance(value, Prior):
        return str(value)
    return np.array2string(np.asarray(value), formatter={"all": "{:.4g}".format}, separator=", ")


def log_normal(median: Any, log_sd: float, floor: float = 0.0) -> Prior:
    arguments = {"loc": np.log(median), "scale": np.array(log_sd), "floor": np.array(floor)}
    return Prior(arguments, "FlooredLogNormal")


def centred_normal(sd: float) -> Prior:
    return Prior({"loc": np.zeros(()), "scale": np.array(sd)}, "ScaledNormal")


def describe(distribution: Any, parameter: str) -> Prior:
    """A user's NumPyro distribution as a `Prior`."""
    while isinstance(distribution, dist.ExpandedDistribution | dist.Independent):
        distribution = distribution.base_dist
    family = type(distribution)
    if not isinstance(distribution, dist.Distribution | transforms.Transform):
        raise InputError(
            f"The prior on {parameter} must be a NumPyro distribution, such as "
            f"numpyro.distributions.Gamma(4, 4), not {distribution!r}. To set a value, use `fixed`."
        )
    unusable = InputError(
        f"The prior on {parameter} is a {family.__name__}, which cannot be saved with an emulator. "
        "Use one of NumPyro's own continuous distributions."
    )
    if _FAMILIES.get(family.__name__) is not family or getattr(distribution, "is_discrete", False):
        raise unusable
    arguments: dict[str, Any] = {}
    for name in inspect.signature(family).parameters:
        if name in ("validate_args", "domain", *_MATRIX_FORMS):
            continue
        value = getattr(distribution, "base_dist" if name == "base_distribution" else name, None)
        if isinstance(value, list):
            arguments[name] = [describe(item, parameter) for item in value]
        elif isinstance(value, dist.Distribution):
            arguments[name] = describe(value, parameter)
        elif isinstance(value, int | float | np.ndarray | np.number | jax.Array):
            arguments[name] = np.asarray(value, dtype=float)
        else:
            raise unusable
    return Prior(arguments, family.__name__)


def support(distribution: Any) -> tuple[float, float]:
    """The least and the greatest value that a distribution allows."""
    constraint = getattr(distribution.support, "base_constraint", distribution.support)
    low = np.asarray(getattr(constraint, "lower_bound", -np.inf))
    return float(low.min()), float(np.asarray(getattr(constraint, "upper_bound", np.inf)).max())
