"""A model bound to one piece of an ensemble, such as one output, and ready to be fitted."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from bayesemu.data.runs import Runs
from bayesemu.distributions.distribution import Distribution, Transformed
from bayesemu.distributions.logarithm import Logarithm
from bayesemu.distributions.student import StudentT
from bayesemu.distributions.student_mixture import over_draws
from bayesemu.distributions.transform import IDENTITY, Transform
from bayesemu.errors import Unfittable, listing, noting_warnings
from bayesemu.fits.start import AFRESH, Start
from bayesemu.inference.options import FitOptions
from bayesemu.posterior.mapped import TransformedPosterior
from bayesemu.posterior.posterior import Posterior
from bayesemu.posterior.predictive import moments

# Each value of a model's `transform`. A new one needs only its entry here.
TRANSFORMS: dict[str, Transform] = {"log": Logarithm()}

Densities = dict[str, Callable[[], None]]  # NumPyro models, by the names of their outputs.
KEPT = -1  # The fold of a run that is never held out.


@dataclass(frozen=True, eq=False)
class Binding(ABC):
    model: Any
    runs: Runs

    # Whether a stack can mix its densities with others. A censored model has point masses.
    mixes: ClassVar[bool] = True

    @abstractmethod
    def check(self) -> None:
        """Raise every InputError now, before anything compiles."""

    @abstractmethod
    def fit(self, options: FitOptions, start: Start = AFRESH) -> Posterior:
        """Find the parameters, or take them from `start`, and condition on the runs."""

    @abstractmethod
    def densities(self, transform: Transform = IDENTITY) -> Densities:
        """Return the NumPyro models. The runs have already been through `transform`."""

    def starting_at(self, guess: Mapping[str, Any]) -> "Binding":
        """Start the optimiser at these values of some parameters, if the model has an optimiser."""
        return self

    def reserved(self) -> np.ndarray:
        """Return the rows that are never used to fit the parameters, in ascending order."""
        return np.zeros(0, int)

    @cached_property
    def _by_fold(self) -> dict[Any, Any]:
        """The result of fitting without each fold, so that no search is repeated."""
        return {}

    def _refitted(self, options: FitOptions, held: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if (key := held.tobytes()) not in self._by_fold:
            others = replace(self, runs=self.runs.take(np.flatnonzero(~held)))
            with noting_warnings(silent=True):
                others.check()
                refitted = others.fit(replace(options, method="laplace", starts=1))
            self._by_fold[key] = moments(refitted, self.runs.x[held], True)
        return self._by_fold[key]

    def held_out(self, options: FitOptions, held: np.ndarray) -> Distribution:
        """Predict the `held` runs, with parameters that were fitted without them.

        By default they are predicted by a new fit to the others, as a normal.
        """
        return _normal(*self._refitted(options, held))

    def cross_validated(
        self, options: FitOptions, folds: np.ndarray
    ) -> tuple[Posterior, Distribution]:
        """Fit, and predict the runs of every fold as `held_out` does."""
        posterior = self.fit(options)
        mean, variance = np.zeros((2, *self.runs.y.shape))
        for fold in np.unique(folds[folds != KEPT]):
            held = folds == fold
            mean[held], variance[held] = self._refitted(options, held)
        return posterior, _normal(mean[folds != KEPT], variance[folds != KEPT])


def _normal(mean: np.ndarray, variance: np.ndarray) -> Distribution:
    return over_draws(StudentT(mean[None], variance[None], np.inf), IDENTITY)


@dataclass(frozen=True, eq=False)
class TransformedBinding(Binding):
    """A model that is fitted to transformed outputs, such as their logarithms."""

    inner: Binding

    @property
    def _transform(self) -> Transform:
        return transform_for(self.model, self.runs)

    def _of_outputs(self, latent: Posterior) -> Posterior:
        return TransformedPosterior(self.runs, latent, self._transform)

    def check(self) -> None:
        self.inner.check()

    def fit(self, options: FitOptions, start: Start = AFRESH) -> Posterior:
        return self._of_outputs(self.inner.fit(options, start))

    def densities(self, transform: Transform = IDENTITY) -> Densities:
        return self.inner.densities(self._transform)

    def starting_at(self, guess: Mapping[str, Any]) -> Binding:
        return replace(self, inner=self.inner.starting_at(guess))

    def reserved(self) -> np.ndarray:
        return self.inner.reserved()

    def held_out(self, options: FitOptions, held: np.ndarray) -> Distribution:
        return Transformed(self.inner.held_out(options, held), self._transform)

    def cross_validated(
        self, options: FitOptions, folds: np.ndarray
    ) -> tuple[Posterior, Distribution]:
        posterior, held_out = self.inner.cross_validated(options, folds)
        return self._of_outputs(posterior), Transformed(held_out, self._transform)


def transform_of(model: Any) -> Transform:
    return IDENTITY if model.transform is None else TRANSFORMS[model.transform]


def transform_for(model: Any, runs: Runs) -> Transform:
    transform = transform_of(model)
    return (
        transform.for_runs(latent_runs(model.transform, runs).y) if runs.bounds_means else transform
    )


def latent_runs(name: str | None, runs: Runs) -> Runs:
    """Return the runs as a model with this `transform` is fitted to them."""
    if name is None:
        return runs
    lowest = TRANSFORMS[name].lowest
    if (bad := (runs.y <= lowest).any(axis=1)).any():
        needed = "positive outputs" if lowest == 0 else f"outputs above {lowest:g}"
        raise Unfittable(
            f'transform="{name}" needs {needed}, but run {listing(runs.keys[bad])} has {lowest:g} '
            f"or less{runs.subject}. Leave the transform out, or add an offset."
        )
    return where_latent(name, runs)


def where_latent(name: str | None, runs: Runs) -> Runs:
    """Transform the outputs that can be transformed, and make the others missing."""
    if name is None:
        return runs
    able = ~(runs.y <= TRANSFORMS[name].lowest).any(axis=0)
    latent = TRANSFORMS[name].to_latent(np.where(able, runs.y, np.nan))
    if runs.known_variance is None and runs.gradients is None:
        return replace(runs, y=latent)
    slope = TRANSFORMS[name].slope(latent)
    known = None if runs.known_variance is None else runs.known_variance / slope**2
    gradients = None if runs.gradients is None else runs.gradients / slope[..., None]
    return replace(runs, y=latent, known_variance=known, gradients=gradients)
