import io

import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats
from scipy.spatial.distance import pdist

import bayesemu as be

CUBE = dict.fromkeys("abcd", (0, 1))


def is_latin(unit):
    strata = np.sort(np.floor(np.asarray(unit) * len(unit)), axis=0)
    return (strata == np.arange(len(unit))[:, None]).all()


@pytest.mark.parametrize("seed", range(3))
def test_the_maximin_hypercube(seed):
    X = be.design.latin_hypercube(CUBE, 81, seed=seed)
    assert is_latin(X) and pdist(X).min() >= 0.33


@pytest.mark.parametrize("maximin", [True, False])
def test_bounds_log_bounds_and_distributions(maximin):
    bounds = {
        "a": (2, 5),
        "b": (0.01, 100, "log"),
        "c": stats.norm(3, 2),
        "d": dist.Gamma(2.0, 4.0),
    }
    bounds["e"] = dist.LogNormal(0.0, 2.0)
    X = be.design.latin_hypercube(bounds, 20, maximin=maximin)
    exact = [
        stats.uniform(2, 3),
        stats.loguniform(0.01, 100),
        bounds["c"],
        stats.gamma(2, scale=0.25),
    ]
    exact.append(stats.lognorm(2))
    assert is_latin(np.transpose([each.cdf(X[name]) for each, name in zip(exact, X, strict=True)]))
    pd.testing.assert_frame_equal(X, be.design.latin_hypercube(bounds, 20, maximin=maximin))
    assert not X.equals(be.design.latin_hypercube(bounds, 20, maximin=maximin, seed=1))


def test_a_grid():
    X = be.design.grid({"a": (0, 1), "b": (1, 100, "log")}, {"a": 2, "b": 3})
    np.testing.assert_allclose(X, [[0, 1], [0, 10], [0, 100], [1, 1], [1, 10], [1, 100]])
    assert len(be.design.grid(CUBE, 3, constraint=lambda X: X["a"] < X["b"])) == 27


@pytest.mark.parametrize("plan", [be.design.sobol, be.design.halton])
def test_sequences_are_even_and_can_be_continued(plan):
    X = plan(CUBE, 100)
    assert stats.qmc.discrepancy(X) < 0.3 * stats.qmc.discrepancy(
        np.random.default_rng(0).random((100, 4))
    )
    pd.testing.assert_frame_equal(X[:30], plan(CUBE, 30))


def test_a_constraint_holds_and_annealing_still_spreads():
    def triangle(X):
        return X["a"] + X["b"] < 0.6

    plans = be.design.latin_hypercube, be.design.sobol, be.design.halton
    designs = [plan(CUBE, 20, constraint=triangle) for plan in plans]
    designs.append(be.design.extend(designs[0], CUBE, 20, constraint=triangle))
    assert all(len(X) == 20 and triangle(X).all() for X in designs)
    assert pdist(designs[0]).min() > 1.3 * pdist(designs[1]).min()


@pytest.mark.parametrize("sizes", [(25, 25, 25, 25), (10, 7), (8, 24), (1, 1, 1)])
def test_an_extended_hypercube_stays_one(sizes):
    bounds = {"a": (0.1, 0.7), "b": (-3, 11), "c": (0, 1)}
    X = be.design.latin_hypercube(bounds, sizes[0])
    for size in sizes[1:]:
        batch = be.design.extend(X, bounds, size)
        X = pd.concat([X, batch])
        unit = (X - [0.1, -3, 0]) / [0.6, 14, 1]
        assert is_latin(unit) and X.index.equals(pd.RangeIndex(len(X)))
        assert size != sizes[0] or is_latin(unit[-size:])
    assert pdist(unit).min() > 0.7 * len(X) ** (-1 / 3)


def test_an_emulator_picks_runs_that_most_reduce_its_variance():
    square = {"a": (0, 1), "b": (0, 1)}
    X = be.design.latin_hypercube({"a": (0, 0.5), "b": (0, 1)}, 12)
    fixed = {"lengthscale": [0.2, 2], "variance": 1, "noise_variance": 1e-4, "beta": 0}
    model, everywhere = be.NuggetGP(fixed=fixed), be.design.sobol(square, 256, seed=5)

    def left(new):
        both = pd.concat([X, new], ignore_index=True)
        with pytest.warns(be.EmulatorWarning, match="Extrapolating"):
            prediction = model.fit(both, np.zeros(len(both))).predict(everywhere * 1.2)
        return float((prediction.sd[(everywhere < 1 / 1.2).all(axis=1).values] ** 2).mean())

    new = be.design.extend(X, square, 3, emulator=model.fit(X, np.zeros(12)))
    rivals = [be.design.sobol({"a": (0.5, 1), "b": (0, 1)}, 3, seed=seed) for seed in range(10)]
    assert left(new) < min(map(left, rivals))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: be.design.sobol({"a": (1, 0)}, 4), "bounds of a are 1 and 0"),
        (lambda: be.design.sobol({"a": (0, 1, "log")}, 4), "must be positive"),
        (lambda: be.design.sobol({"a": 3}, 4), "bounds of a must be"),
        (lambda: be.design.sobol({"a": stats.norm(0, -1)}, 4), "no usable quantiles"),
        (lambda: be.design.sobol([(0, 1)], 4), "dict by input"),
        (lambda: be.design.halton(CUBE, 0), "at least 1"),
        (lambda: be.design.grid(CUBE, 100), "100,000,000 runs"),
        (lambda: be.design.grid(CUBE, {"a": 2}), "levels of b"),
        (lambda: be.design.latin_hypercube(CUBE, 10**4), "sobol"),
        (lambda: be.design.sobol(CUBE, 4, constraint=lambda X: X["a"] > 1), "allows only 0"),
        (lambda: be.design.sobol(CUBE, 4, constraint=lambda X: X["a"]), "True or False"),
        (lambda: be.design.extend(pd.DataFrame({"a": [0.5]}), CUBE, 4), "no column for 'b'"),
    ],
)
def test_mistakes(call, message):
    with pytest.raises(be.InputError, match=message):
        call()


def test_the_command_and_the_plot(run):
    run("design a=0:1 b=1:100:log c=normal:0:2 -n 6 -o d.csv")
    bounds = {"a": (0, 1), "b": (1, 100, "log"), "c": stats.norm(0, 2)}
    X = be.design.latin_hypercube(bounds, 6)
    np.testing.assert_allclose(pd.read_csv("d.csv", index_col="run"), X)
    printed = run("design a=0:1 b=1:100:log c=normal:0:2 -n 6 --extend d.csv").out
    new = pd.read_csv(io.StringIO(printed), index_col="run")
    assert list(new.index) == list(range(6, 12)) and is_latin(pd.concat([X, new])[["a"]])
    assert len(run("design a=0:1 b=0:1 -n 3 --kind grid").out.splitlines()) == 10
    assert "Cannot use the bounds 'a=0'" in run("design a=0 -n 3", status=2).err

    marks = be.plots.pairs(X, new)[2, 0].collections
    np.testing.assert_allclose(marks[1].get_offsets(), new[["a", "c"]])
    plt.close("all")
