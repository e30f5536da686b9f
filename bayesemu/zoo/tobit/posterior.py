"""The outputs of a latent process, which must clear a threshold to leave its limit."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayesemu.distributions.distribution import Distribution, LeftOut, Limits
from bayesemu.distributions.hurdle import Hurdle
from bayesemu.distributions.predictor import Predictor, Request
from bayesemu.distributions.student import StudentT
from bayesemu.distributions.student_mixture import over_draws
from bayesemu.distributions.transform import IDENTITY
from bayesemu.errors import counted
from bayesemu.posterior.mapped import CensoredPosterior
from bayesemu.posterior.posterior import Notes, Posterior
from bayesemu.posterior.predictive import moments


@dataclass(frozen=True, eq=False, repr=False)
class TobitPosterior(CensoredPosterior):
    """`inner` has a site, with its known variance, for each run on a limit."""

    thresholds: np.ndarray  # Like `ends`.
    widening: float = 1.0  # That of `inner`, which its sites' variances have too.

    def marginal(self, request: Request) -> Predictor:
        return self.inner.marginal(request).then(Hurdle, self.ends, self.thresholds)

    def of_runs(self, of_sites: Distribution) -> Distribution:
        """Take each site's own variance out of its prediction, which leaves the cavity."""
        mean, variance = of_sites.moments()
        least = moments(self.inner, self.runs.x, True)[1]  # As if the run had not been left out.
        known = self.runs.on_limits() * self.inner.runs.known_variance
        cavity = np.maximum(variance - self.widening**2 * known, least)
        latent = over_draws(StudentT(mean[None], cavity[None], np.inf), IDENTITY)
        return Hurdle(latent, self.ends, self.thresholds)

    def leave_one_out(self, quick: bool = False) -> LeftOut:
        of_sites, pareto_k = self.inner.leave_one_out(quick)
        return LeftOut(self.of_runs(of_sites), pareto_k)

    def _of_values(self, values: np.ndarray) -> np.ndarray:
        return Limits(self.ends, self.thresholds).applied(values)

    def log_likelihood(self) -> float:
        """Trade the density of each site for the chance of its run."""
        own, of_sites = (
            each.leave_one_out(quick=True).distribution.log_density(each.runs.y)
            for each in (self, self.inner)
        )
        return self.inner.log_likelihood() + float((own - of_sites)[self.runs.on_limits()].sum())

    def widened(self, factor: float) -> Posterior:
        return replace(self, inner=self.inner.widened(factor), widening=self.widening * factor)

    def notes(self) -> Notes:
        count = counted(int(self.runs.on_limits().sum()), "run")
        pairs = zip(self.ends[:, 0], self.thresholds[:, 0], strict=True)
        jumps = [f" It jumps from {end:g} to {to:.4g}." for end, to in pairs if end != to]
        remark = f"{count} on a limit{self.runs.subject}, taken as censored."
        return self.inner.notes().adding(remark + "".join(jumps))

    def to_tree(self) -> dict[str, Any]:
        sites = {"y": self.inner.runs.y, "known_variance": self.inner.runs.known_variance}
        return {"latent": self.inner.to_tree(), "thresholds": self.thresholds, **sites}
