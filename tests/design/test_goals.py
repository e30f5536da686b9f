"""Runs that an emulator chooses for an optimum or a contour."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats
from scipy.spatial.distance import pdist

import bayesemu as be
from bayesemu.design.acquisitions import contour_acquisition, log_expected_improvement
from bayesemu.distributions.distribution import Part
from bayesemu.distributions.logarithm import Logarithm
from bayesemu.distributions.student import StudentT
from bayesemu.distributions.transform import IDENTITY
from tests.stand_in import stand_in

BOUNDS = {"a": (0, 1), "b": (0, 1)}
X = be.design.latin_hypercube(BOUNDS, 16)
BOWL = ((X["a"] - 0.3) ** 2 + (X["b"] - 0.6) ** 2).rename("y")


def part(weight, location, scale, df, transform=IDENTITY):
    return Part(
        weight, StudentT(np.full((1, 1), location), np.full((1, 1), scale**2), df), transform
    )


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("best", [-30, 0.5, 30])
def test_expected_improvement_of_a_mixture_is_its_integral_far_into_the_tails(best, sign):
    parts = [part(0.3, 0.0, 1.0, 5.0), part(0.7, 1.0, 0.5, 12.0)]

    def beyond(gain):
        each = stats.t([5, 12], sign * np.array([0, 1]), [1, 0.5])
        return each.cdf(sign * best - gain) @ [0.3, 0.7]

    expected = sum(integrate.quad(beyond, *ends, epsabs=0)[0] for ends in [(0, 60), (60, np.inf)])
    found = log_expected_improvement(parts, np.ones(1), best, sign)
    assert found == pytest.approx(np.log(expected), abs=1e-6)


def test_under_a_logarithm_both_criteria_are_of_the_output():
    parts = [part(1.0, 1.0, 0.2, 50.0, Logarithm())]
    outputs = np.exp(stats.t(50, 1, 0.2).ppf((np.arange(10**5) + 0.5) / 10**5))
    found = log_expected_improvement(parts, np.ones(1), 2.5, 1)
    assert np.exp(found) == pytest.approx(np.maximum(2.5 - outputs, 0).mean(), rel=0.06)
    density = stats.t(50, 1, 0.2).pdf(np.log(2.5)) / 2.5
    assert np.exp(contour_acquisition(parts, np.ones(1), 2.5)) == pytest.approx(
        density * (0.2 * 2.5) ** 2
    )


@pytest.mark.parametrize(("goal", "sign"), [("minimum", 1), ("maximum", -1)])
def test_a_batch_starts_at_the_optimum_and_does_not_pile_up(goal, sign):
    new = be.design.extend(X, BOUNDS, 4, emulator=stand_in(X, sign * BOWL), goal=goal)
    np.testing.assert_allclose(new.iloc[0], [0.3, 0.6], atol=0.06)
    assert pdist(new).min() > 0.01 and new.index.tolist() == [16, 17, 18, 19]


def test_runs_for_a_contour_spread_along_it_within_the_constraint():
    options = {"emulator": stand_in(X, BOWL), "goal": 0.09, "constraint": "b < 0.7"}
    new = be.design.extend(X, BOUNDS, 4, **options)
    np.testing.assert_allclose(np.hypot(new["a"] - 0.3, new["b"] - 0.6), 0.3, atol=0.05)
    assert pdist(new).min() > 0.05 and (new["b"] < 0.7).all()


def test_a_run_that_crashed_or_is_under_way_is_not_chosen_again():
    first = be.design.extend(X, BOUNDS, 1, emulator=stand_in(X, BOWL), goal="minimum")
    both = pd.concat([X, first])
    with pytest.warns(be.EmulatorWarning, match="Left out 1 run"):
        crashed = stand_in(both, BOWL.reindex(both.index))
    for runs, emulator in ((X, crashed), (both, stand_in(X, BOWL))):
        new = be.design.extend(runs, BOUNDS, 1, emulator=emulator, goal="minimum")
        assert pdist(pd.concat([first, new])) > 0.02 and new.index == [17]


def test_it_chooses_among_the_levels_that_are_allowed():
    bounds = {"a": (0, 1), "scheme": ["new", "old"], "steps": (1, 4, "integer")}
    runs = be.design.latin_hypercube(bounds, 12, maximin=False)
    emulator = stand_in(runs, np.sin(4 * runs["a"]) + 3 * (runs["scheme"] == "new") + runs["steps"])
    for given, level in ((bounds, "old"), (bounds | {"scheme": ["new"]}, "new")):
        own = runs[runs["scheme"].isin(given["scheme"])]
        new = be.design.extend(own, given, 1, emulator=emulator, goal="minimum")
        assert new[["scheme", "steps"]].iloc[0].tolist() == [level, 1]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"goal": "least"}, 'goal must be "minimum"'),
        ({"goal": be.Observations(1.0, sd=0.1)}, "use history_match"),
        ({"goal": 1, "output": "rain"}, "Unknown dimension of Y 'output'"),
        ({"goal": "minimum", "emulator": None}, "needs an emulator"),
    ],
)
def test_a_goal_that_cannot_be_used_is_refused(options, words):
    with pytest.raises(be.InputError, match=words):
        be.design.extend(X, BOUNDS, 1, **{"emulator": stand_in(X, BOWL)} | options)
