"""A field as its mean, plus emulated scores times patterns, plus what the patterns leave out.

Patterns and left-out residuals are combinations of the training runs. The same coefficients
therefore serve for anything linear in the field, such as its values at sites.
"""

from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax.tree_util import Partial

from bayesemu.data.pca import centred
from bayesemu.data.runs import Runs
from bayesemu.emulator.emulator import Emulator
from bayesemu.errors import InputError
from bayesemu.inference.convergence import Convergence
from bayesemu.numerics import gaussian
from bayesemu.numerics.mixture import Mixture, variance_factor
from bayesemu.numerics.records import Array
from bayesemu.posterior import combine
from bayesemu.posterior.part import LeftOut, Part, Predictor
from bayesemu.process.kriging import heavy_tails

MOST_COVARIANCE_CELLS = 1000
CHUNK_VALUES = 2**21
WORST_SQUARE = 100.0  # One run's standardised error cannot widen a cell without limit.
OWN_SHARE = 0.8  # Of a cell's correction. The rest is that of the whole field.


@dataclass(frozen=True)
class Coefficients:
    loadings: np.ndarray  # (components, runs): they make the patterns.
    left_out: np.ndarray  # (runs, runs): they make each run's residual from the others' patterns.
    shared_lengthscale: np.ndarray | None
    # The scores' leave-one-out errors and variances (runs, components), and each run's worst k.
    errors: np.ndarray
    variances: np.ndarray
    pareto_k: np.ndarray | None
    # The correction. Without a typical mean square of the standardised errors, there is none.
    typical: float | None = None
    inflation: float = 1.0
    freedom: float = np.inf


class Synthesis(NamedTuple):
    """From scores to cells."""

    mean: Array
    patterns: Array
    truncation: Array
    factor: Array  # On each cell's variance.

    def combine(self, each: list[tuple[Array, Array]], library: Any) -> tuple[Any, Any]:
        """From each piece's mean, and its variances (points, 1) or covariances at each point."""
        means, spreads = zip(*each, strict=True)
        if spreads[0].ndim == 2:
            variance = library.hstack(spreads) @ self.patterns**2
        else:
            variance = library.einsum("pjc,jc->pc", spreads[0] @ self.patterns, self.patterns)
        variance = self.factor * (library.maximum(variance, 0) + self.truncation)
        return self.mean + library.hstack(means) @ self.patterns, variance + 0 * self.mean


def _traced(synthesis: Synthesis, scores: list[Any], points: Array) -> tuple[Array, Array]:
    return synthesis.combine([each(points) for each in scores], jnp)


def left_out_scores(scores: Emulator) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    errors, variances = np.zeros((2, *scores._runs.y.shape))
    pareto_k = []
    for _, cells, part in scores._pieces:
        left_out = part.leave_one_out()
        mean, sd = left_out.mixture.moments()
        errors[:, cells], variances[:, cells] = part.runs.y - mean, sd**2
        pareto_k += [] if left_out.pareto_k is None else [left_out.pareto_k]
    return errors, variances, np.max(pareto_k, axis=0) if pareto_k else None


