"""ArviZ's workflow, on 0.23 and on 1.x."""

import warnings
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pytest
import xarray as xr
from scipy import integrate, stats

import bayesemu as be
from bayesemu.inference.arviz_bridge import import_arviz
from bayesemu.posterior import export
from bayesemu.zoo.field_pca.checks import remainder_densities
from tests import cases
from tests.cases import (
    CASES,
    DISTINCT,
    RUNS,
    SAMPLED,
    exported,
    fitted,
    inputs,
    row,
    sampled_row,
    to_arviz,
)

az, X = import_arviz(), inputs()
LEGACY = az.__version__.startswith("0.")
ROWS = [sampled_row(name) for name in DISTINCT]
SAMPLED_ROWS = [sampled_row(name) for name in SAMPLED]


def elpd(data):
    with warnings.catch_warnings(action="ignore"):
        return az.loo(data).elpd_loo if LEGACY else az.loo(data).elpd


def first_cell(data):
    cell = dict.fromkeys(data.observed_data["y"].dims[1:], 0)
    return cell, data.isel(**cell)


@pytest.mark.parametrize("name", ROWS)
def test_predictive_draws_are_of_each_run_given_the_others(name):
    data, loo = exported(name, "map"), fitted(name).loo(level=0.8).pointwise
    draws = data.posterior_predictive["y"]
    assert draws.dims == ("chain", "draw", *data.observed_data["y"].dims)
    assert draws.shape[:2] == (1, 500)
    standard = (draws - loo["mean"]) / loo["sd"]
    assert np.abs(standard.mean(("chain", "draw"))).max() < 0.2
    assert float(standard.std()) == pytest.approx(1, abs=0.03)
    inside = (draws > loo["lower"]) & (draws < loo["upper"])
    assert float(inside.mean()) == pytest.approx(0.8, abs=0.015)


@pytest.mark.parametrize(
    "name", [each for each in ROWS if each.values[0].startswith(("series", "matrix", "multivator"))]
)
@pytest.mark.filterwarnings("ignore:Extrapolating")
def test_the_cells_of_a_left_out_run_are_drawn_together(name):
    """As the fit without that run would have them, to four standard errors of 500 draws."""
    emulator, others = fitted(name), X.index.delete(7)
    declared = {
        key: each
        for key, each in emulator.parameters.items()
        if key in emulator.priors or key.endswith("lengthscale")
    }
    without = replace(emulator.model, fixed=declared).fit(
        X.loc[others], emulator.Y.loc[others], method="map"
    )
    covariance = without.covariance(X.iloc[[7]])
    expected = covariance / np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))
    draws = exported(name, "map").posterior_predictive["y"].values.reshape(500, RUNS, -1)
    np.testing.assert_allclose(np.corrcoef(draws[:, 7].T), expected, atol=0.18)


@pytest.mark.xdist_group("field-pca")
def test_a_left_out_field_has_the_spread_of_its_scores():
    emulator = fitted("field-pca")
    draws = exported("field-pca", "map").posterior_predictive["y"][0, :, 7]
    scores = emulator.pca().encode(draws.drop_vars(["run", "chain"]).rename(draw="run"))
    # Cells that were drawn apart would mostly cancel in a score.
    assert (scores.std("run") > 0.9 * emulator.scores().loo().pointwise["sd"][7]).all()


@pytest.mark.parametrize("name", ROWS)
def test_the_prior_groups(name):
    data = exported(name, "nuts" if name in SAMPLED else "map")
    assert set(data.prior.data_vars) <= set(data.posterior.data_vars)
    parameter = cases.CASES[name].parameter
    assert data.prior[parameter].dims == data.posterior[parameter].dims
    assert data.prior_predictive["y"].shape == (1, 500, *data.observed_data["y"].shape)
    assert np.isfinite(data.prior_predictive["y"]).all()


@pytest.mark.parametrize("name", SAMPLED_ROWS)
def test_loo_pit_agrees_with_our_own(name):
    cell, one = first_cell(exported(name))
    with warnings.catch_warnings(action="ignore"):
        found = az.loo_pit(one, y="y") if LEGACY else az.loo_pit(one)["y"]
    exact = fitted(name, "nuts").loo().pointwise["probability"].isel(cell)
    assert np.abs(np.asarray(found) - exact).mean() < 0.04


@pytest.mark.xdist_group("t-process")
def test_prior_draws_follow_the_priors():
    logs = np.log(exported("t-process").prior["nugget"].values.ravel())
    assert stats.kstest(logs, stats.norm(np.log(0.1), 4).cdf).pvalue > 0.01


