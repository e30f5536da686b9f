"""To NumPyro and back: its tools on our models, a user's draws, and an emulator in theirs."""

import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import xarray as xr
from numpyro import handlers
from numpyro.infer import MCMC, NUTS, Predictive
from numpyro.infer.util import potential_energy

import bayesemu as be
from bayesemu.emulator.traced import JITTERS
from tests import cases, oracles
from tests.cases import CASES, DISTINCT, KINDS, fit_kind, fitted, inputs, new_inputs, row
from tests.stand_in import stand_in

X, NEW = inputs(), new_inputs()
y = cases.scalar(X)
BOTH = np.vstack([X, NEW])
DRAWS = {"lengthscale": np.array([[6.0, 1.5], [9.0, 2.5], [4.0, 2]]), "nugget": [0.2, 0.01, 0.05]}
OWN_PRIOR = {"lengthscale": {"b": dist.Gamma(4.0, 1.0)}}
of_t_process = pytest.mark.xdist_group("t-process")


@pytest.mark.parametrize(
    "kernel",
    [
        "matern52",
        *(
            pytest.param(each, marks=pytest.mark.slow)
            for each in ("matern32", "exponential", "power_exponential")
        ),
    ],
)
def test_the_hessian_is_the_slope_of_the_gradient(kernel, float64):
    model = be.TProcess(kernel=kernel).numpyro_model(X, y)

    def potential(at):
        return potential_energy(model, (), {}, {"lengthscale": at[:2], "nugget": at[2]})

    at, gradient = np.array([-0.8, -0.6, -1.0]), jax.jit(jax.grad(potential))
    differences = [(gradient(at + step) - gradient(at - step)) / 2e-5 for step in 1e-5 * np.eye(3)]
    np.testing.assert_allclose(jax.jit(jax.hessian(potential))(at), differences, atol=1e-5)


@pytest.mark.slow
def test_numpyros_sampler_runs_though_one_input_has_its_own_prior(float64):
    model = be.TProcess(priors=OWN_PRIOR).numpyro_model(X, y)
    mcmc = MCMC(NUTS(model, max_tree_depth=3), num_warmup=3, num_samples=3, progress_bar=False)
    mcmc.run(jax.random.key(0), extra_fields=["potential_energy"])
    assert np.isfinite(mcmc.get_extra_fields()["potential_energy"]).all()
    samples = mcmc.get_samples()
    by_site = np.hstack([samples[name] for name in sorted(samples) if "lengthscale[" in name])
    np.testing.assert_array_equal(samples["lengthscale"], by_site)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"priors": OWN_PRIOR}, {"fixed": {"lengthscale": {"a": 5}}}])
def test_given_lengthscales_are_used_though_one_input_has_its_own_setting(options, float64):
    model = be.TProcess(**options).numpyro_model(X, y)
    given = {"lengthscale": np.array([[5.0, 2.0]]), "nugget": np.array([1e-3])}
    used = Predictive(model, given, return_sites=["lengthscale"])(jax.random.key(0))
    np.testing.assert_array_equal(used["lengthscale"], given["lengthscale"])
    held = handlers.condition(model, {name: values[0] for name, values in given.items()})
    site = handlers.trace(held).get_trace()["y"]
    matrix = oracles.correlation(X.to_numpy(), X.to_numpy(), [5, 2]) + 1e-3 * np.eye(len(X))
    fixed = be.TProcess(fixed={"lengthscale": [5, 2], "nugget": 1e-3}).fit(X, y)
    assert site["fn"].log_prob(site["value"]) == pytest.approx(fixed.log_likelihood)
    np.testing.assert_allclose(site["fn"].kernel(X.to_numpy()), matrix, atol=1e-12)


@pytest.mark.slow
def test_the_distribution_of_logged_outputs_passes_into_compiled_code(float64):
    model = be.TProcess(transform="log", fixed={"lengthscale": [5, 2], "nugget": 1e-3})
    site = handlers.trace(model.numpyro_model(X, y)).get_trace()["y"]
    density = jax.jit(lambda fn, value: fn.log_prob(value))(site["fn"], site["value"])
    assert density == pytest.approx(model.fit(X, y).log_likelihood)


@pytest.mark.slow
@pytest.mark.xdist_group("kernel-mixture")
def test_a_mixtures_numpyro_model_is_the_one_that_fit_uses(float64):
    model = CASES["kernel-mixture"].model
    with warnings.catch_warnings(action="ignore", category=be.EmulatorWarning):
        emulator = model.fit(X, y, draws=500)
        function = model.numpyro_model(X, y)
    drawn = Predictive(function, num_samples=20_000, return_sites=["variance"])(jax.random.key(0))
    median = float(re.search(r"median ([^,]+)", emulator.priors["variance[1]"])[1])
    assert np.median(drawn["variance"][:, 0]) == pytest.approx(median, rel=0.1)


