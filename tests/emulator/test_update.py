"""More runs, at the same parameters."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesemu as be
from tests import cases
from tests.cases import CASES, KINDS, fitted, inputs, new_inputs, row, sampled_row
from tests.stand_in import StandIn, stand_in

X, NEW = inputs(), new_inputs()
MORE = inputs(1, 24).iloc[:4].set_axis(pd.RangeIndex(201, 205, name="run"))
pytestmark = pytest.mark.filterwarnings("ignore:Extrapolating")


def assert_knows_them(before, after, more, Y, tmp_path):
    """It has learned the new runs, it is still sound elsewhere, and it is saved whole."""
    assert len(after.X) == len(before.X) + len(more)
    errors = [each.validate(more, Y).rmse for each in (before, after)]
    assert errors[1] < errors[0]
    first, second = before.predict(NEW), after.predict(NEW)
    assert (abs(second.mean - first.mean) <= 3 * first.sd + 1e-9).all()
    after.save(tmp_path / "updated.nc")
    opened = be.load(tmp_path / "updated.nc", model=after.model)
    xr.testing.assert_allclose(opened.predict(NEW).to_dataset(), second.to_dataset())
    assert np.isfinite(after.loo().rmse).all()


@pytest.mark.parametrize("name", [row(each) for each in ("t-process", "series-gp", "adaptive-gp")])
def test_it_equals_a_fresh_conditioning_at_the_same_parameters(name):
    before, simulator = fitted(name), CASES[name].simulator
    after = before.update(MORE, simulator(MORE))
    sampled = {*before.model._domains()} & {*before.parameters} - {"variance", "beta"}
    fixed = {each: before.parameters[each].values[0, 0] for each in sampled}
    Y = xr.concat([before.Y, xr.DataArray(simulator(MORE))], "run")
    fresh = replace(before.model, fixed=fixed).fit(pd.concat([X, MORE]), Y, method="map")
    xr.testing.assert_allclose(
        after.predict(NEW).to_dataset(), fresh.predict(NEW).to_dataset(), 1e-7
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "method"),
    [
        *(row(name, "map") for name in CASES if name not in cases.VARIANTS),
        sampled_row("t-process", "nuts"),
        row("series-gp", "laplace"),
    ],
)
def test_every_model_learns_the_new_runs(name, method, tmp_path):
    before, Y = fitted(name, method), CASES[name].simulator(MORE)
    after = before.update(MORE, Y)
    assert_knows_them(before, after, MORE, Y, tmp_path)
    if "lengthscale" in before.parameters:
        xr.testing.assert_equal(after.parameters["lengthscale"], before.parameters["lengthscale"])


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["replicates", "censored", "shared"])
def test_so_does_each_wrapper(kind, tmp_path):
    before, Y = cases.fit_kind(kind, method="map"), KINDS[kind][2](MORE)
    assert_knows_them(before, before.update(MORE, Y), MORE, Y, tmp_path)


def test_a_stack_drops_a_member_that_cannot_take_the_new_runs():
    before = be.Stack([StandIn(), StandIn(transform="log")]).fit(
        X, cases.scalar(X) - 40, method="map"
    )
    assert before.weights.size == 2
    after = before.update(MORE[:1], [-0.1])
    assert after.weights.to_series().to_dict() == {"StandIn()": 1}


def test_numbers_that_are_taken_are_counted_on_and_names_are_refused():
    emulator = stand_in(X, X["a"])
    assert emulator.update(inputs(1, 2), inputs(1, 2)["a"]).X.index[-3:].tolist() == [124, 125, 126]
    named = X.rename("run {}".format)
    with pytest.raises(be.InputError, match="There is a run run 101 already"):
        stand_in(named, named["a"]).update(named[:1], named["a"][:1])


def test_an_input_that_never_varied_cannot_begin_to():
    with pytest.warns(be.EmulatorWarning):
        emulator = be.TProcess().fit(X.assign(b=1.0), cases.scalar(X), method="map")
    with pytest.raises(be.InputError, match="never varied b"):
        emulator.update(MORE, cases.scalar(MORE))
