"""`be.fit` when it is given no method."""

import warnings
from functools import cache

import numpy as np
import pytest
from scipy import stats

import bayesemu as be
from bayesemu import rules
from bayesemu.choice import default
from bayesemu.choice.guiding import guided_if_as_good
from bayesemu.choice.pilots import fit_each
from bayesemu.data.runs import gather
from bayesemu.distributions.student import StudentT
from bayesemu.emulator.emulator import posterior_of
from bayesemu.inference.arviz_bridge import import_arviz
from bayesemu.inference.options import FitOptions
from bayesemu.posterior.recalibration import widening
from bayesemu.posterior.stacked import StackedPosterior
from bayesemu.posterior.tree import find
from benchmarks.functions import wavy
from tests import cases, oracles
from tests.cases import inputs, new_inputs, scalar, short_of, to_arviz

pytestmark = [
    pytest.mark.xdist_group("default"),
    pytest.mark.filterwarnings("ignore::bayesemu.EmulatorWarning"),
]
X = inputs(count=40)


@pytest.mark.slow
def test_it_samples_where_that_is_cheap_or_asked_for():
    few = be.fit(inputs(), scalar(inputs()))
    assert few.method == "nuts" and "NUTS is cheap" in few.reason and few.convergence.from_chains
    assert be.fit(X, scalar(X), draws=50).method == "nuts"


@pytest.mark.slow
def test_a_few_runs_of_a_series_that_is_longer_than_the_contest_takes():
    long = np.arange(2000, 2120)
    emulator = be.fit(inputs(), cases.series(inputs(), long), draws=50)
    new = inputs(1, 40).clip(*emulator.X.agg(["min", "max"]).values, axis=1)
    assert emulator.validate(new, cases.series(new, long)).coverage > 0.8


@pytest.mark.slow
@pytest.mark.parametrize("simulator", [scalar, cases.several, cases.series, cases.field])
def test_a_saved_default_covers_new_runs_and_opens_in_arviz(simulator, tmp_path):
    be.fit(X, simulator(X)).save(tmp_path / "saved.nc")
    emulator, az = be.load(tmp_path / "saved.nc"), import_arviz()
    assert emulator.method == "laplace" and "`refit` samples" in emulator.reason
    assert "R-hat" not in repr(emulator) and emulator.candidates["chosen"].any()
    assert not emulator.convergence.from_chains
    loo, data = emulator.loo(), to_arviz(emulator)
    assert loo.pareto_k.shape == (40,) and np.isfinite(emulator.log_likelihood)
    new = inputs(1, 200)
    assert emulator.validate(new, simulator(new)).coverage > 0.88
    with warnings.catch_warnings(action="ignore"):
        assert len(az.summary(data, var_names="nugget")) and az.loo(data).se > 0
    assert np.isfinite(emulator.sample(new_inputs(), 2)).all()
    if simulator is scalar:
        be.write_report(emulator, tmp_path / "report.html")
        assert "R-hat" not in (tmp_path / "report.html").read_text()


def drawn_from_a_process(x, seed):
    root = np.linalg.cholesky(oracles.correlation(x, x, [0.3, 0.6]) + 1e-6 * np.eye(len(x)))
    return root @ np.random.default_rng(seed).standard_normal(len(x))


def noisy_and_skewed(x, seed):
    noise = 0.1 * np.random.default_rng(seed).standard_normal(len(x))
    return np.exp(np.sin(5 * x[:, 0]) + x[:, 1] + noise)


def nonstationary(x, _):
    return wavy(x)


@cache
def coverage_of_its_own_stack(simulator):
    covered = []
    for seed in range(16):
        design = be.design.latin_hypercube(dict.fromkeys("ab", (0, 1)), 40, seed=seed)
        x = np.vstack([design, np.random.default_rng([seed, 1]).random((200, 2))])
        y = simulator(x, seed)
        emulator = be.fit(x[:40], y[:40])
        assert isinstance(emulator.model, be.Stack)
        covered.append(emulator.validate(x[40:], y[40:]).coverage)
    return np.mean(covered)


@pytest.mark.slow
@pytest.mark.xdist_group("default coverage")
class TestItsOwnStackOnNewRuns:
    @pytest.mark.parametrize(
        "simulator",
        [
            noisy_and_skewed,
            pytest.param(drawn_from_a_process, marks=short_of(0.95, 0.98)),
            pytest.param(nonstationary, marks=short_of(0.95, 0.899)),
        ],
    )
    def test_coverage_is_nominal(self, simulator):
        # One ensemble's coverage has an sd of about 0.05, so this is two standard errors.
        assert coverage_of_its_own_stack(simulator) == pytest.approx(0.95, abs=0.025)

    @pytest.mark.parametrize("simulator", [drawn_from_a_process, nonstationary])
    def test_the_coverage_that_misses_gets_no_worse(self, simulator):
        assert 0.87 < coverage_of_its_own_stack(simulator) < 0.995


def collapsing(generator):
    x = generator.random((400, 20))
    drive = (x - 0.5) @ np.linspace(1, 0.2, 20)
    return x, 400 * (1 + 0.2 * drive) / (1 + np.exp(-12 * drive)), 200


def one_wild_run(generator):
    x = generator.random((260, 4))
    y = 3 + np.sin(4 * x[:, 0]) + x[:, 1] * x[:, 2]
    y[7] += 30
    return x, y, 60


