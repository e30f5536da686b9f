"""FieldPCA against scikit-learn's PCA with a Gaussian process per component, and on big grids."""

import warnings

import numpy as np
import xarray as xr

import bayesemu as be
from benchmarks.measure import ensemble, in_new_process, median_times, report, timed

MODEL = be.FieldPCA(components=12)


def scikit_learn(x: np.ndarray, y: np.ndarray) -> None:
    from sklearn.decomposition import PCA
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    kernel = kernels.ConstantKernel() * kernels.Matern(np.ones(x.shape[1]), nu=2.5)
    for scores in PCA(12).fit_transform(y).T:
        GaussianProcessRegressor(kernel + kernels.WhiteKernel(1e-3), normalize_y=True).fit(
            x, scores
        )


def synthetic(rows: int, columns: int) -> float:
    """The seconds that a fit takes once compiled."""
    warnings.simplefilter("ignore", be.EmulatorWarning)
    generator = np.random.default_rng(0)
    x = generator.random((100, 6))
    scores = np.sin(x @ generator.normal(size=(6, 30))) / np.arange(1, 31)
    values = np.tensordot(scores, generator.standard_normal((30, rows, columns)), 1)
    coords = {"lat": np.linspace(-89, 89, rows), "lon": np.arange(columns) * 360 / columns}
    Y = xr.DataArray(values, coords, ("run", "lat", "lon"))
    return float(median_times(lambda: MODEL.fit(x, Y, method="map"), repeats=2)[0])


def main() -> None:
    from threadpoolctl import threadpool_limits

    warnings.simplefilter("ignore")
    X, Y = ensemble("genie", "temperature.nc")
    peers = []
    for threads in (1, None):  # The peer gets whichever number of BLAS threads suits it.
        with threadpool_limits(threads):
            peers.append(timed(lambda: scikit_learn(X.to_numpy(), Y.values.reshape(len(Y), -1)))[0])
    (ours,) = median_times(lambda: MODEL.fit(X, Y, method="map"))
    print(f"scikit-learn: {min(peers):.1f} s; bayesemu: {ours:.2f} s")
    report("times faster on GENIE, once compiled", min(peers) / ours, "at least 5")

    (short, small), (long, large) = (
        in_new_process(synthetic, *size) for size in ((144, 288), (456, 910))
    )
    print(f"144 x 288: {short:.1f} s; 456 x 910: {long:.1f} s in {large:.2f} GB")
    report("peak memory of the whole process at 144 x 288, GB", small, "under 1.5")
    report("ten times the cells, times the time", long / short, "at most 12")
    report("ten times the cells, times the memory", large / small, "at most 12")
