"""Files as other programs write them, and what is said of the parts that are left out."""

import bz2
import tarfile
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.io import savemat

import bayesemu as be
from bayesemu.data.runs import gather
from bayesemu.data.sphere import cell_areas
from tests.stand_in import stand_in

X = pd.DataFrame(np.random.default_rng(0).random((8, 2)).round(3), columns=["a", "b"])
X.index.name = "run"
Q = (X["a"] + X["b"] ** 2).rename("q")
STEPS = pd.DataFrame([(run, step, Q[run] * step) for run in X.index for step in (1, 2, 3)])
SERIES = np.outer(Q, [1, 2, 3])


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    X.to_csv("x.csv"), Q.to_csv("q.csv")


def assert_reads(expected, *files, names=("a", "b"), **options):
    x, Y = be.read_ensemble(*files, **options)
    assert tuple(x) == names
    np.testing.assert_allclose(x[[*names[:2]]], X)
    np.testing.assert_allclose(Y.squeeze(), expected)
    return x, Y


def written(text, name="t.csv"):
    Path(name).write_text(text)
    return name


def says(words):
    return pytest.warns(be.EmulatorWarning, match=words)


def test_pandas_default_header_is_no_run_unless_the_outputs_need_it():
    pd.DataFrame(X.values).to_csv("in.csv", index=False)
    for Y in (SERIES, SERIES[:, :2], SERIES[:, 0]):
        pd.DataFrame(Y).to_csv("out.csv", index=False)
        assert_reads(Y, "in.csv", "out.csv", names=("x0", "x1"))
    pd.DataFrame({"q": np.arange(9.5, 18)}).to_csv("out.csv", index=False)
    assert be.read_ensemble("in.csv", "out.csv")[0].iloc[0].tolist() == [0, 1]


def test_a_run_behind_a_comment_mark_or_a_note_that_voids_it_is_named():
    lines = X.join(Q).to_csv().splitlines(keepends=True)
    with says("left out line 3, which has the form of a run"):
        assert (
            len(
                be.read_ensemble(
                    written("".join(lines).replace("\n1,", "\n#1,")), output_columns="q"
                )[0]
            )
            == 7
        )
    stale = [lines[0], "0,0.1,0.2,9.5\n", "# A change invalidated design point results.\n"]
    with says("left out 1 row, which line 3 says are invalid"):
        assert_reads(Q, written("".join(stale + lines[1:])), output_columns="q")
    note = "# run 99 was invalidated by a disk fault and is not listed\n"
    assert_reads(Q, written("".join([*lines[:6], note, *lines[6:]])), output_columns="q")


@pytest.mark.parametrize("name", ["Step", "[step]", "time (s)", "ticks"])
def test_steps_are_times(name):
    table = STEPS.set_axis(["RunId", name, "q"], axis=1)
    assert assert_reads(SERIES, "x.csv", written(table.to_csv(index=False)))[1].dims == (
        "run",
        "time",
    )
    for whole in (table.join(X, on="RunId"), table.join(X, on="RunId").drop(columns="RunId")):
        options = {"input_columns": ["a", "b"], "output_columns": "q"}
        assert "time" in assert_reads(SERIES, written(whole.to_csv(index=False)), **options)[1].dims


@pytest.mark.parametrize("name", ["sweep", "depth"])
def test_a_counter_of_another_name_is_an_axis_of_that_name(name):
    table = STEPS.set_axis(["run", name, "q"], axis=1).sample(frac=1, random_state=0)
    whole = table.join(X, on="run").sort_values("run")
    options = {"input_columns": ["a", "b"], "output_columns": "q"}
    for found in (
        assert_reads(SERIES, "x.csv", written(table.to_csv(index=False))),
        assert_reads(SERIES, written(whole.to_csv(index=False)), **options),
    ):
        assert found[1][name].values.tolist() == [1, 2, 3] and gather(*found).layout.time == name


