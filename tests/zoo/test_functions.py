"""Each model's NumPyro function: the draws of y, its density, and the card that shows it."""

import ast
import inspect
import re
from dataclasses import replace

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.infer import Predictive
from scipy import special, stats

import bayesemu as be
from bayesemu.emulator.description import MODELS
from tests import cases, oracles
from tests.cases import CASES, TIMES, inputs
from tests.conftest import ROOT

pytestmark = pytest.mark.usefixtures("float64")
X = inputs()
x, LENGTHS, IDENTITY = X.to_numpy(), np.array([6.0, 1.5]), np.eye(len(X))
RUNS = oracles.correlation(x, x, LENGTHS)
SMOOTH = oracles.correlation(x, x, LENGTHS, "squared_exponential")
SHARED, NOISY = {"lengthscale": LENGTHS, "nugget": 0.2}, RUNS + 0.2 * IDENTITY
H, SIGMA = oracles.linear(x), np.array([[9.0, -50], [-50, 900]])
STEPS = 0.6 ** np.abs(TIMES[:, None] - TIMES)
OVER_TIME = oracles.correlation(TIMES[:, None], TIMES[:, None], 2.0) + 0.1 * np.eye(8)
IN_TIME = {"time_lengthscale": 2.0, "time_nugget": 0.1}


def least_squares(y, regressors=H):
    y = np.asarray(y).reshape(len(regressors), -1)
    fitted = regressors @ np.linalg.lstsq(regressors, y)[0]
    return fitted.ravel(), (y - fitted).T @ (y - fitted) / len(y)


def of_t_process():
    mean, variance = least_squares(cases.scalar(X))
    return mean, variance * NOISY


def of_nig():
    return H @ [1, 2, 3], 12 / (7 - 1) * (NOISY + H @ np.diag([1, 0.01, 0.5]) @ H.T)


def of_nugget_gp():
    return H @ [1, 2, 3], 3 * RUNS + 0.5 * IDENTITY + H @ np.diag([1, 0.01, 0.25]) @ H.T


def of_series():
    mean, between = least_squares(cases.series(X))
    sd = np.sqrt(between.diagonal())
    return mean, np.kron(NOISY, STEPS * np.outer(sd, sd))


def of_constant_series():
    regressors = np.column_stack([np.repeat(H, 8, axis=0), np.tile(TIMES - 2000, len(X))])
    return least_squares(cases.series(X), regressors)[0], np.kron(NOISY, STEPS * 2 / 0.64)


def of_matrix_t():
    mean, between = least_squares(cases.several(X))
    return mean, np.kron(NOISY, between)


def of_matrix_series():
    by_output = cases.several_series(X).values.swapaxes(1, 2).reshape(-1, 2)
    mean, _ = least_squares(by_output, np.kron(H, oracles.linear(TIMES - 2000)))
    return mean.reshape(-1, 8, 2).swapaxes(1, 2).ravel(), np.kron(NOISY, np.kron(SIGMA, OVER_TIME))


def of_seasons():
    gaps = TIMES[:, None] - TIMES
    cycle = np.exp(-2 * np.sin(np.pi * gaps / 3) ** 2 / 0.8**2)
    over_time = OVER_TIME + 0.7 * cycle * oracles.correlation(TIMES[:, None], TIMES[:, None], 9.0)
    return of_matrix_series()[0], np.kron(NOISY, np.kron(SIGMA, over_time))


def of_multivator():
    noise = np.kron(IDENTITY, np.diag(SIGMA.diagonal() * [0.2, 0.05]))
    return least_squares(cases.several(X))[0], np.kron(SMOOTH, SIGMA) + noise


def of_mixture():
    low, high = x.min(axis=0), x.max(axis=0)
    weights = special.softmax((2 * x - low - high) / (high - low) @ MIXING.T, axis=1)
    kernels = RUNS, 4 * oracles.correlation(x, x, LENGTHS / 3)
    smooth = sum(np.outer(own, own) * each for own, each in zip(weights.T, kernels, strict=True))
    return H @ [1, 2, 3], smooth + np.diag(np.array([0.1, 0.4])[weights.argmax(axis=1)])


SEASONS = {"season_share": 0.7, "season_lengthscale": 0.8, "season_drift": 9.0}
MIXING = np.array([[0.0, 0], [3, -1]])
TOGETHER = SHARED | {"nugget": [0.2, 0.05], "output_cov": SIGMA}
BETA = {"beta": dist.Normal(np.array([1.0, 2, 3]), np.array([1, 0.1, 0.5]))}
ROWS = {
    "t-process": ("t-process", {"fixed": SHARED}, of_t_process),
    "custom": ("custom", {"fixed": SHARED}, of_t_process),
    "nig": ("t-process", {"fixed": SHARED, "nig": be.NIG([1, 2, 3], [1, 100, 2], 7, 12)}, of_nig),
    "nugget-gp": (
        "nugget-gp",
        {"fixed": {"lengthscale": LENGTHS, "variance": 3, "noise_variance": 0.5}, "priors": BETA},
        of_nugget_gp,
    ),
    "series-gp": ("series-gp", {"fixed": SHARED | {"rho": 0.6}}, of_series),
    "series-gp-constant": (
        "series-gp-constant",
        {"fixed": SHARED | {"rho": 0.6, "variance": 2}},
        of_constant_series,
    ),
    "matrix-t": ("matrix-t", {"fixed": SHARED}, of_matrix_t),
    "matrix-t-series": (
        "matrix-t-series",
        {"fixed": SHARED | IN_TIME | {"output_cov": SIGMA}},
        of_matrix_series,
    ),
    "seasons": (
        "matrix-t-series",
        {"period": 3, "fixed": SHARED | IN_TIME | SEASONS | {"output_cov": SIGMA}},
        of_seasons,
    ),
    "multivator": ("multivator", {"fixed": TOGETHER}, of_multivator),
    "multivator-separable": ("multivator-separable", {"fixed": TOGETHER}, of_multivator),
    "kernel-mixture": (
        "kernel-mixture",
        {
            "intercept": False,
            "fixed": {
                "mixing": MIXING,
                "lengthscale": [LENGTHS, LENGTHS / 3],
                "variance": [1, 4],
                "noise_variance": [0.1, 0.4],
                "beta": [1, 2, 3],
            },
        },
        of_mixture,
    ),
}
PARAMETERS = [pytest.param(row, marks=pytest.mark.xdist_group(ROWS[row][0])) for row in ROWS]


