"""Limits on outputs."""

import numpy as np
import pytest
from scipy import integrate, special, stats

import bayesemu as be
from bayesemu.distributions.distribution import Censored, transformed
from bayesemu.distributions.logarithm import Logarithm
from bayesemu.distributions.skew import Skew
from bayesemu.distributions.student import StudentT
from bayesemu.distributions.transform import IDENTITY

pytestmark = pytest.mark.filterwarnings("ignore:Extrapolating")
BOUNDS = {"a": (0, 1), "b": (0, 1)}
X, NEW = be.design.latin_hypercube(BOUNDS, 24), be.design.sobol(BOUNDS, 256)
OUTPUTS = {
    "runoff": (lambda X: np.maximum(0, 10 * (X["a"] + X["b"] / 2 - 0.7)), np.inf),
    "fraction": (lambda X: special.expit(14 * (X["a"] + X["b"] / 2 - 0.7)), 1),
}


@pytest.mark.parametrize("transform", [IDENTITY, Logarithm(), Skew(0.5, 0.0, 1.0)])
@pytest.mark.parametrize("ends", [(0, 1), (0, np.inf), (0.8, 3), (-np.inf, 0.5)])
def test_moments_match_quadrature(ends, transform):
    z = np.linspace(-12, 12, 200_001)
    values = np.clip(transform.to_output(0.2 + 0.6 * z), *ends)
    first, second = (integrate.trapezoid(values**power * stats.norm.pdf(z), z) for power in (1, 2))
    free = transformed(StudentT(np.array(0.2), np.array(0.36), np.inf), transform)
    found = Censored(free, np.array(ends, float)).moments()
    np.testing.assert_allclose(found, [first, second - first**2], atol=1e-7)


@pytest.mark.parametrize("method", ["map", pytest.param("laplace", marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", OUTPUTS)
def test_the_default_fit_keeps_within_limits_that_the_runs_show(name, method):
    function, high = OUTPUTS[name]
    emulator = be.fit(X, function(X), method=method)
    for values in (emulator.predict(NEW).to_dataset().to_dataarray(), emulator.sample(NEW, 20)):
        assert values.min() >= 0 and values.max() <= high
    validation = emulator.validate(NEW, function(NEW))
    assert validation.rmse < 0.15 * function(NEW).std() and validation.coverage > 0.85
    assert "Predictions keep within limits" in repr(emulator)


def test_an_output_that_only_happens_to_be_positive_has_no_limit():
    emulator = be.fit(X, X["a"] + X["b"] ** 2, method="map")
    assert emulator.predict({"a": -1.0, "b": 0.0}).mean.item() < -0.5


def test_limits_that_the_runs_break_are_an_error(run):
    with pytest.raises(be.InputError, match="cover is outside its limits, 0 to 1, at run"):
        be.fit(X, (2 * X["a"]).rename("cover"), limits={"cover": (0, 1)})
    assert "outside its limits" in run("fit x.csv y.csv --limits 0:1 -o e.nc", 2).err
