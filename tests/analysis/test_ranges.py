"""Targets that are ranges."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesemu as be
from bayesemu.calibration.density import log_chance
from tests.stand_in import stand_in

pytestmark = pytest.mark.filterwarnings("ignore:Extrapolating")
BOUNDS = {"a": (0, 1), "b": (0, 1)}
X = be.design.latin_hypercube(BOUNDS, 12)
MIXED = {"value": {"gap": 0.0}, "sd": {"gap": 0.1}, "within": {"total": (0.5, 1.0)}}


@cache
def exact():
    return stand_in(X, pd.DataFrame({"total": X["a"] + X["b"], "gap": X["a"] - X["b"]}))


@pytest.mark.parametrize(
    ("observed", "volume"),
    [
        ({"within": {"total": (0.5, 1.0)}}, 3 / 8),
        ({"within": {"total": (None, 1.0), "gap": (0, np.inf)}}, 1 / 4),
        (MIXED, 0.15),
    ],
)
def test_an_exact_emulator_leaves_the_true_volume(observed, volume):
    for multivariate in (False, True) if "value" not in observed else (False,):
        seen = be.Observations(**observed)
        match = be.history_match(exact(), seen, BOUNDS, multivariate=multivariate)
        assert match.fraction == pytest.approx(volume, abs=3 * match.fraction_error)


def test_outside_a_range_the_distance_is_to_its_nearer_end(tmp_path):
    observed = be.Observations(within={"total": (0.5, 1.0)}, discrepancy=0.01)
    be.history_match(exact(), observed, samples=100).save(tmp_path / "match.nc")
    found = be.load(tmp_path / "match.nc").implausibility({"a": [0.1, 0.6, 1.0], "b": 0.2})
    np.testing.assert_allclose(found, [2, 0, 2], atol=1e-6)


def test_a_table_mixes_ranges_with_values(tmp_path):
    (tmp_path / "seen.csv").write_text("output,value,sd,low,high\ngap,0,0.1,,\ntotal,,,0.5,1\n")
    each = be.Observations.read(tmp_path / "seen.csv"), be.Observations(**MIXED)
    first, second = (be.history_match(exact(), one, samples=2000).points for one in each)
    pd.testing.assert_frame_equal(first, second)


@pytest.mark.parametrize("ends", [(0, 1), (-np.inf, 1), (0, np.inf)])
def test_its_chance_is_right_far_into_both_tails(ends, float64):
    mean = np.array([-30, -1, 0.4, 3, 30.0])
    low, high = (np.array(end) - mean for end in ends)
    expected = np.where(
        mean > 0.5,
        stats.norm.cdf(high) - stats.norm.cdf(low),
        stats.norm.sf(low) - stats.norm.sf(high),
    )
    found = log_chance(mean, 1.0, np.array(ends, float)[:, None])
    np.testing.assert_allclose(found, np.log(expected), rtol=1e-7, atol=1e-12)


@pytest.mark.slow
def test_a_calibration_is_uniform_within_a_range():
    data = be.calibrate(
        exact(), be.Observations(within={"total": (0.5, 1.0)}), {"a": (0, 1), "b": 0.25}
    )
    quantiles = np.quantile(data.posterior["a"], [0.02, 0.5, 0.98])
    np.testing.assert_allclose(quantiles, [0.26, 0.5, 0.74], atol=0.025)
    assert np.isnan(data.observed_data["value"]).all()
    assert be.plots.projections(data).collections


@pytest.mark.parametrize(
    ("observed", "words"),
    [
        ({"within": {"total": (1, 0.5)}}, "range is empty"),
        ({"within": {"total": 1}}, r"is \(low, high\)"),
        ({"within": {"total": (None, None)}}, "No observed value or range"),
        ({"value": [1.0], "within": (0, 2)}, "has a range too"),
        ({"value": 1.0, "within": {"total": (0, 2)}}, "as a dict too"),
    ],
)
def test_a_range_that_means_nothing_is_refused(observed, words):
    with pytest.raises(be.InputError, match=words):
        be.Observations(**observed)


def test_the_ends_of_ranges_are_matched_by_their_labels():
    low, high = pd.Series({1: 0.0, 2: 5.0}), pd.Series({2: 6.0, 1: 1.0})
    table = be.Observations(within=(low, high)).to_frame()
    assert table[["low", "high"]].values.tolist() == [[0, 1], [5, 6]]
    assert repr(be.Observations(within=(None, high[:1]))) == "Observations of 2"
