"""Padding changes no answer. The models' tests against dense algebra are of padded runs too."""

from dataclasses import replace

import jax
import numpy as np
import pytest

import bayesemu as be
from bayesemu.emulator.fitting import bind
from bayesemu.fits.fit import Draws
from bayesemu.inference.optimise import evaluator
from bayesemu.numerics.padding import MOST_PADDED, padded_rows
from bayesemu.process.density import examine
from tests.cases import CASES, RUNS, inputs, new_inputs, row, scalar

# One for each kind of prepared runs.
PADDED = ("t-process", "nugget-gp", "series-gp", "series-gp-constant", "matrix-t-series")
PADDED += ("adaptive-gp",)


def density_of(name):
    case, X = CASES[name], inputs()
    return bind(case.model, case.model._gather(X, case.simulator(X), None)).density()


def potential_and_gradient(density):
    target, guess = density.target()
    return np.hstack(evaluator(target)(guess + np.linspace(-0.3, 0.3, guess.size))[1:])


@pytest.mark.parametrize(
    ("name", "left_out"),
    [
        *(row(name, False, slow=name != "t-process") for name in PADDED),
        *(row(name, True, slow=True) for name in ("series-gp-constant", "matrix-t-series")),
        row("adaptive-gp", True, slow=True),
    ],
)
def test_the_objective_and_its_gradient_are_the_same(name, left_out, float64):
    plain = replace(density_of(name), left_out=left_out)
    assert len(plain.padded().runs.y) == 32 > RUNS
    found, expected = map(potential_and_gradient, (plain.padded(), plain))
    assert np.isfinite(expected).all()
    np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("name", [row(name, slow=True) for name in PADDED])
def test_what_follows_from_the_factorisation_is_the_same(name, float64):
    plain = density_of(name)
    values = Draws.of_sites(plain, {}, (1, 1)).at(0)

    def results(density):
        _, log_likelihood, pivot, left_out = examine.plain(density.without_priors(), values)
        return jax.tree.leaves((log_likelihood, pivot, left_out.unpadded(RUNS)))

    for found, expected in zip(results(plain.padded()), results(plain), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-8)


def test_masking_runs_is_deleting_them(float64):
    density = density_of("adaptive-gp")
    absent = np.arange(RUNS) % 3 == 0
    masked = density.padded().runs.masking(np.pad(absent, (0, 32 - RUNS)))
    deleted = density.runs.taking(np.flatnonzero(~absent))
    found, expected = (potential_and_gradient(replace(density, runs=r)) for r in (masked, deleted))
    np.testing.assert_allclose(found, expected, rtol=1e-8)


def test_few_sizes_serve_all_and_many_runs_are_not_padded():
    sizes = {count: padded_rows(count)[0].size for count in range(1, 1000)}
    assert all(padded_rows(count)[1].sum() == count <= size for count, size in sizes.items())
    assert np.mean([sizes[count] == sizes[count - 1] for count in range(2, MOST_PADDED)]) > 0.93
    assert all(sizes[count] == count for count in range(MOST_PADDED, 1000))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayesemu.EmulatorWarning")
def test_with_a_run_fewer_the_default_fit_and_its_analyses_compile_nothing(compilations):
    def study(X):
        emulator = be.fit(X, scalar(X))
        emulator.predict(new_inputs()).interval()
        observed = be.Observations([52.0], sd=0.5)
        be.history_match(emulator, observed, samples=1024)
        be.calibrate(emulator.members[0], observed, chains=2, warmup=50, draws=50)

    X = inputs(count=40)
    study(X)
    compilations.clear()
    study(X[1:])
    assert compilations == []
