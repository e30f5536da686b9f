"""Stochastic simulators."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import integrate, stats

import bayesemu as be
from bayesemu.data.runs import gather
from bayesemu.emulator import fitting
from bayesemu.inference.options import FitOptions
from tests import oracles
from tests.cases import RUNS, inputs, new_inputs, replicated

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


def test_a_t_process_of_known_noise_integrates_its_variance_out(float64):
    X = inputs()
    y, known = simulate(X).to_numpy(), sd_of(X).to_numpy() ** 2
    model = be.TProcess(trend="constant", fixed={"lengthscale": [9.0, 2.0], "nugget": 0.02})
    found = fitting.fit_inside(model, gather(X, y, known_variance=known), FitOptions("map"))
    matrix = oracles.correlation(X, X, [9, 2]) + 0.02 * np.diag(known / known.mean())
    prior = stats.invgamma(10, scale=10 * known.mean() / 0.02)
    variances, means = np.linspace(0.1, 6, 300), np.linspace(-8, 8, 400)
    densities = [
        stats.multivariate_normal(y, each * matrix).pdf(np.outer(means, 1 + 0 * y))
        for each in variances
    ]
    total = integrate.trapezoid(
        integrate.trapezoid(densities, means) * prior.pdf(variances), variances
    )
    assert found.log_likelihood() == pytest.approx(np.log(total), abs=1e-4)


@pytest.mark.slow
def test_the_default_knows_which_means_are_precise():
    ratios = []
    for seed in range(5):
        generator = np.random.default_rng(seed)
        X, new = (
            pd.DataFrame(generator.random((count, 2)), columns=[*"ab"]) for count in (60, 500)
        )
        X = replicated(X, 12)
        y = np.sin(4 * X["a"]) + X["b"] + (0.02 + X["b"] ** 2 / 2) * generator.normal(size=len(X))
        mean = be.fit(X, y).predict(new, noise=False)
        errors = (mean.mean.values - np.sin(4 * new["a"]) - new["b"]) / mean.sd.values
        ratios.append([np.mean(errors[end] ** 2) for end in (new["b"] < 0.15, new["b"] > 0.85)])
    np.testing.assert_allclose(np.sqrt(np.mean(ratios, axis=0)), 1, atol=0.4)


@pytest.mark.slow
@pytest.mark.parametrize("sds", [[0.1, 0.1, 0.1, 0.2, 0.5, 14, 0.2, 0.03, 0.01, 0], [0.1] * 10])
def test_a_sharp_threshold_is_not_taken_for_noise(sds):
    means = np.array([0.5, 0.6, 0.8, 1.2, 2.8, 62, 97.5, 99.6, 99.95, 100])
    X = pd.DataFrame({"density": np.arange(10.0, 101, 10).repeat(30)})
    y = np.random.default_rng(0).normal(means.repeat(30), np.repeat(sds, 30)).clip(max=100)
    emulator = be.fit(X, y)
    np.testing.assert_allclose(emulator.predict(X[:120:30], noise=False).mean, means[:4], atol=1)
    match = be.history_match(emulator, be.Observations(20.0, sd=1), samples=2000)
    assert not match.allows(X[:1]).item()


NORMAL, T_PROCESS = be.NuggetGP(noise="varying"), be.Replicated()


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
@pytest.mark.parametrize("model", [NORMAL, T_PROCESS], ids=repr)
def test_intervals_cover_where_the_noise_is_low_and_where_it_is_high(model):
    halves, of_means, ratio = study(model)
    assert halves.mean() == pytest.approx(0.95, abs=0.02) and halves.min() > 0.915
    assert of_means > 0.9 and ratio < 1
    assert halves.max() < 0.985


@pytest.mark.slow
@pytest.mark.parametrize("model", [NORMAL, T_PROCESS], ids=repr)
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
    match = be.history_match(emulator, be.Observations(0.0, sd=0.2), samples=2048)
    assert not {*match.next_design(4).index} & {*emulator.X.index}
    prediction = emulator.predict(new)
    np.testing.assert_allclose(prediction.mean.squeeze(), mean_of(new), atol=0.2)
    np.testing.assert_allclose(np.log(prediction.sd.squeeze() / sd_of(new)), 0, atol=0.8)
