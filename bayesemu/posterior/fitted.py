"""A process with draws of its parameters. Its predictions are mixtures over those draws."""

from collections.abc import Iterator
from dataclasses import asdict
from functools import cached_property
from typing import Any

import jax
import numpy as np
import xarray as xr
from jax.tree_util import Partial

from bayesemu.compiled_code import compiled
from bayesemu.data.runs import Runs
from bayesemu.inference import arviz_bridge
from bayesemu.inference.convergence import Convergence, diagnose
from bayesemu.numerics.mixture import Mixture
from bayesemu.numerics.records import Array
from bayesemu.posterior import averaging, marginals
from bayesemu.posterior.fitting import Draws, condition, summarise
from bayesemu.posterior.posterior import Block, Posterior, Traced
from bayesemu.process.parameters import Parameter
from bayesemu.process.process import Joint, Marginals, Process, Setup, Values
from bayesemu.process.settings import Axes
from bayesemu.runtime import in_threads

# Predictions average over this many draws, or over fewer if their factors would be too large.
MOST_DRAWS, LEAST_DRAWS, FACTOR_BYTES = 128, 16, 2**29
LEFT_OUT_DRAWS = 1000
REPORTED_TIMES = 6
MOST_NARROWED = 8


@compiled
def _leave_one_out(process: Process, values: Values) -> tuple[Marginals, Array]:
    return process.leave_one_out(process.condition(values))


def _stack(states: list[Any]) -> Any:
    return jax.device_put(jax.tree.map(lambda *leaves: np.stack(leaves), *states))


