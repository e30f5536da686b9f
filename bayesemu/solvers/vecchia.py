"""Algebra at a cost that is linear in the runs.

The likelihood is Vecchia's, in blocks. Predictions are by a full-scale approximation: each is exact
given the inducing points and its own nearest runs.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

from bayesemu.compilation.programs import compiled_plainly
from bayesemu.kernels.kernel import between, variances
from bayesemu.numerics import gaussian
from bayesemu.numerics.full_scale import Cross, FullScale
from bayesemu.numerics.gaussian import Conditional
from bayesemu.numerics.neighbours import Neighbourhoods
from bayesemu.numerics.records import Array, record
from bayesemu.solvers.solver import Solver, System

FEW_RUNS = 256


@record
class VecchiaSolver(Solver):
    near: Neighbourhoods

    # Given its nearest runs, a run can be a far greater surprise than in its block.
    least_left = 0.01

    def matrix(self, system: System) -> FullScale:
        x = jnp.asarray(system.x)
        system = replace(system, x=x, known_variance=jnp.asarray(system.known_variance))
        return FullScale(system.among, self.near, x, partial(between, system.kernel))

    def cross(self, system: System, solved: Conditional, points: Array) -> Cross:
        return self.matrix(system).cross(solved.whitener, points)

    def covariance(
        self, system: System, solved: Conditional, points: Array, cross: Any, regressors: Array
    ) -> Array:
        """Each point keeps its own variance, which the other points must not change."""
        own = variances(system.kernel, points)[0] - cross.explained
        shared = self.matrix(system).covariance(solved.whitener, points, cross)
        added = solved.added(cross, regressors)
        return gaussian.with_variances(shared, own) + added @ added.T

    def precision(self, system: System, solved: Conditional) -> tuple[Array, Array]:
        columns = jnp.hstack([solved.trend_weights, solved.weights])
        diagonal, product = self.matrix(system).precision(solved.whitener, columns)
        trend, weights = jnp.split(product, [len(solved.coefficients)], axis=1)
        # The trend comes from the scored runs, which need not include this one.
        taken = jnp.minimum(((trend @ solved.trend_whitener.T) ** 2).sum(axis=1), 0.999 * diagonal)
        return diagonal - (1 - system.held[self.left_out_rows]) * taken, weights

    def precision_between(
        self, system: System, solved: Conditional, rows: np.ndarray
    ) -> np.ndarray:
        """Ignore the other runs, which would only weaken the correlations."""
        return _condition_few(system, rows).precision(np.arange(len(rows)))

    @property
    def left_out_rows(self) -> Any:
        return self.near.left_out[:, 0]

    def work(self, runs: int) -> float:
        return np.inf if runs > FEW_RUNS else runs


@compiled_plainly
def _condition_few(system: System, rows: Array) -> Conditional:
    matrix = gaussian.Dense(system.among(rows))
    blank = jnp.zeros((len(rows), 1))
    return matrix.condition(system.regressors[rows], blank, system.precision, system.integrate)
