"""How the emulator's errors correlate between observations.

At one setting, many values of a series or a map are taken as principal components, whose errors are
those of leave-one-out. No run has values at several settings, so there the correlation is the
emulator's own. That is found beforehand at some values of the unknown inputs, and is interpolated
between those anchors, which is quicker and lets the compiled code be kept.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jax.scipy.special import logsumexp
from scipy.spatial.distance import cdist

from bayesemu.errors import InputError, counted
from bayesemu.misfit.components import Components, TrailingComponents
from bayesemu.numerics import gaussian
from bayesemu.numerics.records import Array, record
from bayesemu.observations.emulator_set import Source, between_corners

MOST_VALUES = 2500  # Settings times cells, of one source.
ANCHORS = 16
MOST_ENTRIES = 2**23  # Of all the anchors' correlations.
REACH = 0.5  # Of the distance from one anchor to the next.
INDEPENDENT = "independent"


class Covariance(NamedTuple):
    """The covariance of the discrepancy and the noise. A map has room only for the diagonal."""

    diagonal: Array
    dense: Array | None  # It adds to the diagonal.

    def projected(self, directions: Array) -> Array:
        inner = directions * self.diagonal
        return (inner if self.dense is None else inner + directions @ self.dense) @ directions.T

    def matrix(self) -> Array:
        return jnp.diag(self.diagonal) + (0 if self.dense is None else self.dense)


@record
class EmulatorError(ABC):
    @property
    def factorises(self) -> bool:
        return True

    @abstractmethod
    def log_density(
        self, x: Array, value: Array, mean: Array, variance: Array, others: Covariance
    ) -> Array:
        """Score the observed values together, given the emulator's marginals at the inputs x."""

    @abstractmethod
    def in_words(self) -> str: ...


@record
class OwnCorrelation(EmulatorError):
    anchors: Array  # (anchors, inputs)
    sharpness: Array  # For each input, one over the reach of an anchor.
    correlations: Array  # One matrix for each anchor.

    def covariance(self, x: Array, variance: Array) -> Array:
        """Interpolate the anchors' correlations. A convex combination is a valid correlation."""
        weights = jax.nn.softmax(-(((x - self.anchors) * self.sharpness) ** 2).sum(axis=1) / 2)
        sd = jnp.sqrt(variance + 1e-200)
        return sd[:, None] * jnp.tensordot(weights, self.correlations, 1) * sd

    def log_density(
        self, x: Array, value: Array, mean: Array, variance: Array, others: Covariance
    ) -> Array:
        total = self.covariance(x, variance) + others.matrix()
        return -(_misfit(value - mean, total) + value.size * gaussian.LOG_TWO_PI) / 2

    def in_words(self) -> str:
        correlate = np.triu(self.correlations, 1).any()
        return "correlated by its own covariance" if correlate else INDEPENDENT


@record
class InComponents(EmulatorError):
    """The emulator's error in principal components, whitened against any stated errors."""

    components: Components
    trailing: TrailingComponents | None  # Needed if the other errors are to be estimated.

    @property
    def factorises(self) -> bool:
        return self.trailing is not None

    def log_density(
        self, x: Array, value: Array, mean: Array, variance: Array, others: Covariance
    ) -> Array:
        components, trailing = self.components, self.trailing
        gap, own = replace(components, value=value).misfit(mean[None], variance[None])
        if trailing is None:
            squares, log_determinants = components.by_factor(gap, own)
            return logsumexp(components.log_weights - (squares + log_determinants)[:, 0] / 2)
        gaps = jnp.concatenate([gap[0], trailing.mean - trailing.projection @ value])
        directions = jnp.vstack([components.projection, trailing.projection])
        padding = jnp.diag(1.0 - directions.any(axis=1))
        settled = others.projected(directions) + padding

        def misfit(factor: Array) -> Array:
            total = settled + block_diag(jnp.diag(factor * own[0]), trailing.covariance)
            return _misfit(gaps, total * (1 + 1e-9 * np.eye(len(total))))

        misfits = jax.lax.map(misfit, components.factors)
        misfits += components.determinant_correction(own, jnp.diagonal(settled)[: gap.size])[:, 0]
        return logsumexp(components.log_weights - misfits / 2)

    def in_words(self) -> str:
        return self.components.in_words()


def _misfit(gaps: Array, covariance: Array) -> Array:
    inverse, log_determinant = gaussian.invert(covariance)
    return gaps @ inverse @ gaps + log_determinant


def largest_covariance(sources: Sequence[Source]) -> int:
    """Return the rows of the largest covariance that is needed, or refuse it as too large."""
    several = [each for each in sources if each.rows.size > 1]
    shapes = [(len(each.settings), each.predictive.runs.width) for each in several]
    count, width = max(shapes, key=np.prod, default=(1, 1))
    if count * width > MOST_VALUES:
        raise InputError(
            f"{counted(count, 'setting')} of {width:,} emulated values need a covariance of over "
            f"{MOST_VALUES:,} rows. Use fewer settings, or fit an emulator to just the times or "
            "places that are needed."
        )
    return count * width


def _correlation(source: Source, x: np.ndarray) -> np.ndarray:
    points = np.where(np.isnan(source.settings), x, source.settings)
    covariance = source.predictive.joint(points, source.noise).moments()[1]
    firsts = source.predictive.runs.width * source.setting_of
    corners = firsts[:, None] + source.cells[source.corners]
    for _ in range(2):
        covariance = between_corners(covariance, corners, source.shares).T
    correlation = gaussian.unit_diagonal(covariance)
    return np.asarray(correlation + np.diag(1 - correlation.diagonal()))  # Of what is exact.


def _anchors(typical: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Choose anchors among these points by the maximin rule, and return their sharpness too."""
    varies = np.ptp(typical, axis=0) > 0
    scale = varies / np.where(varies, typical.std(axis=0), 1)
    standard = (typical - typical.mean(axis=0)) * scale
    chosen = [int((standard**2).sum(axis=1).argmin())]
    while len(chosen) < count:
        chosen.append(int(cdist(standard, standard[chosen]).min(axis=1).argmax()))
    apart = cdist(standard[chosen], standard[chosen])
    nearest = np.where(apart > 0, apart, np.inf).min(axis=1)
    return typical[chosen], scale / (REACH * nearest.mean())


def own_correlation(
    sources: Sequence[Source], names: Sequence[str], typical: np.ndarray
) -> OwnCorrelation:
    """Tabulate the emulator's correlation at anchors near the `typical` inputs (points, inputs)."""
    size = sum(source.rows.size for source in sources)
    affordable = MOST_ENTRIES // max(size, largest_covariance(sources)) ** 2
    anchors, sharpness = _anchors(typical, int(np.clip(affordable, 1, min(ANCHORS, len(typical)))))
    correlations = np.tile(np.eye(size), (len(anchors), 1, 1))
    for source in (each for each in sources if each.rows.size > 1):
        for matrix, x in zip(correlations, anchors[:, source.columns(names)], strict=True):
            matrix[np.ix_(source.rows, source.rows)] = _correlation(source, x)
    return OwnCorrelation(anchors, sharpness, correlations)
