import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesemu as be
from bayesemu.cli.flags import in_flags
from bayesemu.data.runs import gather
from bayesemu.emulator.advice import advise
from benchmarks.functions import wavy
from tests import cases, oracles
from tests.cases import RUNS, TIMES, field, inputs, short_of
from tests.conftest import WAVY_DESIGNS
from tests.stand_in import standing_in

pytestmark = pytest.mark.filterwarnings("ignore::bayesemu.EmulatorWarning")
X, NEW = inputs(), inputs(7, 30)
BOTH = pd.concat([X, NEW], ignore_index=True)
ROOT = np.linalg.cholesky(oracles.correlation(BOTH, BOTH, [6, 1]) + 0.01 * np.eye(len(BOTH)))
Y = ROOT @ np.random.default_rng(0).standard_normal(len(BOTH))


def known(variance=1.0):
    fixed = {"lengthscale": [6, 1], "variance": variance, "noise_variance": variance / 100}
    return be.NuggetGP(fixed=fixed | {"beta": 0}).fit(X, Y[:RUNS])


def problems(validation):
    return [finding.problem for finding in validation.verdict().findings]


def test_a_wrong_variance_is_flagged_with_the_coverage():
    for validation in (known(0.1).loo(), known(0.1).validate(NEW, Y[RUNS:])):
        verdict = validation.verdict()
        assert not verdict.passed
        assert f"too narrow: {validation.coverage:.0%} of runs fall inside the 95%" in str(verdict)
    for validation in (known(10).loo(), known(10).validate(NEW, Y[RUNS:])):
        assert validation.verdict().passed and "wider than" in validation.verdict().notes[0]
    assert known().loo().verdict().passed and "No fault" in str(known().loo().verdict())


def test_a_bias_an_outlier_and_a_pattern_are_named():
    emulator = known()
    sd, actual = emulator.predict(NEW).sd.values, Y[RUNS:]
    assert "too low" in str(emulator.validate(NEW, actual + 2 * sd).verdict())
    spiked = actual + 9 * sd * (NEW.index == 105)
    assert "Run 105 is missed" in str(emulator.validate(NEW, spiked).verdict())
    growing = emulator.predict(NEW).mean.values + sd * (NEW["b"] + 1) ** 2 / 4 * (-1) ** NEW.index
    assert "Errors grow with b," in str(emulator.validate(NEW, growing).verdict())


def test_skill_is_against_the_mean_of_the_training_runs():
    validation = known().validate(NEW, Y[RUNS:])
    expected = 1 - validation.rmse**2 / np.mean((Y[RUNS:] - Y[:RUNS].mean()) ** 2)
    assert validation.skill == pytest.approx(expected) and f"skill {expected:.4g}" in repr(
        validation
    )


@pytest.mark.parametrize(
    ("model", "count", "method", "narrow", "uneven"),
    [
        (be.TProcess(), 24, "map", 'method="nuts"', "KernelMixture"),
        (be.KernelMixture(), 24, "nuts", "Add runs", "add runs"),
        (be.KernelMixture(), 60, "nuts", "be.fit", "be.fit"),
        (be.Stack([be.AdaptiveGP()]), 60, "laplace", "Add runs", "add runs"),
        (be.FieldPCA(model=be.LocalGP()), 60, "laplace", "Add runs", "add runs"),
        (be.TProcess(fixed={"nugget": 0}), 60, "nuts", "Free the fixed", "be.fit"),
    ],
)
def test_advice_knows_what_has_been_tried(model, count, method, narrow, uneven):
    advice = advise(model, method, gather(inputs(count=count), np.arange(count)))
    assert narrow in advice.narrow and uneven in advice.uneven


def test_the_command_gives_advice_in_flags_and_can_fail(run):
    known(0.1).save("narrow.nc")
    known().save("sound.nc")
    assert "Leave out --fix" in run("validate narrow.nc").out
    run("validate narrow.nc --strict", 1)
    run("validate sound.nc --strict")
    assert (
        in_flags('Fit with method="nuts", or raise `target_accept`.')
        == "Fit with --method nuts, or raise --target-accept."
    )


