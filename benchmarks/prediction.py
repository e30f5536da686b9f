"""A million predictions with variances, against scikit-learn's with a Matérn kernel."""

import warnings

import numpy as np

import bayesemu as be
from benchmarks.measure import ensemble, in_new_process, median_times, report

POINTS = 10**6


def ours(x: np.ndarray, y: np.ndarray, by_default: bool) -> float:
    points = np.random.default_rng(0).random((POINTS, x.shape[1]))
    emulator = be.fit(x, y) if by_default else be.TProcess().fit(x, y, method="map")
    return float(median_times(lambda: emulator.predict(points).sd, repeats=3)[0])


def scikit_learn(x: np.ndarray, y: np.ndarray) -> float:
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    points = np.random.default_rng(0).random((POINTS, x.shape[1]))
    kernel = kernels.ConstantKernel() * kernels.Matern(np.ones(x.shape[1]), nu=2.5)
    with warnings.catch_warnings(action="ignore"):
        fitted = GaussianProcessRegressor(kernel + kernels.WhiteKernel(1e-3), normalize_y=True).fit(
            x, y
        )
    return float(median_times(lambda: fitted.predict(points, return_std=True), repeats=3)[0])


def main() -> None:
    X, Y = ensemble("sicopolis")
    x, y = ((X - X.min()) / (X.max() - X.min())).to_numpy(), Y.values[:, -1]
    peer, memory = in_new_process(scikit_learn, x, y)
    print(f"scikit-learn: {peer:.2f} s in {memory:.2f} GB")
    for by_default, name, goal in ((True, "the default", 1), (False, "a point fit", 5)):
        own, memory = in_new_process(ours, x, y, by_default)
        report(f"times faster from {name}", peer / own, f"at least {goal}")
        report("peak memory of the whole process, GB", memory, "under 1")
