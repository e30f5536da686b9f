"""An emulator's prediction of observed values, as normals that are right near those values.

A normal with the moments of a log-normal has so large an sd that nothing is too high for it. So a
transform is replaced by its tangent, at the point where the prediction and the observation meet.
The mass of a normal that lies beyond a limit's threshold is on that limit.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from bayesemu.distributions.distribution import Limits, Part
from bayesemu.distributions.hurdle import Hurdle
from bayesemu.distributions.predictor import Predictor, Request
from bayesemu.distributions.student import StudentT
from bayesemu.distributions.transform import FAR, Identity
from bayesemu.numerics.batches import Batch, in_batches
from bayesemu.numerics.records import Array, namespace, record, static
from bayesemu.observations.emulator_set import Source, between_corners
from bayesemu.observations.table import Table
from bayesemu.posterior.predictive import Predictive


class Normals(NamedTuple):
    """A mixture for each value. The arrays are (parts, points, values), or broadcast to that."""

    weights: Array
    mean: Array
    variance: Array
    median: Array  # Each part's own, where `mean` is that of its tangent.
    limits: Limits | None = None  # In the outputs' units.
    edges: Any = None  # (2, ...): where the thresholds of the limits lie on the tangents.

    def of_points(self, rows: Array) -> "Normals":
        mean, variance, median, edges = jax.tree.map(
            lambda each: each[..., rows, :], (*self[1:4], self.edges)
        )
        return Normals(self.weights, mean, variance, median, self.limits, edges)

    def pooled(self) -> tuple[Array, Array]:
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
    """It predicts the rows of one source, at points (points, inputs) of all the emulators."""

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


@record
class BatchedPredictor:
    """It predicts the rows of many sources within compiled code, with one loop for each batch."""

    batches: list[Batch]  # Of `SourcePredictor`s, for the members of the sources' mixtures.
    rows: list[Array]  # For each batch, (members, rows)
    weights: list[Array]  # and (members, 1, 1, 1).
    size: int = static()

    def _placed(self, values: Array, rows: Array, fill: Any) -> Array:
        """Turn (members, ..., rows of each) into (..., all rows)."""
        whole = jnp.full((*values.shape[1:-1], self.size), fill, float)
        return whole.at[..., rows].set(jnp.moveaxis(values, 0, -2))

    def __call__(self, x: Array) -> Normals:
        """Each batch gives its own parts, which have no weight in the rows that it lacks."""
        parts, edges = [], []
        far = np.array([[-FAR], [FAR]])
        limits = None
        for batch, rows, weights in zip(self.batches, self.rows, self.weights, strict=True):
            own = batch(x)
            arrays = jnp.broadcast_arrays(weights * own.weights, *own[1:4])
            parts.append([*map(self._placed, arrays, [rows] * 4, (0, 0, 1, 0))])
            edges.append(jnp.broadcast_to(far[..., None, None], (2, *parts[-1][0].shape)))
            if own.limits is not None:
                edges[-1] = self._placed(own.edges, rows, far[..., None, None])
                earlier = limits or [jnp.tile(far, self.size)] * 2
                pairs = zip(earlier, own.limits, strict=True)
                limits = Limits(*(one.at[:, rows].set(new.swapaxes(0, 1)) for one, new in pairs))
        weights, mean, variance, median = map(jnp.concatenate, zip(*parts, strict=True))
        return Normals(weights, mean, variance, median, limits, limits and jnp.hstack(edges))


@record
class Simulator:
    """The emulators' prediction of every row of a table."""

    predictors: tuple[Any, ...]  # From points to `Normals`.
    rows: tuple[Array, ...]  # Those of each predictor.
    order: Array  # Each row's place among the predictors' rows.

    @classmethod
    def of_one(cls, predictor: Callable[[Array], Normals], size: int) -> "Simulator":
        return cls((predictor,), (np.arange(size),), np.arange(size))

    def __call__(self, x: Array) -> list[Normals]:
        return [predict(x) for predict in self.predictors]

    def in_order(self, each: Sequence[Array]) -> Any:
        """Join an array (points, rows) from each predictor."""
        return namespace(*each).hstack(each)[:, self.order]

    def whole(self, x: Array) -> Normals:
        """Predict every row in one mixture. Parts that only fill its arrays have no weight."""
        each = self(x)
        if len(each) == 1:  # It always is, within compiled code.
            return each[0]
        count, far = max(len(own.mean) for own in each), np.array([[-FAR], [FAR]])

        def filled(own: Normals) -> list[np.ndarray]:
            parts, rows = np.arange(count), own.mean.shape[-1]
            taken = parts % len(own.mean)
            weights = np.tile(own.weights[taken] * (parts == taken)[:, None, None], rows)
            limits = own.limits or [np.tile(far, rows)] * 2
            edges = own.edges if own.limits else far[..., None, None] + 0 * own.mean
            return [weights, *(one[taken] for one in own[1:4]), np.array(limits), edges[:, taken]]

        columns = zip(*map(filled, each), strict=True)
        *arrays, limits, edges = (np.concatenate(one, axis=-1)[..., self.order] for one in columns)
        limited = any(own.limits for own in each)
        return Normals(*arrays, Limits(*limits), edges) if limited else Normals(*arrays)

    def pooled(self, each: Sequence[Normals]) -> tuple[Any, Any]:
        """Return the mean and the variance (points, rows)."""
        means, variances = zip(*(normals.pooled() for normals in each), strict=True)
        return self.in_order(means), self.in_order(variances)

    def outputs(self, x: np.ndarray, scores: np.ndarray) -> np.ndarray:
        pairs = zip(self.predictors, self.rows, strict=True)
        return np.asarray(self.in_order([one.outputs(x, scores[:, rows]) for one, rows in pairs]))


def simulator_of(
    sources: Sequence[Source],
    table: Table,
    names: Sequence[str],
    traced: bool = False,
    draws: int | None = None,
) -> Simulator:
    """`names` are those of the points' columns. The last two are as in a `Request`."""
    error = np.nan_to_num(table.sides.min(axis=0), posinf=1e150) + np.nan_to_num(table.discrepancy)

    def predictor(source: Source, predictive: Predictive) -> SourcePredictor:
        return SourcePredictor(
            of_cells=predictive.marginal(Request(source.noise, source.cells, traced, draws)),
            columns=np.array(source.columns(names)),
            settings=source.settings,
            corners=source.setting_of[:, None] * source.cells.size + source.corners,
            shares=source.shares,
            ends=table.ends[:, source.rows],
            error=error[source.rows],
        )

    if not traced or len(sources) == 1:
        rows = tuple(source.rows for source in sources)
        predictors = tuple(predictor(source, source.predictive) for source in sources)
        return Simulator(predictors, rows, np.argsort(np.concatenate(rows)))
    members = [(at, *each) for at, one in enumerate(sources) for each in one.predictive.mixed()]
    owners, weights, _ = zip(*members, strict=True)
    groups = in_batches([predictor(sources[at], member) for at, _, member in members], owners)
    whole = BatchedPredictor(
        batches=[batch for _, batch in groups],
        rows=[np.array([sources[owners[at]].rows for at in places]) for places, _ in groups],
        weights=[np.take(weights, places)[:, None, None, None] for places, _ in groups],
        size=table.size,
    )
    return Simulator.of_one(whole, table.size)
