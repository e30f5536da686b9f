"""The Kronecker routes against dense algebra."""

import warnings
from dataclasses import replace
from functools import cache

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers

import bayesemu as be
from bayesemu.emulator.emulator import posterior_of
from bayesemu.kernels import Linear, Matern32, Matern52, Nugget, Periodic, SquaredExponential
from bayesemu.kernels.kernel import bind
from bayesemu.kernels.product import is_product
from bayesemu.numerics import kronecker
from bayesemu.solvers.kronecker import KroneckerSolver
from bayesemu.solvers.solver import DenseSolver
from tests import helpers, oracles
from tests.cases import density_of, inputs, new_inputs, series, several, to_arviz

pytestmark = pytest.mark.xdist_group("kronecker")
BOUNDS = {"a": (10, 30), "b": (-1, 2), "c": (0, 1)}
GRID = be.design.grid(BOUNDS, {"a": 6, "b": 5, "c": 4}).sample(frac=1, random_state=0)
NEW = new_inputs().assign(c=[0.1, 0.5, 0.8])
NOISE = np.random.default_rng(0).normal(0, 0.1, len(GRID))
Y = np.sin(GRID["a"] / 4) * GRID["b"] + np.exp(GRID["c"]) * GRID["b"] ** 2 + NOISE
LENGTHS = {"lengthscale": [6.0, 1.5, 0.8]}
PRODUCT = Matern52(inputs="a") * (Matern32(inputs="b") + Linear(inputs="b")) * Matern52(inputs="c")
MODELS = {
    "t-process": (be.TProcess(kernel="squared_exponential"), LENGTHS | {"nugget": 0.01}, Y),
    "nugget-gp": (
        be.NuggetGP(kernel=PRODUCT),
        LENGTHS | {"variance": 3, "noise_variance": 0.02},
        Y,
    ),
    "series-gp": (
        be.SeriesGP(kernel="squared_exponential"),
        LENGTHS | {"nugget": 0.01, "rho": 0.5},
        series(GRID),
    ),
}


def prepared(emulator):
    return density_of(emulator).runs


def results(emulator, new):
    loo = emulator.loo()
    with jax.enable_x64(True):  # As the verdict does.
        errors = posterior_of(emulator).pieces[0].posterior.error_correlation(np.arange(3, 12))
    return {
        "likelihood": emulator.log_likelihood,
        "prediction": emulator.predict(new).to_dataset().to_dataarray(),
        "covariance": emulator.covariance(new),
        "left out": loo.pointwise[["mean", "sd", "log_density"]].to_dataarray(),
        "errors": errors,
    }


def assert_same(found, expected):
    for name, values in expected.items():
        size = np.abs(values).max().item()
        np.testing.assert_allclose(found[name], values, atol=1e-8 * size, err_msg=name)


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.slow] * (name != "t-process")) for name in MODELS],
)
def test_a_grid_agrees_with_dense_algebra(name, monkeypatch):
    model, values, outputs = MODELS[name]

    def route():
        emulator = replace(model, fixed=values).fit(GRID, outputs)
        slopes = helpers.likelihood_gradient(model, GRID, outputs, values)
        return prepared(emulator).solver, results(emulator, NEW) | {"slopes": slopes}

    structured, found = route()
    monkeypatch.setattr(kronecker, "LEAST_GRID", np.inf)
    dense, expected = route()
    assert isinstance(structured, KroneckerSolver) and isinstance(dense, DenseSolver)
    assert_same(found, expected)


@cache
def grid_oracle():
    lengthscale = np.array(LENGTHS["lengthscale"])
    return oracles.correlation(GRID, GRID, lengthscale, "squared_exponential") + 0.01 * np.eye(120)


def test_a_grid_against_the_oracle_and_its_draws(float64):
    model = replace(MODELS["t-process"][0], fixed=MODELS["t-process"][1])
    expected = oracles.t_process(grid_oracle(), oracles.linear(GRID), Y.values)[0]
    assert model.fit(GRID, Y).log_likelihood == pytest.approx(expected, abs=1e-8)
    process = handlers.trace(model.numpyro_model(GRID, Y)).get_trace()["y"]["fn"]
    draws = jax.jit(lambda key: process.sample(key, (20_000,)))(jax.random.key(0))
    np.testing.assert_allclose(np.corrcoef(draws.T), grid_oracle() / 1.01, atol=0.035)


def test_the_gradient_holds_where_eigenvalues_are_equal():
    """Runs that are far apart have a correlation of exactly the identity."""
    values = {"lengthscale": [0.01, 1.5, 0.8], "nugget": 0.01}
    slopes = helpers.likelihood_gradient(MODELS["t-process"][0], GRID, Y, values)

    def likelihood(at):
        matrix = oracles.correlation(GRID, GRID, at[:3], "squared_exponential") + at[3] * np.eye(
            120
        )
        return oracles.t_process(matrix, oracles.linear(GRID), Y.values)[0]

    np.testing.assert_allclose(
        slopes, oracles.gradient(likelihood, helpers.flat(values)), 1e-5, 1e-5
    )


