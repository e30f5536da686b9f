import numpy as np
import pytest
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import bayesemu as be
from tests.cases import fitted, inputs, new_inputs, scalar, several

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
