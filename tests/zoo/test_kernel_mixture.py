import warnings
from functools import cache

import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpyro.infer.util import log_density
from scipy import special, stats

import bayesemu as be
from bayesemu.data.runs import gather
from bayesemu.inference.arviz_bridge import import_arviz
from bayesemu.inference.options import FitOptions
from bayesemu.kernels.blend import Blend
from bayesemu.zoo.kernel_mixture import error_mixture
from benchmarks.functions import FUNCTIONS, wavy
from tests import cases, helpers, oracles
from tests.cases import RUNS, inputs, new_inputs, scalar
from tests.conftest import WAVY_DESIGNS

pytestmark = [
    pytest.mark.xdist_group("kernel-mixture"),
    pytest.mark.filterwarnings("ignore:Extrapolating"),
]
X, NEW = inputs(), new_inputs()
FIXED = {
    "lengthscale": np.array([[9, 2], [3, 1]]),
    "variance": np.array([4, 9]),
    "noise_variance": np.array([0.01, 0.3]),
}
GIVEN = {"mixing": np.array([[0, 0, 0], [0.5, 3, -1]]), "beta": [50, 0, 0]}
SQUARE = {"a": (0, 1), "b": (0, 1)}


def terms_of(x):
    return oracles.linear((x - (X.min() + X.max()).values / 2) / np.ptp(X.values, axis=0) * 2)


def dense(x, values):
    weights = special.softmax(terms_of(x) @ GIVEN["mixing"].T, axis=1)
    each = zip(weights.T, values[:4].reshape(2, 2), values[4:6], strict=True)
    matrix = sum(
        np.outer(w, w) * size * oracles.correlation(x, x, scale) for w, scale, size in each
    )
    return matrix + np.diag(values[6:][weights.argmax(axis=1)])


def test_against_dense_algebra():
    def likelihood(values):
        return stats.multivariate_normal(np.full(RUNS, 50), dense(X.values, values)).logpdf(
            scalar(X)
        )

    values = helpers.flat(FIXED)
    emulator = be.KernelMixture(regions=2, fixed=FIXED | GIVEN).fit(X, scalar(X))
    assert emulator.log_likelihood == pytest.approx(likelihood(values))
    matrix = dense(np.vstack([X, NEW]), values)
    mean, covariance = oracles.krige(matrix, None, scalar(X).values, np.full(RUNS + 3, 50))
    np.testing.assert_allclose(emulator.predict(NEW).mean, mean, rtol=1e-9)
    np.testing.assert_allclose(emulator.covariance(NEW), covariance, atol=1e-9)
    slopes = helpers.likelihood_gradient(
        be.KernelMixture(regions=2, fixed=GIVEN), X, scalar(X), FIXED
    )
    np.testing.assert_allclose(slopes, oracles.gradient(likelihood, values), rtol=1e-5)
    precision = np.linalg.inv(matrix[:RUNS, :RUNS])
    errors = precision @ (scalar(X) - 50) / np.sqrt(precision.diagonal())
    np.testing.assert_allclose(emulator.loo().errors, errors, rtol=1e-7)

    draws = [emulator.model.simulate(X, seed=seed) - 50 for seed in range(100)]
    assert np.mean([each.values @ precision @ each.values for each in draws]) == pytest.approx(
        RUNS, abs=2.5
    )


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(
    arrays(float, (3, 3), elements=st.floats(-5, 5)),
    arrays(float, (20, 3), elements=st.floats(-9, 9)),
)
def test_the_kernel_is_positive_semi_definite(logs, logits):
    points = np.hstack([np.random.default_rng(0).random((20, 2)), special.softmax(logits, axis=1)])
    regions = [np.exp(each[2]) * be.kernels.Matern52(np.exp(each[:2])) for each in logs]
    with jax.enable_x64(True):
        matrix = np.asarray(Blend(regions)(points, points))
    assert np.linalg.eigvalsh(matrix)[0] > -1e-11 * matrix.max()


