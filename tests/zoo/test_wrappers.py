"""Transforms, limits and the models that hold models, around the stand-in and each other."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

import bayesemu as be
from bayesemu.emulator.emulator import posterior_of
from bayesemu.posterior.predictive import moments
from tests import cases
from tests import test_contract as contract
from tests.cases import field, inputs, new_inputs, replicated, scalar, series, several, to_arviz
from tests.stand_in import StandIn

pytestmark = pytest.mark.xdist_group("t-process")
X, NEW = inputs(), new_inputs()
ROUGH, SMOOTH = StandIn(reach=0.35), StandIn(reach=0.45)
STACK = be.Stack([ROUGH, SMOOTH])
FIELDS = [be.FieldPCA(components=2, model=each) for each in (ROUGH, SMOOTH)]
MIXTURE = be.KernelMixture(regions=2, fixed={"mixing": [[0, 0, 0], [0, 2, 1]]})
# Each has its model, inputs, simulator and options of the fit.
WRAPPED = {
    "logarithm": (StandIn(transform="log"), X, scalar, {}),
    "limits": (StandIn(), X, lambda x: scalar(x).clip(upper=57), {"limits": (None, 57)}),
    "stack": (be.Stack([ROUGH, StandIn(transform="log")]), X, several, {"limits": (0, None)}),
    "by output": (be.ByOutput(models={"yield": STACK, "rain": SMOOTH}), X, several, {}),
    "replicated stack": (be.Replicated(STACK), replicated(X), scalar, {}),
    "stack of replicated": (
        be.Stack([*map(be.Replicated, STACK.models)]),
        replicated(X),
        scalar,
        {},
    ),
    "field of a stack": (be.FieldPCA(components=2, model=STACK), X, field, {}),
    "stack of fields": (be.Stack(FIELDS), X, field, {}),
    "logged field": (replace(FIELDS[0], transform="log"), X, lambda x: field(x) + 100, {}),
    "stack of series": (STACK, X, series, {}),
}


def fit(name):
    model, x, simulator, options = WRAPPED[name]
    return model.fit(x, simulator(x), method="map", **options)


@pytest.fixture(scope="module", params=WRAPPED)
def emulator(request):
    return fit(request.param)


def test_it_keeps_the_contract(emulator, tmp_path):
    contract.test_predictions_carry_the_labels_of_the_outputs(emulator)
    contract.test_covariance_agrees_with_sd_and_with_samples(emulator)
    contract.test_a_saved_emulator_is_the_same(emulator, tmp_path)
    contract.test_an_emulator_pickles_in_double_precision(emulator)
    assert to_arviz(emulator).log_likelihood["y"].sizes["run"] == len(emulator.X)


def test_jax_agrees(emulator, float64):
    contract.test_as_jax_agrees(emulator, float64)


@pytest.mark.slow
def test_jax_differentiates(emulator, float64):
    contract.test_as_jax_differentiates(emulator, float64)


def test_each_cells_covariance_is_part_of_the_whole(emulator, float64):
    joint, width = posterior_of(emulator).joint(NEW.to_numpy(), True), emulator.Y[0].size
    blocks = [joint.moments()[1][cell::width, cell::width] for cell in range(width)]
    np.testing.assert_allclose(joint.by_cell(), blocks, rtol=1e-7, atol=1e-14)


@pytest.mark.parametrize("name", ["replicated stack", "field of a stack", "stack of series"])
def test_widening_scales_the_errors_of_each_member(name, float64):
    """The spread between a stack's members stays, so these have one."""
    model, x, simulator, _ = WRAPPED[name]
    single = be.Stack([ROUGH])
    model = single if model is STACK else replace(model, model=single)
    posterior = posterior_of(model.fit(x, simulator(x), method="map"))
    wider, points = posterior.widened(3.0), NEW.to_numpy()
    for read in (
        lambda each: moments(each, points, True)[1],
        lambda each: each.joint(points, True).moments()[1],
        lambda each: each.leave_one_out().distribution.moments()[1],
    ):
        np.testing.assert_allclose(read(wider), 9 * read(posterior), rtol=1e-7, atol=1e-14)


def test_a_logarithm_has_its_jacobian():
    logged, plain = fit("logarithm"), StandIn().fit(X, np.log(scalar(X)))
    assert logged.log_likelihood == pytest.approx(plain.log_likelihood - np.log(scalar(X)).sum())
    densities = logged.loo().pointwise["log_density"]
    np.testing.assert_allclose(to_arviz(logged).log_likelihood["y"][0, 0], densities)


@pytest.mark.parametrize("name", ["replicated stack", "by output"])
def test_a_wrapped_stack_has_its_weights_and_members(name, tmp_path):
    fit(name).save(tmp_path / "whole.nc")
    emulator = be.load(tmp_path / "whole.nc")
    weights = emulator.weights
    for member, label in zip(emulator.members, weights["member"].values, strict=True):
        assert label in repr(member.model) and "Stack" not in repr(member.model)
    means = [member.predict(NEW).mean.values.reshape(3, -1)[:, 0] for member in emulator.members]
    expected = emulator.predict(NEW).mean.values.reshape(3, -1)[:, 0]
    np.testing.assert_allclose(weights.values.ravel() @ means, expected)
    contract.test_a_saved_emulator_is_the_same(emulator.members[0], tmp_path)


def test_a_field_has_the_weights_and_members_of_its_scores():
    emulator = fit("field of a stack")
    assert emulator.weights.dims == ("member", "component")
    xr.testing.assert_identical(emulator.weights, emulator.scores().weights)
    assert emulator.members[0].Y.dims == ("run", "component")


def test_a_stack_of_fields_has_sites_and_components(tmp_path):
    emulator = fit("stack of fields")
    site, whole = emulator.at(0, 90), emulator.predict(NEW).to_dataset().sel(lat=0, lon=90)
    for name, values in site.predict(NEW).to_dataset().items():
        np.testing.assert_allclose(values, whole[name], rtol=1e-7)
    assert site.loo().errors.shape == (len(X),) and site.weights.size == len(emulator.members)
    contract.test_a_saved_emulator_is_the_same(site, tmp_path)
    heaviest = emulator.members[emulator.weights.values.argmax()]
    xr.testing.assert_identical(emulator.pca().patterns, heaviest.pca().patterns)
    xr.testing.assert_identical(emulator.scores().Y, heaviest.scores().Y)


@pytest.mark.slow
def test_regions_and_correlation_bounds_survive_wrapping():
    with warnings.catch_warnings(action="ignore"):
        expected = MIXTURE.fit(X, scalar(X), method="map").region_weights(NEW)
        for model, x, simulator in (
            (be.Stack([MIXTURE]), X, scalar),
            (be.Replicated(MIXTURE), replicated(X), scalar),
            (be.ByOutput(models={"yield": MIXTURE, "rain": SMOOTH}), X, several),
        ):
            wrapped = model.fit(x, simulator(x), method="map")
            np.testing.assert_allclose(wrapped.region_weights(NEW).squeeze(), expected)
        stacked = be.Stack([be.Multivator()]).fit(X, several(X), method="map")
    xr.testing.assert_allclose(
        stacked.correlation_bound, cases.fitted("multivator").correlation_bound
    )


def test_an_emulator_has_no_extras_of_models_that_it_lacks():
    assert not hasattr(fit("logged field"), "weights") and not hasattr(fit("stack"), "at")
