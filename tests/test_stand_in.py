"""The stand-in is itself right, so that the tests which rest on it can be."""

import numpy as np

from tests import oracles
from tests.cases import inputs, new_inputs, scalar
from tests.stand_in import StandIn, standing_in


def test_it_is_kriging_and_compiles_nothing(compilations):
    X, new, emulator = inputs(), new_inputs(), standing_in(scalar)
    both, y = np.vstack([X, new]), scalar(X).to_numpy()
    lengthscale = StandIn.reach * np.ptp(X.to_numpy(), axis=0)
    joint = oracles.correlation(both, both, lengthscale, "squared_exponential")
    joint += StandIn.nugget * np.eye(len(both))
    mean, covariance = oracles.krige(joint, oracles.linear(both), y)
    covariance *= oracles.t_process(joint[:-3, :-3], oracles.linear(X), y)[1] / (len(X) - 3)
    np.testing.assert_allclose(emulator.predict(new).mean, mean)
    np.testing.assert_allclose(emulator.predict(new).sd ** 2, covariance.diagonal())
    np.testing.assert_allclose(emulator.covariance(new), covariance)
    refitted = emulator.cross_validate(len(X)).pointwise["mean"]
    inner = (X.min() < X).all(axis=1) & (X.max() > X).all(axis=1)  # The others set its ranges.
    np.testing.assert_allclose(
        emulator.loo().pointwise["mean"][inner.values], refitted[inner.values]
    )
    assert compilations == []
