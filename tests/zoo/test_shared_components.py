"""Outputs that share components, and the work that many outputs get."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import bayesemu as be
from bayesemu import rules
from bayesemu.choice import default, sharing
from bayesemu.data.runs import gather
from bayesemu.inference.options import FitOptions
from tests.cases import inputs, kindred, new_inputs, scalar, to_arviz
from tests.stand_in import StandIn, stand_in

pytestmark = [
    pytest.mark.xdist_group("shared"),
    pytest.mark.filterwarnings("ignore:Extrapolating"),
]
X, NEW = inputs(), new_inputs()
SHARING = ["yield", "straw"]
MODEL = be.SharedComponents(StandIn(), outputs=SHARING, scores=StandIn(), components=1)


def test_those_that_share_are_a_field_of_standard_scores_and_the_rest_are_alone():
    Y = kindred(X)
    emulator = MODEL.fit(X, Y, method="map")
    sd = Y[SHARING].std(ddof=0)
    field = be.FieldPCA(components=1, model=StandIn()).fit(X, Y[SHARING] / sd, method="map")
    found = emulator.predict(NEW).to_dataset()
    expected = field.predict(NEW).to_dataset() * sd.rename_axis("output").to_xarray()
    for name in ("mean", "sd"):
        np.testing.assert_allclose(found[name].sel(output=SHARING), expected[name], rtol=1e-9)
    alone = stand_in(X, Y["rain"]).predict(NEW).mean
    np.testing.assert_allclose(found["mean"].sel(output="rain"), alone, rtol=1e-12)
    covariance = emulator.covariance(NEW[:1], noise=False)
    assert covariance[0, 2] ** 2 == pytest.approx(covariance[0, 0] * covariance[2, 2])


def test_the_parameters_and_the_weights_are_those_that_predict():
    stack = be.Stack([StandIn(transform="log"), StandIn(nugget=0.01)])
    scores = be.Stack([StandIn(nugget=0.03)])
    model = be.SharedComponents(stack, outputs=SHARING, scores=scores, components=1)
    emulator = model.fit(X, kindred(X), method="map")
    assert list(emulator.parameters["output"]) == ["rain", "component 1"]
    assert emulator.parameters["nugget"].sel(output="component 1") == 0.03
    np.testing.assert_allclose(emulator.weights.sum("member"), 1)
    assert emulator.weights.sel(output="component 1", member="StandIn(nugget=0.03)") == 1
    members = emulator.members
    assert len(members) == emulator.weights.sizes["member"] and members[-1].Y.name == "score"
    assert members[0].predict(NEW).mean.sel(output="straw").isnull().all()


def test_fixed_values_reach_the_components():
    sds = []
    for nugget in (1e-8, 10.0):
        model = be.SharedComponents(components=1, fixed={"nugget": nugget})
        emulator = model.fit(X, kindred(X)[SHARING], method="map")
        assert emulator.parameters["nugget"].sel(component=1) == nugget
        assert emulator.scores().parameters["nugget"] == nugget
        sds.append(emulator.predict(NEW).sd)
    assert (sds[1] > 1.5 * sds[0]).all()


@pytest.mark.parametrize(
    ("model", "Y", "words"),
    [
        (lambda: be.SharedComponents(outputs="yield"), None, "two names or more"),
        (lambda: be.SharedComponents(transform="log"), None, "no transform"),
        (lambda: be.SharedComponents(outputs=["yield", "hay"]), kindred(X), "'hay'"),
        (be.SharedComponents, scalar(X), "several outputs of one number"),
    ],
)
def test_what_it_cannot_take_is_refused(model, Y, words):
    with pytest.raises(be.InputError, match=words):
        model().fit(X, Y, method="map")


def noisy_kin(X, seed=0):
    """Sixteen noisy mixtures of two patterns, and one output of its own that has little noise."""
    patterns = np.c_[np.sin(X["a"] / 3), X["b"] ** 2]
    mixed = patterns @ np.random.default_rng(1).normal(size=(2, 16))
    noise = np.random.default_rng(seed + 2).normal(size=(len(X), 17))
    Y = pd.DataFrame(mixed + 0.3 * noise[:, 1:], X.index).add_prefix("y")
    return Y.assign(own=np.cos(X["a"] / 5) * X["b"] + 0.01 * noise[:, 0])


@pytest.mark.slow
def test_the_default_shares_where_that_predicts_new_runs_better(monkeypatch, tmp_path):
    X, new = inputs(count=40), inputs(1, 300)
    with ThreadPoolExecutor(2) as executor:
        be.fit(X, noisy_kin(X), executor=executor).save(tmp_path / "saved.nc")
    emulator = be.load(tmp_path / "saved.nc")
    assert "own" not in emulator.model.outputs and len(emulator.model.outputs) >= 12
    assert "components that they share" in emulator.reason
    count = 17 - len(emulator.model.outputs) + len(emulator.pca().patterns)
    assert emulator.parameters["lengthscale"].sizes["output"] == count
    assert to_arviz(emulator).posterior.sizes["output"] == count
    monkeypatch.setattr(rules, "LEAST_SHARED", 100)
    shared, apart = (
        each.validate(new, noisy_kin(new, 1)) for each in (emulator, be.fit(X, noisy_kin(X)))
    )
    assert shared.crps < apart.crps and 0.92 < shared.coverage < 0.99


def test_outputs_with_nothing_in_common_do_not_share():
    X = inputs(count=60)
    waves = np.random.default_rng(0).normal(0, [[0.1], [0.7]], (2, 12))
    runs = gather(X, pd.DataFrame(np.sin(X.values @ waves), X.index).add_prefix("y"))
    stack = be.Stack([StandIn()])
    model, fitted = sharing.shared_if_better(stack, runs, FitOptions("map"))
    assert model is stack and len(fitted) == rules.PILOTS


def test_many_outputs_get_fewer_members():
    X = inputs(count=720)
    Y = pd.DataFrame(np.add.outer(scalar(X).values, np.arange(16)), X.index).add_prefix("y")
    X = X.assign(c=np.sin(X["a"] * 50))
    assert len(default.stack_for(gather(X, Y), be.TProcess()).models) == 1
    assert len(default.stack_for(gather(X, Y[["y0", "y1"]]), be.TProcess()).models) == 2
