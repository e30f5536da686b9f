"""Kernels: how alike a simulator's outputs are at two points.

They are closed under `+`, `*` and scaling by a number, and hold values, so that a sampled site goes
straight in. Lengthscales and periods are in the inputs' own units.

    smooth = Matern52([2.0, 0.5], inputs=["a", "b"])
    kernel = smooth * Periodic(1.0, period=365.0, inputs=["day"]) + Nugget(1e-4)
"""

from bayesemu.kernels.kernel import Kernel, Nugget
from bayesemu.kernels.others import Categorical, Function, Linear, Periodic
from bayesemu.kernels.radial import (
    Exponential,
    Matern32,
    Matern52,
    PowerExponential,
    SquaredExponential,
)
from bayesemu.kernels.shaping import Modulated, Warped

__all__ = [
    "Categorical",
    "Exponential",
    "Function",
    "Kernel",
    "Linear",
    "Matern32",
    "Matern52",
    "Modulated",
    "Nugget",
    "Periodic",
    "PowerExponential",
    "SquaredExponential",
    "Warped",
]
