import itertools

import numpy as np
import pandas as pd
import pytest

import bayesemu as be
from bayesemu.simulators import earth

BOUNDS = be.simulators.CLIMATE_BOUNDS
CORNERS = pd.DataFrame(itertools.product(*BOUNDS.values()), columns=list(BOUNDS))


def test_energy_and_carbon_are_conserved():
    history = earth.integrate(*CORNERS.to_numpy().T)
    np.testing.assert_allclose(
        history.ocean_heat, history.absorbed_energy, atol=1e-10 * history.ocean_heat.max()
    )
    in_air = (history.co2 - earth.PREINDUSTRIAL_CO2) * earth.CARBON_PER_PPM
    np.testing.assert_allclose(in_air + history.stored_carbon, history.emitted_carbon, atol=1e-9)
    assert history.emitted_carbon[0, -1] == pytest.approx(7.5 * 150 / np.log(16), rel=1e-5)


def test_a_slab_ocean_settles_at_the_climate_sensitivity(monkeypatch):
    monkeypatch.setattr(earth, "emissions", lambda year: 0.0)
    monkeypatch.setattr(earth, "other_forcing", lambda year, scale: earth.DOUBLING_FORCING)
    history = earth.integrate(np.ones(2), np.zeros(2), np.array([1.5, 4.0]), np.zeros(2))
    np.testing.assert_allclose(history.temperature[:, -1], [1.5, 4.0], rtol=1e-5)


def test_each_input_acts_in_the_right_direction():
    middle = CORNERS.mean()
    runs = pd.DataFrame([middle, *(middle + 0.5 * (middle.index == name) for name in BOUNDS)])
    Y = be.simulators.climate(runs)
    assert Y.dims == ("run", "output", "time") and list(Y["time"][[0, -1]]) == [1850, 2000]
    temperature, heat, co2 = (Y[1:, :, -1] - Y[0, :, -1]).values.T
    assert co2[0] > 0 and heat[1] > 0 and list(np.sign(temperature)) == [1, -1, 1, -1]
    assert 0.4 < Y[0, 0, -1] < 1.5 and 350 < Y[0, 2, -1] < 400
