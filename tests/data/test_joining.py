"""Every run gets its own output, and nothing is dropped without a word."""

import gzip
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from scipy.io import savemat

import bayesemu as be
from bayesemu.data.runs import gather

X = be.design.sobol({"a": (0, 1), "b": (0, 1)}, 12)
Q = (3 * X["a"] + X["b"] ** 2).rename("q")
BOTH, AS_LISTED = X.join(Q), np.argsort(X.index.astype(str))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    X.to_csv("design.csv")


def assert_right(*files, crashed=(), names=("a", "b"), **options):
    x, Y = be.read_ensemble(*files, **options)
    assert tuple(x) == names and len(x) == 12
    expected = np.where(np.isin(range(12), crashed), np.nan, 3 * x.iloc[:, 0] + x.iloc[:, 1] ** 2)
    np.testing.assert_allclose(Y.values.reshape(12, -1)[:, 0], expected, rtol=1e-12)
    return x, Y


KEYS = {
    "from 0": lambda at: at,
    "from 1": lambda at: at + 1,
    "spaced": lambda at: 100 + 7 * at,
    "names": lambda at: f"{'abcdefghijkl'[at]}x",
}
SPELLINGS = ["{}", "run_{}", "v2-member{:0>3}"]


def write_layout(layout, table, folder):
    """`table` has a row for each run that finished, and a column for each time."""
    array = xr.DataArray(
        table.values, {"member": table.index.values, "time": table.columns.values}, name="q"
    )
    if layout == "wide":
        table.to_csv(path := folder / "out.csv")
    elif layout == "gzip":
        table.to_csv(path := folder / "out.csv.gz")
    elif layout == "parquet":
        table.rename(columns=str).to_parquet(path := folder / "out.parquet")
    elif layout == "long":
        table.stack().rename("q")[::-1].to_csv(path := folder / "out.csv")
    elif layout == "two levels":
        pd.concat({"q": table}, axis=1).to_csv(path := folder / "out.csv")
    elif layout == "times as rows":
        table.T.to_csv(path := folder / "out.csv")
    elif layout == "netcdf":
        array.T.to_netcdf(path := folder / "out.nc", engine="h5netcdf")
    elif layout == "netcdf labels":
        labelled = (
            array.drop_vars("member").to_dataset().assign(label=("member", table.index.astype(str)))
        )
        labelled.to_netcdf(path := folder / "out.nc", engine="scipy")
    else:
        path = folder / f"each_*.{layout}"
        for key, row in table.iterrows():
            own, series = folder / f"each_{key}.{layout}", row.rename("q")
            series.to_csv(own) if layout == "csv" else series.to_xarray().to_netcdf(
                own, engine="scipy"
            )
    return str(path)


