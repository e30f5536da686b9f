import numpy as np
import pytest
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import bayesemu as be
from tests.cases import fitted, inputs, new_inputs, scalar, several
from tests.stand_in import StandIn

pytestmark = pytest.mark.filterwarnings("ignore::bayesemu.EmulatorWarning")
X = inputs()


@pytest.mark.parametrize(
    ("name", "simulator"), [("t-process", scalar), ("t-process-several", several)]
)
def test_it_predicts_as_the_emulator_does(name, simulator):
    regressor = be.sklearn.EmulatorRegressor(be.TProcess(), method="map").fit(X, simulator(X))
    expected = fitted(name).predict(new_inputs())
    found = regressor.predict(new_inputs(), return_std=True)
    np.testing.assert_allclose(found, [expected.mean, expected.sd], rtol=1e-6)
    assert [*regressor.emulator_.X] == ["a", "b"]


@pytest.mark.slow
def test_it_serves_in_a_pipeline():
    pipeline = make_pipeline(StandardScaler(), be.sklearn.EmulatorRegressor(method="map"))
    x = inputs(count=48)
    assert cross_val_score(pipeline, x, scalar(x), cv=2).min() > 0.95


@pytest.mark.slow
def test_scikit_learns_own_checks():
    """With a point fit, since they fit some dozens of ensembles."""
    model = be.TProcess(trend="constant")
    check_estimator(be.sklearn.EmulatorRegressor(model, method="map"))


def test_a_feature_may_be_named_run_and_a_search_may_set_the_models_options():
    X = be.design.sobol({"a": (0, 1), "b": (0, 1)}, 16).set_axis(["a", "run"], axis=1)
    regressor = be.sklearn.EmulatorRegressor(method="map")
    regressor.set_params(model__reach=2.0, model=StandIn())
    assert regressor.get_params()["model__reach"] == 2 == regressor.model.reach
    np.testing.assert_allclose(regressor.fit(X, X["run"]).predict(X[::-1]), X["run"][::-1])
    with pytest.raises(be.InputError, match="Did you mean 'model__reach'"):
        regressor.set_params(model__raech=1)
