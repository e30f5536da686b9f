"""A whole study in two waves, from the shell alone."""

from pathlib import Path

import pandas as pd
import pytest

import bayesemu as be
from tests.cases import short_of

pytestmark = pytest.mark.slow
TRUTH = {"q10": 2.0, "diffusivity": 1.5, "sensitivity": 3.0, "aerosol_scale": 0.8}
BOUNDS = [f"{name}={low}:{high}" for name, (low, high) in be.simulators.CLIMATE_BOUNDS.items()]


def test_two_waves_shrink_the_space_and_keep_the_truth(run, request):
    pd.DataFrame([TRUTH]).to_csv("truth.csv", index=False)
    run("simulate truth.csv -o actual.csv")
    seen = pd.read_csv("actual.csv").query("output != 'co2' and time % 5 == 0").drop(columns="run")
    seen["sd"] = seen["output"].map({"temperature": 0.05, "ocean_heat": 1.0})
    # No noise is added: each wave loses one truth in 40 to it, a rate that test_matching checks.
    seen.to_csv("seen.csv", index=False)

    fit, bounds = (
        "--output-columns temperature,ocean_heat --model series-gp --method laplace",
        " -b ".join(["", *BOUNDS]),
    )
    run(f"design {' '.join(BOUNDS)} -n 24 -o in1.csv")
    run("simulate in1.csv -o out1.csv")
    run(f"fit in1.csv out1.csv -o wave1.nc {fit}")
    assert "skill" in run("validate wave1.nc").out
    assert (
        "62 observations"
        in run(f"match wave1.nc seen.csv {bounds} --save match1.nc --next-runs 24 -o in2.csv").out
    )
    run("simulate in2.csv -o out2.csv")
    assert "48 runs" in run(f"fit in1.csv out1.csv in2.csv out2.csv -o wave2.nc {fit}").out
    assert (
        "2 waves"
        in run(
            "match wave2.nc seen.csv --previous match1.nc --save match2.nc --report match.html"
        ).out
    )
    first, second = be.load("match1.nc"), be.load("match2.nc")
    print(first, second, sep="\n")
    assert second.fraction < 0.7 * first.fraction < 0.15
    assert first.allows(second.points).all() and second.allows(TRUTH).all()

    printed = run(
        f"calibrate wave2.nc seen.csv {bounds} -o draws.csv --draws 300 --plot pairs.png --report "
        "fit.html"
    ).out
    draws = pd.read_csv("draws.csv")[[*TRUTH]]
    # Sensitivity trades off against aerosols, but the ocean's heat pins this. The prior's is 0.87.
    assert "R-hat" in printed and draws["diffusivity"].std() < 0.87 / 3
    assert (
        (draws.quantile(0.005) < [*TRUTH.values()]) & (draws.quantile(0.995) > [*TRUTH.values()])
    ).all()
    run(f"sensitivity wave2.nc {bounds} --samples 512 -o indices.csv --plot indices.png")
    last = (
        pd.read_csv("indices.csv")
        .query("output == 'temperature' and time == 2000")
        .set_index("input")
    )
    assert last["total"].idxmin() == "q10"
    assert all(
        Path(name).stat().st_size > 10_000 for name in ("match.html", "fit.html", "pairs.png")
    )
    assert "holds a match" in run("validate match1.nc", 2).err

    # The mark comes last, so that it excuses nothing above.
    request.applymarker(short_of("an sd of 0.5 for the sensitivity", 1.32))
    assert draws["sensitivity"].std() < 0.5
