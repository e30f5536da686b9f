"""On data drawn from each model, 95% intervals cover about 95%."""

import numpy as np
import pandas as pd
import pytest

import bayesemu as be
from tests import oracles
from tests.cases import RUNS, TIMES, inputs

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::bayesemu.EmulatorWarning")]
REPLICATES, TESTS = 40, 40
AUTOREGRESSION = 0.7 ** np.abs(TIMES[:, None] - TIMES)
GROWTH = np.outer(np.arange(1, 9), np.arange(1, 9))


@pytest.mark.parametrize(
    ("model", "over_time"),
    [
        (be.TProcess(), None),
        (be.NuggetGP(), None),
        (be.SeriesGP(time_scale="constant"), AUTOREGRESSION),
        (be.SeriesGP(), GROWTH * AUTOREGRESSION),
    ],
    ids=["t-process", "nugget-gp", "series-gp-constant", "series-gp"],
)
def test_coverage(model, over_time):
    generator, covered = np.random.default_rng(0), []
    for replicate in range(REPLICATES):
        X = pd.concat([inputs(replicate), inputs(1000 + replicate, TESTS)], ignore_index=True)
        lengthscale = np.array([20, 3]) * np.exp(generator.normal(-0.7, 0.4, 2))
        matrix = oracles.correlation(X, X, lengthscale) + 10 ** generator.uniform(-4, -1) * np.eye(
            len(X)
        )
        root = np.ones((1, 1)) if over_time is None else np.linalg.cholesky(over_time)
        Y = np.linalg.cholesky(matrix) @ generator.normal(size=(len(X), len(root))) @ root.T
        Y = (Y + oracles.linear(X) @ generator.normal(size=(3, 1)) / 5).squeeze()
        emulator = model.fit(X[:RUNS], Y[:RUNS], warmup=100, draws=100, chains=2, seed=replicate)
        covered.append(emulator.validate(X[RUNS:], Y[RUNS:]).coverage)
    print(f"coverage {np.mean(covered):.3f}")
    # The standard error of the mean over replicates is about 0.01.
    assert np.mean(covered) == pytest.approx(0.95, abs=0.025)
