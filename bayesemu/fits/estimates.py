"""What is known of a posterior's parameters, with their labels."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesemu.data.runs import Runs
from bayesemu.errors import listing
from bayesemu.inference.arviz_bridge import SAMPLES
from bayesemu.inference.convergence import Convergence, worst


class Estimates(ABC):
    @abstractmethod
    def parameters(self) -> xr.Dataset:
        """Return the draws (chain, draw, ...) that users see."""

    @abstractmethod
    def priors(self) -> dict[str, str]:
        """Return the prior of each element of each parameter, in words and by its label."""

    @abstractmethod
    def elements(self, free: bool = False) -> dict[str, np.ndarray]:
        """Return the draws (chain, draw) of each element, or of those that are `free`."""

    @abstractmethod
    def convergence(self) -> Convergence | None: ...

    def pareto_k(self) -> float:
        """Return the Pareto k of Laplace's approximation, which takes many evaluations."""
        return np.nan

    def uninformed(self) -> list[str]:
        """Name the elements that the runs leave about as wide as their priors."""
        return []

    @abstractmethod
    def groups(self) -> dict[str, xr.Dataset]:
        """Return ArviZ's posterior and sample_stats."""


@dataclass(frozen=True, eq=False)
class JoinedEstimates(Estimates):
    pieces: Sequence[tuple[Runs, Estimates]]

    def parameters(self) -> xr.Dataset:
        return self._join([estimates.parameters() for _, estimates in self.pieces])

    def priors(self) -> dict[str, str]:
        return by_subject((runs, estimates.priors()) for runs, estimates in self.pieces)

    def elements(self, free: bool = False) -> dict[str, np.ndarray]:
        return by_subject((runs, estimates.elements(free)) for runs, estimates in self.pieces)

    def convergence(self) -> Convergence | None:
        return self._convergence

    @cached_property
    def _convergence(self) -> Convergence | None:
        return worst(estimates.convergence() for _, estimates in self.pieces)

    def pareto_k(self) -> float:
        return float(np.fmax.reduce([estimates.pareto_k() for _, estimates in self.pieces]))

    def uninformed(self) -> list[str]:
        if len(self.pieces) == 1:
            return self.pieces[0][1].uninformed()
        return [name + runs.subject for runs, own in self.pieces for name in own.uninformed()]

    def groups(self) -> dict[str, xr.Dataset]:
        each = [estimates.groups() for _, estimates in self.pieces]
        statistics = [groups["sample_stats"] for groups in each if groups["sample_stats"]]
        sample_stats = _as_one_sampler(statistics) if statistics else xr.Dataset()
        posterior = self._join([groups["posterior"] for groups in each])
        return {"posterior": posterior, "sample_stats": sample_stats}

    def _join(self, datasets: list[xr.Dataset]) -> xr.Dataset:
        return join(datasets, [runs for runs, _ in self.pieces])


@dataclass(frozen=True, eq=False)
class StackedEstimates(Estimates):
    """The parameters are those of one member, but predictions rest on the chains of all."""

    leader: Estimates
    members: Sequence[Estimates]

    def parameters(self) -> xr.Dataset:
        return self.leader.parameters()

    def priors(self) -> dict[str, str]:
        return self.leader.priors()

    def elements(self, free: bool = False) -> dict[str, np.ndarray]:
        return self.leader.elements(free)

    def convergence(self) -> Convergence | None:
        return self.leader.convergence() and worst(each.convergence() for each in self.members)

    def pareto_k(self) -> float:
        return self.leader.pareto_k()

    def uninformed(self) -> list[str]:
        return self.leader.uninformed()

    def groups(self) -> dict[str, xr.Dataset]:
        return self.leader.groups()


def of_uninformed(estimates: Estimates) -> str:
    """Name the parameters that the runs do not identify (Domingo 2019, 2.8.2)."""
    if not (names := estimates.uninformed()):
        return ""
    return f"About as wide as in the prior, so hardly learned from the runs: {listing(names)}."


def by_subject(pieces: Iterable[tuple[Runs, Mapping[str, Any]]]) -> dict[str, Any]:
    return {name + runs.subject: value for runs, named in pieces for name, value in named.items()}


def join(datasets: Sequence[xr.Dataset], pieces: Sequence[Runs]) -> xr.Dataset:
    """Join a dataset for each piece into one. What a piece lacks, such as a term, is NaN."""
    places = [runs.place for runs in pieces]
    if not places[0]:
        return datasets[0]
    placed = [*map(_placed, _same_draws(datasets), places)]
    if len(places[0]) == 1:
        along = next(iter(places[0]))
        whole = xr.concat(placed, along, join="outer", coords="minimal", compat="override")
    else:
        whole = xr.merge(placed, join="outer", compat="no_conflicts")
    # An outer join sorts labels, so they are put back in the order in which they first appear.
    order = {
        dim: list(dict.fromkeys(label for each in placed for label in each.indexes.get(dim, ())))
        for dim in whole.indexes
        if dim not in SAMPLES
    }
    return whole.reindex(order).transpose(*SAMPLES, ..., missing_dims="ignore")


def _placed(dataset: xr.Dataset, place: Mapping[str, tuple[pd.Index, int]]) -> xr.Dataset:
    """Components that some outputs share have no place, and stand beside the other outputs."""
    if place:
        return dataset.expand_dims({dim: own[[at]].to_numpy() for dim, (own, at) in place.items()})
    if "component" not in dataset.dims:
        return dataset.expand_dims(output=["components"])
    names = [f"component {number}" for number in dataset["component"].values]
    return dataset.rename(component="output").assign_coords(output=names)


def fewest_draws(counts: Iterable[int]) -> int:
    """Laplace's method gives a large piece fewer draws, so the other pieces are cut to as many.

    A piece with nothing to sample has one draw, which stands for all.
    """
    return min((count for count in counts if count > 1), default=1)


def _same_draws(datasets: Sequence[xr.Dataset]) -> list[xr.Dataset]:
    counts = [dataset.sizes.get("draw", 0) for dataset in datasets]
    if (fewest := fewest_draws(counts)) == 1:
        return [*datasets]
    common = {dim: datasets[counts.index(fewest)][dim] for dim in SAMPLES}
    return [
        dataset if count in (0, fewest) else dataset.reindex(common, method="nearest")
        for dataset, count in zip(datasets, counts, strict=True)
    ]


def _as_one_sampler(statistics: Sequence[xr.Dataset]) -> xr.Dataset:
    """Report independent samplers as one, since ArviZ expects each statistic by chain and draw."""
    stacked = xr.concat(statistics, "part")
    if "lp" not in stacked:  # A user's own chains bring only their divergences.
        return stacked.max("part")
    totals = stacked[["lp", "energy", "n_steps"]].sum("part", skipna=False)
    greatest = stacked[["diverging", "tree_depth"]].max("part")
    least = stacked[["acceptance_rate", "step_size"]].min("part", skipna=False)
    return totals.assign(greatest).assign(least)
