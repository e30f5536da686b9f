"""Wherever two stated units meet, the values are converted or refused."""

from pathlib import Path

import numpy as np
import pandas as pd
import pint
import pytest
import xarray as xr

import bayesemu as be
from bayesemu.data.runs import gather
from bayesemu.data.units import conversion
from bayesemu.observations.emulator_set import EmulatorSet
from bayesemu.observations.locate import located
from tests.stand_in import stand_in

X = be.design.latin_hypercube({"a": (0, 1), "b": (0, 1)}, 12)
X.attrs["units"] = {"a": "km", "b": "s"}
Q = (1 + X["a"] + X["b"] ** 2).rename("q")
HOURS = "time", [1.0, 2, 3], {"units": "h"}
SERIES = xr.DataArray(np.outer(Q, [1, 2, 3]), {"run": X.index, "time": HOURS}, ("run", "time"), "q")
SERIES.attrs["units"] = "km"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def stated(values, units, **options):
    return xr.DataArray(values, attrs={"units": units}, **options)


def table_of(observed, Y=SERIES, **options):
    return located(observed, EmulatorSet(stand_in(X, Y, **options)))


def read(text):
    Path("seen.csv").write_text(text)
    return be.Observations.read("seen.csv")


@pytest.mark.parametrize(
    ("given", "wanted", "one"),
    [
        ("MW", "mW", 1e9),
        ("kg m-2 s-1", "g/m^2/day", 8.64e7),
        ("W m⁻²", "W/m2", 1),
        ("g/m2 day", "g/m2 h", 1 / 24),
        ("Mt CO2/yr", "Gt CO2/yr", 1e-3),
        ("PgC", "GtC", 1),
        ("°C", "K", 274.15),
        ("degrees F", "degC", -31 / 1.8),
        ("K/decade", "degC/yr", 0.1),
        ("%", "1", 0.01),
        ("ppm", "ppbv", 1e3),
        ("10^6 km2", "m2", 1e12),
        ("mb", "Pa", 100),
        ("Metres", "km", 1e-3),
        ("PSU", "psu", 1),
        ("", "m", 1),
    ],
)
def test_one_of_a_unit_is_so_many_of_another(given, wanted, one):
    assert conversion("q", given, wanted)(1.0) == pytest.approx(one)


@pytest.mark.parametrize("units", [("ms", "m"), ("Mt CO2", "Mt CH4"), ("dB", "1"), ("eggs", "kg")])
def test_what_cannot_be_converted_is_refused(units):
    with pytest.raises(be.InputError, match=f"q is in {units[0]} here and in {units[1]}"):
        conversion("q", *units)


def test_waves_are_converted_and_their_fill_values_are_not():
    for name, units, factor in (("one", ",km,s,MW", 1), ("two", ",m,s,kW", 1000)):
        table = X.assign(a=factor * X["a"], q=(factor * Q).mask(X.index == 3, -1))
        text = table.rename(f"{name}{{}}".format).to_csv().replace("q\n", f"q\n{units}\n")
        Path(f"{name}.csv").write_text(text)
    x, Y = be.read_ensemble(["one.csv", "two.csv"], output_columns="q", fill_values=-1)
    np.testing.assert_allclose(x, np.tile(X, (2, 1)))
    np.testing.assert_allclose(Y.squeeze(), np.tile(Q.mask(X.index == 3), 2))
    assert x.attrs["units"] == X.attrs["units"] and Y["units"].item() == "MW"


def test_rows_of_a_table_and_files_of_runs_are_converted():
    X.to_csv("x.csv")
    factors = np.where(X.index % 2, 1000, 1)
    units = np.where(X.index % 2, "m", "km")
    wide = (SERIES.to_pandas() * factors[:, None]).assign(variable="q", unit=units)
    wide.to_csv("wide.csv")
    wide.melt(["unit"], [1, 2, 3], "time", "q", ignore_index=False).to_csv("long.csv")
    for run, factor, own in zip(X.index, factors, units, strict=True):
        minutes = ("time", [60.0, 120, 180], {"units": "min"}) if run % 3 else HOURS
        one = stated(factor * SERIES[run].values, own, coords={"time": minutes}, dims="time")
        one.rename("q").to_netcdf(f"run_{run}.nc", engine="scipy")
    for outputs in ("wide.csv", "long.csv", "run_*.nc"):
        np.testing.assert_allclose(be.read_ensemble("x.csv", outputs)[1].squeeze(), SERIES)


def test_new_runs_are_converted_with_their_times_and_their_known_variance():
    runs = gather(X, SERIES)
    metres = X.assign(a=1000 * X["a"])
    metres.attrs["units"] = {"a": "m"}
    Y = (1000 * SERIES).assign_attrs(units="m")
    Y = Y.assign_coords(time=("time", [3600, 7200, 10800], {"units": "s"}))
    for variance in (4e6, stated(np.full(12, 4.0), "km2", dims="run"), 0 * Y + 4e6):
        found = runs.like(metres, Y, variance)
        np.testing.assert_allclose(found.x, runs.x)
        np.testing.assert_allclose(found.y, runs.y)
        np.testing.assert_allclose(found.known_variance, 4)
    with pytest.raises(be.InputError, match="q is in km, but `units` says m"):
        stand_in(X, SERIES, units="m")


MINUTES = {"time": ("time", [120.0], {"units": "min"})}


