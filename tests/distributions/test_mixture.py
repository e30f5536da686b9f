import numpy as np
import pytest
from scipy import integrate, stats

from bayesemu.distributions.student import StudentT
from bayesemu.distributions.student_mixture import over_draws
from bayesemu.distributions.transform import IDENTITY


def mixture_of(location, scale, df, weight):
    return over_draws(StudentT(location, scale**2, df), IDENTITY, weight)


def example(draws, df):
    generator = np.random.default_rng(draws)
    location = 1e6 + generator.normal(size=(draws, 2, 3))
    scale = np.exp(0.7 * generator.normal(size=(draws, 2, 3)))
    weight = generator.dirichlet(np.ones(draws), 2).T[:, :, None]
    return mixture_of(location, scale, df, weight), stats.t(df, location, scale), weight


@pytest.mark.parametrize("df", [3, 25, np.inf])
@pytest.mark.parametrize("draws", [1, 16])
def test_against_scipy(draws, df):
    mixture, each, weight = example(draws, df)
    for probability in (1e-4, 0.025, 0.5, 0.975):
        reached = (weight * each.cdf(mixture.quantile(probability))).sum(axis=0)
        np.testing.assert_allclose(reached, probability, rtol=1e-6)
    actual = 1e6 + np.array([[-30, -1, 0], [0.5, 2, 6]])
    np.testing.assert_allclose(
        mixture.cdf(actual), (weight * each.cdf(actual)).sum(axis=0), atol=1e-9
    )
    np.testing.assert_allclose(
        np.exp(mixture.log_density(actual)), (weight * each.pdf(actual)).sum(axis=0), rtol=1e-7
    )
    mean, variance = mixture.moments()
    np.testing.assert_allclose(
        variance, (weight * (each.var() + (each.mean() - mean) ** 2)).sum(axis=0)
    )

    def side(sign):
        def square(distance):
            return ((weight * each.cdf(actual + sign * distance)).sum(axis=0) - (sign > 0)) ** 2

        return integrate.quad_vec(square, 0, np.inf, epsrel=1e-6)[0]

    np.testing.assert_allclose(mixture.crps(actual), side(1) + side(-1), rtol=1e-3)


def test_quantiles_of_far_apart_components():
    location = np.repeat([-50.0, 50.0], 8)[:, None]
    mixture = mixture_of(location, np.ones_like(location), np.inf, np.array(1 / 16))
    np.testing.assert_allclose(mixture.quantile(0.025), -50 + stats.norm.ppf(0.05), atol=1e-6)
    np.testing.assert_allclose(mixture.quantile(0.6), 50 + stats.norm.ppf(0.2), atol=1e-6)


def test_known_values():
    mixture = mixture_of(np.full((16, 1), 0.1), np.zeros((16, 1)), 5.0, np.array(1 / 16))
    assert mixture.quantile(0.025) == 0.1 and mixture.crps(np.array([1.1])) == pytest.approx(1)
