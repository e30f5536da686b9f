"""Gradients are matched to runs, outputs and inputs by their labels, in whatever form."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesemu as be
from bayesemu.data.runs import gather
from bayesemu.io.gradients import with_any_gradients
from tests.cases import inputs, scalar, series, slopes, with_levels

X = inputs()
Y = pd.DataFrame({"up": scalar(X), "down": -2 * scalar(X)})
BY_OUTPUT = {"up": slopes(X), "down": -2 * slopes(X)}
EXPECTED = np.stack([*BY_OUTPUT.values()], axis=1)
WIDE = pd.DataFrame({f"d{y}_d{x}": BY_OUTPUT[y][x] for y in Y for x in X})
ARRAY = xr.DataArray(EXPECTED, {"run": X.index, "output": [*Y], "input": [*X]})


def read(given, X=X, Y=Y):
    return with_any_gradients(gather(X, Y), given).gradients


@pytest.mark.parametrize(
    "given",
    [
        {name: table.iloc[::-1, ::-1] for name, table in reversed(BY_OUTPUT.items())},
        {name: table.to_numpy() for name, table in BY_OUTPUT.items()},
        WIDE.iloc[::-1, ::-1],
        WIDE.rename(columns=lambda name: name.replace("_", "/").upper()).reset_index(),
        ARRAY[::-1, ::-1, ::-1].transpose("input", "output", "run"),
        EXPECTED.swapaxes(1, 2),
    ],
)
def test_every_form_gives_the_same(given):
    np.testing.assert_array_equal(read(given), EXPECTED)


@pytest.mark.parametrize("given", [slopes(X)[["b", "a"]], slopes(X).to_numpy(), ARRAY[:, 0]])
def test_one_output_needs_no_name(given):
    np.testing.assert_array_equal(read(given, Y=scalar(X)), EXPECTED[:, :1])


def test_runs_inputs_and_outputs_may_be_missing():
    given = WIDE[["dup_db"]][4:].copy()
    given.iloc[0] = -9999
    expected = np.full(EXPECTED.shape, np.nan)
    expected[5:, 0, 1] = EXPECTED[5:, 0, 1]
    np.testing.assert_array_equal(read(given), expected)


def test_some_rows_of_a_table_that_pandas_numbered_are_matched_by_those_numbers():
    plain = [each.reset_index(drop=True) for each in (slopes(X), X, scalar(X))]
    found = read(plain[0][::-2], *plain[1:])
    np.testing.assert_array_equal(found[1::2], EXPECTED[1::2, :1])
    assert np.isnan(found[::2]).all()


def test_a_file_may_have_blanks_remarks_and_any_dialect(tmp_path):
    table = WIDE[::-1].copy()
    table.iloc[0, 0] = np.nan
    table.assign(Remarks="checked").to_csv(
        tmp_path / "g.csv", sep=";", decimal=",", encoding="utf-8-sig"
    )
    np.testing.assert_allclose(read(tmp_path / "g.csv"), read(table), rtol=1e-14)


def test_stated_units_are_converted():
    own, given = X.copy(), 1000 * slopes(X)
    own.attrs["units"] = {"a": "m", "b": "s"}
    given.attrs["units"] = {"a": "N/km", "b": "mN/s"}
    y = scalar(X).to_xarray().assign_attrs(units="N")
    np.testing.assert_allclose(read(given, own, y), EXPECTED[:, :1])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (slopes(X), "not a derivative of up and down.* such as 'dup_da'"),
        ({"upp": slopes(X)}, "Did you mean 'up'"),
        (WIDE.set_axis(X.index + 1), "only `gradients` has run 125"),
        (WIDE.assign(**{"dup/da": 1.0}), "twice"),
        ({"up": np.ones((24, 3))}, "has 3 columns, and X has 2"),
        (np.ones((24, 2, 5)), r"has shape \(24, 2, 5\)"),
        (1000 * WIDE, r"gradients of up are about \d{3,4} times"),
        (-WIDE, "gradients of up are about -"),
    ],
)
def test_what_cannot_be_right_is_refused(given, message):
    with pytest.raises(be.InputError, match=message):
        read(given)


def test_series_and_levels_have_none():
    with pytest.raises(be.InputError, match="not for series or maps"):
        read(slopes(X), Y=series(X))
    with pytest.raises(be.InputError, match="b is categorical"):
        read(slopes(X), with_levels(X), scalar(X))


def test_noise_is_set_aside_and_noisy_gradients_are_kept():
    kept = np.zeros(2)
    for seed in range(20):
        noise = slopes(X).std().values * np.random.default_rng(seed).standard_normal(X.shape)
        with pytest.warns(be.EmulatorWarning, match="Set aside the gradients of down,"):
            found = read({"up": slopes(X) + noise, "down": 0 * noise})
        kept[0] += np.isfinite(found[:, 0]).all()
        with be.errors.noting_warnings(silent=True):
            kept[1] += read({"up": noise}) is not None
    assert kept[0] == 20 and kept[1] <= 2