def test_two_counters_make_a_map_and_rows_in_order_are_no_replicates():
    rows = [(run, x, y, Q[run] + x * y) for run in X.index for x in (1, 2) for y in (3, 4, 5)]
    table = pd.DataFrame(rows, columns=["run", "x", "y", "q"])
    expected = Q.values[:, None, None] + np.outer([1, 2], [3, 4, 5])
    assert_reads(expected, "x.csv", written(table.to_csv(index=False)))
    own = pd.DataFrame({"run": table["run"], "depth": np.arange(48) / 7, "q": table["q"]})
    with pytest.raises(be.InputError, match="in order of 'depth'"):
        be.read_ensemble("x.csv", written(own.to_csv(index=False)))


def test_a_curve_keeps_the_name_of_its_columns():
    Y = pd.DataFrame(SERIES, X.index, pd.Index([10.0, 20, 30], name="depth"))
    for each in (Y, pd.concat({"q": Y, "r": 2 * Y}, axis=1)):
        assert gather(X, each).layout.time == "depth"
    seen = be.Observations([SERIES[0, 1]], sd=0.01, at={"depth": [20.0]})
    assert be.history_match(stand_in(X, Y), seen, samples=64).allows(X[:1]).item()
    assert gather(X, Y.rename_axis(columns="year")).layout.time == "time"


def test_json_is_named_and_structs_and_hdf5_are_read():
    with pytest.raises(be.InputError, match="holds JSON"):
        be.read_ensemble(
            written('{"q": 1.5, "params": {"a": 1, "b": 2}}\n' * 8), output_columns="q"
        )
    savemat("runs.mat", {"campaign": {"X": X.values, "Y": SERIES}})
    with h5py.File("runs.h5", "w") as file:
        file["X"], file["Y"] = X.values, SERIES
    for name in ("runs.mat", "runs.h5"):
        assert_reads(SERIES, name, names=("x0", "x1"))


@pytest.mark.parametrize("filled", [4, 2])
def test_last_columns_without_names_are_skipped_if_others_are_named(filled):
    rows = [
        [run, *row, *[7.5] * filled, *[""] * (4 - filled)] for run, *row in X.join(Q).itertuples()
    ]
    text = "#,a,b,q,,,,\n" + "".join(",".join(map(str, row)) + "\n" for row in rows)
    assert_reads(Q, written(text), input_columns=["a", "b"], output_columns="q")


@pytest.mark.parametrize("steps", [1, 3])
def test_netlogo(steps):
    table = (
        STEPS[STEPS[1] <= steps]
        .set_axis(["[run number]", "[step]", "q"], axis=1)
        .join(X, on="[run number]")
    )
    start = (
        '"BehaviorSpace results"\n"woods.nlogo"\n"min-pxcor","max-pxcor","min-pycor","max-pycor"\n'
    )
    file = written(start + '"-20","20","-20","20"\n' + table.to_csv(index=False, quoting=1))
    assert_reads(SERIES[:, :steps].squeeze(), file, output_columns="q")


@pytest.mark.parametrize("mark", ["% Model:     plate.mph\n% ", ""])
def test_comsol(mark):
    rows = "".join(f"{a:<20}{b:<20}{q}\n" for a, b, q in X.join(Q).values)
    file = written(f"{mark}Length (m)        Width (m)       Peak heat (K)\n{rows}")
    assert_reads(Q, file, names=("Length (m)", "Width (m)"), output_columns="Peak heat (K)")


def test_ema_workbench():
    X.assign(model="ports", policy=None, scenario=range(8)).to_csv("experiments.csv", index=False)
    np.savetxt("north.cls", Q), np.savetxt("south.cls", 2 * Q)
    with says("Left out 'policy' of experiments.csv, which is blank"):
        Y = assert_reads(SERIES[:, :2], "experiments.csv", "*.cls", names=("a", "b", "model"))[1]
    assert Y["output"].values.tolist() == ["north", "south"]
    with tarfile.open("results.tar.gz", "w:gz") as archive:
        archive.add("experiments.csv")
    with pytest.raises(be.InputError, match="is an archive of files"):
        be.read_ensemble("results.tar.gz", output_columns="q")


