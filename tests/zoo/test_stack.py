from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import xarray as xr
from scipy import optimize

import bayesemu as be
from bayesemu import rules
from bayesemu.data.runs import gather
from bayesemu.distributions.student import StudentT
from bayesemu.distributions.student_mixture import over_draws
from bayesemu.distributions.transform import IDENTITY
from bayesemu.emulator.fitting import bind
from bayesemu.emulator.process_model import ProcessBinding
from bayesemu.fits.algebra import Algebra
from bayesemu.fits.folds import mode_without
from bayesemu.inference.options import FitOptions
from bayesemu.runtime import float64
from bayesemu.zoo.stack import weighing
from tests import cases
from tests.cases import fitted, inputs, new_inputs, scalar, to_arviz

pytestmark = pytest.mark.xdist_group("stack")
X, NEW = inputs(), new_inputs()
Y = scalar(X)


def test_it_is_the_mixture_of_its_members():
    emulator = fitted("stack")
    weights, members = emulator.weights.values, emulator.members
    assert len(members) == 2 and weights.sum() == pytest.approx(1)
    upper = emulator.predict(NEW).quantile(0.9)
    each = [member.validate(NEW, upper).pointwise for member in members]
    np.testing.assert_allclose(weights @ [one["probability"] for one in each], 0.9, atol=1e-8)
    np.testing.assert_allclose(weights @ [one["mean"] for one in each], emulator.predict(NEW).mean)
    xr.testing.assert_identical(emulator.parameters, members[weights.argmax()].parameters)


def test_a_run_that_is_held_out_has_no_say_in_the_parameters():
    """Masking runs, which compiles nothing, is the same as deleting them."""
    model, folds = (
        be.TProcess(priors={"lengthscale": cases.dist.LogNormal(2.0, 2.0)}),
        np.arange(24) % 2,
    )
    with float64():
        held_out = bind(model, gather(X, Y)).cross_validated(FitOptions("map"), folds)[1]
    found = held_out.moments()[0][folds == 1, 0]
    without = model.fit(X[folds == 0], Y[folds == 0], method="laplace").parameters
    mode = {name: np.exp(np.log(each).mean(("chain", "draw"))) for name, each in without.items()}
    expected = be.TProcess(fixed=mode).fit(X, Y).loo().pointwise["mean"][folds == 1]
    tuned = model.fit(X, Y, method="map").loo().pointwise["mean"][folds == 1]
    assert np.abs(found - expected).mean() < np.abs(tuned - expected).mean() / 4


@pytest.mark.parametrize("most_masked", [100, 10], ids=["masked", "taken out"])
def test_the_outputs_of_a_fold_cannot_move_its_mode(most_masked, monkeypatch):
    monkeypatch.setattr(rules, "MOST_MASKED", most_masked)
    held = np.arange(len(X)) % 4 == 0

    def mode(y):
        binding = bind(be.TProcess(), gather(X, y))
        return np.hstack([*mode_without(Algebra(binding.runs, binding.setup), held, 1).values()])

    with float64():
        np.testing.assert_allclose(mode(Y + 5 * held * np.cos(X["a"])), mode(Y), rtol=1e-6)
        assert not np.allclose(mode(Y + 5 * ~held * np.cos(X["a"])), mode(Y), rtol=0.1)


def test_of_many_runs_the_first_fold_drops_hopeless_members(monkeypatch):
    x = inputs(count=rules.LEAST_RUNS_FOR_RACE)
    useless = be.TProcess(fixed={"lengthscale": 1e-3, "nugget": 1})
    model = be.Stack([useless, be.TProcess(fixed={"lengthscale": [20, 3], "nugget": 1e-3})])
    fits = []
    fit = ProcessBinding.fit
    monkeypatch.setattr(
        ProcessBinding, "fit", lambda self, options: fits.append(self.model) or fit(self, options)
    )
    emulator = model.fit(x, scalar(x), method="map")
    assert fits == [member.model for member in emulator.members] == [model.models[1]]


def test_a_member_is_hopeless_only_if_it_is_clearly_behind_one_without_a_transform():
    noise = np.random.default_rng(0).normal(size=(4, 1, 50, 1))
    errors = noise * np.array([1, 1.05, 3, 0.1])[:, None, None, None]
    held_out = [
        over_draws(StudentT(each, each.var() + 0 * each, np.inf), IDENTITY) for each in errors
    ]
    y = 1e-9 * noise[0, 0]
    safe = np.array([True, True, True, False])
    assert list(weighing.hopeless(held_out, y, safe)) == [False, False, True, False]
    assert list(weighing.hopeless(held_out, y, safe | True)) == [True, True, True, False]
    assert list(weighing.hopeless(held_out, y, safe, most=2)).count(False) == 2


