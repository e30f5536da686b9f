"""A weighted mixture of posteriors of the same cells."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from jax.tree_util import Partial

from bayesemu.data.runs import Runs
from bayesemu.numerics.mixture import Distribution
from bayesemu.numerics.records import Array
from bayesemu.numerics.shapes import Stacked, distribution_to_tree, mixed_moments
from bayesemu.posterior.posterior import Block, Derived, Part, Posterior, Traced


def _mixed(weights: Array, members: list[Traced], points: Array) -> tuple[Array, Array]:
    return mixed_moments(weights, [member(points) for member in members])


def _mixed_cells(weights: Array, members: list[Traced], points: Array) -> tuple[Array, Array]:
    means, within = (
        jnp.stack(both) for both in zip(*(each(points) for each in members), strict=True)
    )
    gaps = means - (mean := jnp.tensordot(weights, means, 1))
    return mean, jnp.tensordot(weights, within + gaps[..., None] * gaps[..., None, :], 1)


class StackedPosterior(Derived):
    """Its parameters are those of its heaviest member. Members that were dropped are None."""

    def __init__(
        self,
        runs: Runs,
        members: Sequence[Posterior | None],
        weights: np.ndarray,
        held_out: Sequence[Distribution | None],
        scores: np.ndarray,
        names: Sequence[str],
    ) -> None:
        self.runs, self.members, self.weights, self.scores = runs, members, weights, scores
        self._held_out, self.names = held_out, names
        self._kept = [each for each in members if each is not None]
        self._shares = weights[weights > 0]
        self.inner = self._kept[self._shares.argmax()]

    def parts(self) -> list[Part]:
        return [
            part._replace(weight=share * part.weight)
            for share, member in zip(self._shares, self._kept, strict=True)
            for part in member.parts()
        ]

    def moments(
        self, points: np.ndarray, noise: bool, cells: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        each = [member.moments(points, noise, cells) for member in self._kept]
        mean, variance = mixed_moments(self._shares, [(mean, sd**2) for mean, sd in each])
        return mean, np.sqrt(variance)

    def as_jax(
        self, noise: bool, cells: np.ndarray | None = None, draws: int | None = None
    ) -> Traced:
        return Partial(
            _mixed, self._shares, [each.as_jax(noise, cells, draws) for each in self._kept]
        )

    def between_cells(self, noise: bool) -> Traced:
        return Partial(
            _mixed_cells, self._shares, [each.between_cells(noise) for each in self._kept]
        )

    def mixtures(self, points: np.ndarray, noise: bool) -> Iterator[Block]:
        # Members have chunks of their own sizes. The least serves for all.
        first = [next(each.mixtures(points, noise)) for each in self._kept]
        size = min(block.rows.size for block in first)
        if size == len(points):
            yield first[0]._replace(mixture=Stacked([each.mixture for each in first], self._shares))
            return
        for rows in np.split(np.arange(len(points)), range(size, len(points), size)):
            each = [next(member.mixtures(points[rows], noise)).mixture for member in self._kept]
            yield Block(rows, np.arange(self.width), Stacked(each, self._shares))

    def _gaps(self, points: np.ndarray, noise: bool) -> np.ndarray:
        """(members, points, cells): each mean less that of all, times the root of its weight."""
        means = np.nan_to_num([each.moments(points, noise)[0] for each in self._kept])
        means -= means[0].copy()
        return np.asarray(
            (means - np.tensordot(self._shares, means, 1)) * np.sqrt(self._shares)[:, None, None]
        )

    def _average(self, each: Iterator[np.ndarray]) -> np.ndarray:
        return np.asarray(sum(share * one for share, one in zip(self._shares, each, strict=True)))

    def covariance(self, points: np.ndarray, noise: bool) -> np.ndarray:
        gaps = self._gaps(points, noise).reshape(len(self._kept), -1)
        return self._average(each.covariance(points, noise) for each in self._kept) + gaps.T @ gaps

    def covariance_by_cell(self, points: np.ndarray) -> np.ndarray:
        gaps = self._gaps(points, True)
        within = self._average(each.covariance_by_cell(points) for each in self._kept)
        return np.asarray(within + np.einsum("mpc,mqc->cpq", gaps, gaps))

    def pooled_covariance(self, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return self._average(each.pooled_covariance(points, weights) for each in self._kept)

    def sample(
        self, points: np.ndarray, noise: bool, count: int, generator: np.random.Generator
    ) -> np.ndarray:
        chosen = generator.choice(len(self._kept), count, p=self._shares)
        values = np.empty((count, len(points), self.width))
        for at, repeats in zip(*np.unique(chosen, return_counts=True), strict=True):
            values[chosen == at] = self._kept[at].sample(points, noise, repeats, generator)
        return values

    def leave_one_out(self) -> list[Block]:
        """From the folds, or else from members that one run hardly tunes. Nothing is reweighted."""
        each = [one for one in self._held_out if one is not None]
        each = each or [member.leave_one_out()[0].mixture for member in self._kept]
        mixture = Stacked(each, self._shares)
        return [
            Block(
                np.arange(self.runs.count),
                np.arange(self.width),
                mixture,
                np.zeros(self.runs.count),
            )
        ]

    def is_tuned(self) -> bool:
        return False

    def optimism(self) -> str:
        return ""

    def error_correlation(self, rows: np.ndarray) -> np.ndarray:
        return self._average(each.error_correlation(rows) for each in self._kept)

    def counted(self) -> np.ndarray:
        return self.inner.counted()

    def log_likelihood(self) -> float:
        return self.inner.log_likelihood()

    def left_out_draws(
        self, predicted: np.ndarray, generator: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        return self.inner.left_out_draws(predicted, generator)

    def prior_draws(
        self, count: int, predicted: int, generator: np.random.Generator
    ) -> tuple[xr.Dataset, np.ndarray]:
        return self.inner.prior_draws(count, predicted, generator)

    def remarks(self) -> list[str]:
        return [*dict.fromkeys(remark for each in self._kept for remark in each.remarks())]

    def tables(self) -> dict[str, pd.DataFrame]:
        table = pd.DataFrame(
            {"weight": self.weights, "log_density": self.scores},
            pd.Index(self.names, name="model"),
        )
        return {"Members of the stack": table} | self.inner.tables()

    def to_tree(self) -> dict[str, Any]:
        return {
            "members": [each and each.to_tree() for each in self.members],
            "held_out": [each and distribution_to_tree(each) for each in self._held_out],
            "weights": self.weights,
            "scores": self.scores,
        }
