"""stilt's model on SICOPOLIS, against the paper's own method in NumPy and SciPy."""

import jax
import numpy as np
import xarray as xr
from scipy import linalg, optimize

import bayesemu as be
from benchmarks.measure import ensemble, gradients_of, median_times, report, timed

MODEL = be.SeriesGP(kernel="squared_exponential", trend="linear", time_scale="constant", beta="ols")


def paper_method(x: np.ndarray, y: np.ndarray, times: np.ndarray) -> float:
    """The paper's appendix: two dense Cholesky factors, and a search by finite differences.

    It starts where the paper does, but searches on a log scale, which converges sooner. Of
    SciPy's L-BFGS-B, BFGS and SLSQP, only the last reaches the optimum from there.
    """
    runs, steps = y.shape
    design = np.column_stack([np.ones(y.size), np.repeat(x, steps, axis=0), np.tile(times, runs)])
    residual = y - (design @ np.linalg.lstsq(design, y.ravel())[0]).reshape(y.shape)
    squares = (x[:, None] - x[None]) ** 2
    lags = np.abs(times[:, None] - times[None])

    def cost(point: np.ndarray) -> float:
        decay, sill, nugget, *ranges = np.exp(point)
        over_time = np.exp(-decay * lags) / -np.expm1(-2 * decay)
        over_runs = sill * np.exp(-squares @ np.power(ranges, -2)) + nugget * np.eye(runs)
        of_time, of_runs = (linalg.cholesky(each, lower=True) for each in (over_time, over_runs))
        white = linalg.solve_triangular(of_runs, residual, lower=True)
        white = linalg.solve_triangular(of_time, white.T, lower=True)
        half = runs * np.log(np.diag(of_time)).sum() + steps * np.log(np.diag(of_runs)).sum()
        # Per value, or the first step would leap to the bounds.
        return float(((white**2).sum() / 2 + half) / y.size + np.log(2 * np.pi) / 2)

    start = np.log([-np.log(0.9), 1e6, 5e4, *np.ptp(x, axis=0) / 2])
    bounds = [(-18, 0), *((each - 10, each + 10) for each in start[1:])]
    options = {"ftol": 1e-10, "eps": 1e-6, "maxiter": 500}  # The paper's tolerance.
    found = optimize.minimize(cost, start, method="SLSQP", bounds=bounds, options=options)
    return -float(found.fun * y.size)


def main() -> None:
    from threadpoolctl import threadpool_limits

    X, Y = ensemble("sicopolis")
    times = Y["time"].values.astype(float)
    peers = []
    for threads in (1, None):  # The peer gets whichever number of BLAS threads suits it.
        with threadpool_limits(threads):
            peers.append(timed(lambda: paper_method(X.to_numpy(), Y.values, times)))
    peer, reached = min(peers)
    (ours,) = median_times(lambda: MODEL.fit(X, Y, method="mle"), repeats=9)
    print(f"paper's method: {peer:.1f} s to {reached:.2f}, from one start")
    print(f"bayesemu: {ours:.3f} s to {MODEL.fit(X, Y, method='mle').log_likelihood:.2f}")
    report("times faster, once compiled", peer / ours, "at least 100")
    (single,) = median_times(lambda: MODEL.fit(X, Y, method="mle", starts=1), repeats=9)
    print(f"from one start, not four: {single:.3f} s, or {peer / single:.0f} times faster")

    longer = xr.concat([Y] * 10, "time").assign_coords(time=np.arange(10 * times.size))
    with jax.enable_x64(True), threadpool_limits(1):
        short, long = median_times(
            *(gradients_of(MODEL, X, each, 20) for each in (Y, longer)), repeats=21
        )
    report("cost of a gradient at 6,610 times over that at 661", long / short, "at most 1.5")