@pytest.mark.slow
def test_following_the_advice_helps():
    square, ratios = dict.fromkeys("ab", (0, 1)), []
    new = be.design.sobol(square, 512).values
    for seed in range(4):
        x = be.design.latin_hypercube(square, 40, seed=seed).values
        before = be.TProcess().fit(x, wavy(x), method="map").validate(new, wavy(new))
        assert "be.fit(X, Y)" in str(before.verdict())
        ratios.append(
            be.fit(x, wavy(x)).validate(new, wavy(new)).interval_score / before.interval_score
        )
    assert stats.gmean(ratios) < 0.8


@pytest.mark.slow
@pytest.mark.parametrize("method", ["map", "nuts"])
def test_false_alarms_on_fitted_emulators(method):
    generator, alarms = np.random.default_rng(0), []
    for seed in range(60):
        y = ROOT @ generator.standard_normal(len(BOTH))
        emulator = be.TProcess().fit(X, y[:RUNS], method=method, warmup=100, draws=50, seed=seed)
        checks = emulator.loo(), emulator.validate(NEW, y[RUNS:])
        alarms.append([bool(each.verdict(significance=0.1, seed=seed).findings) for each in checks])
    left_out, tested = np.sum(alarms, axis=0)
    print(f"{method}: {left_out} and {tested} alarms in 60")
    # A point fit's error bars really are too narrow for new runs, so its alarms there are true.
    for count in (left_out, tested)[: 1 + (method == "nuts")]:
        assert stats.binomtest(count, 60, 0.1, "greater").pvalue > 0.01


def test_the_faulty_output_is_named():
    fixed = {"lengthscale": [6, 1], "variance": {"p": 1, "q": 0.05}, "beta": 0}
    model = be.NuggetGP(fixed=fixed | {"noise_variance": {"p": 0.01, "q": 0.0005}})
    verdict = model.fit(X, {"p": Y[:RUNS], "q": Y[:RUNS]}).loo().verdict()
    assert {finding.output for finding in verdict.findings} == {"q"}


def test_noise_is_said_to_have_no_skill():
    noise = np.random.default_rng(0).standard_normal(RUNS)
    emulator = be.TProcess(fixed={"lengthscale": [6, 1], "nugget": 100}).fit(X, noise)
    assert "little skill" in emulator.loo().verdict().notes[0]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["loo", "test"])
@pytest.mark.parametrize("shape", ["scalar", "several", "series"])
def test_false_alarms_come_at_the_stated_rate(kind, shape):
    fixed = {"lengthscale": [6, 1], "nugget": 0.01}
    model, root = be.TProcess(fixed=fixed), np.eye(1 if shape == "scalar" else 3)
    if shape == "series":
        model = be.SeriesGP(time_scale="constant", fixed=fixed | {"rho": 0.8, "variance": 0.36})
        root = np.linalg.cholesky(0.8 ** np.abs(TIMES[:, None] - TIMES))
    generator, alarms = np.random.default_rng(0), 0
    for seed in range(200):
        y = ROOT @ generator.standard_normal((len(BOTH), len(root))) @ root.T
        emulator = model.fit(X, y[:RUNS])
        validation = emulator.loo() if kind == "loo" else emulator.validate(NEW, y[RUNS:])
        alarms += not validation.verdict(significance=0.1, seed=seed).passed
    print(f"{alarms} alarms in 200")
    assert stats.binomtest(alarms, 200, 0.1).pvalue > 0.005


@pytest.fixture(scope="module")
def wavy_verdicts():
    """For each of ten designs, by leave-one-out and on a test set."""
    grid, verdicts = (np.indices((40, 40)).reshape(2, -1).T + 0.5) / 40, []
    for _, design in pd.read_csv(WAVY_DESIGNS, index_col="design").groupby("design"):
        emulator = be.TProcess().fit(design.values, wavy(design.values), draws=250)
        verdicts.append([emulator.loo().verdict(), emulator.validate(grid, wavy(grid)).verdict()])
    return dict(zip(("left out", "tested"), zip(*verdicts, strict=True), strict=True))


