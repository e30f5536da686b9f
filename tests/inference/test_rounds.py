"""Chains that mix slowly run on, and are thinned."""

import io
from contextlib import redirect_stderr

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import bayesemu as be
from bayesemu.inference import nuts, optimise
from bayesemu.inference.arviz_bridge import import_arviz
from bayesemu.inference.chains import run_chains
from bayesemu.inference.convergence import diagnose
from bayesemu.inference.options import FitOptions
from bayesemu.inference.target import posterior

pytestmark = pytest.mark.xdist_group("rounds")


def _two_humps(apart):
    humps = dist.Normal(apart * np.array([-0.5, 0.5]), 1.0)
    numpyro.sample("at", dist.MixtureSameFamily(dist.Categorical(np.full(2, 0.5)), humps))


def sample(apart, **options):
    model = jax.tree_util.Partial(_two_humps, np.array(float(apart)))
    target, guess = posterior(model, {"at": np.array(0.1)})
    generator = np.random.default_rng(0)
    modes = [optimise.minimise(target, side * guess, 1, generator)[0] for side in (1, -1)]
    return run_chains(target, modes, generator, FitOptions(**options), "Sampling")


def complaints(chains):
    return diagnose({"at": chains.positions[..., 0]}, np.zeros(1, bool)).complaints()


def test_slow_chains_run_on_until_they_pass(float64):
    short = sample(5, max_rounds=1)
    with redirect_stderr(io.StringIO()) as shown:
        long = sample(5, max_rounds=6, progress=True)
    assert complaints(short) and not complaints(long)
    assert long.positions.shape == short.positions.shape
    assert "for longer" in shown.getvalue() and "100%" in shown.getvalue()
    # The variance is 1 + 2.5². With 400 effective draws, this is four standard errors.
    assert long.positions.var() == pytest.approx(7.25, abs=1.05)


@pytest.mark.parametrize(
    ("apart", "options", "passes"),
    [(0, {}, True), (40, {}, False), (5, {"draws": 400, "max_rounds": 50}, False)],
    ids=["good", "out of reach", "few draws asked for"],
)
def test_other_chains_get_one_round(float64, apart, options, passes):
    chains, once = sample(apart, **options), sample(apart, **options | {"max_rounds": 1})
    np.testing.assert_array_equal(chains.positions, once.positions)
    assert (not complaints(chains)) == passes


@pytest.mark.parametrize(("draws", "rounds"), [(1000, 3), (10**6, 2), (2 * 10**6, 1)])
def test_later_rounds_give_way_to_the_limit_on_memory(draws, rounds):
    assert FitOptions(draws=draws).affordable_rounds == rounds


def test_thinning_is_even_and_hides_no_divergence():
    steps = np.arange(1, 13).reshape(3, 1, 4)
    rounds = [
        {"position": each[..., None], "diverging": each == 4, "n_steps": each} for each in steps
    ]
    chains = nuts.thin(rounds)
    assert chains.positions.ravel().tolist() == [3, 6, 9, 12]
    assert chains.statistics["diverging"].tolist() == [[False, True, False, False]]


@pytest.mark.slow
def test_the_defaults_converge_with_many_inputs(data):
    X, Y = be.read_ensemble(data / "genie/inputs.csv", data / "genie/temperature.nc")
    mean = Y.weighted(np.cos(np.radians(Y["lat"]))).mean(("lat", "lon"))
    emulator = be.TProcess().fit(X, mean)
    r_hat = import_arviz().rhat(emulator.parameters)
    assert r_hat["lengthscale"].max() < 1.01 and r_hat["nugget"] < 1.01 and not emulator.warnings