@pytest.mark.parametrize(
    ("kernel", "splits"),
    [
        (2 * (SquaredExponential(1) + Nugget(1)) + 3 * Nugget(1), True),
        (Periodic(1, 2) * be.kernels.PowerExponential(1, [1, 2]) * Matern52(1, inputs="a"), True),
        (Matern52(1) + Nugget(1), False),
        (be.kernels.PowerExponential(1, 1.5), False),
        (Matern52(1, inputs="a") + Matern52(1, inputs="b"), False),
        (SquaredExponential(1) + 1, False),
        (Linear(inputs="a") * (SquaredExponential(1) + Nugget(1)), False),
        (SquaredExponential(1) + Linear(inputs="a") * Nugget(1), False),
    ],
)
def test_only_a_product_with_even_noise_takes_the_route(kernel, splits):
    assert is_product(bind(kernel, ["a", "b"]), 2) == splits


def test_only_a_whole_grid_with_even_noise_takes_the_route():
    x = GRID.to_numpy()
    assert kronecker.find_grid(x[1:]) is None
    assert kronecker.find_grid(np.vstack([x[1:], x[1:2]])) is None
    model = be.NuggetGP(kernel=PRODUCT, fixed=MODELS["nugget-gp"][1])
    assert type(prepared(model.fit(GRID, Y, known_variance=0.1)).solver) is KroneckerSolver
    assert type(prepared(model.fit(GRID, Y, known_variance=NOISE**2)).solver) is DenseSolver


@pytest.mark.slow
def test_a_separable_multivator_agrees_with_dense_algebra(float64):
    X = inputs()
    outputs = several(X).assign(third=np.cos(X["b"]) * X["a"])
    trend = {"yield": "linear", "rain": "constant", "third": ["1", "a*b"]}
    values = {"nugget": [0.01, 1e-6, 0.2], "variance": [9, 900, 40]}
    found = []
    for roughness, lengthscale in {"c": [6, 1.5], "b": [[6, 1.5]] * 3}.items():
        fixed = {"correlation": [0.5, -0.3, 0.2]}
        model = be.Multivator(roughness=roughness, trend=trend, fixed=fixed)
        given = {"lengthscale": lengthscale} | values
        emulator = replace(model, fixed=fixed | given).fit(X, outputs)
        assert prepared(emulator).separable == (roughness == "c")
        slopes = helpers.likelihood_gradient(model, X, outputs, given)
        slopes = np.append(slopes[:-6].reshape(-1, 2).sum(axis=0), slopes[-6:])
        joint = to_arviz(emulator).log_likelihood["y"]
        found.append(results(emulator, new_inputs()) | {"slopes": slopes, "runs": joint})
    assert_same(*found)


@pytest.mark.slow
def test_a_grid_beyond_the_limit_of_dense_algebra(tmp_path):
    bounds = {f"x{at}": (0, 1) for at in range(3)}
    X, new = be.design.grid(bounds, 22), be.design.sobol(bounds, 64)

    def simulator(x):
        return np.sin(2 * x["x0"] + x["x1"]) * np.exp(x["x1"] * x["x2"]) + np.cos(x["x2"] - x["x0"])

    noise = np.random.default_rng(0).normal(0, 0.01, len(X) + len(new))
    y = simulator(X) + noise[: len(X)]
    with pytest.raises(be.InputError, match=r'full grid may also be larger.*"squared_exponential"'):
        be.TProcess().fit(X, y)
    emulator = be.fit(X, y, method="map")
    assert "fill a grid" in emulator.reason
    assert np.abs(emulator.predict(new).mean - simulator(new)).max() < 0.01
    assert emulator.validate(new, simulator(new) + noise[len(X) :]).coverage > 0.88
    assert (
        emulator.loo().coverage == pytest.approx(0.95, abs=0.01) and emulator.loo().verdict().passed
    )
    emulator.save(tmp_path / "saved.nc")
    assert to_arviz(be.load(tmp_path / "saved.nc")).prior_predictive["y"].notnull().all()

    def own():
        each = numpyro.sample("each", dist.LogNormal(1.0, 1.0).expand([3]))
        return SquaredExponential(each) + Nugget(numpyro.sample("noise", dist.LogNormal(-8.0, 2.0)))

    with warnings.catch_warnings(action="ignore"):
        custom = be.Custom(own).fit(X, y, chains=2, warmup=100, draws=100)
    assert custom.validate(new, simulator(new)).rmse < 0.005