def test_iamc_tells_regions_apart_and_keeps_units():
    rows = [
        ("M", run, region, "Heat", "K", size * Q[run], 0.5)
        for run in X.index
        for region, size in [("N", 1), ("S", 2)]
    ]
    table = pd.DataFrame(
        rows, columns=["Model", "run_id", "Region", "Variable", "Unit", 2000, 2010]
    )
    x, Y = be.read_ensemble("x.csv", written(table.to_csv(index=False)))
    np.testing.assert_allclose(Y.sel(time=2000, output="Heat | S"), 2 * Q)
    assert Y["units"].values.tolist() == ["K", "K"] and x.attrs["unused"] == ["Model"]


@pytest.mark.parametrize("header", ["a,b,q,", "a,b,q"])
def test_an_unnamed_last_column_must_be_named_or_passed_over_and_shifts_no_name(header):
    file = written(header + "\n" + X.join(Q).assign(more=7.5).to_csv(index=False, header=False))
    with pytest.raises(be.InputError, match="column 4 holds numbers, but has no name"):
        be.read_ensemble(file, output_columns="q")
    assert_reads(Q, file, input_columns=["a", "b"], output_columns="q")
    assert_reads([7.5] * 8, file, input_columns=["a", "b"], output_columns="column 4")


@pytest.mark.parametrize(
    "form", ["%Y/%m/%d", "%d %b %Y", "%B %d, %Y", "%d.%m.%Y", "%m/%d/%Y %H:%M"]
)
def test_dates_whose_order_is_beyond_doubt(form):
    dates = pd.to_datetime(["2020-01-11", "2020-02-03", "2020-02-25"])
    table = STEPS.set_axis(["run", "date", "q"], axis=1).assign(date=[*dates.strftime(form)] * 8)
    assert (
        assert_reads(SERIES, "x.csv", written(table.to_csv(index=False)))[1]["time"] == dates
    ).all()
    with pytest.raises(be.InputError, match="day and month cannot be confused"):
        be.read_ensemble("x.csv", written("run,date,q\n0,01/02/2020,1.5\n0,01/03/2020,2.5\n"))


@pytest.mark.parametrize("marks", [",.", ".,"])
def test_separators_of_thousands_beside_a_decimal_mark(marks):
    texts = [
        f"{each:,g}".translate(str.maketrans(",.", marks)) for each in [3929.6, 1234, 12.5, 7] * 2
    ]
    assert_reads(
        [3929.6, 1234, 12.5, 7] * 2, "x.csv", written(pd.Series(texts, name="q").to_csv(sep=";"))
    )


def test_bzip2_at_any_level():
    Path("q.bz2").write_bytes(bz2.compress(Q.to_csv().encode(), 1))
    assert_reads(Q, "x.csv", "q.bz2")


def test_brackets_in_a_pattern_are_brackets_where_names_have_them():
    file = written(pd.DataFrame(SERIES, columns=["q[1] mean", "q1 mean", "q2 mean"]).to_csv())
    assert_reads(Q, "x.csv", file, output_columns="q[1]*")
    file = written(pd.DataFrame(SERIES, columns=["q1", "q2", "q3"]).to_csv())
    assert_reads(SERIES[:, :2], "x.csv", file, output_columns="q[12]")


def test_categories_and_a_stored_index_survive_each_container():
    import polars
    import pyarrow
    import rdata

    table = X.assign(mesh=pd.Categorical(["1", "2"] * 4)).set_axis(
        pd.Index(np.arange(8) * 3, name="design")
    )
    table.to_parquet("x.parquet"), Q.to_csv("q.csv", index=False)
    plain = table.reset_index(drop=True).rename(columns=str)
    plain.columns, plain["mesh"] = (
        plain.columns.astype(object),
        plain["mesh"].cat.set_categories(pd.Index(["1", "2"], dtype=object)),
    )
    rdata.write_rds("x.rds", plain.set_axis(pd.RangeIndex(1, 9)))
    each = [be.read_ensemble(name, "q.csv")[0] for name in ("x.parquet", "x.rds")]
    each += [pyarrow.table(table), polars.from_pandas(plain), table.to_xarray()]
    for given in each:
        inputs = gather(given, Q.values).inputs
        assert (inputs.names, inputs.levels) == (("a", "b", "mesh"), {"mesh": ("1", "2")}), given
    with says("share run keys"):
        assert be.read_ensemble(["x.parquet"] * 2, ["q.csv"] * 2)[0].dtypes.equals(each[0].dtypes)
    with says("'Unnamed: 0'"):
        assert gather(
            pd.read_csv(written(X.rename_axis(None).to_csv())), Q.values
        ).inputs.names == ("a", "b")