@pytest.mark.filterwarnings("ignore::bayesemu.EmulatorWarning")
@pytest.mark.parametrize(
    "layout",
    [
        "wide",
        "gzip",
        "parquet",
        "long",
        "two levels",
        "times as rows",
        "netcdf",
        "netcdf labels",
        "csv",
        "nc",
    ],
)
@settings(
    max_examples=25,
    phases=[Phase.generate],
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(
    style=st.sampled_from([*KEYS]),
    spelling=st.sampled_from(SPELLINGS),
    heading=st.sampled_from(["run", "Member ID", "case", "tag"]),
    orders=st.tuples(*[st.permutations(range(12))] * 2),
    missing=st.integers(0, 3),
    stranger=st.booleans(),
)
def test_each_run_gets_its_own_output(
    layout, tmp_path_factory, style, spelling, heading, orders, missing, stranger
):
    folder, keys = (
        tmp_path_factory.mktemp("any"),
        pd.Index([*map(KEYS[style], range(12))], name=heading),
    )
    values = pd.DataFrame(np.outer(Q, [1, 2, 3]), keys, pd.Index([2000, 2010, 2030], name="time"))
    written = values if style == "names" else values.rename(index=spelling.format)
    # A run that has outputs and no inputs is the one thing that cannot be joined.
    X.set_axis(keys).iloc[[at for at in orders[0] if not stranger or at != orders[1][-1]]].to_csv(
        folder / "in.csv"
    )
    files = folder / "in.csv", write_layout(layout, written.iloc[orders[1][missing:]], folder)
    if stranger:
        with pytest.raises(be.InputError, match=r"only .* has run|holds which run"):
            be.read_ensemble(*files)
        return
    x, Y = be.read_ensemble(*files)
    values.iloc[orders[1][:missing]] = np.nan
    assert list(x) == ["a", "b"]
    np.testing.assert_allclose(
        Y.sortby("time").values.reshape(12, 3), values.loc[x.index], rtol=1e-12
    )


def test_keys_from_0_are_keys(run):
    Q.rename(lambda at: f"run_{at}").iloc[AS_LISTED].to_csv("results.csv")
    assert_right("design.csv", "results.csv")
    swapped = Q.rename({3: 12})
    swapped.to_csv("results.csv")
    for read in (lambda: be.read_ensemble("design.csv", "results.csv"), lambda: gather(X, swapped)):
        with pytest.raises(be.InputError, match=r"has run 3; only .* has run 12"):
            read()
    Q.drop([3, 7]).to_csv("results.csv")
    printed = run(
        "fit design.csv results.csv --model t-process --fix lengthscale=1 --fix nugget=0.1 -o e.nc"
    )
    assert "nothing for run 3 and 7 of design.csv" in printed.err
    assert "Data:    10 runs" in printed.out
    assert printed.out.startswith("Read 12 runs, keyed by run.\nInputs: a and b.\nOutputs: q.\n")


def test_tables_of_other_libraries_are_matched_by_name_and_key():
    import polars
    import pyarrow

    inputs, outputs = (
        X.rename_axis("case").reset_index(),
        Q.rename_axis("case").iloc[AS_LISTED].reset_index(),
    )
    for convert in (lambda table: table, polars.from_pandas, pyarrow.table):
        runs = gather(convert(inputs), convert(outputs))
        np.testing.assert_allclose(runs.y[:, 0], Q)
        np.testing.assert_allclose(runs.inputs.match(convert(X[["b", "a"]].reset_index()))[0], X)


def test_a_key_of_any_name_joins_a_table_to_netcdf():
    X.rename_axis("run").to_xarray().to_netcdf("design.nc", engine="scipy")
    Q.rename_axis("tag")[::-1].to_csv("results.csv")
    assert assert_right("design.nc", "results.csv")[1].size == 12


def test_the_key_can_be_named():
    BOTH.rename_axis("tag").to_csv("all.csv")
    with pytest.raises(be.InputError, match=r"'tag' in all.csv numbers the rows"):
        be.read_ensemble("all.csv", output_columns="q")
    assert_right("all.csv", output_columns="q", key="tag")
    assert_right("all.csv", output_columns="q", input_columns=["a", "b*"])
    with pytest.raises(be.InputError, match="no column 'label'"):
        be.read_ensemble("all.csv", output_columns="q", input_columns=["a", "b"], key="label")


def test_inputs_that_are_named_like_keys_are_kept():
    BOTH.rename(columns={"a": "ID"}).assign(experiment=[0, 1] * 6).to_csv("all.csv")
    assert_right("all.csv", output_columns="q", names=("ID", "b", "experiment"))


def test_results_that_repeat_the_inputs_check_the_join():
    BOTH.to_csv("results.csv", index=False)
    assert assert_right("design.csv", "results.csv")[1].size == 12
    BOTH[::-1].to_csv("results.csv", index=False)
    with pytest.raises(be.InputError, match=r"'a' is in both .* but differs"):
        be.read_ensemble("design.csv", "results.csv")


@pytest.mark.parametrize("interface", [True, False])
def test_dakota(interface):
    table = BOTH.set_axis(pd.RangeIndex(1, 13, name="%eval_id")).rename(
        columns={"q": "response_fn_1"}
    )
    if interface:
        table.insert(0, "interface", "NO_ID")
    table.to_csv("study.dat", sep=" ")
    x, _ = assert_right("study.dat", output_columns="response_fn_*")
    assert list(x.index) == [*range(1, 13)] and x.attrs["unused"] == ["interface"] * interface


def test_pest():
    names = pd.Index([*map(str, range(11)), "base"], name="real_name")
    X.set_axis(names).to_csv("case.0.par.csv")
    Q.set_axis(names)[::-1].to_csv("case.0.obs.csv")
    assert_right("case.0.par.csv", "case.0.obs.csv")
    X.set_axis(names.rename(None)).to_csv("sweep_in.csv")
    swept = pd.DataFrame({"input_run_id": names, "failed_flag": 1 * (X.index == 4), "q": Q})[::-1]
    swept.set_axis(pd.RangeIndex(12, name="run_id")).to_csv("sweep_out.csv")
    with pytest.warns(be.EmulatorWarning, match="by its 'failed_flag', line 9 did not finish"):
        assert_right("sweep_in.csv", "sweep_out.csv", output_columns="q", crashed=[4])


def test_text_with_no_header_and_arrays_with_runs_last():
    np.savetxt("samples.txt", X), np.savetxt("outputs.txt", Q)
    assert_right("samples.txt", "outputs.txt", names=("x0", "x1"))
    np.savetxt("outputs.txt", np.outer(Q, [1, 2, 3]))  # Each row counts evenly, as times would.
    assert_right("samples.txt", "outputs.txt", names=("x0", "x1"))
    np.savez("runs.npz", inputs=X, targets=np.outer([1, 2, 3], Q))
    assert assert_right("runs.npz", variable="targets", names=("x0", "x1"))[1].shape == (12, 3)


def test_other_containers():
    import rdata

    savemat("runs.mat", {"X": X.values, "Y": Q.values[:, None]})
    assert_right("runs.mat", names=("x0", "x1"))
    plain = BOTH.set_axis(pd.RangeIndex(1, 13)).set_axis(pd.Index([*"abq"], dtype=object), axis=1)
    rdata.write_rds("wave.rds", plain), rdata.write_rda("wave.RData", {"wave": plain})
    BOTH.to_parquet("runs.parquet")
    Path("runs.csv.gz").write_bytes(gzip.compress(BOTH.to_csv().encode()))
    for name in ("wave.rds", "wave.RData", "runs.parquet", "runs.csv.gz"):
        assert_right(name, output_columns="q")
    for first, second in (("Design", "Results"), ("One", "Two")):
        with pd.ExcelWriter("runs.xlsx") as book:
            X.to_excel(book, sheet_name=first), Q[::-1].to_excel(book, sheet_name=second)
        for sheet in (second, (first, second), *[None] * (first == "Design")):
            assert_right("runs.xlsx", sheet=sheet)


def test_columns_that_were_not_asked_for_are_not_read():
    Q.to_frame().assign(host="north").to_csv("results.csv")
    X.assign(note="fine").to_csv("design.csv")
    x, _ = assert_right("design.csv", "results.csv", output_columns="q", input_columns=["a", "b"])
    assert x.attrs["unused"] == ["note", "host"]


def test_two_levels_of_columns():
    Y = pd.DataFrame(
        np.outer(Q, [1, 2, 3]), columns=pd.MultiIndex.from_product([["heat"], range(3)])
    )
    for each in (Y, Y.swaplevel(axis=1)):
        runs = gather(X, each)
        assert dict(runs.layout.cells.sizes) == {"output": 1, "time": 3}
        np.testing.assert_array_equal(runs.y, Y)


def test_a_row_of_means_and_a_slip_in_a_name_are_named():
    for table, name in ((X, "design.csv"), (Q.to_frame(), "results.csv")):
        pd.concat([table, table.agg(["mean", "std"])]).rename_axis("run").to_csv(name)
    with pytest.warns(be.EmulatorWarning, match="left out '(mean|std)', which is no run"):
        assert_right("design.csv", "results.csv")
    X.to_csv("design.csv")
    long = Q.rename("value").reset_index().assign(output=["temperature."] + 11 * ["temperature"])
    pd.concat([long, long.assign(output="rain")]).to_csv("results.csv", index=False)
    with pytest.raises(be.InputError, match="only 1 row, and is close to 'temperature'"):
        be.read_ensemble("design.csv", "results.csv")


@pytest.mark.parametrize(
    ("rows", "said"),
    [
        ("time,value,sd,status\n2000,0.7,0.03,ok\n2001,0.7,0.03,failed\n", "line 3"),
        ("time,value,sd\n2000,#N/A,0.03\n2001,0.7,0.03\n", "left out line 2"),
        ("output,time,value,sd\nice,2000,0.7,0.03\nTotal,,0.7,0.03\n", "line 3: left out"),
    ],
)
def test_what_is_left_out_of_observations_is_named(rows, said):
    Path("seen.csv").write_text(rows)
    with pytest.warns(be.EmulatorWarning, match=said):
        assert repr(be.Observations.read("seen.csv")).count("200") == 1


def test_the_discrepancy_may_be_an_sd():
    Path("seen.csv").write_text("value,sd,discrepancy_sd\n1,0.3,0.4\n")
    with warnings.catch_warnings(action="ignore"):
        emulator = be.TProcess(fixed={"lengthscale": 1, "nugget": 0.1}).fit(X, X["a"])
    match = be.history_match(emulator, be.Observations.read("seen.csv"), samples=64)
    assert match.implausibility([0.5, 0.5]) == pytest.approx(1)
