"""A million predictions with variances, against scikit-learn with the same kernel."""

import warnings

import numpy as np

import bayesemu as be
from benchmarks.measure import ensemble, in_new_process, median_times, report

POINTS = 10**6


def ours(x: np.ndarray, y: np.ndarray) -> float:
    points = np.random.default_rng(0).random((POINTS, x.shape[1]))
    emulator = be.TProcess().fit(x, y, method="map")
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
    (own, own_memory), (peer, peer_memory) = (
        in_new_process(each, x, y) for each in (ours, scikit_learn)
    )
    print(f"scikit-learn: {peer:.2f} s in {peer_memory:.2f} GB; bayesemu: {own:.2f} s")
    report("times faster", peer / own, "at least 5")
    report("peak memory of the whole process, GB", own_memory, "under 1")
