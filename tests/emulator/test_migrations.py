"""What earlier releases stored gives what it gave then. `test_storage` opens every emulator."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

import bayesemu as be
from tests.cases import inputs
from tests.conftest import ROOT

pytestmark = [pytest.mark.xdist_group("t-process"), pytest.mark.filterwarnings("ignore:Extrapol")]
SAVED = ROOT / "tests" / "saved"
FAR = pd.DataFrame({"a": [50.0], "b": [4.0]})


def recorded(name):
    return json.loads((SAVED / f"{name}.json").read_text())


@pytest.mark.slow
@pytest.mark.parametrize("name", ["series", "settings", "sketch"])
def test_a_match_judges_points_as_it_did_and_can_be_saved_again(name, tmp_path):
    old = be.load(SAVED / f"matches/v3-{name}.nc")
    old.save(tmp_path / "again.nc")
    points = inputs(5, 12)
    for match in (old, be.load(tmp_path / "again.nc")):
        found = {
            "fraction": match.fraction,
            "fractions": match.history["fraction"],
            "points": len(match.points),
            "implausibility": match.implausibility(points),
            "first": match.implausibilities(points)[:, 0],
        }
        for key, values in recorded(f"matches/v3-{name}").items():
            np.testing.assert_allclose(found[key], values, rtol=1e-6, err_msg=key)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:1 run crashed")
def test_a_study_resumes_without_running_anything_again(tmp_path):
    asked = []

    def simulator(X):
        asked.append(X["a"].item())
        return ((X["a"] - 0.3) ** 2).rename("drag")

    folder = shutil.copytree(SAVED / "studies/v3-minimum", tmp_path / "study")
    options = {"first": 7, "model": be.TProcess(), "folder": folder}
    study = be.explore(simulator, {"a": (0, 1)}, "minimum", runs=8, **options)
    expected = recorded("studies/v3-minimum")
    assert not asked and [*study.crashes] == expected["crashed"]
    assert "too steep" in study.crashes[expected["crashed"][0]]
    np.testing.assert_array_equal(study.X["a"], expected["a"])
    np.testing.assert_array_equal(study.Y.fillna(-1), expected["drag"])
    longer = be.explore(simulator, {"a": (0, 1)}, "minimum", runs=9, **options)
    assert [*longer.X["a"]] == [*expected["a"], *asked] and len(asked) == 1


@pytest.mark.slow
@pytest.mark.parametrize("name", ["v3-default-stack", "v3-default-several", "v3-t-process"])
def test_beyond_its_runs_a_file_keeps_the_error_bars_of_its_release(name):
    sd = be.load(SAVED / f"{name}.nc").predict(FAR).sd.values.ravel()
    np.testing.assert_allclose(sd, recorded("beyond")[name], rtol=1e-6)


@pytest.mark.slow
def test_an_old_file_gains_the_wider_error_bars_only_if_asked():
    old = be.load(SAVED / "v2-default-stack.nc")
    assert old.reason and not old._options.widen_beyond
    named = be.load(SAVED / "v3-t-process.nc")
    plain, widened = (named.refit("map", widen_beyond=on).predict(FAR).sd for on in (False, True))
    past = (FAR - named.X.max()) / (named.X.max() - named.X.min()) - 0.1
    added = (past**2).sum(axis=1).item() * named.Y.var().item()
    assert (widened**2 - plain**2).item() == pytest.approx(added * 21 / 19)  # A t with 21 df.
