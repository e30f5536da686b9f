import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import bayesemu as be
from benchmarks.functions import ishigami
from tests.analysis.conftest import SLOPES

pytestmark = pytest.mark.xdist_group("calibration")
CUBE = dict.fromkeys("abc", (-1, 1))


def test_indices_and_main_effects_of_a_linear_simulator(linear):
    result = be.sensitivity([linear], {"a": (0, 2), "b": stats.norm(1, 1)})
    shares = SLOPES**2 * [1 / 3, 1]
    for name in ("first", "total"):
        np.testing.assert_allclose(
            result[name].T, shares / shares.sum(axis=1, keepdims=True), atol=0.005
        )
    expected = (result["value"] - 1).values[..., None] * SLOPES.T[:, None]
    np.testing.assert_allclose(result["main_effect"], expected, atol=1e-8)
    bars = be.plots.sobol_indices(result, time=1).patches
    assert bars[1].get_width() == result["first"].sel(input="b", time=1)
    np.testing.assert_allclose(
        be.plots.main_effects(result)[1].lines[0].get_ydata(), expected[1, :, -1], atol=1e-8
    )
    plt.close("all")


@pytest.mark.slow
def test_ishigami():
    first = np.array([0.3139, 0.4424, 0])
    total, spreads = first + np.array([0.2437, 0, 0.2437]), []
    for runs in (60, 300):
        x = be.design.latin_hypercube(dict.fromkeys("abc", (0, 1)), runs)
        emulator = be.TProcess().fit(x, ishigami(x.values), method="map")
        result = be.sensitivity(emulator, dict.fromkeys("abc", (0, 1)))
        spreads.append(result["total_sd"].mean())
    print(np.abs([result["first"] - first, result["total"] - total]).max())
    np.testing.assert_allclose([result["first"], result["total"]], [first, total], atol=0.03)
    assert spreads[0] > 3 * spreads[1] > 0


def exact(X):
    """An emulator that knows y = 3ab + c, whose variance is 1 + 1/3."""
    model = be.TProcess(trend=["1", "a*b", "c"], fixed={"lengthscale": 1, "nugget": 0.1})
    return model.fit(X, 3 * X["a"] * X["b"] + X["c"])


@pytest.mark.slow
def test_pairs_and_groups(run):
    emulator = exact(be.design.latin_hypercube(CUBE, 64))
    result = be.sensitivity(
        emulator, CUBE, pairs=True, groups={"both": ["a", "b"], "one": ["a", "c"]}, draws=2
    )
    assert list(result["pair"].values) == ["a & b", "a & c", "b & c"]
    np.testing.assert_allclose(result["second"], [0.75, 0, 0], atol=0.01)
    np.testing.assert_allclose(result["group_first"], [0.75, 0.25], atol=0.01)
    np.testing.assert_allclose(result["group_total"], [0.75, 1], atol=0.01)
    emulator.save("e.nc")
    printed = run("sensitivity e.nc --pairs --group both=a,b --constraint c>0 --plot s.png").out
    assert "a & b" in printed and "both" in printed and plt.imread("s.png").std() > 0


def test_a_constraint_against_closed_forms(linear):
    """On the triangle a < b, each input explains a quarter of the other's variance of 1/18."""
    result = be.sensitivity(
        linear, dict.fromkeys("ab", (0, 1)), constraint=lambda X: X.a < X.b, draws=2
    )
    own, other = SLOPES.T, SLOPES.T[::-1]
    variance = own**2 + other**2 + own * other
    np.testing.assert_allclose(result["first"], (own + other / 2) ** 2 / variance, atol=0.025)
    np.testing.assert_allclose(result["total"], 0.75 * own**2 / variance, atol=0.025)
    a = result["value"].sel(input="a").values[:-1, None]
    expected = SLOPES[:, 0] * (a - 1 / 3) + SLOPES[:, 1] * ((1 + a) / 2 - 2 / 3)
    np.testing.assert_allclose(result["main_effect"][0, :-1], expected, atol=0.02)


@pytest.mark.slow
def test_runs_that_are_far_from_the_assumed_distribution_draw_a_warning():
    logged = CUBE | {"c": (1e-4, 1, "log")}
    emulator = exact(be.design.latin_hypercube(logged, 64))
    with pytest.warns(be.EmulatorWarning, match="take c as uniform"):
        be.sensitivity(emulator, samples=256, draws=2)
    be.sensitivity(emulator, logged, samples=256, draws=2)
    band = "-0.5 < a - b < 0.5"
    emulator = exact(be.design.sobol(CUBE, 64, constraint=band))
    with pytest.warns(be.EmulatorWarning, match="a and b go together"):
        be.sensitivity(emulator, CUBE, samples=256, draws=2)
    be.sensitivity(emulator, CUBE, samples=256, draws=2, constraint=band)


@pytest.mark.parametrize(
    "text", ["a +", "__import__('os')", "a.real < 1", "z < 1", "a + 1", "a == 1"]
)
def test_a_constraint_that_is_no_comparison_of_inputs_is_refused(text):
    with pytest.raises(be.InputError, match="constraint"):
        be.design.sobol(CUBE, 4, constraint=text)
