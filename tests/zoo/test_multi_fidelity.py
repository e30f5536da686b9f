import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import block_diag

import bayesemu as be
from tests import oracles
from tests.cases import inputs

pytestmark = [
    pytest.mark.xdist_group("multi-fidelity"),
    pytest.mark.filterwarnings("ignore:Extrapolating"),
]
X, NEW = inputs(), inputs(1, 16)
LEVELS = ["coarse", "middle", "fine"]
FIXED = {
    "lengthscale": [[6.0, 1.2], [15.0, 3.0], [10.0, 4.0]],
    "variance": [4.0, 0.3, 0.1],
    "link": [1.3, -0.7],
    "nugget": 1e-4,
}
SEEN = np.arange(24) % [[1], [2], [3]] == [[0], [0], [1]]  # The last is not nested in the second.


def dense(levels):
    """Level by level, over the runs and then the new points."""
    x = np.vstack([X, NEW])
    own = [
        variance
        * (
            oracles.correlation(x, x, np.array(lengthscale), "squared_exponential")
            + 1e-4 * np.eye(len(x))
        )
        for variance, lengthscale in zip(FIXED["variance"], FIXED["lengthscale"], strict=True)
    ]
    chain = np.kron(np.linalg.inv(np.eye(3) - np.diag(FIXED["link"], -1)), np.eye(len(x)))
    return (chain @ block_diag(*own) @ chain.T)[: levels * len(x), : levels * len(x)]


def drawn(levels, seed):
    values = np.random.default_rng(seed).multivariate_normal(np.zeros(40 * levels), dense(levels))
    runs, new = np.split(values.reshape(levels, 40), [24], axis=1)
    return pd.DataFrame(np.where(SEEN[:levels], runs, np.nan).T, X.index, LEVELS[:levels]), new


def test_likelihood_and_prediction_match_dense_algebra():
    Y = drawn(3, 0)[0]
    places = np.arange(120).reshape(3, 40)
    order = np.concatenate([places[:, :24][SEEN], places[:, 24:].T.ravel()])
    joint, y = dense(3)[np.ix_(order, order)], Y.values.T[SEEN]
    regressors = np.eye(3)[order // 40]
    emulator = be.MultiFidelity(levels=LEVELS, fixed=FIXED).fit(X, Y)
    likelihood = oracles.flat_trend(joint[: len(y), : len(y)], regressors[: len(y)], y)[2]
    mean, covariance = oracles.krige(joint, regressors, y)
    assert emulator.log_likelihood == pytest.approx(likelihood, abs=1e-6)
    np.testing.assert_allclose(emulator.predict(NEW).mean.values.ravel(), mean, atol=1e-7)
    np.testing.assert_allclose(emulator.covariance(NEW), covariance, atol=1e-8)


@pytest.mark.slow
def test_intervals_cover_draws_from_the_model():
    covered = []
    for Y, new in (drawn(2, seed) for seed in range(30)):
        with warnings.catch_warnings(action="ignore"):  # The chains are short.
            emulator = be.MultiFidelity().fit(X, Y, chains=1, warmup=100, draws=100, max_rounds=1)
        lower, upper = emulator.predict(NEW).interval()
        covered.append((lower.values < new.T) & (upper.values > new.T))
    np.testing.assert_allclose(np.mean(covered, axis=(0, 1)), 0.95, atol=0.04)


@pytest.mark.slow
def test_the_default_fit_finds_versions_of_a_simulator():
    Y, new = drawn(2, 0)
    emulator = be.fit(X, Y[["middle", "coarse"]], method="map")
    assert emulator.model == be.MultiFidelity(levels=LEVELS[:2])
    alone = be.TProcess().fit(X[SEEN[1]], Y["middle"].dropna(), method="map")
    error = np.std(emulator.predict(NEW).mean.sel(output="middle") - new[1])
    assert error < np.std(alone.predict(NEW).mean - new[1]) / 2


def test_levels_must_be_the_columns():
    with pytest.raises(be.InputError, match="Name each column once"):
        be.MultiFidelity(levels=["coarse", "fine"]).fit(X, drawn(2, 0)[0])
    with pytest.raises(be.InputError, match="a column for each of two or more levels"):
        be.MultiFidelity().fit(X, X["a"])
