"""`be.kernels` against their formulas, and as the `kernel` of a model."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import bayesemu as be
from bayesemu import kernels
from bayesemu.kernels import Categorical, Function, Linear, Matern32, Matern52, Nugget, Periodic
from tests import cases, oracles
from tests.cases import inputs, new_inputs, scalar

pytestmark = pytest.mark.xdist_group("kernels")
X, NEW = inputs(), new_inputs()
POINTS = inputs(count=7).assign(level=[0, 1, 2, 0, 1, 2, 0])
x = POINTS.to_numpy()
GAPS = x[:, None] - x
LEVELS = np.array([[1, -0.5, 0.2], [-0.5, 1, 0.1], [0.2, 0.1, 1]])


def radial(name, lengthscale, columns=(0, 1, 2)):
    return oracles.correlation(x[:, columns], x[:, columns], np.array(lengthscale), name)


FORMULAS = {
    "squared exponential": (kernels.SquaredExponential(4.0), radial("squared_exponential", 4)),
    "matern52": (Matern52([5, 1], inputs=["a", "b"]), radial("matern52", [5, 1], [0, 1])),
    "matern32": (Matern32({"b": 1, "a": 5}), radial("matern32", [5, 1], [0, 1])),
    "exponential": (kernels.Exponential(2, inputs="b"), radial("exponential", 2, [1])),
    "one power": (kernels.PowerExponential(4.0, 1.9), radial("power_exponential", 4)),
    "a power for each input": (
        kernels.PowerExponential([5, 1], [2, 0.5], inputs=[0, 1]),
        np.exp(-((GAPS[..., 0] / 5) ** 2) / 2 - np.abs(GAPS[..., 1]) ** 0.5 / 0.5),
    ),
    "periodic": (
        Periodic([0.7, 2], period=[6, 1], inputs=["a", "b"]),
        np.exp(-2 * (np.sin(np.pi * GAPS[..., :2] / [6, 1]) ** 2 / [0.49, 4]).sum(axis=-1)),
    ),
    "linear": (Linear(10, centre=20, inputs="a"), np.outer(x[:, 0] - 20, x[:, 0] - 20) / 100),
    "exchangeable": (Categorical(0.3, inputs="level"), np.where(GAPS[..., 2], 0.3, 1)),
    "levels": (Categorical(LEVELS, inputs="level"), LEVELS[POINTS.level][:, POINTS.level]),
    "warped": (
        kernels.Warped(Matern52(0.5, inputs="a"), lambda points: jnp.log(jnp.abs(points) + 1)),
        oracles.correlation(np.log(x[:, :1] + 1), np.log(x[:, :1] + 1), 0.5),
    ),
    "modulated": (
        kernels.Modulated(Matern52(4.0), lambda points: points[:, 0] / 9),
        radial("matern52", 4) * np.outer(x[:, 0], x[:, 0]) / 81,
    ),
    "function": (
        Function(lambda p, q: 1 / (1 + ((p - q) ** 2).sum()), inputs=["b", "a"]),
        1 / (1 + (GAPS[..., :2] ** 2).sum(axis=-1)),
    ),
}


@pytest.mark.parametrize("name", FORMULAS)
def test_each_is_its_formula(name):
    kernel, expected = FORMULAS[name]
    np.testing.assert_allclose(kernel(POINTS), expected, atol=1e-12)
    reordered = POINTS[["level", "b", "a"]][:3]
    np.testing.assert_allclose(kernel(POINTS, reordered), expected[:, :3], atol=1e-12)
    # A product with a nugget is the way to see the diagonal that predictions use.
    np.testing.assert_allclose((kernel * Nugget(2.0))(POINTS), 2 * np.diag(np.diag(expected)))


def test_they_are_closed_under_sums_products_and_scaling():
    (one, first), (other, second), (third, last) = map(
        FORMULAS.get, ("matern52", "linear", "levels")
    )
    identity = np.eye(len(x))
    kernel = np.float64(2) * (one + Nugget(0.1)) * (other + Nugget(0.3)) + sum([third / 4, one]) + 3
    expected = 2 * (first + 0.1 * identity) * (second + 0.3 * identity) + last / 4 + first + 3
    np.testing.assert_allclose(kernel(POINTS), expected, atol=1e-12)
    # A nugget never enters between two sets, even of the same points.
    np.testing.assert_allclose(kernel(POINTS, POINTS), 2 * first * second + last / 4 + first + 3)


def test_compiled_code_tells_kernels_of_the_same_shape_apart():
    one, other = Matern52(1.0), Matern32(1.0)
    structures = [jax.tree.structure(each) for each in (one, other, one + other, one * other)]
    assert all(structures.count(each) == 1 for each in structures)


def test_an_offset_costs_no_digits():
    shifted = np.round(x * 64) / 64
    for kernel in (Matern52(0.37), Periodic(1.0, 0.37)):
        np.testing.assert_allclose(kernel(shifted + 2.0**40), kernel(shifted), atol=1e-12)


def test_every_value_has_a_gradient_where_points_coincide(float64):
    weights, points = np.random.default_rng(0).normal(size=(8, 8)), np.vstack([x, x[:1]])

    def total(values):
        rough = kernels.PowerExponential(values[:2], values[2:4], inputs=[0, 1])
        cycle = Periodic(values[4], values[5], inputs=0) * Categorical(values[6], inputs=2)
        radial = kernels.PowerExponential(values[7], values[8])
        kernel = values[9] * rough + cycle + radial * Linear(values[10]) + Nugget(values[11])
        return (weights * kernel(points)).sum()

    values = np.array([5, 1, 1.5, 0.8, 1.1, 7, 0.4, 3, 1.3, 2, 20, 0.1])
    expected = oracles.gradient(total, values)
    np.testing.assert_allclose(jax.jit(jax.grad(total))(values), expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: Matern52([1, 2])(POINTS), r"over 3 inputs, has shape \(2,\)"),
        (lambda: Matern52(-1.0)(POINTS), "must be positive"),
        (lambda: Matern52()(POINTS), "needs a lengthscale"),
        (lambda: Matern52("a")(POINTS), "must be positive"),
        (lambda: Matern52(1, inputs=["levl"])(POINTS), "Did you mean 'level'"),
        (lambda: Matern52(1, inputs=["a", "a"])(POINTS), "only once"),
        (lambda: Matern52(dist.Gamma(2, 2))(POINTS), "numpyro.sample"),
        (lambda: (-2 * Matern52(1))(POINTS), "0 or more"),
        (lambda: (Matern52(1) * np.ones(3))(POINTS), "Give one number"),
        (lambda: Matern52(1) + "nugget", "another kernel or a number"),
        (lambda: kernels.PowerExponential(1, 2.5)(POINTS), "at most 2"),
        (lambda: Categorical(0.5)(POINTS), "takes one input"),
        (lambda: Function(lambda p, q: p - q)(POINTS), "one number"),
        (lambda: Function(lambda p, q: np.exp(p @ q))(POINTS), "jax.numpy"),
        (lambda: be.TProcess(kernel=Matern52), r"Call it: Matern52\(\)"),
        (lambda: be.TProcess(kernel=Matern52(dist.Gamma(2, 2))), "Custom"),
        (lambda: be.TProcess(kernel=Matern52(1), groups="all").fit(X, scalar(X)), "has all its"),
        (lambda: be.KernelMixture(kernel=Matern52(1)).fit(X, scalar(X)), "for each region"),
        (lambda: be.Multivator(kernel=2 * Matern52()).fit(X, cases.several(X)), "MatrixT takes"),
        (
            lambda: be.TProcess(kernel=Function(lambda p, q: jnp.abs(p - q).sum())).fit(
                X, scalar(X)
            ),
            "not positive definite",
        ),
    ],
)
def test_mistakes(mistake, message):
    with pytest.raises(be.InputError, match=message):
        mistake()


COMPOSED = Matern52(inputs="a") * Linear(2.0, -3.0, inputs="b") + 0.5 * Matern32(1.5, inputs="b")


def composed(points):
    a, b = np.asarray(points)[:, :1], np.asarray(points)[:, 1:]
    slope = oracles.correlation(a, a, 6.0) * (b + 3) * (b.T + 3) / 4
    return slope + 0.5 * oracles.correlation(b, b, 1.5, "matern32")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["t-process", "series-gp", "series-gp-constant", "matrix-t"])
def test_a_model_takes_a_composed_kernel(name, tmp_path):
    """Without a trend, each of these has the kriging mean, and a variance in proportion."""
    case, fixed = cases.CASES[name], {"lengthscale": {"a": 6.0}, "nugget": 0.01}
    model = replace(case.model, kernel=COMPOSED, trend=["1"], fixed=fixed)
    model = replace(model, fixed=fixed | {"beta": 0}) if "constant" in name else model
    Y = case.simulator(X)
    emulator = model.fit(X, Y, method="map", starts=1)
    joint = composed(np.vstack([X, NEW])) + 0.01 * np.eye(len(X) + len(NEW))
    regressors = None if "constant" in name else np.ones((len(joint), 1))
    last = np.asarray(Y).reshape(len(X), -1)[:, -1]
    mean, covariance = oracles.krige(joint, regressors, last, np.zeros(len(joint)))
    prediction = emulator.predict(NEW)
    np.testing.assert_allclose(prediction.mean.values.reshape(3, -1)[:, -1], mean, rtol=1e-8)
    ratio = prediction.sd.values.reshape(3, -1)[:, -1] ** 2 / covariance.diagonal()
    np.testing.assert_allclose(ratio, ratio[0], rtol=1e-7)
    emulator.save(tmp_path / "saved.nc")
    loaded = be.load(tmp_path / "saved.nc")
    assert loaded.model == model
    np.testing.assert_array_equal(loaded.predict(NEW).sd, prediction.sd)


def test_a_kernel_without_lengthscales_is_the_same_as_its_name():
    own, named = (
        be.TProcess(kernel=Matern52()).fit(X, scalar(X), method="map"),
        cases.fitted("t-process"),
    )
    np.testing.assert_array_equal(own.predict(NEW).sd, named.predict(NEW).sd)
    held = Matern52(named.parameters["lengthscale"])
    emulator = be.TProcess(kernel=held).fit(X[["b", "a"]], scalar(X), method="map")
    assert list(emulator.parameters) == ["nugget"]
    np.testing.assert_allclose(emulator.predict(NEW).sd, named.predict(NEW).sd, rtol=1e-3)


@pytest.mark.slow
def test_the_components_of_a_field_take_one_too():
    product = kernels.SquaredExponential(inputs="b") * kernels.SquaredExponential(inputs="a")
    own, named = (
        be.FieldPCA(components=2, model=be.TProcess(kernel=each)).fit(
            X, cases.field(X), method="map"
        )
        for each in (product, "squared_exponential")
    )
    np.testing.assert_allclose(own.predict(NEW).sd, named.predict(NEW).sd, rtol=1e-4)


def test_a_level_that_the_matrix_lacks_is_refused():
    points = X.assign(level=np.arange(len(X)) % 3)
    kernel = Matern52(inputs=["a", "b"]) * Categorical(LEVELS, inputs="level")
    fixed = {"lengthscale": 3.0, "nugget": 0.1}
    emulator = be.TProcess(kernel=kernel, fixed=fixed).fit(points, scalar(X))
    for ask in (emulator.predict, emulator.sample):
        with pytest.raises(be.InputError, match=r"no value at the inputs \(20, 0, 1.5\)"):
            ask(pd.DataFrame({"a": [20], "b": [0], "level": [1.5]}))
