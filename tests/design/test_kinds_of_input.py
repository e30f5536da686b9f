"""Listed numbers, distributions of every family, shares of a whole, and awkward names."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import bayesemu as be
from bayesemu.cli.arguments import read_bounds
from bayesemu.design.shares import fixed_sums

pytestmark = pytest.mark.filterwarnings("ignore:Extrapolating")
SHARES = dict.fromkeys("abc", (0, 1))
MIXTURES = pd.DataFrame(np.random.default_rng(0).dirichlet([1, 1, 1], 20), columns=[*"abc"])


@pytest.mark.parametrize(
    ("given", "chances"),
    [
        (dist.DiscreteUniform(1, 4), {1: 5, 2: 5, 3: 5, 4: 5}),
        (dist.Bernoulli(0.25), {0: 15, 1: 5}),
        (dist.Categorical(np.array([0.5, 0, 0.5])), {0: 10, 2: 10}),
        (stats.rv_discrete(values=([0.5, 1.0, 2.0], [0.2, 0.3, 0.5])), {0.5: 4, 1: 6, 2: 10}),
        ([0.5, 1, 2, 4], {0.5: 5, 1: 5, 2: 5, 4: 5}),
        (range(10, 30, 10), {10: 10, 20: 10}),
        (read_bounds(["a=0:0.3:step:0.1"])["a"], {0: 5, 0.1: 5, 0.2: 5, 0.3: 5}),
        (read_bounds(["a=8,1,2,4"])["a"], {1: 5, 2: 5, 4: 5, 8: 5}),
    ],
)
def test_a_discrete_input_takes_its_own_values_by_their_chances(given, chances):
    assert be.design.latin_hypercube({"a": given}, 20)["a"].value_counts().to_dict() == chances


@pytest.mark.parametrize(
    ("given", "known"),
    [
        (stats.Normal(mu=1, sigma=2), stats.norm(1, 2)),
        (stats.Uniform(a=3, b=5), stats.uniform(3, 2)),
        (dist.Poisson(3.0), stats.poisson(3)),
        (read_bounds(["a=lognormal:2:0.5"])["a"], stats.lognorm(0.5, scale=2)),
    ],
)
def test_a_distribution_of_any_family_has_its_quantiles(given, known):
    np.testing.assert_allclose(*(be.design.sobol({"a": each}, 16) for each in (given, known)))


def test_numbers_that_may_be_a_range_and_its_step_are_refused():
    for given in ((0, 1, 2), [0, 1, 0.25]):
        with pytest.raises(be.InputError, match="a list of words or of rising numbers"):
            be.design.sobol({"a": given}, 4)


@pytest.mark.parametrize("constraint", ["birth-rate < lambda", "`birth-rate` < `lambda`"])
def test_a_constraint_takes_any_name(constraint):
    X = be.design.sobol({"birth-rate": (0, 1), "lambda": (0, 1)}, 16, constraint=constraint)
    assert (X["birth-rate"] < X["lambda"]).all()
    X = be.design.sobol({"a": (0, 1), "b": (0, 1), "a-b": (5, 6)}, 16, constraint="a-b < 0")
    assert (X["a"] < X["b"]).all()


def test_shares_are_uniform_where_their_bounds_and_their_sum_allow():
    bounds = {"a": (0.1, 0.6), "b": (0, 0.02), "z": (0, 9), "c": (0.2, 0.5), "d": (0, 0.4)}
    X = be.design.sobol(bounds, 4096, constraint="a + b + c + d == 1 and z > 1")
    box = be.design.sobol(bounds, 2**16).assign(d=lambda each: 1 - each[[*"abc"]].sum(axis=1))
    expected = box[box["d"].between(0, 0.4) & (box["z"] > 1)]
    np.testing.assert_allclose(X[[*"abcd"]].sum(axis=1), 1, atol=1e-12)
    assert max(stats.ks_2samp(X[name], expected[name]).statistic for name in X) < 0.01
    np.testing.assert_allclose(X.corr(), expected.corr(), atol=0.02)
    with pytest.raises(be.InputError, match="cannot be made to sum to 4"):
        be.design.sobol(SHARES, 4, constraint="a + b + c == 4")


def test_many_shares_waste_no_points_and_a_grid_keeps_its_own():
    names = [f"x{at}" for at in range(15)]
    X = be.design.sobol(dict.fromkeys(names, (0, 100)), 2048, constraint="+".join(names) + "==100")
    assert max(stats.kstest(X[name] / 100, stats.beta(1, 14).cdf).statistic for name in X) < 0.03
    assert len(be.design.grid(SHARES, 11, constraint="a + b + c == 1")) == 66


def test_sums_are_found_in_rounded_runs_and_nowhere_else():
    generator = np.random.default_rng(1)
    x = np.hstack(
        [
            generator.dirichlet([2] * 3, 30),
            generator.random((30, 2)),
            generator.dirichlet([2] * 3, 30),
        ]
    )
    for each in (x, x.round(4)):
        assert sorted(fixed_sums(each, "abcdefgh")) == [((*"abc",), 1), ((*"fgh",), 1)]
    assert fixed_sums(100 + x[:, 1:7], "abcdef") == []


@pytest.mark.slow
def test_a_match_and_the_next_wave_keep_the_sum_that_the_runs_have(tmp_path):
    emulator = be.TProcess(trend="constant").fit(
        MIXTURES, np.sin(3 * MIXTURES["a"]) + MIXTURES["b"] ** 2, method="map", starts=1
    )
    be.history_match(emulator, be.Observations(1.0, sd=0.03), samples=3000).save(tmp_path / "m.nc")
    match = be.load(tmp_path / "m.nc")
    for X in (
        match.points,
        match.next_design(6),
        be.design.extend(MIXTURES, SHARES, 5),
        be.design.extend(MIXTURES, SHARES, 2, emulator=emulator, goal="maximum"),
        be.optimise(emulator).X,
    ):
        np.testing.assert_allclose(X.sum(axis=1), 1)
    assert match.allows(match.points).all() and be.plots.optical_depth(match).shape == (3, 3)
    with pytest.raises(be.InputError, match="sum to 1 in every run, so the runs say nothing"):
        be.history_match(
            emulator, be.Observations(1.0, sd=0.03), {"a": stats.beta(2, 2)}, samples=99
        )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayesemu.EmulatorWarning")
def test_a_calibration_keeps_to_shares_and_to_listed_numbers():
    runs = MIXTURES.assign(mesh=[0.1, 0.2, 0.4, 0.2] * 5)
    outputs = pd.DataFrame({"y": runs["a"], "z": runs["mesh"]})
    emulator = be.TProcess(trend=["a", "mesh"]).fit(runs, outputs, method="map", starts=1)
    observed = be.Observations({"y": 0.6, "z": 0.39}, sd=0.01)
    draws = be.calibrate(emulator, observed, SHARES | {"mesh": [0.1, 0.2, 0.4]}).posterior
    np.testing.assert_allclose(draws["a"] + draws["b"] + draws["c"], 1)
    np.testing.assert_allclose(np.quantile(draws["b"], [0.25, 0.75]), [0.1, 0.3], atol=0.02)
    assert (draws["mesh"] == 0.4).all()