@pytest.mark.parametrize("own", [False, True])
def test_the_error_model_is_the_papers_or_has_a_users_priors(own, float64):
    generator = np.random.default_rng(0)
    terms, errors = terms_of(X.values), generator.normal(size=RUNS)
    mixing, log_sd = generator.normal(size=(4, 3)), np.array([-1.5, 0.2, 7, 15])
    given = {"mixing": dist.Laplace(1.0, 2.0), "error_sd": dist.Gamma(2.0, 3.0)} if own else {}
    priors = error_mixture.ErrorPriors(gather(X, errors), pd.Index(["1", "a", "b"]), given)
    used = np.arange(4) < 2
    model = error_mixture.ErrorMixture(terms, errors, used, priors.mixing(4), priors.error_sd())
    found = jax.jit(lambda at: log_density(model, (), {}, at)[0])(
        {"mixing": mixing, "log_sd": log_sd}
    )
    weights = special.softmax(terms @ mixing[:2].T, axis=1)
    likelihood = np.log(
        (weights * stats.norm.pdf(errors[:, None], scale=np.exp(log_sd[:2]))).sum(axis=1)
    )
    lowered = log_sd - [0, 0, 8, 16]
    prior = stats.norm.logpdf(mixing, 0, 5).sum() + stats.norm.logpdf(lowered, -1).sum()
    if own:
        of_sd = stats.gamma.logpdf(np.exp(lowered), 2, scale=1 / 3) + lowered
        prior = stats.laplace.logpdf(mixing, 1, 2).sum() + of_sd.sum()
    assert found == pytest.approx(likelihood.sum() + prior)


@pytest.mark.slow
def test_a_users_priors_decide_the_regions_where_they_are_strong():
    slopes = np.array([[0.0, 0], [3, -1]])
    priors = {"mixing": dist.Normal(slopes, 0.001), "error_sd": dist.LogNormal(1.0, 0.001)}
    model = be.KernelMixture(regions=2, intercept=False, mixing_method="map", priors=priors)
    with warnings.catch_warnings(action="ignore", category=be.EmulatorWarning):
        found = model.fit(X, cases.scalar(X), method="map").stages()["errors"].posterior
    np.testing.assert_allclose(found["mixing"][0, 0], slopes, atol=0.01)
    np.testing.assert_allclose(found["error_sd"][0, 0], np.e, rtol=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"priors": {"error_sd": dist.Uniform(0.0, 5.0)}}, "allow every positive value"),
        ({"priors": {"error_sd": dist.LogNormal(np.zeros(2), 1.0)}}, "share one prior"),
        ({"fixed": {"error_sd": 1.0}}, "Fix `mixing` instead"),
        ({"fixed": {"mixing": 0.0}, "priors": {"mixing": dist.Normal()}}, "would have no effect"),
    ],
)
def test_priors_that_cannot_act_are_refused(options, message):
    with pytest.raises(be.InputError, match=message):
        be.KernelMixture(regions=2, **options)


@cache
def rough_corner():
    x = be.design.latin_hypercube(SQUARE, RUNS)
    return be.KernelMixture().fit(x, wavy(x.values), method="map")


