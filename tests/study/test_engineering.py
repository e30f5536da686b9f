"""Studies under constraints, for fronts and for rare failures, and studies that stop early."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesemu as be
from benchmarks.goals import NORMALS
from tests.design.test_engineering import LOAD, TRADE, wing
from tests.stand_in import StandIn
from tests.study.test_explore import BOUNDS, assert_same, bowl, explore

pytestmark = pytest.mark.filterwarnings("ignore:Extrapolating")


def test_a_feasible_run_is_sought_first_and_then_the_best_one():
    def simulator(X):
        return {"y": X["a"] + X["b"], "gap": (X["a"] - 0.8) ** 2 + (X["b"] - 0.7) ** 2}

    study = explore(simulator, goal="minimum", output="y", constraint="gap < 0.0025", batch=1)
    y, gap = study.Y.values.T
    assert gap[:8].min() > 0.0025 and np.isnan(study.history["best"][1])
    assert study.history["best"].iloc[-1] == y[gap < 0.0025].min()
    assert y[gap < 0.0025].min() == pytest.approx(1.5 - 0.05 * np.sqrt(2), abs=0.003)


@pytest.mark.slow
def test_a_front_grows_and_a_folder_carries_it_on(tmp_path):
    options = {"goal": TRADE, "constraint": "`max stress` < 0.7 and b < 0.9", "batch": 2}
    explore(wing, **options, runs=10, folder=tmp_path)
    study = explore(wing, **options, runs=14, folder=tmp_path)
    assert_same(study, explore(wing, **options, runs=14))
    assert study.history["hypervolume"].is_monotonic_increasing and study.X["b"].max() < 0.9
    assert study.history["hypervolume"][1] < 0.9 and study.X["a"][10:].max() < 0.71
    np.testing.assert_allclose(study.X["b"][10:], 0.4, atol=0.05)


@pytest.mark.slow
def test_runs_go_where_a_chance_constraint_is_decided():
    def beam(X):
        return {"mass": X["depth"], "stress": X["load"] ** 2 / (4 + 4 * X["depth"])}

    asked = {"output": "mass", "constraint": "stress < 2", "probability": 0.999, "over": LOAD}
    bounds = {"depth": (0, 2), "load": (2, 3.9)}
    study = explore(beam, bounds=bounds, goal="minimum", runs=14, batch=2, **asked)
    depth = LOAD["load"].ppf(0.999) ** 2 / 8 - 1
    assert study.X["load"].between(2, 3.9).all()
    assert study.X["depth"][10:].median() == pytest.approx(depth, abs=0.03)
    assert depth - 0.005 < study.history["best"].iloc[-1] < depth + 0.03
    assert be.optimise(study.emulator, bounds, **asked).X.iloc[0, 0] == pytest.approx(
        depth, abs=0.01
    )


def parabola(X):
    return X["u"] - 0.1 * X["v"] ** 2 + 0.2 * np.sin(X["u"])


@pytest.mark.slow
@pytest.mark.parametrize("goal", [4.4, "quantile"])
def test_runs_find_a_rare_failure_or_its_level(goal):
    u = np.linspace(4, 9, 20_001)
    within = np.sqrt(10 * (u + 0.2 * np.sin(u) - 4.4).clip(0))
    truth = np.trapezoid(stats.norm.pdf(u) * (2 * stats.norm.cdf(within) - 1), u)
    options = {"bounds": NORMALS, "runs": 24, "batch": 4, "probability": 1 - truth}
    study = explore(parabola, goal=goal, **options, model=StandIn(reach=0.6, nugget=1e-8))
    found = be.propagate(study.emulator, NORMALS, threshold=4.4, quantiles=[1 - truth])
    assert truth < 2e-6 and found["exceedance"] == pytest.approx(truth, rel=0.1)
    assert found["quantile"] == pytest.approx(4.4, abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("goal", "tolerance", "words"),
    [
        ("minimum", 1e-3, "expected to gain only"),
        (None, 0.01, "error was down to"),
        (0.2, 0.05, "chance of crossing 0.2 was known"),
        (be.Observations(0.04, sd=0.002), 0.3, "last wave ruled out only"),
    ],
    ids=["optimum", "accuracy", "contour", "waves"],
)
def test_a_study_stops_when_more_runs_would_change_little(goal, tolerance, words, tmp_path):
    options = {"goal": goal, "tolerance": tolerance, "runs": 80, "folder": tmp_path}
    study = explore(bowl, **options)
    assert len(study.X) < 40 and words in study.reason and study.reason in repr(study)
    assert (study.history["change"].iloc[-2:] < tolerance).all()
    assert not (study.history["change"].iloc[-3:] < tolerance).all()
    if goal == "minimum":
        assert study.history["best"].iloc[-1] < 1e-4
        assert_same(study, explore(bowl, **options))
        assert explore(bowl, goal=goal, runs=30, folder=tmp_path).reason == "Its budget is spent."


def test_under_noise_the_best_value_is_not_the_luckiest_run():
    def noisy(X):
        return bowl(X) + np.random.default_rng(X.index.item()).normal(0, 0.05)

    model = StandIn(reach=1.0, nugget=0.002)
    study = explore(noisy, goal="minimum", runs=40, first=20, batch=10, model=model)
    best = study.history["best"].iloc[-1]
    assert best == pytest.approx(study.emulator.predict(study.X).mean.min())
    assert study.Y.min() < -0.03 < best < 0.03


def test_an_output_whose_logarithm_cannot_take_a_new_run_is_fitted_again(monkeypatch):
    def fit(X, Y, **options):
        models = {"y": StandIn(transform="log" if Y.min() > 0 else None), "z": StandIn()}
        return be.ByOutput(models=models).fit(X, Y, method="map")

    monkeypatch.setattr("bayesemu.optimisation.explore.fit", fit)
    study = be.explore(
        lambda X: pd.DataFrame({"y": X["a"], "z": X["b"] + 1}),
        BOUNDS,
        "minimum",
        output="y",
        runs=11,
        first=8,
    )
    assert study.Y[8, 0] == 0 and len(study.X) == 11


def test_a_mistyped_name_is_refused_before_the_first_design_is_spent(tmp_path):
    with pytest.raises(be.InputError, match=r"constraint 'lfit'. Did you mean 'lift'"):
        explore(wing, goal="minimum", output="cost", constraint="lfit > 0.5", folder=tmp_path)
    assert len([*tmp_path.glob("run-*.nc")]) == 2
