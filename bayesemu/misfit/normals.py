"""An emulator's prediction of observed values, as normals that are right near those values.

A normal with the moments of a log-normal has so large an sd that nothing is too high for it. So a
transform is replaced by its tangent, at the point where the prediction and the observation meet.
The mass of a normal that lies beyond a limit's threshold is on that limit.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial

from bayesemu.distributions.distribution import Limits, Part
from bayesemu.distributions.hurdle import Hurdle
from bayesemu.distributions.predictor import Predictor
from bayesemu.distributions.student import StudentT
from bayesemu.distributions.transform import FAR, Identity
from bayesemu.numerics.records import Array, namespace, record
from bayesemu.observations.emulator_set import between_corners


class Normals(NamedTuple):
    """A mixture for each value. The arrays are (parts, points, values), or broadcast to that."""

    weights: Array
    mean: Array
    variance: Array
    median: Array  # Each part's true median. `mean` is the mean of its linearisation.
    limits: Limits | None = None  # In the outputs' units.
    edges: Any = None  # (2, ...): where the thresholds of the limits lie on the tangents.

    def of_points(self, rows: Array) -> "Normals":
        mean, variance, median, edges = jax.tree.map(
            lambda each: each[..., rows, :], (*self[1:4], self.edges)
        )
        return Normals(self.weights, mean, variance, median, self.limits, edges)

    def pooled(self) -> tuple[Any, Any]:
        """Return the mean and the variance of one normal that stands for the mixture."""
        mean, variance, median = self.mean, self.variance, self.median
        if self.limits is not None:
            ends = self.limits.ends[:, None, None]
            mean, variance = Hurdle(StudentT(mean, variance, np.inf), ends, self.edges).moments()
            median = namespace(median).clip(median, *self.limits.ends)
        if len(mean) == 1:
            return mean[0], variance[0]
        apart = median - (self.weights * median).sum(axis=0)
        return (self.weights * mean).sum(axis=0), (self.weights * (variance + apart**2)).sum(axis=0)


@record
class SourcePredictor:
    """The predictor of one source's rows, at points (points, inputs) of all the emulators."""

    of_cells: Predictor
    columns: Array  # Its own inputs.
    settings: Array
    corners: Array  # (rows, corners), among the cells at each setting in turn.
    shares: Array
    ends: Array  # (2, rows)
    error: Array  # The variance of the observations and of their stated discrepancy.

    def points(self, x: Array) -> Any:
        """Return each point at each setting in turn."""
        xp = namespace(x)
        each = xp.where(xp.isnan(self.settings), x[:, None, self.columns], self.settings)
        return each.reshape(-1, len(self.columns))

    def _parts(self, x: Array) -> list[Part]:
        """Return the parts of the prediction, each with a normal latent value for each row."""
        mix = partial(between_corners, corners=self.corners, shares=self.shares)
        parts = []
        for part in self.of_cells(self.points(x)).parts():
            mean, variance = (each.reshape(len(x), -1) for each in part.latent.moments())
            sd = namespace(variance).sqrt(variance + 1e-300)  # Neighbouring cells err together.
            variance = mix(variance) if self.corners.shape[1] == 1 else mix(sd) ** 2
            limits = jax.tree.map(self._of_rows, part.limits)
            parts.append(part._replace(latent=StudentT(mix(mean), variance, np.inf), limits=limits))
        return parts

    def _of_rows(self, of_cells: Array) -> Array:
        return of_cells[:, self.corners[:, 0] % of_cells.shape[1]].clip(-FAR, FAR)

    def _tangent(self, part: Part) -> tuple[Any, ...]:
        (mean, variance), transform = part.latent.moments(), part.transform
        xp = namespace(mean)
        slope, tangent = 1.0, mean
        if not isinstance(transform, Identity):
            least = transform.lowest + xp.sqrt(self.error)
            nearest = xp.clip(transform.to_output(mean), *self.ends)
            observed = transform.to_latent(xp.maximum(nearest, least) + 1e-150)
            gain = variance / (variance + self.error / transform.slope(observed) ** 2 + 1e-300)
            meeting = mean + gain * (observed - mean)
            slope = transform.slope(meeting)
            tangent = transform.to_output(meeting) + slope * (mean - meeting)
        normal = tangent, slope**2 * variance, transform.to_output(mean)
        if part.limits is None:
            return normal
        latent = transform.nearest_latent(part.limits.thresholds[:, None])
        return *normal, *(tangent - slope * mean + slope * latent)

    def _normals(self, parts: list[Part]) -> Normals:
        xp = namespace(*jax.tree.leaves(parts))
        mean, variance, median, *edges = map(xp.stack, zip(*map(self._tangent, parts), strict=True))
        weights = xp.asarray([part.weight for part in parts])[:, None, None]
        return Normals(
            weights, mean, variance, median, parts[0].limits, xp.stack(edges) if edges else None
        )

    def _in_chunks(self, x: np.ndarray, measure: Any) -> np.ndarray:
        size = self.of_cells.size * len(self.settings)
        return Predictor(Partial(self._parts), size).tabulate(x, measure)

    def __call__(self, x: Array) -> Normals:
        if isinstance(x, jax.Array):
            return self._normals(self._parts(x))
        last: list[Normals] = []

        def measure(rows: slice, parts: list[Part]) -> np.ndarray:
            last[:] = [normals := self._normals(parts)]
            return np.concatenate([*normals[1:4], *(normals.edges if normals.limits else ())])

        table = self._in_chunks(x, measure)
        weights, *_, limits, _ = last[0]
        mean, variance, median, *edges = np.split(table, len(table) // len(weights))
        return Normals(weights, mean, variance, median, limits, np.array(edges) if edges else None)

    def outputs(self, x: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """Turn standard normal scores (points, rows) into values, with any transform and limits.

        The quantiles of a stack's members are averaged, and stretched to the stack's variance.
        """

        def measure(rows: slice, parts: list[Part]) -> list[np.ndarray]:
            normals = self._normals(parts)._replace(limits=None)
            within = (normals.weights * np.sqrt(normals.variance)).sum(axis=0)
            stretched = scores[rows] * np.sqrt(normals.pooled()[1]) / (within + 1e-300)
            total = np.zeros(stretched.shape)
            for part in parts:
                mean, variance = part.latent.moments()
                total += part.weight * part.transform.to_output(mean + variance**0.5 * stretched)
            return [total if parts[0].limits is None else parts[0].limits.applied(total)]

        return self._in_chunks(x, measure)[0]