@pytest.mark.slow
def test_the_stages_and_their_waic(tmp_path):
    emulator, az = rough_corner(), import_arviz()
    with pytest.warns(be.EmulatorWarning, match="point fit|optimistic"):
        stages, table = emulator.stages(), emulator.waic
    assert list(table.index) == [1, 2, 3, 4] and list(table.index[table["chosen"]]) == [2]
    assert set(stages) == {"stationary", "errors", "final"} and "2 regions" in repr(emulator)
    mixture = stages["errors"].posterior
    assert (mixture["error_sd"].diff("region") > 0).all()
    assert az.rhat(mixture["error_sd"].to_dataset())["error_sd"].max() < 1.01

    # The weights are the mean of the softmax, and not the softmax of the mean.
    x = emulator.X
    scaled = oracles.linear((2 * x - x.min() - x.max()) / (x.max() - x.min()))
    expected = special.softmax(mixture["mixing"].values @ scaled.T, axis=2).mean(axis=(0, 1)).T
    np.testing.assert_allclose(emulator.region_weights(x), expected, atol=0.06)
    assert emulator.region_weights([0.05, 0.05]).sel(region=2) > 0.9

    emulator.save(tmp_path / "saved.nc")
    loaded = be.load(tmp_path / "saved.nc")
    pd.testing.assert_frame_equal(loaded.waic, table)
    with pytest.warns(be.EmulatorWarning, match="point fit|optimistic"):
        again = loaded.stages()["errors"].posterior
    np.testing.assert_array_equal(again["mixing"], mixture["mixing"])


@pytest.mark.slow
def test_waic_agrees_with_arviz():
    az, x = import_arviz(), rough_corner().X
    if not hasattr(az, "waic"):
        pytest.skip("ArviZ 1.x has no WAIC")
    emulator = be.KernelMixture(regions=2, intercept=True).fit(x, wavy(x.values), method="map")
    with warnings.catch_warnings(action="ignore"):
        theirs = az.waic(emulator.stages()["errors"], scale="deviance")
    np.testing.assert_allclose(
        emulator.waic.loc[2, ["waic", "waic_se"]].astype(float), [theirs.elpd_waic, theirs.se]
    )


def test_the_two_rules_and_the_search_beyond_four(monkeypatch, float64):
    waic = np.array([162.04, 81.42, 58.79, 58.62])  # The paper's table 3.
    assert [error_mixture.choose(waic, rule) for rule in ("largest_drop", "lowest")] == [1, 3]
    assert error_mixture.choose(np.array([60, 59.5, 61]), "lowest") == 0

    scores = [*waic, 50, 51, 0]
    monkeypatch.setattr(
        error_mixture,
        "fit_regions",
        lambda *given: error_mixture.Regions.given(np.zeros((given[2], 1))),
    )
    monkeypatch.setattr(
        error_mixture.Regions, "waic_shares", lambda own, *_: [scores[own.count - 1]]
    )
    regions, tried = error_mixture.search(None, None, "auto", "lowest", None, FitOptions())
    assert regions.count == 5 and list(tried["regions"]) == [1, 2, 3, 4, 5, 6]


@pytest.mark.slow
def test_one_region_falls_back_and_says_so():
    y = be.NuggetGP().simulate(X, {"lengthscale": [8, 1.5], "noise_variance": 0.01})
    with pytest.warns(be.EmulatorWarning, match="one region, so the stationary emulator"):
        emulator = be.KernelMixture().fit(X, y, method="map")
    plain = be.KernelMixture(regions=1).fit(X, y, method="map")
    np.testing.assert_array_equal(emulator.predict(NEW).sd, plain.predict(NEW).sd)
    assert "stationary" in repr(emulator) and "optimistic" not in repr(emulator.loo())


@pytest.mark.slow
def test_its_optimism_is_said_and_compared_fairly():
    emulator = rough_corner()
    assert "optimistic" in repr(emulator.loo()) and "optimistic" in str(emulator.loo().verdict())
    quick = be.KernelMixture(regions=2, mixing_method="map").fit(
        emulator.X, emulator.Y, method="map"
    )
    with warnings.catch_warnings(action="ignore"):
        table = be.compare([quick, be.TProcess().fit(emulator.X, emulator.Y, method="map")])
    assert set(table["validation"]) == {"refitted"}


