"""Each run comes back as it was written, or the user is told what did not."""

import re
import shlex
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesemu as be
from bayesemu.cli import main
from tests.stand_in import stand_in

RUNS = 9
TIMES = [2000, 2010, 2030]
KINDS = {
    "rate": lambda generator: generator.random(RUNS).round(4),
    "steps": lambda generator: generator.integers(20, 24, RUNS).astype(float),
    "scheme": lambda generator: generator.permutation(["old", "day", "+2K"] * 3),
    "coupled": lambda generator: generator.permutation([True, False, True] * 3),
    "mesh": lambda generator: pd.Categorical(generator.permutation([4, 8, 16] * 3)),
}
SPOILS = ["#DIV/0!", "#VALUE!", "FAILED", "oops", "# 3", "%", "! wrong", "1.2.3", "see note 4"]
TEXT = ["two tables", "one table", "series", "long", "one long table", "times as rows", "iamc"]


def ensemble(generator, typed):
    names = generator.permutation([*KINDS][: 4 + typed])[: generator.integers(1, 5)]
    keys = [range(1, RUNS + 1), map("run_{}".format, range(RUNS)), "abcdefghi"][
        generator.integers(3)
    ]
    keys = pd.Index([*keys], name="run")
    X = pd.DataFrame({name: KINDS[name](generator) for name in names}, keys)
    values = (100 + generator.random((RUNS, 2, 3))).round(5)
    return X, xr.DataArray(values, {"run": keys, "output": ["heat", "rain"], "time": TIMES})


def tables_of(layout, X, Y, generator):
    """Return the tables to write, the outputs that they hold, and the options that read them."""
    flat = Y.isel(time=0, drop=True)
    by_time = Y.to_dataset("output").to_dataframe().reset_index()
    options = {"output_columns": ["heat", "rain"]}
    if layout == "one table":
        return [X.join(flat.to_pandas()).reset_index()], flat, options
    if layout == "one long table":
        return [by_time.join(X, on="run")], Y, options | {"input_columns": [*X]}
    outputs, expected = {
        "two tables": (flat.to_pandas().reset_index(), flat),
        "series": (Y[:, 0].to_pandas().reset_index(), Y[:, 0]),
        "long": (Y.to_series().rename("value").reset_index().iloc[:, generator.permutation(4)], Y),
        "times as rows": (Y[:, 0].to_pandas().T.reset_index(), Y[:, 0]),
        "iamc": (
            Y.rename(output="variable").to_series().unstack().reset_index().assign(region="World"),
            Y,
        ),
    }[layout]
    return [X.reset_index(), outputs], expected, {}


def assert_same(found, X, Y):
    pd.testing.assert_frame_equal(found[0], X, check_dtype=False, check_index_type=False)
    assert [each.kind for each in found[0].dtypes] == [each.kind for each in X.dtypes]
    np.testing.assert_array_equal(found[1], Y)


@pytest.mark.parametrize("suffix", [".csv", ".xlsx", ".parquet", ".nc"])
def test_any_mix_of_types_comes_back(suffix, tmp_path):
    generator = np.random.default_rng(0)
    for layout in TEXT * 3:
        X, Y = ensemble(generator, typed=suffix in (".parquet", ".nc"))
        tables, expected, options = tables_of(layout, X, Y, generator)
        files = [tmp_path / f"{at}{suffix}" for at in range(len(tables))]
        if suffix == ".nc":
            files, expected, options = [tmp_path / "both.nc"], Y[:, 0], {"variable": "heat"}
            stored = xr.Dataset({name: ("run", np.asarray(X[name])) for name in X})
            for name in {"mesh"} & {*X}:
                stored[name].attrs = {"flag_values": [4, 8, 16], "flag_meanings": "a b c"}
            stored.assign(heat=Y.isel(output=0, drop=True)).to_netcdf(files[0], engine="h5netcdf")
        for table, file in zip(tables, files, strict=False) if suffix != ".nc" else ():
            write = getattr(table.rename(columns=str), f"to_{suffix[1:].replace('xlsx', 'excel')}")
            write(file, index=False)
        assert_same(be.read_ensemble(*files, **options), X, expected)


