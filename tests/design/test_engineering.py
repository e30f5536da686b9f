"""Limits on outputs, several objectives and uncertain inputs, against closed forms."""

import pickle
from functools import cache, partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from scipy.spatial.distance import pdist

import bayesemu as be
from tests.stand_in import StandIn, stand_in

pytestmark = pytest.mark.filterwarnings("ignore:Extrapolating")
BOUNDS = {"a": (0, 1), "b": (0, 1)}
X = be.design.latin_hypercube(BOUNDS, 20, maximin=False)
SMOOTH = StandIn(reach=1.0, nugget=1e-8)
TRADE = {"cost": "minimum", "lift": "maximum"}
LOAD = {"load": stats.norm(3, 0.2)}


def wing(X):
    """The front is b = 0.4, where lift is the root of cost. Its stress is under 0.5 if a < 0.5."""
    off = (X["b"] - 0.4) ** 2
    return pd.DataFrame({"cost": X["a"] ** 2 + off, "lift": X["a"] - off, "max stress": X["a"]})


def beam(X):
    stress = X["load"] - 2 * X["depth"] + X.get("wind", 0)
    return pd.DataFrame({"mass": X["depth"] + X["load"], "stress": stress})


@cache
def of_wing():
    return SMOOTH.fit(X, wing(X), method="map")


@cache
def of_beam():
    runs = be.design.sobol({"depth": (0, 3), "load": (1, 5), "wind": (-2, 2)}, 16)
    return stand_in(runs, beam(runs))


@pytest.mark.slow
@pytest.mark.parametrize("probability", [0.5, 0.95, 0.9999])
@pytest.mark.parametrize("transform", [None, "log"])
def test_a_limit_on_an_output_holds_with_its_probability(transform, probability):
    line = pd.DataFrame({"thickness": np.linspace(0.2, 1, 15)})
    Y = pd.DataFrame({"mass": 3 * line["thickness"], "stress": 1 / line["thickness"]})
    emulator = StandIn(transform=transform).fit(line, Y, method="map")
    best = be.optimise(emulator, output="mass", constraint="stress < 2", probability=probability)

    def excess(thickness):
        predicted = emulator.predict({"thickness": thickness})
        return predicted.quantile(probability).sel(output="stress").item() - 2

    assert best.X["thickness"].item() == pytest.approx(optimize.brentq(excess, 0.3, 1), abs=1e-3)
    assert 0.85 * (1 - probability) < 1 - best.probability.item() < 1.001 * (1 - probability)


def test_clauses_hold_together_and_may_mix_inputs_with_outputs():
    Y = pd.DataFrame({"y": X["a"] + X["b"], "p": np.sin(5 * X["a"]), "q": np.cos(4 * X["b"])})
    emulator = StandIn(nugget=0.05).fit(X, Y, method="map")
    text = "0.5 < p <= 3 and not q > b and a > 0.05"
    best = be.optimise(emulator, BOUNDS, output="y", constraint=text, probability=0.8)
    _, p, q = emulator.sample(best.X, 20_000).values[:, 0].T
    assert np.mean((p > 0.5) & (q <= best.X["b"].item())) == pytest.approx(0.8, abs=0.015)


def test_outputs_that_err_together_are_drawn_together():
    wiggle = np.random.default_rng(0).normal(0, 0.1, len(X))
    Y = pd.DataFrame({"y": X["a"], "p": X["a"] + wiggle, "q": wiggle})
    emulator = StandIn(nugget=1).fit(X, Y, method="map", couple_outputs=True)
    best = be.optimise(emulator, BOUNDS, output="y", constraint="p - q > 0.5")
    _, p, q = emulator.sample(best.X, 20_000).values[:, 0].T
    assert np.corrcoef(p, q)[0, 1] > 0.7 and np.mean(p - q > 0.5) == pytest.approx(0.95, abs=0.02)


@pytest.mark.slow
def test_a_limit_that_is_reached_counts_as_at_most_but_not_as_less():
    Y = pd.DataFrame({"y": X["a"], "damage": (X["a"] - 0.5).clip(lower=0)})
    emulator = stand_in(X, Y, limits={"damage": (0, None)})
    find = partial(be.optimise, emulator, BOUNDS, "maximum", output="y", probability=0.6)
    assert (emulator.sample(find(constraint="damage <= 0").X, 4000)[..., 1] == 0).mean() > 0.57
    with pytest.raises(
        be.InputError, match=r"No inputs meet 'damage < 0' with a probability of 0\.6"
    ):
        find(constraint="damage < 0")


