"""NumPy, pandas and xarray data all mean the same."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesemu as be
from bayesemu.choice.choice import by_shape
from bayesemu.data.runs import gather
from tests.cases import fitted, inputs, new_inputs, scalar, series, several

pytestmark = pytest.mark.xdist_group("t-process")
X, NEW = inputs(), new_inputs()
Y = scalar(X)
MODEL = be.TProcess(fixed={"lengthscale": [9.0, 1.7], "nugget": 0.02})
SHUFFLED = np.random.default_rng(0).permutation(len(X))


@pytest.mark.parametrize(
    ("x", "y"),
    [
        (X.values, Y.values),
        (X.values.tolist(), Y.tolist()),
        (X, Y.iloc[SHUFFLED]),
        (X.reset_index(), Y.iloc[SHUFFLED].to_xarray()),
        (X.to_xarray(), Y.iloc[SHUFFLED]),
        (xr.DataArray(X, dims=("run", "input")).T, Y.iloc[SHUFFLED]),
        ({name: column.values for name, column in X.items()}, Y),
        (X.reset_index(drop=True).iloc[SHUFFLED], Y.reset_index(drop=True)),
        # An array has no keys, so it goes by position even beside shuffled keys 0, 1, 2, ...
        (X.reset_index(drop=True).iloc[SHUFFLED], Y.values[SHUFFLED]),
        (X.set_axis([0, 1] * 12), Y.set_axis([0, 1] * 12)),
    ],
)
def test_forms_of_training_data(x, y):
    prediction = MODEL.fit(x, y).predict(NEW)
    assert prediction.mean.dims == ("run",)
    np.testing.assert_allclose(prediction.mean, MODEL.fit(X, Y).predict(NEW).mean, rtol=1e-10)


@pytest.mark.parametrize(
    "x",
    [
        NEW[["b", "a"]].assign(note="ignored")[:1],
        NEW.rename(columns={"a": " A"})[:1],
        NEW.iloc[0][::-1],
        NEW.values[0],
        {"b": 1.5, "a": 14},
        xr.DataArray([1.5, 14], {"input": ["b", "a"]}),
    ],
)
def test_forms_of_new_inputs(x):
    emulator = fitted("t-process")
    np.testing.assert_allclose(emulator.predict(x).mean, emulator.predict(NEW).mean[:1], rtol=1e-12)


def test_test_runs_are_matched_by_name():
    emulator, outputs = MODEL.fit(X, several(X)), several(X) + 1
    shuffled = outputs.iloc[SHUFFLED, ::-1].assign(other=0)
    assert emulator.validate(X, shuffled).rmse == emulator.validate(X, outputs).rmse


def test_later_changes_to_the_data_do_not_reach_the_emulator():
    x, y = X.values.copy(), Y.values.copy()
    emulator = MODEL.fit(x, y)
    x[:], y[:] = 0, 0
    np.testing.assert_allclose(emulator.predict(NEW).mean, MODEL.fit(X, Y).predict(NEW).mean)


def test_many_points_are_predicted_in_chunks():
    emulator, many = fitted("t-process"), new_inputs(10_001)
    expected = emulator.predict(many[::5000]).to_dataset()
    xr.testing.assert_allclose(
        emulator.predict(many).to_dataset().isel(run=slice(None, None, 5000)), expected
    )


@pytest.mark.parametrize(
    ("outputs", "model", "dims"),
    [
        (Y, be.TProcess, ("run",)),
        (several(X), be.TProcess, ("run", "output")),
        (pd.DataFrame(several(X).values), be.TProcess, ("run", "output")),
        (series(X), be.SeriesGP, ("run", "time")),
        (series(X).to_pandas().rename(columns=str), be.SeriesGP, ("run", "time")),
        (series(X).rename(time="age"), be.SeriesGP, ("run", "age")),
    ],
)
def test_fit_starts_from_the_shape_of_y(outputs, model, dims):
    assert type(by_shape(gather(X, outputs))[0]) is model
    assert be.fit(X, outputs, method="map").predict(NEW).mean.dims == dims
