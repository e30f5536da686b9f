import jax
import numpy as np
import pytest

from bayesemu.kernels.family import NAMED
from bayesemu.numerics import gaussian
from tests import oracles

pytestmark = pytest.mark.usefixtures("float64")


# Some sizes once compiled to a wrong diagonal, and only when a gradient was taken.
@pytest.mark.parametrize("count", [12, 13, 20])
@pytest.mark.parametrize("name", NAMED)
def test_values_and_gradients_where_points_coincide(name, count):
    generator = np.random.default_rng(0)
    x, lengthscale = generator.normal(size=(count, 5)), generator.uniform(1, 3, 5)
    x[1] = x[0]
    weights = generator.normal(size=(count, count))

    @jax.jit
    def both(x, lengthscale):
        matrix, pull_back = jax.vjp(lambda at: NAMED[name](at)(x, x), lengthscale)
        return matrix, pull_back(weights)[0]

    matrix, slope = both(x, lengthscale)
    np.testing.assert_allclose(matrix, oracles.correlation(x, x, lengthscale, name), atol=1e-13)
    expected = oracles.gradient(
        lambda at: (weights * oracles.correlation(x, x, at, name)).sum(), lengthscale
    )
    np.testing.assert_allclose(slope, expected, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("size", [5, 151])
def test_whitening_by_blocks(size):
    root = np.random.default_rng(size).normal(size=(size, 2 * size))
    matrix = root @ root.T
    whitener, determinant = jax.jit(gaussian.whiten)(matrix)
    np.testing.assert_allclose(whitener, np.linalg.inv(np.linalg.cholesky(matrix)), atol=1e-13)
    assert determinant == pytest.approx(np.linalg.slogdet(matrix)[1], rel=1e-13)
