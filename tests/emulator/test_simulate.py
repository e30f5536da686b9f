"""Synthetic runs have the mean and the covariance that each model's equations give."""

import numpy as np
import pandas as pd
import pytest

import bayesemu as be
from tests import oracles

X = pd.DataFrame({"a": [0.0, 1.0]})
RUNS = oracles.correlation(X, X, 2.0) + 0.2 * np.eye(2)
SHARED, TIMES, SIGMA = {"lengthscale": 2, "nugget": 0.2}, [0, 2], np.array([[2, -1], [-1, 1]])
STEPS = np.array([[1, 0.25], [0.25, 1]])
ROWS = {
    "t-process": (be.TProcess(), SHARED | {"variance": 3, "beta": [1, 2]}, {}, [1, 3], 3 * RUNS),
    "nugget-gp": (be.NuggetGP(fixed={"lengthscale": 2}), {"noise_variance": 0.2}, {}, 0, RUNS),
    "series-gp-constant": (
        be.SeriesGP(time_scale="constant"),
        SHARED | {"rho": 0.5, "beta": {"time": 3}},
        {"times": TIMES},
        [0, 6, 0, 6],
        np.kron(RUNS, STEPS / 0.75),
    ),
    "series-gp": (
        be.SeriesGP(),
        SHARED | {"rho": 0.5, "variance": [1, 4], "beta": {"a": [1, 2]}},
        {"times": TIMES},
        [0, 0, 1, 2],
        np.kron(RUNS, STEPS * [[1, 2], [2, 4]]),
    ),
    "matrix-t": (
        be.MatrixT(),
        SHARED | {"time_lengthscale": 4, "output_cov": SIGMA, "beta": {"q": {"a*time": 1}}},
        {"times": TIMES, "outputs": ["p", "q"]},
        [0] * 7 + [2],
        np.kron(RUNS, np.kron(SIGMA, RUNS - 0.2 * np.eye(2))),
    ),
    "multivator": (
        be.Multivator(kernel="matern52"),
        SHARED | {"output_cov": SIGMA, "beta": {"q": [1, 1]}},
        {"outputs": ["p", "q"]},
        [0, 1, 0, 2],
        np.kron(RUNS - 0.2 * np.eye(2), SIGMA) + 0.2 * np.diag([2, 1, 2, 1]),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ROWS)
def test_moments(name):
    model, parameters, labels, mean, covariance = ROWS[name]
    # Pairs of runs that are far apart are independent draws.
    count = 1000
    far = pd.DataFrame({"a": np.tile([0.0, 1.0], count // 4), "far": np.arange(count // 2) // 2})
    given = parameters | {"lengthscale": {"a": 2, "far": 1e-3}}
    model = type(model)(**vars(model) | {"trend": ["1", "a", *trend_in_time(name)]})
    draws = np.vstack(
        [
            model.simulate(far, given, **labels, seed=seed).values.reshape(count // 4, -1)
            for seed in range(16)
        ]
    )
    sd = np.sqrt(covariance.diagonal())
    # From 4,000 draws, standard errors are 0.016 for means and at most 0.022 for covariances.
    np.testing.assert_allclose((draws.mean(axis=0) - mean) / sd, 0, atol=0.06)
    np.testing.assert_allclose((np.cov(draws.T) - covariance) / np.outer(sd, sd), 0, atol=0.08)


def trend_in_time(name):
    return {"series-gp-constant": ["time"], "matrix-t": ["time", "a*time"]}.get(name, [])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: be.TProcess().simulate(X), "give all of lengthscale"),
        (lambda: be.TProcess().simulate(X, {"lenghtscale": 1}), "Did you mean"),
        (lambda: be.SeriesGP().simulate(X, SHARED), "needs `times`"),
    ],
)
def test_mistakes(call, message):
    with pytest.raises(be.InputError, match=message):
        call()
