"""A field as its mean, plus emulated scores times patterns, plus what the patterns leave out.

Patterns and left-out residuals are combinations of the training runs. The same coefficients
therefore serve for anything linear in the field, such as its values at sites.
"""

from collections.abc import Iterator
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from jax.tree_util import Partial
from scipy.special import logsumexp

from bayesemu.data import pca
from bayesemu.data.pca import centred
from bayesemu.data.runs import Runs
from bayesemu.emulator.model import Model
from bayesemu.errors import InputError, counted, noting_warnings
from bayesemu.numerics import gaussian
from bayesemu.numerics.mixture import Mixture, variance_factor
from bayesemu.numerics.records import Array
from bayesemu.posterior.joined import Joined
from bayesemu.posterior.posterior import Block, Derived, Traced, worst_pareto_k
from bayesemu.process.kriging import heavy_tails
from bayesemu.runtime import in_threads
from bayesemu.zoo.field_pca import checks

MOST_COVARIANCE_CELLS = MOST_REMAINDERS = 1000
CHUNK_VALUES, JOINT_POINTS = 2**21, 32
WORST_SQUARE = 100.0  # One run's standardised error cannot widen a cell without limit.
OWN_SHARE = 0.8  # Of a cell's correction. The rest is that of the whole field.


@dataclass(frozen=True)
class Coefficients:
    loadings: np.ndarray  # (components, runs): they make the patterns.
    # (runs, runs): they make each run's residual from the others' patterns. Among many runs, one
    # hardly changes the patterns, and there are none.
    left_out: np.ndarray | None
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

    def combine(self, mean: Array, variance: Array, library: Any) -> tuple[Any, Any]:
        """From the scores' means, and their variances or their covariances at each point."""
        if variance.ndim == 2:
            variance = variance @ self.patterns**2
        else:
            variance = library.einsum("pjc,jc->pc", variance @ self.patterns, self.patterns)
        variance = self.factor * (library.maximum(variance, 0) + self.truncation)
        return self.mean + mean @ self.patterns, variance + 0 * self.mean


def _traced(synthesis: Synthesis, scores: Traced, points: Array) -> tuple[Array, Array]:
    return synthesis.combine(*scores(points), jnp)


def left_out_scores(scores: Joined) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    mean, sd = scores.left_out_moments()
    return scores.runs.y - mean, sd**2, worst_pareto_k(scores.leave_one_out(), scores.runs.count)