@pytest.mark.parametrize(
    "observed",
    [
        lambda: read("time,value,sd,discrepancy,units\n2,2500,100,40000,m\n"),
        lambda: read("time,value,sigma,discrepancy\nmin,m,km,m2\n120,2500,0.1,40000\n"),
        lambda: read("time,q,q_err,discrepancy\nmin,m,cm,\n120,2500,10000,40000\n"),
        lambda: be.Observations(stated([2500], "m", coords=MINUTES), sd=100, discrepancy=4e4),
        lambda: be.Observations(
            {"q": stated([2500], "m", coords=MINUTES)},
            sd=stated(0.1, "km"),
            discrepancy=stated(0.04, "km2"),
        ),
    ],
)
def test_observations_are_converted_with_their_errors_and_labels(observed):
    table = table_of(observed())
    assert table.labels == ["q, time 2.0"]
    found = table.value, table.variance, table.discrepancy
    np.testing.assert_allclose(np.ravel(found), [2.5, 0.01, 0.04])


def test_units_may_come_from_pint_or_from_the_columns_of_a_dict():
    metre, runs = pint.UnitRegistry().m, gather(X, xr.DataArray(Q, attrs={"units": "km"}))
    a, q = (1000 * each.to_numpy() for each in (X["a"], Q))
    for x, y in ((a * metre, q * metre), (stated(a, "m"), {"q": stated(q, "m")})):
        found = runs.like({"a": x, "b": X["b"]}, y)
        np.testing.assert_allclose(np.hstack([found.x, found.y]), np.hstack([runs.x, runs.y]))
    seen = be.Observations({"q": 1500 * metre}, sd=100 * metre, at={"a": 500 * metre})
    table = table_of(seen, Q, units="km")
    np.testing.assert_allclose(
        [table.value, table.variance, table.settings["a"]], [[1.5], [0.01], [0.5]]
    )


def test_ranges_covariances_and_settings_are_converted():
    times = {"time": [1.0, 2]}
    ends = stated([1000, 2000], "m", coords=times), stated([1.5, 2.5], "km", coords=times)
    np.testing.assert_allclose(table_of(be.Observations(within=ends)).ends, [[1, 2], [1.5, 2.5]])
    covariance = np.array([[4.0, 1], [1, 4]])
    table = table_of(be.Observations(ends[0], covariance=1e6 * covariance))
    np.testing.assert_allclose(table.covariance + np.diag(table.variance), covariance)
    table = table_of(read("a,value,sd\nm,,\n500,1.5,0.1\n"), Q)
    np.testing.assert_allclose(table.settings["a"], 0.5)


def test_an_anomaly_of_temperature_takes_no_offset():
    seen = be.Observations(stated(2.0, "degC"), sd=0.1)
    assert table_of(seen, Q, units="K").value == pytest.approx(2)
    assert table_of(seen, Q + 273, units="K").value == pytest.approx(275.15)
    change = stated(2.0, "degC").assign_attrs(units_metadata="temperature: difference")
    assert table_of(be.Observations(change, sd=0.1), 200 * Q, units="K").value == pytest.approx(2)


def test_emulators_that_are_used_together_must_share_their_inputs_units():
    metres = X.copy()
    metres.attrs["units"] = {"a": "m"}
    with pytest.raises(be.InputError, match="has a in km, and another in m"):
        EmulatorSet([stand_in(X, Q), stand_in(metres, Q)])


@pytest.mark.parametrize("name", ["sigma", "std", "Error", "uncertainty", "q_err", "Std Dev"])
def test_an_error_of_any_usual_name_is_the_sd(name):
    assert table_of(read(f"output,value,{name}\nq,1.2,0.2\n"), Q).variance == pytest.approx(0.04)


@pytest.mark.parametrize("name", ["rel_error", "variance", "2sigma", "sd,discrepency", "sd,sigma"])
def test_an_error_of_another_kind_is_refused(name):
    with pytest.raises(be.InputError, match="looks like an error"):
        table_of(read(f"output,value,{name}\nq,1.2{',0.2' * len(name.split(','))}\n"), Q)


def test_an_input_may_be_called_sigma():
    emulator_set = EmulatorSet(stand_in(X.rename(columns={"b": "sigma"}), Q))
    table = located(read("sigma,value\n0.2,1.2\n0.4,1.3\n"), emulator_set)
    assert not table.has_error and table.settings["sigma"].tolist() == [0.2, 0.4]


def test_values_settings_and_errors_are_joined_by_their_row_labels():
    rows = pd.DataFrame({"a": [0.1, 0.5, 0.9], "q": [1.1, 1.5, 1.9], "sd": [0.1, 0.2, 0.3]})
    for each in (rows, rows.set_axis([*"xyz"])):
        for value in (each["q"][::-1], each[["q"]][::-1], {"q": each["q"][::-1]}):
            seen = be.Observations(value, sd=each["sd"].iloc[[1, 2, 0]], at=each[["a"]])
            table = table_of(seen, Q)
            np.testing.assert_allclose(table.value, 1 + table.settings["a"])
            np.testing.assert_allclose(table.variance**0.5, 0.075 + table.settings["a"] / 4)
    table = table_of(be.Observations(rows["q"], sd=rows["sd"][::-1]))
    np.testing.assert_allclose(table.variance**0.5, rows["sd"])


def test_a_setting_with_a_separator_of_thousands_is_read_or_refused():
    with pytest.raises(be.InputError, match="could mark decimals or thousands"):
        read('load,value,sd\n"2,000",1.5,0.1\n')
    assert float(read("load;value;sd\n2 000;1,5;0,1\n").to_frame()["load"].item()) == 2000
