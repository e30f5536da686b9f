"""What is particular to `DeepEnsemble`. The contract tests have the rest."""

from dataclasses import replace
from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
from numpyro import handlers
from numpyro.infer.util import log_density
from scipy import special, stats
from scipy.spatial.distance import cdist

import bayesemu as be
from bayesemu.emulator.emulator import posterior_of
from bayesemu.zoo.deep_ensemble import ensemble, model, network
from tests import oracles
from tests.cases import (
    SMALL_NETWORKS,
    field,
    fitted,
    inputs,
    new_inputs,
    scalar,
    series,
    several,
    slopes,
    with_levels,
)

pytestmark = [
    pytest.mark.xdist_group("deep-ensemble"),
    pytest.mark.filterwarnings("ignore:Extrapolating"),
]


def forward(weights, x):
    units = scaled = x * weights["relevance"]
    for name in sorted(name for name in weights if name.startswith("hidden")):
        units = units @ weights[name][:-1] + weights[name][-1]
        units *= special.expit(units)
    return np.column_stack([units, scaled, np.ones(len(x))]) @ weights["last"]


def test_the_numpyro_function_has_the_density_of_its_card(float64):
    generator = np.random.default_rng(0)
    architecture = network.Architecture(features=3, width=4, depth=2, cells=2)
    shapes = architecture.shapes()
    matrices = {name: generator.standard_normal(shape) for name, shape in shapes.items()}
    weights = matrices | {"relevance": generator.random(3)}
    x, y = generator.standard_normal((5, 3)), generator.standard_normal((5, 2))
    y[0, 0] = np.nan
    values = weights | {"y_log_noise": np.array([-1.0, 0.5])}
    found = log_density(
        network.network, (network.Examples(x, y, None), 50, architecture), {}, values
    )
    scale = 0.02 + np.exp(values["y_log_noise"])
    expected = 50 / y.size * np.nansum(stats.t.logpdf(y, 20, forward(weights, x), scale))
    expected += 50 / y.size * stats.norm.logpdf(values["y_log_noise"], 0, 10).sum()
    expected += stats.laplace.logpdf(weights["relevance"], 0, 1 / (0.01 * 50)).sum()
    expected += sum(stats.norm.logpdf(each).sum() for each in matrices.values())
    assert found[0] == pytest.approx(expected)


@cache
def parts():
    """The first output's emulator, what its file holds, and each network's predictions."""
    emulator = fitted("deep-ensemble")
    tree = posterior_of(emulator).to_tree()[0]
    saved = tree["ensemble"]
    features = ensemble.Ensemble.from_tree(saved).encoder

    def predictions(x):
        each = [
            forward({name: own[at] for name, own in saved["weights"].items()}, features(x))[:, 0]
            for at in np.ndindex(4, 3)
        ]
        return saved["centre"] + saved["scale"] * np.reshape(each, (4, 3, -1))

    return emulator, tree, lambda x: features(x) * tree["kriging"]["metric"], predictions


def kriged(scaled, nugget, residuals):
    """The last point given the others."""
    matrix = oracles.correlation(scaled, scaled, 1.0, "matern32") + nugget * np.eye(len(scaled))
    return oracles.krige(matrix, None, residuals, np.zeros(len(scaled)))[0].item()


def test_networks_are_traced_unseen_by_any_other_model(monkeypatch):
    """A stack compiles its members in threads, which share NumPyro's handlers."""
    monkeypatch.setenv("BAYESEMU_CACHE", "off")
    examples = network.Examples(np.zeros((4, 1), "f"), np.zeros((4, 1), "f"), None)
    train = partial(network.trained, examples, np.arange(4), network.Architecture(1, 2, 1, 1), 1)
    with handlers.trace() as other:
        weights = train(np.random.default_rng(0))
    assert not other and np.isfinite(weights["last"]).all()


@pytest.mark.slow
def test_the_mean_is_that_of_the_networks_and_their_kriged_residuals():
    emulator, tree, scaled, predictions = parts()
    x, y, new = emulator.X.values, emulator.Y.values[:, 0], new_inputs().values[:1]
    residuals = y - predictions(x).mean(axis=(0, 1))
    correction = kriged(scaled(np.vstack([x, new])), tree["kriging"]["nugget"], residuals)
    expected = predictions(new).mean() + correction
    assert emulator.predict(new).mean[0, 0] == pytest.approx(expected, rel=1e-9)
    assert cdist(*[predictions(new).reshape(12, 1)] * 2).max() > 0


@pytest.mark.slow
def test_a_run_is_left_out_of_the_training_and_of_the_kriging():
    emulator, tree, scaled, predictions = parts()
    x, y = emulator.X.values, emulator.Y.values[:, 0]
    for run, fold in enumerate(tree["folds"]):
        order = [*np.delete(np.arange(len(x)), run), run]
        own = predictions(x[order])[fold].mean(axis=0)
        correction = kriged(scaled(x[order]), tree["kriging"]["nugget"], (y[order] - own)[:-1])
        assert emulator.loo().pointwise["mean"][run, 0] == pytest.approx(own[-1] + correction)


