"""Closure tests, the goodness of fit, and the verdict that rests on both."""

import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesemu as be
from bayesemu.calibration import closure, truths
from tests.analysis.conftest import SLOPES, TIMES
from tests.analysis.test_calibration import PRIOR, VALUE
from tests.analysis.test_many_outputs import design, unit_box
from tests.stand_in import StandIn, stand_in

pytestmark = pytest.mark.xdist_group("calibration")
X, NEW = design(2, 48), design(2, 100)
SEEN = be.Observations(VALUE, sd=0.02)


def simulator(x):
    return pd.DataFrame(x.values @ SLOPES.T, x.index, TIMES)


@pytest.fixture(scope="module")
def exact():
    return stand_in(X, simulator(X))


def state_of(data, path, **options):
    be.write_report(data, path / "page.html", **options)
    return (
        re.search(r'<section class="box ?(\w*)"', (path / "page.html").read_text())[1] or "failed"
    )


@pytest.mark.slow
@pytest.mark.parametrize("most_rows", [closure.MOST_ROWS, 0], ids=["surrogate", "emulator"])
def test_an_exact_emulator_has_the_widths_of_the_closed_form(most_rows, exact, monkeypatch):
    monkeypatch.setattr(closure, "MOST_ROWS", most_rows)
    refit, kept = truths.refitted_to, []
    monkeypatch.setattr(truths, "refitted_to", lambda *both: kept.append(both[1]) or refit(*both))
    found = be.closure_test(exact, SEEN, unit_box(2), truths=10)
    assert sorted([*kept[0], *found["run"].values]) == [*X.index] and found.sizes["run"] == 10
    np.testing.assert_array_equal(found["truth"], X.loc[found["run"]])
    sd = 0.02 * np.sqrt(np.linalg.inv(SLOPES.T @ SLOPES).diagonal())
    np.testing.assert_allclose(found["width"], 2 * stats.norm.ppf(0.975) * sd, rtol=0.08)
    errors = ((found["lower"] + found["upper"]) / 2 - found["truth"]) / sd
    assert 0.6 < errors.std() < 1.5 and found.attrs["status"] == "passed"


def test_an_emulator_that_is_wrong_fails_it(exact, linear, tmp_path):
    """The runs' first input is off by five posterior sds. The second is held at the truth."""
    off = simulator(NEW.assign(p0=NEW["p0"] + 0.04))
    bounds = {"p0": (0.2, 0.8), "p1": 0.5}
    found = be.closure_test(exact, SEEN, bounds, X=NEW, Y=off, truths=4).squeeze("input")
    assert found["input"] == "p0" and found["coverage"] == 0 and found.attrs["status"] == "failed"
    np.testing.assert_allclose(found["lower"] - found["truth"], 0.04 - 0.016, atol=0.02)
    missed = (found["lower"] - found["truth"]).mean() / 0.6
    assert found["interval_score"] == pytest.approx(found["width"] + 40 * missed)
    data = be.calibrate(linear, be.Observations(SLOPES @ [1, 0], sd=0.5), PRIOR)
    assert state_of(data, tmp_path) == "passed"
    assert state_of(data, tmp_path, validation=found.expand_dims("input")) == "failed"


@pytest.mark.slow
def test_a_stated_discrepancy_is_drawn_in_its_own_form(exact):
    """It is nearly the same at all times. Drawn independently, it would miss by several sds."""
    fixed = {"discrepancy_sd": 0.1, "rho": 0.999}
    found = be.closure_test(exact, SEEN, unit_box(2), discrepancy="ar1", fixed=fixed)
    covariance = 0.02**2 * np.eye(4) + 0.1**2 * 0.999 ** np.abs(TIMES[:, None] - TIMES)
    sd = np.sqrt(np.linalg.inv(SLOPES.T @ np.linalg.solve(covariance, SLOPES)).diagonal())
    errors = ((found["lower"] + found["upper"]) / 2 - found["truth"]) / sd
    assert 0.6 < errors.std() < 1.5


def test_what_cannot_be_tested_is_refused(exact):
    at_settings = be.Observations(
        pd.DataFrame({"p1": [0.2, 0.4], "time": 0, "value": 1.0}).set_index(["p1", "time"])[
            "value"
        ],
        sd=1,
    )
    for seen, options, message in (
        (be.Observations(VALUE), {}, "needs observed values with errors"),
        (at_settings, {}, "several settings"),
        (SEEN, {"X": X, "Y": simulator(X)}, "has seen these runs"),
        (SEEN, {"X": NEW}, "both X and Y"),
        (SEEN, {"bounds": {"p0": (0.5, 0.5001)}}, "within the bounds"),
    ):
        with pytest.raises(be.InputError, match=message):
            be.closure_test(exact, seen, **options)


def test_chi_square_is_in_the_observations_own_errors(linear):
    covariance = 0.3 * 0.6 ** np.abs(TIMES[:, None] - TIMES)
    seen = be.Observations(VALUE, covariance=covariance, discrepancy=0.2)
    data = be.calibrate(linear, seen, PRIOR)
    draws = np.stack([data.posterior[name].values.ravel() for name in "ab"], axis=-1)
    gaps = draws @ SLOPES.T - VALUE.values
    squares = (gaps @ np.linalg.inv(covariance) * gaps).sum(axis=1)
    np.testing.assert_allclose(data.posterior_predictive["chi_square"].values.ravel(), squares)
    assert data.posterior.attrs["chi_square"] == pytest.approx(squares.min())
    np.testing.assert_allclose(data.constant_data["best_point"], draws[squares.argmin()])
    np.testing.assert_allclose(data.constant_data["error_share"], [0, 0, 0.4, 0.6], atol=1e-6)
    assert "More runs would change the posterior little" in data.posterior.attrs["fit"]


@pytest.mark.slow
def test_a_miss_that_the_emulators_error_could_hide_is_shown_and_is_not_green(tmp_path):
    x, slopes = pd.DataFrame({"a": np.linspace(0, 1, 50)}), np.linspace(1, 2, 26)
    Y = pd.DataFrame(x.values * slopes + np.random.default_rng(0).normal(0, 0.2, (50, 26)))
    emulator = StandIn(nugget=100.0).fit(x, Y.add_prefix("gauge_"), method="map")
    data = be.calibrate(emulator, be.Observations(0.5 * slopes + 0.3 * np.eye(26)[7], sd=0.02))
    assert "it misses gauge_7 by -1" in data.posterior.attrs["fit"]
    assert data.posterior.attrs["fit_status"] == state_of(data, tmp_path) == "inconclusive"
    assert data.constant_data["error_share"].sel(source="run noise") > 0.9
    assert "noise=False" in data.posterior.attrs["fit"]
    axes = be.plots.residuals(data)
    assert axes.get_ylim()[0] < -12 and "gauge_7: -1" in str(axes.get_legend_handles_labels()[1])
    assert "sds" not in be.plots.projections(data).get_xlabel()
    plt.close("all")


@pytest.mark.slow
def test_all_of_it_from_the_shell(run, exact):
    exact.save("e.nc")
    seen = simulator(NEW).iloc[0].rename_axis("time").to_frame("value").assign(sd=0.02)
    seen.to_csv("seen.csv")
    flags = "--no-noise --closure-test --residuals r.png --report r.html"
    out = run(f"calibrate e.nc seen.csv {flags}").out
    assert "χ² of 0.0 for 4 observations" in out and "closure test on 12 runs" in out
    with open("r.html") as page:
        assert "Closure test" in page.read()
    assert plt.imread("r.png").ndim == 3
