"""Observations between cells and times, and from NetCDF."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesemu as be
from tests.cases import field, fitted, inputs, new_inputs, series

pytestmark = pytest.mark.xdist_group("field-pca")
NEW = new_inputs()


def assert_compared_with(emulator, observed, expected, value, sd):
    match = be.history_match(emulator, observed, samples=256, cutoff=1e3)
    distance = np.abs(expected["mean"] - value) / np.hypot(expected["sd"], sd)
    np.testing.assert_allclose(
        match.implausibilities(NEW), distance.values.reshape(3, -1), rtol=1e-7
    )
    return str(match)


@pytest.mark.parametrize("model", [be.SeriesGP(), be.TProcess()], ids=["together", "apart"])
def test_times_between_outputs(model):
    emulator, times = model.fit(inputs(), series(inputs()), method="map"), [2001.25, 2004, 2006.5]
    expected = emulator.predict(NEW).to_dataset().interp(time=times)
    said = assert_compared_with(
        emulator, be.Observations(dict.fromkeys(times, 5), sd=1), expected, 5, 1
    )
    assert "3 observations, 2 of them between cells or times" in said


def test_dates_between_outputs():
    dates = pd.date_range("2000-01-01", periods=8, freq="10D")
    emulator = be.SeriesGP().fit(inputs(), series(inputs()).assign_coords(time=dates), method="map")
    expected = emulator.predict(NEW).to_dataset().interp(time=[np.datetime64("2000-01-14")])
    assert_compared_with(emulator, be.Observations({"2000-01-14": 5}, sd=1), expected, 5, 1)


def test_stations_between_cells_and_across_the_seam(tmp_path):
    emulator = fitted("field-pca")
    whole = (
        emulator.predict(NEW)
        .to_dataset()
        .pad(lon=(0, 1), mode="wrap")
        .assign_coords(lon=range(0, 361, 90))
    )
    lat, lon = (xr.DataArray(each, dims="station") for each in ([15, -60, 40], [30, 315, 90]))
    (tmp_path / "seen.csv").write_text(
        "station,lat,lon,value,sd\nP,15,30,50,2\nQ,-60,-45,50,2\nR,40,90,50,2\n"
    )
    xr.Dataset({"heat": 50 + 0 * lat, "heat_sd": 2 + 0 * lat, "lat": lat, "lon": lon}).to_netcdf(
        tmp_path / "seen.nc"
    )
    for name in ("seen.csv", "seen.nc"):
        assert_compared_with(
            emulator, be.Observations.read(tmp_path / name), whole.interp(lat=lat, lon=lon), 50, 2
        )


def test_a_map_with_its_error_and_another_coast(tmp_path):
    Y, value = field(inputs()), field(NEW)[1].drop_vars("run")
    Y[:, 0, 0] = np.nan
    emulator, error = (
        be.FieldPCA(components=2).fit(inputs(), Y, method="map"),
        2 + value["lat"] / 60,
    )
    both = xr.Dataset({"tas": value, "tas_error": error, "ice": value}).transpose("lon", "lat")
    both.to_netcdf(tmp_path / "seen.nc")
    with pytest.raises(be.InputError, match="Which variable"):
        be.Observations.read(tmp_path / "seen.nc")
    with pytest.raises(be.InputError, match="no error for ice"):
        be.Observations.read(tmp_path / "seen.nc", variable="ice")
    with pytest.warns(be.EmulatorWarning, match="Left out 1 observation where"):
        match = be.history_match(
            emulator,
            be.Observations.read(tmp_path / "seen.nc", variable="tas"),
            samples=256,
            cutoff=50,
            multivariate=False,
        )
    predicted = emulator.predict(NEW)
    expected = (np.abs(predicted.mean - value) / np.hypot(predicted.sd, error)).max(["lat", "lon"])
    np.testing.assert_allclose(match.implausibility(NEW), expected)
    assert "11 observations" in str(match)
