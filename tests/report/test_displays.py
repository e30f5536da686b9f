"""What a notebook shows, and what outputs are called."""

import importlib
import io
import re
import sys
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import bayesemu as be
from bayesemu.inference.progress import progress_bar
from tests.cases import fitted, inputs, new_inputs, scalar, several
from tests.conftest import ROOT

X = inputs()


def table(result, at=0):
    return pd.read_html(io.StringIO(result._repr_html_()), index_col=0)[at].droplevel(1, axis=1)


@pytest.fixture(scope="module")
def emulator():
    return be.TProcess().fit(X, several(X), method="map", units={"yield": "t/ha", "rain": "mm"})


def test_each_output_has_its_own_error_and_units(emulator):
    loo = emulator.loo()
    rmse = loo.scores("output")["rmse"].values
    np.testing.assert_allclose(table(loo)["rmse"], rmse, rtol=1e-3)
    assert [*table(loo)["units"]] == [*table(emulator, 1)["units"]] == ["t/ha", "mm"]
    assert f"rain: RMSE {rmse[1]:.4g} mm" in repr(loo) and f"{loo.rmse:.4g}" not in repr(loo)


def test_an_emulator_prints_as_labelled_lines(emulator):
    assert repr(emulator).splitlines() == [
        "Emulator",
        f"Data:    {len(X)} runs, {X.shape[1]} inputs and 2 outputs",
        "Model:   TProcess()",
        "Method:  the posterior mode (MAP)",
    ]


def test_a_stack_prints_its_weights_and_names_its_method_once():
    stack = be.load(ROOT / "tests/saved/v3-default-stack.nc")
    printed = repr(stack)
    assert printed.count("Laplace") == 1 and "Stack([" not in printed
    shown = {name: float(weight) for weight, name in re.findall(r" (\d\.\d\d) (\S.*)", printed)}
    assert shown == pytest.approx(stack.weights.to_series().to_dict(), abs=0.005)
    assert [*shown.values()] == sorted(shown.values(), reverse=True)


def test_predictions_and_matches_show_their_numbers(emulator):
    prediction = emulator.predict(new_inputs())
    for shown in (repr(prediction), prediction._repr_html_()):
        assert f"{prediction.mean[2, 1].item():.4g}" in shown and "mm" in shown
    match = be.history_match(emulator, be.Observations({"yield": 52}, sd=0.5), samples=2048)
    np.testing.assert_allclose(table(match)["median"], match.points.median(), rtol=1e-3)


def test_names_are_text(run):
    emulator = be.TProcess().fit(X, scalar(X), method="map", name="<b>", units="<i>")
    assert (emulator.Y.name, emulator.Y.attrs["units"]) == ("<b>", "<i>")
    assert "<i>" not in emulator._repr_html_() + emulator.loo()._repr_html_()
    run("fit x.csv y.csv --model series-gp --method map --name ice --units Gt -o e.nc")
    assert be.plots.scan(be.load("e.nc"), "a").get_ylabel() == "ice (Gt)"
    with pytest.raises(be.InputError, match="have their names already"):
        be.fit(X, several(X), name="both")
    with pytest.raises(be.InputError, match="Did you mean 'rain'"):
        be.fit(X, several(X), units={"rian": "mm"})


@pytest.mark.parametrize("in_notebook", [False, True])
def test_a_bar_shows_unasked_only_where_someone_watches(in_notebook, monkeypatch, capsys):
    importlib.import_module("tqdm.auto")  # Before it could take this for a real notebook.
    shell = SimpleNamespace(kernel=1) if in_notebook else None
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))
    with progress_bar("Sampling", 4, None) as advance:
        advance(3)
    assert ("Sampling" in capsys.readouterr().err) == in_notebook


def test_maps_are_labelled_in_degrees_and_scanned_by_their_mean():
    from cartopy import crs

    emulator = fitted("field-pca")
    prediction = emulator.predict(new_inputs())
    axes = be.plots.prediction_map(prediction)
    across, up = (axis.get_major_formatter() for axis in (axes.xaxis, axes.yaxis))
    assert [across(270), across(180), up(-30), up(0)] == ["90°W", "180°", "30°S", "0°"]

    given = plt.figure().add_subplot(projection=crs.Robinson())
    be.plots.prediction_map(prediction, ax=given).figure.canvas.draw()
    assert np.ptp(given.get_xlim()) > 3e7  # Metres, around the whole Earth.

    along, mean = be.plots.scan(emulator, "a", at={"b": 0.5}).lines[0].get_data()
    maps = emulator.predict({"a": along, "b": 0.5}).mean
    np.testing.assert_allclose(mean, maps.mean("lon") @ maps["lat"].copy(data=[0.25, 0.5, 0.25]))
    plt.close("all")
