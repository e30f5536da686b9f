"""Every model serves the analyses and the report."""

import warnings

import pytest

import bayesemu as be
from tests.cases import CASES, MAIN, SAMPLED, fitted, inputs, new_inputs, row, scalar

pytestmark = pytest.mark.slow
X = inputs()
NEW = inputs(7, 12).clip(X.min(), X.max(), axis=1)


# Calibration sees a scalar's emulator only through `as_jax`, which the contract checks for each.
@pytest.mark.parametrize(
    "name",
    [
        row(name, exhaustive=name not in ("series-gp", "field-pca", "multivator", "local-gp"))
        for name in MAIN
        if CASES[name].simulator is not scalar or name in ("custom", "local-gp")
    ],
)
def test_every_kind_of_output_calibrates(name):
    emulator, truth = fitted(name), new_inputs()[1:2]
    observed = be.Observations(emulator.predict(truth).mean, sd=0.3)
    with warnings.catch_warnings(action="ignore"):
        data = be.calibrate(emulator, observed, {"b": 0.5, "a": (18, 28)}, chains=2, draws=200)
    assert data.posterior["a"].quantile(0.01) < 20 < data.posterior["a"].quantile(0.99)
    assert data.posterior["a"].std() < 1.5  # The prior's is 2.9.


@pytest.mark.parametrize("name", [row(name, exhaustive=name not in SAMPLED) for name in MAIN])
def test_every_model_has_indices_and_next_runs(name):
    emulator = fitted(name)
    result = be.sensitivity(emulator, samples=1024, draws=4)
    assert result["total"].dims == ("input", *emulator.Y.dims[1:])
    assert (result["total"].sum("input") > 0.95).all() and (result["first_sd"] > 0).all()
    new = be.design.extend(emulator.X, {"a": (10, 30), "b": (-1, 2)}, 2, emulator=emulator)
    assert len(new.drop_duplicates()) == 2


# `report/test_report.py` has those of a scalar, a series and a map.
@pytest.mark.parametrize(
    ("name", "method"),
    [
        *(
            row(name, "map", exhaustive=name not in ("multivator", "kernel-mixture", "custom"))
            for name in (*MAIN, "t-process-log")
        ),
        row("by-output", "nuts", exhaustive=True),
        row("kernel-mixture", "nuts", exhaustive=True),
        row("stack", "laplace"),
    ],
)
def test_every_model_has_a_report(name, method, tmp_path):
    emulator = fitted(name, method)
    validation = emulator.validate(NEW, CASES[name].simulator(NEW)) if method == "map" else None
    be.write_report(emulator, tmp_path / "report.html", validation=validation)
    page = (tmp_path / "report.html").read_text()
    assert page.count("<img") >= 5 and ">nan<" not in page
    assert name != "custom" or "Custom(function=own_kernel)" in page
