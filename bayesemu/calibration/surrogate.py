"""A quick regression on the emulator's predictions, which a sampler can afford at every step.

It only proposes. The emulator then weighs each draw, so the posterior is still the emulator's own.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from bayesemu.misfit.normals import Normals
from bayesemu.misfit.simulator import Simulator
from bayesemu.numerics.records import Array, namespace, record

MOST_ROWS = 2500  # Of observations. Thousands of predictions of more would fill the memory.
MOST_CENTRES = 1024
MOST_PATTERNS = 128  # Of the means, and of the variances' logarithms.
DEGREE = 4  # Of the polynomial in each input by itself.
RIDGE = 1e-8


class Deferred(NamedTuple):
    """A simulator that is predicted in batches, and is compiled into a sampler only if need be."""

    in_batches: Simulator
    traced: Callable[[], Simulator]


@record
class RadialBasis:
    """Multiquadrics about some centres, and polynomials."""

    middle: Array
    scale: Array
    centres: Array  # Standardised.

    def __call__(self, x: Array) -> Any:
        xp, z = namespace(x), (x - self.middle) * self.scale
        squares = 1 + (z**2).sum(axis=1)[:, None] + (self.centres**2).sum(axis=1)
        squares -= 2 * z @ self.centres.T
        powers = [z**degree for degree in range(1, DEGREE + 1)]
        return xp.hstack([squares * xp.sqrt(squares), xp.ones((len(z), 1)), *powers])


class _Patterns(NamedTuple):
    """A regression through principal components, since a map has too many cells for one each."""

    centre: Array
    coefficients: Array
    patterns: Array

    def __call__(self, features: Array) -> Any:
        return self.centre + features @ self.coefficients @ self.patterns


@record
class Surrogate:
    basis: RadialBasis
    mean: _Patterns
    log_variance: _Patterns
    ends: Array  # (2, rows), of the log variances that it saw.

    def __call__(self, x: Array) -> Normals:
        features = self.basis(x)
        xp, mean = namespace(features), self.mean(features)[None]
        variance = xp.exp(xp.clip(self.log_variance(features), *self.ends))[None]
        return Normals(np.ones((1, 1, 1)), mean, variance, mean)


def _basis_about(typical: np.ndarray, x: np.ndarray) -> tuple[RadialBasis, np.ndarray]:
    """Return the basis, and weights that fall as the points x lie further from the typical ones."""
    varies, middle = np.ptp(x, axis=0) > 0, typical.mean(axis=0)
    count = max(varies.sum(), 1)
    whole = np.where(varies, x.std(axis=0), np.inf)
    near = np.where(np.ptp(typical, axis=0) > 0, typical.std(axis=0), whole)
    scale = 1 / np.sqrt(2 * count * whole * near)  # Points then lie about 1 apart.
    centres = typical[:: -(-len(typical) // MOST_CENTRES)]
    distances = (((x - middle) / near) ** 2).sum(axis=1) / count
    return RadialBasis(middle, scale, (centres - middle) * scale), np.maximum(distances, 1) ** -2


def fit_surrogate(
    x: np.ndarray, mean: np.ndarray, variance: np.ndarray, typical: np.ndarray
) -> Simulator:
    """Fit it to predictions (points, rows) by least squares, best about the `typical` inputs."""
    basis, weights = _basis_about(typical, x)
    features = basis(x) * weights[:, None]
    ridge = RIDGE * np.linalg.norm(features, axis=0).mean() * np.eye(features.shape[1])
    logs = np.log(variance + 1e-200)

    def reduced(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        centre, sd = values.mean(axis=0), values.std(axis=0) + 1e-300
        standard = (values - centre) / sd * weights[:, None]
        patterns = np.eye(sd.size)
        if sd.size > MOST_PATTERNS:
            some = standard[:: len(x) // (4 * MOST_PATTERNS) + 1]
            patterns = np.linalg.svd(some, full_matrices=False)[2][:MOST_PATTERNS]
        return centre, standard @ patterns.T, patterns * sd

    centre, scores, patterns = zip(*map(reduced, (mean, logs)), strict=True)
    wanted = np.pad(np.hstack(scores), ((0, features.shape[1]), (0, 0)))
    projected, triangle = linalg.qr_multiply(np.vstack([features, ridge]), wanted.T)
    coefficients = np.hsplit(linalg.solve_triangular(triangle, projected.T), 2)
    of_mean, of_logs = map(_Patterns, centre, coefficients, patterns)
    ends = np.array([logs.min(axis=0), logs.max(axis=0)])
    return Simulator.of_one(Surrogate(basis, of_mean, of_logs, ends), mean.shape[1])
