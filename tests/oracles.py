"""Dense formulas in NumPy and SciPy that share no code with the package."""

import numpy as np
from scipy import linalg, special, stats
from scipy.spatial.distance import cdist


def correlation(left, right, lengthscale, kernel="matern52", power=1.9):
    r = cdist(np.asarray(left) / lengthscale, np.asarray(right) / lengthscale)
    if kernel == "squared_exponential":
        return np.exp(-(r**2) / 2)
    if kernel == "power_exponential":
        return np.exp(-(r**power) / power)
    order = {"matern52": 2.5, "matern32": 1.5, "exponential": 0.5}[kernel]
    scaled = np.sqrt(2 * order) * np.where(r > 0, r, 1)
    bessel = 2 ** (1 - order) / special.gamma(order) * scaled**order * special.kv(order, scaled)
    return np.where(r > 0, bessel, 1.0)


def linear(x):
    return np.column_stack([np.ones(len(x)), x])


def flat_trend(covariance, regressors, y):
    """The GLS coefficients, their covariance, and the log density with them integrated out."""
    inverse = np.linalg.inv(covariance)
    spread = np.linalg.inv(regressors.T @ inverse @ regressors)
    beta = spread @ regressors.T @ inverse @ y
    at_best = stats.multivariate_normal(regressors @ beta, covariance).logpdf(y)
    return beta, spread, at_best + np.linalg.slogdet(2 * np.pi * spread)[1] / 2


def krige(joint, regressors, y, mean=None):
    """The last rows of `joint` given the first, with a flat prior on any regressors."""
    count = len(y)
    known, cross = joint[:count, :count], joint[count:, :count]
    weights = np.linalg.solve(known, cross.T).T
    covariance = joint[count:, count:] - weights @ cross.T
    if regressors is not None:
        beta, spread, _ = flat_trend(known, regressors[:count], y)
        unexplained = regressors[count:] - weights @ regressors[:count]
        mean, covariance = regressors @ beta, covariance + unexplained @ spread @ unexplained.T
    return mean[count:] + weights @ (y - mean[:count]), covariance


def t_process(matrix, regressors, y):
    """The log likelihood, and the sum of squares, from contrasts that the trend cannot reach."""
    contrasts = linalg.null_space(regressors.T)
    reduced, z = contrasts.T @ matrix @ contrasts, contrasts.T @ y
    squares, half = z @ np.linalg.solve(reduced, z), len(z) / 2
    determinant = np.linalg.slogdet(reduced)[1] + np.linalg.slogdet(regressors.T @ regressors)[1]
    return special.gammaln(half) - half * np.log(np.pi * squares) - determinant / 2, squares


def gradient(function, point, step=1e-5):
    shifts = np.diag(step * np.abs(point))
    return np.array(
        [(function(point + each) - function(point - each)) / (2 * each.sum()) for each in shifts]
    )
