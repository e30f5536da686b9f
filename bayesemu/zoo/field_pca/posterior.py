"""A field as its mean, plus emulated scores times patterns, plus what the patterns leave out.

Patterns and left-out residuals are combinations of the training runs. The same coefficients
therefore serve for anything linear in the field, such as its values at sites.
"""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr
from jax.tree_util import Partial

from bayesemu.data import pca
from bayesemu.data.pca import centred
from bayesemu.distributions.distribution import LeftOut
from bayesemu.distributions.predictor import Predictor, Request
from bayesemu.distributions.student import StudentT, heavy_tails, variance_factor
from bayesemu.emulator.model import Model
from bayesemu.errors import InputError, counted, noting_warnings
from bayesemu.numerics import gaussian
from bayesemu.numerics.records import Array, namespace, record, static
from bayesemu.posterior.joined import Joined
from bayesemu.posterior.loo_shift import shifted_to_loo
from bayesemu.posterior.posterior import Notes, Posterior, Wrapped
from bayesemu.posterior.predictive import Joint, moments, with_noise_by_point
from bayesemu.zoo.field_pca import checks
from bayesemu.zoo.field_pca.scores import score_moments

MOST_COVARIANCE_CELLS = MOST_REMAINDERS = 1000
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
    pooled_log_sd: float
    # The correction. Without a typical mean square of the standardised errors, there is none.
    typical: float | None = None
    inflation: float = 1.0
    freedom: float = np.inf
    widening: float = 1.0  # By a stack that it is a member of.


@record
class _Synthesis:
    """The linear map from component scores to cells."""

    mean: Array
    patterns: Array
    truncation: Array
    factor: Array  # On each cell's variance.
    df: float = static()

    def __call__(self, mean: Array, variance: Array) -> StudentT:
        """The scores have variances, or a covariance at each point."""
        xp = namespace(mean)
        if variance.ndim == 2:
            variance = variance @ self.patterns**2
        else:
            variance = xp.einsum("pjc,jc->pc", variance @ self.patterns, self.patterns)
        variance = self.factor * (xp.maximum(variance, 0) + self.truncation) + 0 * self.mean
        return StudentT.with_moments(self.mean + mean @ self.patterns, variance, self.df)


def _synthesised(synthesis: _Synthesis, scores: Any, points: Array) -> StudentT:
    return synthesis(*scores(points))


