"""NetCDF as models write it, and as the CF conventions have it."""

import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import h5netcdf
import numpy as np
import pytest
import xarray as xr

import bayesemu as be
from tests.cases import field, inputs, series

X = inputs()
FIXED = {"lengthscale": [9.0, 1.7], "nugget": 0.02}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("in.csv").write_text("run,a\n1,0.1\n2,0.2\n")


def write(name, *parts, **options):
    xr.Dataset(*parts).to_netcdf(name, **{"engine": "h5netcdf"} | options)


def days(values, epoch=1850, calendar="360_day", **more):
    return (
        "time",
        np.array(values, float),
        {"units": f"days since {epoch}-01-01", "calendar": calendar, **more},
    )


def test_several_variables_and_a_scalar_in_each_file():
    for run in (1, 2):
        both = {"uptake": ("time", [run, 2.0 * run]), "loss": ("time", [-run, 0.0])}
        write(f"run_{run}.nc", both | {"total": 10.0 * run}, {"time": [2000, 2001]})
    Y = be.read_ensemble("in.csv", "run_*.nc", variable=["uptake", "loss"])[1]
    assert Y.dims == ("run", "output", "time") and Y.values.tolist()[1] == [[2, 4], [-2, 0]]
    assert be.read_ensemble("in.csv", "run_*.nc", variable="total")[1].values.tolist() == [10, 20]
    with pytest.raises(be.InputError, match="different dimensions"):
        be.read_ensemble("in.csv", "run_*.nc", variable=["uptake", "total"])
    write(
        "parameters.nc",
        {"values": (("member", "parameter"), [[1.0, 2], [3, 4]])},
        {"member": [2, 1], "parameter": ["a", "b"]},
        engine="scipy",
    )
    x, Y = be.read_ensemble("parameters.nc", "run_*.nc", variable="total")
    assert x.loc[1].to_dict() == {"a": 3, "b": 4} and Y.sel(run=1) == 10


def test_one_file_with_inputs_outputs_and_other_things():
    own = {
        "a": ("run", [0.1, 0.2]),
        "ecs": ("run", [3.0, 4.0]),
        "gw": ("lat", [0.5, 1, 0.5]),
        "crs": 0,
    }
    write(
        "all.nc",
        own | {"tas": (("run", "lat"), np.ones((2, 3)))},
        {"lat": [-60.0, 0, 60], "run": np.array([b"xa", b"xb"])},
        engine="scipy",
    )
    x, Y = be.read_ensemble("all.nc", variable="ecs")
    assert list(x) == ["a"] and list(x.index) == ["xa", "xb"] and list(Y.values) == [3, 4]
    assert be.read_ensemble("all.nc")[1].name == "tas"
    np.savez("all.npz", a=[0.1, 0.2], ecs=[3.0, 4.0])
    assert list(be.read_ensemble("all.npz", variable="ecs")[0]) == ["a"]


def test_bounds_and_areas_are_never_the_output():
    for run in (1, 2):
        edges = ("time", "bnds"), [[0, 30], [30, 60]]
        write(
            f"run_{run}.nc",
            {"tas": ("time", [1.0, 2]), "spans": edges},
            {"time": days([15, 45], climatology="spans")},
        )
        grid = {"latitude": (("j", "i"), np.ones((2, 3)), {"bounds": "vertices"})}
        areas = ("j", "i"), np.arange(1.0, 7).reshape(2, 3)
        tos = ("j", "i"), run * np.eye(2, 3), {"cell_measures": "area: sizes"}
        write(
            f"ocean_{run}.nc",
            {"tos": tos, "sizes": areas, "vertices": (("j", "i", "v"), np.ones((2, 3, 4)))},
            grid,
        )
    assert be.read_ensemble("in.csv", "run_*.nc")[1].name == "tas"
    Y = be.read_ensemble("in.csv", "ocean_*.nc")[1]
    np.testing.assert_allclose(be.WeightedPCA(1).fit(Y).cell_weights, areas[1])


def test_areas_on_grids_that_are_not_regular():
    lat, lon = np.meshgrid(np.arange(-60.0, 61, 2), np.arange(0.0, 21, 2), indexing="ij")
    y, dims = np.random.default_rng(0).random((4, *lat.shape)), ("run", "y", "x")
    expected = np.cos(np.radians(lat)) * np.radians(2) ** 2
    curved = xr.DataArray(y, {"nav_lat": (dims[1:], lat), "nav_lon": (dims[1:], lon)}, dims)
    regular = xr.DataArray(
        y,
        {"y": ("y", lat[:, 0], {"units": "degree_N"}), "x": ("x", lon[0], {"units": "degreeE"})},
        dims,
    )
    cells = xr.DataArray(
        y.reshape(4, -1),
        {"lat": ("ncol", lat.ravel()), "area": ("ncol", expected.ravel())},
        ("run", "ncol"),
    )
    for Y in (curved, regular, cells):
        np.testing.assert_allclose(
            be.WeightedPCA(2).fit(Y).cell_weights.values.ravel(), expected.ravel(), rtol=2e-3
        )
    for Y in (curved.drop_vars("nav_lon"), cells.drop_vars("area")):
        with pytest.warns(be.EmulatorWarning, match="cells count equally"):
            be.WeightedPCA(2).fit(Y)


