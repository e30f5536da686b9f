"""Draws of a model's parameters, from its posterior and its prior, with their labels."""

from collections.abc import Iterator
from dataclasses import asdict, replace
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np
import xarray as xr
from numpyro import handlers

from bayesemu.compiled_code import compiled, compiled_plainly
from bayesemu.data.runs import Runs
from bayesemu.inference.convergence import Convergence, diagnose
from bayesemu.inference.target import trace_alone
from bayesemu.numerics.records import Array
from bayesemu.posterior import laplace
from bayesemu.posterior.fitting import Draws, assembled
from bayesemu.posterior.laplace import Linearised
from bayesemu.posterior.posterior import Posterior
from bayesemu.process.density import (
    Density,
    Setup,
    State,
    Values,
    condition,
    leave_one_out,
    summarise,
)
from bayesemu.process.parameters import Parameter, free_sites
from bayesemu.process.process import Marginals
from bayesemu.process.settings import Axes
from bayesemu.runtime import float64, in_threads

REPORTED_TIMES = 6


@compiled_plainly
def _prior_sites(density: Density, keys: Array) -> dict[str, Array]:
    def draw(key: Array) -> dict[str, Array]:
        trace = trace_alone(handlers.seed(density, key))
        return {site.name: trace[site.name]["value"] for site in free_sites(density.parameters)}

    return jax.vmap(draw)(keys)


@compiled_plainly
def _derived(density: Density, values: Values) -> dict[str, Array]:
    return jax.vmap(jax.vmap(density.derived))(values)


@compiled
def _prior_runs(density: Density, values: Values, key: Array) -> Array:
    return density.at(values).draw(key, 1)[0]


