"""Only a check on runs that did not tune the fit can pass."""

from dataclasses import replace

import numpy as np
import pytest

import bayesemu as be
from bayesemu.cli import main
from bayesemu.posterior.posterior import Notes
from bayesemu.validation.validation import scored_of
from benchmarks import checks
from tests.stand_in import Kriging, StandIn, stand_in

BOUNDS = {"x0": (0, 1), "x1": (0, 1)}
X = be.design.latin_hypercube(BOUNDS, 25, seed=3)
Y = checks.noisy(X, 3)


@pytest.mark.parametrize(
    "notes", [{"tuned": True}, {"recalibrated": True}, {"loo_caveat": "Rosy."}]
)
def test_folds_take_the_place_of_leave_one_out_where_it_cannot_tell(
    notes, monkeypatch, tmp_path, capsys
):
    emulator = stand_in(X, np.sin(4 * X["x0"]) + X["x1"] ** 2)
    assert emulator.check().kind == "leave-one-out" and emulator.loo().verdict().conclusive
    assert {*be.compare([emulator, emulator])["validation"]} == {"leave-one-out"}
    monkeypatch.setattr(Kriging, "notes", lambda self: Notes(**notes))
    assert not (emulator.loo().verdict().conclusive or emulator.loo().verdict().passed)
    checked = emulator.check(progress=True)
    assert checked.verdict().conclusive and checked.rmse == emulator.cross_validate(10).rmse
    assert "Refitting 10 folds" in capsys.readouterr().err
    assert {*be.compare([emulator, emulator])["validation"]} == {"refitted"}
    emulator.save(tmp_path / "e.nc")
    with pytest.raises(SystemExit):
        main(["validate", str(tmp_path / "e.nc")])
    assert "Refitted validation on 25 runs" in capsys.readouterr().out


def test_optimism_is_what_refitting_costs_in_log_density_and_fails_errors_that_are_too_large():
    emulator = StandIn(nugget=0.1).fit(X, Y, method="map")
    refitted = emulator.cross_validate(10)
    densities = [each.pointwise["log_density"].mean() for each in (emulator.loo(), refitted)]
    scored = scored_of(refitted)
    assert scored.optimism == pytest.approx(densities[0] - densities[1])
    for size, optimism, fails in ((1.3, 0.5, True), (1.3, 0.1, False), (1.1, 0.5, False)):
        table = scored.predicted.copy()
        table[1] *= float(scored.score("rms_error")) / size
        refitted._scored = replace(scored, predicted=table, optimism=optimism)
        assert ("overfitted" in repr(refitted.verdict())) == fails


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayesemu.EmulatorWarning")
def test_a_point_fit_that_covers_a_quarter_of_new_runs_fails_and_does_not_rank_first():
    point = be.AdaptiveGP().fit(X, Y, method="map")
    new = be.design.sobol(BOUNDS, 128)
    assert point.validate(new, checks.noisy(new, 4)).coverage < 0.5
    assert point.check().verdict().status == "failed"
    plain = be.TProcess().fit(X, Y, method="laplace")
    assert be.compare({"point": point, "plain": plain}).index[0] == "plain"
