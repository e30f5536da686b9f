import jax
import numpy as np
import pandas as pd
import pytest
from numpyro import handlers
from scipy import stats

import bayesemu as be
from bayesemu.zoo.adaptive_gp.shape import spans_decades
from tests import cases, oracles
from tests.cases import inputs, new_inputs, scalar

pytestmark = pytest.mark.xdist_group("adaptive-gp")
X, NEW = inputs(), new_inputs()
Y = scalar(X)
FIXED = {
    "lengthscale": [9.0, 2.0],
    "nugget": 0.01,
    "warp": [0.5, -0.8],
    "variance_slope": [0.3, -0.2],
    "fine_share": 0.1,
    "fine_scale": 0.4,
    "fine_stretch": [1.2, 0.7],
    "skew": 0.6,
}
EXTRAS = {
    None: {},
    "ridge": {"ridge": [1.0, -2.0], "ridge_share": 0.7},
    "additive": {"additive_size": [0.3, 0.6], "additive_decay": 0.5},
}


def dense(extra):
    low, high = X.min().to_numpy(), X.max().to_numpy()
    x, warp = (np.vstack([X, NEW]) - (low + high) / 2) / (high - low), np.array(FIXED["warp"])
    u, broad = np.expm1(2 * warp * x) / (2 * np.sinh(warp)), FIXED["lengthscale"] / (high - low)
    matrix = oracles.correlation(u, u, broad) + 0.01 * np.eye(len(u))
    matrix += 0.1 * oracles.correlation(u, u, broad * 0.4 * np.array([1.2, 0.7]), "matern32")
    if extra == "ridge":
        matrix += 0.7 * oracles.correlation(*[u @ [[1.0], [-2.0]]] * 2, 1.0)
    if extra == "additive":
        terms = np.polynomial.legendre.legvander(2 * u, 4)[..., 1:] * np.outer(
            [0.3, 0.6], 0.5 ** np.arange(4)
        )
        matrix += np.einsum("ijk,ljk->il", terms, terms)
    size = np.exp(2 * x @ FIXED["variance_slope"])
    return matrix * np.outer(size, size)


@pytest.mark.parametrize("extra", EXTRAS)
def test_against_dense_algebra(extra):
    emulator = be.AdaptiveGP(extra=extra, fixed=FIXED | EXTRAS[extra]).fit(X, Y)
    joint, ones, centre, unit = dense(extra), np.ones((27, 1)), Y.mean(), Y.std(ddof=0)
    standard = (Y.to_numpy() - centre) / unit
    latent = np.sinh(np.arcsinh(standard) - 0.6)
    jacobian = np.log(np.cosh(np.arcsinh(standard) - 0.6) / np.hypot(1, standard)).sum()
    likelihood, squares = oracles.t_process(joint[:-3, :-3], ones[:-3], unit * latent)
    assert emulator.log_likelihood == pytest.approx(likelihood + jacobian, abs=1e-7)
    mean, covariance = oracles.krige(joint, ones, latent)
    upper = stats.t.ppf(0.975, 23, mean, np.sqrt(covariance.diagonal() * squares / unit**2 / 23))
    expected = centre + unit * np.sinh(np.arcsinh(upper) + 0.6)
    np.testing.assert_allclose(emulator.predict(NEW).interval()[1], expected, rtol=1e-8)


def test_draws_of_the_runs_are_those_of_the_latent_normal_after_the_skew(float64):
    model = be.AdaptiveGP(fixed=FIXED).numpyro_model(X, Y)
    process = handlers.trace(model).get_trace()["y"]["fn"]
    drawn = np.asarray(jax.jit(lambda key: process.sample(key, (20_000,)))(jax.random.key(0)))
    latent = np.sinh(np.arcsinh((drawn - Y.mean()) / Y.std(ddof=0)) - 0.6)
    expected = dense(None)[:-3, :-3]
    sd = np.sqrt(expected.diagonal())
    np.testing.assert_allclose(latent.mean(axis=0) / sd, 0, atol=0.03)
    np.testing.assert_allclose((np.cov(latent.T) - expected) / np.outer(sd, sd), 0, atol=0.05)


def test_only_inputs_that_are_spread_over_decades_are_logged():
    unit = np.random.default_rng(0).random(60)
    columns = np.column_stack(
        [10 ** (3 * unit), unit, 10 ** (3 * unit) - 2, 10 ** (unit / 2), 0 * unit + 1]
    )
    assert list(spans_decades(columns)) == [True, False, False, False, False]


def test_it_takes_such_inputs_on_a_log_scale_and_says_so():
    x = X.assign(a=10 ** (X["a"] / 5))
    emulator = be.AdaptiveGP().fit(x, Y, method="laplace")
    assert "On a log scale, since they span decades: a." in repr(emulator)
    new = inputs(seed=5).clip(X.min(), X.max(), axis=1)
    assert emulator.validate(new.assign(a=10 ** (new["a"] / 5)), scalar(new)).rmse < 0.15 * Y.std()
    with pytest.warns(be.EmulatorWarning, match="Extrapolating"):
        far = emulator.predict(pd.DataFrame({"a": [-1e9, 0, 1e30], "b": [0, 1e9, 0]}))
    assert np.isfinite(far.to_dataset().to_dataarray()).all()


@pytest.mark.slow
def test_a_series_shares_one_kernel(tmp_path):
    emulator = be.AdaptiveGP().fit(X, cases.series(X), method="laplace")
    assert emulator.parameters["lengthscale"].dims == ("chain", "draw", "input")
    emulator.save(tmp_path / "saved.nc")
    validation = be.load(tmp_path / "saved.nc").validate(NEW, cases.series(NEW))
    assert validation.rmse < 0.5 and validation.coverage > 0.8