@pytest.mark.slow
@pytest.mark.parametrize("probability", [0.9, 0.99, 1 - 1e-6])
def test_a_chance_constrained_optimum_is_its_closed_form(probability):
    over = LOAD | {"wind": stats.norm(0, 0.15)}
    options = {"output": "mass", "constraint": "stress < 2", "probability": probability}
    best = be.optimise(of_beam(), over=over, **options)
    depth = (1 + 0.25 * stats.norm.ppf(probability)) / 2
    assert [*best.X] == ["depth"] and best.X["depth"].item() == pytest.approx(depth, abs=0.006)
    np.testing.assert_allclose(best.prediction.mean[0], [depth + 3, 3 - 2 * depth], atol=0.015)
    np.testing.assert_allclose(best.prediction.sd[0], [0.2, 0.25], rtol=0.02)
    upper = best.prediction.quantile(0.9).sel(output="stress")
    assert upper == pytest.approx(3 - 2 * depth + 0.25 * stats.norm.ppf(0.9), abs=0.02)


@pytest.mark.slow
def test_uncertain_inputs_may_be_correlated_and_be_named_in_the_constraint():
    joint = stats.multivariate_normal([0, 3], [[0.09, -0.03], [-0.03, 0.04]])
    find = partial(be.optimise, of_beam(), output="mass", over={("wind", "load"): joint})
    depth = (1 + np.sqrt(0.07) * stats.norm.ppf(0.95)) / 2
    for text in ("stress < 2", "load + wind < 2 + 2 * depth"):
        assert find(constraint=text).X.iloc[0, 0] == pytest.approx(depth, abs=0.006)


def test_an_objective_is_its_mean_over_the_uncertain_inputs():
    """The mean of (a - b²)² is least at the mean of b², which is not the square of b's mean."""
    runs = be.design.sobol(BOUNDS, 64)
    emulator = SMOOTH.fit(runs, (runs["a"] - runs["b"] ** 2) ** 2, method="map")
    best = be.optimise(emulator, BOUNDS, over={"b": (0, 1)})
    assert best.X["a"].item() == pytest.approx(1 / 3, abs=0.01)
    assert best.prediction.mean.item() == pytest.approx(1 / 5 - 1 / 9, abs=0.002)


@pytest.mark.parametrize(("constraint", "end"), [(None, 1), ("max stress < 0.5", 0.5)])
def test_a_front_is_found_from_end_to_end(constraint, end):
    front = be.optimise(of_wing(), BOUNDS, TRADE, constraint=constraint)
    np.testing.assert_allclose(front.X["b"], 0.4, atol=0.03)
    gaps = np.diff([0, *front.X["a"], end])
    assert len(front.X) == 40 and gaps.min() > -1e-3 and gaps.max() < 0.08 * end
    table = pickle.loads(pickle.dumps(front.to_dataframe()))
    np.testing.assert_allclose(table["lift_upper"], front.prediction.interval()[1][:, 1])
    (axes,) = be.plots.pareto_front(front)
    line = axes.containers[0].lines[0]
    np.testing.assert_array_equal(line.get_xydata(), table[["cost", "lift"]])
    assert len(axes.collections[0].get_offsets()) == (X["a"] < end).sum()
    plt.close("all")


def test_objectives_that_agree_have_a_front_of_one_point():
    best = be.optimise(of_wing(), BOUNDS | {"b": 0.4}, output=["cost", "max stress"]).X
    assert best["a"].max() < 0.02


def test_a_batch_spreads_along_the_front():
    new = be.design.extend(X, BOUNDS, 5, emulator=of_wing(), goal=TRADE)
    np.testing.assert_allclose(new["b"], 0.4, atol=0.03)
    assert pdist(new).min() > 0.03


@pytest.mark.parametrize("goal", [None, 0.3])
def test_runs_for_any_goal_keep_to_a_limit_on_an_output(goal):
    options = {"goal": goal, "output": goal and "cost", "constraint": "lift > 0.2 and b > 0.1"}
    new = be.design.extend(X, BOUNDS, 3, emulator=of_wing(), **options)
    assert wing(new)["lift"].min() > 0.19 and new["b"].min() > 0.1


def goldstein_price(X):
    a, b = 4 * X["a"] - 2, 4 * X["b"] - 2
    one = 1 + (a + b + 1) ** 2 * (19 - 14 * a + 3 * a**2 - 14 * b + 6 * a * b + 3 * b**2)
    return one * (
        30 + (2 * a - 3 * b) ** 2 * (18 - 32 * a + 12 * a**2 + 48 * b - 36 * a * b + 27 * b**2)
    )


