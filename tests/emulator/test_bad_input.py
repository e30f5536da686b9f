"""Each mistake gets an InputError with its cause and remedy, before anything compiles."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import bayesemu as be
from tests.cases import fitted, inputs, new_inputs, scalar, series, several

X = inputs()
Y = scalar(X)
NORMAL, GAMMA, COUNTS = dist.Normal(0, 1), dist.Gamma(2, 2), dist.Poisson(2.0)
WIDE = pd.DataFrame(np.random.default_rng(0).random((20, 32)))

MISTAKES = [
    (lambda: be.fit(X.values, Y.values[:-1]), "X has 24 runs and Y has 23. Give both"),
    (lambda: be.fit(X[:-1], Y), "only Y has run 124"),
    (lambda: be.fit(X, Y.rename({101: 102})), "duplicate run keys in Y: 102"),
    (lambda: be.fit(X.mask(X.loc[105, "b"] == X), Y), "not finite in 'b', at run 105"),
    (lambda: be.fit(X.assign(a=np.inf), Y), "not finite in 'a'"),
    (
        lambda: be.fit(X.assign(c=X["a"].map("{} m".format)), Y),
        "Column 'c' of X must hold only real numbers",
    ),
    (lambda: be.fit(X[["a", "a"]], Y), "duplicate input names: a"),
    (lambda: be.fit(np.zeros((24, 2, 2)), Y), r"X has shape \(24, 2, 2\)"),
    (lambda: be.fit(X[:0], Y[:0]), "X has no rows"),
    (lambda: be.fit(X, 3.0), r"Y has shape \(\)"),
    (lambda: be.fit(X, Y * np.nan), "No run has finite values"),
    (lambda: be.fit(X, Y, method="nut"), "Did you mean 'nuts'"),
    (lambda: be.fit(X, Y, chain=2), "Unknown option 'chain'. Did you mean 'chains'"),
    (lambda: be.fit(X, Y, draws=0), "draws must be a whole number of at least 4"),
    (lambda: be.fit(X, Y, seed=1.5), "seed must be a whole number"),
    (lambda: be.fit(X, Y, target_accept=90), "between 0 and 1"),
    (lambda: be.fit(X, Y, known_variance=-1), "not negative"),
    (lambda: be.fit(X, Y, known_variance=[1, 2]), "Y has 24 runs and known_variance has 2"),
    (
        lambda: be.TProcess().fit(WIDE, np.arange(20)),
        "A linear trend in 32 inputs needs at least 36 runs, and 20 are usable. "
        'Use trend="constant", or add runs.',
    ),
    (lambda: be.TProcess(kernal="matern52"), "Did you mean 'kernel'"),
    (lambda: be.TProcess("matern52"), "by name"),
    (lambda: be.TProcess(kernel="matern"), "Did you mean 'matern52'"),
    (lambda: be.TProcess(power=3), "at most 2"),
    (lambda: be.TProcess(trend="liner"), "Did you mean 'linear'"),
    (lambda: be.TProcess(trend=2), "list of terms"),
    (lambda: be.TProcess(trend=["1", "c"]).fit(X, Y), "'c'.* choices are 'a' and 'b'"),
    (lambda: be.TProcess(trend=["__import__('os')"]).fit(X, Y), "Unknown input"),
    (lambda: be.TProcess(trend=["a*b", "b*a"]).fit(X, Y), "twice"),
    (
        lambda: be.TProcess(trend={"yield": "linear"}).fit(X, several(X)),
        "no entry for the output 'rain'",
    ),
    (lambda: be.TProcess(best_terms=3).fit(X, Y), "only 2 terms"),
    (lambda: be.TProcess(groups=["a", "b"]), "lists of input names"),
    (lambda: be.TProcess(groups=[["a", "c"]]).fit(X, Y), "Unknown input in `groups` 'c'"),
    (lambda: be.TProcess(fixed={"nuget": 0}), "Did you mean 'nugget'"),
    (lambda: be.TProcess(fixed={"nugget": -1}), "must be 0 or more"),
    (lambda: be.TProcess(fixed={"nugget": GAMMA}), "Pass that in `priors`"),
    (
        lambda: be.TProcess(fixed={"lengthscale": [1, 2, 3]}).fit(X, Y),
        r"one for each input \(a and b\)",
    ),
    (
        lambda: be.TProcess(fixed={"lengthscale": {"c": 1}}).fit(X, Y),
        "Unknown label of lengthscale 'c'",
    ),
    (
        lambda: be.TProcess(fixed={"nugget": 0}, priors={"nugget": GAMMA}).fit(X, Y),
        "two different settings",
    ),
    (lambda: be.TProcess(priors={"nugget": 0.1}), "must be a NumPyro distribution"),
    (lambda: be.TProcess(priors={"nugget": COUNTS}), "continuous"),
    (lambda: be.TProcess(priors={"lengthscale": NORMAL}), "must be positive"),
    (
        lambda: be.TProcess(nig=be.NIG([0, 0], 1, 2, 2)).fit(X, Y),
        "each term of the trend: 1, a and b",
    ),
    (
        lambda: be.TProcess(nig=be.NIG(0, [1, -1, 1], 2, 2)).fit(X, Y),
        "not positive definite, once 'a'",
    ),
    (lambda: be.TProcess().fit(X, Y, known_variance=1), "Use NuggetGP"),
    (lambda: be.NuggetGP(priors={"beta": GAMMA}).fit(X, Y), "must be a Normal"),
    (lambda: be.SeriesGP().fit(X, Y), "needs a series"),
    (lambda: be.SeriesGP().fit(X, several(X)), "needs a series"),
    (lambda: be.SeriesGP().fit(X.rename(columns={"a": "time"}), series(X)), "Rename it"),
    (lambda: be.SeriesGP(fixed={"rho": 1}), "below 1"),
    (lambda: be.SeriesGP(beta="gls"), "Did you mean 'ols'"),
]


@pytest.mark.parametrize(("mistake", "message"), MISTAKES, ids=[each[1][:30] for each in MISTAKES])
def test_mistakes_in_fitting(mistake, message, compilations):
    with pytest.raises(be.InputError, match=message):
        mistake()
    assert compilations == []


@pytest.mark.xdist_group("t-process")
@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda emulator: emulator.predict(X[["a"]]), "no column for 'b'"),
        (
            lambda emulator: emulator.predict(np.zeros((2, 3))),
            "3 columns, but the emulator has 2 inputs",
        ),
        (lambda emulator: emulator.predict([20, np.nan]), "not finite in 'b'"),
        (lambda emulator: emulator.predict(X).interval(95), "between 0 and 1, such as 0.95"),
        (lambda emulator: emulator.sample(X, draws=0), "at least 1"),
        (lambda emulator: emulator.covariance(new_inputs(10**5)), "would need 223.5 GB"),
        (lambda emulator: emulator.validate(X, series(X)), "Give the same outputs"),
    ],
)
def test_mistakes_in_predicting(mistake, message):
    with pytest.raises(be.InputError, match=message):
        mistake(fitted("t-process"))
