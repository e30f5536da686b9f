"""Scoring ensembles that are large beside the memory."""

import tracemalloc

import numpy as np
import pytest
import xarray as xr

import bayesemu as be
from bayesemu import limits
from bayesemu.validation import scoring
from tests.cases import fitted, inputs, several
from tests.stand_in import StandIn, stand_in, standing_in


def with_gaps():
    Y = several(inputs())
    Y.iloc[:5, 0] = Y.iloc[3:9, 1] = np.nan
    with pytest.warns(be.EmulatorWarning, match="Left out"):
        return stand_in(inputs(), Y, limits={"rain": (0, None)})


@pytest.mark.parametrize("make", [with_gaps, lambda: fitted("stack")], ids=["gaps", "stack"])
def test_blocks_of_runs_give_the_same_scores(make, monkeypatch):
    emulator = make()
    whole = emulator.loo().pointwise
    monkeypatch.setattr(scoring, "BLOCK_VALUES", 2)
    xr.testing.assert_allclose(emulator.loo().pointwise, whole)


def test_leave_one_out_of_a_field_takes_about_ten_times_its_size():
    X = inputs(count=40)
    patterns = np.random.default_rng(0).normal(size=(2, 50_000))
    Y = xr.DataArray(several(X).values @ patterns, {"run": X.index}, ("run", "cell"))
    emulator = be.FieldPCA(components=2, model=StandIn()).fit(X, Y, method="map")
    emulator.predict(X[:1])
    tracemalloc.start()
    coverage = emulator.loo().coverage
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert coverage > 0.8 and peak < 10.5 * Y.nbytes


def test_what_would_pass_the_limit_is_refused_at_once(monkeypatch):
    emulator = standing_in(several)
    monkeypatch.setattr(limits, "MOST_BYTES", 10 * emulator.Y.nbytes)
    with pytest.raises(be.InputError, match="Scoring 48 values would need"):
        emulator.loo()