def test_what_netcdf_and_arrays_hold_besides_is_named():
    X.to_xarray().assign_coords(wave=("run", np.ones(8))).to_netcdf("x.nc", engine="scipy")
    with says("Left out 'wave' of x.nc, which is a coordinate"):
        assert_reads(Q, "x.nc", "q.csv")
    assert_reads(Q, "x.nc", "q.csv", input_columns=["a", "b", "wave"], names=("a", "b", "wave"))
    np.savez("both.npz", X=X, Y=Q, cost=Q)
    assert assert_reads(Q, "both.npz", names=("x0", "x1"))[0].attrs["unused"] == ["cost"]


def test_a_level_that_is_nearly_anothers_must_be_corrected_or_declared():
    for slip, near in (("implict", "implicit"), ("odl", "old")):
        table = X.assign(scheme=[slip] + [near, "new"] * 3 + ["new"])
        words = f"'{slip}' in only one run, which is close to '{near}'"
        with pytest.raises(be.InputError, match=words):
            gather(table, Q)
        assert slip in gather(table.astype({"scheme": "category"}), Q).inputs.levels["scheme"]
        with says(words):
            be.read_ensemble(written(table.to_csv()), "q.csv")
    assert gather(X.assign(model=["model_1"] * 7 + ["model_2"]), Q).inputs.levels


@pytest.mark.parametrize(
    ("units", "time"),
    [("years since 1950-01-01", 10), ("months since 1959", 12), ("days since 1959-12-31", 1)],
)
def test_years_since_an_epoch_are_dates(units, time):
    times = "time", [10.0, 110, 120], {"units": "years since 1850-01-01"}
    emulator = stand_in(X, xr.DataArray(SERIES, {"run": X.index, "time": times}))
    value = xr.DataArray([1.6], {"time": ("time", [time], {"units": units})})
    assert be.history_match(emulator, be.Observations(value, sd=1), samples=64).ruled_out.index == [
        "time 110.0"
    ]


def test_an_error_belongs_to_the_variable_that_it_names():
    values = {
        name: ("time", [size])
        for name, size in [
            ("tas", 1.0),
            ("tasmax", 5.0),
            ("tasmax_sd", 9.0),
            ("tas_min", 0.0),
            ("tas_min_sd", 8.0),
        ]
    }
    xr.Dataset(values, {"time": [2000]}).to_netcdf("seen.nc", engine="scipy")
    with pytest.raises(be.InputError, match="no error for tas"):
        be.Observations.read("seen.nc", variable="tas")
    xr.Dataset(values | {"tas_sd": ("time", [0.1])}, {"time": [2000]}).to_netcdf(
        "seen.nc", engine="scipy"
    )
    seen = be.Observations.read("seen.nc", variable="tas")
    np.testing.assert_allclose(seen._table.sides, 0.01)


@pytest.mark.parametrize("wanted", [["t"], ["t", "u"]])
def test_a_volume_is_no_area(wanted):
    grid, measures = ("lat", "lon"), {"cell_measures": "volume: dV area: dA"}
    data = xr.Dataset({"dV": (grid, [[1.0, 1000], [1, 1]]), "dA": (grid, [[50.0, 1], [1, 1]])})
    data = data.assign(dict.fromkeys(wanted, (("run", *grid), np.ones((8, 2, 2)), measures)))
    data.assign_coords(run=X.index, lat=[-10.0, 10], lon=[0.0, 20]).to_netcdf(
        "y.nc", engine="scipy"
    )
    np.testing.assert_allclose(
        cell_areas(be.read_ensemble("x.csv", "y.nc", variable=wanted)[1][0]), data["dA"]
    )


def test_remarks_beside_the_outputs_are_no_output():
    x, _ = assert_reads(Q, "x.csv", written(Q.to_frame().assign(Remarks="checked").to_csv()))
    assert x.attrs["unused"] == ["Remarks"]