def two_of_thirty(generator):
    x = generator.random((260, 30))
    return x, 3 + np.sin(5 * x[:, 4]) * (1 + x[:, 17]), 60


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "method"),
    [(collapsing, "map"), (collapsing, "auto"), (one_wild_run, "auto"), (two_of_thirty, "auto")],
)
def test_it_is_never_much_worse_than_the_plain_model(problem, method):
    x, y, count = problem(np.random.default_rng(0))
    chosen = be.fit(x[:count], y[:count], method=method)
    plain = be.TProcess().fit(x[:count], y[:count], method="map")
    ours, theirs = (each.validate(x[count:], y[count:]).rmse for each in (chosen, plain))
    print(problem.__name__, method, ours / theirs)
    assert ours < 1.3 * theirs


@pytest.mark.slow
def test_two_inputs_of_thirty_are_found_from_sixty_runs():
    x = np.random.default_rng(0).random((360, 30))
    y = np.sin(6 * x[:, 0]) * np.cos(3 * x[:, 1]) + x[:, 1]
    validation = be.fit(x[:60], y[:60]).validate(x[60:], y[60:])
    assert validation.rmse < 0.06 * y.std() and validation.coverage > 0.9


@pytest.mark.slow
def test_dense_runs_of_a_smooth_simulator_get_a_smoother_kernel(monkeypatch):
    x = np.random.default_rng(0).random((1400, 3))
    y = np.sin(5 * x[:, 0]) * np.cos(4 * x[:, 1] + 3 * x[:, 2])
    emulator = be.fit(x[:1000], y[:1000])
    monkeypatch.setattr(rules, "SMOOTH_ERROR", 0)
    smooth, rough = (
        each.validate(x[1000:], y[1000:]) for each in (emulator, be.fit(x[:1000], y[:1000]))
    )
    assert emulator.model == be.LocalGP(kernel="squared_exponential")
    assert smooth.rmse < rough.rmse / 2 and smooth.coverage > 0.9


def wide(count, width=5):
    x = np.random.default_rng(0).random((count, width))
    return x, np.abs(x @ np.arange(width) - width) + x[:, 0]


@pytest.mark.parametrize(
    ("count", "width", "networks"),
    [
        (100, 5, [be.DeepEnsemble(steps=1000)]),
        (129, 5, [be.DeepEnsemble()]),
        (99, 5, []),
        (100, 4, []),
        (900, 5, [be.DeepEnsemble()]),
    ],
)
def test_networks_are_tried_on_enough_runs_and_inputs(count, width, networks):
    stack = default.stack_for(gather(*wide(count, width)), be.TProcess())
    assert [each for each in stack.models if isinstance(each, be.DeepEnsemble)] == networks


@pytest.mark.slow
def test_networks_that_clearly_win_spare_the_other_local_models():
    x, y = wide(900)
    rough = {"lengthscale": 0.02, "warp": 0, "variance_slope": 0, "fine_stretch": 1}
    poor = be.LocalGP(neighbours=8, fixed=rough)
    stack = be.Stack([cases.SMALL_NETWORKS, poor, be.LocalGP(extra="ridge")])
    (posterior,) = find(posterior_of(stack.fit(x, y, method="laplace")), StackedPosterior).values()
    assert posterior.weights[0] > 0.9 and [*np.isnan(posterior.scores)] == [False, False, True]


@pytest.mark.slow
def test_further_starts_find_the_mode_of_an_input_that_numbers_classes():
    generator = np.random.default_rng(2)
    x = generator.random((596, 4))
    x[:, 3] = classes = generator.integers(1, 7, len(x))
    size, phase = generator.normal(size=(2, 7))[:, classes]
    y = size * np.sin(4 * x[:, 0] + phase) + phase * x[:, 1] ** 2 + 0.3 * x[:, 2]
    one, usual = (
        be.fit(x[:96], y[:96], starts=each).validate(x[96:], y[96:]) for each in (1, None)
    )
    assert usual.interval_score < 0.7 * one.interval_score


@pytest.mark.slow
@pytest.mark.parametrize("alike", [True, False])
def test_pilots_guide_only_outputs_that_are_like_them(alike, monkeypatch):
    monkeypatch.setattr(rules, "LEAST_RUNS_FOR_RACE", 40)
    monkeypatch.setattr(rules, "WARM_EVALUATIONS", 3)
    generator = np.random.default_rng(0)
    x = generator.random((48, 4))
    used = np.arange(32) % (1 if alike else 4)
    y = np.sin(7 * x[:, used] + generator.random(32)) + 0.02 * generator.standard_normal((48, 32))
    stack = be.Stack([be.TProcess(fixed={"lengthscale": 0.01}), be.TProcess(trend="constant")])
    options = FitOptions("laplace", starts=1)
    pieces = [piece for _, piece in gather(x, y).split(())]
    pilots = fit_each(stack, pieces[:8], options)
    model, _, start = guided_if_as_good(stack, pilots, options)
    assert model.models == stack.models[alike:] and bool(start.guesses) == alike
    if alike:
        assert start.guesses[0]["lengthscale"][0] < start.guesses[0]["lengthscale"][1:].min() / 5


def test_a_few_wild_runs_hardly_widen_the_error_bars():
    errors = stats.norm.ppf((np.arange(1000) + 0.5) / 1000)[:, None]
    standard, cell = StudentT(0 * errors, 1 + 0 * errors, np.inf), np.zeros(1, int)
    assert widening(standard, 1.5 * errors, cell) == pytest.approx(1.5, rel=0.01)
    wild = np.where(np.arange(1000)[:, None] % 100, errors, 50.0)
    expected = np.sqrt(0.99 / (1 - 0.01 * 4**2))  # Each counts as four sds.
    assert widening(standard, wild, cell) == pytest.approx(expected, rel=0.02)