def test_the_weights_maximise_the_mixtures_density():
    densities = np.random.default_rng(0).normal(size=(2, 200, 1)) + np.array([[[0.2]], [[0]]])

    def loss(weight):
        mixed = np.log(weight * np.exp(densities[0]) + (1 - weight) * np.exp(densities[1])).sum()
        return -mixed - rules.PRIOR_RUNS * np.log(weight * (1 - weight))

    best = optimize.minimize_scalar(loss, bounds=(0.01, 0.99)).x
    errors = np.ones_like(densities)
    np.testing.assert_allclose(weighing.weights_of(densities, errors), [best, 1 - best], atol=1e-3)
    assert list(weighing.weights_of(densities, errors * [[[3]], [[1]]])) == [0, 1]
    # Errors that cancel spoil nothing.
    assert weighing.weights_of(densities, errors * [[[-1.5]], [[1]]]).all()
    assert list(weighing.weights_of(densities - [[[9]], [[0]]], errors)) == [0, 1]


def test_members_that_are_useless_or_cannot_be_fitted_are_dropped(tmp_path):
    useless = be.TProcess(fixed={"lengthscale": 1e-3, "nugget": 1})
    model = be.Stack([useless, be.TProcess(transform="log"), be.TProcess()])
    emulator = model.fit(X, Y - 52, method="map")
    assert [each.model for each in emulator.members] == [be.TProcess()]
    emulator.save(tmp_path / "saved.nc")
    xr.testing.assert_identical(be.load(tmp_path / "saved.nc").weights, emulator.weights)


def test_error_bars_that_are_too_narrow_are_widened():
    fixed = {"lengthscale": [9, 2], "variance": 2, "noise_variance": 0.01}
    sure, covered = be.NuggetGP(fixed=fixed), []
    for seed in range(8):  # One ensemble of 24 runs sets a width only roughly.
        x = inputs(seed, 224)
        x[24:] = x[24:].clip(x[:24].min(), x[:24].max(), axis=1)
        y = 3 * sure.simulate(x, seed=seed)
        fits = [each.fit(x[:24], y[:24]) for each in (sure, be.Stack([sure]))]
        covered.append([each.validate(x[24:], y[24:]).coverage for each in fits])
    plain, stacked = np.mean(covered, axis=0)
    assert plain < 0.8 and stacked > 0.9


OTHER_KINDS = {
    "series": ([be.SeriesGP(), be.FieldPCA(components=3)], cases.series),
    "joint": ([be.MatrixT(), be.Multivator()], cases.several),
    "apart": ([be.TProcess(), be.AdaptiveGP()], cases.several),
}


@cache
def stack_of(kind):
    models, simulator = OTHER_KINDS[kind]
    return be.Stack(models).fit(X, simulator(X), method="laplace")


@pytest.mark.slow
@pytest.mark.xdist_group("other members")
@pytest.mark.parametrize("kind", OTHER_KINDS)
def test_other_kinds_of_members(kind, tmp_path):
    emulator = stack_of(kind)
    emulator.save(tmp_path / "saved.nc")
    loaded = be.load(tmp_path / "saved.nc")
    xr.testing.assert_identical(*(each.predict(NEW).to_dataset() for each in (loaded, emulator)))
    np.testing.assert_allclose(loaded.weights.sum("member"), 1)
    assert to_arviz(loaded).posterior_predictive["y"].notnull().all()


@pytest.mark.slow
@pytest.mark.xdist_group("other members")
@pytest.mark.parametrize(
    "kind", ["series", "joint", pytest.param("apart", marks=cases.short_of(0.85, 0.795))]
)
def test_other_kinds_of_members_cover_new_runs(kind):
    new = inputs(9, 100).clip(X.min(), X.max(), axis=1)
    assert stack_of(kind).validate(new, OTHER_KINDS[kind][1](new)).coverage > 0.85


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: be.Stack([]), "a list of models"),
        (lambda: be.Stack(be.TProcess()), "a list of models"),
        (lambda: replace(cases.CASES["stack"].model, folds=1), "at least 2"),
        (lambda: be.Stack([be.TProcess(), be.SeriesGP()]).fit(X, cases.series(X)), "Use one kind"),
        (lambda: be.Stack([be.TProcess(transform="log")]).fit(X, -Y), "needs positive"),
    ],
)
def test_mistakes(mistake, message):
    with pytest.raises(be.InputError, match=message):
        mistake()


def test_a_member_whose_trend_leaves_too_few_runs_to_judge_it_is_left_out():
    few = X[:6]
    emulator = be.Stack([be.TProcess(), be.TProcess(trend="constant")]).fit(
        few, cases.scalar(few), method="map"
    )
    assert [member.model.trend for member in emulator.members] == ["constant"]
    with pytest.raises(be.InputError, match="one of 6 runs held out, too few remain"):
        be.Stack([be.TProcess()]).fit(few, cases.scalar(few), method="map")
