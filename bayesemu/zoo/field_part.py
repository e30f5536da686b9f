"""A field as its mean, plus emulated scores times patterns, plus what the patterns leave out.

Patterns and left-out residuals are combinations of the training runs. The same coefficients
therefore serve for anything linear in the field, such as its values at sites.
"""

from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
import xarray as xr

from bayesemu.data.pca import centred
from bayesemu.data.runs import Runs
from bayesemu.emulator import combine
from bayesemu.emulator.emulator import Emulator
from bayesemu.emulator.kriging import heavy_tails
from bayesemu.emulator.part import LeftOut, Part
from bayesemu.errors import InputError
from bayesemu.inference.convergence import Convergence
from bayesemu.numerics import gaussian
from bayesemu.numerics.mixture import Mixture, variance_factor
from bayesemu.numerics.records import Array

MOST_COVARIANCE_CELLS = 1000
CHUNK_VALUES = 2**21


@dataclass(frozen=True)
class Coefficients:
    loadings: np.ndarray  # (components, runs): they make the patterns.
    left_out: np.ndarray  # (runs, runs): they make each run's residual from the others' patterns.
    shared_lengthscale: np.ndarray | None
    inflation: float = 1.0  # Of every variance.
    freedom: float = np.inf


class FieldPart(Part):
    def __init__(self, runs: Runs, scores: Emulator, coefficients: Coefficients) -> None:
        self.runs, self.scores, self.coefficients = runs, scores, coefficients
        self.mean, departures = centred(runs.y)
        self.patterns = coefficients.loadings @ departures
        self.residuals = coefficients.left_out @ departures
        self.truncation = np.einsum("rc,rc->c", self.residuals, self.residuals) / runs.count

    def _spread(self, own: Array, cells: np.ndarray, library: Any = np) -> Any:
        """The cells' variances from some scores' (points, scores), or covariances at each point."""
        patterns = self.patterns[cells]
        if own.ndim == 2:
            return own @ patterns**2
        return library.maximum(library.einsum("pjc,jc->pc", own @ patterns, patterns), 0)

    def _moments(
        self, each: list[tuple[Array, Array]], noise: bool, library: Any
    ) -> tuple[Any, Any]:
        """The mean and the variance, from those of each piece of the scores."""
        mean, variance = self.mean, noise * self.truncation + 0 * self.mean
        pieces = self.scores._pieces
        if pieces[0].cells.size == 1:  # One product for all, and not one for each.
            means, variances = zip(*each, strict=True)
            each = [(library.hstack(means), library.hstack(variances))]
        cells = np.concatenate([piece.cells for piece in pieces])
        ((centre, spread),) = each
        variance = variance + self._spread(spread, cells, library)
        return mean + centre @ self.patterns[cells], self.coefficients.inflation * variance

    def moments(self, points: np.ndarray, noise: bool) -> tuple[np.ndarray, np.ndarray]:
        each: list[tuple[Array, Array]] = []
        for _, cells, part in self.scores._pieces:
            if cells.size > 1:
                each.append(part.joint_moments(points, noise))
            else:
                mean, sd = part.moments(points, noise)
                each.append((mean, sd**2))
        mean, variance = self._moments(each, noise, np)
        return mean, np.sqrt(variance)

    def as_jax(self, noise: bool) -> Callable[[Array], tuple[Array, Array]]:
        functions = [
            part.as_jax(noise) if cells.size == 1 else part.joint_as_jax(noise)
            for _, cells, part in self.scores._pieces
        ]
        return lambda points: self._moments([each(points) for each in functions], noise, jnp)

    def _mixture(self, mean: np.ndarray, sd: np.ndarray) -> Mixture:
        freedom = self.coefficients.freedom
        return Mixture(
            mean[None], sd[None] / np.sqrt(variance_factor(freedom)), freedom, np.ones(())
        )

    def mixtures(self, points: np.ndarray, noise: bool) -> Iterator[Mixture]:
        size = max(CHUNK_VALUES // self.patterns.size * 8, 4)
        for start in range(0, len(points), size):
            yield self._mixture(*self.moments(points[start : start + size], noise))

    def exact_freedom(self) -> float:
        return self.coefficients.freedom

    def _blocks(self, points: np.ndarray, noise: bool) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each piece's patterns, and its scores' covariance (points, scores, points, scores)."""
        for _, cells, part in self.scores._pieces:
            matrix = self.coefficients.inflation * part.covariance(points, noise)
            yield self.patterns[cells], matrix.reshape((len(points), cells.size) * 2)

    def covariance(self, points: np.ndarray, noise: bool) -> np.ndarray:
        cells = self.mean.size
        total = np.zeros((len(points), cells) * 2)
        for patterns, block in self._blocks(points, noise):
            total += np.einsum("pjqk,jc,kd->pcqd", block, patterns, patterns, optimize=True)
        left = self.coefficients.inflation * self.residuals.T @ self.residuals / self.runs.count
        for point in range(len(points) * noise):
            total[point, :, point] += left
        return total.reshape(len(points) * cells, -1)

    def check_covariance(self) -> None:
        if self.mean.size > MOST_COVARIANCE_CELLS:
            raise InputError(
                f"A covariance between {self.mean.size:,} cells would need "
                f"{8 * self.mean.size**2 / 2**30:.2g} GB for one run, and is formed for at most "
                f"{MOST_COVARIANCE_CELLS:,}. Use `sample` for joint draws, or `at` for sites."
            )

    def covariance_by_cell(self, points: np.ndarray) -> np.ndarray:
        total = self.coefficients.inflation * self.truncation[:, None, None] * np.eye(len(points))
        for patterns, block in self._blocks(points, True):
            total += np.tensordot(patterns[:, None] * patterns, block, ([0, 1], [1, 3]))
        return np.asarray(total)

    def pooled_covariance(self, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
        sizes = self.coefficients.inflation * self.patterns**2 @ weights
        each = [
            part.pooled_covariance(points, sizes[cells]) for _, cells, part in self.scores._pieces
        ]
        return np.asarray(np.sum(each, axis=0))

    def sample(
        self, points: np.ndarray, noise: bool, count: int, generator: np.random.Generator
    ) -> np.ndarray:
        drawn, patterns = [], []
        for own, block in self._blocks(points, noise):
            size = len(points) * len(own)
            normal = generator.standard_normal((count, size, 1))
            drawn.append(
                gaussian.correlate(block.reshape(size, size), normal).reshape(
                    count, len(points), -1
                )
            )
            patterns.append(own)
        if noise:
            sd = np.sqrt(self.coefficients.inflation / self.runs.count)
            drawn.append(sd * generator.standard_normal((count, len(points), self.runs.count)))
            patterns.append(self.residuals)
        freedom = self.coefficients.freedom
        tails = heavy_tails(freedom, (count, 1, 1), generator) / np.sqrt(variance_factor(freedom))
        values = np.tensordot(tails * np.concatenate(drawn, axis=-1), np.concatenate(patterns), 1)
        values += self.moments(points, noise)[0]
        return values

    @cached_property
    def _left_out_scores(self) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """The scores' errors and variances (runs, components), and each run's worst Pareto k."""
        errors, variances = np.zeros((2, self.runs.count, len(self.patterns)))
        pareto_k = []
        for _, cells, part in self.scores._pieces:
            left_out = part.leave_one_out()
            mean, sd = left_out.mixture.moments()
            errors[:, cells], variances[:, cells] = part.runs.y - mean, sd**2
            pareto_k += [] if left_out.pareto_k is None else [left_out.pareto_k]
        return errors, variances, np.max(pareto_k, axis=0) if pareto_k else None

    def left_out_errors(self, cells: Any = slice(None)) -> tuple[np.ndarray, np.ndarray]:
        """Errors and their sds (runs, cells), with each run out of the patterns and the scores."""
        errors, variances, _ = self._left_out_scores
        patterns, residuals, count = (
            self.patterns[:, cells],
            self.residuals[:, cells],
            self.runs.count,
        )
        others = np.maximum(count * self.truncation[cells] - residuals**2, 0) / (count - 1)
        variance = self.coefficients.inflation * (variances @ patterns**2 + others)
        return errors @ patterns + residuals, np.sqrt(variance + 0 * self.mean[cells])

    def leave_one_out(self) -> LeftOut:
        errors, sd = self.left_out_errors()
        return LeftOut(self._mixture(self.runs.y - errors, sd), self._left_out_scores[2])

    def corrected(self, inflation: float, freedom: float) -> "FieldPart":
        self.coefficients = replace(self.coefficients, inflation=inflation, freedom=freedom)
        return self

    def error_correlation(self) -> np.ndarray:
        sizes = self._left_out_scores[1].mean(axis=0) * (self.patterns**2).sum(axis=1)
        total = (self.truncation.sum() + 1e-300) * np.eye(self.runs.count)
        for _, cells, part in self.scores._pieces:
            total += sizes[cells].sum() * part.error_correlation()
        return np.asarray(total / total[0, 0])

    def log_likelihood(self) -> float:
        return self.scores.log_likelihood

    def parameters(self) -> xr.Dataset:
        return self.scores.parameters

    def priors(self) -> dict[str, str]:
        return self.scores.priors

    def elements(self) -> dict[str, np.ndarray]:
        parts = [piece.part for piece in self.scores._pieces]
        return {
            name + part.runs.subject: each
            for part in parts
            for name, each in part.elements().items()
        }

    def chains(self) -> dict[str, np.ndarray]:
        every = [piece.part.chains() for piece in self.scores._pieces]
        return {name + self.runs.subject: each for chains in every for name, each in chains.items()}

    def convergence(self) -> Convergence | None:
        return self.scores.convergence

    def inference_groups(self) -> dict[str, xr.Dataset]:
        groups = combine.inference_groups(self.scores._runs, self.scores._pieces, apart=False)
        return {"sample_stats": xr.Dataset()} | groups

    def to_tree(self) -> dict[str, Any]:
        parts = [piece.part.to_tree() for piece in self.scores._pieces]
        return {
            "scores": self.scores._runs.y,
            "parts": parts,
            "coefficients": asdict(self.coefficients),
        }
