"""Kronecker algebra for a separable Multivator and for a full grid, against dense algebra."""

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import bayesemu as be
from bayesemu.runtime import float64
from benchmarks.functions import borehole
from benchmarks.measure import gradients_of, in_new_process, median_times, report, timed

RUNS, OUTPUTS = 150, 8


@float64()
def separable() -> None:
    generator = np.random.default_rng(0)
    x = generator.random((RUNS, 3))
    Y = pd.DataFrame(np.sin(x @ generator.normal(0, 3, (3, OUTPUTS)))).add_prefix("y")
    blank = Y.copy()
    blank.iloc[0, 0] = np.nan  # The same model, but one blank leaves it no structure.
    model = be.Multivator(roughness="c")
    routes = [gradients_of(model, x, each, 5) for each in (Y, blank)]
    times = []
    for threads in (1, None):  # Each gets whichever number of BLAS threads suits it.
        with threadpool_limits(threads):
            times.append([median_times(route, repeats=9)[0] / 5 for route in routes])
    ours, dense = np.min(times, axis=0)
    print(f"a gradient: {1e3 * ours:.1f} ms, and dense {1e3 * dense:.0f} ms")
    report(f"times faster at {RUNS} runs by {OUTPUTS} outputs", dense / ours, "at least 20")


def on_grid() -> tuple[float, float, float]:
    bounds = {f"x{at}": (0, 1) for at in range(6)}
    X, new = be.design.grid(bounds, 5), be.design.sobol(bounds, 1024)
    y, actual = (borehole(np.pad(each, ((0, 0), (0, 2)), constant_values=0.5)) for each in (X, new))
    model = be.TProcess(kernel="squared_exponential")
    fitting, emulator = timed(lambda: model.fit(X, y, method="map"))
    predicting, prediction = timed(lambda: emulator.predict(new))
    return fitting, predicting, float(np.sqrt(np.mean((prediction.mean - actual) ** 2)) / y.std())


def main() -> None:
    separable()
    (fitting, predicting, error), memory = in_new_process(on_grid)
    print(
        f"a 5^6 grid: {fitting:.0f} s for a MAP fit, {predicting:.1f} s for 1,024 points, "
        f"RMSE {error:.1e} of the spread"
    )
    report("peak memory of the whole process, GB", memory, "under 1")
