import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayesemu as be
from bayesemu.io.tables import read_table

CLEAN = "run,a,débit\n1,0.5,-2000\n2,1.25,30\n3,2,\n"
EXPECTED = pd.DataFrame(
    {"a": [0.5, 1.25, 2], "débit": [-2000, 30, np.nan]}, pd.Index([1, 2, 3], name="run")
)


def read(tmp_path, content):
    path = tmp_path / "table.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_table(path)


SAME = {
    "clean": CLEAN,
    "mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "old mac": CLEAN.replace("\n", "\r"),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "quoted commas": 'run,a,débit\n1,"0,5",-2000\n2,"1,25",30\n3,2,\n',
    "declared": "sep=;\n" + CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": "run   a  débit\n 1  0.5  -2000\n 2 1.25  30\n 3    2  NA\n",
    "padded": CLEAN.replace(",", " , "),
    "trailing": CLEAN.replace("\n", ",\n"),
    "title": "Ensemble 7\n\n" + CLEAN,
    "groups": "Details,,Values\n" + CLEAN,
    "padded title": "Ensemble 7,,\n,,\n" + CLEAN + ",,\n",
    "comments": '# the "best, runs\n' + CLEAN.replace("2,1.25", "# rerun\n\n2,1.25"),
    "commented header": "# " + CLEAN,
    "units": CLEAN.replace("débit\n", "débit\n,m,kg/s\n"),
    "dashes for units": CLEAN.replace("débit\n", "débit\n-,-,-\n"),
    "fenced": f"```csv\n{CLEAN}```\n",
    "full-width": CLEAN.replace("1.25", "１．２５"),
    "fortran": CLEAN.replace("-2000", "-2.0D+03"),
    "R": '"a" "débit"\n"1" 0.5 -2000\n"2" 1.25 30\n"3" 2 NA\n',
    "pandas": CLEAN.removeprefix("run"),
    "pandas and key": ",run,a,débit\n0,1,0.5,-2000\n1,2,1.25,30\n2,3,2,\n",
    "key case": CLEAN.replace("run", "Run ID"),
    "key last": "a,débit,member\n0.5,-2000,1\n1.25,30,2\n2,,3\n",
}


@pytest.mark.parametrize("form", SAME)
def test_forms_of_one_table(form, tmp_path):
    pd.testing.assert_frame_equal(read(tmp_path, SAME[form]), EXPECTED, check_index_type=False)


def test_units_are_kept(tmp_path):
    assert read(tmp_path, SAME["units"]).attrs["units"] == {"a": "m", "débit": "kg/s"}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows of numbers"),
        (b"\x00\x01\x02PK", "not a text table"),
        ("a b\n0.3,0.1,0.7,4\n0.5,0.9,0.2,3\n", "no header"),
        (CLEAN.replace("1.25", "high"), "line 3, column 'a': 'high' is not a number"),
        (CLEAN.replace("30", "30,4"), "line 3: the row has 4 cells"),
        (CLEAN.replace("3,2", "2,2"), "duplicate run keys .*: 2"),
        (CLEAN.replace("débit", "a"), "duplicate column names .*: a"),
        ('run,a\n1,"1,250"\n2,"12,000"\n', "decimals or thousands"),
    ],
)
def test_faults_are_named(content, message, tmp_path):
    with pytest.raises(be.InputError, match=message):
        read(tmp_path, content)


@pytest.mark.parametrize(
    ("header", "dims"),
    [
        ("run,2000,2010,2050", ("run", "time")),
        ("run,2000-01-01,2000-02-01,2000-03-01", ("run", "time")),
        ("run,p,q,r", ("run", "output")),
    ],
)
def test_ensembles_are_joined_by_run(header, dims, tmp_path):
    (tmp_path / "x.csv").write_text("run,a\nlow,1\nhigh,2\n")
    (tmp_path / "y.csv").write_text(f"{header}\nhigh,4,5,6\nlow,1,2,3\n")
    X, Y = be.read_ensemble(tmp_path / "x.csv", tmp_path / "y.csv")
    assert list(X.index) == list(Y["run"].values) == ["low", "high"] and list(X) == ["a"]
    assert Y.dims == dims and Y.values.tolist() == [[1, 2, 3], [4, 5, 6]]


PIECES = ["run", "a", "1", "2.5", "1e999", "NA", "sep=", "1,5", *',;"#- \t\n\n\r\ufeff']


@pytest.mark.filterwarnings("ignore::bayesemu.EmulatorWarning")
@settings(max_examples=1500, derandomize=True, deadline=None, database=None)
@given(st.binary(max_size=60) | st.lists(st.sampled_from(PIECES), max_size=40).map("".join))
def test_any_bytes_give_a_table_or_an_input_error(tmp_path_factory, content):
    try:
        table = read(tmp_path_factory.getbasetemp(), content)
    except be.InputError as error:
        assert "table.csv" in str(error)
    else:
        assert table.size and (table.dtypes == np.float64).all()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("name", ["CO₂", "δ¹⁸O", "温度", "x₁₂₃₄"])
def test_a_name_that_is_unlike_prose_keeps_its_letters(name, encoding, tmp_path):
    (tmp_path / "short.csv").write_bytes(f"run,{name},b\n1,0.5,2\n2,0.7,3\n".encode(encoding))
    assert [*read_table(tmp_path / "short.csv")] == [name, "b"]
