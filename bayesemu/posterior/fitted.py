"""A process with draws of its parameters. Its predictions are mixtures over those draws."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import jax
import numpy as np
from jax.tree_util import Partial

from bayesemu.compiled_code import compiled
from bayesemu.inference import arviz_bridge
from bayesemu.numerics.mixture import Distribution, Mixture
from bayesemu.numerics.records import Array
from bayesemu.numerics.shapes import SkewMixture, mixture_of
from bayesemu.numerics.skew import Skew
from bayesemu.posterior import averaging, marginals
from bayesemu.posterior.draws import ParameterDraws
from bayesemu.posterior.fitting import draws_at, rough_search, target_of
from bayesemu.posterior.marginals import Conditioned
from bayesemu.posterior.posterior import Block, Posterior, Traced
from bayesemu.process.density import Density, State, Values, summarise
from bayesemu.process.kriging import heavy_tails
from bayesemu.process.process import Joint, Marginals
from bayesemu.runtime import in_threads

# Predictions average over this many draws, or over fewer if their factors would be too large.
MOST_DRAWS, LEAST_DRAWS, FACTOR_BYTES = 128, 16, 2**29
LEFT_OUT_DRAWS = 1000
MOST_NARROWED = 8


@compiled
def _joint(density: Density, state: State, points: Array, noise: Array) -> tuple[Array, ...]:
    return density.at(state.values).joint(state.solved, points, noise)


class ProcessPosterior(ParameterDraws):
    _least_draws = LEAST_DRAWS

    @cached_property
    def _narrowed(self) -> dict[Any, Conditioned]:
        return {}

    @cached_property
    def states(self) -> list[State]:
        first = self._condition(self.draws.at(0))
        if self.draws.count == 1:
            return [first]
        room = FACTOR_BYTES // sum(leaf.nbytes for leaf in jax.tree.leaves(first))
        chosen = self.draws.thinned(int(np.clip(room, self._least_draws, MOST_DRAWS)))
        return in_threads(lambda index: self._condition(self.draws.at(index)), chosen)

    def _narrow(self, cells: np.ndarray | None, draws: int | None = None) -> Conditioned:
        states = self.states[:: -(-len(self.states) // (draws or len(self.states)))]
        shifts = self._carried.shifts if self._carried else None
        whole = Conditioned(self.density, states, shifts, None)
        if cells is None or np.array_equal(cells, np.arange(self.width)):
            return whole
        # Analyses ask for the same few cells at millions of points, so they are kept.
        if (found := self._narrowed.get(key := (cells.tobytes(), draws))) is None:
            if len(self._narrowed) >= MOST_NARROWED:
                self._narrowed.clear()
            found = self._narrowed[key] = whole.of_cells(cells)
        return found

    def _located(self, points: np.ndarray) -> np.ndarray:
        """With whatever the process needs that only NumPy can find."""
        return points

    def _mixture(self, given: Conditioned, points: np.ndarray, noise: bool) -> Mixture:
        return marginals.mixture(given, self._located(points), noise)

    def moments(
        self, points: np.ndarray, noise: bool, cells: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        narrow = self._narrow(cells)

        def of_chunk(rows: slice) -> tuple[np.ndarray, np.ndarray]:
            return self._mixture(narrow, points[rows], noise).moments()

        width = self.width if cells is None else cells.size
        first, *rest = marginals.chunks(len(points), len(self.states) * width)
        # The first compiles for the others.
        means, sds = zip(of_chunk(first), *in_threads(of_chunk, rest), strict=True)
        return np.concatenate(means), np.concatenate(sds)

    def mixtures(self, points: np.ndarray, noise: bool) -> Iterator[Block]:
        for rows in marginals.chunks(len(points), len(self.states) * self.width):
            mixture = self._mixture(self._narrow(None), points[rows], noise)
            yield Block(np.arange(rows.start, rows.stop), np.arange(self.width), mixture)

    def as_jax(
        self, noise: bool, cells: np.ndarray | None = None, draws: int | None = None
    ) -> Traced:
        return Partial(
            marginals.moments, self._narrow(cells, draws).stacked(), np.array(float(noise))
        )

    @cached_property
    def _stacked(self) -> Conditioned:
        return self._narrow(None).stacked()

    def between_cells(self, noise: bool) -> Traced:
        return Partial(marginals.between_cells, self._stacked, np.array(float(noise)))

    def _departures(self, points: np.ndarray, noise: bool) -> np.ndarray:
        """Each draw's mean less the mean of all (points, cells, draws)."""
        means = np.hstack(
            [cast(Mixture, each.mixture).means() for each in self.mixtures(points, noise)]
        )
        means = np.moveaxis(means - means[0], 0, -1)
        return np.asarray(means - means.mean(axis=-1, keepdims=True))

    def _joint(self, state: State, points: np.ndarray, noise: bool) -> tuple[np.ndarray, ...]:
        features = marginals.features(self.density, self._located(points))
        compute = _joint.for_work(
            len(self.states) * len(points) * (len(points) + self.density.runs.work)
        )
        joint = jax.device_get(compute(self.density, state, features, np.array(float(noise))))
        marginals.check_finite(joint[0], points)
        return joint

    def _joints(self, states: list[State], points: np.ndarray, noise: bool) -> Iterator[Joint]:
        for state in states:
            parts = self._joint(state, points, noise)
            joint = self.density.at(state.values).covariance(state.solved, parts)
            joint = averaging.with_loadings(joint, self._loadings(parts[0], points))
            skew = self._skew(state.values)
            yield joint if skew is None else averaging.skewed(joint, parts[0], skew)

    def _loadings(self, location: np.ndarray, points: np.ndarray) -> np.ndarray:
        return marginals.loadings(self._narrow(None), location, self._located(points))

    def _skew(self, values: Values) -> Skew | None:
        return jax.device_get(self.density.runs.skew(values))

    def _outputs(self, values: Values, latent: np.ndarray) -> np.ndarray:
        return latent if (skew := self._skew(values)) is None else skew.to_output(latent)

    def covariance(self, points: np.ndarray, noise: bool) -> np.ndarray:
        return averaging.whole(
            self._joints(self.states, points, noise), self._departures(points, noise)
        )

    def covariance_by_cell(self, points: np.ndarray) -> np.ndarray:
        return averaging.by_cell(
            self._joints(self.states, points, True), self._departures(points, True)
        )

    def pooled_covariance(self, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
        # The spread of the draws' means is left out: one more run does little to reduce it.
        some = self.states[:: max(len(self.states) // 16, 1)]
        joints = self._joints(some, points, False)
        return np.asarray(sum(averaging.pooled(joint, weights) for joint in joints) / len(some))

    def exact_freedom(self) -> float | None:
        plain = self.draws.count == 1 and not (self._carried or self._skew(self.draws.at(0)))
        return self.density.runs.freedom if plain else None

    def sample(
        self, points: np.ndarray, noise: bool, count: int, generator: np.random.Generator
    ) -> np.ndarray:
        chosen = generator.integers(len(self.states), size=count)
        result = np.empty((count, len(points), self.width))
        for index, repeats in zip(*np.unique(chosen, return_counts=True), strict=True):
            state = self.states[index]
            joint = self._joint(state, points, noise)
            process, loadings = self.density.at(state.values), self._loadings(joint[0], points)
            latent = process.predictive_draws(state.solved, joint, repeats, generator)
            latent += np.tensordot(generator.standard_normal((repeats, len(loadings))), loadings, 1)
            result[chosen == index] = self._outputs(state.values, latent)
        return result

    def rough_errors(self) -> np.ndarray:
        indices = self.draws.thinned(LEAST_DRAWS)
        densities, kept = self._left_out(indices, np.arange(indices.size))
        weight = np.exp(self._temper * (densities.min(axis=0) - densities))[..., None]
        middles = [
            self._outputs(self.draws.at(at), np.asarray(each.location))
            for at, each in zip(indices, kept, strict=True)
        ]
        mean = (weight * middles).sum(axis=0) / weight.sum(axis=0)
        return np.asarray(self.runs.y - mean)

    @property
    def _temper(self) -> float:
        return float(self.density.runs.temper)

    def _left_out(
        self,
        indices: np.ndarray,
        keep: np.ndarray,
        rescore: Callable[[Marginals], np.ndarray] | None = None,
    ) -> tuple[np.ndarray, list[Marginals]]:
        """Each run's log density (draws, runs) given the others, and the kept draws' marginals."""

        def compute(position: int) -> tuple[np.ndarray, Marginals | None]:
            own, density = self._leave_one_out(self.density, self.draws.at(indices[position]))
            density = rescore(own) if rescore else density
            return np.array(density), own if position in keep else None

        results = [compute(0), *in_threads(compute, range(1, len(indices)))]
        return np.stack([each for each, _ in results]), [each for _, each in results if each]

    def leave_one_out(self) -> list[Block]:
        return [self._reweighted]

    @cached_property
    def _reweighted(self) -> Block:
        if self._carried:
            return Block(
                np.arange(self.runs.count), np.arange(self.width), *self._carried.leave_one_out()
            )
        indices = self.draws.thinned(LEFT_OUT_DRAWS)
        room = max(marginals.MIXTURE_VALUES // self.runs.y.size, LEAST_DRAWS)
        keep = np.unique(np.linspace(0, len(indices) - 1, min(room, len(indices))).astype(int))
        densities, kept = self._left_out(indices, keep)
        location, squared = (np.stack(parts) for parts in zip(*kept, strict=True))
        weight, pareto_k = np.ones((1, 1)), None
        if len(indices) > 1:
            # Dividing out a run's density turns the posterior into the one without that run.
            log_weight, pareto_k = arviz_bridge.smooth_weights(-self._temper * densities)
            weight = np.exp(log_weight[keep] - log_weight[keep].max(axis=0))
        weight = (weight / weight.sum(axis=0))[:, :, None]
        skews = [self._skew(self.draws.at(at)) for at in indices[keep]]
        mixture = mixture_of(
            location, np.sqrt(squared), self.density.runs.left_out_freedom, weight, skews
        )
        return Block(np.arange(self.runs.count), np.arange(self.width), mixture, pareto_k)

    def held_out(self, folds: np.ndarray) -> Distribution | None:
        fitted, labels = self.setup.density.with_jitter(self.draws.jitter), np.unique(folds)
        if fitted.runs.holding_out(folds < 0) is None:
            return None

        def without(fold: int) -> tuple[Marginals, Skew | None]:
            values = self.draws.at(0)
            if self.size:
                density = replace(
                    fitted, runs=fitted.runs.holding_out(folds == fold) or fitted.runs
                )
                target, guess = target_of(density)
                # Afresh, since a search from the mode would remember the runs that it leaves out.
                optima = rough_search(target, guess, 1, np.random.default_rng(0), folds.size)
                position = optima[0].position if optima else guess
                values = draws_at(density, target, position[None, None]).at(0)
            return self._leave_one_out(self.density, values)[0], self._skew(values)

        each, skews = zip(*in_threads(without, labels), strict=True)
        own, rows = np.searchsorted(labels, folds), np.arange(folds.size)
        location, squared = (np.array(both)[own, rows][None] for both in zip(*each, strict=True))
        # The error bars to be set are those of the fit to all runs, which can be far surer of
        # itself than a fold's. But its own were tuned to the run, so each has half a say.
        squared = np.sqrt(squared * self._leave_one_out(self.density, self.draws.at(0))[0][1])
        scale = np.sqrt(squared + (self.linearised.added() if self.linearised else 0))
        freedom = self.density.runs.left_out_freedom
        if skews[0] is None:
            return Mixture(location, scale, freedom, np.ones(()))
        skew = Skew(*np.array(skews)[own].T[:, None, :, None])
        return SkewMixture(location, scale, freedom, np.ones(()), skew)

    def widened(self, factor: float) -> Posterior | None:
        if self.density.runs.widened(factor) is None:
            return None
        wider = copy.copy(self)
        vars(wider).update(vars(self))  # The factors serve again.
        for name in ("density", "linearised", "_narrowed", "_stacked", "_reweighted"):
            vars(wider).pop(name, None)
        wider.draws = replace(self.draws, widening=factor)
        if self.linearised:
            wider.linearised = self.linearised.widened(wider.density, wider.draws)
        return wider

    def error_correlation(self, rows: np.ndarray) -> np.ndarray:
        some = self.states[:: max(len(self.states) // 8, 1)]
        each = [
            self.density.at(state.values).precision_between_runs(state.solved, rows)
            for state in some
        ]
        return np.asarray(np.mean([averaging.unit_diagonal(matrix) for matrix in each], axis=0))

    def log_likelihood(self) -> float:
        summaries = [summarise(self.density, state, np.zeros(1, int))[0] for state in self.states]
        return float(np.mean([summary.log_likelihood.item() for summary in summaries]))

    def _damped(self) -> Callable[[Marginals], np.ndarray]:
        """True densities that vary between draws as the tempered ones of the fit do.

        ArviZ takes a run out of a posterior by dividing by its density, and the plain one would
        take out too much. So each draw's predictions go only that share of the way from the mean.
        """
        mixture, cells, share = (
            cast(Mixture, self._reweighted.mixture),
            self.counted(),
            self._temper,
        )
        centre = (mixture.weight * mixture.location[..., cells]).sum(axis=0)
        log_scale = (mixture.weight * np.log(mixture.scale[..., cells])).sum(axis=0)

        def rescore(own: Marginals) -> np.ndarray:
            location = (1 - share) * centre + share * own.location[:, cells]
            scale = np.exp(
                (1 - share) * log_scale + share * np.log(own.squared_scale[:, cells]) / 2
            )
            damped = Mixture(location[None], scale[None], mixture.freedom, np.ones(()))
            return np.asarray(damped.log_density_by_draw(self.runs.y[:, cells])[0].sum(axis=1))

        return rescore

    def left_out_draws(
        self, predicted: np.ndarray, generator: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        wanted, repeats = np.unique(predicted % self.draws.count, return_counts=True)
        rescore = self._damped() if self._temper < 1 and self.draws.count > 1 else None
        densities, kept = self._left_out(np.arange(self.draws.count), wanted, rescore)
        freedom, draws = self.density.runs.left_out_freedom, []
        for index, count, (location, squared) in zip(wanted, repeats, kept, strict=True):
            normal = generator.standard_normal((count, *location.shape))
            if self.width > 1:
                values = self.draws.at(index)
                solved = self._condition(values).solved
                normal = self.density.at(values).correlate_cells(solved, normal, generator)
            tails = heavy_tails(freedom, (count, len(location), 1), generator)
            latent = location + np.sqrt(squared) * tails * normal
            if self.linearised:
                standard = self.linearised.standard.reshape(self.reported.count, -1)
                slopes, pulls = self.linearised.slopes
                latent += self.draws.widening * np.tensordot(
                    standard[predicted % len(standard)], slopes, 1
                )
                densities = densities + self._temper * standard @ pulls
            draws.append(self._outputs(self.draws.at(index), latent))
        return densities, np.where(np.isnan(self.runs.y), np.nan, np.concatenate(draws))
