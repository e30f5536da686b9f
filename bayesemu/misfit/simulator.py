"""The emulators' prediction of every row of a table of observations."""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from bayesemu.distributions.distribution import Limits
from bayesemu.distributions.predictor import Request
from bayesemu.distributions.transform import FAR
from bayesemu.misfit.normals import Normals, SourcePredictor
from bayesemu.numerics.batches import Batch, in_batches
from bayesemu.numerics.records import Array, namespace, record, static
from bayesemu.observations.emulator_set import Source
from bayesemu.observations.table import Table
from bayesemu.posterior.predictive import Predictive, as_mixture


@record
class BatchedPredictor:
    """The compiled predictor of many sources' rows, with one loop for each batch."""

    batches: list[Batch]  # Of `SourcePredictor`s, for the members of the sources' mixtures.
    rows: list[Array]  # For each batch, (members, rows)
    weights: list[Array]  # and (members, 1, 1, 1).
    size: int = static()

    def _placed(self, values: Array, rows: Array, fill: Any) -> Any:
        """Turn (members, ..., rows of each) into (..., all rows)."""
        whole = jnp.full((*values.shape[1:-1], self.size), fill, float)
        return whole.at[..., rows].set(jnp.moveaxis(values, 0, -2))

    def __call__(self, x: Array) -> Normals:
        """Each batch gives its own parts, which have no weight in the rows that it lacks."""
        parts, edges = [], []
        far = np.array([[-FAR], [FAR]])
        limits: Any = None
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

        def filled(own: Normals) -> list[Any]:
            parts, rows = np.arange(count), own.mean.shape[-1]
            taken = parts % len(own.mean)
            weights = np.tile(own.weights[taken] * (parts == taken)[:, None, None], rows)
            limits = own.limits or [np.tile(far, rows)] * 2
            edges = own.edges if own.limits else far[..., None, None] + 0 * own.mean
            return [weights, *(one[taken] for one in own[1:4]), np.array(limits), edges[:, taken]]

        columns = zip(*map(filled, each), strict=True)
        weights, mean, variance, median, limits, edges = (
            np.concatenate(one, axis=-1)[..., self.order] for one in columns
        )
        if not any(own.limits for own in each):
            return Normals(weights, mean, variance, median)
        return Normals(weights, mean, variance, median, Limits(*limits), edges)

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
    members = [(at, *each) for at, one in enumerate(sources) for each in as_mixture(one.predictive)]
    owners, weights, _ = zip(*members, strict=True)
    groups = in_batches([predictor(sources[at], member) for at, _, member in members], owners)
    whole = BatchedPredictor(
        batches=[batch for _, batch in groups],
        rows=[np.array([sources[owners[at]].rows for at in places]) for places, _ in groups],
        weights=[np.take(weights, places)[:, None, None, None] for places, _ in groups],
        size=table.size,
    )
    return Simulator.of_one(whole, table.size)