@pytest.mark.parametrize("name", SAMPLED_ROWS)
def test_the_plots_work(name):
    data = exported(name)
    with warnings.catch_warnings(action="ignore"):
        if LEGACY:
            drawn = [
                az.plot_ppc(data, group=each, num_pp_samples=5) for each in ("prior", "posterior")
            ]
            drawn += [az.plot_loo_pit(first_cell(data)[1], y="y"), az.plot_dist_comparison(data)]
        else:
            groups = "prior_predictive", "posterior_predictive"
            drawn = [az.plot_ppc_dist(data, group=each, num_samples=5) for each in groups]
            drawn += [az.plot_loo_pit(first_cell(data)[1]), az.plot_prior_posterior(data)]
    figures = [plt.figure(number) for number in plt.get_fignums()[-len(drawn) :]]
    assert all(each.axes[0].has_data() for each in figures) and len(figures) == 4
    plt.close("all")


@pytest.mark.parametrize("name", ROWS)
def test_the_log_likelihood_is_a_density_of_every_cell(name):
    """So a change of units moves every model's by the same amount."""
    emulator, unit = fitted(name), 1e-3
    scaled = to_arviz(emulator.model.fit(X, unit * emulator.Y, method="map")).log_likelihood["y"]
    change = scaled - exported(name, "map").log_likelihood["y"]
    np.testing.assert_allclose(change, -emulator.Y[0].size * np.log(unit), atol=2e-3)


@pytest.mark.xdist_group("series-gp")
def test_that_of_a_series_is_the_sum_over_its_times():
    expected = fitted("series-gp").loo().pointwise["log_density"].sum("time")
    np.testing.assert_allclose(exported("series-gp", "map").log_likelihood["y"][0, 0], expected)


@pytest.mark.slow
@pytest.mark.xdist_group("series-gp")
def test_az_loo_of_a_series_is_about_that_of_its_values():
    expected = float(fitted("series-gp", "nuts").loo().pointwise["log_density"].sum())
    assert elpd(exported("series-gp")) == pytest.approx(expected, abs=0.03 * RUNS * 8)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayesemu.EmulatorWarning")
def test_differences_in_az_loo_do_not_change_with_the_units():
    Y = cases.series(X) + 10
    Y[:, 0] = 10  # A time that is known exactly has no density, with or without a logarithm.
    plain = be.SeriesGP(), be.FieldPCA(components=1), be.FieldPCA(components=3)
    models = [*plain, *(replace(each, transform="log") for each in plain[:2])]
    found = np.array(
        [
            [elpd(model.fit(X, unit * Y, chains=2, draws=200).to_arviz()) for model in models]
            for unit in (1, 2.0**-20)
        ]
    )
    # Chains part ways over the last digit, so that they differ as those of two seeds do.
    np.testing.assert_allclose(found[1] - found[0], RUNS * 7 * 20 * np.log(2), atol=3)


def test_a_fields_remainder_has_a_density_that_integrates_to_one():
    """Two cells and one score leave a line, along which the cells cover |U| times the length."""
    projection, others = np.array([[1.2, 0.5]]), np.random.default_rng(0).normal(size=(5, 2))
    along = np.array([-0.5, 1.2]) / 1.3

    def density(distance):
        residuals = np.vstack([distance * along, others])
        return np.exp(remainder_densities(residuals, projection, np.ones(2))[0])

    assert integrate.quad(density, -30, 30)[0] == pytest.approx(1.3)


@pytest.mark.slow
@pytest.mark.xdist_group("field-pca")
def test_az_loo_of_sites_is_their_own_density():
    sites = fitted("field-pca", "nuts").at([10, 40], [20, 200])
    assert elpd(sites.to_arviz()) == pytest.approx(
        float(sites.loo().pointwise["log_density"].sum()), abs=0.5
    )


@pytest.mark.slow
@pytest.mark.xdist_group("field-pca")
def test_large_outputs_keep_fewer_predictive_draws(monkeypatch):
    emulator = fitted("field-pca", "nuts")
    monkeypatch.setattr(export, "MOST_VALUES", 20 * emulator.Y.size)
    data = to_arviz(emulator)
    assert list(data.posterior_predictive["draw"].values) == [0, 100, 200, 300, 400]
    assert data.prior_predictive.sizes["draw"] == 20
    xr.testing.assert_identical(data.log_likelihood["y"], exported("field-pca").log_likelihood["y"])


@pytest.mark.xdist_group("multivator")
def test_runs_that_an_output_lacks_are_blank():
    Y = cases.several(X)
    Y.iloc[3, 1], Y.iloc[5] = np.nan, np.nan
    for name in ("multivator", "t-process-several"):
        with pytest.warns(be.EmulatorWarning, match="Left out"):
            data = to_arviz(CASES[name].model.fit(X, Y, method="map"))
        for group in (data.prior_predictive, data.posterior_predictive):
            assert (group["y"].isnull() == data.observed_data["y"].isnull()).all()
        assert data.log_likelihood["y"].shape == (1, 500, RUNS - 1)


