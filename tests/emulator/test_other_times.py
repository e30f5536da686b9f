"""Series between their saved times, and runs that were each saved at their own."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesemu as be
from tests.cases import TIMES, fitted, inputs, new_inputs

pytestmark = pytest.mark.filterwarnings("ignore:Extrapolating")
X, NEW = inputs(), inputs(1, 40)


def waves(X, times):
    a, b = X["a"].values[:, None], X["b"].values[:, None]
    values = np.sin(times * (0.5 + a / 50)) + b * np.exp(-times / 4)
    return xr.DataArray(values, {"run": X.index, "time": times}, name="q")


def test_at_saved_times_nothing_changes():
    emulator = fitted("series-gp")
    plain, asked = (emulator.predict(new_inputs(), times=each) for each in (None, TIMES[[5, 2]]))
    xr.testing.assert_allclose(asked.to_dataset(), plain.to_dataset().isel(time=[5, 2]))
    with pytest.raises(be.InputError, match="within those of the runs, from 2000 to 2007"):
        emulator.predict(new_inputs(), times=[2008])


def test_between_times_the_error_of_interpolation_is_in_the_interval():
    saved, between = np.arange(8.0), np.arange(0.25, 7, 0.5)
    emulator = be.SeriesGP().fit(X, waves(X, saved), method="map")
    prediction, truth = emulator.predict(NEW, times=between), waves(NEW, between)
    lower, upper = prediction.interval()
    assert float(abs(prediction.mean - truth).mean()) < 0.02
    assert ((lower < truth) & (truth < upper)).mean() > 0.9 and prediction.sd.mean() < 0.08


@pytest.mark.parametrize("layout", ["long", "a file each"])
def test_runs_saved_at_their_own_times_are_interpolated(layout, tmp_path):
    generator, tables = np.random.default_rng(0), []
    for key in X.index:
        times = np.linspace(0, 7, 20) + np.pad(generator.uniform(-0.1, 0.1, 18), 1)
        tables.append(waves(X.loc[[key]], times).to_dataframe())
        tables[-1].droplevel("run").to_csv(tmp_path / f"run_{key}.csv")
    X.to_csv(tmp_path / "x.csv")
    pd.concat(tables).to_csv(tmp_path / "y.csv")
    outputs = tmp_path / "y.csv" if layout == "long" else sorted(tmp_path.glob("run_*"))
    with pytest.warns(be.EmulatorWarning, match="interpolated to a common grid of 20 times"):
        emulator = be.SeriesGP().fit(*be.read_ensemble(tmp_path / "x.csv", outputs), method="map")
    mean = emulator.predict(NEW, times=[1.0, 4.5]).mean.squeeze()
    np.testing.assert_allclose(mean, waves(NEW, np.array([1.0, 4.5])), atol=0.03)
