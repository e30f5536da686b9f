"""The same model, by another method."""

from concurrent.futures import ThreadPoolExecutor
from copy import copy
from unittest import mock

import numpy as np
import pytest
import xarray as xr

import bayesemu as be
from bayesemu.fits import fitting
from bayesemu.inference.optimise import minimise
from tests import cases
from tests.cases import fitted, inputs, new_inputs, row, sampled_row

X, NEW = inputs(), new_inputs()
LONG = {"draws": 500, "target_accept": 0.95}  # As `fitted` has them.


def assert_alike(one, other):
    """To within the chance of two sets of chains."""
    with mock.patch("bayesemu.fits.fit.MOST_DRAWS", 1000):  # The usual 128 add chance too.
        first, second = (copy(each).predict(NEW) for each in (one, other))
    np.testing.assert_allclose((first.mean - second.mean) / second.sd, 0, atol=0.15)
    np.testing.assert_allclose(first.sd, second.sd, rtol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [sampled_row(each) for each in ("t-process", "series-gp", "field-pca", "adaptive-gp")]
)
def test_it_samples_the_posterior_that_a_fit_by_nuts_does(name):
    refitted = fitted(name).refit(**LONG)
    assert (refitted.method, refitted.model) == ("nuts", fitted(name).model)
    assert refitted.convergence.from_chains and fitted(name).method == "map"
    assert_alike(refitted, fitted(name, "nuts"))


@pytest.mark.parametrize(
    "name",
    [
        row(each)
        for each in ("multivator", "kernel-mixture", "custom", "t-process-log", "nugget-gp-varying")
    ],
)
def test_from_its_own_mode_it_stays_there(name):
    before, after = fitted(name).predict(NEW), fitted(name).refit("map").predict(NEW)
    np.testing.assert_allclose((after.mean - before.mean) / before.sd, 0, atol=0.01)


@pytest.mark.xdist_group("t-process")
def test_it_starts_from_the_parameters_that_it_has(monkeypatch):
    starts = []

    def noting(target, guess, *others):
        starts.append(target.constrain(guess[None, None]))
        return minimise(target, guess, *others)

    monkeypatch.setattr(fitting, "minimise", noting)
    given = {"lengthscale": [100.0, 0.5], "nugget": 0.3}
    be.TProcess().from_samples(X, cases.scalar(X), given).refit("map")
    for name, value in given.items():
        np.testing.assert_allclose(starts[0][name][0, 0], value)


@pytest.mark.slow
@pytest.mark.xdist_group("stack")
def test_a_stack_keeps_its_weights_and_each_member_is_sampled(tmp_path):
    stack = fitted("stack", "laplace")
    stack.refit(**LONG).save(tmp_path / "full.nc")
    refitted = be.load(tmp_path / "full.nc")
    xr.testing.assert_identical(refitted.weights, stack.weights)
    for member in refitted.members:
        own, alone = member.predict(NEW), member.model.fit(X, stack.Y, **LONG).predict(NEW)
        np.testing.assert_allclose((own.mean - alone.mean) / alone.sd, 0, atol=0.15)
        assert member.convergence.from_chains and (own.sd > 0.9 * alone.sd).all()
    assert refitted.loo().pareto_k.notnull().all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayesemu.EmulatorWarning")
def test_the_default_says_how_to_sample_it_and_then_no_longer_does(run):
    more = inputs(count=34)
    default = be.fit(more, cases.scalar(more))
    assert "`refit` samples this same model" in default.reason
    default.save("default.nc")
    printed = run("refit default.nc -o full.nc --chains 2 --warmup 60 --draws 40").out
    full = be.load("full.nc")
    assert "Method:  NUTS" in printed and "Laplace" not in full.reason
    assert full.model == default.model and full.parameters.sizes["draw"] == 40


@pytest.mark.slow
@pytest.mark.xdist_group("t-process-several")
def test_an_executor_changes_nothing():
    emulator = fitted("t-process-several")
    with ThreadPoolExecutor(2) as pool:
        elsewhere = emulator.refit("laplace", executor=pool)
    xr.testing.assert_allclose(elsewhere.predict(NEW).sd, emulator.refit("laplace").predict(NEW).sd)


@pytest.mark.xdist_group("t-process")
def test_its_options_are_checked():
    with pytest.raises(be.InputError, match="Did you mean 'draws'"):
        fitted("t-process").refit(drawz=5)
    with pytest.raises(be.InputError, match="Did you mean 'nuts'"):
        fitted("t-process").refit("nut")
