"""Awkward ensembles, each a row for every model."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

import bayesemu as be
from tests.cases import (
    CASES,
    DISTINCT,
    RUNS,
    fitted,
    inputs,
    new_inputs,
    row,
    scalar,
    several,
)

X, NEW = inputs(), new_inputs()
# One model for each way of preparing the runs.
PREPARING = ("t-process", "series-gp", "nugget-gp", "matrix-t-series", "multivator", "field-pca")
ROWS = [row(name) for name in DISTINCT]
ADAPTING = [each for each in ROWS if CASES[each.values[0]].adapts]


@pytest.fixture(params=ROWS)
def name(request):
    return request.param


def fit(name, x, Y, model=None, **options):
    """A point fit, and its warnings as one text."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", be.EmulatorWarning)
        emulator = (model or CASES[name].model).fit(x, Y, **{"method": "map"} | options)
    return emulator, " ".join(emulator.warnings)


def outputs(name):
    return fitted(name).Y


def assert_sound(emulator, new=NEW):
    results = emulator.predict(new).to_dataset()
    assert (
        np.isfinite(results.to_dataarray()).all() and (results["lower"] <= results["upper"]).all()
    )
    return results


def test_an_undeclared_fill_value_is_not_fitted(name):
    Y = outputs(name)
    Y[(4, *[0] * (Y.ndim - 1))] = 1e20
    emulator = fit(name, X, Y)[0]
    assert emulator.Y.values[(4, *[0] * (Y.ndim - 1))] != 1e20
    assert assert_sound(emulator)["mean"].max() < 1e6


@pytest.mark.parametrize("gap", [0, 1e-12])
def test_repeated_inputs(name, gap):
    x = X.copy()
    x.iloc[1] = x.iloc[0] + gap
    different, model = CASES[name].simulator(x), CASES[name].model
    assert_sound(fit(name, x, different)[0])
    noise = (
        "nugget"
        if name == "stack" or "noise_variance" not in model._domains()
        else "noise_variance"
    )
    if name != "deep-ensemble":  # Networks have no noise to fix at 0.
        with pytest.raises(be.InputError, match="Runs 101 and 102 have the same inputs"):
            replace(model, fixed={noise: 0}).fit(x, different, method="map")
    same = np.array(different)
    same[1] = same[0]
    assert_sound(fit(name, x, outputs(name).copy(data=same))[0])


# A third input compiles everything again, and the other models build their trends as these do.
@pytest.mark.parametrize("name", [row(name, slow=True) for name in PREPARING])
def test_constant_and_collinear_inputs(name):
    expected = fitted(name).predict(NEW)
    emulator, said = fit(name, X.assign(c=3.0), outputs(name))
    assert "same in every run: c." in said
    with pytest.warns(be.EmulatorWarning, match="Extrapolating"):
        prediction = emulator.predict(NEW.assign(c=9.0))
    np.testing.assert_allclose((prediction.mean - expected.mean) / expected.sd, 0, atol=0.05)
    emulator, said = fit(name, X.assign(c=X["a"] - X["b"]), outputs(name))
    assert "Set aside from the trend: c" in said
    assert_sound(emulator, NEW.assign(c=NEW["a"] - NEW["b"]))


@pytest.mark.parametrize(
    ("name", "kind", "method"),
    [
        *(
            row(name, kind, "map")
            for name in DISTINCT
            for kind in ("constant", "rounding", "linear")
            if (name, kind) != ("deep-ensemble", "linear")  # Networks have no exact trend.
        ),
        *(row(name, "linear", "nuts", slow=True) for name in PREPARING),
    ],
)
def test_outputs_that_the_trend_fits_exactly(name, kind, method):
    def exact(x):
        values = 0.7 + (kind == "linear") * (x["a"] - 2 * x["b"]).to_numpy()
        values = np.exp(values / 10) if CASES[name].model.transform else values
        return values * (1 + (kind == "rounding") * 2e-16 * (np.arange(len(x)) % 3))

    Y = outputs(name)
    Y = Y.copy(data=np.broadcast_to(exact(X), Y.shape[::-1]).T)
    emulator, said = fit(name, X, Y, method=method)
    results = assert_sound(emulator)
    for bound in ("lower", "upper"):
        np.testing.assert_allclose(results[bound].values.T - exact(NEW), 0, atol=1e-7)
    assert "chains" not in said and "divergence" not in said