class ParameterDraws(Posterior):
    """What a posterior can say from its draws alone."""

    def __init__(self, runs: Runs, setup: Setup, draws: Draws, seed: int) -> None:
        self.runs, self.setup, self.draws, self._seed = runs, setup, draws, seed
        self._axes = {each.name: each.axes for each in setup.declarations}

    def __getstate__(self) -> dict[str, Any]:
        """Without what is computed when needed, since JAX would unpickle it in single precision."""
        return {name: each for name, each in vars(self).items() if not hasattr(type(self), name)}

    @cached_property
    @float64()
    def _as_fitted(self) -> Density:
        return jax.device_put(self.setup.density.without_priors().with_jitter(self.draws.jitter))

    @property
    def _plain(self) -> Density:
        """What predictions use, before any widening."""
        return self._as_fitted

    @cached_property
    @float64()
    def density(self) -> Density:
        runs = self._plain.runs
        return jax.device_put(replace(self._plain, runs=runs.widened(self.draws.widening) or runs))

    @property
    def _work(self) -> float:
        """That of a pass over all the draws, or over the directions from a mode."""
        passes = self.size if self.draws.normal else self.draws.count
        return passes * self.runs.count * self._plain.runs.work

    def _condition(self, values: Values) -> State:
        return condition.for_work(self._work)(self.density, values)

    def _leave_one_out(self, density: Density, values: Values) -> tuple[Marginals, np.ndarray]:
        return jax.device_get(leave_one_out.for_work(self._work)(density, values))

    def _stream(self, purpose: int) -> tuple[int, ...]:
        """Outputs that are fitted apart must not share one, or their draws would correlate."""
        return self._seed, purpose, *(at for _, at in self.runs.place.values())

    @cached_property
    def linearised(self) -> Linearised | None:
        if self.draws.normal is None:
            return None
        fitted = self.setup.density.with_jitter(self.draws.jitter)
        return Linearised(
            fitted,
            self.density,
            self.draws,
            self._stream(5),
            partial(self._leave_one_out, self._plain),
        )

    @property
    def _carried(self) -> Linearised | None:
        """If predictions carry the parameters' uncertainty by its slopes."""
        return self.linearised

    @property
    @float64()
    def reported(self) -> Draws:
        """Those that users see. Under Laplace's method, predictions do not use them."""
        return self.linearised.draws if self.linearised else self.draws

    def is_tuned(self) -> bool:
        return self.draws.count == 1 and self.size > 0

    def counted(self) -> np.ndarray:
        return self.setup.density.runs.counted()

    @cached_property
    def _integrated(self) -> xr.Dataset:
        """What the likelihood integrates out: a draw for each draw, or a point fit's mean."""
        time, cells = self.runs.layout.time, np.arange(self.width)
        axes = {name: dict(each) for name, each in self.setup.integrated.items()}
        by_time = [each for each in axes.values() if time in each]
        if time is not None and by_time and self.reported.count > 1:
            # Thousands of draws at hundreds of times would swamp both memory and ArviZ.
            varying = np.flatnonzero(np.ptp(self.runs.y, axis=0))
            cells = varying if varying.size else cells
            cells = cells[np.unique(np.linspace(0, cells.size - 1, REPORTED_TIMES).astype(int))]
            for each in by_time:
                each[time] = each[time][cells]

        solve = condition.for_work(self._work)

        def compute(index: int) -> Any:
            state = solve(self._as_fitted, self.draws.at(index))
            summary, derived = summarise(self._as_fitted, state, cells)
            return jax.tree.map(np.array, (summary.integrated, derived))

        each_draw = [compute(0), *in_threads(compute, range(1, self.draws.count))]
        generator = np.random.default_rng(self._stream(2))
        integrated, derived = jax.tree.map(lambda *leaves: np.stack(leaves), *each_draw)
        if self.linearised:  # What was integrated out is drawn as it is at the mode.
            integrated = jax.tree.map(lambda each: each.repeat(self.reported.count, 0), integrated)
            derived = _derived(self.density, self.reported.values) if derived else derived
        process = self.density.at(self.draws.at(0))
        recovered = process.recover(integrated, generator if self.reported.count > 1 else None)
        found = {
            name: self._labelled(derived[name], each) for name, each in self.setup.derived.items()
        }
        for name, each in axes.items():
            # A user's own function may have a site of the same name.
            taken = name in found or name in self._axes
            found[f"overall_{name}" if taken else name] = self._labelled(recovered[name], each)
        return xr.Dataset(found)

    def _labelled(self, values: np.ndarray, axes: Axes, shape: Any = None) -> xr.DataArray:
        chains, draws = shape or self.reported.shape
        coords = {"chain": np.arange(chains), "draw": np.arange(draws)}
        coords |= {dim: np.asarray(labels) for dim, labels in axes.items()}
        shape = [len(labels) for labels in coords.values()]
        return xr.DataArray(np.array(values).reshape(shape), coords, dims=list(coords))

    def _declared(self) -> xr.Dataset:
        values = self.reported.values
        return xr.Dataset({name: self._labelled(values[name], self._axes[name]) for name in values})

    def parameters(self) -> xr.Dataset:
        shown = {name: self._integrated[name] for name in (*self.setup.derived, *self.setup.shown)}
        return self._declared().assign(shown)

    def _elements(self) -> Iterator[tuple[Parameter, tuple[int, ...], str]]:
        for parameter in self.setup.density.parameters:
            axes = list(self._axes[parameter.name].values())
            for index in np.ndindex(*map(len, axes)):
                labels = ", ".join(str(axis[at]) for axis, at in zip(axes, index, strict=True))
                yield parameter, index, f"{parameter.name}[{labels}]" if axes else parameter.name

    def priors(self) -> dict[str, str]:
        wording = {
            parameter.name: parameter.wording() for parameter in self.setup.density.parameters
        }
        return {label: str(wording[each.name][index]) for each, index, label in self._elements()}

    @property
    def size(self) -> int:
        """The number of parameters that are not fixed."""
        return sum(site.value.size for site in free_sites(self.setup.density.parameters))

    def elements(self) -> dict[str, np.ndarray]:
        return {
            label: np.moveaxis(self.reported.values[each.name], (0, 1), (-2, -1))[index]
            for each, index, label in self._elements()
        }

    def chains(self) -> dict[str, np.ndarray]:
        if not self.reported.statistics:
            return {}
        values, suffix = self.elements(), f" of {self.runs.name}" if self.runs.name else ""
        return {
            label + suffix: values[label]
            for each, index, label in self._elements()
            if each.free()[index]
        }

    def convergence(self) -> Convergence | None:
        if self.linearised:
            return Convergence(
                1.0, "", float(laplace.CHAINS * laplace.DRAWS), "", 0, from_chains=False
            )
        chains = self.chains()
        return diagnose(chains, self.reported.statistics["diverging"]) if chains else None

    def inference_groups(self) -> dict[str, xr.Dataset]:
        statistics = {
            name: self._labelled(each, {}) for name, each in self.reported.statistics.items()
        }
        return {
            "posterior": self._declared().assign(self._integrated),
            "sample_stats": xr.Dataset(statistics),
        }

    def prior_draws(
        self, count: int, predicted: int, generator: np.random.Generator
    ) -> tuple[xr.Dataset, np.ndarray]:
        density = self.setup.density
        keys = generator.integers(2**32, size=(2, count, 2), dtype=np.uint32)
        sites = jax.device_get(_prior_sites(density, keys[0]))
        drawn = Draws(
            assembled(density, {name: each[None] for name, each in sites.items()}, (1, count))
        )

        draw = _prior_runs.for_work(predicted * self.runs.count * self._plain.runs.work)

        def simulate(index: int) -> np.ndarray:
            return np.asarray(draw(self.density, drawn.at(index), keys[1, index]))

        labelled = {
            name: self._labelled(each, self._axes[name], (1, count))
            for name, each in drawn.values.items()
        }
        return xr.Dataset(labelled), np.stack(
            [simulate(0), *in_threads(simulate, range(1, predicted))]
        )

    @float64()
    def to_tree(self) -> dict[str, Any]:
        tree = asdict(self.draws)
        if self.linearised:  # Finding them again would take factorisations for each parameter.
            tree["normal"] = self.linearised.normal | (
                self._carried.directions if self._carried else {}
            )
        return tree