@pytest.mark.parametrize("layout", TEXT)
def test_a_spoiled_cell_is_named_or_spoils_nothing_else(layout, tmp_path):
    generator = np.random.default_rng(1)
    for _ in range(40):
        X, Y = ensemble(generator, typed=False)
        tables, expected, options = tables_of(layout, X, Y, generator)
        tables = [table.astype(object) for table in tables]
        table = tables[generator.integers(len(tables))]
        row = generator.choice([0, generator.integers(len(table)), len(table) - 1])
        column = generator.integers(table.shape[1])
        name, spoil = str(table.columns[column]), generator.choice(SPOILS)
        before, table.iloc[row, column] = table.iloc[row, column], spoil
        files = [tmp_path / f"{at}.csv" for at in range(len(tables))]
        for each, file in zip(tables, files, strict=True):
            each.to_csv(file, index=False, sep=generator.choice([*",;\t"]))
        found = None
        with warnings.catch_warnings(record=True, action="always") as said:
            try:
                found = be.read_ensemble(*files, **options)
            except be.InputError as error:
                warnings.warn(str(error), stacklevel=1)
        told = " ".join(str(each.message) for each in said).replace(str(tmp_path), "")
        if re.search(rf"line {row + 2}\b|{re.escape(spoil)}|run {re.escape(str(before))}\b", told):
            continue
        assert not told, table.to_csv()
        # Any text is a fair key, level or label. It must come back as it was written.
        if name in ("scheme", "coupled"):
            X[name] = table[name].to_numpy()[:: len(table) // RUNS].astype(str)
            found[0][name] = found[0][name].astype(str)
        elif name == "run":
            X.index = pd.Index([*map(str, table["run"])], name="run")
        elif name in ("output", "variable"):
            assert spoil in found[1]["output"] and found[1].count() == Y.size
            continue
        else:
            assert name == "region", table.to_csv()
        assert_same(found, X, expected)


NAMES = ["birth-rate", "time,a", "flux [W/m2]", "=cost", "# cells", "member", "case", "é;x", "year"]
LEVELS = [
    ["+2K", "-2K", "'=x"],
    ["none", "NA"],
    ["a,b", 'say "c"', "d;1", "e:f=g"],
    ["day", "#night", "%"],
    ["007", "1e3"],
    ["FAILED", "-", "ok"],
]


@pytest.mark.parametrize("seed", range(len(NAMES)))
def test_what_a_command_writes_the_commands_read_back(seed, tmp_path, monkeypatch, capsys):
    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([*map(str, arguments)])
        assert not stop.value.code, (shlex.join(arguments), capsys.readouterr().err)

    monkeypatch.chdir(tmp_path)
    number, word, output = np.roll(NAMES, seed)[:3]
    levels = LEVELS[seed % len(LEVELS)]
    quoted = ",".join('"{}"'.format(each.replace('"', '""')) for each in levels)
    bounds = [f"{word}={quoted}", f"{number}=0:1"]
    run("design", "-n", "12", "-o", "in.csv", "--", *bounds)
    X = be.design.latin_hypercube({word: levels, number: (0, 1)}, 12)
    y = np.sin(3 * X[number]) + pd.factorize(X[word])[0]
    y.rename(output).to_csv("out.csv")
    if levels[0] == "007":
        assert "look like numbers" in capsys.readouterr().err
    else:
        found = be.read_ensemble("in.csv", "out.csv", output_columns=output.split(","))
        assert_same(found, X, y.to_frame())
    emulator = stand_in(X.astype({word: "category"}), y)
    emulator.save("e.nc")
    run("design", "-n", "4", "--extend", "in.csv", "-o", "more.csv", "--", *bounds)
    run("predict", "e.nc", "in.csv", "-o", "p.csv")
    np.testing.assert_allclose(pd.read_csv("p.csv")["mean"], emulator.predict(X).mean)