def penalised(X, penalty):
    return ((X["a"] - 0.3) ** 2 + (X["b"] - 0.6) ** 2 - 1).where(X["a"] + X["b"] < 1.5, penalty)


@pytest.mark.parametrize("sign", [1, -1])
def test_runs_with_a_penalty_do_not_mislead(sign):
    runs = be.design.latin_hypercube(BOUNDS, 24)
    y, goal = penalised(runs, 543.2), "minimum" if sign > 0 else "maximum"
    emulator = stand_in(runs, pd.DataFrame({"z": runs["a"], "y": sign * y}))
    new = be.design.extend(runs, BOUNDS, 1, emulator=emulator, goal=goal, output="y")
    for found in (new, be.optimise(emulator, BOUNDS, goal, output="y").X):
        assert penalised(found, 543.2).item() < y.min() + 0.01


def test_a_round_penalty_in_several_runs_marks_them_as_crashed():
    runs = be.design.latin_hypercube(BOUNDS, 24)
    with pytest.warns(be.EmulatorWarning, match="fill value 1000 at run 3, 8 and 19|Left out 3"):
        best = be.optimise(stand_in(runs, penalised(runs, 1000.0)), BOUNDS).X
    np.testing.assert_allclose(best.iloc[0], [0.3, 0.6], atol=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 2])
def test_an_output_that_spans_decades_gives_about_its_best_run_or_better(seed):
    runs = be.design.latin_hypercube(BOUNDS, 60, seed=seed)
    best = be.optimise(be.fit(runs, y := goldstein_price(runs)), BOUNDS).X
    assert goldstein_price(best).item() <= 2 * y.min()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (
            {"constraint": "lfit > 0"},
            "input or output in the constraint 'lfit'. Did you mean 'lift'",
        ),
        ({"constraint": "lift == 0.5"}, "exactly or not at all"),
        ({"constraint": "lift + 1"}, "Cannot use the constraint"),
        ({"constraint": lambda X: X["lift"] > 0}, "given only a and b. Write .* as text"),
        ({"constraint": "lift > 5"}, "No inputs meet 'lift > 5'.*Loosen"),
        ({"probability": 95}, "between 0 and 1"),
        ({"probability": 1 - 1e-12}, "at least 1e-10"),
        ({"goal": TRADE}, "leave out `output`"),
        ({"goal": {"cost": "least"}, "output": None}, "Unknown goal for cost"),
        ({"goal": dict.fromkeys("vwxyz", "minimum"), "output": None}, "up to 4 objectives"),
        ({"goal": 3}, 'must be "minimum", "maximum" or a dict'),
        ({"over": {"c": (0, 1)}}, "Unknown input in `over` 'c'"),
        ({"over": BOUNDS}, "No input is left"),
        ({"over": {("a", "b"): stats.dirichlet([1, 1])}}, "must be a multivariate_normal"),
    ],
)
def test_a_question_that_cannot_be_answered_is_refused(options, words):
    with pytest.raises(be.InputError, match=words):
        be.optimise(of_wing(), BOUNDS, **{"output": "cost"} | options)


@pytest.mark.slow
def test_all_of_it_works_from_the_shell(run):
    of_wing().save("wing.nc"), of_beam().save("beam.nc")
    goals = "--goal cost=minimum --goal lift=maximum"
    said = run(f"optimise wing.nc {goals} --constraint lift<0.5 -o front.csv --plot front.png").out
    front = pd.read_csv("front.csv")
    assert "Pareto front of 40" in said and plt.imread("front.png").std() > 0
    assert (
        front["lift"].max() == pytest.approx(0.5, abs=0.01) and front["probability"].min() >= 0.95
    )
    said = run(f"design a=0:1 b=0:1 --extend wing.nc {goals} -n 1 -o next.csv").out
    expected = be.design.extend(X, BOUNDS, 1, emulator=of_wing(), goal=TRADE)
    np.testing.assert_allclose(pd.read_csv("next.csv", index_col=0), expected)
    assert f"{100 * expected.attrs['gain']:.2g}%" in said
    asked = "--of mass --over load=normal:3:0.2 --constraint stress<2 --probability 0.99"
    run(f"optimise beam.nc -b wind=0:1 {asked} -o best.csv")
    run(f"design depth=0:3 wind=0:1 --extend beam.nc --goal minimum {asked} -n 1 -o next.csv")
    for name in ("best.csv", "next.csv"):
        assert pd.read_csv(name)["depth"].item() == pytest.approx(0.733, abs=0.03)
