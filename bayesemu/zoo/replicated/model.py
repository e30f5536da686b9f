"""A stochastic simulator: one emulator of the replicates' means, and one of their variance.

Ankenman, Nelson and Staum (2010), with the likelihood of Binois, Gramacy and Ludkovski (2018).
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from bayesemu.data.outputs import Layout
from bayesemu.data.runs import Runs
from bayesemu.distributions.distribution import Distribution
from bayesemu.distributions.transform import IDENTITY, Transform
from bayesemu.emulator import fitting
from bayesemu.emulator.binding import Binding, Densities
from bayesemu.emulator.description import MODEL
from bayesemu.emulator.model import Model
from bayesemu.emulator.wrapper import Wrapper, inheriting
from bayesemu.errors import InputError, noting_warnings
from bayesemu.fits.start import AFRESH, Reuse, Start
from bayesemu.inference.options import FitOptions
from bayesemu.posterior.posterior import Posterior
from bayesemu.posterior.predictive import moments
from bayesemu.zoo.replicated.noise import ReplicateNoise, fit_noise, restore_noise
from bayesemu.zoo.replicated.points import Points, points_of
from bayesemu.zoo.replicated.posterior import ReplicatedPosterior
from bayesemu.zoo.t_process import TProcess

ROUNDING = 1e-26  # Of a square. A fit whose errors are less is exact.


@dataclass(frozen=True, eq=False)
class ReplicatedBinding(Binding):
    @cached_property
    def points(self) -> Points:
        return points_of(self.runs)

    @cached_property
    def inner(self) -> Any:
        return inheriting(self.model.model, self.model)

    @property
    def takes_known_variance(self) -> bool:
        return bool(self.inner._takes_known_variance)

    @property
    def _told(self) -> bool:
        """Whether the means' model can be told their noise. A t process needs replicates."""
        points = self.points
        measured = self.takes_known_variance or points.deviations.any()
        return bool(measured and self.inner._takes_noise_of_means(points.means))

    def _means(self, noise: ReplicateNoise, told: bool) -> Runs:
        means = self.points.means
        known = noise.at(means.x) / self.points.counts if told else None
        return replace(means, known_variance=known)

    def _fit_noise(self) -> ReplicateNoise:
        """Fit the heteroscedastic noise. Without replicates, a first fit's errors stand in."""
        points = self.points
        if points.counts.max() > 1 or not self._told:
            estimates = points.sums(points.deviations**2) / np.maximum(points.counts - 1, 1)
            return fit_noise(points, estimates)
        with noting_warnings(silent=True):
            first = fitting.bind(self.inner, points.means).fit(FitOptions("map", progress=False))
        mean, variance = moments(first, points.means.x, False)
        squares = (points.means.y - mean) ** 2 + variance
        exact = squares <= ROUNDING * np.mean(points.means.y**2)
        return fit_noise(points, np.where(exact, 0, squares))

    def _of_means(self, noise: ReplicateNoise) -> Binding:
        return fitting.prepare(self.inner, self._means(noise, self._told))

    def check(self) -> None:
        fitting.prepare(self.inner, self.points.means)

    def fit(self, options: FitOptions, start: Start = AFRESH) -> Posterior:
        # New replicates change the noise, so with more runs it is estimated again.
        same_runs = start.reuse in (Reuse.AS_SAVED, Reuse.WARM_START)
        noise = restore_noise(self.points, start.tree) if same_runs else self._fit_noise()
        if start.tree is None:
            told, of_means = self._told, self._of_means(noise)
        else:
            told = start.tree["told"]
            of_means = fitting.bind(self.inner, self._means(noise, told))
        inner = of_means.fit(options, start.within("means"))
        return ReplicatedPosterior(self.runs, inner, self.points, noise, told, start.widening)

    def cross_validated(
        self, options: FitOptions, folds: np.ndarray
    ) -> tuple[Posterior, Distribution]:
        """A point's replicates all go with the fold of the first."""
        noise = self._fit_noise()
        firsts = np.unique(self.points.of_run, return_index=True)[1]
        inner, held_out = self._of_means(noise).cross_validated(options, folds[firsts])
        posterior = ReplicatedPosterior(self.runs, inner, self.points, noise, self._told)
        return posterior, posterior.of_runs(held_out)

    def densities(self, transform: Transform = IDENTITY) -> Densities:
        """Return the NumPyro model of the replicates' means, given the noise."""
        return self._of_means(self._fit_noise()).densities()


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Replicated(Wrapper):
    """An emulator of a stochastic simulator, at the cost of its distinct points.

    Args:
        model: Emulates the mean of the runs that share their inputs, as numbers or as series.
        priors: Passed on to `model`.
        fixed: Passed on to `model`.
        transform: "log" models the logarithms of the outputs.

    Examples:
        >>> model = be.Replicated(be.AdaptiveGP())
    """

    model: Model = field(default_factory=TProcess, kw_only=False)

    _name = "replicated"
    _binding = ReplicatedBinding
    _held = "model"
    _codecs: ClassVar = {"model": MODEL}
    _learns_shape = True
    _needs_runs = "A noise that varies comes from runs. Simulate the means' model, and add noise."

    def __post_init__(self) -> None:
        if not isinstance(self.model, Model) or isinstance(self.model, Replicated):
            raise InputError(
                f"model must emulate the means, as TProcess() does, and not be {self.model!r}."
            )
        super().__post_init__()

    def _for(self, runs: Runs) -> Model:
        return replace(self, model=self.model._for(runs))

    def _gather(self, X: Any, Y: Any, known_variance: Any) -> Runs:
        return self._gather_as_inner(X, Y, known_variance)

    def _together(self, layout: Layout, apart: str = "") -> tuple[str, ...]:
        if {*(dims := super()._together(layout))} - {layout.time}:
            raise InputError(
                f"Replicated takes numbers and series, one output at a time. Fit {self.model!r} to "
                f"the runs as they are."
            )
        return dims

    def _check_size(self, runs: Runs) -> None:
        super()._check_size(points_of(runs).means)
