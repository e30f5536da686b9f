"""One Gaussian process over every observed value of every output, each with its own trend."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag

from bayesemu.numerics import cross_covariance, gaussian
from bayesemu.numerics.cross_covariance import Roughness
from bayesemu.numerics.gaussian import LOG_TWO_PI, Conditional
from bayesemu.numerics.kernels import Kernel
from bayesemu.numerics.records import Array, record, static
from bayesemu.numerics.trends import Basis
from bayesemu.process.process import Joint, Marginals, Process, Summary, Values


class State(NamedTuple):
    values: Values
    conditional: Conditional
    pivot: Array


def correlation_matrix(pairs: Array, size: int) -> Array:
    """From the entries above the diagonal, row by row."""
    upper = jnp.zeros((size, size)).at[np.triu_indices(size, 1)].set(pairs)
    return upper + upper.T + jnp.eye(size)


@record
class MultivatorProcess(Process):
    bases: tuple[Basis, ...]
    offsets: tuple[Array, ...]
    centre: Array
    x: Array  # Centred, (outputs, points, inputs). Shorter designs are padded.
    observed: Array | None  # The places of the values among the padded points, unless all are.
    output_of: Array  # For each value.
    place: Array  # (runs, outputs): which value that is, or -1.
    actual: Array  # (runs, outputs), in the data's units, with 0 where not observed.
    regressors: Array
    y: Array  # (values, 1): (outputs - their trends at `offsets`) / scale
    scale: Array
    fixed_roughness: Roughness | None
    constant: Array
    kernel: Kernel = static()
    live: tuple[bool, ...] = static()  # False for an output that its trend fits exactly.
    exact: bool = static()  # Whether all are, in which case the first is a filler.

    def _roughness(self, values: Values) -> Roughness:
        return self.fixed_roughness or cross_covariance.of_lengthscales(values["lengthscale"])

    def _output_cov(self, values: Values) -> Array:
        """Of the scaled outputs."""
        sd = jnp.sqrt(values["variance"].reshape(-1)) / self.scale
        pairs = values.get("correlation", jnp.zeros(0))
        return jnp.outer(sd, sd) * correlation_matrix(pairs, len(sd))

    def _between(self, values: Values, left: Array, right: Array) -> Array:
        roughness, scale = self._roughness(values), self._output_cov(values)
        return cross_covariance.between(self.kernel, roughness, scale, left, right)

    def _variances(self, values: Values) -> tuple[Array, Array]:
        smooth = jnp.diagonal(self._output_cov(values))
        return smooth, smooth * values["nugget"]

    def _matrix(self, values: Values) -> Array:
        matrix = self._between(values, self.x, self.x)
        if self.observed is not None:
            matrix = matrix[self.observed][:, self.observed]
        smooth, noise = self._variances(values)
        return matrix + jnp.eye(len(matrix)) * (noise + self.jitter * smooth)[self.output_of]

    def _arguments(self, matrix: Array) -> tuple[Array, Array, Array, Array, bool]:
        return matrix, self.regressors, self.y, jnp.zeros((self.regressors.shape[1],) * 2), True

    def _total(self, determinant: Array, quadratic: Array) -> Array:
        return (self.constant - (determinant + quadratic[0]) / 2) * (not self.exact)

    def log_likelihood(self, values: Values) -> Array:
        determinant, quadratic = gaussian.likelihood_terms(*self._arguments(self._matrix(values)))
        return self._total(determinant, quadratic)

    def condition(self, values: Values) -> State:
        matrix = self._matrix(values)
        conditional = gaussian.condition(*self._arguments(matrix))
        pivot = 1 / ((conditional.whitener**2).sum(axis=0) * jnp.diagonal(matrix)).max()
        return State(values, conditional, pivot)

    @property
    def _unit(self) -> Array:
        return self.scale * np.array(self.live) * (not self.exact)

    def _tiled(self, points: Array) -> Array:
        return jnp.broadcast_to(points - self.centre, (len(self.bases), *points.shape))

    def _at(self, state: State, points: Array) -> tuple[Array, Array, Array]:
        """The mean (points, outputs), then covariances and regressors with a row for each value."""
        cross = self._between(state.values, self._tiled(points), self.x)
        cross = cross if self.observed is None else cross[:, self.observed]
        each = [basis(points) for basis in self.bases]
        regressors = block_diag(
            *(own if live else own[:, :0] for own, live in zip(each, self.live, strict=True))
        )
        trend = jnp.stack([own @ offset for own, offset in zip(each, self.offsets, strict=True)], 1)
        departure = state.conditional.mean(cross, regressors).reshape(len(each), -1).T
        return trend + self._unit * departure, cross, regressors

    def marginals(self, state: State, points: Array, noise: Array) -> Marginals:
        mean, cross, regressors = self._at(state, points)
        smooth, nugget = self._variances(state.values)
        change = state.conditional.variance_change(cross, regressors).reshape(len(smooth), -1).T
        return Marginals(mean, (jnp.maximum(smooth + change, 0) + noise * nugget) * self._unit**2)

    def between_cells(self, state: State, points: Array, noise: Array) -> tuple[Array, Array]:
        mean, cross, regressors = self._at(state, points)
        explained, added = (
            jnp.einsum("jpn,kpn->pjk", *[each.reshape(len(self.bases), len(points), -1)] * 2)
            for each in state.conditional.projections(cross, regressors)
        )
        own = self._output_cov(state.values) * self._roughness(state.values).bound
        own += jnp.diag(noise * self._variances(state.values)[1])
        return mean, (own - explained + added) * self._unit[:, None] * self._unit

    def leave_one_out(self, state: State) -> tuple[Marginals, Array]:
        # A run's values leave together. Their covariance is the inverse of their block of Q.
        conditional, seen = state.conditional, self.place >= 0
        rows = conditional.whitener.T[self.place]
        trend = (conditional.trend_weights @ conditional.trend_whitener.T)[self.place]
        blocks = rows @ rows.swapaxes(1, 2) - trend @ trend.swapaxes(1, 2)
        blocks = jnp.where(seen[:, :, None] & seen[:, None, :], blocks, jnp.eye(seen.shape[1]))
        inverse, determinant = jax.lax.map(gaussian.invert, blocks)
        pull = seen * conditional.weights[self.place, 0]
        error = jnp.einsum("irs,is->ir", inverse, pull)
        constants = seen @ (LOG_TWO_PI + 2 * jnp.log(self.scale))
        density = (determinant - (pull * error).sum(axis=1) - constants) / 2
        variance = jnp.diagonal(inverse, axis1=1, axis2=2) * self._unit**2
        return Marginals(self.actual - self._unit * error, variance), density

    def precision_between_runs(self, state: State) -> np.ndarray:
        precision, total = state.conditional.precision(), np.zeros((len(self.place),) * 2)
        for place in np.asarray(self.place).T:
            rows = np.flatnonzero(place >= 0)
            block = precision[np.ix_(place[rows], place[rows])]
            total[np.ix_(rows, rows)] += block / np.sqrt(
                np.outer(block.diagonal(), block.diagonal())
            )
        return total + 1e-12 * np.eye(len(total))

    def summarise(self, state: State, cells: Array) -> Summary:
        conditional = state.conditional
        total = self._total(conditional.log_determinant, conditional.quadratic)
        covariance = self._output_cov(state.values) * self.scale[:, None] * self.scale
        integrated = conditional.coefficients[:, 0], conditional.trend_whitener.T, covariance
        return Summary(total, state.pivot, integrated)

    def recover(self, integrated: Any, generator: np.random.Generator | None) -> dict[str, Any]:
        mean, root, covariance = integrated
        if generator is not None:
            mean = mean + np.einsum("djk,dk->dj", root, generator.standard_normal(mean.shape))
        betas = []
        for basis, offset, scale, live in zip(
            self.bases,
            self.offsets,
            np.asarray(self.scale) * (not self.exact),
            self.live,
            strict=True,
        ):
            own, mean = np.split(mean, [len(offset) * live], axis=1)
            own = np.asarray(offset) + (scale * own if live else np.zeros((len(own), 1)))
            betas.append(own @ basis.to_data_units().T)
        return {"beta": np.hstack(betas), "output_cov": covariance}

    def covariance(self, state: State, points: np.ndarray, noise: float) -> Joint:
        return Joint(
            [], [], gaussian.square_root(np.asarray(_joint(self, state, points, noise)[1]))
        )

    def sample(
        self,
        state: State,
        points: np.ndarray,
        noise: float,
        count: int,
        generator: np.random.Generator,
    ) -> np.ndarray:
        mean, covariance = jax.device_get(_joint(self, state, points, noise))
        normal = generator.standard_normal((count, mean.size, 1))
        return np.asarray(mean + gaussian.correlate(covariance, normal).reshape(count, *mean.shape))


@jax.jit
def _joint(
    process: MultivatorProcess, state: State, points: Array, noise: Array
) -> tuple[Array, Array]:
    mean, cross, regressors = process._at(state, points)
    tiled, count = process._tiled(points), len(points)
    matrix = process._between(state.values, tiled, tiled)
    matrix = gaussian.tidy(matrix + state.conditional.covariance_change(cross, regressors))
    matrix += jnp.diag(jnp.repeat(noise * process._variances(state.values)[1], count))
    unit = jnp.repeat(process._unit, count)
    order = np.arange(mean.size).reshape(-1, count).T.ravel()  # Points first, then outputs.
    return mean, (matrix * jnp.outer(unit, unit))[order][:, order]