@pytest.mark.slow
def test_settings_by_input_and_by_region():
    priors = {"lengthscale": {"b": dist.Gamma(42.0, 9.0)}}
    model = be.KernelMixture(
        regions=2,
        mixing_method="map",
        mixing_terms=["a"],
        intercept=False,
        priors=priors,
        fixed={"noise_variance": {1: 0.01}},
    )
    emulator = model.fit(X, scalar(X), method="map")
    assert emulator.priors["lengthscale[2, b]"] == "Gamma(42, 9)"
    assert (
        emulator.priors["noise_variance[1]"]
        == "fixed at 0.01"
        != emulator.priors["noise_variance[2]"]
    )
    centre = (X["a"].min() + X["a"].max()) / 2
    np.testing.assert_allclose(emulator.region_weights({"a": centre, "b": [0, 1]}), 0.5)


@pytest.mark.slow
def test_plots_and_the_command(run):
    emulator = rough_corner()
    along, weight = be.plots.region_weights(emulator, "a", at={"b": 0.3}).lines[1].get_data()
    np.testing.assert_allclose(weight, emulator.region_weights({"a": along, "b": 0.3})[:, 1])
    assert be.plots.region_weights(emulator, "a", "b").get_ylabel() == "b"
    marks = be.plots.errors_by_region(emulator)[0].collections[1].get_offsets()
    assert len(marks) == (emulator.region_weights(emulator.X)[:, 1] > 0.5).sum()
    plt.close("all")
    scalar(X).to_csv("y.csv")
    options = "--option regions=2 --option mixing_method=map"
    assert (
        "2 regions"
        in run(f"fit x.csv y.csv -o e.nc --model kernel-mixture --method map {options}").out
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"regions": 0}, "at least 1"),
        ({"rule": "best"}, "Unknown rule"),
        ({"mixing_method": "map"}, "Give `regions` a number"),
        ({"mixing_terms": ["c"]}, "Unknown input"),
        ({"regions": 2, "fixed": {"variance": [1, 2, 3]}}, "one for each region"),
    ],
)
def test_mistakes(options, message, compilations):
    with pytest.raises(be.InputError, match=message):
        be.KernelMixture(**options).fit(X, scalar(X))
    assert compilations == []


# `benchmarks/regions.py` makes these checks over many designs.
SHORT = {"chains": 2, "warmup": 150, "draws": 200}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayesemu.EmulatorWarning")
def test_regions_lower_the_interval_score_of_the_wavy_function():
    grid, scores = (np.indices((40, 40)).reshape(2, -1).T + 0.5) / 40, []
    designs = pd.read_csv(WAVY_DESIGNS, index_col="design")
    for x in (designs.loc[number].values for number in range(3)):
        fits = [be.KernelMixture(regions=each).fit(x, wavy(x), **SHORT) for each in ("auto", 1)]
        scores.append([each.validate(grid, wavy(grid)).interval_score for each in fits])
    mixture, plain = np.mean(scores, axis=0)
    assert mixture <= 0.75 * plain


@pytest.mark.slow
def test_a_smooth_function_is_not_blended():
    """Its errors are uneven too."""
    function = FUNCTIONS["borehole"]
    x = be.design.latin_hypercube({f"x{at}": (0, 1) for at in range(function.inputs)}, 60).values
    with pytest.warns(be.EmulatorWarning, match="stationary emulator"):
        emulator = be.KernelMixture().fit(x, function.mean(x), method="map", **SHORT)
    assert emulator.parameters.sizes["region"] == 1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayesemu.EmulatorWarning")
def test_a_boundary_away_from_the_centre_is_found():
    x = be.design.latin_hypercube(SQUARE, 80)
    ripple = np.sin(60 * (x["a"] - 0.75)) * np.cos(9 * x["b"])
    y = x["b"] + np.sin(3 * x["a"]) + (x["a"] > 0.75) * ripple
    line = np.linspace(0, 1, 101)
    emulator = be.KernelMixture().fit(x, y, method="map", **SHORT)
    weights = emulator.region_weights({"a": line, "b": 0.5})
    assert line[(weights.sel(region=1).values > 0.5).sum()] == pytest.approx(0.75, abs=0.12)
