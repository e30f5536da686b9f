"""An observation of an output that has limits."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import bayesemu as be
from bayesemu.calibration.density import Targets, log_densities
from bayesemu.distributions.distribution import Limits
from bayesemu.distributions.transform import FAR
from bayesemu.misfit.normals import Normals
from tests.stand_in import stand_in

SQUARE = {"a": (0, 1), "b": (0, 1)}
MEANS = np.array([-2.0, -0.3, 0.4, 1.5, 2.9, 4.0])
SD = 0.6
compiled = jax.jit(log_densities)


def density(ends, variance, thresholds):
    """Return the model's, for an output that keeps from 0 to 3."""
    limits = Limits(np.array([[0.0], [3.0]]), np.array(thresholds, float)[:, None])
    mean = MEANS[None, :, None]
    edges = limits.thresholds[:, None, None] + 0 * mean
    normals = Normals(np.ones((1, 1, 1)), mean, SD**2 + 0 * mean, mean, limits, edges)
    error = np.array([variance])
    targets = Targets(np.array(ends, float)[:, None], error, error, np.zeros(1), ends[0] < ends[1])
    return np.exp(compiled(normals, targets)[:, 0])


def by_quadrature(of_output, thresholds):
    latent, kinks = stats.norm(MEANS, SD), [1e-6, 0.5, 1, 2]
    between = integrate.quad_vec(lambda y: latent.pdf(y) * of_output(y), *thresholds, points=kinks)[
        0
    ]
    low, high = latent.cdf(thresholds[0]), latent.sf(thresholds[1])
    return low * of_output(0) + between + high * of_output(3)


@pytest.mark.parametrize("thresholds", [(0, 3), (0.5, 3)])
@pytest.mark.parametrize("value", [-0.1, 0.0, 0.2, 3.0])
def test_a_value_has_the_density_of_quadrature(value, thresholds, float64):
    expected = by_quadrature(stats.norm(value, 0.2).pdf, thresholds)
    np.testing.assert_allclose(density((value, value), 0.04, thresholds), expected, rtol=1e-6)


@pytest.mark.parametrize("ends", [(-np.inf, 1e-6), (-1, 1), (0.5, 2), (2, np.inf)])
@pytest.mark.parametrize(
    ("sd", "tolerance"), [(1e-9, 1e-6), (0.03, 1e-3), (0.3, 1e-4), (3.0, 1e-4)]
)
def test_a_range_has_the_chance_of_quadrature(ends, sd, tolerance, float64):
    """`sd` is that of a discrepancy."""
    expected = by_quadrature(lambda y: np.ptp(special.ndtr((np.array(ends) - y) / sd)), (0, 3))
    np.testing.assert_allclose(density(ends, sd**2, (0, 3)), expected, atol=tolerance)


@pytest.mark.filterwarnings("ignore:Extrapolating")
def test_a_point_that_is_predicted_to_give_what_was_seen_is_kept():
    X = be.design.latin_hypercube(SQUARE, 25, constraint="a + b > 1.05")
    emulator = stand_in(X, X["a"] + X["b"] - 1 + 0.02 * np.sin(5 * X["a"]), limits=(0, None))
    points = pd.DataFrame({"a": [0.3, 0.8], "b": [0.3, 0.8]})
    match = be.history_match(emulator, be.Observations(0.0, sd=0.01), samples=256)
    dry, wet = match.implausibility(points).values
    assert dry == 0 and wet > 30


def test_a_range_that_ends_on_the_limit_keeps_the_points_that_lie_there():
    def runoff(X):
        return np.maximum(np.sin(3 * X["a"]) + 2 * (X["b"] - 0.3) ** 2 - 0.8, 0).rename("runoff")

    X, many = be.design.latin_hypercube(SQUARE, 36), be.design.sobol(SQUARE, 1024)
    emulator = stand_in(X, runoff(X), limits=(0, None))
    match = be.history_match(emulator, be.Observations(within={"runoff": (None, 0)}), samples=256)
    kept = match.allows(many).values
    assert kept[runoff(many) == 0].mean() >= 0.98
    np.testing.assert_array_equal(kept, emulator.predict(many).quantile(stats.norm.cdf(-3)) == 0)


@pytest.mark.slow
@pytest.mark.parametrize("mean", [-1e3, -1.0, 0.0, 1.0, 1e3])
def test_a_range_gives_a_sampler_a_slope_everywhere(mean, float64):
    ends = np.array([[-np.inf, 0.5, 3, 4], [0, 2, np.inf, 5]])
    assert np.isfinite(slopes(mean, np.add(ends, [[-1e-9], [1e-9]]))).all()


@jax.jit
@jax.grad
def slopes(mean, ends):
    limits = Limits(*[np.tile([[0.0], [FAR]], 4)] * 2)
    mean += np.zeros((1, 1, 4))
    edges = limits.thresholds[:, None, None]
    normals = Normals(np.ones((1, 1, 1)), mean, 1e-4 + 0 * mean, mean, limits, edges)
    return log_densities(normals, Targets(ends, *np.full((2, 4), 1e-20), np.zeros(4), True)).sum()
