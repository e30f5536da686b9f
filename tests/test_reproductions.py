"""Each card's script prints its paper's figures, or its card's."""

import re
import runpy

import numpy as np
import pytest
from pytest import approx

from tests.conftest import ROOT

RMSE, INTERVAL_SCORE, COVERAGE = 0, 2, 3  # Columns of `scores`.
PUBLISHED = ("field_pca", "multivator", "series_gp")  # These need data that is not ours.


def adaptive_gp(row):
    ours, plain = row("AdaptiveGP()"), row("TProcess()")
    assert ours[INTERVAL_SCORE] < plain[INTERVAL_SCORE] / 2 and ours[COVERAGE] > 0.88


def custom(row):
    assert row("Custom(function=seasonal)")[RMSE] < 0.03 and row("TProcess()")[RMSE] == approx(
        0.53, abs=0.1
    )


def deep_ensemble(row):
    truth, mean, sd = (np.array(row(label)) for label in ("truth:", "mean:", "sd:"))
    assert min(sd[0], sd[-1]) > 2 * sd[2] and (np.abs(mean - truth) < 2 * sd)[1:-1].all()
    ours = row("DeepEnsemble")
    assert ours[INTERVAL_SCORE] < row("TProcess")[INTERVAL_SCORE] / 2 and ours[COVERAGE] > 0.92


def field_pca(row):
    assert row("weights=area:") == approx([0.52803, 0.27039, 0.05631, 0.04685], abs=1e-5)
    assert row("map")[1:] == approx([0.287, 1.380, 0.929], rel=0.02)


def kennedy_ohagan(row):
    mean, sd, truth = row("effort of 1.5:")
    assert abs(mean - truth) < 2 * sd < 0.02
    assert row("efficiency:")[0] < 0.6  # As in the paper, the physical 0.65 is not recovered.


def kernel_mixture(row):
    assert row("mixture")[0] < 1.52 and row("mixture")[1] < 0.278  # The paper's.
    assert row("mixture")[0] < row("one region")[0] and row("mixture")[2] > 0.88
    assert sum(row("mixture", 1)) < sum(row("one region", 1))


def local_gp(row):
    assert row("4000")[RMSE] < row("3000")[RMSE] < 0.05
    assert row("4000")[COVERAGE] == approx(0.95, abs=0.03)


def matrix_t(row):
    assert min(row("median ratio")) > 3 and min(row("the hypercube wins")) >= 30


def multi_fidelity(row):
    assert row("link")[0] == approx(2, abs=0.3)
    assert row("with the cheap runs")[0] < row("without them")[0] / 5


def multivator(row):
    assert row("Section 5.1, mean:")[:3] == approx([8.68, 4.99, 3.64], abs=0.011)
    assert row("variance:")[:3] == approx([0.781, 0.570, 0.743], abs=0.0011)
    assert row("option a, mle:")[0] == approx(446.23, abs=0.02)  # R's staged fit has 445.33.
    alone, joint = row("mean ")
    assert joint < alone


def nugget_gp(row):
    assert row("paper's priors")[RMSE] < 0.298 and row("paper's priors")[INTERVAL_SCORE] < 2.76


def replicated(row):
    varying, constant = row("NuggetGP(noise='varying')"), row("NuggetGP()")
    assert varying[-2:] == approx([0.05, 0.5], rel=0.35)
    assert varying[INTERVAL_SCORE] < constant[INTERVAL_SCORE]


def series_gp(row):
    assert row("log likelihood", 2) == approx([-485611.17] * 2, abs=0.02)
    assert row("withheld runs:") == [0.9768, 0.9768]
    assert row("constant, mle") == approx([0.153, 1.148, 0.983], rel=0.02)


def stack(row):
    members = [row(name)[INTERVAL_SCORE] for name in ("TProcess() ", "AdaptiveGP() ")]
    assert row("])")[INTERVAL_SCORE] <= min(members) and row("])")[COVERAGE] > 0.88


def t_process(row):
    for label, card in {"thesis, loo": [0.027, 0.194], "defaults, map": [0.032, 0.210]}.items():
        assert [row(label)[RMSE], row(label)[INTERVAL_SCORE]] == approx(card, rel=0.03)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayesemu.EmulatorWarning")
@pytest.mark.parametrize(
    "script", sorted(ROOT.glob("models/*/reproduce.py")), ids=lambda path: path.parent.name
)
def test_figures(script, request, capsys, monkeypatch):
    if script.parent.name in PUBLISHED:
        monkeypatch.setenv("BAYESEMU_DATA", str(request.getfixturevalue("data")))
    monkeypatch.setattr("sys.argv", [str(script), "--quick"])
    runpy.run_path(str(script), run_name="__main__")
    printed = capsys.readouterr().out
    print(printed)

    def row(label, occurrence=0):
        """The numbers that follow the label on its line."""
        rest = re.findall(rf"{re.escape(label)}[ [(]*(-?\d.*)", printed)[occurrence]
        return [float(each) for each in re.findall(r"-?\d+\.?\d*(?:e-?\d+)?", rest)]

    assert not re.search(r"\bnan\b|\.\.\.", printed)  # Nor may pandas cut a table short.
    globals()[script.parent.name](row)


@pytest.mark.parametrize("name", PUBLISHED)
def test_a_script_without_its_data_says_where_that_is(name, tmp_path, monkeypatch):
    monkeypatch.setenv("BAYESEMU_DATA", str(tmp_path))
    with pytest.raises(SystemExit, match=r"needs \w+/\w+\.csv .* on CRAN"):
        runpy.run_path(str(ROOT / "models" / name / "reproduce.py"), run_name="__main__")
