"""A stochastic simulator: one emulator of the replicates' means, and one of their variance.

Ankenman, Nelson and Staum (2010), with the likelihood of Binois, Gramacy and Ludkovski (2018).
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np

from bayesemu.data.outputs import Layout
from bayesemu.data.runs import Runs
from bayesemu.emulator import fitting
from bayesemu.emulator.description import (
    check_size_for,
    domains_of,
    gather_for,
    inheriting,
    model_for,
    model_from_tree,
    model_to_tree,
    takes_known_variance,
    together,
)
from bayesemu.emulator.model import Model
from bayesemu.errors import InputError, noting_warnings
from bayesemu.inference.options import FitOptions
from bayesemu.posterior.posterior import Posterior
from bayesemu.process.density import Setup
from bayesemu.process.settings import Domain
from bayesemu.process.simulation import Given
from bayesemu.zoo.replicated.noise import Noise, fit_noise
from bayesemu.zoo.replicated.points import Points, points_of
from bayesemu.zoo.replicated.posterior import ReplicatedPosterior
from bayesemu.zoo.t_process import TProcess

ROUNDING = 1e-26  # Of a square. A fit whose errors are less is exact.


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Replicated(Model):
    """An emulator of a stochastic simulator, at the cost of its distinct points.

    Args:
        model: Emulates the mean of the runs that share their inputs, as numbers or as series.
        priors: Passed on to `model`.
        fixed: The same.
        transform: "log" models the logarithms of the outputs.

    Examples:
        >>> model = be.Replicated(be.AdaptiveGP())
    """

    model: Model = field(default_factory=TProcess, kw_only=False)

    _name: ClassVar[str] = "replicated"

    def __post_init__(self) -> None:
        if not isinstance(self.model, Model) or isinstance(self.model, Replicated):
            raise InputError(
                f"model must emulate the means, as TProcess() does, and not be {self.model!r}."
            )
        super().__post_init__()

    def __getattr__(self, name: str) -> Any:
        """Options such as `kernel` are those of the means' model."""
        if name.startswith("_") or "model" not in vars(self):
            raise AttributeError(name)
        return getattr(self.model, name)

    def _for(self, runs: Runs) -> Model:
        return replace(self, model=model_for(self.model, runs))

    def _inner_models(self) -> list[Model]:
        return [self.model]

    def _learns_shape(self) -> bool:
        return True

    def _domains(self) -> Mapping[str, Domain]:
        return domains_of(self.model)

    def _gather(self, X: Any, Y: Any, known_variance: Any) -> Runs:
        return self._check_known(gather_for(self.model, X, Y, known_variance))

    def _together(self, layout: Layout) -> tuple[str, ...]:
        if {*(dims := together(self.model, layout))} - {layout.time}:
            raise InputError(
                f"Replicated takes numbers and series, one output at a time. Fit {self.model!r} to "
                f"the runs as they are."
            )
        return dims

    def _check_size(self, runs: Runs) -> None:
        check_size_for(self.model, points_of(runs).means)

    @property
    def _inner(self) -> Model:
        return inheriting(self.model, replace(self, transform=None))

    def _estimates(self, points: Points) -> np.ndarray:
        """Each point's noise variance. Without replicates, a first fit's errors stand in."""
        if points.counts.max() > 1 or not takes_known_variance(self.model):
            return np.asarray(points.sums(points.deviations**2) / np.maximum(points.counts - 1, 1))
        with noting_warnings(silent=True):
            first = fitting.prepare(self._inner, points.means)(
                FitOptions(method="map", progress=False)
            )
        mean, sd = first.moments(points.means.x, False)
        squares = (points.means.y - mean) ** 2 + sd**2
        return np.where(squares > ROUNDING * np.mean(points.means.y**2), squares, 0)

    def _with_noise(
        self, points: Points, variances: np.ndarray, tree: Any = None
    ) -> tuple[Runs, Noise]:
        """The means as their model takes them."""
        freedom = points.counts[:, 0] - (points.counts.max() > 1)
        noise = fit_noise(points.means, variances, freedom, tree)
        known = noise.at(points.means.x) / points.counts
        return replace(
            points.means, known_variance=known if takes_known_variance(self.model) else None
        ), noise

    def _prepare(self, runs: Runs) -> Callable[[FitOptions], Posterior]:
        points, told = points_of(runs), takes_known_variance(self.model)
        untold = fitting.prepare(self._inner, points.means)  # Its checks come before any fit.

        def fit(options: FitOptions) -> Posterior:
            means, noise = self._with_noise(points, variances := self._estimates(points))
            inner = (fitting.prepare(self._inner, means) if told else untold)(options)
            return ReplicatedPosterior(runs, points, inner, noise, told, variances)

        return fit

    def _restore(self, runs: Runs, options: FitOptions, tree: Mapping[str, Any]) -> Posterior:
        points, variances = points_of(runs), tree["variances"]
        means, noise = self._with_noise(points, variances, tree["noise"])
        inner = fitting.restore_piece(self._inner, means, options, tree["means"])
        return ReplicatedPosterior(
            runs, points, inner, noise, takes_known_variance(self.model), variances
        )

    def _densities(self, piece: Runs) -> dict[str, Callable[[], None]]:
        """That of the means, given the noise."""
        points = points_of(self._modelled(piece))
        return fitting.piece_densities(
            self._inner, self._with_noise(points, self._estimates(points))[0]
        )

    def _set_up(self, runs: Runs) -> Setup:
        raise AssertionError("The means' model is set up instead.")

    def _simulate(self, given: Given) -> np.ndarray:
        raise InputError(
            "A noise that varies comes from runs. Simulate the means' model, and add noise."
        )

    def _options_tree(self) -> dict[str, Any]:
        return super()._options_tree() | {"model": model_to_tree(self.model)}

    @classmethod
    def _from_options(cls, tree: Mapping[str, Any]) -> Self:
        return super()._from_options({**tree, "model": model_from_tree(*tree["model"])})
