"""MatrixT on 81 runs x 151 years x 3 outputs, against one dense Cholesky factorisation."""

from typing import Any

import jax
import numpy as np
from scipy import linalg

import bayesemu as be
from bayesemu.emulator.fitting import bind
from bayesemu.process.density import condition
from benchmarks.measure import in_new_process, median_times, report, timed


def ensemble() -> tuple[Any, Any]:
    X = be.design.latin_hypercube(be.simulators.CLIMATE_BOUNDS, 81)
    return X, be.simulators.climate(X)


def fit() -> float:
    X, Y = ensemble()
    return timed(lambda: be.MatrixT().fit(X, Y, method="map"))[0]


def main() -> None:
    seconds, memory = in_new_process(fit)
    print(f"a MAP fit takes {seconds:.1f} s, with compilation")
    report("peak memory of the whole process, GB", memory, "under 1")

    model, (X, Y) = be.MatrixT(), ensemble()
    values = {"lengthscale": np.ptp(X.values, axis=0), "nugget": 1e-3}
    values |= {"time_lengthscale": 20.0, "time_nugget": 1e-3}
    with jax.enable_x64(True):
        density = jax.device_put(bind(model, model._gather(X, Y, None)).density())
        likelihood = jax.jit(lambda density, values: density.at(values).log_prob(density.runs.y))
        (ours,) = median_times(lambda: float(likelihood(density, values)), repeats=21)
        state = condition(density, values).solved
    matrix = np.kron(np.asarray(state.runs.matrix), np.asarray(state.times.matrix)).T
    dense, _ = timed(lambda: linalg.cholesky(matrix, overwrite_a=True, check_finite=False))
    print(f"Cholesky of {len(matrix):,} rows: {dense:.1f} s; one likelihood: {1e3 * ours:.1f} ms")
    report("times faster", dense / ours, "at least 500")
