"""What the models with one stationary kernel share: their options and their default priors."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd

from bayesemu.data.runs import Runs
from bayesemu.emulator.model import Model
from bayesemu.errors import InputError, check_choice
from bayesemu.numerics.kernels import PROFILES, Kernel
from bayesemu.process.parameters import Declaration
from bayesemu.process.priors import log_normal
from bayesemu.process.trend import Trend, clean_trend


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
LENGTHSCALE_GUESS, NUGGET_GUESS = 0.5, 3e-3
# Times the number of runs, the nugget that keeps a factorisation sound in float64.
NUGGET_FLOOR = 1e-12


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class StationaryModel(Model):
    kernel: str = "matern52"
    trend: Trend = "linear"
    groups: str | Sequence[Sequence[str]] = ()
    power: float = 1.9

    _defaults: ClassVar[Defaults] = Defaults()

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("kernel", self.kernel, PROFILES)
        if not isinstance(self.power, int | float) or not 0 < self.power <= 2:
            raise InputError(f"power must be above 0 and at most 2, not {self.power!r}.")
        object.__setattr__(self, "trend", clean_trend(self.trend))
        object.__setattr__(self, "groups", _clean_groups(self.groups))

    def _kernel(self) -> Kernel:
        return Kernel(self.kernel, float(self.power))

    def _lengthscale(self, runs: Runs) -> Declaration:
        names = runs.inputs.names
        ties = np.arange(len(names))
        for group in [names] if self.groups == "all" else self.groups:
            for name in group:
                check_choice("input in `groups`", name, names)
            members = [names.index(name) for name in group]
            ties[members] = min(members)
        ties = np.unique(ties, return_inverse=True)[1]
        span = input_spans(runs)
        # A group's members are in one unit, so the widest of them stands for all.
        span = np.array([span[ties == tie].max() for tie in ties])
        aside = np.array([not np.ptp(runs.x[:, ties == tie], axis=0).any() for tie in ties])
        diagonal = np.sqrt(max(int((~aside).sum()), 1)) * span
        prior = log_normal(self._defaults.lengthscale * diagonal, self._defaults.lengthscale_log_sd)
        axes = {"input": pd.Index(names)}
        return Declaration("lengthscale", prior, LENGTHSCALE_GUESS * diagonal, axes, ties, aside)

    def _nugget(
        self, runs: Runs, name: str = "nugget", unit: float = 1.0, floor: float = NUGGET_FLOOR
    ) -> Declaration:
        median, log_sd = self._defaults.nugget, self._defaults.nugget_log_sd
        prior = log_normal(median * unit, log_sd, floor * runs.count * unit)
        return Declaration(name, prior, NUGGET_GUESS * unit)


def input_spans(runs: Runs) -> np.ndarray:
    """Each input's range. A constant input has none, so its size stands in."""
    low, high = runs.bounds()
    return np.where(high > low, high - low, np.where(high == 0, 1.0, np.abs(high)))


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