@of_t_process
def test_a_hosts_settings_of_jax_change_nothing():
    expected = fitted("t-process").predict(NEW).mean
    with jax.numpy_rank_promotion("raise"), jax.default_prng_impl("rbg"):
        emulator = be.TProcess().fit(X, y, method="map")
        xr.testing.assert_identical(emulator.predict(NEW).mean, expected)
        found = cases.to_arviz(emulator).prior_predictive["y"]
    xr.testing.assert_identical(found, cases.exported("t-process", "map").prior_predictive["y"])


def kriged(draws):
    """The mean and the variance of the mixture over these draws."""
    each = []
    for lengthscale, nugget in zip(draws["lengthscale"], draws["nugget"], strict=True):
        joint = oracles.correlation(BOTH, BOTH, lengthscale) + nugget * np.eye(len(BOTH))
        mean, covariance = oracles.krige(joint, oracles.linear(BOTH), y.to_numpy())
        squares = oracles.t_process(joint[:-3, :-3], oracles.linear(X), y.to_numpy())[1]
        each.append([mean, covariance.diagonal() * squares / (len(X) - 3 - 2)])
    means, variances = np.swapaxes(each, 0, 1)
    return means.mean(axis=0), variances.mean(axis=0) + means.var(axis=0)


def assert_predicts_as(emulator, draws):
    prediction = emulator.predict(NEW)
    np.testing.assert_allclose([prediction.mean, prediction.sd**2], kriged(draws), rtol=1e-7)


@of_t_process
def test_a_dict_of_draws_becomes_an_emulator_that_saves(tmp_path):
    emulator = be.TProcess().from_samples(X, y, DRAWS | {"another": np.zeros(7)})
    emulator.save(tmp_path / "own.nc")
    for each in (emulator, be.load(tmp_path / "own.nc")):
        assert_predicts_as(each, DRAWS)
        assert each.method == "samples" and not each.convergence.from_chains
        assert np.isnan(each.convergence.r_hat) and "without a record of any chains" in str(each)


@of_t_process
def test_one_value_of_each_site_is_a_point_fit():
    emulator = be.TProcess().from_samples(X, y, {name: each[0] for name, each in DRAWS.items()})
    assert_predicts_as(emulator, {name: each[:1] for name, each in DRAWS.items()})
    assert emulator.convergence is None


@of_t_process
def test_a_parameter_may_come_whole_or_by_its_sites():
    lengthscale = DRAWS["lengthscale"]
    by_site = {"lengthscale[0]": lengthscale[:, :1], "lengthscale[1]": lengthscale[:, 1:]}
    for samples in (DRAWS, by_site | {"nugget": DRAWS["nugget"]}):
        assert_predicts_as(be.TProcess(priors=OWN_PRIOR).from_samples(X, y, samples), DRAWS)


@pytest.mark.slow
def test_a_users_mcmc_of_several_outputs_keeps_its_chains(float64):
    model, Y = be.TProcess(), cases.several(X)
    # Its steps are too long, so that some diverge.
    sampler = NUTS(model.numpyro_model(X, Y, divider="."), step_size=0.8, adapt_step_size=False)
    mcmc = MCMC(sampler, num_warmup=10, num_samples=60, progress_bar=False)
    mcmc.run(jax.random.key(0))
    with pytest.warns(be.EmulatorWarning, match="few independent draws"):
        emulator = model.from_samples(X, Y, mcmc, divider=".")
    found = emulator.parameters["lengthscale"].sel(output="rain", chain=0)
    np.testing.assert_array_equal(found, mcmc.get_samples()["rain.lengthscale"])
    diverging = mcmc.get_extra_fields()["diverging"]
    assert emulator.convergence.divergences == diverging.sum() > 0
    np.testing.assert_array_equal(emulator.to_arviz().sample_stats["diverging"][0], diverging)


@pytest.mark.parametrize(
    "name", [row(each) for each in ("nugget-gp", "series-gp", "multivator", "t-process-log")]
)
def test_an_emulators_own_parameters_give_it_back(name):
    emulator = fitted(name)
    again = emulator.model.from_samples(X, emulator.Y, emulator.parameters)
    xr.testing.assert_allclose(again.predict(NEW).sd, emulator.predict(NEW).sd)


@pytest.mark.xdist_group("field-pca")
def test_a_fields_sites_are_named_by_component():
    emulator = fitted("field-pca")
    samples = {
        f"component {at + 1}/{name}": values.isel(component=at)
        for name, values in emulator.parameters.items()
        for at in range(2)
    }
    again = emulator.model.from_samples(X, emulator.Y, samples)
    xr.testing.assert_allclose(again.predict(NEW).sd, emulator.predict(NEW).sd)


