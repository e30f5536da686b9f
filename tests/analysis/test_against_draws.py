"""Every analysis sees the distribution that `emulator.sample` draws from, for every kind of fit.

Each is asked about one output along a line through the inputs, and draws there are the oracle.
"""

from collections.abc import Mapping
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesemu as be
from tests import cases
from tests.stand_in import StandIn

pytestmark = pytest.mark.xdist_group("against-draws")
X = cases.inputs()
BOUNDS = {"a": (11, 29), "b": 0.5}
LINE = pd.DataFrame({"a": np.linspace(11, 29, 91), "b": 0.5})
DRAWS = 20_000
ROUGH = StandIn(reach=0.3, nugget=0.15)  # Its own errors are large enough to decide each answer.


def skewed(X):
    return np.exp((cases.scalar(X) - 50) / 3)


def capped(X):
    return cases.floored(X).clip(upper=3)


class Kind(NamedTuple):
    model: be.Model
    simulator: object
    value: float  # One that the output passes along the line.
    limits: tuple | None = None
    labels: Mapping = {}
    copies: int = 1


KINDS = {
    "log": Kind(StandIn(reach=0.3, nugget=0.15, transform="log"), skewed, 1.5),
    "limits": Kind(ROUGH, capped, 1.0, (0, 3)),
    "log-and-limit": Kind(
        StandIn(reach=0.3, nugget=0.15, transform="log"),
        lambda X: skewed(X).clip(upper=2),
        1.0,
        (None, 2),
    ),
    "stack": Kind(be.Stack([ROUGH, StandIn(reach=0.2, nugget=0.1, transform="log")]), skewed, 1.5),
    "stack-and-limit": Kind(be.Stack([ROUGH, StandIn(reach=0.25)]), cases.floored, 1.0, (0, None)),
    "shared": Kind(
        be.SharedComponents(ROUGH, components=2), cases.kindred, 51.0, labels={"output": "yield"}
    ),
    "replicates": Kind(be.Replicated(ROUGH), cases.scalar, 51.0, copies=3),
    "map": Kind(
        be.FieldPCA(components=2, model=ROUGH), cases.field, 51.0, labels={"lat": 0, "lon": 0}
    ),
}
# Each kind at its value, and then exactly on each of its limits.
TARGETS = [
    (name, value)
    for name, kind in KINDS.items()
    for value in (kind.value, *(kind.limits or ()))
    if value is not None
]


@cache
def emulator_of(name):
    kind = KINDS[name]
    x = cases.replicated(X, kind.copies)
    return kind.model.fit(x, kind.simulator(x), method="map", limits=kind.limits)


@cache
def draws_of(name, noise=True):
    """Return an array (draws, points of the line)."""
    return emulator_of(name).sample(LINE, DRAWS, noise=noise).sel(KINDS[name].labels).values


def labelled(name, value):
    labels = KINDS[name].labels
    if not labels:
        return value
    return pd.Series([value], pd.MultiIndex.from_frame(pd.DataFrame([labels])))


def assert_implausibility(name, observed, chance):
    """`chance` is that of a draw at least as far out as what was observed."""
    match = be.history_match(emulator_of(name), observed, BOUNDS, samples=256)
    found, expected = match.implausibility(LINE).values, stats.norm.isf(np.minimum(chance, 0.5))
    resolved = expected < 2
    assert resolved.sum() > 5 and expected.max() > 1
    # Tails of a t are taken as normal ones of the same variance.
    np.testing.assert_allclose(found[resolved], expected[resolved], atol=0.15)
    assert (found[~resolved] > 1.85).all()


@pytest.mark.slow
@pytest.mark.parametrize(("name", "value"), TARGETS)
def test_matching_a_value(name, value):
    draws = draws_of(name)
    chance = np.minimum((draws <= value).mean(axis=0), (draws >= value).mean(axis=0))
    assert_implausibility(name, be.Observations(labelled(name, value), sd=0), chance)


@pytest.mark.parametrize(("name", "value"), TARGETS)
def test_matching_a_range_that_ends_there(name, value):
    """Of a range that ends on a limit, only that limit itself can be reached."""
    draws, end = draws_of(name), labelled(name, value)
    upwards = value == (KINDS[name].limits or [None])[-1]
    observed = be.Observations(within=(end, None) if upwards else (None, end))
    assert_implausibility(name, observed, (draws >= value if upwards else draws <= value).mean(0))


def assert_calibrates(name, observed, likelihood):
    data = be.calibrate(emulator_of(name), observed, BOUNDS, chains=2, starts=8, draws=2000)
    between = (likelihood[1:] + likelihood[:-1]) / 2
    expected = np.append(0, between.cumsum()) / between.sum()
    found = (data.posterior["a"].values.reshape(-1, 1) <= LINE["a"].values).mean(axis=0)
    assert np.abs(expected - np.linspace(0, 1, len(LINE))).max() > 0.1  # It is not the prior.
    np.testing.assert_allclose(found, expected, atol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "value"), TARGETS)
def test_calibrating_to_a_value(name, value):
    sd = 0.1
    likelihood = stats.norm.pdf(value, draws_of(name), sd).mean(axis=0)
    assert_calibrates(name, be.Observations(labelled(name, value), sd=sd), likelihood)


@pytest.mark.slow
@pytest.mark.parametrize(("value", "ends"), [(0, (None, 0)), (3, (3, None))])
def test_calibrating_to_a_range_that_ends_on_a_limit(value, ends):
    on_limit = (draws_of("limits") == value).mean(axis=0)
    assert_calibrates("limits", be.Observations(within=ends), on_limit)


@pytest.mark.parametrize(("name", "value"), TARGETS)
def test_propagating_past_a_threshold(name, value):
    found = be.propagate(emulator_of(name), LINE, threshold=value).sel(KINDS[name].labels)
    draws = draws_of(name)
    for statistic, each in {
        "exceedance": (draws > value).mean(axis=1),
        "mean": draws.mean(axis=1),
        "sd": draws.std(axis=1),
    }.items():
        # It takes the median of 200 draws, whose standard error is 0.09 of their sd.
        assert found[statistic] == pytest.approx(np.median(each), abs=0.35 * each.std()), statistic


@pytest.mark.parametrize("goal", ["minimum", "maximum"])
@pytest.mark.parametrize("name", KINDS)
def test_optimising(name, goal):
    labels, draws = KINDS[name].labels, draws_of(name, noise=False)
    best = be.optimise(emulator_of(name), BOUNDS, goal, output=labels).X
    mean, error = draws.mean(axis=0), 4 * draws.std(axis=0).max() / np.sqrt(DRAWS)
    reached = np.interp(best["a"].item(), LINE["a"], mean)
    assert np.ptp(mean) > 20 * error
    assert reached == pytest.approx(mean.min() if goal == "minimum" else mean.max(), abs=error)
