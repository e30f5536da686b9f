"""Runs that did not finish are crashes, however that is marked."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesemu as be
from tests.stand_in import stand_in

X = be.design.latin_hypercube({"a": (0, 1), "b": (0, 1)}, 12)
Q = (10 + X["a"] + X["b"] ** 2).rename("q")
BAD = X.index.isin([2, 5])
SPOILT = Q.mask(BAD, 10.0)
SERIES = pd.DataFrame(np.outer(Q, [1, 2, 3]), X.index, [10, 20, 30])
pytestmark = pytest.mark.filterwarnings("ignore:Left out 2 runs")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    X.to_csv("x.csv"), SPOILT.to_csv("q.csv")


def assert_crashed(Y, expected=Q):
    np.testing.assert_allclose(np.squeeze(Y).T, np.where(BAD, np.nan, expected.T))


def says(words):
    return pytest.warns(be.EmulatorWarning, match=words)


@pytest.mark.parametrize(
    ("name", "good", "bad"),
    [
        *(("status", "ok", word) for word in ("Error", "killed", "not converged", "TIMED_OUT", "")),
        ("State", "COMPLETE", "FAIL"),
        ("job_status", "", "OUT_OF_MEMORY"),
        ("outcome", "finished", "cut short"),
        ("error_message", "", "No space left on device"),
        ("completed", "Y", "N"),
        ("exit_code", 0, 137),
        ("converged", True, False),
        ("failed", 0, 1),
        ("notes", "as planned", "crashed"),
    ],
)
def test_a_status_is_read_from_either_file_or_from_one(name, good, bad):
    status = {name: np.where(BAD, bad, good)}
    X.assign(**status).to_csv("marked-x.csv")
    SPOILT.to_frame().assign(**status).to_csv("marked-q.csv")
    X.assign(**status, q=SPOILT.astype(object).mask(BAD, "***")).to_csv("both.csv")
    for files in (("marked-x.csv", "q.csv"), ("x.csv", "marked-q.csv"), ("both.csv",)):
        with says(f"by its '{name}', line 4 and 7 did not finish"):
            x, Y = be.read_ensemble(*files, output_columns="q" if len(files) == 1 else None)
        np.testing.assert_allclose(x, X)
        assert_crashed(Y)


def test_a_status_is_read_from_netcdf_arrays_long_tables_and_memory():
    words = np.where(BAD, "failed", "ok")
    flags = "run", 1 * BAD, {"flag_values": [0, 1], "flag_meanings": "success diverged"}
    both = xr.Dataset({"q": SPOILT, "status": flags})
    both.to_netcdf("q.nc", engine="scipy")
    xr.Dataset({**X, "status": flags}).to_netcdf("x.nc", engine="scipy")
    np.savez("both.npz", X=X, Y=SPOILT, success=~BAD)
    for run in X.index:
        one = xr.Dataset({"q": SPOILT[run]}, attrs={"status": str(words[run])})
        one.to_netcdf(f"run_{run}.nc", engine="scipy")
    for files in (("x.csv", "q.nc"), ("x.nc", "q.csv"), ("both.npz",), ("x.csv", "run_*.nc")):
        with says("did not finish"):
            assert_crashed(be.read_ensemble(*files)[1])
    long = SERIES.melt(var_name="time", ignore_index=False)
    last = long.index.isin([2, 5]) & (long["time"] == 30)
    long.assign(status=np.where(last, "aborted", "ok")).to_csv("long.csv")
    with says("did not finish"):
        assert_crashed(be.read_ensemble("x.csv", "long.csv")[1], SERIES)
    X.assign(health=words, q=SPOILT).to_csv("both.csv")
    with says("by its 'health'"):
        assert_crashed(be.read_ensemble("both.csv", input_columns="?", output_columns="q")[1])
    for given in (
        (X.assign(status=words), SPOILT),
        ({**X, "status": words}, SPOILT),
        (X, SPOILT.to_frame().assign(converged=~BAD)),
        (X, xr.Dataset({"q": SPOILT, "converged": ("run", ~BAD)})),
        (X, xr.DataArray(SPOILT).assign_coords(status=("run", words))),
    ):
        with says("run 2 and 5 did not finish"):
            emulator = stand_in(*given)
        assert [*emulator.X] == ["a", "b"]
        assert_crashed(emulator.Y)


@pytest.mark.parametrize("words", [("CONV", "ITMAX"), (0, 1), ("pass", "fail")])
def test_a_status_that_is_not_understood_is_refused_until_it_is_explained(words):
    X.assign(status=np.where(BAD, *words[::-1])).to_csv("x.csv")
    with pytest.raises(be.InputError, match=r"not clear whether a run finished.*`finished`"):
        be.read_ensemble("x.csv", "q.csv")
    with says("did not finish"):
        assert_crashed(be.read_ensemble("x.csv", "q.csv", finished=words[0])[1])
    x, Y = be.read_ensemble("x.csv", "q.csv", input_columns=["a", "b", "status"])
    assert "status" in x and Y.notnull().all()


def test_inputs_and_outputs_with_such_names_stay_data():
    inputs = X.assign(state=["solid", "liquid"] * 6, vaccine_status=["yes", "no"] * 6)
    inputs.to_csv("x.csv"), pd.Series(1 * BAD, X.index, name="succeeded").to_csv("q.csv")
    x, Y = be.read_ensemble("x.csv", "q.csv")
    assert [*x] == [*inputs] and Y.values.ravel().tolist() == BAD.tolist()


@pytest.mark.parametrize("fill", [-9999, 1e20, np.float32(9.96921e36), 99999])
def test_a_usual_fill_value_is_missing(fill):
    with says("holds the fill value"):
        assert_crashed(stand_in(X, Q.mask(BAD, fill)).Y)
    emulator = stand_in(X[~BAD], Q[~BAD])
    with says("holds the fill value"):
        assert emulator.update(X[BAD], Q[BAD] * 0 + fill).Y.count() == 10
    assert stand_in(X, Q.mask(BAD, fill), fill_values=[]).Y.count() == 12
    with pytest.raises(be.InputError, match=r"X holds the fill value .* in a, at run 2 and 5"):
        stand_in(X.assign(a=X["a"].mask(BAD, fill)), Q)


def test_an_observed_fill_value_is_not_observed():
    seen = be.Observations({10: 11.0, 20: -9999}, sd=0.1)
    with says("observed fill value -9999"):
        match = be.history_match(stand_in(X, SERIES), seen, samples=256)
    assert [*match.ruled_out.index] == ["time 10"] and match.fraction > 0


@pytest.mark.parametrize("code", [-1e100, -1, 0, 1000])
def test_what_may_be_a_code_for_a_failure_is_refused_until_it_is_explained(code):
    y = Q.mask(BAD, code)
    with pytest.raises(be.InputError, match="at run 2 and 5, far from the other runs"):
        stand_in(X, y)
    assert_crashed(stand_in(X, y, fill_values=code).Y)
    assert stand_in(X, y, fill_values=[]).Y.count() == 12


def test_a_zero_on_a_limit_or_in_one_output_of_several_is_data():
    assert stand_in(X, Q.mask(BAD, 0), limits=(0, None)).Y.count() == 12
    assert stand_in(X, X.add_prefix("y").assign(q=Q.mask(BAD, 0))).Y.count() == 36


def test_masked_values_and_cf_attributes_mark_what_is_missing():
    masked = np.ma.masked_array(SPOILT, BAD)
    undecoded = xr.DataArray(Q.mask(BAD, 7.0), attrs={"missing_value": 7.0})
    for Y in (
        masked,
        [*masked[:, None]],
        [[each] for each in masked[:, None]],
        {"q": masked},
        undecoded,
        undecoded.to_dataset(),
    ):
        assert_crashed(stand_in(X, Y).Y)
    Path("q.csv").write_text(Q.astype(object).mask(BAD, "FAILED").to_csv())
    with says("'FAILED' is taken as missing"):
        assert_crashed(be.read_ensemble("x.csv", "q.csv")[1])


def test_a_series_that_stops_early_is_refused_until_it_is_cut_or_called_a_crash():
    short = SERIES.copy()
    short.loc[BAD, 30] = np.nan
    earlier = stand_in(X[~BAD], short[~BAD])
    for fit in (stand_in, be.fit, lambda x, Y: earlier.update(x[BAD], Y[BAD])):
        with pytest.raises(be.InputError, match=r"stopped before time 30.*cut Y after time 20"):
            fit(X, short)
    short.melt(var_name="step", ignore_index=False).dropna().to_csv("long.csv")
    trimmed = be.read_ensemble("x.csv", "long.csv", short_runs="trim")[1]
    np.testing.assert_allclose(trimmed, SERIES[[10, 20]])
    assert_crashed(be.read_ensemble("x.csv", "long.csv", short_runs="crashed")[1], SERIES)


def test_declaring_a_code_does_not_let_a_usual_fill_value_through():
    y = Q.mask(X.index == 2, -1).mask(X.index == 5, -9999)
    assert_crashed(stand_in(X, y, fill_values=[-1]).Y)
    assert stand_in(X, y, fill_values=[np.nan]).Y.count() == 12
