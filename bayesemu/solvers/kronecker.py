"""Exact algebra for runs that fill a grid, under a kernel that is a product over the inputs."""

from typing import Any

import numpy as np

from bayesemu.data.runs import Runs
from bayesemu.kernels import product
from bayesemu.kernels.kernel import Kernel, variances
from bayesemu.numerics.gaussian import Conditional
from bayesemu.numerics.kronecker import Grid, Kronecker, find_grid
from bayesemu.numerics.records import Array, record
from bayesemu.solvers.solver import DENSE, Solver, System


@record
class KroneckerSolver(Solver):
    grid: Grid

    def matrix(self, system: System) -> Kronecker:
        smooth, nugget = variances(system.kernel, system.x[:1])
        noise = nugget[0] + system.known_variance[0] + system.jitter * smooth[0]
        factors = product.factors(system.kernel, self.grid.levels, self.grid.levels)
        return Kronecker(factors, noise, self.grid.order)

    def cross(self, system: System, solved: Conditional, points: Array) -> Any:
        return product.factors(system.kernel, [*points.T], self.grid.levels)

    def largest_matrix(self, runs: int) -> int:
        return max(len(values) for values in self.grid.levels)


def exact_solver(runs: Runs, kernel: Kernel) -> Solver:
    """Use Kronecker algebra where it holds, and dense algebra otherwise."""
    uneven = runs.known_variance is not None and np.ptp(runs.known_variance) > 0
    if uneven or runs.inputs.levels or not product.is_product(kernel, runs.x.shape[1]):
        return DENSE
    grid = find_grid(runs.x)
    return DENSE if grid is None else KroneckerSolver(grid)
