"""What the models with one stationary kernel share: their options and their default priors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from bayesemu.data.runs import Runs
from bayesemu.emulator.description import Codec
from bayesemu.emulator.process_model import ProcessModel
from bayesemu.errors import InputError, check_choice
from bayesemu.kernels.family import (
    Family,
    check_kernel,
    family_of,
    kernel_from_tree,
    kernel_to_tree,
)
from bayesemu.kernels.kernel import Kernel, terms
from bayesemu.kernels.others import Categorical, Function
from bayesemu.kernels.validity import check_kernel_is_valid
from bayesemu.process.forcing import clean_forcing, forcing_from_tree, forcing_to_tree
from bayesemu.process.parameters import Declaration, Parameter, Row, resolve
from bayesemu.process.priors import log_normal
from bayesemu.process.settings import NOT_NEGATIVE, POSITIVE
from bayesemu.process.trend import Trend, clean_trend
from bayesemu.solvers.kronecker import exact_solver
from bayesemu.solvers.solver import Solver


class Defaults(NamedTuple):
    """Log-normal priors, chosen for their held-out scores over many ensembles.

    A lengthscale's median is a multiple of the diagonal of the design, so that typical
    correlations between runs do not fall as inputs are added.
    """

    lengthscale: float = 2.0
    lengthscale_log_sd: float = 2.0
    nugget: float = 0.1
    nugget_log_sd: float = 4.0


# Searches start from a rougher, less noisy fit, since all noise is often a local optimum.
LENGTHSCALE_GUESS = 0.5
NUGGET_GUESS = 3e-3
# Times the number of runs, the nugget that keeps a factorisation sound in float64.
NUGGET_FLOOR = 1e-12


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class StationaryModel(ProcessModel):
    kernel: str | Kernel = "matern52"
    trend: Trend = "linear"
    groups: str | Sequence[Sequence[str]] = ()
    power: float = 1.9

    _defaults: ClassVar[Defaults] = Defaults()
    _codecs: ClassVar = {
        "kernel": Codec(
            lambda kernel: kernel if isinstance(kernel, str) else kernel_to_tree(kernel),
            lambda tree: tree if isinstance(tree, str) else kernel_from_tree(tree),
        )
    }

    def __post_init__(self) -> None:
        super().__post_init__()
        check_kernel(self.kernel)
        if not isinstance(self.power, int | float) or not 0 < self.power <= 2:
            raise InputError(f"power must be above 0 and at most 2, not {self.power!r}.")
        object.__setattr__(self, "trend", clean_trend(self.trend))
        object.__setattr__(self, "groups", _clean_groups(self.groups))

    def _family(self, runs: Runs) -> Family:
        return family_of(self.kernel, self.power, runs.inputs.names)

    def _exact_solver(self, runs: Runs) -> Solver:
        return exact_solver(runs, self._family(runs).kernel)

    def _lengthscale_if_any(self, runs: Runs) -> Declaration | None:
        """There is none if the kernel has all its own."""
        family = self._family(runs)
        if any(isinstance(term, Function | Categorical) for term in terms(family.kernel)):
            check_kernel_is_valid(family(runs.spans()), runs.x)
        if family.learned(runs.x.shape[1]).any():
            return self._lengthscale(runs)
        if self.groups or "lengthscale" in {*self.fixed, *self.priors}:
            raise InputError(
                "The kernel has all its lengthscales, so the model has none to group, fix or give "
                "a prior. Leave them out of the kernel, as in Matern52()."
            )
        return None

    def _lengthscale(self, runs: Runs) -> Declaration:
        names = runs.inputs.names
        ties = np.arange(len(names))
        for group in [names] if self.groups == "all" else self.groups:
            for name in group:
                check_choice("input in `groups`", name, names)
            members = [names.index(name) for name in group]
            ties[members] = min(members)
        ties = np.unique(ties, return_inverse=True)[1]
        span = runs.spans()
        # A group's members are in one unit, so the widest of them stands for all.
        span = np.array([span[ties == tie].max() for tie in ties])
        matters = (np.ptp(runs.x, axis=0) > 0) & self._family(runs).learned(len(names))
        aside = np.array([not matters[ties == tie].any() for tie in ties])
        diagonal = np.sqrt(max(int((~aside).sum()), 1)) * span
        prior = log_normal(self._defaults.lengthscale * diagonal, self._defaults.lengthscale_log_sd)
        axes = {"input": pd.Index(names)}
        return Declaration(prior, LENGTHSCALE_GUESS * diagonal, axes, ties, aside)

    def _nugget(self, runs: Runs, unit: float = 1.0, floor: float = NUGGET_FLOOR) -> Declaration:
        median = self._defaults.nugget
        log_sd = self._defaults.nugget_log_sd
        prior = log_normal(median * unit, log_sd, floor * runs.count * unit)
        return Declaration(prior, NUGGET_GUESS * unit)


PARAMETERS: dict[str, Row] = {
    "lengthscale": Row(POSITIVE, lambda facts: facts.model._lengthscale_if_any(facts.runs)),
    "nugget": Row(NOT_NEGATIVE, lambda facts: facts.model._nugget(facts.runs)),
}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ForcedModel(StationaryModel):
    """A model whose trend over time may use known series, called forcings."""

    forcing: Mapping[str, Any] = field(default_factory=dict)

    _codecs: ClassVar = {"forcing": Codec(forcing_to_tree, forcing_from_tree)}

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "forcing", clean_forcing(self.forcing))


def default_parameters(model: StationaryModel, runs: Runs) -> tuple[Parameter, ...]:
    """Return the lengthscales and the nugget, under this model's default priors."""
    declarations = {"lengthscale": model._lengthscale(runs), "nugget": model._nugget(runs)}
    return tuple(resolve(name, each, runs, None, None) for name, each in declarations.items())


def _clean_groups(groups: object) -> str | tuple[tuple[str, ...], ...]:
    if isinstance(groups, str) and groups == "all":
        return groups
    if not isinstance(groups, list | tuple) or not all(
        isinstance(group, list | tuple) and group for group in groups
    ):
        raise InputError(
            f'groups must be "all" or lists of input names, such as [["a", "b"]], not {groups!r}.'
        )
    names = [str(name) for group in groups for name in group]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"The input {repeated[0]!r} is in `groups` twice. Keep it in one group.")
    return tuple(tuple(map(str, group)) for group in groups)
