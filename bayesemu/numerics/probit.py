"""Expectation propagation for a normal whose signs are seen (Rasmussen and Williams 2006, 3.6)."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, special


class Sites(NamedTuple):
    """The normal factors that stand in for the signs, and the posterior that they give."""

    precision: np.ndarray
    natural: np.ndarray  # The precision times the mean.
    mean: np.ndarray
    variance: np.ndarray
    factor: np.ndarray  # Cholesky's, of I + √precision K √precision.
    log_evidence: float


def propagate(
    matrix: np.ndarray, signs: np.ndarray, offset: np.ndarray | float, steps: int, damping: float
) -> Sites:
    """Take f ~ N(0, matrix), where each f + offset has its sign, give or take a standard normal."""
    precision, natural, mean = np.zeros((3, len(signs)))
    variance = matrix.diagonal()
    for _ in range(steps):
        # The cavity is a point's latent value given the others. Its own sign then tilts it.
        cavity_variance = 1 / np.maximum(1 / variance - precision, 1e-12)
        cavity_mean = cavity_variance * (mean / variance - natural)
        width = np.sqrt(1 + cavity_variance)
        z = signs * (cavity_mean + offset) / width
        ratio = np.sqrt(2 / np.pi) / special.erfcx(-z / np.sqrt(2))
        explained = np.clip(ratio * (z + ratio), 0, 1)
        tilted_variance = cavity_variance - (cavity_variance / width) ** 2 * explained
        tilted_mean = cavity_mean + signs * cavity_variance * ratio / width
        site_precision = np.maximum(1 / tilted_variance - 1 / cavity_variance, 0)
        site_natural = tilted_mean / tilted_variance - cavity_mean / cavity_variance
        precision += damping * (site_precision - precision)
        natural += damping * (site_natural - natural)
        root = np.sqrt(precision)
        factor = linalg.cholesky(np.eye(len(root)) + root[:, None] * matrix * root, lower=True)
        whitened = linalg.solve_triangular(factor, root[:, None] * matrix, lower=True)
        variance = matrix.diagonal() - (whitened**2).sum(axis=0)
        mean = matrix @ natural - whitened.T @ (whitened @ natural)
    # Their equations 3.73 and 3.74.
    shrink = 1 + precision * cavity_variance
    own = cavity_mean**2 * precision - 2 * cavity_mean * natural - cavity_variance * natural**2
    terms = 2 * special.log_ndtr(z) + np.log(shrink / factor.diagonal() ** 2)
    terms = terms + own / shrink + natural * mean
    return Sites(precision, natural, mean, variance, factor, float(terms.sum() / 2))