def count_findings(verdicts):
    return sum("nonstationary" in [each.problem for each in one.findings] for one in verdicts)


@pytest.mark.slow
@pytest.mark.xdist_group("wavy")
class TestTheWavyFunction:
    @pytest.mark.parametrize(
        "kind", ["left out", pytest.param("tested", marks=short_of("most", "0 of 10"))]
    )
    def test_most_designs_are_found_nonstationary(self, wavy_verdicts, kind):
        assert count_findings(wavy_verdicts[kind]) > 5

    def test_leave_one_out_finds_it_more_often_than_by_chance(self, wavy_verdicts):
        found = count_findings(wavy_verdicts["left out"])
        assert stats.binomtest(found, 10, 0.05, "greater").pvalue < 0.01

    def test_uneven_errors_are_mentioned_even_where_they_do_no_harm(self, wavy_verdicts):
        left_out, tested = (
            sum("error bars do not follow" in str(verdict) for verdict in verdicts)
            for verdicts in wavy_verdicts.values()
        )
        assert tested > 5 and stats.binomtest(left_out, 10, 0.05, "greater").pvalue < 0.01


@pytest.mark.xdist_group("stack")
def test_a_stack_is_not_certified_by_the_runs_that_set_its_widths():
    """New runs are three times as noisy, which nothing in the old ones could show."""
    stack, new = cases.fitted("stack", "laplace"), inputs(3, 60)
    own = stack.loo().verdict()
    assert not own.conclusive and "cannot tell" in str(own) and "error bars hold" not in str(own)
    noisier = cases.scalar(new) + np.random.default_rng(0).normal(0, 0.6, len(new))
    tested = stack.validate(new, noisier).verdict()
    assert tested.conclusive and "narrow" in [finding.problem for finding in tested.findings]


@pytest.mark.xdist_group("stack")
@pytest.mark.parametrize(
    ("factor", "problem"), [(2.0, "too narrow"), (0.5, "wider than they need")]
)
def test_new_runs_show_a_stacks_widths_to_be_wrong_by_a_factor_of_two(factor, problem):
    stack, new = cases.fitted("stack", "laplace"), inputs(3, 60)
    prediction = stack.predict(new)
    drawn = stack.sample(new, 1, seed=0).squeeze(drop=True)
    actual = prediction.mean + factor * (drawn - prediction.mean)
    assert problem in str(stack.validate(new, actual).verdict())


def test_nor_is_a_field_that_corrects_them():
    field = standing_in(cases.field)
    uncorrected = replace(field.model, correct=False).fit(X, field.Y, method="map")
    assert uncorrected.loo().verdict().conclusive and not field.loo().verdict().conclusive


@pytest.mark.parametrize("misses", [(30, -60), (-60, 30)])
def test_of_two_runs_that_are_missed_beyond_rounding_the_worse_is_named(misses):
    X = inputs(0, 200)
    y = np.random.default_rng(0).normal(size=len(X))
    y[[20, 150]] += misses
    fixed = {"lengthscale": [6, 1], "variance": 1e-6, "noise_variance": 1.0, "beta": 0}
    verdict = be.NuggetGP(fixed=fixed).fit(X, y).loo().verdict()
    assert f"Run {X.index[np.abs(y).argmax()]} is missed" in str(verdict)


def test_a_verdict_that_cannot_tell_has_not_passed(run):
    emulator = standing_in(field)
    verdict = emulator.loo().verdict()
    assert verdict.status == "inconclusive" and not verdict.passed and not verdict.findings
    assert [known(size).loo().verdict().status for size in (0.1, 1)] == ["failed", "passed"]
    emulator.save("field.nc")
    run("validate field.nc --strict --json scores.json")
    found = json.loads(Path("scores.json").read_text())
    assert (found["kind"], found["verdict"]["status"]) == ("refitted", "passed")
