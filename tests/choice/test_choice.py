"""`be.fit`'s choice of a model, and the model that holds one for each output."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import bayesemu as be
from bayesemu import rules
from bayesemu.choice import contest
from bayesemu.choice.choice import choose
from bayesemu.choice.trials import Settings, TrialFits
from bayesemu.data.runs import gather
from bayesemu.inference.options import FitOptions
from tests import cases
from tests.cases import inputs, new_inputs, scalar, several, to_arviz

pytestmark = pytest.mark.xdist_group("choice")
X, NEW = inputs(), new_inputs()
Y = scalar(X)
NOISE = np.random.default_rng(0).standard_normal(len(X))
SKEWED = np.exp(X["a"] / 4 + np.sin(2 * X["b"]) + 0.05 * NOISE)


def quick(x, y, **options):
    return be.fit(x, y, method="map", **options)


@pytest.mark.parametrize(
    "settings",
    [
        Settings("matern52", "constant", None),
        Settings("matern52", "linear", "log"),
        Settings("squared_exponential", "quadratic", None),
    ],
)
def test_a_trial_scores_as_the_model_itself_does(settings, float64):
    """The trial pads its trend and shares its code, and neither may change the result."""
    trial = TrialFits(be.TProcess(), gather(X, Y), 0).run(settings)
    loo = be.TProcess(**settings._asdict()).fit(X, Y, method="map").loo()
    # The trial's search stops within 0.001 of the highest log density.
    assert trial.log_density == pytest.approx(float(loo.pointwise["log_density"].mean()), abs=0.01)


def test_the_choice_is_recorded_and_saved(tmp_path):
    emulator = quick(X, Y)
    table = emulator.candidates
    assert list(table.loc[table["chosen"], "model"]) == [repr(emulator.model)]
    behind = table["log_density"].max() - table.loc[table["chosen"], "log_density"].item()
    assert len(table) >= 5 and behind <= rules.CONTEST_MARGIN / len(X)
    assert f"Of {len(table)} models tried" in emulator.reason
    assert f"Model:   {emulator.model!r}" in repr(emulator)
    emulator.save(tmp_path / "saved.nc")
    pd.testing.assert_frame_equal(be.load(tmp_path / "saved.nc").candidates, table)
    assert cases.fitted("t-process").candidates.empty


def test_the_emulator_is_that_of_the_chosen_model():
    emulator = quick(X, Y)
    again = emulator.model.fit(X, Y, method="map")
    xr.testing.assert_identical(again.parameters, emulator.parameters)


def test_the_choice_follows_the_evidence():
    assert quick(X, SKEWED).model.transform == "log"
    assert quick(X, SKEWED - 2 * SKEWED.min()).model.transform is None
    assert quick(X, np.sin(X["a"] / 3) * np.cos(X["b"])).model.kernel == "squared_exponential"
    bowl = quick(X, (X["a"] - 20) * X["b"] + 5 * X["b"] ** 2 + 0.5 * NOISE)
    assert bowl.model.trend == "quadratic"


def test_units_change_no_choice():
    plain, scaled = quick(X, SKEWED), quick(X * [1e-6, 1e6], 1e12 * SKEWED)
    assert scaled.model == plain.model
    np.testing.assert_allclose(
        scaled.candidates["log_density"] + np.log(1e12), plain.candidates["log_density"], atol=1e-3
    )


@pytest.mark.parametrize(
    "exact", [lambda x: 0 * x["a"] + 3, lambda x: x["a"] - x["b"], lambda x: np.exp(x["b"])]
)
def test_an_exact_output_is_predicted_exactly(exact):
    np.testing.assert_allclose(quick(X, exact(X)).predict(NEW).mean, exact(NEW), rtol=1e-8)


def test_few_runs_get_the_simplest_model():
    emulator = quick(X[:6], Y[:6])
    assert emulator.model == be.TProcess(trend="constant") and "too few" in emulator.reason


def test_each_output_has_its_own_choice(tmp_path):
    with pytest.warns(be.EmulatorWarning, match="Could not fit lost"):
        emulator = quick(X, {"yield": Y, "skewed": SKEWED, "lost": np.nan * Y})
    assert isinstance(emulator.model, be.ByOutput)
    emulator.save(tmp_path / "saved.nc")
    prediction = be.load(tmp_path / "saved.nc").predict(NEW)
    for name, y in {"yield": Y, "skewed": SKEWED}.items():
        alone = quick(X, y)
        assert emulator.model.models[name] == alone.model
        np.testing.assert_allclose(prediction.sd.sel(output=name), alone.predict(NEW).sd, rtol=1e-9)


@pytest.mark.parametrize(
    ("models", "message"),
    [
        ({"yield": be.TProcess()}, "no entry for rain"),
        ({"yield": be.TProcess(), "rian": be.TProcess()}, "Did you mean 'rain'"),
        ({"yield": "t-process"}, "must be a dict by output"),
    ],
)
def test_models_by_output_must_match_the_outputs(models, message):
    with pytest.raises(be.InputError, match=message):
        be.ByOutput(models=models).fit(X, several(X))


def test_scores_have_no_names_to_give_models_to():
    with pytest.raises(be.InputError, match="must emulate scores"):
        be.FieldPCA(model=cases.CASES["by-output"].model)


def test_the_test_for_uneven_errors_is_the_f_test():
    x = np.random.default_rng(1).random((40, 1))
    errors = np.random.default_rng(2).standard_normal(40) * (0.5 + x[:, 0])
    expected = stats.linregress(x[:, 0], np.sqrt(np.abs(errors))).pvalue
    assert contest._chance_of_unevenness(x, errors) == pytest.approx(expected)


@pytest.mark.slow
def test_the_mixture_is_chosen_only_where_errors_are_uneven():
    chosen = {True: [], False: []}
    for seed in range(5):
        x = inputs(seed, 80)
        noise = np.random.default_rng(seed).standard_normal(80)
        for uneven in chosen:
            y = np.sin(x["a"] / 4) + x["b"] + np.where(uneven & (x["a"] < 20), 0.01, 0.4) * noise
            with warnings.catch_warnings(action="ignore"):
                chosen[uneven].append(isinstance(quick(x, y).model, be.KernelMixture))
    assert sum(chosen[True]) >= 4 and not any(chosen[False])


@pytest.mark.slow
def test_the_mixture_pays_schwarz_price_for_its_further_parameters():
    x = inputs(0, 80)
    noise = np.random.default_rng(0).standard_normal(80)
    y = np.sin(x["a"] / 4) + x["b"] + np.where(x["a"] < 20, 0.01, 0.4) * noise
    with warnings.catch_warnings(action="ignore"):
        emulator = be.fit(x, y, method="map", starts=2)  # As many as in the contest.
        earned = float(emulator.loo().pointwise["log_density"].sum())
    credited = 80 * emulator.candidates.query("chosen")["log_density"].item()
    further = (x.shape[1] + 2) + (x.shape[1] + 1)  # A kernel, and the weights.
    assert earned - credited == pytest.approx(further * np.log(80) / 2, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["map", "nuts"])
@pytest.mark.parametrize(
    ("simulator", "models"),
    [
        (
            several,
            {"yield": cases.CASES["kernel-mixture"].model, "rain": be.TProcess(transform="log")},
        ),
        (cases.several_series, {"ice": be.SeriesGP(), "melt": be.FieldPCA(components=2)}),
    ],
)
def test_models_of_different_kinds_make_one_emulator(simulator, models, method, tmp_path):
    with warnings.catch_warnings(action="ignore"):
        emulator = be.ByOutput(models=models).fit(X, simulator(X), method=method, draws=100)
        be.write_report(emulator, tmp_path / "report.html")
    emulator.save(tmp_path / "saved.nc")
    loaded = be.load(tmp_path / "saved.nc")
    assert repr(loaded) == repr(emulator) and loaded.loo().coverage > 0.8
    xr.testing.assert_identical(loaded.predict(NEW).sd, emulator.predict(NEW).sd)
    assert list(to_arviz(loaded).posterior["output"].values) == list(models)
    for name, model in models.items() if method == "map" else ():
        y = emulator.Y.sel(output=name, drop=True)
        alone = model.fit(X, y, method="map").predict(NEW)
        np.testing.assert_allclose(loaded.predict(NEW).mean.sel(output=name), alone.mean, rtol=1e-6)


@pytest.mark.slow
def test_an_input_that_spans_decades_is_logged_with_few_runs():
    bounds = {"k": (1e-4, 1, "log"), "s": (0, 1)}
    X, new = be.design.latin_hypercube(bounds, 30), be.design.sobol(bounds, 64)
    y, truth = (np.sin(1.2 * np.log10(each["k"])) + each["s"] for each in (X, new))
    emulator = be.fit(X, y)
    assert "span decades: k" in repr(emulator)
    with warnings.catch_warnings(action="ignore"):
        assert emulator.validate(new, truth).rmse < 0.002
    indices = be.sensitivity(emulator, bounds, samples=1024, draws=2)["total"]
    np.testing.assert_allclose(indices, [0.85, 0.15], atol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(("rough", "expected"), [(True, be.AdaptiveGP), (False, be.TProcess)])
def test_nuts_takes_the_model_that_learns_the_shape_where_that_predicts_better(rough, expected):
    x = be.design.latin_hypercube({"a": (0, 1), "b": (0, 1)}, 40)
    y = (
        np.exp(-8 * x["a"]) * np.sin(6 * x["b"]) + x["a"] ** 0.3
        if rough
        else np.sin(3 * x["a"] * x["b"])
    )
    model, why = choose(gather(x, y), FitOptions("nuts"))
    assert type(model) is expected
    assert any(each.model.startswith("AdaptiveGP") for each in why.candidates)
