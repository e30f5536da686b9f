"""The posterior of one process, however its parameters were found."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import jax
import numpy as np
import xarray as xr
from jax.tree_util import Partial

from bayesemu import rules
from bayesemu.compilation.programs import compiled
from bayesemu.distributions.distribution import Distribution, LeftOut, transformed
from bayesemu.distributions.predictor import Predictor, Request
from bayesemu.distributions.student import heavy_tails
from bayesemu.fits import marginals
from bayesemu.fits.estimates import Estimates
from bayesemu.fits.fit import Fit
from bayesemu.fits.labelled import FitEstimates, label_draws, with_logarithms
from bayesemu.fits.marginals import Conditioned
from bayesemu.fits.prior import from_prior
from bayesemu.numerics.gaussian import unit_diagonal
from bayesemu.numerics.keys import as_key, key_words
from bayesemu.numerics.records import Array
from bayesemu.posterior.loo_shift import shifted_to_loo
from bayesemu.posterior.posterior import Notes, Posterior
from bayesemu.posterior.predictive import Joint
from bayesemu.posterior.process_joint import ProcessJoint
from bayesemu.process.density import Density, LeftOutRuns, Values
from bayesemu.process.process import Marginals
from bayesemu.runtime import in_threads

CORRELATION_DRAWS = 8


@compiled
def _prior_runs(density: Density, values: Values, key: Array) -> Array:
    return density.at(values).draw(as_key(key), 1)[0]


@dataclass(frozen=True, eq=False, repr=False)
class ProcessPosterior(Posterior):
    fit: Fit
    widening: float = 1.0

    @cached_property
    def estimates(self) -> Estimates:
        return FitEstimates(self.fit)

    @cached_property
    def conditioned(self) -> Conditioned:
        fit = self.fit
        return Conditioned(fit.algebra.density, fit.states, fit.shifts(), None)

    def marginal(self, request: Request) -> Predictor:
        given = self.conditioned.narrowed(request.cells, request.draws)
        size = len(given.states) * len(request.pick(np.arange(self.runs.width)))
        if request.traced:
            function = Partial(marginals.traced, given.stacked(), np.array(float(request.noise)))
        else:
            function = Partial(self._predict, given, request.noise)
        return Predictor(function, size).then(Distribution.widened, np.array(self.widening))

    def _predict(self, given: Conditioned, noise: bool, points: np.ndarray) -> Distribution:
        marginals = self.fit.algebra.marginals(given, points, noise)
        return given.mixture(marginals, given.density.runs.df)

    def joint(self, points: np.ndarray, noise: bool) -> Joint:
        predictor = self.marginal(Request(noise))
        algebra = self.fit.algebra
        return ProcessJoint(algebra, self.conditioned, self.widening, predictor, points, noise)

    def leave_one_out(self, quick: bool = False) -> LeftOut:
        distribution, pareto_k = self.fit.leave_one_out(quick)
        return LeftOut(distribution.widened(self.widening), pareto_k)

    def error_correlation(self, rows: np.ndarray) -> np.ndarray:
        process = self.fit.algebra.process
        states = self.fit.states[:: max(len(self.fit.states) // CORRELATION_DRAWS, 1)]
        each = [process(values).precision_between_runs(solved, rows) for values, solved in states]
        return np.asarray(np.mean([*map(unit_diagonal, each)], axis=0))

    def _damping(self) -> Callable[[Marginals], Marginals] | None:
        """Return a function that shrinks each draw's predictions, under a tempered likelihood.

        ArviZ removes a run by dividing by its density. The posterior saw only a power of that
        density, so each draw's departure from the mean prediction is scaled by the same power.
        """
        share = float(self.fit.algebra.fitted.runs.likelihood_power)
        if share >= 1 or self.fit.draws.count == 1:
            return None
        mixture: Any = self.fit.leave_one_out(False).distribution
        centre = (mixture.weights * mixture.components.location).sum(axis=0)
        squared_scales = np.where(self.counted(), mixture.components.squared_scale, 1)
        typical = np.exp((mixture.weights * np.log(squared_scales)).sum(axis=0))
        return lambda own: Marginals(
            (1 - share) * centre + share * own.location,
            typical ** (1 - share) * own.squared_scale**share,
        )

    def _sum_over_cells(self, marginals: Marginals, index: int) -> np.ndarray:
        """Sum each run's marginal log densities, for predictions that were widened or damped."""
        algebra = self.fit.algebra
        latent = algebra.left_out_student(marginals).widened(self.widening)
        predicted = transformed(latent, algebra.transform(self.fit.draws.at(index)))
        return np.nansum(predicted.log_density(self.runs.y)[:, self.counted()], axis=1)

    def left_out_draws(
        self, predicted: np.ndarray, generator: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        fit = self.fit
        wanted, repeats = np.unique(predicted % fit.draws.count, return_counts=True)
        damp = self._damping()
        kept = {}

        def log_density(index: int, left_out: LeftOutRuns) -> np.ndarray:
            own, density = left_out
            if index in wanted:
                kept[index] = jax.tree.map(np.array, own)  # Not a view of its batch.
            if damp or self.widening != 1:
                return self._sum_over_cells(damp(own) if damp else own, index)
            return np.array(density)

        densities = np.stack(fit.left_out_at(range(fit.draws.count), log_density))
        changes, moves = fit.left_out_changes(predicted)
        draws = []
        for index, count in zip(wanted, repeats, strict=True):
            values = fit.draws.at(index)
            errors = np.sqrt(kept[index].squared_scale) * self._errors(values, count, generator)
            latent = kept[index].location + self.widening * (errors + moves)
            draws.append(fit.algebra.transform(values).to_output(latent))
        densities = densities + changes
        if self.runs.width == 1 and not self._reweights:
            densities = shifted_to_loo(densities, self)
        return densities, np.where(np.isnan(self.runs.y), np.nan, np.concatenate(draws))

    @property
    def _reweights(self) -> bool:
        """Whether leave-one-out reweights the reported draws. Laplace's takes a Newton step."""
        return self.fit.reported.count == self.fit.draws.count

    def _errors(self, values: Values, count: int, generator: np.random.Generator) -> np.ndarray:
        """Draw standardised leave-one-out errors (count, runs, cells)."""
        algebra = self.fit.algebra
        normal = generator.standard_normal((count, *self.runs.y.shape))
        if self.runs.width > 1:
            solved = algebra.condition(values, self.fit.draws.count).solved
            normal = algebra.process(values).correlate_cells(solved, normal, generator)
        df = algebra.density.runs.left_out_df
        return heavy_tails(df, (count, self.runs.count, 1), generator) * normal

    def prior_draws(
        self, count: int, predicted: int, generator: np.random.Generator
    ) -> tuple[xr.Dataset, np.ndarray]:
        algebra = self.fit.algebra
        keys = key_words(generator, 2, count)
        drawn = from_prior(algebra.setup.density, keys[0])
        draw = _prior_runs.for_work(algebra.work(predicted))

        def simulate(index: int) -> np.ndarray:
            padded = draw(algebra.density, drawn.at(index), keys[1, index])
            return np.asarray(padded)[: self.runs.count]

        labelled = label_draws(drawn, algebra.setup)
        if self.fit.reported.count > 1:
            labelled = with_logarithms(labelled, algebra.setup)
        return labelled, np.stack(in_threads(simulate, range(predicted)))

    def log_likelihood(self) -> float:
        return float(np.mean(in_threads(self.fit.algebra.log_likelihood, self.fit.states)))

    def counted(self) -> np.ndarray:
        return self.fit.algebra.setup.density.runs.counted()

    def widened(self, factor: float) -> Self:
        return replace(self, widening=self.widening * factor)

    def notes(self) -> Notes:
        few_runs = self.runs.count < rules.RUNS_PER_TUNED_PARAMETER * self.fit.size
        # Reweighting takes a run's value out of the draws, but not its gradient.
        tuned = self.fit.tuned or self.runs.gradients is not None
        return Notes(self.fit.algebra.setup.remarks, tuned=tuned and few_runs)

    def to_tree(self) -> dict[str, Any]:
        decided = self.fit.algebra.setup.decided
        return {**self.fit.to_tree(), "widening": self.widening, **decided}
