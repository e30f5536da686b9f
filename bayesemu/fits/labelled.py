"""A fit's parameters with their labels, and what its likelihood integrated out."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from jax.tree_util import Partial

from bayesemu.fits.estimates import Estimates
from bayesemu.fits.fit import Draws, Fit
from bayesemu.fits.prior import PRIOR_DRAWS, from_prior, is_as_wide
from bayesemu.inference.convergence import Convergence
from bayesemu.numerics.keys import key_words
from bayesemu.numerics.records import Array
from bayesemu.process.density import Density, Setup, Values
from bayesemu.process.settings import Axes
from bayesemu.runtime import float64

REPORTED_TIMES = 6


def _summary(cells: Array, density: Density, values: Values) -> tuple[Any, dict[str, Array]]:
    """Return what was integrated out, and the function's deterministic sites."""
    process = density.at(values)
    return process.summarise(process.condition(), cells).integrated, density.derived(values)


def _labelled(values: np.ndarray, axes: Axes, shape: tuple[int, ...]) -> xr.DataArray:
    coords = {"chain": np.arange(shape[0]), "draw": np.arange(shape[1])}
    coords |= {dim: np.asarray(labels) for dim, labels in axes.items()}
    sizes = [len(labels) for labels in coords.values()]
    return xr.DataArray(np.array(values).reshape(sizes), coords, dims=list(coords))


def label_draws(draws: Draws, setup: Setup) -> xr.Dataset:
    axes = {name: each.axes for name, each in setup.declarations.items()}
    named = {name: _labelled(each, axes[name], draws.shape) for name, each in draws.values.items()}
    return xr.Dataset(named)


class _Element(NamedTuple):
    name: str  # Of its parameter.
    position: tuple[int, ...]
    place: str  # Its labels along the parameter's axes.
    free: bool

    @property
    def label(self) -> str:
        return f"{self.name}[{self.place}]" if self.position else self.name

    def of(self, draws: np.ndarray) -> np.ndarray:
        return np.moveaxis(draws, (0, 1), (-2, -1))[self.position]


def _elements(setup: Setup, once: bool = False) -> Iterator[_Element]:
    """Yield each scalar of each parameter. With `once`, tied scalars are yielded only once."""
    for parameter in setup.density.parameters:
        axes = list(setup.declarations[parameter.name].axes.values())
        free = parameter.free()
        groups: dict[Any, dict[tuple[int, ...], str]] = {}
        for index in np.ndindex(*map(len, axes)):
            tie = int(parameter.order[index]) if once and parameter.order is not None else index
            place = ", ".join(str(axis[at]) for axis, at in zip(axes, index, strict=True))
            groups.setdefault(tie, {})[index] = place
        for places in groups.values():
            first = next(iter(places))
            yield _Element(parameter.name, first, " & ".join(places.values()), bool(free[first]))


def with_logarithms(draws: xr.Dataset, setup: Setup) -> xr.Dataset:
    """Add `log_` versions of what is positive, since heavy tails swamp ArviZ's plots and means."""
    distinct = [*_elements(setup, once=True)]
    logarithms = {}
    for name in setup.positive:
        if name not in draws or f"log_{name}" in draws:
            continue
        values = draws[name]
        own = [each for each in distinct if each.name == name]
        if own and not any(each.free for each in own):
            continue
        if 0 < len(own) < values[0, 0].size:
            groups = {f"{name}_group": pd.Index([each.place for each in own])}
            tied = np.stack([each.of(values.values) for each in own], axis=-1)
            values = _labelled(tied, groups, values.shape)
        logarithms[f"log_{name}"] = np.log(values.where(values > 0))
    return draws.assign(logarithms)


@dataclass(frozen=True, eq=False)
class FitEstimates(Estimates):
    fit: Fit

    @property
    def _setup(self) -> Setup:
        return self.fit.algebra.setup

    def parameters(self) -> xr.Dataset:
        shown = {name: self._recovered[name] for name in (*self._setup.derived, *self._setup.shown)}
        return label_draws(self.fit.reported, self._setup).assign(shown)

    def priors(self) -> dict[str, str]:
        wording = {each.name: each.wording() for each in self._setup.density.parameters}
        return {
            each.label: str(wording[each.name][each.position]) for each in _elements(self._setup)
        }

    def elements(self, free: bool = False) -> dict[str, np.ndarray]:
        return self._by_element(self.fit.reported, free)

    def _by_element(self, draws: Draws, free: bool) -> dict[str, np.ndarray]:
        chosen = _elements(self._setup, once=free)
        return {
            each.label: each.of(draws.values[each.name]) for each in chosen if each.free or not free
        }

    def uninformed(self) -> list[str]:
        return self._uninformed

    @cached_property
    @float64()
    def _uninformed(self) -> list[str]:
        if self.fit.reported.count == 1:
            return []
        keys = key_words(np.random.default_rng(0), PRIOR_DRAWS)
        try:
            prior = self._by_element(from_prior(self._setup.density, keys), free=True)
        except NotImplementedError:  # An improper prior has no width.
            return []
        found = self.elements(free=True).items()
        return [label for label, draws in found if is_as_wide(draws, prior[label])]

    def convergence(self) -> Convergence | None:
        output = self.fit.algebra.runs.name
        suffix = f" of {output}" if output else ""
        return self.fit.convergence(
            lambda: {label + suffix: draws for label, draws in self.elements(free=True).items()}
        )

    def pareto_k(self) -> float:
        return self.fit.pareto_k()

    def groups(self) -> dict[str, xr.Dataset]:
        reported = self.fit.reported
        stated = self.fit.sample_stats().items()
        statistics = {name: _labelled(values, {}, reported.shape) for name, values in stated}
        posterior = label_draws(reported, self._setup).assign(self._recovered)
        if reported.count > 1:
            posterior = with_logarithms(posterior, self._setup)
        return {"posterior": posterior, "sample_stats": xr.Dataset(statistics)}

    def _reported_cells(self) -> tuple[np.ndarray, dict[str, Axes]]:
        """Thousands of draws at hundreds of times would swamp both memory and ArviZ."""
        runs = self.fit.algebra.runs
        time = runs.layout.time
        cells = np.arange(runs.width)
        axes: dict[str, Any] = {name: dict(each) for name, each in self._setup.integrated.items()}
        by_time = [each for each in axes.values() if time in each]
        if by_time and self.fit.reported.count > 1:
            varying = np.flatnonzero(np.ptp(runs.y, axis=0))
            cells = varying if varying.size else cells
            cells = cells[np.unique(np.linspace(0, cells.size - 1, REPORTED_TIMES).astype(int))]
            for each in by_time:
                each[time] = each[time][cells]
        return cells, axes

    @cached_property
    @float64()
    def _recovered(self) -> xr.Dataset:
        """Draw what the likelihood integrates out, or give a point fit's mean of it."""
        fit = self.fit
        reported = fit.reported
        cells, axes = self._reported_cells()
        integrated, derived = fit.at_reported(Partial(_summary, cells))
        generator = np.random.default_rng(fit.stream(2)) if reported.count > 1 else None
        recovered = fit.algebra.fitted.at(fit.draws.at(0)).recover(integrated, generator)
        derived_axes = self._setup.derived
        found = {
            name: _labelled(derived[name], derived_axes[name], reported.shape)
            for name in derived_axes
        }
        for name, own in axes.items():
            # A user's own function may have a site of the same name.
            taken = name in found or name in self._setup.declarations
            label = f"overall_{name}" if taken else name
            found[label] = _labelled(recovered[name], own, reported.shape)
        return xr.Dataset(found)
