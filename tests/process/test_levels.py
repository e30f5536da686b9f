"""Categorical and whole-number inputs, from the kernel to the analyses."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesemu as be
from bayesemu.plots.canvas import off_screen
from tests import oracles
from tests.cases import inputs, several, with_levels

pytestmark = [
    pytest.mark.xdist_group("levels"),
    pytest.mark.filterwarnings("ignore:Extrapolating"),
]
BOUNDS = {"a": (0, 1), "scheme": ["bin", "bulk", "mixed"]}
X, NEW = be.design.latin_hypercube(BOUNDS, 30), be.design.sobol(BOUNDS, 64)
FIXED = {
    "lengthscale": [0.4, 1.5],
    "nugget": 0.01,
    "level_position": [0.0, 1.7, 0.4],
    "level_gain": [1.0, -0.8, 1.3],
    "level_own": 0.1,
    "level_offset": 0.3,
}


def steps(X):
    return 2 * X["a"] + X["scheme"].map({"bin": 1.5, "bulk": 0, "mixed": 0.2}).astype(float)


def dense(X):
    level = pd.Index(BOUNDS["scheme"]).get_indexer(X["scheme"])
    z = np.column_stack([X["a"], np.take(FIXED["level_position"], level)])
    gain, same = np.take(FIXED["level_gain"], level), level[:, None] == level
    smooth = oracles.correlation(z, z, FIXED["lengthscale"]) * (np.outer(gain, gain) + 0.1 * same)
    return (smooth + 0.3 * same) / 1.3 + 0.01 * np.eye(len(X))


@pytest.fixture(scope="module")
def emulator():
    return be.fit(X, steps(X), method="map")


def test_likelihood_and_prediction_match_dense_algebra():
    y, joint = steps(X).to_numpy(), dense(pd.concat([X, NEW]))
    emulator = be.TProcess(trend="constant", fixed=FIXED).fit(X, y)
    likelihood, squares = oracles.t_process(joint[:30, :30], np.ones((30, 1)), y)
    mean, covariance = oracles.krige(joint, np.ones((len(joint), 1)), y)
    assert emulator.log_likelihood == pytest.approx(likelihood, abs=1e-8)
    np.testing.assert_allclose(emulator.predict(NEW).mean, mean, atol=1e-9)
    np.testing.assert_allclose(emulator.covariance(NEW), covariance * squares / 27, atol=1e-10)


@pytest.mark.slow
def test_intervals_cover_draws_from_the_model():
    draws = np.random.default_rng(0).multivariate_normal(
        np.zeros(94), dense(pd.concat([X, NEW])), 30
    )
    model = be.TProcess(trend="constant")
    covered = [model.fit(X, y[:30], method="laplace").validate(NEW, y[30:]).coverage for y in draws]
    assert np.mean(covered) == pytest.approx(0.95, abs=0.035)


def test_a_level_that_acts_in_the_opposite_way_informs_the_others():
    """It has runs only below a half, so the rest can come only from the others."""

    def opposed(X):
        return np.where(X["scheme"] == "bulk", -1, 1) * np.sin(9 * X["a"])

    x = X.assign(a=X["a"].where(X["scheme"] != "bulk", X["a"] / 2))
    unseen = NEW[(NEW["scheme"] == "bulk") & (NEW["a"] > 0.5)]
    emulator = be.TProcess(trend="constant").fit(x, opposed(x), method="map")
    assert emulator.validate(unseen, opposed(unseen)).rmse < 0.1


def test_an_unseen_level_is_an_error(emulator):
    with pytest.raises(be.InputError, match=r"no level 'spectral'\. Its levels are 'bin', 'bulk'"):
        emulator.predict({"a": 0.5, "scheme": "spectral"})
    with pytest.raises(be.InputError, match="evenly spaced numbers"):
        be.KernelMixture().fit(X, steps(X))


def test_a_model_without_levels_refuses_numbered_categories():
    x = with_levels(inputs())
    with pytest.raises(be.InputError, match="levels of b as evenly spaced numbers"):
        be.MatrixT().fit(x, several(x.astype(float)), method="map")


def test_designs_give_each_level_its_share():
    bounds = {**BOUNDS, "layers": (1, 6, "integer"), "on": [False, True]}
    first = be.design.latin_hypercube(bounds, 18)
    for design in (first, pd.concat([first, be.design.extend(first, bounds, 6)])):
        for name, levels in {"scheme": 3, "layers": 6, "on": 2}.items():
            assert [*design[name].value_counts()] == [len(design) // levels] * levels
    assert first["layers"].dtype.kind == "i" and first["on"].dtype == bool
    assert be.design.sobol({"on": stats.bernoulli(0.25)}, 8)["on"].sum() == 2


@pytest.mark.slow
@pytest.mark.parametrize("as_numbers", [False, True])
def test_indices_and_next_runs_keep_to_the_levels(emulator, as_numbers):
    if as_numbers:  # Nothing is declared.
        numbered = X.assign(scheme=X["scheme"].map({"bulk": 1, "bin": 2, "mixed": 3}).astype(int))
        emulator = be.fit(numbered, steps(X), method="map")
    indices = be.sensitivity(emulator, {"a": (0, 1)}, samples=2048, draws=2)["total"]
    np.testing.assert_allclose(indices, [0.43, 0.57], atol=0.01)
    new = be.history_match(emulator, be.Observations(1.8, sd=0.05), samples=4096).next_design(6)
    assert {*new["scheme"]} == {*emulator.X["scheme"]}
    assert new.sort_values("a").groupby("scheme")["a"].diff().min() > 0.01


@pytest.mark.slow
def test_calibration_sums_over_the_levels(emulator):
    """Two levels reach 2.1: "bin" well inside the range of a, and "mixed" at 0.95."""
    data = be.calibrate(emulator, be.Observations(2.1, sd=0.1), {"a": (0, 1)})
    found = data.posterior
    with off_screen():
        assert be.plots.posterior_pairs(data)[1, 1].get_xlim() == pytest.approx(
            (-0.4, 2.4), abs=0.02
        )
    reach = np.diff(stats.norm.cdf(np.add.outer([1.5, 0, 0.2], [0, 2]), 2.1, 0.1)).ravel()
    assert found["scheme"].attrs["levels"] == BOUNDS["scheme"]
    shares = [(found["scheme"] == at).mean() for at in range(3)]
    np.testing.assert_allclose(shares, reach / reach.sum(), atol=0.06)


@pytest.mark.slow
def test_levels_go_through_the_command_line(run):
    run("design a=0:1 scheme=bin,bulk,mixed layers=1:3:int on=true,false --runs 30 -o x.csv")
    x = pd.read_csv("x.csv", index_col=0)
    (steps(x) + x["on"] * np.sin(x["layers"])).rename("q").to_csv("y.csv")
    assert "scheme (bin, bulk, mixed)" in run("fit x.csv y.csv --method map -o e.nc").out
    run("predict e.nc x.csv -o p.csv")
    np.testing.assert_allclose(pd.read_csv("p.csv")["mean"], pd.read_csv("y.csv")["q"], atol=0.02)


def test_slips_in_a_table_of_levels_are_not_silent(tmp_path):
    table = X.assign(on=X.index % 2 == 0, q=steps(X), status="ok").set_axis(X.index + 1)
    table.loc[5, "scheme"] += "."
    table.to_csv(tmp_path / "runs.csv")
    x, y = be.read_ensemble(tmp_path / "runs.csv", output_columns="q")
    assert [*x] == ["a", "scheme", "on"]
    with pytest.raises(be.EmulatorWarning, match=r"Only one run has scheme at '\w+\.'"):
        be.TProcess().fit(x, y)
    # A first run that is nearly all words is no row of units.
    table.astype(object).assign(q=1, a=["#DIV/0!", *X["a"][1:]]).to_csv(tmp_path / "runs.csv")
    with pytest.raises(be.InputError, match="line 2, column 'a'"):
        be.read_ensemble(tmp_path / "runs.csv", output_columns="q")
