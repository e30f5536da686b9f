import io
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesemu as be
import tests.stand_in  # noqa: F401  (registers the stand-in)
from tests.cases import inputs, new_inputs, series, several

pytestmark = pytest.mark.xdist_group("series-gp")
X = inputs()


def test_fit_then_predict_writes_a_tidy_table(run):
    assert "Model:   SeriesGP(" in run("fit x.csv y.csv -o e.nc --method map").out
    assert "is a time series. Of" in be.load("e.nc").reason
    run("predict e.nc new.csv -o p.csv --level 0.8")
    table, expected = pd.read_csv("p.csv"), be.fit(X, series(X), method="map").predict(new_inputs())
    assert list(table) == ["run", "time", "mean", "sd", "lower", "upper"]
    np.testing.assert_allclose(table["upper"], expected.interval(0.8)[1].values.ravel(), rtol=1e-6)
    smooth = pd.read_csv(io.StringIO(run("predict e.nc new.csv --no-noise").out))
    assert (smooth["sd"] < table["sd"]).all()


def test_options_reach_the_model(run):
    run(
        "fit x.csv y.csv -o e.nc --model series-gp --kernel matern32 --trend 1,time "
        "--option time_scale=constant "
        "--fix nugget=0.1 --fix lengthscale=9,2 --fix rho=0.5 --fix variance=2"
    )
    fixed = {"nugget": 0.1, "lengthscale": [9, 2], "rho": 0.5, "variance": 2}
    assert be.load("e.nc").model == be.SeriesGP(
        kernel="matern32", trend=["1", "time"], time_scale="constant", fixed=fixed
    )


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("fit x.csv absent.csv -o e.nc", "absent.csv does not exist"),
        ("fit x.csv y.csv -o e.nc --model series", "Did you mean 'series-gp'"),
        ("fit x.csv y.csv -o e.nc --option kernal=x", "Did you mean 'kernel'"),
        ("fit x.csv y.csv -o e.nc --fix nugget", "NAME=VALUE"),
        ("fit x.csv y.csv -o absent/e.nc", "folder absent does not exist"),
        ("fit x.csv y.csv -o ./y.csv", "one of the input files"),
        ("fit x.csv new.csv -o e.nc", "x.csv has 24 runs and new.csv has 3"),
        ("predict x.csv new.csv", "not a saved bayesemu emulator"),
    ],
)
def test_errors_exit_with_status_2_before_any_fit(run, command, message, compilations):
    printed = run(command, status=2)
    assert message in printed.err and "Traceback" not in printed.err and compilations == []


def test_warnings_are_printed_and_names_cannot_become_formulas(run):
    several(X).rename(columns={"rain": "=1+1"}).to_csv("y.csv")
    run("fit x.csv y.csv -o e.nc --model stand-in")
    (10 * new_inputs()).assign(note="far").to_csv("new.csv")
    printed = run("predict e.nc new.csv")
    assert printed.err.startswith("Warning: Extrapolating") and ",'=1+1," in printed.out


def python(code):
    return subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout


def test_help_does_not_import_jax():
    code = """
import sys
from bayesemu.cli import main
try: main(["--help"])
finally: print("jax" in sys.modules)
"""
    printed = python(code)
    assert "predict" in printed and printed.endswith("False\n")


def test_the_host_is_left_alone():
    code = """
import jax, numpy as np, sys
before = dict(jax.config.values)
import bayesemu as be
x = np.arange(8.0)
be.TProcess(fixed={"lengthscale": 2, "nugget": 0}).fit(x, np.sin(x)).predict(x)
same = all(jax.config.values[name] == value for name, value in before.items())
print(same, jax.numpy.ones(1).dtype)
print({"arviz", "matplotlib"} & set(sys.modules))
"""
    assert python(code) == "True float32\nset()\n"


@pytest.mark.slow
def test_sicopolis_with_the_defaults(run, data, sicopolis):
    printed = run(f"fit {data}/sicopolis/inputs.csv {data}/sicopolis/outputs.csv -o ice.nc")
    assert "no chains" in printed.out and not printed.err
    emulator = be.fit(*sicopolis)
    xr.testing.assert_allclose(be.load("ice.nc").weights, emulator.weights)

    new = sicopolis[0].rolling(2).mean()[1:4]
    new.to_csv("new.csv")
    subprocess.run(
        [sys.executable, "-m", "bayesemu", "predict", "ice.nc", "new.csv", "-o", "p.csv"],
        check=True,
    )
    expected = emulator.predict(new).to_dataset().to_dataframe()
    np.testing.assert_allclose(pd.read_csv("p.csv", index_col=["run", "time"]), expected, rtol=1e-7)