@pytest.mark.parametrize(
    ("values", "attributes", "first"),
    [
        (np.float32([10, 254]), {"valid_range": np.float32([0, 100])}, 10),
        (np.float32([10, 254]), {"valid_max": np.float32(100)}, 10),
        (np.int16([7000, -32767]), {"scale_factor": 0.001, "add_offset": 280.0}, 287),
        (
            np.int16([7000, -9000]),
            {"scale_factor": 0.001, "add_offset": 280.0, "valid_min": 275.0},
            287,
        ),
        (
            np.int16([7000, -9000]),
            {"scale_factor": 0.001, "add_offset": 280.0, "valid_min": np.int16(0)},
            287,
        ),
    ],
)
def test_what_is_invalid_or_was_never_written_is_missing(values, attributes, first):
    with h5netcdf.File("out.nc", "w") as file:
        file.dimensions["run"] = 2
        file.create_variable("q", ("run",), data=values).attrs.update(attributes)
    np.testing.assert_allclose(be.read_ensemble("in.csv", "out.nc")[1], [first, np.nan])


def test_one_small_variable_of_a_file_that_is_larger_than_memory():
    with h5netcdf.File("out.nc", "w") as file:
        file.dimensions = {"run": 2, "time": 10**5, "cell": 10**6}
        file.create_variable("ecs", ("run",), data=[2.0, 3.0])
        file.create_variable("T", ("run", "time", "cell"), "f4", chunks=(1, 1, 10**6))
    assert list(be.read_ensemble("in.csv", "out.nc", variable="ecs")[1].values) == [2, 3]
    with pytest.raises(be.InputError, match="would need"):
        be.read_ensemble("in.csv", "out.nc")


@pytest.mark.parametrize("calendar", ["360_day", "standard"])
def test_epochs_are_compared(calendar):
    year = 360 if calendar == "360_day" else 365
    write(
        "run_1.nc",
        {"tas": ("time", [1.0, 2])},
        {"time": days([year + 10, year + 50], 1850, calendar)},
    )
    write("run_2.nc", {"tas": ("time", [4.0, 3])}, {"time": days([50, 10], 1851, calendar)})
    assert be.read_ensemble("in.csv", "run_*.nc")[1].values.tolist() == [[1, 2], [3, 4]]
    write(
        "run_2.nc",
        {"tas": ("time", [3.0, 4])},
        {"time": days([year + 10, year + 50], 2000, calendar)},
    )
    with pytest.raises(be.InputError, match="Its time differs"):
        be.read_ensemble("in.csv", "run_*.nc")


@pytest.mark.parametrize("decoded", [True, False])
@pytest.mark.parametrize("calendar", ["noleap", "360_day"])
def test_a_model_calendar_is_kept_and_takes_dates(calendar, decoded):
    raw = series(X).assign_coords(time=days(29 + 30 * np.arange(8), 2000, calendar))
    Y = xr.decode_cf(raw.to_dataset())["ice"] if decoded else raw
    be.SeriesGP(fixed=FIXED | {"rho": 0.9}).fit(X, Y).save("e.nc")
    emulator = be.load("e.nc")
    prediction = emulator.predict(X)
    assert (prediction.mean - Y).shape == Y.shape
    observed = be.Observations({"2000-02-30" if calendar == "360_day" else "2000-03-01": 3.0}, sd=1)
    found = be.history_match(emulator, observed, samples=64).implausibility(X)
    np.testing.assert_allclose(
        found, np.abs(prediction.mean[:, 1] - 3) / np.hypot(prediction.sd[:, 1], 1)
    )
    year = 360 if calendar == "360_day" else 365
    same = raw.assign_coords(time=days(year + raw["time"].values, 1999, calendar))
    assert emulator.validate(X, same).rmse == emulator.validate(X, Y).rmse
    with pytest.raises(be.InputError, match="no values for"):
        emulator.validate(X, raw.assign_coords(time=days(raw["time"].values, 1999, calendar)))
    assert be.plots.series(emulator.loo()).size == 3


def test_reading_in_threads_leaves_the_warnings_as_they_were():
    write("out.nc", {"tas": (("run", "time"), np.ones((2, 50_000)))})
    be.read_ensemble("in.csv", "out.nc")
    before = [*warnings.filters]
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: be.read_ensemble("in.csv", "out.nc"), range(24)))
    assert warnings.filters == before


def test_a_predicted_map_follows_the_conventions(run):
    attributes = {
        "standard_name": "air_temperature",
        "units": "K",
        "cell_measures": "area: areacella",
        "ancillary_variables": "flag",
    }
    Y = field(X).expand_dims(time=2, axis=1).assign_attrs(attributes) * xr.DataArray(
        [1, 2], dims="time"
    )
    dataset = Y.assign_attrs(attributes).to_dataset(name="tas").assign_coords(time=days([180, 540]))
    dataset["lat_bnds"] = ("lat", "nv"), [[-90.0, -30], [-30, 30], [30, 90]]
    dataset.to_netcdf("y.nc", engine="h5netcdf")
    be.FieldPCA(components=1, fixed=FIXED).fit(*be.read_ensemble("x.csv", "y.nc")).save("e.nc")
    run("predict e.nc new.csv -o p.nc")
    written = xr.load_dataset("p.nc", decode_cf=False, engine="h5netcdf")
    assert written["sd"].standard_name == "air_temperature standard_error"
    np.testing.assert_array_equal(written[written["lat"].bounds], dataset["lat_bnds"])
    checker = Path(sys.executable).with_name("compliance-checker")
    checked = subprocess.run(
        [checker, "--test=cf:1.11", "--criteria=lenient", "p.nc"], capture_output=True, text=True
    )
    assert "All tests passed" in checked.stdout, checked.stdout + checked.stderr
