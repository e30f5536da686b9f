"""The analyses and the report serve every kind of output, and show each model's extras."""

import warnings

import pytest

import bayesemu as be
from tests import cases
from tests.cases import CASES, fitted, inputs, new_inputs, row
from tests.stand_in import standing_in

X = inputs()
NEW = inputs(7, 12).clip(X.min(), X.max(), axis=1)
SIMULATORS = [cases.scalar, cases.several, cases.series, cases.several_series, cases.field]


def assert_calibrates(emulator):
    observed = be.Observations(emulator.predict(new_inputs()[1:2]).mean, sd=0.3)
    with warnings.catch_warnings(action="ignore"):
        data = be.calibrate(emulator, observed, {"b": 0.5, "a": (18, 28)}, chains=2, draws=200)
    assert data.posterior["a"].quantile(0.01) < 20 < data.posterior["a"].quantile(0.99)
    assert data.posterior["a"].std() < 1.5  # The prior's is 2.9.


@pytest.mark.slow
@pytest.mark.parametrize("simulator", SIMULATORS)
def test_every_kind_of_output_calibrates(simulator):
    assert_calibrates(standing_in(simulator))


@pytest.mark.slow
@pytest.mark.parametrize("name", [row("series-gp"), row("custom"), row("local-gp")])
def test_a_sampler_sees_through_chosen_cells_a_users_code_and_neighbours(name):
    assert_calibrates(fitted(name))


def assert_has_indices_and_next_runs(emulator):
    result = be.sensitivity(emulator, samples=1024, draws=4)
    assert result["total"].dims == ("input", *emulator.Y.dims[1:])
    assert (result["total"].sum("input") > 0.95).all() and (result["first_sd"] > 0).all()
    new = be.design.extend(emulator.X, {"a": (10, 30), "b": (-1, 2)}, 2, emulator=emulator)
    assert len(new.drop_duplicates()) == 2


@pytest.mark.slow
@pytest.mark.parametrize("simulator", SIMULATORS)
def test_every_kind_of_output_has_indices_and_next_runs(simulator):
    assert_has_indices_and_next_runs(standing_in(simulator))


@pytest.mark.slow
@pytest.mark.parametrize("name", [row("stack"), row("adaptive-gp"), row("multivator")])
def test_each_form_of_a_joint_distribution_gives_them_too(name):
    assert_has_indices_and_next_runs(fitted(name))


def page_of(emulator, path, **options):
    be.write_report(emulator, path / "report.html", **options)
    page = (path / "report.html").read_text()
    assert page.count("<img") >= 5 and ">nan<" not in page
    return page


@pytest.mark.slow
@pytest.mark.parametrize("simulator", SIMULATORS)
def test_every_kind_of_output_has_a_report(simulator, tmp_path):
    emulator = standing_in(simulator)
    page = page_of(emulator, tmp_path, validation=emulator.validate(NEW, simulator(NEW)))
    assert ("The first components" in page) == (simulator is cases.field)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "words"),
    [
        row("multivator", "The most that outputs of this roughness can correlate"),
        row("kernel-mixture", "The regions."),
        row("custom", "Custom(function=own_kernel)"),
        row("stack", "Members of the stack"),
    ],
)
def test_a_report_shows_what_is_a_models_own(name, words, tmp_path):
    validation = fitted(name).validate(NEW, CASES[name].simulator(NEW))
    assert words in page_of(fitted(name), tmp_path, validation=validation)