@pytest.mark.slow
def test_networks_never_see_their_own_fold():
    """Swapping two outputs within one fold keeps their scaling, so its networks cannot tell."""
    emulator, tree, *_ = parts()
    Y = emulator.Y.copy()
    pair = np.flatnonzero(tree["folds"] == 1)[:2]
    Y[pair] = Y.values[pair[::-1]]
    again = posterior_of(emulator.model.fit(emulator.X, Y, method="map")).to_tree()[0]
    before, after = (each["ensemble"]["weights"]["last"] for each in (tree, again))
    assert [np.array_equal(*each) for each in zip(before, after, strict=True)] == [0, 1, 0, 0]


@pytest.mark.slow
@pytest.mark.parametrize(("shared", "trainings"), [(True, 1), (False, 2)])
def test_outputs_share_their_networks(shared, trainings, monkeypatch):
    widths, train = [], ensemble._train
    monkeypatch.setattr(ensemble, "_train", lambda *each: widths.append(1) or train(*each))
    Y = several(inputs(7))
    Y.iloc[3, 0] = np.nan
    with pytest.warns(be.EmulatorWarning, match="Each output keeps the runs that it has"):
        emulator = replace(SMALL_NETWORKS, shared=shared).fit(inputs(7), Y, method="map")
    assert len(widths) == trainings and emulator.predict(new_inputs()).mean.notnull().all()


@pytest.mark.slow
@pytest.mark.parametrize("simulator", [series, field])
def test_times_and_cells_share_networks_and_err_together(simulator):
    X, new = inputs(), inputs(5)
    emulator = SMALL_NETWORKS.fit(X, simulator(X), method="map")
    validation = emulator.validate(new, simulator(new))
    assert validation.rmse < 0.25 * np.sqrt(simulator(new).var("run").mean())
    assert validation.coverage > 0.85
    covariance = emulator.covariance(new_inputs(2))
    draws = emulator.sample(new_inputs(2), 40_000).values.reshape(40_000, -1)
    sd = np.sqrt(covariance.diagonal())
    np.testing.assert_allclose((np.cov(draws.T) - covariance) / np.outer(sd, sd), 0, atol=0.04)
    assert abs(np.corrcoef(draws.T)[0, 1]) > 0.3


@pytest.mark.slow
def test_levels_need_no_order():
    X = with_levels(inputs(count=48))
    X["b"] = X["b"].cat.rename_categories(["low", "high", "middle"])

    def simulator(X):
        return np.sin(X["a"] / 4) + X["b"].map({"low": 0, "high": 5, "middle": -3}).astype(float)

    emulator = SMALL_NETWORKS.fit(X[:32], simulator(X[:32]), method="map")
    assert emulator.validate(X[32:], simulator(X[32:])).rmse < 0.2
    assert [*emulator.gradient(X[32:34]).mean["input"]] == ["a"]


@pytest.mark.slow
def test_its_own_error_bars_grow_away_from_the_runs_and_shrink_at_a_new_one():
    X = inputs()
    emulator = SMALL_NETWORKS.fit(X, scalar(X), method="map", widen_beyond=False)
    away = pd.DataFrame({"a": [20.0, 35, 60], "b": 0.5}, [1, 2, 3])
    sd = emulator.predict(away, noise=False).sd
    assert sd[0] < sd[1] < sd[2]
    updated = emulator.update(away[2:], scalar(away[2:])).predict(away[2:], noise=False)
    before = emulator.predict(away[2:]).mean
    assert updated.sd < sd[2] and abs(updated.mean - scalar(away[2:])) < abs(
        before - scalar(away[2:])
    )


@pytest.mark.slow
def test_gradients_train_the_networks():
    X, new = inputs(count=12), new_inputs(9)
    errors = [
        SMALL_NETWORKS.fit(X, scalar(X), gradients=each, method="map").gradient(new).mean
        - slopes(new).values
        for each in (slopes(X), None)
    ]
    assert (errors[0] ** 2).mean() < (errors[1] ** 2).mean() / 2


@pytest.mark.slow
def test_runs_beyond_the_anchors_are_held_out_too(monkeypatch):
    monkeypatch.setattr(model, "MOST_ANCHORS", 16)
    X, new = inputs(count=48), inputs(5, 64)
    emulator = SMALL_NETWORKS.fit(X, scalar(X), method="map")
    assert emulator.loo().rmse == pytest.approx(emulator.validate(new, scalar(new)).rmse, rel=0.5)


def test_too_few_runs_and_bad_options_are_refused():
    with pytest.raises(be.InputError, match="needs at least 10 runs, and 9 are usable"):
        be.DeepEnsemble().fit(inputs(count=9), scalar(inputs(count=9)))
    with pytest.raises(be.InputError, match="networks must be"):
        be.DeepEnsemble(networks=1)
