"""Laplace's method against dense algebra and differences."""

import numpy as np
import pytest
from scipy import stats

import bayesemu as be
from bayesemu.fits import laplace
from tests import oracles
from tests.cases import exported, fitted, inputs, new_inputs, scalar, several, to_arviz

pytestmark = pytest.mark.xdist_group("t-process")
X, NEW = inputs(), new_inputs()
Y, BOTH = scalar(X).to_numpy(), np.vstack([X, NEW])
PRIOR_MEAN = np.log([*2 * np.sqrt(2) * np.ptp(X.to_numpy(), axis=0), 0.1])
PRIOR_SD = np.array([2, 2, 4])


def joint(logs):
    return oracles.correlation(BOTH, BOTH, np.exp(logs[:2])) + np.exp(logs[2]) * np.eye(len(BOTH))


def log_posterior(logs):
    prior = (((logs - PRIOR_MEAN) / PRIOR_SD) ** 2).sum() / 2
    return oracles.t_process(joint(logs)[:-3, :-3], oracles.linear(X), Y)[0] - prior


def slopes(function, at):
    return np.array(
        [(function(at + step) - function(at - step)) / 2e-3 for step in 1e-3 * np.eye(3)]
    )


def test_the_draws_and_the_predictions_are_those_of_the_normal_at_the_mode():
    emulator, point = fitted("t-process", "laplace"), fitted("t-process")
    mode = np.log(point.parameters.to_stacked_array("all", ["chain", "draw"]).values.ravel())
    covariance = np.linalg.inv(-slopes(lambda at: slopes(log_posterior, at), mode))
    draws = np.log(emulator.parameters.to_stacked_array("all", ["chain", "draw"]).values).reshape(
        -1, 3
    )
    sd = np.sqrt(covariance.diagonal())
    np.testing.assert_allclose((draws.mean(axis=0) - mode) / sd, 0, atol=0.1)
    np.testing.assert_allclose((np.cov(draws.T) - covariance) / np.outer(sd, sd), 0, atol=0.1)

    gradient = slopes(lambda at: oracles.krige(joint(at), oracles.linear(BOTH), Y)[0], mode)
    added = np.diag(gradient.T @ covariance @ gradient)
    expected = point.predict(NEW).sd ** 2 + added
    assert (added / expected).max() > 0.03
    np.testing.assert_allclose(emulator.predict(NEW).sd ** 2, expected, rtol=0.015)


def test_leave_one_out_moves_towards_that_of_refitting():
    point, laplace = fitted("t-process"), fitted("t-process", "laplace")
    refitted = point.cross_validate(len(X)).pointwise["mean"]
    gaps = [np.abs(each.loo().pointwise["mean"] - refitted).median() for each in (laplace, point)]
    assert gaps[0] < gaps[1] / 2


def test_no_text_offers_r_hat(tmp_path):
    emulator = fitted("t-process", "laplace")
    be.write_report(emulator, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    for text in (repr(emulator), page):
        assert "R-hat" not in text and "r_hat" not in text and "no chains" in text
    assert not emulator.convergence.from_chains


@pytest.mark.parametrize("method", ["map", "laplace", "nuts"])
def test_leave_one_out_says_when_its_parameters_have_seen_the_runs(method):
    notes = " ".join(fitted("t-process", method).loo().verdict().notes)
    assert ("tuned to the runs" in notes) == (method != "nuts")


def test_no_diagnostic_of_a_sampler_is_invented():
    emulator = fitted("t-process-several", "laplace")
    data, found = to_arviz(emulator), emulator.convergence
    assert not hasattr(data, "sample_stats") and data.posterior.sizes["chain"] == 1
    assert np.isnan([found.r_hat, found.effective_draws, found.divergences]).all()


@pytest.mark.parametrize("method", ["map", "laplace"])
def test_a_comparison_refits_what_was_tuned_to_the_runs(method):
    assert be.compare([fitted("t-process", method)])["validation"].item() == "refitted"


def test_the_pareto_k_is_that_of_the_dense_posterior_over_the_normal():
    emulator = fitted("t-process", "laplace")
    named = emulator.parameters.to_stacked_array("all", ["chain", "draw"])
    logs = np.log(named.values).reshape(-1, 3)
    normal = stats.multivariate_normal(logs.mean(axis=0), np.cov(logs.T))
    ratios = np.array([log_posterior(each) - normal.logpdf(each) for each in logs[:1000]])
    tail = np.sort(np.exp(ratios - ratios.max()))[-96:]
    expected = stats.genpareto.fit(tail[1:] - tail[0], floc=0)[0]
    assert emulator.convergence.pareto_k == pytest.approx(expected, abs=0.15)
    assert f"Pareto k {emulator.convergence.pareto_k:.2f}" in str(emulator.convergence)
    assert np.isnan(fitted("t-process", "nuts").convergence.pareto_k)


def test_the_variance_is_drawn_given_each_draw():
    """Given the others it is inverse gamma, so the sum of squares over it is chi-squared."""
    posterior = exported("t-process", "laplace").posterior.isel(chain=0, draw=slice(1000))
    logs = np.log(np.column_stack([posterior["lengthscale"], posterior["nugget"]]))
    squares = [oracles.t_process(joint(each)[:-3, :-3], oracles.linear(X), Y)[1] for each in logs]
    assert stats.kstest(squares / posterior["variance"].values, "chi2", (21,)).pvalue > 0.01


def test_a_large_fit_has_fewer_draws_and_repeats_none(monkeypatch):
    monkeypatch.setattr(laplace, "MOST_WORK", 0)
    nugget = be.TProcess().fit(X, Y, method="laplace").parameters["nugget"]
    assert nugget.shape == (1, 400) and np.unique(nugget).size == 400


def test_outputs_with_different_numbers_of_draws_are_cut_to_the_fewest(monkeypatch):
    monkeypatch.setattr(
        laplace.Laplace, "_stride", property(lambda fit: len(fit.algebra.runs.name))
    )
    emulator = be.TProcess().fit(X, several(X), method="laplace")
    data = to_arviz(emulator)
    assert (
        data.posterior["nugget"].shape == (1, 800, 2) and data.posterior["nugget"].notnull().all()
    )
    assert data.log_likelihood["y"].shape == (1, 800, 24)
