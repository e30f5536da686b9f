"""A run on a limit says only that the latent value passed a threshold.

Expectation propagation turns each such run into a latent value with noise of a known size. It takes
turns with the search for the parameters, whose gradient it leaves as it should be (Seeger 2005).
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bayesemu import rules
from bayesemu.data.runs import Runs
from bayesemu.distributions.distribution import Distribution
from bayesemu.distributions.transform import IDENTITY, Transform
from bayesemu.emulator import fitting
from bayesemu.emulator.binding import Binding, Densities
from bayesemu.errors import Unfittable, noting_warnings
from bayesemu.fits.start import AFRESH, Reuse, Start, saved
from bayesemu.inference.options import FitOptions
from bayesemu.numerics.probit import propagate
from bayesemu.posterior.posterior import Posterior
from bayesemu.posterior.predictive import moments
from bayesemu.zoo.tobit.posterior import TobitPosterior

SEARCH = FitOptions(method="map", starts=1, progress=False)
ROUNDS = 4
STEPS = 40
DAMPING = 0.3  # The runs on a limit say much the same, so larger steps would overshoot together.
BLUR = 1e-4  # Of the threshold, and of each run, over the outputs' sd.
MOST_PINNING = 0.1  # A site needs some precision. In all, that adds this share to what is known.


def _threshold(end: float, others: np.ndarray) -> float:
    """There is a jump if the nearest run lies much further from the limit than from the next."""
    nearest = others[np.argsort(np.abs(others - end))[: rules.JUMP_RUNS + 1]]
    spacing = np.ptp(nearest) / rules.JUMP_RUNS
    return float(nearest[0]) if abs(nearest[0] - end) > rules.JUMP_SPACINGS * spacing else end


@dataclass(frozen=True, eq=False)
class TobitBinding(Binding):
    mixes = False

    @cached_property
    def _on_limit(self) -> np.ndarray:
        return self.runs.on_limits()[:, 0]

    @cached_property
    def _thresholds(self) -> np.ndarray:
        y = self.runs.y[:, 0]
        others = y[~self._on_limit]
        ends = self.runs.ends()[:, 0]
        return np.array([[_threshold(end, others) if (y == end).any() else end] for end in ends])

    @cached_property
    def _blurred(self) -> Runs:
        known = 0.0 if self.runs.known_variance is None else self.runs.known_variance
        least = np.full(self.runs.y.shape, BLUR**2 * self.runs.y.var())
        return replace(self.runs, known_variance=known + least)

    def _of(self, runs: Runs) -> Binding:
        return fitting.bind(replace(self.model, censored=False), runs)

    @cached_property
    def _of_others(self) -> Binding:
        return self._of(self._blurred.take(np.flatnonzero(~self._on_limit)))

    def check(self) -> None:
        if (count := int((~self._on_limit).sum())) <= rules.JUMP_RUNS:
            raise Unfittable(
                f"censored=True needs more than {rules.JUMP_RUNS} runs off the limits"
                f"{self.runs.subject}, and there are {count}. Add runs, or leave it out."
            )
        self._of_others.check()

    def _with_sites(self, given_others: Posterior) -> Runs:
        """Put a site's mean and variance in the place of each run on a limit."""
        on_limit = self._on_limit
        x = self.runs.x[on_limit]
        upper = self.runs.y[on_limit, 0] == self.runs.ends()[1]
        mean = moments(given_others, x, True)[0][:, 0]
        known: Any = self._blurred.known_variance
        matrix = given_others.joint(x, True).moments()[1] + np.diag(known[on_limit, 0])
        unit = BLUR * max(self.runs.y.std(), np.sqrt(matrix.diagonal().max()))
        offset = (mean - self._thresholds[upper.astype(int), 0]) / unit
        sites = propagate(matrix / unit**2, 2.0 * upper - 1, offset, STEPS, DAMPING)
        pin = MOST_PINNING / len(x) / sites.variance
        y, known = self.runs.y.copy(), known.copy()
        y[on_limit, 0] = mean + unit * (sites.natural + pin * sites.mean) / (sites.precision + pin)
        known[on_limit, 0] += unit**2 / (sites.precision + pin)
        return replace(self.runs, y=y, known_variance=known)

    @cached_property
    def _of_latent(self) -> Binding:
        binding = self._of_others
        with noting_warnings(silent=True):
            for _ in range(ROUNDS):
                found = binding.fit(SEARCH).to_tree()
                binding = self._of(self._with_sites(self._of_others.fit(SEARCH, saved(found))))
        return binding

    def _posterior(self, latent: Posterior) -> TobitPosterior:
        return TobitPosterior(self.runs, latent, self.runs.ends(), self._thresholds)

    def fit(self, options: FitOptions, start: Start = AFRESH) -> Posterior:
        if not start.keeps_parameters:  # The sites change with the parameters, so no start is warm.
            return self._posterior(self._of_latent.fit(options, Start(samples=start.samples)))
        tree, of_latent = start.tree, start.within("latent")
        sites = replace(self.runs, y=tree["y"], known_variance=tree["known_variance"])
        thresholds = tree["thresholds"]
        if start.reuse is Reuse.MORE_RUNS:
            unwidened = replace(of_latent, tree=of_latent.tree | {"widening": 1.0})
            sites = self._with_sites(self._of_others.fit(SEARCH, unwidened))
            thresholds = self._thresholds
        latent = self._of(sites).fit(options, of_latent)
        return TobitPosterior(self.runs, latent, self.runs.ends(), thresholds, of_latent.widening)

    def cross_validated(
        self, options: FitOptions, folds: np.ndarray
    ) -> tuple[Posterior, Distribution]:
        latent, held_out = self._of_latent.cross_validated(options, folds)
        posterior = self._posterior(latent)
        return posterior, posterior.of_runs(held_out)

    def densities(self, transform: Transform = IDENTITY) -> Densities:
        """Return the NumPyro model of the latent values, given expectation propagation's sites."""
        return self._of_latent.densities()
