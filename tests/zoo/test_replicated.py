"""Stochastic simulators."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import bayesemu as be
from tests import oracles
from tests.cases import RUNS, inputs, new_inputs, replicated, short_of

pytestmark = [
    pytest.mark.xdist_group("replicated"),
    pytest.mark.filterwarnings("ignore:Extrapolating"),
]


def mean_of(X):
    return np.sin(X["a"] / 4) + X["b"] / 2


def sd_of(X):
    return 0.1 * np.exp(X["b"] - 0.5)


def simulate(X, seed=0):
    return (mean_of(X) + sd_of(X) * np.random.default_rng(seed).normal(size=len(X))).rename("q")


def test_likelihood_and_prediction_are_those_of_all_the_runs():
    X, new = replicated(inputs()).iloc[:-5], new_inputs()
    fixed = {"lengthscale": [9.0, 2.0], "variance": 1.5, "noise_variance": 0.0, "beta": 0.0}
    y = simulate(X).to_numpy()
    emulator = be.NuggetGP(noise="varying", trend="constant", fixed=fixed).fit(X, y)
    every = pd.concat([X, new])
    noise = emulator.predict(every).sd ** 2 - emulator.predict(every, noise=False).sd ** 2
    joint = 1.5 * oracles.correlation(every, every, fixed["lengthscale"]) + np.diag(noise)
    dense = stats.multivariate_normal(cov=joint[: len(y), : len(y)]).logpdf(y)
    mean, covariance = oracles.krige(joint, None, y, np.zeros(len(every)))
    assert emulator.log_likelihood == pytest.approx(dense, abs=1e-7)
    np.testing.assert_allclose(emulator.predict(new).mean, mean, atol=1e-9)
    np.testing.assert_allclose(emulator.covariance(new), covariance, atol=1e-10)


TOLD, UNTOLD = be.NuggetGP(noise="varying"), be.Replicated()


@cache
def study(model):
    of_runs, of_means, ratios = [], [], []
    for seed in range(10):
        X, new = replicated(inputs(seed), 6), inputs(50 + seed, 200).sort_values("b")
        emulator = model.fit(X, simulate(X, seed), method="laplace")
        for found, truth, noise in (
            (of_runs, simulate(new, 99), True),
            (of_means, mean_of(new), False),
        ):
            lower, upper = emulator.predict(new, noise=noise).interval()
            found.append((lower.values < truth) & (truth < upper.values))
        ratios.append(emulator.predict(new, noise=False).sd.values / sd_of(new))
    return np.reshape(of_runs, (10, 2, -1)).mean(axis=(0, 2)), np.mean(of_means), np.median(ratios)


@pytest.mark.slow
@pytest.mark.parametrize("model", [TOLD, UNTOLD], ids=repr)
def test_intervals_cover_where_the_noise_is_low_and_where_it_is_high(model):
    halves, of_means, ratio = study(model)
    assert halves.mean() == pytest.approx(0.95, abs=0.02) and halves.min() > 0.915
    assert of_means > 0.9 and ratio < 1
    if model is TOLD:  # Only it is told which means are the more precise.
        assert halves.max() < 0.985


@pytest.mark.slow
@pytest.mark.parametrize(
    "model", [TOLD, pytest.param(UNTOLD, marks=short_of(0.5, 0.543))], ids=repr
)
def test_the_mean_is_known_to_within_half_of_the_noise(model):
    """The raw mean of the six replicates is known to within 0.41 of it."""
    assert study(model)[2] < 0.5


def test_validation_leaves_out_whole_points():
    X = replicated(inputs())
    y = simulate(X)
    moved = y + 5 * (y.index == RUNS)  # A replicate of the first run.
    model = be.Replicated(fixed={"lengthscale": [9.0, 2.0], "nugget": 0.01})
    for validate in (be.Emulator.loo, lambda emulator: emulator.cross_validate(4)):
        before, after = (validate(model.fit(X, each)).pointwise["mean"] for each in (y, moved))
        assert abs(after[0] - before[0]) < 1e-9 and abs(after - before).max() > 0.1


@pytest.mark.parametrize("layout", ["rows", "keys", "dimension", "index", "file"])
def test_each_layout_of_replicates_gives_one_mean(layout, tmp_path):
    X = inputs()
    y = simulate(replicated(X))
    keys = pd.MultiIndex.from_product([[1, 2, 3], X.index], names=["seed", "run"]).swaplevel()
    by_key = y.set_axis(keys).sample(frac=1, random_state=0)
    X.to_csv(tmp_path / "x.csv")
    by_key.to_csv(tmp_path / "y.csv")
    given = {
        "rows": lambda: (replicated(X), y),
        "keys": lambda: (X, by_key.droplevel("seed")),
        "dimension": lambda: (X, xr.DataArray.from_series(by_key).rename(seed="replicate")),
        "index": lambda: (X, by_key),
        "file": lambda: be.read_ensemble(tmp_path / "x.csv", tmp_path / "y.csv"),
    }[layout]()
    emulator, new = be.fit(*given, method="map"), new_inputs()
    assert "replicates at 24 points" in repr(emulator) and len(emulator.X) == 3 * RUNS
    assert emulator.model.kernel == emulator.model.model.kernel
    match = be.history_match(emulator, be.Observations(0.0, sd=0.2), samples=2048)
    assert not {*match.next_design(4).index} & {*emulator.X.index}
    prediction = emulator.predict(new)
    np.testing.assert_allclose(prediction.mean.squeeze(), mean_of(new), atol=0.2)
    np.testing.assert_allclose(np.log(prediction.sd.squeeze() / sd_of(new)), 0, atol=0.8)
