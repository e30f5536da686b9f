"""Matching a map on a few of its cells."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import xarray as xr

import bayesemu as be
from bayesemu.matching import sketch
from tests.cases import inputs, several
from tests.stand_in import StandIn

pytestmark = pytest.mark.filterwarnings("ignore:Extrapolating")
CELLS = np.linspace(0, 1, 3000)
TRUTH = inputs(3)[:1]


def maps(X):
    patterns = np.stack([np.cos(7 * CELLS), np.exp(-50 * CELLS) / 5])
    return xr.DataArray(several(X).values @ patterns, {"run": X.index, "cell": np.arange(3000)})


@cache
def emulator():
    return be.FieldPCA(components=2, model=StandIn()).fit(inputs(), maps(inputs()), method="map")


def test_it_judges_points_as_all_the_cells_do(tmp_path):
    observed = maps(TRUTH)[0] + np.random.default_rng(0).normal(0, 5, 3000)
    match = be.history_match(emulator(), be.Observations(observed, sd=5), samples=2000)
    match.save(tmp_path / "match.nc")
    (wave,) = match._region.waves
    assert wave.sketch.observed.size < 1.3 * sketch.CELLS and len(match.ruled_out) == 3000
    points = np.vstack([match.points[:100], inputs(4, 100)])
    exact = replace(wave, sketch=None).scores(points)
    np.testing.assert_allclose(match.implausibility(points), exact, rtol=0.1)
    assert match.allows(TRUTH).item()
    found = be.load(tmp_path / "match.nc").implausibility(points)
    np.testing.assert_allclose(found, match.implausibility(points), rtol=1e-9)


@pytest.mark.slow
def test_one_wild_cell_is_not_missed():
    observed = maps(TRUTH)[0]
    observed[1234] += 3000
    with pytest.warns(be.EmulatorWarning, match="Nothing is left.*cell 1234"):
        be.history_match(emulator(), be.Observations(observed, sd=5), samples=500)


def test_a_sketch_that_would_change_the_components_is_not_used(monkeypatch):
    monkeypatch.setattr(sketch, "_sample", lambda *_: (np.array([2000]), np.array([3000.0])))
    match = be.history_match(emulator(), be.Observations(maps(TRUTH)[0], sd=50), samples=2000)
    assert match._region.waves[0].sketch is None