@pytest.mark.parametrize(
    ("model", "Y", "samples", "message"),
    [
        (
            be.TProcess(),
            y,
            {"nugget": [0.1]},
            r"need 'lengthscale', with each draw of shape \(2,\)",
        ),
        (be.TProcess(), y, DRAWS | {"nugget": [0.1, 0.2]}, "differ in their chains and draws"),
        (be.TProcess(), y, DRAWS | {"nugget": [0.1, -2, 1]}, "nugget is -2.*not unconstrained"),
        (be.TProcess(), y, DRAWS | {"nugget": [0.1, np.nan, 1]}, "nugget is nan"),
        (be.TProcess(), y, [DRAWS], "not a list"),
        (be.TProcess(), cases.several(X), DRAWS, "need 'yield/lengthscale'"),
        (be.Stack([be.TProcess()]), y, DRAWS, "stack mixes several models"),
    ],
)
def test_samples_that_do_not_fit_the_model_are_refused(model, Y, samples, message):
    with pytest.raises(be.InputError, match=message):
        model.from_samples(X, Y, samples)


def assert_is_its_joint(emulator, codes=NEW, tolerance=1e-6):
    found = emulator.as_numpyro()(codes.to_numpy())
    # The jitter that keeps it factorisable shows where an output is all but surely on its limit.
    variance = emulator.Y.var("run").values.ravel()
    expected = emulator.covariance(NEW) + np.diag(np.tile(JITTERS[1] * variance, len(NEW)))
    sd = np.sqrt(expected.diagonal())
    np.testing.assert_allclose(found.mean, emulator.predict(NEW).mean.values.ravel(), rtol=1e-8)
    relative = (found.covariance_matrix - expected) / np.outer(sd, sd)
    np.testing.assert_allclose(relative, 0, atol=tolerance)


@pytest.mark.parametrize(
    ("name", "method"),
    [
        *(row(name, "map", slow=name != "t-process") for name in DISTINCT),
        row("series-gp", "nuts", slow=True),
        row("adaptive-gp", "laplace", slow=True),
    ],
)
def test_as_numpyro_has_the_emulators_mean_and_covariance(name, method, float64):
    # A logarithm's correlations are taken as those of the latent values.
    assert_is_its_joint(fitted(name, method), tolerance=1e-3 if "log" in name else 1e-6)


@pytest.mark.slow
@pytest.mark.xdist_group("kinds")
@pytest.mark.parametrize("name", sorted({*KINDS} - {"levels", "levels-series"}))
def test_so_it_has_with_replicates_limits_or_fidelities(name, float64):
    assert_is_its_joint(fit_kind(name, method="map"))


@pytest.mark.slow
@pytest.mark.parametrize("name", [row(each) for each in ("adaptive-gp", "multivator", "local-gp")])
def test_its_density_differentiates_in_the_points(name, float64):
    function, x = fitted(name).as_numpyro(), NEW.to_numpy()
    values = function(x).mean + 0.5 * jnp.sqrt(function(x).variance)
    density = jax.jit(lambda flat: function(flat.reshape(x.shape)).log_prob(values))
    slope = jax.jit(jax.grad(density))(x.ravel())
    np.testing.assert_allclose(slope, oracles.gradient(density, x.ravel(), 1e-6), rtol=1e-4)


def test_it_has_a_density_at_repeated_points_and_exact_cells(float64):
    with pytest.warns(be.EmulatorWarning, match="the same in every run"):
        emulator = stand_in(X, cases.several(X).assign(still=0.0))
    joint = emulator.as_numpyro(noise=False)(np.vstack([X[:1], X[:1], NEW]))
    assert joint.event_shape == (15,) and np.isfinite(joint.log_prob(joint.mean))


@pytest.mark.slow
def test_it_calibrates_within_a_users_own_model(float64):
    """A linear simulator is emulated exactly, so the posterior has a closed form."""
    runs_at = stand_in(X, 2 * X["a"] + X["b"], widen_beyond=False).as_numpyro()
    b, observed = np.array([0.0, 0.3, 0.6]), np.array([10.2, 10.1, 10.9])

    def model():
        a = numpyro.sample("a", dist.Normal(4.0, 1.0))
        runs = runs_at(jnp.column_stack([jnp.full(3, a), b]))
        errors = runs.covariance_matrix + 0.25 * np.eye(3)
        numpyro.sample("observed", dist.MultivariateNormal(runs.mean, errors), obs=observed)

    mcmc = MCMC(NUTS(model), num_warmup=200, num_samples=2000, progress_bar=False)
    mcmc.run(jax.random.key(0))
    precision = 1 + 3 * 4 / 0.25
    mean = (4 + 2 * (observed - b).sum() / 0.25) / precision
    standard = (mcmc.get_samples()["a"] - mean) * np.sqrt(precision)
    np.testing.assert_allclose([standard.mean(), standard.std()], [0, 1], atol=0.12)


def test_as_numpyro_checks_what_it_is_given():
    emulator = stand_in(X, y)
    with pytest.raises(be.InputError, match="as_numpyro needs float64"):
        emulator.as_numpyro()
    with jax.enable_x64(True):
        with pytest.raises(be.InputError, match="last axis must hold a"):
            emulator.as_numpyro()(np.zeros((2, 3)))
        with pytest.raises(be.InputError, match="Ask for fewer points"):
            emulator.as_numpyro()(np.zeros((10**5, 2)))