class FieldPart(Part):
    def __init__(self, runs: Runs, scores: Emulator, coefficients: Coefficients) -> None:
        self.runs, self.scores, self.coefficients = runs, scores, coefficients
        self.mean, departures = centred(runs.y)
        self.patterns = coefficients.loadings @ departures
        self.residuals = coefficients.left_out @ departures
        self.truncation = np.einsum("rc,rc->c", self.residuals, self.residuals) / runs.count

    def _plain_errors(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """With each run out of the patterns and the scores: errors, variances, and their ratios."""
        known, count = self.coefficients, self.runs.count
        errors = known.errors @ self.patterns + self.residuals
        variances = np.maximum(count * self.truncation - self.residuals**2, 0) / (count - 1)
        variances += known.variances @ self.patterns**2
        return (
            errors,
            variances,
            errors**2 / np.maximum(variances, errors**2 / WORST_SQUARE + 1e-300),
        )

    def _corrected(self, mean_square: np.ndarray) -> np.ndarray:
        """Components' errors are not independent, so that some cells do worse than others."""
        if not (typical := self.coefficients.typical):
            return np.ones_like(mean_square)
        return self.coefficients.inflation * (OWN_SHARE * mean_square / typical + 1 - OWN_SHARE)

    @cached_property
    def factor(self) -> np.ndarray:
        return self._corrected(self._plain_errors()[2].mean(axis=0))

    def left_out_errors(self) -> tuple[np.ndarray, np.ndarray]:
        """Errors and their sds (runs, cells). A run has no say in its cells' own corrections."""
        errors, variances, squares = self._plain_errors()
        variances *= self._corrected((squares.sum(axis=0) - squares).clip(0) / (len(squares) - 1))
        return errors, np.sqrt(variances + 0 * self.mean)

    def _synthesis(self, noise: bool, cells: Any = slice(None)) -> Synthesis:
        whole = self.mean, self.patterns, noise * self.truncation, self.factor
        return Synthesis(*(each[..., cells] for each in whole))

    def _moments(
        self, synthesis: Synthesis, noise: bool, points: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        each: list[tuple[Array, Array]] = []
        for _, cells, part in self.scores._pieces:
            mean, spread = (part.joint_moments if cells.size > 1 else part.moments)(points, noise)
            each.append((mean, spread if cells.size > 1 else spread**2))
        mean, variance = synthesis.combine(each, np)
        return mean, np.sqrt(variance)

    def moments(self, points: np.ndarray, noise: bool) -> tuple[np.ndarray, np.ndarray]:
        return self._moments(self._synthesis(noise), noise, points)

    def as_jax(self, noise: bool) -> Callable[[Array], tuple[Array, Array]]:
        scores = [
            (part.joint_as_jax if cells.size > 1 else part.as_jax)(noise)
            for _, cells, part in self.scores._pieces
        ]
        return Partial(_traced, self._synthesis(noise), scores)

    def predictor(self, cells: np.ndarray, draws: int | None = None) -> Predictor:
        synthesis = self._synthesis(True, cells)

        def as_jax() -> Callable[[Array], tuple[Array, Array]]:
            scores = [
                part.joint_as_jax(True)
                if own.size > 1
                else part.predictor(np.arange(1), draws).as_jax()
                for _, own, part in self.scores._pieces
            ]
            return Partial(_traced, synthesis, scores)

        return Predictor(partial(self._moments, synthesis, True), as_jax)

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
            matrix = part.covariance(points, noise)
            yield (
                self.patterns[cells] * np.sqrt(self.factor),
                matrix.reshape((len(points), cells.size) * 2),
            )

    def _noise_patterns(self) -> np.ndarray:
        return np.asarray(self.residuals * np.sqrt(self.factor / self.runs.count))

    def covariance(self, points: np.ndarray, noise: bool) -> np.ndarray:
        cells = self.mean.size
        total = np.zeros((len(points), cells) * 2)
        for patterns, block in self._blocks(points, noise):
            total += np.einsum("pjqk,jc,kd->pcqd", block, patterns, patterns, optimize=True)
        left = self._noise_patterns().T @ self._noise_patterns()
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
        total = (self.factor * self.truncation)[:, None, None] * np.eye(len(points))
        for patterns, block in self._blocks(points, True):
            total += np.tensordot(patterns[:, None] * patterns, block, ([0, 1], [1, 3]))
        return np.asarray(total)

    def pooled_covariance(self, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
        sizes = self.patterns**2 @ (self.factor * weights)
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
            drawn.append(generator.standard_normal((count, len(points), self.runs.count)))
            patterns.append(self._noise_patterns())
        freedom = self.coefficients.freedom
        tails = heavy_tails(freedom, (count, 1, 1), generator) / np.sqrt(variance_factor(freedom))
        values = np.tensordot(tails * np.concatenate(drawn, axis=-1), np.concatenate(patterns), 1)
        values += self.moments(points, noise)[0]
        return values

    def leave_one_out(self) -> LeftOut:
        errors, sd = self.left_out_errors()
        return LeftOut(self._mixture(self.runs.y - errors, sd), self.coefficients.pareto_k)

    def error_correlation(self) -> np.ndarray:
        sizes = self.coefficients.variances.mean(axis=0) * (self.patterns**2).sum(axis=1)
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