class ProcessPosterior(Posterior):
    def __init__(
        self, runs: Runs, setup: Setup, parameters: tuple[Parameter, ...], draws: Draws, seed: int
    ) -> None:
        self.runs, self.setup, self.draws = runs, setup, draws
        self._parameters, self._seed = parameters, seed
        self._narrowed: dict[Any, tuple[Process, list[Any], np.ndarray | None]] = {}
        self._axes = {each.name: each.axes for each in setup.declarations}

    @cached_property
    def process(self) -> Process:
        return jax.device_put(self.setup.process.with_jitter(self.draws.jitter))

    @cached_property
    def states(self) -> list[Any]:
        first = condition(self.process, self.draws.at(0))
        if self.draws.count == 1:
            return [first]
        room = FACTOR_BYTES // sum(leaf.nbytes for leaf in jax.tree.leaves(first))
        chosen = self.draws.thinned(int(np.clip(room, LEAST_DRAWS, MOST_DRAWS)))
        return in_threads(lambda index: condition(self.process, self.draws.at(index)), chosen)

    def _narrow(
        self, cells: np.ndarray | None, draws: int | None = None
    ) -> tuple[Process, list[Any], np.ndarray | None]:
        """A process and states for these cells, and which to pick if they still give more."""
        states = self.states[:: -(-len(self.states) // (draws or len(self.states)))]
        if cells is None or np.array_equal(cells, np.arange(self.width)):
            return self.process, states, None
        # Analyses ask for the same few cells at millions of points, so the last are kept.
        if (found := self._narrowed.get(key := (cells.tobytes(), draws))) is None:
            found = self.process, states, cells
            if each := [one for state in states if (one := self.process.restrict(state, cells))]:
                found = jax.device_put((each[0][0], [state for _, state in each], None))
            self._narrowed = dict([*self._narrowed.items()][-MOST_NARROWED:]) | {key: found}
        return found

    def moments(
        self, points: np.ndarray, noise: bool, cells: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        narrow = self._narrow(cells)

        def of_chunk(rows: slice) -> tuple[np.ndarray, np.ndarray]:
            return marginals.mixture(*narrow, points[rows], noise, self.runs.count).moments()

        width = self.width if cells is None else cells.size
        first, *rest = marginals.chunks(len(points), len(self.states) * width)
        # The first compiles for the others.
        means, sds = zip(of_chunk(first), *in_threads(of_chunk, rest), strict=True)
        return np.concatenate(means), np.concatenate(sds)

    def mixtures(self, points: np.ndarray, noise: bool) -> Iterator[Block]:
        for rows in marginals.chunks(len(points), len(self.states) * self.width):
            mixture = marginals.mixture(*self._narrow(None), points[rows], noise, self.runs.count)
            yield Block(np.arange(rows.start, rows.stop), np.arange(self.width), mixture)

    def as_jax(
        self, noise: bool, cells: np.ndarray | None = None, draws: int | None = None
    ) -> Traced:
        process, states, picked = self._narrow(cells, draws)
        return Partial(marginals.moments, process, _stack(states), picked, np.array(float(noise)))

    @cached_property
    def _stacked(self) -> Any:
        return _stack(self.states)

    def between_cells(self, noise: bool) -> Traced:
        return Partial(marginals.between_cells, self.process, self._stacked, np.array(float(noise)))

    def _departures(self, points: np.ndarray, noise: bool) -> np.ndarray:
        """Each draw's mean less the mean of all (points, cells, draws)."""
        means = np.hstack([block.mixture.location for block in self.mixtures(points, noise)])
        means = np.moveaxis(means - means[0], 0, -1)
        return np.asarray(means - means.mean(axis=-1, keepdims=True))

    def _joints(self, states: list[Any], points: np.ndarray, noise: bool) -> Iterator[Joint]:
        features = marginals.features(self.process, points)
        return (self.process.covariance(state, features, float(noise)) for state in states)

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
        return self.process.freedom if self.draws.count == 1 else None

    def sample(
        self, points: np.ndarray, noise: bool, count: int, generator: np.random.Generator
    ) -> np.ndarray:
        chosen, points = (
            generator.integers(len(self.states), size=count),
            marginals.features(self.process, points),
        )
        result = np.empty((count, len(points), self.width))
        for index, repeats in zip(*np.unique(chosen, return_counts=True), strict=True):
            state = self.states[index]
            result[chosen == index] = self.process.sample(
                state, points, float(noise), repeats, generator
            )
        return result

    def rough_errors(self) -> np.ndarray:
        indices = self.draws.thinned(LEAST_DRAWS)
        densities, kept = self._left_out(indices, np.arange(indices.size))
        weight = np.exp(densities.min(axis=0) - densities)[..., None]
        mean = (weight * [each.location for each in kept]).sum(axis=0) / weight.sum(axis=0)
        return np.asarray(self.runs.y - mean)

    def _left_out(
        self, indices: np.ndarray, keep: np.ndarray
    ) -> tuple[np.ndarray, list[Marginals]]:
        """Each run's log density (draws, runs) given the others, and the kept draws' marginals."""

        def compute(position: int) -> tuple[np.ndarray, Marginals | None]:
            own, density = _leave_one_out(self.process, self.draws.at(indices[position]))
            return np.array(density), jax.device_get(own) if position in keep else None

        results = [compute(0), *in_threads(compute, range(1, len(indices)))]
        return np.stack([each for each, _ in results]), [each for _, each in results if each]

    def leave_one_out(self) -> list[Block]:
        return [self._reweighted]

    @cached_property
    def _reweighted(self) -> Block:
        indices = self.draws.thinned(LEFT_OUT_DRAWS)
        room = max(marginals.MIXTURE_VALUES // self.runs.y.size, LEAST_DRAWS)
        keep = np.unique(np.linspace(0, len(indices) - 1, min(room, len(indices))).astype(int))
        densities, kept = self._left_out(indices, keep)
        location, squared = (np.stack(parts) for parts in zip(*kept, strict=True))
        weight, pareto_k = np.ones((1, 1)), None
        if len(indices) > 1:
            # Dividing out a run's density turns the posterior into the one without that run.
            log_weight, pareto_k = arviz_bridge.smooth_weights(-densities)
            weight = np.exp(log_weight[keep] - log_weight[keep].max(axis=0))
        weight = (weight / weight.sum(axis=0))[:, :, None]
        mixture = Mixture(location, np.sqrt(squared), self.process.left_out_freedom, weight)
        return Block(np.arange(self.runs.count), np.arange(self.width), mixture, pareto_k)

    def error_correlation(self) -> np.ndarray:
        some = self.states[:: max(len(self.states) // 8, 1)]
        each = [self.process.precision_between_runs(state) for state in some]
        return np.asarray(np.mean([averaging.unit_diagonal(matrix) for matrix in each], axis=0))

    def log_likelihood(self) -> float:
        summaries = [summarise(self.process, state, np.zeros(1, int)) for state in self.states]
        return float(np.mean([summary.log_likelihood.item() for summary in summaries]))

    @cached_property
    def _integrated(self) -> xr.Dataset:
        """What the likelihood integrates out: a draw for each draw, or a point fit's mean."""
        time, cells = self.runs.layout.time, np.arange(self.width)
        axes = {name: dict(each) for name, each in self.setup.integrated.items()}
        by_time = [each for each in axes.values() if time in each]
        if time is not None and by_time and self.draws.count > 1:
            # Thousands of draws at hundreds of times would swamp both memory and ArviZ.
            varying = np.flatnonzero(np.ptp(self.runs.y, axis=0))
            cells = varying if varying.size else cells
            cells = cells[np.unique(np.linspace(0, cells.size - 1, REPORTED_TIMES).astype(int))]
            for each in by_time:
                each[time] = each[time][cells]

        def compute(index: int) -> Any:
            state = condition(self.process, self.draws.at(index))
            return jax.tree.map(np.array, summarise(self.process, state, cells).integrated)

        each_draw = [compute(0), *in_threads(compute, range(1, self.draws.count))]
        generator = np.random.default_rng(
            [self._seed, 2, *(at for _, at in self.runs.place.values())]
        )
        recovered = self.process.recover(
            jax.tree.map(lambda *leaves: np.stack(leaves), *each_draw),
            generator if self.draws.count > 1 else None,
        )
        return xr.Dataset({name: self._labelled(recovered[name], axes[name]) for name in axes})

    def _labelled(self, values: np.ndarray, axes: Axes) -> xr.DataArray:
        chains, draws = self.draws.shape
        coords = {"chain": np.arange(chains), "draw": np.arange(draws)}
        coords |= {dim: np.asarray(labels) for dim, labels in axes.items()}
        shape = [len(labels) for labels in coords.values()]
        return xr.DataArray(np.array(values).reshape(shape), coords, dims=list(coords))

    def _declared(self) -> xr.Dataset:
        values = self.draws.values
        return xr.Dataset({name: self._labelled(values[name], self._axes[name]) for name in values})

    def parameters(self) -> xr.Dataset:
        shown = {name: self._integrated[name] for name in self.setup.shown}
        return self._declared().assign(shown)

    def _elements(self) -> Iterator[tuple[Parameter, tuple[int, ...], str]]:
        for parameter in self._parameters:
            axes = list(self._axes[parameter.name].values())
            for index in np.ndindex(*map(len, axes)):
                labels = ", ".join(str(axis[at]) for axis, at in zip(axes, index, strict=True))
                yield parameter, index, f"{parameter.name}[{labels}]" if axes else parameter.name

    def priors(self) -> dict[str, str]:
        wording = {parameter.name: parameter.wording() for parameter in self._parameters}
        return {label: str(wording[each.name][index]) for each, index, label in self._elements()}

    @property
    def size(self) -> int:
        """The number of parameters that are not fixed."""
        sites = [site for each in self._parameters for site in each.sites]
        return sum(site.value.size for site in sites if site.prior is not None)

    def elements(self) -> dict[str, np.ndarray]:
        return {
            label: np.moveaxis(self.draws.values[each.name], (0, 1), (-2, -1))[index]
            for each, index, label in self._elements()
        }

    def chains(self) -> dict[str, np.ndarray]:
        if not self.draws.statistics:
            return {}
        values, suffix = self.elements(), f" of {self.runs.name}" if self.runs.name else ""
        return {
            label + suffix: values[label]
            for each, index, label in self._elements()
            if each.free()[index]
        }

    def convergence(self) -> Convergence | None:
        chains = self.chains()
        return diagnose(chains, self.draws.statistics["diverging"]) if chains else None

    def inference_groups(self) -> dict[str, xr.Dataset]:
        densities, _ = self._left_out(np.arange(self.draws.count), np.zeros(0, int))
        statistics = {
            name: self._labelled(each, {}) for name, each in self.draws.statistics.items()
        }
        return {
            "posterior": self._declared().assign(self._integrated),
            "sample_stats": xr.Dataset(statistics),
            "log_likelihood": xr.Dataset({"y": self._labelled(densities, {"run": self.runs.keys})}),
        }

    def to_tree(self) -> dict[str, Any]:
        return asdict(self.draws)