def assert_agrees_with_ours(emulator, data):
    """Both reweight the same draws, but we may thin them, and ArviZ smooths by their ESS."""
    ours = emulator.loo().pointwise["log_density"].sum().item()
    assert elpd(data) == pytest.approx(ours, abs=0.3)


@pytest.mark.parametrize(
    ("name", "method"),
    [
        *(sampled_row(name, "nuts") for name in ("t-process", "adaptive-gp", "stack")),
        row("t-process-log", "nuts"),
        *(row(name, "laplace") for name in ("t-process", "stack", "local-gp", "t-process-log")),
        row("adaptive-gp", "laplace", slow=True),
    ],
)
def test_az_loo_agrees_with_ours(name, method):
    assert_agrees_with_ours(fitted(name, method), exported(name, method))


@pytest.mark.slow
@pytest.mark.xdist_group("kinds")
@pytest.mark.parametrize("name", ["replicates", "limits"])
@pytest.mark.parametrize("method", ["nuts", "laplace"])
def test_so_it_does_with_replicates_or_limits(name, method):
    emulator = cases.fit_kind(name, method=method)
    assert_agrees_with_ours(emulator, to_arviz(emulator))


@pytest.mark.slow
@pytest.mark.xdist_group("kernel-mixture")
def test_that_of_a_mixture_is_its_own_loo_and_is_called_optimistic():
    emulator = fitted("kernel-mixture", "nuts")
    with pytest.warns(be.EmulatorWarning, match="ArviZ's loo.*optimistic"):
        data = emulator.to_arviz()
    own = emulator.loo().pointwise["log_density"].sum().item()
    assert elpd(data) == pytest.approx(own, abs=0.3)


@pytest.mark.xdist_group("t-process")
def test_a_point_fit_says_what_to_use_and_az_loo_does_not_break():
    emulator = fitted("t-process")
    with pytest.warns(be.EmulatorWarning, match="point fit.*Use `loo`"):
        data = emulator.to_arviz()
    assert data.posterior.attrs["method"] == "map"
    assert elpd(data) == pytest.approx(emulator.loo().pointwise["log_density"].sum().item())
    with warnings.catch_warnings(action="ignore"):
        assert not np.isfinite(az.loo(data, pointwise=True).pareto_k).any()


@pytest.mark.xdist_group("stack")
def test_a_stack_names_its_method_and_the_member_whose_parameters_it_holds():
    emulator = fitted("stack", "laplace")
    with pytest.warns(be.EmulatorWarning, match="Laplace's approximation, so there is no R-hat"):
        posterior = emulator.to_arviz().posterior
    heaviest = emulator.members[emulator.weights.values.argmax()]
    assert (posterior.attrs["method"], posterior.attrs["member"]) == (
        "laplace",
        repr(heaviest.model),
    )
    np.testing.assert_array_equal(posterior["lengthscale"], heaviest.parameters["lengthscale"])
    assert np.isnan(be.compare([emulator])["pareto_k"].item())


@pytest.mark.xdist_group("t-process")
def test_what_is_positive_is_also_given_as_a_logarithm():
    data = exported("t-process")
    for name in ("lengthscale", "nugget", "variance"):
        xr.testing.assert_equal(data.posterior[f"log_{name}"], np.log(data.posterior[name]))
    assert "log_beta" not in data.posterior and "log_nugget" in data.prior


@pytest.mark.slow
def test_tied_parameters_are_shown_once():
    emulator = be.TProcess(groups=[["a", "c"]]).fit(
        X.assign(c=X["a"][::-1].values), cases.scalar(X)
    )
    posterior = emulator.to_arviz().posterior
    logs = posterior["log_lengthscale"]
    assert [*logs["lengthscale_group"].values] == ["a & c", "b"]
    np.testing.assert_array_equal(logs, np.log(posterior["lengthscale"].sel(input=["c", "b"])))
    titles = [axes.get_title() for axes in be.plots.trace(emulator)]
    assert titles == ["lengthscale[a & c]", "lengthscale[b]", "nugget"]
    plt.close("all")


@pytest.mark.slow
@pytest.mark.xdist_group("t-process")
def test_a_parameter_as_wide_as_its_prior_is_remarked_on():
    """A nugget far below the noise's reach cannot change the likelihood."""
    unseen = be.TProcess(priors={"nugget": dist.LogNormal(-25.0, 1.0)}).fit(X, cases.scalar(X))
    assert "hardly learned from the runs: nugget." in str(unseen)
    assert "hardly learned" not in str(fitted("t-process", "nuts"))
