"""Skewed and stacked distributions against SciPy and quadrature."""

import numpy as np
import pytest
from scipy import integrate, optimize, stats

from bayesemu.distributions.distribution import Transformed
from bayesemu.distributions.logarithm import Logarithm
from bayesemu.distributions.mixture import Stacked
from bayesemu.distributions.skew import Skew
from bayesemu.distributions.student import StudentT
from bayesemu.distributions.student_mixture import by_draw, over_draws


def single(location, scale, df):
    return StudentT(np.full((1, 1), location), np.full((1, 1), scale**2), df)


def skewed(amount, location, scale):
    """The distribution function, written from the definition."""
    return lambda y: stats.t.cdf(
        3 + 2 * np.sinh(np.arcsinh((y - 3) / 2) - amount), 30, location, scale
    )


DRAWS = [(0.6, 3.5, 0.4), (-0.3, 4.5, 0.7)]
amounts, locations, scales = np.array(DRAWS).T[..., None, None]
SKEWED = over_draws(
    StudentT(locations, scales**2, 30.0), by_draw([Skew(a, 3.0, 2.0) for a, _, _ in DRAWS])
)
ROWS = {
    "skewed": (SKEWED, lambda y: sum(skewed(*each)(y) for each in DRAWS) / 2),
    "stacked": (
        Stacked(
            [single(4.0, 0.1, 9.0), Transformed(single(1.6, 0.2, np.inf), Logarithm())],
            np.array([0.3, 0.7]),
        ),
        lambda y: (
            0.3 * stats.t.cdf(y, 9, 4, 0.1) + 0.7 * stats.lognorm.cdf(y, 0.2, scale=np.exp(1.6))
        ),
    ),
}


@pytest.mark.parametrize("name", ROWS)
def test_against_the_distribution_function(name):
    distribution, function = ROWS[name]
    for probability in (0.025, 0.4, 0.975):
        expected = optimize.brentq(lambda y, p=probability: function(y) - p, -50, 50)
        assert distribution.quantile(probability).item() == pytest.approx(expected, abs=1e-7)
    grid = np.linspace(-20, 40, 600_001)
    values = function(grid)
    density = np.gradient(values, grid)
    mean = integrate.trapezoid(grid * density, grid)
    sd = np.sqrt(integrate.trapezoid((grid - mean) ** 2 * density, grid))
    np.testing.assert_allclose(np.ravel(distribution.moments()) ** [1, 0.5], [mean, sd], rtol=2e-3)
    for actual in (3.0, 4.2, 9.0):
        at = np.full((1, 1), actual)
        assert distribution.cdf(at).item() == pytest.approx(function(actual), abs=1e-9)
        assert np.exp(distribution.log_density(at).item()) == pytest.approx(
            np.interp(actual, grid, density), rel=1e-4
        )
        crps = integrate.trapezoid((values - (grid >= actual)) ** 2, grid)
        assert distribution.crps(at).item() == pytest.approx(crps, rel=0.01)
