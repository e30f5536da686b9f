"""Coordinates in which a posterior is nearly a standard normal, learned from warm-up draws.

position = bend(root @ u). The root takes out scales and correlations, and the bend takes out skew.
An input that matters little has a lengthscale with a wall on its short side and only the prior on
its long side. Unbent, the wall would set the step size and the long side the number of steps.
"""

import itertools
from typing import NamedTuple

import numpy as np

from bayesemu.inference.optimise import evaluator
from bayesemu.inference.target import Target
from bayesemu.numerics.records import Array, namespace
from bayesemu.runtime import in_threads

SKEWS = (0.0, *np.outer([0.2, 0.4, 0.55, 0.7, 0.8], [1, -1]).ravel())
KNEES = (0.1, 0.3, 0.5, 0.7, 0.9)  # Quantiles of the draws.
SKEW_PRICE = 20.0  # Over the number of draws, and times the squared skew. Few draws bend little.


class Reparameterisation(NamedTuple):
    """An elementwise hyperbola, whose slope goes from 1 - skew to 1 + skew about the knee."""

    knee: Array
    width: Array
    skew: Array

    def __call__(self, straight: Array) -> tuple[Array, Array]:
        """The position, and each element's slope."""
        offset = straight - self.knee
        radius = namespace(offset).sqrt(offset**2 + self.width**2)
        return straight + self.skew * (radius - self.width), 1 + self.skew * offset / radius

    def straighten(self, position: Array, gradient: Array) -> tuple[Array, Array, Array]:
        """The point before bending, the potential's gradient there, and each element's slope."""
        shifted = position - self.knee + self.skew * self.width
        rest = 1 - self.skew**2
        offset = (shifted - self.skew * np.sqrt(shifted**2 + rest * self.width**2)) / rest
        slope = self(self.knee + offset)[1]
        return self.knee + offset, gradient * slope - self._curvature(offset) / slope, slope

    def restore(self, straight: Array, gradient: Array) -> tuple[Array, Array, Array]:
        """The inverse of `straighten`."""
        position, slope = self(straight)
        return position, (gradient + self._curvature(straight - self.knee) / slope) / slope, slope

    def _curvature(self, offset: Array) -> Array:
        return self.skew * self.width**2 / (offset**2 + self.width**2) ** 1.5


class Geometry(NamedTuple):
    bend: Reparameterisation
    root: np.ndarray  # The square root of the inverse mass matrix.


def _power(matrix: np.ndarray, exponent: float, least: float = 0.0) -> np.ndarray:
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    return (vectors * np.maximum(values, least) ** exponent) @ vectors.T


def _hessian(target: Target, mode: np.ndarray, units: np.ndarray) -> np.ndarray:
    """The Hessian in these units, by differences of the gradient that is already compiled."""
    width = 0.01  # Wide enough to see over the rounding in a nearly singular likelihood.
    evaluate = evaluator(target)

    def curvature(shift: np.ndarray) -> np.ndarray:
        return (evaluate(mode + shift).gradient - evaluate(mode - shift).gradient) / (2 * width)

    hessian = np.array(in_threads(curvature, width * np.diag(units))) * units
    return hessian if np.isfinite(hessian).all() else np.eye(mode.size)


def at_mode(target: Target, mode: np.ndarray) -> Geometry:
    root = _power(_hessian(target, mode, np.ones(mode.size)), -0.5, least=0.5)
    return Geometry(Reparameterisation(mode, np.ones(mode.size), np.zeros(mode.size)), root)


def normal_root(target: Target, mode: np.ndarray) -> np.ndarray:
    """The root of the covariance of Laplace's approximation. It is nowhere wider than the prior."""
    posterior = evaluator(target)
    likelihood = evaluator(target.for_mode(priors=False))
    width = 0.1

    def prior_slope(position: np.ndarray) -> np.ndarray:
        return posterior(position).gradient - likelihood(position).gradient

    curvature = (prior_slope(mode + width) - prior_slope(mode - width)) / (2 * width)
    units = np.where(curvature > 1e-4, curvature, 1.0) ** -0.5
    hessian = _hessian(target, mode, units)
    # A direction that curves steeply the wrong way, beside a rough mode, is not a flat one.
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    scaled = units[:, None] * (vectors / np.sqrt(np.maximum(np.abs(values), 1)))
    return np.asarray(scaled @ vectors.T)


def best_reparameterisation(positions: np.ndarray, gradients: np.ndarray) -> Reparameterisation:
    """The least product of the variances of draws and gradients, which is 1 only for a normal."""
    width = np.maximum(positions.std(axis=0), 1e-12)
    tried = itertools.product(SKEWS, np.quantile(positions, KNEES, axis=0))
    bends = [Reparameterisation(knee, width, np.full(width.size, skew)) for skew, knee in tried]
    costs = []
    for bend in bends:
        straight, slopes, _ = bend.straighten(positions, gradients)
        product = straight.var(axis=0) * (slopes**2).mean(axis=0)
        costs.append(product * (1 + SKEW_PRICE / len(positions) * bend.skew**2))
    best = np.argmin(costs, axis=0)
    return Reparameterisation(*np.array(bends)[best, :, np.arange(width.size)].T)


def refine(geometry: Geometry, positions: np.ndarray, gradients: np.ndarray) -> Geometry:
    """The root is that of the geometric mean of the draws' covariance and the gradients' inverse.

    For a normal posterior their sampling errors cancel, so that few draws are needed. Where the
    posterior has a steep side, the gradients shorten the steps towards it.
    """
    bend = best_reparameterisation(positions, gradients)
    old_slopes = geometry.bend.straighten(positions, gradients)[2]
    straight, straight_gradients, slopes = bend.straighten(positions, gradients)
    root = np.mean(old_slopes / slopes, axis=0)[:, None] * geometry.root

    def shrunk_covariance(rows: Array) -> np.ndarray:
        centred = rows - rows.mean(axis=0)
        return np.asarray((centred.T @ centred + 5 * np.eye(len(root))) / (len(rows) + 5))

    covariance = shrunk_covariance(np.linalg.solve(root, straight.T).T)
    steepness = shrunk_covariance(straight_gradients @ root)
    half = _power(steepness, 0.5)
    inverse_half = _power(steepness, -0.5)
    mean = inverse_half @ _power(half @ covariance @ half, 0.5) @ inverse_half
    return Geometry(bend, root @ _power(mean, 0.5))
