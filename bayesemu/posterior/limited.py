"""A whole ensemble's posterior, with its predictions held within the outputs' limits.

Its pieces are fitted to the runs as they are, and know nothing of the limits.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax.tree_util import Partial

from bayesemu.data.runs import Runs
from bayesemu.numerics.clipping import Clipped, clipped_moments
from bayesemu.numerics.records import Array
from bayesemu.numerics.shapes import mixed_moments
from bayesemu.posterior.joined import Joined
from bayesemu.posterior.posterior import Block, Placed, Posterior, Traced


def joined(runs: Runs, pieces: Sequence[Placed | None]) -> Joined:
    return (Limited if runs.limits else Joined)(runs, pieces)


@dataclass(frozen=True)
class _Mixing:
    of_logarithms: tuple[bool, ...]
    library: Any

    def __call__(self, functions: list[Traced], weights: Array, ends: Array, points: Array) -> Any:
        pairs = zip(functions, self.of_logarithms, strict=True)
        return mixed_moments(
            weights,
            [clipped_moments(*each(points), ends, logs, self.library) for each, logs in pairs],
        )


def _with_variance(posterior: Posterior, noise: bool, cells: Any, points: Any) -> Any:
    mean, sd = posterior.moments(points, noise, cells)
    return mean, sd**2


class Limited(Joined):
    def _ends(self, piece: Posterior, cells: np.ndarray | None) -> np.ndarray:
        own = next(each.cells for each in self.pieces if each.posterior is piece)
        return self.runs.ends()[:, own if cells is None else own[cells]]

    def _piece_moments(
        self, piece: Posterior, points: np.ndarray, noise: bool, cells: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        weights, parts, logs = zip(*piece.parts(), strict=True)
        functions: Any = [partial(_with_variance, each, noise, cells) for each in parts]
        mean, variance = _Mixing(logs, np)(
            functions, np.array(weights), self._ends(piece, cells), points
        )
        return np.clip(mean, *self._ends(piece, cells)), np.sqrt(variance)

    def _piece_as_jax(
        self, piece: Posterior, noise: bool, cells: np.ndarray | None, draws: int | None
    ) -> Traced:
        weights, parts, logs = zip(*piece.parts(), strict=True)
        functions = [each.as_jax(noise, cells, draws) for each in parts]
        return Partial(_Mixing(logs, jnp), functions, np.array(weights), self._ends(piece, cells))

    def _clipped(self, block: Block) -> Block:
        ends = self.runs.ends()[:, block.cells]
        return (
            block._replace(mixture=Clipped(block.mixture, ends))
            if np.isfinite(ends).any()
            else block
        )

    def mixtures(self, points: np.ndarray, noise: bool) -> Iterator[Block]:
        return map(self._clipped, super().mixtures(points, noise))

    def leave_one_out(self) -> list[Block]:
        return [*map(self._clipped, super().leave_one_out())]

    def covariance(self, points: np.ndarray, noise: bool) -> np.ndarray:
        """With the correlations that it has without the limits."""
        matrix = np.array(super().covariance(points, noise))
        change = np.nan_to_num(self.moments(points, noise)[1].ravel()) / np.sqrt(
            matrix.diagonal() + 1e-300
        )
        matrix *= change
        matrix *= change[:, None]
        return matrix

    def sample(
        self, points: np.ndarray, noise: bool, count: int, generator: np.random.Generator
    ) -> np.ndarray:
        return np.asarray(
            np.clip(super().sample(points, noise, count, generator), *self.runs.ends())
        )

    def left_out_draws(
        self, predicted: np.ndarray, generator: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        densities, draws = super().left_out_draws(predicted, generator)
        return densities, np.clip(draws, *self.runs.ends())

    def prior_draws(
        self, count: int, predicted: int, generator: np.random.Generator
    ) -> tuple[xr.Dataset, np.ndarray]:
        parameters, draws = super().prior_draws(count, predicted, generator)
        return parameters, np.clip(draws, *self.runs.ends())

    def remarks(self) -> list[str]:
        def words(name: str, low: float, high: float) -> str:
            span = (
                f"at least {low:g}"
                if high == np.inf
                else f"at most {high:g}"
                if low == -np.inf
                else f"from {low:g} to {high:g}"
            )
            return f"{span} for {name}" if name else span

        kept = "; ".join(words(name, *ends) for name, ends in self.runs.limits.items())
        return [*super().remarks(), f"Predictions keep within limits: {kept}."]