@pytest.mark.parametrize(
    "name",
    [row(name, slow=True) for name in (*PREPARING, "adaptive-gp", "stack")],
)
def test_a_very_smooth_function_on_a_dense_design(name):
    x = inputs(count=150)
    wave = (3 + np.sin(x["a"] / 20) * np.cos(x["b"] / 3)).to_numpy()
    template = CASES[name].model._gather(x, CASES[name].simulator(x), None)
    Y = template.layout.label(wave[:, None] ** np.linspace(1, 2, template.y.shape[1]), x.index)

    def smooth(model):
        if isinstance(model, be.FieldPCA):
            return replace(model, model=smooth(model.model))
        if isinstance(model, be.Stack):
            return replace(model, models=[smooth(each) for each in model.models])
        return replace(model, kernel="squared_exponential")

    emulator = fit(name, x, Y, smooth(CASES[name].model))[0]
    assert_sound(emulator, x)
    assert (
        emulator.loo().rmse < 0.02 * float(Y.std())
        and (np.diag(emulator.covariance(x[:4])) >= 0).all()
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ADAPTING)
@settings(
    max_examples=3,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(
    powers=st.tuples(*[st.integers(-9, 9)] * 3),
    rows=st.permutations(range(RUNS)),
    flip=st.booleans(),
)
def test_any_units_and_any_order(name, powers, rows, flip):
    def convert(x):
        return (x * 10.0 ** np.array(powers[:2])).iloc[:, :: -1 if flip else 1]

    unit, expected, Y = 10.0 ** powers[2], fitted(name).predict(NEW), outputs(name)
    Y = Y[..., ::-1] if flip else Y
    prediction = fit(name, convert(X).iloc[rows], unit * Y)[0].predict(convert(NEW))
    np.testing.assert_allclose((prediction.mean / unit - expected.mean) / expected.sd, 0, atol=2e-3)
    np.testing.assert_allclose(prediction.sd / unit / expected.sd, 1, rtol=2e-3)


def test_single_precision(name):
    expected = fitted(name).predict(NEW)
    prediction = fit(name, X.astype("float32"), outputs(name).astype("float32"))[0].predict(NEW)
    np.testing.assert_allclose((prediction.mean - expected.mean) / expected.sd, 0, atol=0.01)


def test_prediction_inputs_are_matched_by_name(name):
    emulator = fitted(name)
    expected = emulator.predict(NEW).mean
    np.testing.assert_array_equal(emulator.predict(NEW[["b", "a"]].assign(note="x")).mean, expected)
    np.testing.assert_allclose(emulator.predict(NEW.values[1]).mean[0], expected[1])
    with pytest.raises(be.InputError, match="no column for 'a'"):
        emulator.predict(NEW[["b"]])


def test_a_log_transform_is_the_fit_to_the_logarithms(name):
    model = replace(CASES[name].model, transform=None)
    plain = fit(name, X, outputs(name) / 100, model)[0]
    logged = fit(name, X, np.exp(outputs(name) / 100), replace(model, transform="log"))[0]
    ours, theirs = (each.predict(NEW).interval()[1] for each in (logged, plain))
    np.testing.assert_allclose(np.log(ours), theirs, rtol=1e-5, atol=1e-6)
    with pytest.raises(be.InputError, match="needs positive outputs"):
        logged.model.fit(X, -logged.Y)


def test_log_normal_scores_against_scipy():
    fixed = {"lengthscale": [4, 0.5], "variance": 1, "noise_variance": 0.1, "beta": 0}
    y, actual = np.exp(scalar(X) / 50), np.array([0.5, 3, 9])
    logs = be.NuggetGP(fixed=fixed).fit(X, np.log(y))
    emulator, prediction = be.NuggetGP(fixed=fixed, transform="log").fit(X, y), logs.predict(NEW)
    exact, found = (
        stats.lognorm(prediction.sd, scale=np.exp(prediction.mean)),
        emulator.validate(NEW, actual).pointwise,
    )
    np.testing.assert_allclose([found["mean"], found["sd"]], [exact.mean(), exact.std()])
    np.testing.assert_allclose(found["log_density"], exact.logpdf(actual))
    crps = integrate.quad_vec(
        lambda t: exact.cdf(actual - t) ** 2 + exact.sf(actual + t) ** 2, 0, np.inf
    )[0]
    np.testing.assert_allclose(found["crps"], crps, rtol=1e-6)
    assert emulator.log_likelihood == pytest.approx(logs.log_likelihood - np.log(y).sum())


def test_one_output_of_many_may_fail(tmp_path):
    Y = several(X).assign(rare=scalar(X)[:3], none=np.nan)
    emulator, said = fit("t-process", X, Y)
    assert "Could not fit rare" in said and "Could not fit none" in said
    emulator.save(tmp_path / "saved.nc")
    mean = be.load(tmp_path / "saved.nc").predict(NEW).mean
    np.testing.assert_array_equal(mean[:, :2], fitted("t-process-several").predict(NEW).mean)
    assert mean[:, 2:].isnull().all() and emulator.loo().verdict().significance == 0.05


def test_a_series_that_stops_halfway_is_refused():
    Y = outputs("series-gp")
    Y[2, 4:] = np.nan
    with pytest.raises(be.InputError, match="103 stopped before time 2007"):
        fit("series-gp", X, Y)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["map", "nuts"])
def test_many_inputs_of_which_few_matter(method):
    generator = np.random.default_rng(0)
    x, new = generator.random((80, 20)), generator.uniform(0.1, 0.9, (100, 20))

    def function(x):
        return np.sin(6 * x[:, 3]) * (1 + x[:, 11]) + 3 * (x[:, 7] - 0.5) ** 2

    options = {"method": method, "chains": 2, "draws": 200}
    emulator, said = fit(None, x, function(x), be.TProcess(), **options)
    assert (
        emulator.validate(new, function(new)).rmse < 0.1 * function(new).std()
        and "skill" not in said
    )
    assert (
        "next to no skill" in fit(None, x, generator.normal(size=80), be.TProcess(), **options)[1]
    )


@pytest.mark.slow
def test_laplace_warns_of_no_skill_as_a_point_fit_does():
    """Both tune a lengthscale for each input to the runs, which makes noise look predictable."""
    model, warned = be.TProcess(trend="constant"), []
    for seed in range(10):
        generator = np.random.default_rng(seed)
        x, y = generator.random((40, 10)), generator.normal(size=40)
        warned.append(
            ["no skill" in fit(None, x, y, model, method=each)[1] for each in ("map", "laplace")]
        )
    by_map, by_laplace = np.sum(warned, axis=0)
    assert by_map >= 8 and by_laplace >= 8


def test_limits_are_refused_with_the_memory_needed(compilations):
    x = pd.DataFrame({"a": np.arange(20_000.0)})
    with pytest.raises(be.InputError, match="about 36 GB of memory, and the limit is 10,000"):
        be.TProcess().fit(x, np.sin(x["a"]))
    with pytest.raises(be.InputError, match="GB of memory"):
        be.fit(X, scalar(X), draws=10**9)
    assert compilations == []