def bound(row):
    name, options, _ = ROWS[row]
    return replace(CASES[name].model, **options), CASES[name].simulator(X)


def sites(model, Y):
    return handlers.trace(model.numpyro_model(X, Y)).get_trace()


def assert_moments(process, mean, covariance):
    draws = jax.jit(lambda key: process.sample(key, (40_000,)))(jax.random.key(0))
    flat, sd = np.asarray(draws).reshape(len(draws), -1), np.sqrt(covariance.diagonal())
    # Standard errors are 0.005 for means, and at most 0.008 for covariances.
    np.testing.assert_allclose((flat.mean(axis=0) - mean) / sd, 0, atol=0.022)
    np.testing.assert_allclose((np.cov(flat.T) - covariance) / np.outer(sd, sd), 0, atol=0.035)


@pytest.mark.slow
@pytest.mark.parametrize("row", PARAMETERS)
def test_draws_of_y_have_the_moments_of_the_dense_oracle(row):
    model, Y = bound(row)
    site = sites(model, Y)["y"]
    np.testing.assert_array_equal(site["value"], Y)
    assert site["is_observed"] and site["fn"].event_shape == Y.shape
    assert_moments(site["fn"], *ROWS[row][2]())


@pytest.mark.slow
@pytest.mark.xdist_group("field-pca")
def test_draws_of_a_fields_scores_have_them_too():
    model, Y = be.FieldPCA(components=2, fixed=SHARED), cases.field(X)
    scores = be.WeightedPCA(2).fit(Y).encode(Y)
    mean, variance = least_squares(scores[:, 1])
    assert_moments(sites(model, Y)["component 2/y"]["fn"], mean, variance * NOISY)


@pytest.mark.slow
@pytest.mark.parametrize("row", PARAMETERS)
def test_the_density_is_the_fits_own_at_these_runs_and_at_others(row):
    model, Y = bound(row)
    site, other = sites(model, Y)["y"], Y + 0.3 * np.cos(7 * np.asarray(Y))
    ready = float(site["fn"].log_prob(site["value"]))
    own, changed = jax.jit(site["fn"].log_prob)(np.stack([Y, other])).tolist()
    assert own == pytest.approx(ready, abs=1e-8) and abs(changed - own) > 0.01
    if row != "series-gp":  # Whose fit is tempered.
        assert ready == pytest.approx(model.fit(X, Y).log_likelihood, abs=1e-8)
        assert changed == pytest.approx(model.fit(X, other).log_likelihood, abs=1e-7)


@pytest.mark.slow
@pytest.mark.xdist_group("t-process")
def test_predictive_draws_y_afresh_and_in_the_datas_units():
    Y = cases.scalar(X)
    model = be.TProcess(transform="log", fixed=SHARED)
    draws = Predictive(model.numpyro_model(X, Y), num_samples=4000)(jax.random.key(0))["y"]
    mean, variance = least_squares(np.log(Y))
    assert draws.shape == (4000, len(X))
    standard = (np.log(draws[:, 5]) - mean[5]) / np.sqrt(1.2 * variance.item())
    assert stats.kstest(standard, "norm").pvalue > 0.01
    site = sites(model, Y)["y"]
    for value in (site["value"], Y.to_numpy()):
        assert site["fn"].log_prob(value) == pytest.approx(model.fit(X, Y).log_likelihood)


@pytest.mark.slow
@pytest.mark.xdist_group("multivator")
def test_blanks_stay_blank():
    model, Y = bound("multivator")
    Y.iloc[3, 1] = np.nan
    site = sites(model, Y)["y"]
    np.testing.assert_array_equal(np.isnan(site["fn"].sample(jax.random.key(0))), Y.isna())
    assert site["fn"].log_prob(Y.to_numpy()) == pytest.approx(model.fit(X, Y).log_likelihood)


@pytest.mark.parametrize(
    "name",
    sorted(
        set(MODELS)
        - {
            "by-output",
            "field-pca",
            "local-gp",
            "replicated",
            "shared-components",
            "stack",
            "stand-in",
        }
    ),
)
def test_the_function_comes_first_in_its_file_and_the_card_shows_it(name):
    module, function = inspect.getmodule(MODELS[name]), name.replace("-", "_")
    assert (
        re.search(r"^(?:def|class) (\w+)", inspect.getsource(module), re.MULTILINE)[1] == function
    )
    card = (ROOT / "models" / function / "README.md").read_text()
    shown = re.search(rf"^def {function}\(.*?(?=^```|^def )", card, re.DOTALL | re.MULTILINE)[0]
    assert without_types(shown) == without_types(inspect.getsource(getattr(module, function)))


def without_types(source):
    (function,) = ast.parse(source).body
    function.returns = None
    for argument in function.args.args:
        argument.annotation = None
    return ast.unparse(function)