@dataclass(frozen=True, eq=False, repr=False)
class FieldPosterior(Wrapped):
    inner: Joined  # Of the scores.
    coefficients: Coefficients
    model: Model  # Of the scores.
    cell_weights: Any

    @cached_property
    def _parts(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The mean (cells,), the patterns (components, cells) and the residuals (runs, cells)."""
        mean, departures = centred(self.runs.y)
        patterns = self.coefficients.loadings @ departures
        if self.coefficients.left_out is None:
            return mean, patterns, departures - self.inner.runs.y @ patterns
        return mean, patterns, self.coefficients.left_out @ departures

    mean = property(lambda self: self._parts[0])
    patterns = property(lambda self: self._parts[1])
    residuals = property(lambda self: self._parts[2])

    @cached_property
    def _residual_variance(self) -> np.ndarray:
        return np.einsum("rc,rc->c", self.residuals, self.residuals) / self.runs.count

    @cached_property
    def truncation(self) -> np.ndarray:
        """The variance that the patterns leave out. A prediction has none of the known noise."""
        known = self.runs.known_variance
        return np.maximum(self._residual_variance - (0 if known is None else known.mean(axis=0)), 0)

    def _plain_errors(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Leave each run out of patterns and scores. Give errors, variances, and their ratios."""
        known = self.coefficients
        count = self.runs.count
        errors = known.errors @ self.patterns + self.residuals
        whole = self._residual_variance
        variances = np.maximum(count * whole - self.residuals**2, 0) / (count - 1)
        if (noise := self.runs.known_variance) is not None:  # Each run has its own part of it.
            share = self.truncation / (whole + 1e-300)
            variances *= share + (1 - share) * noise / (noise.mean(axis=0) + 1e-300)
        variances += known.variances @ self.patterns**2
        squares = errors**2 / np.maximum(variances, errors**2 / WORST_SQUARE + 1e-300)
        return errors, variances, squares

    def _corrected(self, mean_square: np.ndarray) -> np.ndarray:
        """Components' errors are not independent, so that some cells do worse than others."""
        known = self.coefficients
        if not known.typical:
            return np.full_like(mean_square, known.widening**2)
        relative = OWN_SHARE * mean_square / known.typical + 1 - OWN_SHARE
        return known.widening**2 * known.inflation * relative

    @cached_property
    def factor(self) -> np.ndarray:
        return self._corrected(self._plain_errors()[2].mean(axis=0))

    def left_out_errors(self) -> tuple[np.ndarray, np.ndarray]:
        """Errors and their sds (runs, cells). A run has no say in its cells' own corrections."""
        errors, variances, squares = self._plain_errors()
        variances *= self._corrected((squares.sum(axis=0) - squares).clip(0) / (len(squares) - 1))
        return errors, np.sqrt(variances + 0 * self.mean)

    def marginal(self, request: Request) -> Predictor:
        parts = self.mean, self.patterns, request.noise * self.truncation, self.factor
        # In compiled code only moments count, and another df would compile again.
        df = np.inf if request.traced else self.coefficients.freedom
        synthesis = _Synthesis(*map(request.pick, parts), df=df)  # type: ignore[misc, arg-type]
        scores, size = score_moments(self.inner, request._replace(cells=None))
        return Predictor(Partial(_synthesised, synthesis, scores), size + len(synthesis.mean))

    def joint(self, points: np.ndarray, noise: bool) -> Joint:
        return _FieldJoint(self, points, noise, self.coefficients.freedom)

    @cached_property
    def remainders(self) -> np.ndarray:
        """A limited number of rows, whose squares sum to the truncation."""
        some = self.residuals[:: -(-self.runs.count // MOST_REMAINDERS)]
        return np.asarray(some * np.sqrt(self.truncation / ((some**2).sum(axis=0) + 1e-300)))

    def check_covariance(self) -> None:
        if self.mean.size > MOST_COVARIANCE_CELLS:
            raise InputError(
                f"A covariance between {self.mean.size:,} cells would need "
                f"{8 * self.mean.size**2 / 2**30:.2g} GB for one run, and is formed for at most "
                f"{MOST_COVARIANCE_CELLS:,}. Use `sample` for joint draws, or `at` for sites."
            )

    def leave_one_out(self, quick: bool = False) -> LeftOut:
        errors, sd = self.left_out_errors()
        predicted = StudentT.with_moments(self.runs.y - errors, sd**2, self.coefficients.freedom)
        return LeftOut(predicted, self.coefficients.pareto_k)

    def error_correlation(self, rows: np.ndarray) -> np.ndarray:
        sizes = self.coefficients.variances.mean(axis=0) * (self.patterns**2).sum(axis=1)
        total = (self.truncation.sum() + 1e-300) * np.eye(rows.size)
        for _, cells, scores in self.inner.pieces:
            total += sizes[cells].sum() * scores.error_correlation(rows)
        return np.asarray(total / total[0, 0])

    def counted(self) -> np.ndarray:
        return np.asarray(self.patterns.any(axis=0) | (self._residual_variance > 0))

    def _noise(self, count: int, generator: np.random.Generator) -> np.ndarray:
        """Draws (count, runs, cells) of what the patterns leave out."""
        white = generator.standard_normal((count, self.runs.count, len(self.remainders)))
        return np.asarray(white @ self.remainders)

    def left_out_draws(
        self, predicted: np.ndarray, generator: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        densities, scores = self.inner.left_out_draws(predicted, generator)
        known = self.coefficients
        errors, sd = self.left_out_errors()
        departures = (scores - self.inner.runs.y + known.errors) @ self.patterns
        departures += self._noise(predicted.size, generator)
        # Scaled to the size, and given the tails, that the correction found.
        plain = np.sqrt(known.variances @ self.patterns**2 + self.truncation) + 1e-300
        tails = heavy_tails(known.freedom, (*departures.shape[:2], 1), generator)
        departures *= sd / plain * tails / np.sqrt(variance_factor(known.freedom))
        # Sites do not determine the scores, so their own density is the goal.
        whole = (
            shifted_to_loo(densities, self) if self.at_sites else densities + self._beyond_scores()
        )
        return whole, self.runs.y - errors + departures

    def _beyond_scores(self) -> np.ndarray:
        """What turns each run's density of its scores into a density of all its cells."""
        counted = self.counted()
        weights = self.components().cell_weights.values.ravel()[counted]
        sd = self.runs.y[:, counted].std(axis=0)
        projection = self.patterns[:, counted] * weights
        return checks.remainder_densities(self.residuals[:, counted], projection, sd)

    def prior_draws(
        self, count: int, predicted: int, generator: np.random.Generator
    ) -> tuple[xr.Dataset, np.ndarray]:
        parameters, scores = self.inner.prior_draws(count, predicted, generator)
        return parameters, self.mean + scores @ self.patterns + self._noise(predicted, generator)

    @property
    def at_sites(self) -> bool:
        return "site" in self.runs.layout.cells.coords

    def components(self) -> pca.WeightedPCA:
        found = pca.WeightedPCA(len(self.patterns), self.cell_weights)
        with noting_warnings(silent=True):
            weights = pca.cell_weights(found.weights, self.runs.layout)
        loadings = self.coefficients.loadings
        return pca.with_loadings(found, self.runs.layout, self.runs.y, weights, loadings)

    def widened(self, factor: float) -> Posterior:
        known = replace(self.coefficients, widening=self.coefficients.widening * factor)
        return replace(self, coefficients=known)

    def notes(self) -> Notes:
        effect = "found the error bars wide enough"
        if self.coefficients.inflation > 1.01:
            effect = f"widened the error bars by {np.sqrt(self.coefficients.inflation) - 1:.0%}"
        count = counted(len(self.patterns), "component")
        remark = f"{count}{self.runs.subject}. Leave-one-out {effect}."
        tables = {} if self.at_sites else {"Components": self._explained}
        notes = self.inner.notes()
        recalibrated = notes.recalibrated or self.coefficients.typical is not None
        return notes._replace(remarks=(remark,), tables=tables, recalibrated=recalibrated)

    def _explained(self) -> pd.DataFrame:
        shares = self.components().explained_variance.to_dataframe()
        return shares.assign(cumulative=shares.iloc[:, 0].cumsum())

    def to_tree(self) -> dict[str, Any]:
        return {
            "scores": self.inner.runs.y,
            "parts": self.inner.to_tree(),
            "coefficients": asdict(self.coefficients),
        }


@dataclass(frozen=True)
class _FieldJoint(Joint):
    field: FieldPosterior
    points: np.ndarray
    noise: bool
    df: float = np.inf

    def _scores(self) -> Iterator[tuple[np.ndarray, Any]]:
        """Yield each piece's patterns, and its covariance (points, scores, points, scores)."""
        inner = self.field.inner
        # Compiled code takes the pieces together, since it would write each one out again.
        together: Any = [(slice(None), inner)]
        for cells, scores in together if isinstance(self.points, jax.Array) else inner.split():
            mean, matrix = scores.joint(self.points, self.noise).moments()
            patterns = self.field.patterns[cells] * np.sqrt(self.field.factor)
            yield patterns, matrix.reshape(mean.shape * 2)

    def _noise_patterns(self) -> np.ndarray:
        return self.field.remainders * np.sqrt(self.field.factor)

    def moments(self) -> tuple[Any, Any]:
        xp = namespace(self.points)
        mean = moments(self.field, self.points, self.noise)[0]
        total = xp.zeros(mean.shape * 2)
        for patterns, block in self._scores():
            total += xp.einsum("pjqk,jc,kd->pcqd", block, patterns, patterns, optimize=True)
        noise = self.noise * self._noise_patterns().T @ self._noise_patterns()
        by_point = np.broadcast_to(noise, (len(mean), *noise.shape))
        return mean, with_noise_by_point(total.reshape(mean.size, -1), by_point)

    def by_cell(self) -> np.ndarray:
        noise = self.noise * self.field.factor * self.field.truncation
        total = noise[:, None, None] * np.eye(len(self.points))
        for patterns, block in self._scores():
            total += np.tensordot(patterns[:, None] * patterns, block, ([0, 1], [1, 3]))
        return total

    def pooled(self, weights: np.ndarray) -> np.ndarray:
        sizes = self.field.patterns**2 @ (self.field.factor * weights)
        return self.field.inner.joint(self.points, self.noise).pooled(sizes)

    def sample(self, count: int, generator: np.random.Generator) -> np.ndarray:
        shape = count, len(self.points)
        drawn = []
        patterns = []
        for own, block in self._scores():
            size = len(self.points) * len(own)
            normal = generator.standard_normal((count, size, 1))
            drawn.append(gaussian.correlate(block.reshape(size, size), normal).reshape(*shape, -1))
            patterns.append(own)
        if self.noise:
            drawn.append(generator.standard_normal((*shape, len(self.field.remainders))))
            patterns.append(self._noise_patterns())
        tails = heavy_tails(self.df, (count, 1, 1), generator) / np.sqrt(variance_factor(self.df))
        values = np.tensordot(tails * np.concatenate(drawn, axis=-1), np.concatenate(patterns), 1)
        values += moments(self.field, self.points, self.noise)[0]
        return values
