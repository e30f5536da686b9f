"""Ensembles in every form of file give what the plain CSV files give."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesemu as be
from tests.cases import field, fitted, inputs, new_inputs, series, several, several_series

X = inputs()
FIELD, SERIES, SEVERAL = field(X), series(X), several(X)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    X.to_csv("x.csv")


def assert_reads_as(expected, *files, keyed=True, **options):
    x, Y = be.read_ensemble(*files, **options)
    np.testing.assert_allclose(x, X)
    np.testing.assert_allclose(Y, expected)
    assert not keyed or list(Y["run"]) == list(x.index) == list(X.index)
    return Y


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
def test_netcdf_packed_and_filled_in_any_order(engine):
    masked = FIELD.where(FIELD["lat"] + FIELD["lon"] != 60)
    odd = masked[::-1].rename(run="member", lat="latitude").expand_dims(height=[2.0])
    packing = {
        "dtype": "int16",
        "scale_factor": np.float32(0.005),
        "add_offset": 40,
        "_FillValue": -32767,
    }
    odd.transpose("lon", "member", ...).to_netcdf("y.nc", engine=engine, encoding={"heat": packing})
    Y = be.read_ensemble("x.csv", "y.nc")[1]
    assert Y.dims == ("run", "lon", "latitude") and Y.attrs["units"] == "K"
    np.testing.assert_allclose(Y.transpose("run", "latitude", "lon"), masked, atol=0.003)


def test_bounds_give_the_areas_and_odd_calendars_stay_numbers():
    dataset = FIELD.expand_dims(time=[0, 360]).to_dataset()
    dataset["time"].attrs = {"units": "days since 2000-01-01", "calendar": "360_day"}
    dataset["edges"] = (("lat", "nv"), [[-90, -10], [-10, 10], [10, 90]])
    dataset["lat"].attrs["bounds"] = "edges"
    dataset.to_netcdf("y.nc", engine="h5netcdf")
    for Y in (be.read_ensemble("x.csv", "y.nc")[1], dataset):
        zones = be.WeightedPCA().fit(Y).cell_weights.sel(time=360).sum("lon")
        np.testing.assert_allclose(
            zones, 2 * np.pi * np.diff(np.sin(np.radians([-90, -10, 10, 90])))
        )


def test_ambiguous_netcdf_draws_a_question():
    square = xr.DataArray(np.arange(576.0).reshape(24, 24), dims=("p", "q"))
    xr.Dataset({"u": square, "v": -square}).to_netcdf("y.nc", engine="h5netcdf")
    with pytest.raises(be.InputError, match=r"Which variable .* u and v"):
        be.read_ensemble("x.csv", "y.nc")
    with pytest.raises(be.InputError, match=r"Which dimension .* p \(24\), q \(24\)"):
        be.read_ensemble("x.csv", "y.nc", variable="v")
    assert_reads_as(-square.T, "x.csv", "y.nc", variable="v", run_dimension="q")


def test_a_file_for_each_run_and_netcdf_out(run):
    for key in X.index:
        one = FIELD.sel(run=key, drop=True)
        one[:: 1 if key % 2 else -1].expand_dims(time=[1]).to_netcdf(
            f"v2_run{key}.nc", engine="scipy"
        )
    assert_reads_as(FIELD, "x.csv", "v2_run*.nc")
    files = " ".join(f"v2_run{key}.nc" for key in X.index[::-1])
    run(f"fit x.csv {files} -o e.nc --model field-pca --option components=2 --method map")
    run("predict e.nc new.csv -o p.nc")
    written, expected = xr.load_dataset("p.nc"), fitted("field-pca").predict(new_inputs())
    np.testing.assert_allclose(written["upper"].sortby("lat"), expected.interval()[1], rtol=1e-5)
    assert written["mean"].attrs["units"] == "K"
    FIELD[0, :2].to_netcdf("v2_run101.nc", engine="scipy")
    with pytest.raises(be.InputError, match="other coordinates"):
        be.read_ensemble("x.csv", "v2_run*.nc")


def test_excel():
    with pd.ExcelWriter("both.xlsx") as book:
        SERIES.to_pandas()[::-1].to_excel(book, sheet_name="Outputs", startrow=2, startcol=1)
        X.to_excel(book, sheet_name="inputs")
    assert assert_reads_as(SERIES, "both.xlsx").dims == ("run", "time")
    with pytest.raises(be.InputError, match=r"Which sheet .* Outputs and inputs"):
        be.read_ensemble("both.xlsx", sheet="results")


def test_numpy():
    np.save("x.npy", X), np.save("y.npy", SERIES), np.savez("both.npz", X=X, Y=SEVERAL)
    np.savez("columns.npz", **X.reset_index())
    assert_reads_as(SERIES, "x.npy", "y.npy", keyed=False)
    assert_reads_as(SEVERAL, "both.npz", keyed=False)
    assert_reads_as(SERIES, "columns.npz", "y.npy")
    np.save("y.npy", np.array([{}]))
    with pytest.raises(be.InputError, match="without pickles"):
        be.read_ensemble("x.csv", "y.npy")


def test_stilts_own_files(data, sicopolis):
    x, Y = be.read_ensemble(
        *(data / f"sicopolis/r/Data.Sicopolis.{each}.RData" for each in ("par", "model"))
    )
    np.testing.assert_allclose(x, sicopolis[0], rtol=1e-14)
    xr.testing.assert_allclose(Y, sicopolis[1], rtol=1e-14)
    assert (Y.attrs["units"], x.attrs["units"]["Geothermal Heat Flux"]) == ("Gt", "mW m-2")


def test_one_table_for_both():
    SEVERAL.join(X).to_csv("all.csv")
    assert_reads_as(SEVERAL, "all.csv", output_columns=["Yield", "r*"])
    with pytest.raises(be.InputError, match="Which columns"):
        be.read_ensemble("all.csv")
    with pytest.raises(be.InputError, match="no column 'snow'"):
        be.read_ensemble("all.csv", output_columns="snow")


@pytest.mark.parametrize(("decimal", "other"), [".,", ",."])
@pytest.mark.parametrize(
    "layout",
    [
        "run;time;y\n1;{t};{y}\n1;{u};{y}\n2;{t};{y}\n2;{u};{y}\n",
        "run;{t};{u}\n1;{y};{y}\n2;{y};{y}\n",
        "time;1;2\n{t};{y};{y}\n{u};{y};{y}\n",
    ],
)
def test_a_time_with_a_separator_of_thousands_is_not_read_as_a_fraction(layout, decimal, other):
    Path("two.csv").write_text("run,a\n1,0.5\n2,0.7\n")

    def times(mark):
        Path("t.csv").write_text(layout.format(t=f"2{mark}000", u=f"2{mark}010", y=f"7{decimal}5"))
        return list(be.read_ensemble("two.csv", "t.csv")[1]["time"].values)

    assert times(decimal) == [2, 2.01] and times("") == [2000, 2010]
    with pytest.raises(be.InputError, match="could mark decimals or thousands"):
        times(other)


@pytest.mark.parametrize("dates", [False, True])
def test_long_tables_and_times_as_rows(dates):
    Y = several_series(X)
    if dates:
        Y = Y.assign_coords(time=pd.to_datetime(Y["time"].values.astype(str)))
    table = Y.to_series().rename("value")
    table.to_csv("long.csv")
    assert_reads_as(Y, "x.csv", "long.csv")
    table.unstack("output")[::-1].to_csv("half.csv", sep=";", decimal=",")
    assert assert_reads_as(Y, "x.csv", "half.csv")["time"].dtype.kind == ("M" if dates else "i")
    for columns in (X.index, [f"run_{key}" for key in X.index]):
        Y[:, 0].to_pandas().T.set_axis(columns, axis=1).iloc[:, ::-1].to_csv("turned.csv")
        assert_reads_as(Y[:, 0], "x.csv", "turned.csv")
    pd.concat([table, table[3:4]]).to_csv("long.csv")
    with pytest.raises(be.InputError, match="line 386: a duplicate of run 101, output ice"):
        be.read_ensemble("x.csv", "long.csv")


def long_table(names, runs=("a", "b", "c")):
    pd.DataFrame({"run": runs, "x": [1.0, 2.0, 4.0]}).to_csv("few.csv", index=False)
    values = np.arange(12.0).reshape(3, 2, 2)
    Y = xr.DataArray(values, {"run": list(runs), "output": names, "time": [1990, 2000]})
    return Y, Y.to_series().rename("value").reset_index()


@pytest.mark.parametrize("row", [0, 5])
@pytest.mark.parametrize("column", ["run", "output"])
@pytest.mark.parametrize("respell", [str.upper, lambda name: name.replace("é", "e\u0301")])
def test_long_tables_with_a_name_in_two_spellings(respell, column, row):
    Y, table = long_table(["débit", "ice"], ("été", "léger", "c"))
    table.loc[row, column] = respell(table.loc[row, column])
    table.to_csv("long.csv", index=False)
    xr.testing.assert_equal(be.read_ensemble("few.csv", "long.csv")[1], Y)


def test_long_tables_keep_outputs_that_only_case_tells_apart():
    Y, table = long_table(["T", "t"])
    table.to_csv("long.csv", index=False)
    xr.testing.assert_equal(be.read_ensemble("few.csv", "long.csv")[1], Y)


def test_long_tables_with_spare_columns_or_a_nameless_output():
    Y, table = long_table(["rain", "ice"], (11, 12, 13))
    for keys in (table["run"], "r" + table["run"].astype(str)):
        table.assign(run=keys, remarks=["checked", ""] * 6).to_csv("long.csv", index=False)
        with pytest.warns(be.EmulatorWarning, match="ignored the text in remarks"):
            xr.testing.assert_equal(be.read_ensemble("few.csv", "long.csv")[1], Y)
    for faulty, words in [
        (table.assign(sd=0.1), "Keep one of value and sd"),
        (table.replace("ice", ""), "line 4, column 'output': the output has no name"),
    ]:
        faulty.to_csv("long.csv", index=False)
        with pytest.raises(be.InputError, match=words):
            be.read_ensemble("few.csv", "long.csv")


def test_accents_match_however_they_are_stored():
    Y, table = long_table(["débit", "ice"], ("été", "b", "c"))
    table.replace("é", "e\u0301", regex=True).to_csv("long.csv", index=False)
    read = be.read_ensemble("few.csv", "long.csv", output_columns="débit")[1]
    np.testing.assert_array_equal(read.squeeze(), Y[:, 0])


def test_fill_values_can_be_declared():
    filled = SEVERAL.copy()
    filled.iloc[3, 0], filled.iloc[5, 1] = -9999, float(np.float32(1e20))
    filled.to_csv("y.csv")
    assert_reads_as(SEVERAL.where(filled == SEVERAL), "x.csv", "y.csv", fill_values=[-9999, 1e20])


@pytest.mark.parametrize("name", ["y.nc", "y.xlsx", "y.npy", "y.npz", "y.RData"])
@pytest.mark.parametrize(
    "content", [b"", b"PK\x03\x04broken", b"\x89HDF\r\n\x1a\n\0", b"CDF\x01\0"]
)
def test_damaged_files(name, content, tmp_path):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(be.InputError, match=name):
        be.read_ensemble("x.csv", name)


@pytest.mark.slow
def test_jules_as_it_is(data, run):
    quick = "--model t-process --method map --starts 1"
    printed = run(f"fit {data}/jules/inputs.csv {data}/jules/outputs.csv -o j.nc {quick}")
    print(printed.err)
    assert "Left out 24 runs" in printed.err and "year" in printed.err
    run(f"predict j.nc {data}/jules/inputs.csv -o p.csv")
    table = pd.read_csv("p.csv")
    assert table["output"].nunique() == 31 and np.isfinite(table.iloc[:, 2:]).all(axis=None)


def test_fill_values_are_found_beside_an_input_that_is_text(tmp_path):
    (tmp_path / "x.csv").write_text("run,a,scheme\n1,0.5,old\n2,-9999,new\n3,0.7,old\n")
    (tmp_path / "y.csv").write_text("run,y\n1,-9999\n2,4\n3,5\n")
    X, Y = be.read_ensemble(tmp_path / "x.csv", tmp_path / "y.csv", fill_values=-9999)
    assert list(X["scheme"]) == ["old", "new", "old"]
    np.testing.assert_array_equal([X["a"], Y.values.ravel()], [[0.5, np.nan, 0.7], [np.nan, 4, 5]])
