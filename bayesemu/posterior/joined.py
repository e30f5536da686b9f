"""Independent posteriors of some cells each, as one posterior of them all."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from jax.tree_util import Partial

from bayesemu.data.runs import Runs
from bayesemu.inference.arviz_bridge import SAMPLES
from bayesemu.inference.convergence import Convergence, worst
from bayesemu.numerics.records import Array
from bayesemu.posterior.posterior import Block, Placed, Posterior, Traced


def _side_by_side(functions: list[Traced], order: Array, points: Array) -> tuple[Array, Array]:
    each = [function(points) for function in functions]
    blank = jnp.full((len(points), 1), jnp.nan)
    mean, variance = (jnp.hstack([*both, blank])[:, order] for both in zip(*each, strict=True))
    return mean, variance


class Joined(Posterior):
    """Cells that no piece has are predicted as NaN."""

    def __init__(self, runs: Runs, pieces: Sequence[Placed | None]) -> None:
        self.runs, self._attempted = runs, list(pieces)

    @property
    def pieces(self) -> list[Placed]:
        return [piece for piece in self._attempted if piece is not None]

    @property
    def _each(self) -> list[Posterior]:
        return [piece.posterior for piece in self.pieces]

    def mapped(self, change: Callable[[Posterior], Posterior | None]) -> "Joined":
        """With another posterior in the place of each piece, or with none."""
        changed = [
            piece and (own := change(piece.posterior)) and piece._replace(posterior=own)
            for piece in self._attempted
        ]
        return type(self)(self.runs, [each or None for each in changed])

    def holding(self, cells: np.ndarray | None) -> Iterator[tuple[Posterior, Any, np.ndarray]]:
        """The pieces with any of these cells: which of their own, and their places among these."""
        for _, own, posterior in self.pieces:
            if cells is None:
                yield posterior, None, own
                continue
            within = pd.Index(own).get_indexer(cells)
            if (places := np.flatnonzero(within >= 0)).size:
                yield posterior, within[places], places

    def moments(
        self, points: np.ndarray, noise: bool, cells: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        mean, sd = np.full((2, len(points), self.width if cells is None else cells.size), np.nan)
        for posterior, own, places in self.holding(cells):
            mean[:, places], sd[:, places] = self._piece_moments(posterior, points, noise, own)
        return mean, sd

    def _piece_moments(
        self, piece: Posterior, points: np.ndarray, noise: bool, cells: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        return piece.moments(points, noise, cells)

    def _piece_as_jax(
        self, piece: Posterior, noise: bool, cells: np.ndarray | None, draws: int | None
    ) -> Traced:
        return piece.as_jax(noise, cells, draws)

    def as_jax(
        self, noise: bool, cells: np.ndarray | None = None, draws: int | None = None
    ) -> Traced:
        posteriors, own, places = zip(*self.holding(cells), strict=True)
        wanted = np.arange(self.width if cells is None else cells.size)
        functions = [
            self._piece_as_jax(each, noise, at, draws)
            for each, at in zip(posteriors, own, strict=True)
        ]
        return Partial(_side_by_side, functions, pd.Index(np.hstack(places)).get_indexer(wanted))

    def mixtures(self, points: np.ndarray, noise: bool) -> Iterator[Block]:
        for _, cells, posterior in self.pieces:
            for block in posterior.mixtures(points, noise):
                yield block._replace(cells=cells[block.cells])

    def covariance(self, points: np.ndarray, noise: bool) -> np.ndarray:
        if np.array_equal(self.pieces[0].cells, np.arange(self.width)):
            return self.pieces[0].posterior.covariance(points, noise)
        total = np.zeros((len(points) * self.width,) * 2)
        for _, cells, posterior in self.pieces:
            places = (self.width * np.arange(len(points))[:, None] + cells).ravel()
            total[np.ix_(places, places)] = posterior.covariance(points, noise)
        return total

    def sample(
        self, points: np.ndarray, noise: bool, count: int, generator: np.random.Generator
    ) -> np.ndarray:
        values = np.full((count, len(points), self.width), np.nan)
        for _, cells, posterior in self.pieces:
            values[..., cells] = posterior.sample(points, noise, count, generator)
        return values

    def between_runs(self, points: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each piece's covariance between the points and its noise. Outputs weigh equally."""
        variance = np.ma.masked_invalid(self.runs.y).var(axis=0).filled(0)
        weights = np.zeros(self.width)
        for cells in self.runs.layout.by_output().values():
            weights[cells] = 1 / variance[cells].sum() if variance[cells].any() else 1
        each = []
        for _, cells, posterior in self.pieces:
            noisy, smooth = (posterior.moments(points, noise)[1] ** 2 for noise in (True, False))
            noise = np.nan_to_num(np.maximum(noisy - smooth, 0)) @ weights[cells]
            each.append((posterior.pooled_covariance(points, weights[cells]), noise))
        return each

    def leave_one_out(self) -> list[Block]:
        return [
            block._replace(rows=rows[block.rows], cells=cells[block.cells])
            for rows, cells, posterior in self.pieces
            for block in posterior.leave_one_out()
        ]

    @property
    def used(self) -> np.ndarray:
        """The rows that any piece was fitted to."""
        return np.unique(np.concatenate([piece.rows for piece in self.pieces]))

    def log_likelihood(self) -> float:
        return sum(each.log_likelihood() for each in self._each)

    def parameters(self) -> xr.Dataset:
        return join([each.parameters() for each in self._each], self.pieces)

    def priors(self) -> dict[str, str]:
        return self._by_subject([each.priors() for each in self._each])

    def elements(self) -> dict[str, np.ndarray]:
        return self._by_subject([each.elements() for each in self._each])

    def tables(self) -> dict[str, pd.DataFrame]:
        return self._by_subject([each.tables() for each in self._each])

    def _by_subject(self, found: list[dict[str, Any]]) -> dict[str, Any]:
        return {
            name + each.runs.subject: value
            for each, own in zip(self._each, found, strict=True)
            for name, value in own.items()
        }

    def chains(self) -> dict[str, np.ndarray]:
        return {name: values for each in self._each for name, values in each.chains().items()}

    def convergence(self) -> Convergence | None:
        return self._convergence

    @cached_property
    def _convergence(self) -> Convergence | None:
        return worst(each.convergence() for each in self._each)

    def remarks(self) -> list[str]:
        return [*dict.fromkeys(remark for each in self._each for remark in each.remarks())]

    def optimism(self) -> str:
        return max(each.optimism() for each in self._each)

    def is_tuned(self) -> bool:
        return any(each.is_tuned() for each in self._each)

    def inference_groups(self) -> dict[str, xr.Dataset]:
        groups = [each.inference_groups() for each in self._each]
        statistics = [each["sample_stats"] for each in groups if each["sample_stats"]]
        return {
            "posterior": join([each["posterior"] for each in groups], self.pieces),
            "sample_stats": _as_one_sampler(statistics) if statistics else xr.Dataset(),
        }

    def _placed(self, draws: Sequence[np.ndarray]) -> np.ndarray:
        """Each piece's draws of its runs, as draws of all."""
        values = np.full((len(draws[0]), *self.runs.y.shape), np.nan)
        for (rows, cells, _), own in zip(self.pieces, draws, strict=True):
            values[:, rows[:, None], cells] = own
        return values

    def left_out_draws(
        self, predicted: np.ndarray, generator: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        found = [each.left_out_draws(predicted, generator) for each in self._each]
        total = np.zeros((max(len(densities) for densities, _ in found), self.runs.count))
        for piece, (densities, _) in zip(self.pieces, found, strict=True):
            total[:, piece.rows] += densities
        return total, self._placed([draws for _, draws in found])

    def prior_draws(
        self, count: int, predicted: int, generator: np.random.Generator
    ) -> tuple[xr.Dataset, np.ndarray]:
        found = [each.prior_draws(count, predicted, generator) for each in self._each]
        parameters, draws = zip(*found, strict=True)
        return join(parameters, self.pieces), self._placed(draws)

    def to_tree(self) -> list[Any]:
        return [piece and piece.posterior.to_tree() for piece in self._attempted]


def join(datasets: Sequence[xr.Dataset], pieces: Sequence[Placed]) -> xr.Dataset:
    """One dataset for each piece, as one. What a piece lacks, such as a term, is NaN."""
    places = [piece.posterior.runs.place for piece in pieces]
    if not places[0]:
        return datasets[0]
    placed = [
        dataset.expand_dims({dim: labels[[at]].to_numpy() for dim, (labels, at) in place.items()})
        for dataset, place in zip(_same_draws(datasets), places, strict=True)
    ]
    if len(places[0]) == 1:
        whole = xr.concat(
            placed, next(iter(places[0])), join="outer", coords="minimal", compat="override"
        )
    else:
        whole = xr.merge(placed, join="outer", compat="no_conflicts")
    # An outer join sorts labels, so they are put back in the order in which they first appear.
    order = {
        dim: list(dict.fromkeys(label for each in placed for label in each.indexes.get(dim, ())))
        for dim in whole.indexes
        if dim not in SAMPLES
    }
    return whole.reindex(order).transpose(*SAMPLES, ..., missing_dims="ignore")


def _same_draws(datasets: Sequence[xr.Dataset]) -> list[xr.Dataset]:
    """A piece with nothing to sample has one draw, which stands for all."""
    most = max(datasets, key=lambda dataset: dataset.sizes.get("draw", 0))
    return [
        dataset.reindex({dim: most[dim] for dim in SAMPLES}, method="nearest")
        if 0 < dataset.sizes.get("draw", 0) < most.sizes.get("draw", 0)
        else dataset
        for dataset in datasets
    ]


def _as_one_sampler(statistics: Sequence[xr.Dataset]) -> xr.Dataset:
    """Independent samplers seen as one, because ArviZ expects each statistic by chain and draw."""
    stacked = xr.concat(statistics, "part")
    totals = stacked[["lp", "energy", "n_steps"]].sum("part")
    worst = stacked[["diverging", "tree_depth"]].max("part")
    return totals.assign(worst).assign(stacked[["acceptance_rate", "step_size"]].min("part"))
