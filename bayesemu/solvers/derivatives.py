"""Dense algebra for values and derivatives together (gradient-enhanced kriging).

A derivative of a Gaussian process is one too. Its covariance with a value is ∂k/∂x′, and with
another derivative ∂²k/∂x∂x′. The rows are the values, and then each direction's derivatives.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bayesemu.kernels.kernel import Kernel, between, variances
from bayesemu.numerics import gaussian
from bayesemu.numerics.gaussian import Conditional
from bayesemu.numerics.records import Array, namespace, record
from bayesemu.solvers.solver import Solver, System


def along(function: Any, points: Array, directions: Array) -> Array:
    """Differentiate a function of each point along its `directions` (count, points, inputs)."""
    return jax.vmap(lambda tangent: jax.jvp(function, (points,), (tangent,))[1])(directions)


@record
class DerivativeSolver(Solver):
    rows: Array  # The runs that have derivatives.
    directions: Array  # (directions, rows, inputs). One of 0 marks a derivative that is missing.
    blocks: Array  # (runs, 1 + directions): each run's rows of the matrix, or -1.
    nugget: Array  # The variance of a derivative's error, over that of the process.

    def _with_derivatives(self, kernel: Kernel, points: Array, x: Array) -> Array:
        """Return the covariances (points, directions x rows) of values with the derivatives."""
        slopes = along(lambda at: between(kernel, points, at), x[self.rows], self.directions)
        return slopes.swapaxes(0, 1).reshape(len(points), -1)

    def matrix(self, system: System) -> gaussian.Dense:
        kernel, x = system.kernel, jnp.asarray(system.x)
        mixed = self._with_derivatives(kernel, x, x)
        second = along(
            lambda at: self._with_derivatives(kernel, at, x), x[self.rows], self.directions
        )
        noise = (self.nugget + system.jitter) * variances(kernel, x[self.rows])[0]
        # A missing derivative has a row of the identity, as padding has.
        diagonal = jnp.where(jnp.any(self.directions != 0, axis=2), noise, 1.0).ravel()
        second = gaussian.add_diagonal(second.reshape(diagonal.size, -1), diagonal)
        return gaussian.Dense(jnp.block([[system.among(), mixed], [mixed.T, second]]))

    def cross(self, system: System, solved: Conditional, points: Array) -> Array:
        kernel, x = system.kernel, jnp.asarray(system.x)
        return jnp.hstack([between(kernel, points, x), self._with_derivatives(kernel, points, x)])

    def _roots(self, solved: Conditional) -> tuple[Any, Any, Any]:
        """Return W and T (runs, block, ...) with Q = WWᵀ - TTᵀ, and each Q_bb⁻¹'s first row.

        A run is left out together with its gradient, so its errors are Q_bb⁻¹ (Qy)_b.
        """
        xp = namespace(solved.weights, self.blocks)
        real = (self.blocks >= 0)[..., None]
        white = real * solved.whitener.matrix.T[self.blocks]
        trend = real * (solved.trend_weights @ solved.trend_whitener.T)[self.blocks]
        own = white @ white.swapaxes(1, 2) - trend @ trend.swapaxes(1, 2)
        own += ~real * xp.eye(real.shape[1])
        first = np.eye(real.shape[1])[0]
        if xp is np:
            return white, trend, np.linalg.solve(own, first)
        return white, trend, jax.lax.map(lambda block: jnp.linalg.solve(block, first), own)

    def precision(self, system: System, solved: Conditional) -> tuple[Array, Array]:
        first = self._roots(solved)[2]
        errors = jnp.einsum("rb,rbc->rc", first, solved.weights[self.blocks])
        return 1 / first[:, 0], errors / first[:, :1]

    def precision_between(
        self, system: System, solved: Conditional, rows: np.ndarray
    ) -> np.ndarray:
        white, trend, first = (each[rows] for each in self._roots(jax.device_get(solved)))
        white, trend = (np.einsum("rb,rbk->rk", first, each) for each in (white, trend))
        return np.asarray(white @ white.T - trend @ trend.T)

    @property
    def left_out_rows(self) -> Any:
        return slice(len(self.blocks))

    def work(self, runs: int) -> float:
        return (runs + self.directions[..., 0].size) ** 2 / runs

    def for_means(self, solved: Conditional) -> Conditional:
        return solved._replace(whitener=gaussian.Triangle(np.zeros((0, 0))))
