"""Each method of fitting, once on each solver. The models' own algebra is tested apart."""

import warnings
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import bayesemu as be
from tests import test_contract as contract
from tests.cases import density_of, fitted, inputs, scalar

CASES = {"DenseSolver": "t-process", "VecchiaSolver": "local-gp", "KroneckerSolver": "grid"}
ROWS = [
    pytest.param(
        (solver, method),
        id=f"{solver}-{method}",
        marks=[pytest.mark.xdist_group(name), *[pytest.mark.slow] * (name != "t-process")],
    )
    for solver, name in CASES.items()
    for method in ("map", "mle", "loo", "laplace", "nuts")
]


@cache
def fit(solver, method):
    if (solver, method) == ("VecchiaSolver", "mle"):
        # With no priors its shape runs off to where rounding takes half of the digits.
        model = replace(
            fitted("local-gp").model, fixed={"nugget": 1e-3, "warp": 0, "fine_share": 0}
        )
        return model.fit(inputs(), scalar(inputs()), method=method)
    if CASES[solver] != "grid":
        return fitted(CASES[solver], method)
    X = be.design.grid({"a": (10, 30), "b": (-1, 2)}, 10)
    options = {"draws": 500, "target_accept": 0.95} if method == "nuts" else {}
    return be.TProcess(kernel="squared_exponential").fit(X, scalar(X), method=method, **options)


@pytest.fixture(params=ROWS)
def emulator(request):
    emulator = fit(*request.param)
    density = density_of(emulator)
    assert type(density.runs.solver).__name__ == request.param[0]
    return emulator


def test_it_keeps_the_contract(emulator, tmp_path, float64):
    contract.test_predictions_carry_the_labels_of_the_outputs(emulator)
    contract.test_covariance_agrees_with_sd_and_with_samples(emulator)
    contract.test_a_seed_fixes_samples(emulator)
    contract.test_as_jax_agrees(emulator, float64)
    contract.test_a_saved_emulator_is_the_same(emulator, tmp_path)
    contract.test_an_emulator_pickles_in_double_precision(emulator)


def test_it_predicts_new_runs_and_left_out_ones(emulator):
    X = inputs(seed=5, count=40).clip(*emulator.X.agg(["min", "max"]).values, axis=1)
    assert emulator.validate(X, scalar(X)).rmse < 0.25 * np.std(scalar(X))
    loo = emulator.loo()
    assert loo.skill > 0.9 and (loo.pareto_k is None) == (emulator.convergence is None)


def test_a_second_fit_compiles_nothing(emulator, compilations):
    def fit_again(Y):
        with warnings.catch_warnings(action="ignore"):
            options = {"method": emulator.method, "draws": 50, "warmup": 50}
            emulator.model.fit(emulator.X, Y, **options).predict(emulator.X[:3]).interval()

    fit_again(emulator.Y)
    compilations.clear()
    fit_again(2 * emulator.Y + 1)
    assert compilations == []