class FieldPosterior(Derived):
    inner: Joined  # Of the scores.

    def __init__(
        self, runs: Runs, coefficients: Coefficients, model: Model, scores: Joined, weights: Any
    ) -> None:
        self.runs, self.model, self.inner, self.coefficients = runs, model, scores, coefficients
        self._weights = weights
        self.mean, departures = centred(runs.y)
        self.patterns = coefficients.loadings @ departures
        if coefficients.left_out is None:
            self.residuals = departures - scores.runs.y @ self.patterns
        else:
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

    def _synthesis(self, noise: bool, cells: np.ndarray | None) -> Synthesis:
        whole = self.mean, self.patterns, noise * self.truncation, self.factor
        return Synthesis(*(each if cells is None else each[..., cells] for each in whole))

    def _joint_scores(self, noise: bool) -> Traced | None:
        """To the scores' covariances at each point, if one model has them all."""
        _, cells, posterior = self.inner.pieces[0]
        return posterior.between_cells(noise) if cells.size > 1 else None

    def moments(
        self, points: np.ndarray, noise: bool, cells: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        if joint := self._joint_scores(noise):
            padded = np.pad(points, ((0, -len(points) % JOINT_POINTS), (0, 0)), "edge")
            each = in_threads(joint, np.split(padded, len(padded) // JOINT_POINTS))
            mean, variance = (np.vstack(both)[: len(points)] for both in zip(*each, strict=True))
        else:
            mean, sd = self.inner.moments(points, noise)
            variance = sd**2
        mean, variance = self._synthesis(noise, cells).combine(mean, variance, np)
        return mean, np.sqrt(variance)

    def as_jax(
        self, noise: bool, cells: np.ndarray | None = None, draws: int | None = None
    ) -> Traced:
        scores = self._joint_scores(noise) or self.inner.as_jax(noise, draws=draws)
        return Partial(_traced, self._synthesis(noise, cells), scores)

    def _block(self, rows: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> Block:
        freedom = self.coefficients.freedom
        scale = sd[None] / np.sqrt(variance_factor(freedom))
        return Block(rows, np.arange(self.width), Mixture(mean[None], scale, freedom, np.ones(())))

    def mixtures(self, points: np.ndarray, noise: bool) -> Iterator[Block]:
        size = max(CHUNK_VALUES // self.patterns.size * 8, 4)
        for rows in np.split(np.arange(len(points)), range(size, len(points), size)):
            yield self._block(rows, *self.moments(points[rows], noise))

    def exact_freedom(self) -> float:
        return self.coefficients.freedom

    def _score_covariances(
        self, points: np.ndarray, noise: bool
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each piece's patterns, and its scores' covariance (points, scores, points, scores)."""
        for _, cells, scores in self.inner.pieces:
            matrix = scores.covariance(points, noise)
            yield (
                self.patterns[cells] * np.sqrt(self.factor),
                matrix.reshape((len(points), cells.size) * 2),
            )

    @cached_property
    def _remainders(self) -> np.ndarray:
        """A limited number of rows, whose squares sum to the truncation."""
        some = self.residuals[:: -(-self.runs.count // MOST_REMAINDERS)]
        return np.asarray(some * np.sqrt(self.truncation / ((some**2).sum(axis=0) + 1e-300)))

    def _noise_patterns(self) -> np.ndarray:
        return np.asarray(self._remainders * np.sqrt(self.factor))

    def covariance(self, points: np.ndarray, noise: bool) -> np.ndarray:
        cells = self.mean.size
        total = np.zeros((len(points), cells) * 2)
        for patterns, block in self._score_covariances(points, noise):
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
        for patterns, block in self._score_covariances(points, True):
            total += np.tensordot(patterns[:, None] * patterns, block, ([0, 1], [1, 3]))
        return np.asarray(total)

    def pooled_covariance(self, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
        sizes = self.patterns**2 @ (self.factor * weights)
        each = [
            scores.pooled_covariance(points, sizes[cells]) for _, cells, scores in self.inner.pieces
        ]
        return np.asarray(np.sum(each, axis=0))

    def sample(
        self, points: np.ndarray, noise: bool, count: int, generator: np.random.Generator
    ) -> np.ndarray:
        drawn, patterns = [], []
        for own, block in self._score_covariances(points, noise):
            size = len(points) * len(own)
            normal = generator.standard_normal((count, size, 1))
            drawn.append(
                gaussian.correlate(block.reshape(size, size), normal).reshape(
                    count, len(points), -1
                )
            )
            patterns.append(own)
        if noise:
            drawn.append(generator.standard_normal((count, len(points), len(self._remainders))))
            patterns.append(self._noise_patterns())
        freedom = self.coefficients.freedom
        tails = heavy_tails(freedom, (count, 1, 1), generator) / np.sqrt(variance_factor(freedom))
        values = np.tensordot(tails * np.concatenate(drawn, axis=-1), np.concatenate(patterns), 1)
        values += self.moments(points, noise)[0]
        return values

    def leave_one_out(self) -> list[Block]:
        errors, sd = self.left_out_errors()
        block = self._block(np.arange(self.runs.count), self.runs.y - errors, sd)
        return [block._replace(pareto_k=self.coefficients.pareto_k)]

    def error_correlation(self, rows: np.ndarray) -> np.ndarray:
        sizes = self.coefficients.variances.mean(axis=0) * (self.patterns**2).sum(axis=1)
        total = (self.truncation.sum() + 1e-300) * np.eye(rows.size)
        for _, cells, scores in self.inner.pieces:
            total += sizes[cells].sum() * scores.error_correlation(rows)
        return np.asarray(total / total[0, 0])

    def log_likelihood(self) -> float:
        return self.inner.log_likelihood()

    def chains(self) -> dict[str, np.ndarray]:
        return {name + self.runs.subject: each for name, each in self.inner.chains().items()}

    def counted(self) -> np.ndarray:
        return np.asarray(self.patterns.any(axis=0) | (self.truncation > 0))

    def _noise(self, count: int, generator: np.random.Generator) -> np.ndarray:
        """Draws (count, runs, cells) of what the patterns leave out."""
        white = generator.standard_normal((count, self.runs.count, len(self._remainders)))
        return np.asarray(white @ self._remainders)

    def left_out_draws(
        self, predicted: np.ndarray, generator: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        densities, scores = self.inner.left_out_draws(predicted, generator)
        known, (errors, sd) = self.coefficients, self.left_out_errors()
        departures = (scores - self.inner.runs.y + known.errors) @ self.patterns
        departures += self._noise(predicted.size, generator)
        # Scaled to the size, and given the tails, that the correction found.
        plain = np.sqrt(known.variances @ self.patterns**2 + self.truncation) + 1e-300
        tails = heavy_tails(known.freedom, (*departures.shape[:2], 1), generator)
        departures *= sd / plain * tails / np.sqrt(variance_factor(known.freedom))
        return densities + self._beyond_scores(densities), self.runs.y - errors + departures

    def _beyond_scores(self, densities: np.ndarray) -> np.ndarray:
        """What turns each run's density of its scores into a density of all its cells."""
        counted = self.counted()
        if self.at_sites:  # They do not determine the scores, so their own density is the goal.
            (block,) = self.leave_one_out()
            own = block.mixture.log_density(np.nan_to_num(self.runs.y))[:, counted].sum(axis=1)
            return np.asarray(own + logsumexp(-densities, axis=0) - np.log(len(densities)))
        weights = self.components().cell_weights.values.ravel()[counted]
        spread = self.runs.y[:, counted].std(axis=0)
        projection = self.patterns[:, counted] * weights
        return checks.remainder_densities(self.residuals[:, counted], projection, spread)

    def prior_draws(
        self, count: int, predicted: int, generator: np.random.Generator
    ) -> tuple[xr.Dataset, np.ndarray]:
        parameters, scores = self.inner.prior_draws(count, predicted, generator)
        return parameters, self.mean + scores @ self.patterns + self._noise(predicted, generator)

    @property
    def at_sites(self) -> bool:
        return "site" in self.runs.layout.cells.coords

    def components(self) -> pca.WeightedPCA:
        found = pca.WeightedPCA(len(self.patterns), self._weights)
        with noting_warnings(silent=True):
            weights = pca.cell_weights(found.weights, self.runs.layout)
        loadings = self.coefficients.loadings
        return pca.with_loadings(found, self.runs.layout, self.runs.y, weights, loadings)

    def remarks(self) -> list[str]:
        inflation, effect = self.coefficients.inflation, "found the error bars wide enough"
        if inflation > 1.01:
            effect = f"widened the error bars by {np.sqrt(inflation) - 1:.0%}"
        count = counted(len(self.patterns), "component")
        return [f"{count}{self.runs.subject}. Leave-one-out {effect}."]

    def tables(self) -> dict[str, pd.DataFrame]:
        if self.at_sites:
            return {}
        shares = self.components().explained_variance.to_dataframe()
        return {"Components": shares.assign(cumulative=shares.iloc[:, 0].cumsum())}

    def to_tree(self) -> dict[str, Any]:
        return {
            "scores": self.inner.runs.y,
            "parts": self.inner.to_tree(),
            "coefficients": asdict(self.coefficients),
        }
